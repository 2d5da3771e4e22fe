"""The laws of many small chains at once, so that Python's overhead is paid once for all.

They are the parts of one block-diagonal chain. No jump leaves the `members` of a part, and the other states must have
exits. No part's result depends on the others, not even by rounding.
"""

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg.banded import BandedFactors
from mesolve.linalg.chain import Chain
from mesolve.linalg.parts import Parts
from mesolve.linalg.wide import Wide

# After so many steps, a bracket must halve with each further one.
_FREE_STEPS = 10


def stacked_cycles(chain: Chain, members: Bools, anchors: Bools) -> Wide:
    """The time spent in each state between two visits to its part's anchor: a multiple of the stationary law."""
    return BandedFactors(chain.killed(members, anchors)).left(Wide.indicator(chain.size, anchors))


def stacked_decays(chain: Chain, members: Bools, parts: Parts, start: Wide, tolerance: float) -> tuple[Wide, Floats]:
    """A multiple of each part's quasi-stationary law, by inverse iteration. It must give all members weight.

    Also the relative width of each part's Collatz-Wielandt bracket: within `tolerance`, or else inf.
    """
    factors, step = BandedFactors(chain), 0
    laws, widths = Wide.zeros(chain.size), np.full(parts.sizes.size, np.inf)
    law, rows, numbers = factors.left(start), np.arange(chain.size), np.arange(parts.sizes.size)
    is_open = parts.reduce(np.logical_or, members).astype(np.bool_)
    while is_open.any():
        if 2 * parts.sizes[is_open].sum() < rows.size:
            kept = np.repeat(is_open, parts.sizes)
            chain, members, law, rows = chain.restricted(kept), members[kept], law[kept], rows[kept]
            factors, parts = BandedFactors(chain), Parts.of(parts.sizes[is_open])
            numbers, is_open = numbers[is_open], is_open[is_open]
        before, law, step = law, factors.left(law), step + 1
        width = _spreads(law / before, members, parts)
        if (has_closed := is_open & (width <= tolerance)).any():
            closed = np.repeat(has_closed, parts.sizes)
            laws[rows[closed]], widths[numbers[has_closed]] = law[closed], width[has_closed]
        is_open &= ~has_closed & ((step < _FREE_STEPS) | (width < 0.5 ** (step - _FREE_STEPS)))
    return laws, widths


def _spreads(ratios: Wide, members: Bools, parts: Parts) -> Floats:
    """By part: the greatest of its members' values over the least, minus one."""
    scaled = (ratios / parts.repeated(ratios[parts.ends(members)[0]])).to_float()
    scaled[~members] = 1.0
    with np.errstate(all="ignore"):
        return parts.reduce(np.maximum, scaled) / parts.reduce(np.minimum, scaled) - 1
