"""The states of a domain that the start can reach, and the jumps between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.communicator import NO_STATES, Communicator
from mesolve.linalg.directory import Directory
from mesolve.linalg.wide import Wide
from mesolve.model.system import System
from mesolve.space.domain import Domain
from mesolve.space.enumeration import expand_once
from mesolve.space.stepping import STATES

if TYPE_CHECKING:
    from mesolve.space.staged import Ending

# The reaction of a jump that stands in for leaks.
AUGMENTED = -1


class BoundaryJumps(NamedTuple):
    """Jumps out of the space: the rows that they leave, and the states on which they land."""

    sources: Ints
    reactions: Ints
    rates: Wide
    landings: Ints


@dataclass
class StateSpace:
    """This rank's states, in lexicographic order of the free species, and the chain that reflects at the cut.

    `reactions` says whose each listed jump of the chain is; the `staged` reactions have none. `leaks` is each state's
    rate of leaving the domain, which the chain leaves out. Its exits are the jumps that land outside but in the target.
    `ended` marks where `until` holds.
    """

    system: System
    domain: Domain
    states: Ints
    chain: Chain
    reactions: NDArray[np.int16]
    leaks: Wide
    ended: Bools
    staged: tuple[int, ...] = ()

    @property
    def comm(self) -> Communicator:
        return self.chain.comm

    @property
    def size(self) -> int:
        """Of this rank's part."""
        return len(self.states)

    @property
    def total(self) -> int:
        return self.chain.halo.total

    @cached_property
    def is_complete(self) -> bool:
        """Whether the cut takes nothing away."""
        return not self.comm.any(self.leaks.mantissa)

    @cached_property
    def exposed(self) -> Bools:
        """The states at the cut: those that leak, and not just by a rare burst."""
        leaking = self.leaks.mantissa > 0
        if self.system.draws:
            leaking &= (self.leaks / (self.chain.total_rates() + self.leaks)).to_float() > 1e-3
        return leaking

    @cached_property
    def classes(self) -> Classes:
        return Classes(self.chain)

    @cached_property
    def directory(self) -> Directory:
        return Directory(self.comm, self.chain.points)

    @cached_property
    def start(self) -> int:
        """Its global number."""
        return int(self.numbers_of(self.system.start[np.newaxis])[0])

    @cached_property
    def at_start(self) -> Bools:
        return self.chain.halo.marks(self.start)

    @cached_property
    def never_ending(self) -> Bools:
        """The states from which the target cannot be reached."""
        return ~self.classes.states_leading_to(self.ended | (self.chain.exits.mantissa > 0))

    def holds_start(self, states: Bools) -> bool:
        return self.comm.any(states & self.at_start)

    def numbers_of(self, states: Ints) -> Ints:
        """Each state's global number; -1 where it is not in the space."""
        return self.directory.numbers(states.take(self.domain.free, axis=1))

    def state(self, number: int) -> Ints:
        """The counts of the state with this global number."""
        return np.concatenate(self.comm.allgather(self.states[self.chain.halo.marks(number)])).ravel()

    def nearest(self, states: Floats) -> Ints:
        """The global numbers of these states, or of ones within three Poisson deviations, in ascending order."""
        if not len(states):
            return NO_STATES
        numbers = self.numbers_of(np.rint(np.minimum(states, 2.0**53)).astype(np.int64))
        for k in np.flatnonzero(numbers < 0):
            centre = states[k, self.domain.free]
            closeness = -((self.chain.points - centre) ** 2) @ (1 / (centre + 1))
            if self.comm.max(closeness) > -9 * centre.size:
                numbers[k] = self.comm.argmax(closeness)
        return np.array(sorted(set(numbers.tolist()) - {-1}), np.int64)

    def boundary_jumps(self, states: Bools) -> BoundaryJumps:
        """The leaks and exits of these states, one by one; but for bursts too rare for the domain to follow."""
        rows = np.flatnonzero(states & ((self.leaks.mantissa > 0) | (self.chain.exits.mantissa > 0)))
        search = expand_once(self.system, self.domain, self.states[rows].astype(np.float64), absorbing=False)
        found, targets = (
            search.states[: search.tally[STATES]].astype(np.int64),
            search.targets[: search.starts[rows.size]],
        )
        outside = np.flatnonzero((targets >= 0) & np.append(self.numbers_of(found) < 0, False)[np.maximum(targets, -1)])
        sources = rows[np.searchsorted(search.starts[: rows.size + 1], outside, side="right") - 1]
        rates = Wide(search.rate_m[outside], search.rate_e[outside])
        return BoundaryJumps(sources, search.reactions[outside].astype(np.int64), rates, found[targets[outside]])

    def staged_firings(self, states: Ints, *, idle: bool) -> Floats:
        """By state and staged reaction: the rate of firings that no bound blocks, or of those that change nothing."""
        return np.empty((len(states), 0))

    def staged_endings(self) -> "list[Ending]":
        """How each staged reaction reaches the target, inside the domain or beyond."""
        return []

    def without(self, dropped: Bools) -> "StateSpace":
        """Jumps into the dropped states become leaks."""
        keep, chain = ~dropped, self.chain
        staying = np.repeat(keep, np.diff(chain.listed.starts)) & chain.halo.extended(keep)[chain.listed.targets]
        smaller, leaks = chain.restricted(keep).with_exits(chain.exits[keep]), self.leaks + chain.rates_into(dropped)
        states, reactions, ended = self.states[keep], self.reactions[staying], self.ended[keep]
        return replace(self, states=states, chain=smaller, reactions=reactions, leaks=leaks[keep], ended=ended)
