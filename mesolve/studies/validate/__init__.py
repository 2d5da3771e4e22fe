"""Internal: check the exact solvers against simulation, with WKB alongside."""

from mesolve.studies.validate.simulation import validate

__all__ = ["validate"]
