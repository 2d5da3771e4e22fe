"""The long-run quantities of a finite chain, with any number of digits.

The equations are those of the modules beside this one. What is discrete, such as which class decays most slowly, is
taken from their answer in doubles, and so is the first guess at an eigenvector.

The slowest decay comes from inverse iteration, y (M - s) = x. The least and greatest entries of x / y bracket the decay
rate less s (Collatz-Wielandt), and the shift s moves up to that bracket whenever a new elimination is cheaper than more
steps (Noda, Numer. Math. 17, 382, 1971).
"""

import math
from typing import Any

import gmpy2
import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools
from mesolve._multiprecision import Numbers, each, filled, sum_by
from mesolve.linalg.classes import Classes
from mesolve.linalg.multiprecision import PreciseChain, PreciseMatrix

# How far below an eigenvalue in doubles the first shift lies, relative to it.
_FIRST_GAP = 1e-9
_MOST_STEPS, _MOST_SHIFTS = 400, 12
_TIED = "the slowest decay cannot be singled out to so many digits: two decay rates nearly coincide."


def precise_stationary_law(chain: PreciseChain, classes: Classes, start: Bools) -> Numbers:
    closed, labels = classes.closed(), classes.labels.astype(np.int64)
    anchors = np.zeros(chain.size, np.bool_)
    anchors[np.unique(labels, return_index=True)[1][closed]] = True
    is_still = np.bincount(chain.sources, minlength=chain.size) == 0
    everywhere = np.ones(chain.size, np.bool_)
    factors = PreciseMatrix(chain.with_exits(_indicator(is_still)), everywhere, anchors).factorise()
    law = factors.left(_indicator(anchors))
    if np.count_nonzero(closed) > 1:
        arriving = anchors[chain.targets]
        flux = factors.left(_indicator(start))[chain.sources[arriving]] * chain.rates[arriving]
        weights, cycles = (
            sum_by(flux, labels[chain.targets[arriving]], classes.count),
            sum_by(law, labels, classes.count),
        )
        law = law * (weights / np.where(closed, cycles, 1))[labels]
    return np.asarray(law / law.sum())


def precise_passage(chain: PreciseChain, live: Bools, target: Bools, escapes: Numbers) -> list[Numbers]:
    """The hit probability, and the mean and variance of the time. The chain's exits are hits, and `escapes` are not.

    The variance is a difference, but a passage through n states cancels no more than a factor of n.
    """
    factors = PreciseMatrix(chain.with_exits(chain.exits + escapes), live).factorise()
    chance = factors.right(chain.exits + chain.rates_into(target))
    timed = factors.right(chance)
    divisor = np.where(live, chance, 1)
    mean = timed / divisor
    return [chance + _indicator(target), mean, 2 * factors.right(timed) / divisor - mean * mean]


def precise_decay(
    chain: PreciseChain, classes: Classes, members: Bools, start: Bools, guess: Numbers, time: Any, tolerance: Any
) -> tuple[Numbers, Any]:
    """The Yaglom limit and its decay time, from a `guess` and a `time` in doubles."""
    support = guess.astype(np.bool_)
    held = classes.containing(support)
    # Equally slow classes side by side share the law by what each receives from the start, so that is the guess.
    is_mixture = np.count_nonzero(held & (classes.marks_upstream(held) == 1)) > 1
    matrix, x = (
        (PreciseMatrix(chain, members), _indicator(start)) if is_mixture else (PreciseMatrix(chain, support), guess)
    )
    shift = (1 - _FIRST_GAP) / time
    factors, before = matrix.factorise(shift), gmpy2.inf()
    if is_mixture:
        x = factors.left(x)
    for _ in range(_MOST_STEPS):
        y = factors.left(x)
        ratios = x[support] / y[support]
        least, most, x = ratios.min(), ratios.max(), y
        if not least > 0:
            break
        if (width := (most - least) / least) <= tolerance:
            rest = members & ~support
            if rest.any() and PreciseMatrix(chain, rest).factorise((shift + least) * (1 - tolerance)).negative_pivots:
                break
            x[~support] = gmpy2.mpfr(0)
            return x * (1 / x.sum()), 1 / (shift + least)
        gain, before = float(gmpy2.log(before / width)), width
        steps = float(gmpy2.log(width / tolerance)) / gain if gain > 0 else math.inf
        if not is_mixture and (steps - 4) * matrix.entries > 2 * matrix.products:
            shift += least * (1 - min(max(width, gmpy2.sqrt(tolerance) * shift / least), 0.5))
            factors, before = matrix.factorise(shift), gmpy2.inf()
    raise SolveError(_TIED)


def precise_relaxation(chain: PreciseChain, members: Bools, law: Numbers, time: Any, tolerance: Any) -> Any | None:
    """One over the real part of the eigenvalue that has this `time` in doubles; None if it cannot be singled out.

    This is two-sided Rayleigh quotient iteration (Parlett, Math. Comp. 28, 679, 1974). Its start is scaled by the
    root of the law, which gives every mode a like share under detailed balance. Pivots have either sign.
    """
    matrix, noise = PreciseMatrix(chain, members), np.random.default_rng(0).standard_normal(chain.size)
    root = each(gmpy2.sqrt, np.where(law.astype(np.bool_), law, 1))
    for is_real in (True, False):
        rate = 1 / time if is_real else _complex_rate(chain, members, root, float(1 / time))
        left, right, parities = root * noise, noise / root, []
        for step in range(_MOST_SHIFTS):
            shift = rate * (1 - (tolerance if step else _FIRST_GAP))
            factors = matrix.factorise(shift)
            left, right = factors.left(left), factors.right(right)
            image = factors.right(right)
            before, rate, right = rate, shift + left @ right / (left @ image), image
            parities.append(is_real and factors.negative_pivots % 2)
            if not abs(rate.real * time - 1) < (_FIRST_GAP if step else 1e-3):
                break
            # The determinant changes its sign at a real eigenvalue that lies just below this one.
            if step and abs(rate - before) <= tolerance * rate.real / 10 and parities[0] == parities[-1]:
                return 1 / rate.real
    return None


def _complex_rate(chain: PreciseChain, members: Bools, root: Numbers, real: float) -> Any:
    """In doubles: of the eigenvalues near `real`, the one whose real part is nearest."""
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import ArpackError, eigs

    scaled = (chain.rates * root[chain.sources] / root[chain.targets]).astype(np.float64)
    totals = (sum_by(chain.rates, chain.sources, chain.size) + chain.exits).astype(np.float64)
    matrix = diags_array(totals) - csc_array((scaled, (chain.sources, chain.targets)), shape=(chain.size,) * 2)
    matrix = csc_array(matrix)[members][:, members]
    try:
        if matrix.shape[0] < 100:
            values = np.linalg.eigvals(matrix.toarray())
        else:
            values = eigs(matrix, 24, sigma=0.9 * real, v0=np.ones(matrix.shape[0]), return_eigenvectors=False)
    except (ArpackError, RuntimeError, np.linalg.LinAlgError):
        return gmpy2.mpc(real)
    return gmpy2.mpc(real, float(values[np.argmin(np.abs(values.real - real))].imag))


def precise_moments(law: Numbers, values: Numbers) -> tuple[Any, Any]:
    """The mean and the variance. Deviations are taken from the likeliest state's value, so that few digits cancel."""
    origin = values[np.argmax(law)]
    deviations = values - origin
    terms = law * deviations
    shift = terms.sum()
    is_dominated = abs(origin + shift) * law.size**2 < abs(origin)
    return (law @ values if is_dominated else origin + shift), terms @ deviations - shift * shift


def _indicator(states: Bools) -> Numbers:
    vector = filled(states.size)
    vector[states] = gmpy2.mpfr(1)
    return vector
