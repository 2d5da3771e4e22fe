"""The moving set of states on which a distribution evolves.

A window is all that can be reached from the law's states without leaving a polytope. Each face lies a margin
beyond the law's support, and a margin grows when probability leaks through its face too soon.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel
from mesolve.linalg.propagation.bursts import find_burst
from mesolve.linalg.propagation.generator import RateMatrix
from mesolve.linalg.wide import narrow
from mesolve.model.program import Network
from mesolve.model.system import System
from mesolve.space.domain import Domain
from mesolve.space.enumeration import search_from
from mesolve.space.stepping import Search

_MOST_SPECIES_WITH_DIAGONALS = 6
# With one free species states are cheap: margins start wide, and counts this near to 0 are never cut off.
_LINE_MARGIN, _LINE_FLOOR = 64, 1000
_GROWTH, _SHRINKAGE, _TRIMMED = 1.6, 0.8, 0.25


@dataclass
class Window:
    """`generator` has the rates at `time`, `reactions` says whose each jump is, and `limits` places the faces."""

    states: Ints
    generator: RateMatrix
    reactions: Int32s
    ended: Bools
    limits: Floats
    time: float

    @property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def leaks(self) -> Ints:
        """The jumps that leave the window."""
        return np.flatnonzero(self.generator.targets == self.size)

    @cached_property
    def arrivals(self) -> Ints:
        """The jumps into states where `until` holds."""
        return np.flatnonzero(np.append(self.ended, False)[self.generator.targets])

    def arriving_flux(self, law: Floats, rates: Floats) -> float:
        """Into those states, with these rates for the jumps."""
        jumps, staged = self.arrivals, self.generator.staged_jumps()
        flux = (law[self.generator.sources[jumps]] * rates[jumps]).sum()
        if staged:
            generator, inflow = self.generator.with_rates(rates), np.zeros(law.size)
            for k in range(len(staged)):
                generator.add_staged_inflow(k, 1.0, law, inflow)
            flux += inflow[:-1][self.ended].sum()
        return float(flux)


class WindowBuilder:
    """Lays windows, with the rates of `network`. If it `may_stage` draws, a generator may be a `StagedMatrix`.

    `directions` has a row for each face: the free species upwards, then downwards, then diagonals.
    """

    def __init__(
        self,
        system: System,
        network: Network,
        walls: Ints,
        *,
        absorbing: bool,
        max_states: int,
        may_stage: bool = False,
    ) -> None:
        self._may_stage = may_stage and len(system.draws) > 1
        self.system, self.walls, self.absorbing, self.max_states = system, walls, absorbing, max_states
        self._network, self.free = network, system.conservation.free
        self.directions = _directions(self.free.size)
        self._steps = system.changes[:, self.free] @ self.directions.T
        self._least = np.maximum(2 * self._steps.max(axis=0), 4.0)
        # By reaction and face: how fast its random part approaches that face.
        self._drawn = np.zeros_like(self._steps)
        for draw in system.draws:
            along = self.directions[:, np.searchsorted(self.free, draw.species)]
            self._drawn[draw.reaction] += np.maximum(-along if draw.law == "survivors" else along, 0)
        self._bursts = _long_bursts(system)
        if self.free.size == 1:
            self._least = np.maximum(self._least, _LINE_MARGIN)
        self.margins, self._floor = self._least.copy(), _LINE_FLOOR * (self.free.size == 1)
        # A window that turns out too large has cost its whole search, so few are tried where the limit is high.
        self._squeezes_left = 30 if max_states <= 100_000 else 2

    def limits_around(self, points: Ints) -> Floats:
        """The faces for a law with this support, given in counts of the free species."""
        limits = np.ceil(self._heights(points).max(axis=1) + self.margins)
        if self._floor and -limits[1] < self._floor:
            limits[1] = 0.0
        return np.asarray(limits)

    def inside(self, points: Ints, limits: Floats) -> Bools:
        return np.asarray((self._heights(points) <= limits[:, np.newaxis]).all(axis=0))

    def _heights(self, points: Ints) -> Floats:
        # Not a matrix product: for so thin a one, waking the threads of BLAS costs more than the work.
        return np.asarray(np.einsum("ds,sn->dn", self.directions, points.T.astype(np.float64, order="C")))

    def lay(self, states: Ints, masses: Floats, limits: Floats, time: float, depth: float) -> tuple[Window, Floats]:
        """The window that these states reach, and their masses as a law on it. Bursts go `depth` decades deep."""
        count = self.free.size
        low, high = np.zeros_like(self.walls), self.walls.copy()
        high[self.free] = np.minimum(np.minimum(limits[:count], 2.0**53).astype(np.int64), self.walls[self.free])
        low[self.free] = np.maximum(-limits[count : 2 * count], 0)
        diagonals = self.directions[2 * count :]
        faces = np.concatenate([diagonals, np.zeros_like(diagonals)], axis=1)
        domain = Domain(self.free, low, high, self.walls, faces, limits[2 * count :].copy(), depth)
        staged = None
        if self._may_stage:
            from mesolve.space.staging import staged_search

            staged = staged_search(self.system, domain, self.absorbing, self._network, time)
        search, order = search_from(
            self.system,
            domain,
            states,
            self.absorbing,
            self.max_states,
            network=self._network,
            time=time,
            staged=staged,
        )
        numbers, sources, targets, rates, reactions = _sorted_jumps(search, order)
        found = search.states.take(order, axis=0).astype(np.int64)
        points = found if found.shape[1] == count else found.take(self.free, axis=1)
        law = np.zeros(order.size + 1)
        law[numbers[: masses.size]] = masses
        if staged:
            from mesolve.space.staged_window import staged_matrix

            listed = RateMatrix(sources, targets, rates, points)
            matrix, reactions = staged_matrix(listed, reactions, staged, search, order, depth)
            return Window(found, matrix, reactions, search.ended[order], limits, time), law
        bursts = [
            find_burst(
                sources, targets, rates, np.flatnonzero((reactions == r) & (targets < order.size)), order.size, q
            )
            for r, q in self._bursts.items()
        ]
        generator = RateMatrix(sources, targets, rates, points, tuple(filter(None, bursts)))
        return Window(found, generator, reactions, search.ended[order], limits, time), law

    def leaky_faces(self, window: Window, losses: Floats, allowed: float) -> Bools:
        """The faces through which too much leaks. `losses` is log10 of what each of the window's leaks lost."""
        sources = window.generator.sources[window.leaks]
        worst = losses >= min(losses.max() - 2, np.log10(allowed / sources.size))
        reactions = window.reactions[window.leaks[worst]]
        room = window.limits - self._heights(window.generator.points[sources[worst]]).T - self._steps[reactions]
        drawn = self._drawn[reactions]
        draws_needed = np.divide(room, drawn, out=np.full(room.shape, np.inf), where=drawn > 0)
        crossed = (room < 0) | ((drawn > 0) & (draws_needed == draws_needed.min(axis=1, keepdims=True)))
        # A jump that crosses no face by itself has set off a reset, which may land anywhere.
        return np.asarray(crossed.any(axis=0) | (not crossed.any(axis=1).all()))

    def widen(self, leaky_faces: Bools) -> None:
        self.margins[leaky_faces] *= _GROWTH ** min(1.0, 2 / self.free.size)

    def trim(self, window: Window) -> None:
        """The first margins had to hold a whole burst. Once the law has a tail of its own, far less will do."""
        widths = np.ptp(self._heights(window.generator.points), axis=1)
        self.margins = np.minimum(self.margins, np.maximum(_TRIMMED * widths, self._least))

    def squeeze(self) -> bool:
        """Give up some margin, after a window was too large. False if no more can be given up."""
        if not self._squeezes_left or self.margins.max() <= 1:
            return False
        self.margins = np.maximum(self.margins / 2, 1.0)
        self._least, self._floor = np.minimum(self._least, self.margins), 0
        self._squeezes_left -= 1
        return True

    def narrow(self, idle: Bools) -> None:
        self.margins[idle] = np.maximum(self.margins * _SHRINKAGE, self._least)[idle]


def _long_bursts(system: System) -> dict[int, float]:
    """By reaction, the chance that its burst goes one further, where that is geometric and all that is random."""
    reactions = [draw.reaction for draw in system.draws]
    return {
        draw.reaction: draw.parameter / (1 + draw.parameter)
        for draw in system.draws
        if draw.dispersion == 1 and reactions.count(draw.reaction) == 1 and not system.structure.resets
    }


def _directions(count: int) -> Floats:
    axes = np.eye(count)
    rows = [*axes, *-axes]
    if count <= _MOST_SPECIES_WITH_DIAGONALS:
        for first, second in itertools.combinations(axes, 2):
            rows += [first + second, first - second, second - first, -first - second]
    if count > 2:
        rows += [np.ones(count), -np.ones(count)]
    return np.array(rows)


@kernel
def _sorted_jumps(search: Search, order: Ints) -> tuple[Int32s, Int32s, Int32s, Floats, Int32s]:
    """Each found state's place in the order; then the jumps' sources, targets, rates and reactions."""
    size, total = order.size, search.starts[order.size]
    numbers = np.empty(size, np.int32)
    for i in range(size):
        numbers[order[i]] = i
    sources, targets, reactions = np.empty(total, np.int32), np.empty(total, np.int32), np.empty(total, np.int32)
    rates, count = np.empty(total), 0
    for i in range(size):
        for k in range(search.starts[order[i]], search.starts[order[i] + 1]):
            sources[count], targets[count] = i, numbers[search.targets[k]] if search.targets[k] >= 0 else size
            rates[count], reactions[count] = narrow(search.rate_m[k], search.rate_e[k]), search.reactions[k]
            count += 1
    return numbers, sources, targets, rates, reactions
