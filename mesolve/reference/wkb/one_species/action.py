"""The action S(n) and the amplitude exp(-S1(n)) along the count, by piecewise Legendre series.

S is the integral of the momentum p(n) on the zero-energy line, and S1 solves the transport equation. `hamiltonian.py`
states both, with their source.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from mesolve._kernels import Bools, Floats
from mesolve.reference.wkb.one_species.boundaries import rough_rates
from mesolve.reference.wkb.one_species.hamiltonian import zero_energy_line
from mesolve.reference.wkb.one_species.rates import Rates

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_SERIES = legendre.legvander(_NODES, _NODES.size - 1) * _WEIGHTS[:, None] * (np.arange(_NODES.size) + 0.5)
_MOST_PANELS = 3000
_NARROWEST = 1e-3
# A step in p or log G_p beyond this, between panels or inside the narrowest, is a discontinuity of the rates.
_STEP = 1e-4
# Towards n = 0 the amplitude reaches its limit no slower than sqrt(n).
_DEEPEST = 1e-24


class ActionSeries:
    """S and S1 on [low, high]. S and the integral in S1 are zero at `anchor`.

    The amplitude is NaN beyond any point at which the rates jump, or at which the count can move one way only.
    """

    def __init__(self, rates: Rates, low: float, anchor: float, high: float) -> None:
        breaks = np.unique(np.concatenate([_graded(low, anchor), _graded(high, anchor)]))
        self.breaks, series, unresolved = _resolved(rates, breaks)
        momentum, transport, stiffness = series
        half = np.diff(self.breaks) / 2
        # A kink or an edge needs a few short panels. Rates that wiggle on the scale of a jump need them everywhere.
        if 2 * half[half < 6].sum() > max(100, half.sum()):
            raise rough_rates(rates)
        origin = int(np.searchsorted(self.breaks, anchor))
        left, right = series[::2] @ (-1.0) ** np.arange(_NODES.size), series[::2].sum(axis=-1)
        stepped = ~(np.abs(left[:, 1:] - right[:, :-1]) < _STEP).all(axis=0)
        # A step between two panels spoils the one farther from the anchor.
        unresolved[1:] |= stepped & (np.arange(1, half.size) >= origin)
        unresolved[:-1] |= stepped & (np.arange(1, half.size) <= origin)
        transport[unresolved] = math.nan
        self._action = _antiderivative(np.nan_to_num(momentum), half, origin)
        self._log_amplitude = -_antiderivative(transport, half, origin)
        self._log_amplitude[:, :-1] -= stiffness / 2

    def action(self, n: Floats) -> Floats:
        return self._evaluate(self._action, n)

    def log_amplitude(self, n: Floats) -> Floats:
        return self._evaluate(self._log_amplitude, n)

    def log_density(self, n: Floats) -> Floats:
        """-S - S1: the log of the law per unit count, not normalised."""
        return self._evaluate(self._log_amplitude - self._action, n)

    def _evaluate(self, series: Floats, n: Floats) -> Floats:
        n = np.clip(n, self.breaks[0], self.breaks[-1])
        panel = np.minimum(np.searchsorted(self.breaks, n, side="right"), len(series)) - 1
        x = 2 * (n - self.breaks[panel]) / np.diff(self.breaks)[panel] - 1
        values = np.empty(n.size)
        # Blocks keep the recurrence in the cache; a long run of counts mostly lies in one panel.
        for first in range(0, n.size, 8192):
            block = slice(first, first + 8192)
            rows = panel[block]
            coefficients = series[rows[0]] if np.ptp(rows) == 0 else series[rows].T
            values[block] = legendre.legval(x[block], coefficients, tensor=False)
        return values


def _graded(edge: float, anchor: float) -> Floats:
    """Breaks from the anchor to an edge that halve in length, since p may have a logarithmic singularity there."""
    closest = max(_DEEPEST * abs(anchor - edge), 1e-11 * edge)
    halvings = max(1, math.ceil(math.log2(max(abs(anchor - edge), closest) / closest)))
    return np.append(edge + (anchor - edge) * 0.5 ** np.arange(1, halvings + 1), anchor)


def _resolved(rates: Rates, breaks: Floats) -> tuple[Floats, Floats, Bools]:
    """Halve panels until they converge. Returns their breaks, the series of p, transport and log G_p, and failures."""
    lefts, rights = breaks[:-1], breaks[1:]
    kept: list[tuple[Floats, Floats, Bools]] = []
    total = 0
    while lefts.size:
        if (total := total + lefts.size) > _MOST_PANELS:
            raise rough_rates(rates)
        middles, half = (lefts + rights) / 2, (rights - lefts) / 2
        line = zero_energy_line(rates, (middles[:, None] + half[:, None] * _NODES).ravel())
        values = np.reshape(line[:3], (3, lefts.size, _NODES.size))
        series = values @ _TO_SERIES
        tails = np.abs(series[..., -2:]).sum(axis=-1)
        converged = (tails[0] < 1e-10 / half + 1e-12 * (1 + np.abs(series[0, :, 0]))) & (tails[2] < 1e-8)
        converged &= tails[1] * half < 1e-7
        done = converged | (half < np.maximum(_NARROWEST, 1e-13 * middles)) | np.isnan(values[0]).all(axis=1)
        kept.append((lefts[done], series[:, done], ~(tails[0] + tails[2] < _STEP)[done]))
        lefts, rights = np.append(lefts[~done], middles[~done]), np.append(middles[~done], rights[~done])
    firsts, pieces, failures = zip(*kept, strict=True)
    order = np.argsort(starts := np.concatenate(firsts))
    return np.append(starts[order], breaks[-1]), np.hstack(pieces)[:, order], np.concatenate(failures)[order]


def _antiderivative(series: Floats, half: Floats, origin: int) -> Floats:
    """The series of the integral from the break `origin`, summed outwards so that NaN spreads only that way."""
    integral = legendre.legint(series, lbnd=-1, axis=1) * half[:, None]
    areas = 2 * half * series[:, 0]
    below, above = -np.cumsum(areas[:origin][::-1])[::-1], np.cumsum(areas[origin:])
    integral[:, 0] += np.concatenate([below, [0], above])[:-1]
    return np.asarray(integral)
