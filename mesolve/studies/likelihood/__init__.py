"""The exact probability of users' data under a scheme."""

from mesolve.studies.likelihood.driver import log_likelihood

__all__ = ["log_likelihood"]
