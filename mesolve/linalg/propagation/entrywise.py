"""p(t) = p(0) exp(Qt) on a fixed set of states, with every entry right relative to itself.

Uniformisation adds no negative term, so only the end of its Poisson sum and the range of doubles limit an entry. For
long times exp(Qt) = exp(Qt/2^s)^(2^s), where each row is scaled back to sum 1 after each squaring: no subtraction
occurs, and no probability leaks through a rounded diagonal.
"""

import math

import numpy as np
from scipy import sparse

from mesolve._kernels import Floats, Int32s, kernel
from mesolve.linalg.propagation.generator import RateMatrix
from mesolve.linalg.wide import Wide, over, plus_product, times, widen

# A piece of a squared span makes about one jump, and this many terms cover the few more that a rare path needs.
_TERMS = 24
SQUARED_DOWN_TO = 1e-100


def transition_matrix(generator: RateMatrix, span: float) -> Floats:
    """exp(Q span), sink included. Entries above `SQUARED_DOWN_TO` are right."""
    size, fastest = generator.size + 1, max(generator.fastest, 1 / span)
    squarings = math.ceil(max(math.log2(fastest) + math.log2(span), math.log2(size)))
    jumps = sparse.csr_array((generator.rates, (generator.sources, generator.targets)), (size, size))
    chain = (jumps + sparse.diags_array(fastest - generator.outflow)) * math.ldexp(span, -squarings)
    matrix = np.eye(size)
    for k in range(_TERMS, 0, -1):
        matrix = np.eye(size) + chain @ matrix / k
    for _ in range(squarings):
        matrix /= matrix.sum(axis=1, keepdims=True)
        # Products of smaller entries would be subnormal, and slow.
        matrix[matrix < 1e-150] = 0.0
        matrix = matrix @ matrix
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))


def wide_law(generator: RateMatrix, law: Floats, span: float, log_floor: float) -> Wide:
    """The law after `span`, sink included, with no limit on the exponent. Entries above exp(`log_floor`) are right."""
    fastest, start = max(generator.fastest, 1 / span), Wide.of(law)
    stay, chances = np.maximum(1 - generator.outflow / fastest, 0.0), generator.rates / fastest
    tables = (generator.sources, generator.targets, chances, stay)
    total = Wide(*_wide_series(*tables, start.mantissa, start.exponent, fastest * span, log_floor - 30))
    return total * Wide.from_log10(np.array([-fastest * span / math.log(10)]))


@kernel
def _wide_series(
    sources: Int32s,
    targets: Int32s,
    chances: Floats,
    stay: Floats,
    m: Floats,
    e: Int32s,
    mean: float,
    log_cutoff: float,
) -> tuple[Floats, Int32s]:
    """The sum over k of the law after k jumps, times mean^k / k!. (m, e) holds term k."""
    sum_m, sum_e, new_m, new_e = m.copy(), e.copy(), m.copy(), e.copy()
    k, log_weight = 0, -mean
    while k < mean + 1 or log_weight > log_cutoff:
        k += 1
        log_weight += math.log(mean / k)
        factor_m, factor_e = over(*widen(mean), *widen(float(k)))
        for i in range(m.size):
            m[i], e[i] = times(m[i], e[i], factor_m, factor_e)
            new_m[i], new_e[i] = times(m[i], e[i], *widen(stay[i]))
        for j in range(sources.size):
            s, t = sources[j], targets[j]
            new_m[t], new_e[t] = plus_product(new_m[t], new_e[t], m[s], e[s], *widen(chances[j]))
        for i in range(m.size):
            m[i], e[i] = new_m[i], new_e[i]
            sum_m[i], sum_e[i] = plus_product(sum_m[i], sum_e[i], m[i], e[i], 1.0, 0)
    return sum_m, sum_e
