"""Internal: WKB theory, from the scheme alone. It uses neither the generator nor the solvers."""

from mesolve.reference.wkb.approximation import wkb

__all__ = ["wkb"]
