"""Master equations solved exactly.

The names in `__all__` are the whole public interface; the submodules are internal. Each name is
imported on first use, so that the command starts without the numerical libraries.
"""

import importlib
from typing import TYPE_CHECKING

from mesolve._errors import Error, SchemeError, SchemeWarning, SolveError

if TYPE_CHECKING:
    from mesolve._ranks import use_communicator
    from mesolve.model.files import from_sbml, load
    from mesolve.model.sbml.export import to_sbml
    from mesolve.model.scheme import Scheme, parse
    from mesolve.reference.simulation import simulate
    from mesolve.reference.wkb import wkb
    from mesolve.results.netcdf import save
    from mesolve.results.plots import plot
    from mesolve.solvers.evolution import evolve
    from mesolve.solvers.fate import solve
    from mesolve.solvers.first_passage import first_passage
    from mesolve.solvers.generator import generator
    from mesolve.solvers.outcomes import outcomes
    from mesolve.solvers.quasi_stationary import quasi_stationary
    from mesolve.solvers.stationary import stationary
    from mesolve.studies.asymptotics import asymptotics
    from mesolve.studies.compare import compare
    from mesolve.studies.fit import fit
    from mesolve.studies.likelihood import log_likelihood
    from mesolve.studies.paths import paths
    from mesolve.studies.sweep import sweep
    from mesolve.studies.validate import validate

__version__ = "0.2.0"

__all__ = [
    "Error",
    "Scheme",
    "SchemeError",
    "SchemeWarning",
    "SolveError",
    "asymptotics",
    "compare",
    "evolve",
    "first_passage",
    "fit",
    "from_sbml",
    "generator",
    "load",
    "log_likelihood",
    "outcomes",
    "parse",
    "paths",
    "plot",
    "quasi_stationary",
    "save",
    "simulate",
    "solve",
    "stationary",
    "sweep",
    "to_sbml",
    "use_communicator",
    "validate",
    "wkb",
]

_HOMES = {
    "Scheme": "model.scheme",
    "asymptotics": "studies.asymptotics",
    "compare": "studies.compare",
    "evolve": "solvers.evolution",
    "first_passage": "solvers.first_passage",
    "from_sbml": "model.files",
    "fit": "studies.fit",
    "generator": "solvers.generator",
    "load": "model.files",
    "log_likelihood": "studies.likelihood",
    "outcomes": "solvers.outcomes",
    "parse": "model.scheme",
    "paths": "studies.paths",
    "plot": "results.plots",
    "quasi_stationary": "solvers.quasi_stationary",
    "save": "results.netcdf",
    "simulate": "reference.simulation",
    "solve": "solvers.fate",
    "stationary": "solvers.stationary",
    "sweep": "studies.sweep",
    "to_sbml": "model.sbml.export",
    "use_communicator": "_ranks",
    "validate": "studies.validate",
    "wkb": "reference.wkb",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mesolve' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"mesolve.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
