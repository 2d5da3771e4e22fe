"""Internal: WKB theory for one free species, from the scheme alone."""

from mesolve.reference.theory.approximation import wkb

__all__ = ["wkb"]
