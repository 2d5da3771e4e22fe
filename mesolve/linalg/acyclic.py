"""Solve with a chain whose first and last states are visited at most once, by substitution.

In topological order M is block triangular: the states before any cycle, a core, and the states after every cycle. Only
the core needs elimination. A state i of the ends is settled by x[i] = (b[i] + what arrives) / its total rate.
"""

from typing import NamedTuple

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Int32s, Ints, leaf
from mesolve.linalg.chain import Chain, TriangularFactors
from mesolve.linalg.classes import Classes
from mesolve.linalg.wide import Wide, over, plus_product

# A smaller share of the states is not worth copying the rest of the chain for.
_LEAST_SHARE = 0.25


class Layers(NamedTuple):
    """`before` and `after` list states so that no jump leads to an earlier one."""

    before: Int32s
    core: Bools
    after: Int32s


def acyclic_ends(chain: Chain) -> Layers | None:
    """None if they are small."""
    classes = Classes(chain)
    if classes.count < _LEAST_SHARE * chain.size:
        return None
    cyclic, order = classes.sizes() > 1, classes.order[::-1]
    is_after, is_reached = (
        ~classes.leading_to(cyclic)[classes.labels],
        (classes.marks_upstream(cyclic) > 0)[classes.labels],
    )
    core = is_reached & ~is_after
    if np.count_nonzero(core) > (1 - _LEAST_SHARE) * chain.size:
        return None
    return Layers(order[~(is_reached | is_after)[order]], core, order[is_after[order]])


class BlockFactors:
    def __init__(self, chain: Chain, layers: Layers, core: TriangularFactors | None) -> None:
        self._layers, self._core, self._rows = layers, core, np.flatnonzero(layers.core).astype(np.int32)
        totals = chain.total_rates()
        if not totals.mantissa.all():
            raise SolveError("some states have no way out, so the time spent in them is infinite")
        self._jumps = chain.starts, chain.targets, chain.rates.mantissa, chain.rates.exponent
        self._totals = totals.mantissa, totals.exponent

    def left(self, source: Wide) -> Wide:
        return self._solve(source, self._layers.before, self._layers.after, left=True)

    def right(self, reward: Wide) -> Wide:
        return self._solve(reward, self._layers.after[::-1].copy(), self._layers.before[::-1].copy(), left=False)

    def _solve(self, given: Wide, first: Int32s, last: Int32s, *, left: bool) -> Wide:
        x, core = given.copy(), self._layers.core

        def sweep(rows: Int32s) -> None:
            _substitute(*self._jumps, *self._totals, core, rows, left, x.mantissa, x.exponent)

        sweep(first)
        if self._core and left:
            x[core] = self._core.left(x[core])
        sweep(self._rows)
        if self._core and not left:
            x[core] = self._core.right(x[core])
        sweep(last)
        return x


@leaf
def _substitute(
    starts: Ints,
    targets: Int32s,
    m: Floats,
    e: Int32s,
    total_m: Floats,
    total_e: Int32s,
    core: Bools,
    rows: Int32s,
    left: bool,
    xm: Floats,
    xe: Int32s,
) -> None:
    """Of a row in the core, only the jumps that leave the core are taken."""
    for i in rows:
        if left and not core[i]:
            xm[i], xe[i] = over(xm[i], xe[i], total_m[i], total_e[i])
        for k in range(starts[i], starts[i + 1]):
            j = targets[k]
            if not (core[i] and core[j]):
                here, there = (np.int64(j), np.int64(i)) if left else (np.int64(i), np.int64(j))
                xm[here], xe[here] = plus_product(xm[here], xe[here], m[k], e[k], xm[there], xe[there])
        if not left and not core[i]:
            xm[i], xe[i] = over(xm[i], xe[i], total_m[i], total_e[i])
