"""Internal: exact stochastic simulation. It shares only the parsed scheme with the solvers."""

from mesolve.reference.simulation.front import simulate

__all__ = ["simulate"]
