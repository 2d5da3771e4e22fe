"""Rare hops between stable states, as a Markov chain with the WKB rates.

The time spent in state j from a start in i is the Green's function G_ij, and the lifetime of the slowest mode is its
largest eigenvalue. G comes from elimination with no subtraction (Grassmann, Taksar and Heyman, Oper. Res. 33, 1107), in
logarithms. With the maximum in place of each sum, and the actions alone, the same steps give the exponent.
"""

import math

import numpy as np

from mesolve._kernels import Floats

# Each squaring doubles the number of power iterations.
_SQUARINGS = 40


def log_green(log_rates: Floats, add: np.ufunc = np.logaddexp) -> Floats:
    """`log_rates[i, j]` leads from state i to j, and a last column to the end. Not finite if there is no end."""
    size = len(log_rates)
    rows = np.hstack([log_rates, np.where(np.eye(size), 0, -math.inf)])
    for k in range(size):
        rows[k, k] = -math.inf
        rows[k] -= add.reduce(rows[k, : size + 1])
        through, rows[:, k] = rows[:, k, None] + rows[k], -math.inf
        rows = add(rows, through)
        rows[:, k] = -math.inf
    return rows[:, size + 1 :]


def slowest_mode(log_rates: Floats) -> tuple[float, Floats]:
    """The log of its lifetime, and of each state's weight in it."""
    power = green = log_green(log_rates)
    if np.isnan(green).any() or np.isposinf(green).any():
        return math.inf, np.full(len(green), math.nan)
    for _ in range(_SQUARINGS):
        power = np.logaddexp.reduce(power[:, :, None] + power[None], axis=1)
        power -= power.max()
    weights = np.logaddexp.reduce(power, axis=0)
    weights -= np.logaddexp.reduce(weights)
    return float(np.logaddexp.reduce((weights[:, None] + green).ravel())), weights
