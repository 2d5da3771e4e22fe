"""Solve a scheme over a grid of parameter values."""

from mesolve.studies.sweep.front import sweep

__all__ = ["sweep"]
