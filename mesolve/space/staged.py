"""State spaces in which some reactions are drawn one species at a time, and have no listed jumps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, leaf
from mesolve.linalg.classes import Classes
from mesolve.linalg.staged.chain import StagedChain
from mesolve.linalg.staged.jumps import Placement, StagedJumps
from mesolve.linalg.staged.vanishing import StagedClasses
from mesolve.linalg.wide import Wide
from mesolve.model.program import Network, propensities
from mesolve.model.system import System
from mesolve.space.domain import NO_LIMIT, Domain, within_faces
from mesolve.space.draws import Firings, species_draws
from mesolve.space.index import Index, slot_of
from mesolve.space.statespace import StateSpace
from mesolve.space.stepping import EXPANDED, PAUSED, SEEDS_TO_EXPAND, STATES, STATES_FULL, Search


class Ending(NamedTuple):
    """A staged reaction's jumps between the states, and those that `end` on one of the `points`."""

    reaction: int
    inner: StagedJumps
    end: StagedJumps
    points: Ints


class StagedSearch:
    """The part of a search that follows these `reactions`, for all the states found since it last did."""

    def __init__(
        self, system: System, domain: Domain, reactions: tuple[int, ...], absorbing: bool, network: Network, time: float
    ) -> None:
        self.reactions, self._system, self._domain = reactions, system, domain
        self._absorbing, self._network, self._time = absorbing, network, time
        self._followed, self._waiting = 0, np.empty((0, len(system.species)))

    def is_done(self, search: Search) -> bool:
        return self._followed == search.tally[STATES] and not self._waiting.size

    def extend(self, search: Search, index: Index) -> int:
        """Enter the landings of the states that have been expanded. It can resume if there is no room."""
        domain = self._domain
        if not self._waiting.size:
            rows = np.arange(self._followed, search.tally[EXPANDED])
            self._followed += rows.size
            landings: list[Floats | Ints] = [self._waiting]
            for firings in self._firings(search, rows):
                drawn = firings.box.drawn
                landings.append(
                    firings.reachable(firings.landing_box(domain.low[drawn].tolist(), domain.high[drawn].tolist()))
                )
            self._waiting = np.concatenate(landings)
        self._waiting = self._waiting[_enter(domain, index, search, self._waiting) :]
        return STATES_FULL if self._waiting.size else PAUSED

    def jumps(self, search: Search, order: Ints) -> list[tuple[StagedJumps, Wide, Wide]]:
        """By reaction: its jumps between the states in this `order`, and each state's rates of leak and of exit."""
        states, found = search.states[order].astype(np.int64), []
        for firings in self._firings(search, order):
            box = firings.shifted()
            found.append((firings.jumps(box, box.place(states)), *self._outside(firings, states)))
        return found

    def completed(self, space: StateSpace, search: Search, order: Ints) -> "StagedSpace":
        """`space` has the states that the search found, and the jumps of the other reactions."""
        terms, leaks, exits = zip(*self.jumps(search, order), strict=True)
        chain = StagedChain(space.chain.with_exits(sum(exits, space.chain.exits)), terms)
        parts = space.reactions, sum(leaks, space.leaks), space.ended, self.reactions
        return StagedSpace(space.system, space.domain, space.states, chain, *parts)

    def _firings(self, search: Search, rows: Ints) -> list[Firings]:
        counts = search.states[rows]
        rates, states = propensities(self._network, counts, self._time), counts.astype(np.int64)
        rates[search.ended[rows] & self._absorbing & (rows >= search.tally[SEEDS_TO_EXPAND])] = 0.0
        return [Firings(self._system, r, states, rates[:, r], self._domain.walls) for r in self.reactions]

    def _outside(self, firings: Firings, states: Ints) -> tuple[Wide, Wide]:
        """The target is looked for up to twice the domain's counts. One more cell stands for all larger ones."""
        system, domain, size, drawn = self._system, self._domain, len(states), firings.box.drawn
        watched = system.structure.species_in_until if self._absorbing else ()
        tops = [min(int(domain.high[s]) * (1 + (s in watched)) + 1, int(domain.walls[s])) for s in drawn]
        box = firings.landing_box([0] * len(drawn), tops)
        # A draw that always overshoots still needs a cell.
        box = box._replace(counts=[counts or range(top, top + 1) for counts, top in zip(box.counts, tops, strict=True)])
        jumps = replace(firings.jumps(box, firings.sources), may_stay=False)
        for draw, counts, landings, axis in zip(firings.draws, firings.box.counts, box.counts, jumps.axes, strict=True):
            axis.rest = draw.chance_within(counts, landings.stop, int(domain.walls[draw.species]))
        box = box._replace(counts=[range(counts.start, counts.stop + 1) for counts in box.counts])
        cells = np.arange(math.prod(box.shape))
        outside, ended = np.ones(cells.size, np.bool_), box.ended(system) if self._absorbing else False
        outside[box.place(states).cells] = False
        jumps = replace(jumps, landings=Placement(cells, cells, Wide.indicator(cells.size, slice(None))))
        leaks, exits = (jumps.backward(Wide.indicator(cells.size, outside & (ended == x)), size) for x in (False, True))
        return leaks, exits


@leaf
def _enter(domain: Domain, index: Index, search: Search, landings: Floats) -> int:
    """Add the landings that are new and inside the domain. Returns how many were dealt with before room ran out."""
    for k in range(len(landings)):
        landing, inside = landings[k], True
        for s in range(landing.size):
            inside &= domain.low[s] <= landing[s] <= domain.high[s]
        slot, size = slot_of(index, search.states, landing) if inside else 0, search.tally[STATES]
        if inside and index.slots[slot] == 0 and within_faces(domain, landing, search.features):
            if size == len(search.states):
                return k
            for s in range(landing.size):
                search.states[size, s] = landing[s]
            index.slots[slot] = search.tally[STATES] = size + 1
    return len(landings)


@dataclass
class StagedSpace(StateSpace):
    """Its chain has one term for each of the `staged` reactions."""

    chain: StagedChain

    @cached_property
    def classes(self) -> Classes:
        return StagedClasses(self.chain)

    def staged_firings(self, states: Ints, *, idle: bool) -> Floats:
        system, walls = self.system, self.domain.walls
        rates = system.propensities(states)[:, self.staged]
        for k, r in enumerate(self.staged):
            draws = species_draws(system, r)
            change = system.changes[r].copy()
            change[[draw.species for draw in draws]] = 0
            rates[:, k] *= not change.any() if idle else (states + change <= walls).all(axis=1)
            for draw in (draw for draw in draws if idle or walls[draw.species] < NO_LIMIT):
                own = states[:, draw.species]
                counts, wall = range(own.min(), own.max() + 1), int(walls[draw.species])
                chances = draw.transition(counts, counts).diagonal() if idle else draw.chance_within(counts, 0, wall)
                rates[:, k] *= chances.to_float()[own - counts.start]
        return rates

    def staged_endings(self) -> list[Ending]:
        system, walls, endings = self.system, self.domain.walls, []
        rates, has_exits = (
            system.propensities(self.states) * ~self.ended[:, np.newaxis],
            self.chain.exits.mantissa.any(),
        )
        for r, inner in zip(self.staged, self.chain.terms, strict=True):
            firings = Firings(system, r, self.states, rates[:, r], walls)
            tops = [
                min(int(walls[draw.species]), counts.stop + max(draw.overshoot, 0) * bool(has_exits))
                for draw, counts in zip(firings.draws, firings.box.counts, strict=True)
            ]
            box = firings.landing_box([0] * len(tops), tops)
            points = firings.reachable(box)
            if len(points := points[system.ended(points)]):
                endings.append(Ending(r, inner, replace(firings.jumps(box, box.place(points)), may_stay=False), points))
            else:
                nowhere: Bools = np.zeros(self.size, np.bool_)
                endings.append(Ending(r, inner, inner.between(nowhere, nowhere), points))
        return endings
