"""Maximum-likelihood estimates of a scheme's parameters."""

from mesolve.studies.fit.driver import fit

__all__ = ["fit"]
