"""One rank's share of the states within a cut, and their jumps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.distributed.chain import SharedChain
from mesolve.linalg.distributed.rows import Block, Rows
from mesolve.linalg.distributed.team import Route, Team
from mesolve.linalg.wide import Wide
from mesolve.model.system import System
from mesolve.space.cut import Cut
from mesolve.space.distributed.search import Box, Explored, Stepper, reachable_keys
from mesolve.space.request import Request
from mesolve.space.stepping import LEAK, OUTSIDE_TARGET

# Rates are doubles here, and must leave room for the mantissas that they multiply.
_RATE_RANGE = (1e-150, 1e70)
_ABSENT = -1


class Directory:
    """Finds any state's global number, by asking the rank whose slab it would lie in."""

    def __init__(self, team: Team, box: Box, keys: Ints) -> None:
        self.team, self.box, self.keys = team, box, keys
        self.offsets = team.offsets(keys.size)
        lasts = team.gathered(int(keys[-1]) if keys.size else -1)
        self._lasts = np.maximum.accumulate(lasts)[:-1]

    def numbers(self, keys: Ints) -> Ints:
        """-1 for a key that is no state."""
        route, rows = self.inquiry(keys)
        return route.reply(np.where(rows >= 0, rows + self.offsets[self.team.rank], _ABSENT))

    def inquiry(self, keys: Ints) -> tuple[Route, Ints]:
        """The route of these keys to their slabs, and the rows here of the keys that arrive; -1 for none."""
        route = Route(self.team, np.searchsorted(self._lasts, keys))
        asked = route.send(keys)
        if not self.keys.size:
            return route, np.full(asked.size, _ABSENT)
        rows = np.minimum(np.searchsorted(self.keys, asked), self.keys.size - 1)
        return route, np.where(self.keys[rows] == asked, rows, _ABSENT)


class Transfer:
    """Carries values from the states of an earlier cut to `points`. A point that is not `found` there gets zero."""

    def __init__(self, earlier: Directory, points: Ints) -> None:
        self._route, rows = earlier.inquiry(earlier.box.keys(points))
        self._present, self._rows = rows >= 0, rows[rows >= 0].astype(np.int32)
        self.found = self._route.reply(self._present)

    def __call__(self, values: Wide) -> Wide:
        answers = values[self._rows].scattered(self._present.size, self._present)
        return Wide(self._route.reply(answers.mantissa), self._route.reply(answers.exponent))


@dataclass
class Share:
    """The counterpart of `Space`. Arrays run over this rank's states; `start` and `total` are global."""

    system: System
    cut: Cut
    directory: Directory
    chain: SharedChain
    leaks: Floats
    ended: Bools

    def __post_init__(self) -> None:
        self.team, self.size, self.total = self.chain.team, self.chain.size, self.chain.halo.total
        self.start = int(self.numbers_of(self.system.start[np.newaxis])[0])
        self.explored = Explored(self.directory.box, self.directory.keys, self.leaks + self.chain.exits > 0)
        self.dropped = np.zeros(self.size, np.bool_)
        self.exposed = self._exposed()

    @property
    def is_complete(self) -> bool:
        return not self.team.count(self.leaks > 0)

    def states(self, rows: Bools | slice = slice(None)) -> Ints:
        """The counts of all species."""
        system, points = self.system, self.chain.points[rows]
        if points.shape[1] == len(system.species):
            return points
        return np.rint(system.conservation.complete(points, system.start)).astype(np.int64)

    def state(self, number: int) -> Ints:
        """The counts of the state with this global number."""
        return np.concatenate(self.team.gathered(self.states(self.chain.halo.marks(number)))).ravel()

    def numbers_of(self, states: Ints) -> Ints:
        return self.directory.numbers(self.directory.box.keys(states.take(self.cut.free, axis=1)))

    def reaches_target(self) -> Bools:
        """Call it before any state is set aside, apart from the dropped ones."""
        return self.chain.before((self.ended | (self.chain.exits > 0)) & ~self.dropped)

    def holds_start(self, states: Bools) -> bool:
        return self.team.count(states & self.chain.halo.marks(self.start)) > 0

    def nearest(self, states: Ints) -> Ints:
        """The global numbers of these states, or of ones next to them, in ascending order."""
        numbers = self.numbers_of(states)
        for k in np.flatnonzero(numbers < 0):
            centre = states[k, self.cut.free]
            closeness = -((self.chain.points - centre) ** 2.0) @ (1 / (centre + 1))
            if self.team.largest(closeness) > -9 * centre.size:
                numbers[k] = self.team.where_largest(closeness)
        return np.unique(numbers[numbers >= 0])

    def drop(self, states: Bools) -> None:
        """Jumps into these states become leaks."""
        self.leaks += self.chain.set_aside(states).by_source()
        self.leaks[states] = 0.0
        self.dropped |= states
        self.exposed = self._exposed()

    def _exposed(self) -> Bools:
        """The states that leak, and not just by a rare burst."""
        if not self.system.draws:
            return self.leaks > 0
        totals = self.chain.rates_into(np.ones(self.size, np.bool_)) + self.chain.exits
        return np.asarray(self.leaks > 1e-3 * (totals + self.leaks))


class _Part(NamedTuple):
    """A batch of rows."""

    inner: Block
    rows: Ints
    columns: Ints
    rates: Floats
    exits: Floats
    leaks: Floats
    ended: Bools


def explore_together(team: Team, request: Request, cut: Cut, max_states: int, earlier: Explored | None = None) -> Share:
    """Everything that the request's starts can reach within the cut."""
    stepper = Stepper(request, cut)
    keys = reachable_keys(team, stepper, max_states, earlier)
    directory = Directory(team, stepper.box, keys)
    count = math.ceil(int(np.diff(directory.offsets).max()) / stepper.batch) + 1
    parts, done = [], 0
    for batch in stepper.batches(keys, count):
        parts.append(_rows(stepper, directory, batch, done))
        done += batch.size
    blocks, *others = zip(*parts, strict=True)
    rows, columns, rates, exits, leaks, ended = map(np.concatenate, others)
    inner = _stacked(blocks)
    del parts, blocks, others
    out = Rows.of(team, directory.offsets, inner, rows, columns, rates)
    return Share(request.system, cut, directory, SharedChain(out, exits, stepper.box.points(keys)), leaks, ended)


def _rows(stepper: Stepper, directory: Directory, batch: Ints, done: int) -> _Part:
    """The jumps of the `batch`, which follows `done` states of this rank."""
    request, size, first = stepper.request, batch.size, int(directory.offsets[directory.team.rank])
    search, keys = stepper.step(batch)
    order = np.argsort(keys[size:])
    numbers = np.empty(keys.size + 2, np.int64)
    numbers[:size], numbers[size + order] = first + done + np.arange(size), directory.numbers(keys[size:][order])
    beyond = np.flatnonzero(numbers[: keys.size] == _ABSENT)
    is_target = request.absorbing & request.system.ended(search.states[beyond])
    numbers[beyond] = np.where(is_target, OUTSIDE_TARGET, LEAK)
    numbers[[LEAK, OUTSIDE_TARGET]] = LEAK, OUTSIDE_TARGET
    jumps = slice(search.starts[size])
    rows, targets = np.repeat(np.arange(size), np.diff(search.starts[: size + 1])), numbers[search.targets[jumps]]
    rates, leaking, exiting = _doubles(Wide(search.rate_m[jumps], search.rate_e[jumps]), targets)
    is_own = (targets >= first) & (targets < first + directory.keys.size)
    is_foreign, diagonal = ~is_own & (targets >= 0), np.arange(size)
    places = np.append(rows[is_own], diagonal), np.append(targets[is_own] - first, diagonal + done)
    inner = sparse.coo_array((np.append(rates[is_own], np.zeros(size)), places), shape=(size, directory.keys.size))
    exits, leaks = (np.bincount(rows[kind], rates[kind], size).astype(np.float64) for kind in (exiting, leaking))
    foreign = rows[is_foreign] + done, targets[is_foreign], rates[is_foreign]
    return _Part(Block.of(inner), *foreign, exits, leaks, search.ended[:size].copy())


def _doubles(wide: Wide, targets: Ints) -> tuple[Floats, Bools, Bools]:
    """The rates, which of them leak, and which exit."""
    (least, most), rates, leaking = _RATE_RANGE, wide.to_float(), targets == LEAK
    rates[leaking] = np.maximum(rates[leaking], least)
    if rates.size and not least <= rates.min() <= rates.max() <= most:
        raise SolveError(
            f"some jumps have rates outside {least:g} to {most:g}, which the iterative method cannot hold. "
            'Use method="direct".'
        )
    return rates, leaking, targets == OUTSIDE_TARGET


def _stacked(blocks: tuple[Block, ...]) -> Block:
    starts = np.cumsum(np.concatenate([[0], *(np.diff(block.starts) for block in blocks)]))
    if starts[-1] >= 2**31:
        raise SolveError(f"one rank would hold {starts[-1]:,} jumps, and the limit is 2^31. Use more ranks.")
    columns, values = np.concatenate([b.columns for b in blocks]), np.concatenate([b.values for b in blocks])
    return Block(starts.astype(np.int32), columns, values)
