"""Times as programs print them: with so many decimals, so many digits, or in single precision.

A time that is rounded stands for an interval. Taken as exact, a wait of 0 would be infinitely unlikely.
"""

import numpy as np

from mesolve._kernels import Floats
from mesolve.studies.data.observations import Observations

_MOST_DIGITS, _MOST_EXAMINED = 12, 2000


def resolution(times: Floats) -> Floats:
    """The width of the interval that each time stands for; 0 if it has all its digits, or is infinite."""
    is_plain = (times > 1e-290) & (times < np.inf)
    sample = np.unique(times[is_plain])
    sample = sample[:: sample.size // _MOST_EXAMINED + 1]
    if not sample.size:
        return np.zeros(times.size)
    leading = 10.0 ** np.floor(np.log10(sample))
    scaled = (sample / leading)[:, np.newaxis] * 10.0 ** np.arange(_MOST_DIGITS)
    is_whole = np.abs(scaled - np.rint(scaled)) < 2e-15 * scaled
    finite = np.where(is_plain, times, 0.0)
    if not is_whole[:, -1].all():
        is_single = sample[-1] < 1e38 and (sample.astype(np.float32) == sample).all()
        return np.spacing(finite.astype(np.float32)).astype(np.float64) if is_single else np.zeros(times.size)
    last = 10.0 ** -is_whole.argmax(axis=1)
    by_digits = last.min() * 10.0 ** np.floor(np.log10(np.maximum(finite, 1e-290)))
    return np.where(times < np.inf, np.maximum(by_digits, (last * leading).min()), 0.0)


def unrounded(data: Observations, rng: np.random.Generator) -> Floats:
    """Times for events, drawn within their intervals and kept in order. Each run's first time is taken as exact.

    The events of a Poisson process in one interval are uniform in it, so this is right while the rate hardly changes.
    """
    first = data.times[np.maximum.accumulate(np.arange(data.times.size) * ~data.continues)]
    drawn = data.times + resolution(data.times) * (rng.random(data.times.size) - 0.5) * data.continues
    drawn = first + np.abs(drawn - first)
    return np.asarray(drawn[np.lexsort((drawn, data.runs))])
