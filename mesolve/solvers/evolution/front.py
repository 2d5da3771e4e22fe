"""The public `evolve`."""

import numbers
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._errors import SchemeError, SolveError
from mesolve._kernels import Floats
from mesolve._progress import progress
from mesolve.model.scheme import Scheme, with_until
from mesolve.results.layout import LAYOUTS
from mesolve.results.provenance import provenance
from mesolve.solvers.evolution.initial import start_from
from mesolve.solvers.evolution.march import March
from mesolve.solvers.evolution.record import Record
from mesolve.solvers.options import Counts, check_choice, checked_max_states, walls_of
from mesolve.space.window import Frame


def evolve(
    scheme: Scheme,
    times: ArrayLike,
    *,
    initial: Any = None,
    until: str | None = None,
    atol: float = 1e-10,
    bounds: Counts | None = None,
    max_states: int | None = None,
    layout: str = "grid",
) -> xr.Dataset:
    """The distribution of the counts, and their means and variances, at each of `times`."""
    start = start_from(with_until(scheme, until), initial)
    system = start.system
    check_choice("layout", layout, LAYOUTS)
    absorbing = system.structure.document.until is not None
    if any(map(system.structure.mentions_time, system.structure.expressions[: len(system.changes) + 1])):
        raise SolveError("evolve does not take rates that depend on t yet.")
    frame = Frame(system, walls_of(system, bounds), absorbing=absorbing, max_states=checked_max_states(max_states))
    record = Record(system, np.array(times, float, ndmin=1), layout, atol, passage=absorbing)
    with progress("evolve") as bar:
        March(frame, record, atol, bar).run(start.states, start.masses)
    return record.to_dataset(provenance(start.scheme, "evolve", {"atol": atol}))
