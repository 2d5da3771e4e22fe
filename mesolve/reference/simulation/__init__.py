"""Internal: exact stochastic simulation. It shares only the parsed scheme with the solvers."""

from mesolve.reference.simulation.driver import simulate

__all__ = ["simulate"]
