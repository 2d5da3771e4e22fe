"""The distribution of the counts over time."""

from mesolve.solvers.evolution.front import evolve

__all__ = ["evolve"]
