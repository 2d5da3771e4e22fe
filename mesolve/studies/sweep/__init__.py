"""Solve a scheme over a grid of parameter values."""

from mesolve.studies.sweep.driver import sweep

__all__ = ["sweep"]
