"""Where to cut a scheme with one free species.

A small tail proves nothing: a second mode, or an explosion, may lie beyond a deep valley. So the drift
is first scanned far past any cut, to find the last count at which the population still tends to grow.
"""

import math

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints, inlined, kernel
from mesolve.model.limits import MAX_COUNT
from mesolve.model.program import STACK_SIZE, Network, has_ended, propensity
from mesolve.space.cut import NO_LIMIT, Cut, box
from mesolve.space.drift import Moves, is_overflow, moves_of
from mesolve.space.enumeration import Space, too_many_states
from mesolve.space.rays import first_firings, landmarks, with_crossings
from mesolve.space.request import TAIL_DECADES, Answer, Request, Review, significant

# Every small count, then steps of 3% to the largest count, then decades for the drift at infinity.
_SCAN = np.concatenate(
    [
        np.arange(32.0),
        np.geomspace(32, 1e8, 500).round(),
        np.geomspace(1.1e8, 1e15, 150).round(),
        10.0 ** np.arange(16, 300, 3),
    ]
)
_FALLING, _BALANCED, _RISING, _STILL, _INVALID = range(-1, 4)
_SOLVED_WHOLE = 5_000
_SEARCHED_FOR_AN_END = 2_000_000
_FIRST_BURST_DEPTH = 50.0


class Line:
    """The policy for one free species. Counts here are those of that species."""

    def __init__(self, request: Request) -> None:
        self._request, system = request, request.system
        self._free = int(system.conservation.free[0])
        self._start = int(system.start[self._free])
        self._slopes = system.conservation.slopes[0]
        self._origin = system.start - self._start * self._slopes
        self._moves = moves_of(system)
        self._jump = int(np.abs(self._moves.steps[:, self._free]).max()) + 1
        rising = (self._slopes > 0) & (request.walls < NO_LIMIT)
        walls = (request.walls[rising] - self._origin[rising]) / self._slopes[rising]
        self._ceiling = min(
            system.conservation.ceiling(system.start, self._free), float(walls.min(initial=math.inf)) + 1e-9
        )
        self._cover = request.covered_free()[0] if request.cover.max() >= 0 else -1
        self._mode = self._held = self._round = 0
        self.runaway = False
        is_small = self._ceiling <= _SOLVED_WHOLE or request.is_bounded
        self._top, self._closed = (self._ceiling, None) if is_small else self._survey()

    def first_space(self) -> Space:
        if self._closed is not None:
            return self._closed
        top = self._top
        if top >= MAX_COUNT and self._mode < MAX_COUNT < self._ceiling:
            raise SolveError(
                "growth and decline balance at large counts, or nearly so: the tail is too heavy for any cut, and "
                "the long-run law or the mean time may not exist. Use evolve, or bounds= for a finite chain."
            )
        if top > self._request.max_states * self._jump:
            raise too_many_states(self._request.max_states, f", to reach a count of {top:.3g}")
        return self._request.explore(self._cut(self._ceiling if self._ceiling <= 3 * top else top))

    def next_space(self, cut: Cut) -> Space:
        return self._request.explore(cut)

    def prepared(self, space: Space) -> Space:
        return space

    def pins(self, space: Space) -> Ints:
        return np.empty(0, np.int64)

    def review(self, space: Space, answer: Answer) -> Review:
        counts = space.chain.points[:, 0]
        held = self._held
        if answer.tails is not None:
            held = int(counts[significant(answer.tails)].max(initial=held))
        top = int(space.cut.high[self._free])
        self._round += 1
        growth = min(0.1 * 2**self._round, 1.0) if held < top - self._jump else 1.0
        higher = top + max(growth * (top - self._mode), 2 * self._jump)
        return Review(counts <= held, answer.solved, lambda: self._cut(higher))

    def _cut(self, top: float) -> Cut:
        high = np.full(self._slopes.size, NO_LIMIT)
        high[self._free] = int(min(top, self._ceiling, MAX_COUNT))
        depth = math.inf if self._request.is_bounded else _FIRST_BURST_DEPTH * 2.0**self._round
        return box(self._request.system, high, self._request.walls, depth)

    def _scan(self, counts: Floats) -> tuple[Ints, Bools]:
        network = self._request.system.network
        return _scan(network, self._moves, self._free, self._origin, self._slopes, counts)

    def _tail(self, count: float, decades: float) -> float:
        """Roughly how far past `count` the law, or a runaway's hit probability, falls by this many decades."""
        network, direction = self._request.system.network, -1.0 if self.runaway else 1.0
        limit = float(min(self._ceiling, MAX_COUNT))
        nats = decades * math.log(10)
        return _tail(network, self._moves, self._free, self._origin, self._slopes, float(count), direction, nats, limit)

    def _survey(self) -> tuple[float, Space | None]:
        """The first cut; or the whole space, if it turns out to end by itself."""
        request = self._request
        counts = np.sort(
            np.concatenate([_SCAN, landmarks(request.system), [self._start, min(self._ceiling, _SCAN[-1])]])
        )
        counts = with_crossings(request.system, self._origin, self._slopes, np.floor(counts[counts <= self._ceiling]))
        trends, ended = self._scan(counts)
        ahead = counts > self._start
        ended &= request.absorbing
        invalid = np.flatnonzero((trends == _INVALID) & ahead & ~ended)
        fault = self._fault(counts[invalid[0]]) if invalid.size else math.inf
        if invalid.size:
            valid = slice(invalid[0])
            counts, trends, ended, ahead = counts[valid], trends[valid], ended[valid], ahead[valid]
        if fault < _SEARCHED_FOR_AN_END and (space := self._if_closed(fault + self._jump)):
            return fault, space
        target = float(counts[np.argmax(ended & ahead)]) if (ended & ahead).any() else 0.0
        if target and ended[counts >= target].all() and target > self._cover:
            self._held = int(min(target, MAX_COUNT))
            return target + self._jump, None
        decided = (np.abs(trends) == 1) | (trends == _STILL)
        unbounded = self._ceiling > MAX_COUNT and fault == math.inf
        # Where the flows differ by less than their rounding, the last count that can tell decides, if it is large.
        last = np.flatnonzero(decided)[-1:]
        self.runaway = bool(unbounded and ((trends[last] == _RISING) & (decided[-1] | (counts[last] > 1e6))).any())
        # A state that nothing leaves decides the long run. Only a passage down a steady drift can ignore it.
        dead = counts[(trends == _STILL) & ahead & (counts < MAX_COUNT)][:1].max(initial=0)
        dead *= not request.by_start or _RISING in trends
        top = self._first_cut(counts, trends, max(target, dead, self._last_waking(counts)))
        if self.runaway or top >= MAX_COUNT:
            pause = counts[(trends == _STILL) | (trends == _FALLING)].max(initial=0)
            return self._beyond_reach(top, max(2 * pause + 100, target + self._jump))
        return top, None

    def _last_waking(self, counts: Floats) -> float:
        """The count by which every reaction that ever fires has begun to."""
        system = self._request.system
        if system.structure.has_constant_rates and len(system.species) == 1:
            return float(system.reactants.max())
        states = self._origin + counts[counts < MAX_COUNT, np.newaxis] * self._slopes
        return float(first_firings(system, states[(states >= 0).all(axis=1)])[:, self._free].max(initial=0))

    def _first_cut(self, counts: Floats, trends: Ints, target: float) -> float:
        request = self._request
        turn = _FALLING if self.runaway else _RISING
        turns = np.flatnonzero(trends == turn)
        if turns.size:
            low, high = counts[turns[-1]], counts[min(turns[-1] + 1, counts.size - 1)]
            while low < MAX_COUNT and high - low > max(1.0, 0.1 * math.sqrt(low)):
                between = np.linspace(low, high, 18).round()
                last = np.flatnonzero(self._scan(between[:-1])[0] == turn)[-1]
                low, high = between[last], between[last + 1]
            self._mode = int(min(high, MAX_COUNT))
        anchor = max(self._mode, self._cover, target, self._start if request.by_start else 0)
        tail = self._tail(self._mode, TAIL_DECADES) if request.by_start and not self.runaway else 0
        self._held = int(min(max(anchor, tail), MAX_COUNT))
        margin = request.margin + 2
        top = max(self._tail(self._mode, TAIL_DECADES + margin), self._start)
        return max(top, self._tail(anchor, margin) if anchor > self._mode else 0) + self._jump

    def _beyond_reach(self, top: float, search: float) -> tuple[float, Space | None]:
        """The drift never turns back. A rate of zero, the target or a reset may still stop the population."""
        search = _SEARCHED_FOR_AN_END if self._request.system.structure.resets else search
        if space := self._if_closed(min(max(search, self._start, self._cover), _SEARCHED_FOR_AN_END)):
            self.runaway = False
            return top, space
        return top, None

    def _if_closed(self, top: float) -> Space | None:
        request = self._request
        if request.system.draws and top > _SOLVED_WHOLE:
            top = _SOLVED_WHOLE
        if not max(self._start, self._cover) <= top < request.max_states:
            return None
        space = request.explore(self._cut(top))
        return space if space.is_complete else None

    def _fault(self, count: float) -> float:
        """`count` if a rate there is truly invalid; inf if it only overflows."""
        system, state = self._request.system, self._origin + count * self._slopes
        rates = system.propensities(state)[0]
        culprit = int(np.argmax(~(np.isfinite(rates) & (rates >= 0))))
        return math.inf if is_overflow(system, culprit, state) else count


@inlined
def _flows(network: Network, moves: Moves, free: int, state: Floats, stack: Floats) -> tuple[float, float, float]:
    """The flux up and the flux down, NaN where a rate is invalid; and how fast the law falls per count.

    That slope is log(down / up) over the typical jump, which is exact for single steps.
    """
    up = down = square = catastrophes = 0.0
    for r in range(network.mass_action.size):
        rate = propensity(network, r, state, 0.0, stack)
        step = moves.steps[r, free] - moves.losses[r, free] * state[free]
        if not (rate >= 0.0 and rate * (1.0 + step * step) < 1e304):
            return math.nan, math.nan, math.nan
        up, down = up + rate * max(step, 0.0), down + rate * max(-step, 0.0)
        square += rate * abs(step) * min(abs(step), state[free] + 1.0)
        catastrophes += rate if moves.losses[r, free] else 0.0
    slope = math.log(down / up) / max(square / (up + down), 1.0)
    return up, down, max(slope, math.log1p(catastrophes / up)) if catastrophes and slope > 0.0 else slope


@kernel
def _scan(
    network: Network, moves: Moves, free: int, origin: Floats, slopes: Floats, counts: Floats
) -> tuple[Ints, Bools]:
    trends, ended = np.empty(counts.size, np.int64), np.empty(counts.size, np.bool_)
    state, stack = np.empty(origin.size), np.empty(STACK_SIZE)
    for i in range(counts.size):
        for s in range(state.size):
            state[s] = origin[s] + counts[i] * slopes[s]
        up, down, _ = _flows(network, moves, free, state, stack)
        ended[i] = has_ended(network, state, 0.0, stack)
        if math.isnan(up) or up + down == 0.0:
            trends[i] = _INVALID if math.isnan(up) else _STILL
        else:
            trends[i] = _BALANCED if abs(up - down) < 1e-12 * up else _RISING if up > down else _FALLING
    return trends, ended


@kernel
def _tail(
    network: Network,
    moves: Moves,
    free: int,
    origin: Floats,
    slopes: Floats,
    count: float,
    direction: float,
    nats: float,
    limit: float,
) -> float:
    """Integrates the slope, in steps that grow."""
    state, stack = np.empty(origin.size), np.empty(STACK_SIZE)
    step = 1.0
    while nats > 0.0 and count < limit:
        count = min(count + np.floor(step), limit)
        for s in range(state.size):
            state[s] = origin[s] + count * slopes[s]
        slope = direction * _flows(network, moves, free, state, stack)[2]
        if math.isnan(slope):
            break
        nats -= max(slope, 0.0) * np.floor(step)
        step *= 1.05
    return count
