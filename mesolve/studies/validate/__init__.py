"""Internal: check the exact solvers against simulation, with WKB alongside."""

from mesolve.studies.validate.front import validate

__all__ = ["validate"]
