"""Long-run samples: their law, and how strongly neighbours in a run are correlated.

The integrated autocorrelation time is tau = 1 + 2 sum of rho(k), summed over Geyer's (1992) initial positive sequence.
"""

import math

import numpy as np
from scipy import fft

from mesolve._errors import SolveError, TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve.linalg.wide import Wide
from mesolve.model.scheme import Scheme, system_of
from mesolve.solvers.fate import solve
from mesolve.studies.data.observations import LONG_RUN, Observations
from mesolve.studies.likelihood.segments import Visit, row_ranks


class LongRunModel:
    """`targets` are the distinct rows, and `of_row` gives each row of the data its own."""

    def __init__(self, data: Observations) -> None:
        self._observed, self.of_row = list(data.species), row_ranks(data.counts)
        self.targets = data.counts[np.unique(self.of_row, return_index=True)[1]]
        self._data, self.law_name = data, ""

    def log_probabilities(self, scheme: Scheme, visit: Visit | None = None) -> Floats:
        """For each row of the data, under the stationary law, or the QSD if the process is sure to end."""
        system = system_of(scheme)
        system.require_autonomous("A comparison with samples that have no time")
        cover = {system.species[s]: int(top) for s, top in zip(self._observed, self.targets.max(axis=0), strict=True)}
        try:
            result = solve(scheme, cover=cover, layout="states")
        except TooLargeError:
            # If the law itself is too large, this raises the right advice.
            solve(scheme, layout="states")
            row = self._data.describe(int(self._data.counts.max(axis=1).argmax()), system)
            raise TooLargeError(f"{row} is too far beyond the law for its probability to be found. Check it.") from None
        if "probability" not in result:
            raise SolveError(
                f"samples with no time need a long-run law, but the scheme's fate is '{result.attrs['fate']}'. "
                "Give the data a time column."
            )
        self.law_name = "QSD" if "mte" in result else "stationary law"
        states: Ints = np.column_stack([result[name].values for name in system.species])
        ranks = row_ranks(np.concatenate([self.targets, states[:, self._observed]]))
        sums = Wide.from_log10(result["log10_probability"].values).sum_by(ranks[len(self.targets) :], ranks.size)
        if visit is not None:
            visit(np.arange(len(self.targets)), states, result["probability"].values)
        return sums[ranks[: len(self.targets)]].log10()[self.of_row] * math.log(10)


def is_ordered(data: Observations) -> bool:
    """Whether the rows are long-run samples in the order in which they were taken, and not sorted or tallied."""
    steps = np.diff(data.counts, axis=0)
    is_sorted = (((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)).any()
    return data.kind == LONG_RUN and bool((data.weights == 1).all()) and not is_sorted


def correlation_time(counts: Ints) -> float:
    """In rows, of the slowest count or squared deviation. It is 1 if chance explains the correlations."""
    size, longest = len(counts), 1.0
    deviations = counts - counts.mean(axis=0)
    for series in (*deviations.T, *deviations.T**2):
        if size < 10 or series.min() == series.max():
            continue
        power = np.abs(fft.rfft(series - series.mean(), length := fft.next_fast_len(2 * size, real=True))) ** 2
        rho = fft.irfft(power, length)[: size - size % 2]
        pairs = (rho[::2] + rho[1::2]) / rho[0]
        count = int(np.argmax(np.append(pairs, 0.0) <= 0))
        tau = 2 * float(pairs[:count].sum()) - 1
        if tau - 1 > 2 * 3.5 * math.sqrt(max(2 * count - 1, 1) / size) or rho[1] / rho[0] > 4 / math.sqrt(size):
            longest = max(longest, tau)
    return longest
