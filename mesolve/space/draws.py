"""A reaction's random draws as one `Transition` for each species, on a box around the states that it leaves.

A count n becomes the survivors of n, plus the fixed change, plus the bursts.
"""

import math
from typing import NamedTuple

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve._memory import require_memory
from mesolve.linalg.staged.jumps import Placement, StagedJumps
from mesolve.linalg.staged.stages import Transition, spread
from mesolve.linalg.wide import Wide
from mesolve.model.system import System
from mesolve.space.channels import MAX_CHANNELS, law_of_bursts, with_survivors
from mesolve.space.domain import NO_LIMIT
from mesolve.space.firing import OVERSHOOT_DECADES

_MOST_CELLS, _BYTES_PER_CELL = 16_000_000, 100
_SMALLER = "Use bounds= to solve a smaller chain, or simulate."


class SpeciesDraw:
    """What reaction r does to species s."""

    def __init__(self, system: System, r: int, s: int) -> None:
        draws = [draw for draw in system.draws if (draw.reaction, draw.species) == (r, s)]
        self.species, self._change = s, int(system.changes[r, s])
        self._bursts = [draw for draw in draws if draw.law != "survivors" and draw.parameter]
        self._chance = next((draw.parameter for draw in draws if draw.law == "survivors"), 1.0)
        self.overshoot = self._change + int(sum(draw.reach(OVERSHOOT_DECADES * math.log(10)) for draw in self._bursts))

    def support(self, counts: range) -> tuple[Ints, Ints]:
        """From each count: the least landing, and one more than the greatest."""
        n, most = np.arange(counts.start, counts.stop), int(min(sum(x.largest for x in self._bursts), NO_LIMIT))
        return self._change + n * (self._chance == 1), self._change + n * (self._chance > 0) + most + 1

    def reached(self, counts: range, low: int, high: int) -> range:
        """The landings from `low` to `high` that these counts can have."""
        lows, highs = self.support(counts)
        first = max(int(lows[0]), low, 0)
        return range(first, max(min(int(highs[-1]), high + 1), first))

    def transition(self, counts: range, landings: range) -> Transition:
        lows, highs = (limit - landings.start for limit in self.support(counts))
        size = max(landings.stop - self._change, counts.stop) - counts.start * (self._chance == 1)
        if size > MAX_CHANNELS:
            raise TooLargeError(
                f"a random coefficient has more than {MAX_CHANNELS:,} outcomes within reach. {_SMALLER}"
            )
        law = law_of_bursts(self._bursts, size) if self._bursts else Wide.indicator(size + 1, 0)
        if self._chance == 1:
            mean = self._bursts[0].parameter if [draw.dispersion for draw in self._bursts] == [1] else 0.0
            return Transition(law, lows, highs, len(landings), True, mean / (1 + mean))
        require_memory(60.0 * size**2, "The chances of each number of survivors", _SMALLER)
        m, e = with_survivors(law.mantissa, law.exponent, self._chance)
        # Columns below the fixed change lie outside every row's support.
        block = np.ix_(np.array(counts), np.maximum(np.array(landings, np.int64) - self._change, 0))
        return Transition(Wide(m[block].ravel(), e[block].ravel()), lows, highs, len(landings), False)

    def chance_within(self, counts: range, low: int, high: int) -> Wide:
        """From each count, of landing from `low` to `high`."""
        landings = self.reached(counts, low, min(high, max(low, counts.stop) + self.overshoot))
        if not landings:
            return Wide.zeros(len(counts))
        stage = self.transition(counts, landings).stage(transposed=True, apart=False)
        return spread([stage], Wide.indicator(len(landings), slice(None)), 1)


def species_draws(system: System, r: int) -> list[SpeciesDraw]:
    return [SpeciesDraw(system, r, s) for s in sorted({draw.species for draw in system.draws if draw.reaction == r})]


class Box(NamedTuple):
    """Each of the `contexts`, which are states but for the species `drawn`, with each of their `counts`."""

    contexts: Ints
    drawn: list[int]
    counts: list[range]

    @property
    def shape(self) -> tuple[int, ...]:
        shape = (len(self.contexts), *map(len, self.counts))
        if (cells := math.prod(shape)) > _MOST_CELLS:
            raise TooLargeError(
                f"the random coefficients of one reaction reach over {_MOST_CELLS:,} states. {_SMALLER}"
            )
        require_memory(_BYTES_PER_CELL * cells, f"Following random coefficients to {cells:,} states", _SMALLER)
        return shape

    def states(self, cells: Ints) -> Ints:
        context, *places = np.unravel_index(cells, self.shape)
        states = self.contexts[context]
        for s, counts, place in zip(self.drawn, self.counts, places, strict=True):
            states[:, s] = counts.start + place
        return states

    def place(self, states: Ints) -> Placement:
        """Those of the states that lie in the box."""
        labels = _labels(np.concatenate([self.contexts, states]), self.drawn)
        context = np.full(labels.max() + 1, -1)
        context[labels[: len(self.contexts)]] = np.arange(len(self.contexts))
        cells = context[labels[len(self.contexts) :]]
        inside = cells >= 0
        for s, counts in zip(self.drawn, self.counts, strict=True):
            inside &= (counts.start <= states[:, s]) & (states[:, s] < counts.stop)
            cells = cells * len(counts) + states[:, s] - counts.start
        rows = np.flatnonzero(inside)
        return Placement(rows, cells[rows], Wide.indicator(rows.size, slice(None)))

    def ended(self, system: System) -> Bools:
        """By cell: whether `until` holds."""
        cells = np.arange(math.prod(self.shape))
        return np.concatenate(
            [system.ended(self.states(part)) for part in np.array_split(cells, cells.size // 2**18 + 1)]
        )


class Firings:
    """Reaction r on those `states` at which its `rates` are positive, and no bound on another species blocks it.

    `box` holds those states, and is as wide as all the states are.
    """

    def __init__(self, system: System, r: int, states: Ints, rates: Floats, walls: Ints) -> None:
        self.draws, self._free = species_draws(system, r), system.conservation.free
        drawn = [draw.species for draw in self.draws]
        self._change = system.changes[r].copy()
        self._change[drawn] = 0
        rows = np.flatnonzero((rates > 0) & (states + self._change <= walls).all(axis=1))
        contexts = states[rows[np.unique(_labels(states[rows], drawn), return_index=True)[1]]]
        self.box = Box(contexts, drawn, [range(states[:, s].min(), states[:, s].max() + 1) for s in drawn])
        cells = self.box.place(states[rows]).cells if rows.size else rows
        self.sources = Placement(rows, cells, Wide.of(rates[rows]))

    def landing_box(self, lows: list[int], highs: list[int]) -> Box:
        """What can be reached within these limits on each draw."""
        limits = zip(self.draws, self.box.counts, lows, highs, strict=True)
        return self.shifted()._replace(counts=[draw.reached(counts, low, high) for draw, counts, low, high in limits])

    def shifted(self) -> Box:
        """The same box, after the fixed changes of the other species."""
        return self.box._replace(contexts=self.box.contexts + self._change)

    def reachable(self, box: Box) -> Ints:
        """The states of this landing box on which some source can land."""
        if not math.prod(box.shape):
            return box.contexts[:0]
        marked = np.zeros(self.box.shape, np.bool_)
        marked.flat[self.sources.cells] = True
        for k, (draw, counts, landings) in enumerate(zip(self.draws, self.box.counts, box.counts, strict=True), 1):
            (lows, highs), columns = draw.support(counts), np.arange(landings.start, landings.stop)
            below = np.insert(marked.cumsum(axis=k, dtype=np.int32), 0, 0, axis=k)
            first, stop = (below.take(np.searchsorted(limit, columns, "right"), axis=k) for limit in (highs, lows))
            marked = stop > first
        return box.states(np.flatnonzero(marked))

    def jumps(self, box: Box, landings: Placement) -> StagedJumps:
        """To the `landings` in this landing box."""
        axes = tuple(x.transition(*pair) for x, *pair in zip(self.draws, self.box.counts, box.counts, strict=True))
        origins = box.states(np.arange(len(box.contexts)) * math.prod(box.shape[1:]))[:, self._free]
        may_stay = box.counts == self.box.counts and not self._change.any()
        return StagedJumps(axes, self.sources, landings, origins, np.searchsorted(self._free, box.drawn), may_stay)


def _labels(states: Ints, drawn: list[int]) -> Ints:
    """Equal where the states agree in all other species."""
    labels = np.zeros(len(states), np.int64)
    for counts in np.delete(states, drawn, axis=1).T if len(states) else ():
        labels = np.unique_inverse(labels * len(states) + np.unique_inverse(counts)[1])[1]
    return labels
