"""The master equation dp/dt = p Q(t), by an adaptive finite state projection (Munsky and Khammash 2006)."""

from mesolve.solvers.evolution.solver import evolve

__all__ = ["evolve"]
