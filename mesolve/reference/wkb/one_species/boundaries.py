"""The boundaries of the counts that the process can reach: absorbing, reflecting or open."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Floats
from mesolve.reference.wkb.one_species.rates import Rates

_MOST_CHANGES = 200
_WIDEST_NEIGHBOURHOOD = 1000


@dataclass(frozen=True, slots=True)
class Boundary:
    """A reflecting boundary is the last reachable count, and an absorbing one the first that stops the process.

    An open one is as far as the rates can be computed. `outward` is -1 or 1, and `flaw` says why crossing an absorbing
    boundary may not satisfy `until`.
    """

    count: float
    kind: Literal["reflecting", "absorbing", "open"]
    outward: int
    flaw: str | None = None


class ReachableRange:
    """The run of counts around the start at which the process goes on, sampled closely wherever anything changes."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates
        self._counts = counts = _sampled(rates)
        ended, invalid, down, up = _survey(rates, counts)
        self._ended, self._down, self._up = ended > 0, counts + down, counts + up
        here = int(np.searchsorted(counts, rates.start))
        if ended[here]:
            raise SolveError(
                f"the process has already ended at the start state {rates.system.state_text(rates.system.start)}. "
                f"Give another start count, such as {rates.name}={rates.start + 10}, or another until."
            )
        if invalid[here]:
            raise rate_fault(rates, rates.start)
        blocked = np.flatnonzero(ended + invalid)
        self._first = int(blocked[blocked < here].max(initial=-1)) + 1
        self._last = int(blocked[blocked > here].min(initial=counts.size)) - 1

    def around(self, count: float) -> tuple[Boundary, Boundary]:
        """The edges of what can be reached from this count."""
        live = slice(self._first, self._last + 1)
        counts = self._counts[live]
        no_way_down = np.minimum.accumulate(self._down[live][::-1])[::-1] >= counts
        no_way_up = np.maximum.accumulate(self._up[live]) <= counts
        floors, ceilings = counts[no_way_down & (counts <= count)], counts[no_way_up & (counts >= count)]
        return (
            Boundary(float(floors[-1]), "reflecting", -1) if floors.size else self._outermost(self._first, -1),
            Boundary(float(ceilings[0]), "reflecting", 1) if ceilings.size else self._outermost(self._last, 1),
        )

    def _outermost(self, index: int, outward: int) -> Boundary:
        last, beyond = float(self._counts[index]), index + outward
        if not 0 <= beyond < self._counts.size:
            return Boundary(last, "open" if outward > 0 and math.isinf(self._rates.highest) else "reflecting", outward)
        if self._ended[beyond]:
            return Boundary(
                float(self._counts[beyond]), "absorbing", outward, self._flaw(self._counts[beyond], outward)
            )
        # A rate that merely overflows far up is a fault only if the law reaches that far.
        if outward < 0 or (self._rates.exact(self._counts[[beyond]]) < 0).any():
            raise rate_fault(self._rates, self._counts[beyond])
        return Boundary(last, "open", outward)

    def _flaw(self, end: float, outward: int) -> str | None:
        rates, live = self._rates, self._counts[self._first : self._last + 1]
        targets = (live + rates.jumps.fixed[:, None])[rates.exact(live) > 0]
        landings = np.unique(np.append(targets[outward * (targets - end) > 0], end))
        if not (ended := rates.ends(landings)).all():
            return f"a jump can pass over until to {rates.name}={landings[~ended][0]:.0f}; write it with <= or >="
        if (stuck := landings[~rates.system.ended(rates.states(landings))]).size:
            return f"the process can come to rest at {rates.name}={stuck[0]:.0f}; add that state to until"
        return None


def rate_fault(rates: Rates, count: float) -> Exception:
    """The error for a reachable count at which the rates are invalid, or which is past every limit."""
    values = rates.exact(np.array([count]))[:, 0]
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        return rates.system.rate_error(rates.reactions[bad[0]], rates.states(np.array([count])))
    return SolveError(f"the law has not fallen off by {rates.name}={count:.3g}, so it cannot be normalised.")


def _survey(rates: Rates, counts: Floats) -> Floats:
    """Four rows: whether the process has ended, whether a rate is invalid, and the longest jump down and up."""
    values = rates.exact(counts)
    invalid = (~np.isfinite(values) | (values < 0)).any(axis=0)
    down = np.where(values > 0, rates.jumps.fixed[:, None], 0).min(axis=0, initial=0)
    up = np.where(values > 0, rates.jumps.largest[:, None], 0).max(axis=0, initial=0)
    return np.array([rates.ends(counts), invalid, down, up])


def _sampled(rates: Rates) -> Floats:
    spacing = rates.spacing
    counts = rates.samples(spacing)
    while True:
        survey = _survey(rates, counts)
        changes = np.flatnonzero((survey[:, 1:] != survey[:, :-1]).any(axis=0))
        if changes.size > _MOST_CHANGES:
            raise rough_rates(rates)
        gaps = changes[counts[changes + 1] - counts[changes] > spacing]
        if not gaps.size:
            break
        between = np.linspace(counts[gaps], counts[gaps + 1], 200).ravel()
        counts = rates.on_lattice(np.concatenate([counts, between]), spacing)
    reach = min(int(np.abs(rates.jumps.fixed).max()) // spacing + 1, _WIDEST_NEIGHBOURHOOD)
    near = np.add.outer(counts[changes], spacing * np.arange(-reach, reach + 1)).ravel()
    return rates.on_lattice(np.concatenate([counts, near]), spacing)


def rough_rates(rates: Rates) -> SolveError:
    return SolveError(
        f"wkb needs rates, and an until, that vary slowly with {rates.name}, but these change from one count to the "
        "next. Use solve or simulate."
    )
