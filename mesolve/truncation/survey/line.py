"""Survey a scheme with one free species.

A small tail proves nothing: a second mode, or an explosion, may lie beyond a deep valley. So the drift
is first scanned far past any cut, to find the last count at which the population still tends to grow.
"""

import math

import numpy as np

from mesolve._kernels import Bools, Floats, Ints, inlined, kernel
from mesolve.model.flow import MeanJumps
from mesolve.model.limits import MAX_COUNT
from mesolve.model.meanfield import mean_jumps
from mesolve.model.program import STACK_SIZE, Network, has_ended, propensity
from mesolve.problems.answer import PowerLaw
from mesolve.space.domain import NO_LIMIT, Domain, box
from mesolve.space.explorer import Explorer
from mesolve.space.request import TAIL_DECADES
from mesolve.space.statespace import StateSpace
from mesolve.truncation.constants import FIRST_BURST_DEPTH, SCAN, SEARCHED_FOR_AN_END, SOLVED_WHOLE
from mesolve.truncation.survey.drift import can_escape, power_law
from mesolve.truncation.survey.rays import breakpoints, first_firings, with_crossings

_FALLING, _BALANCED, _RISING, _STILL, _INVALID = range(-1, 4)
# A tail is heavy if twice its depth lies this many times further out.
_HEAVY = 20
_BETWEEN = np.linspace(0, 1, 18)


class LineSurvey:
    """Counts are those of the free species. `closed` is the whole space, if that turns out to end by itself.

    The first cut lies at `top`, and results must hold the counts up to `held`. `mode` is the last place where the
    drift turns. If the tail `is_heavy`, `top` only passes the required states.
    """

    def __init__(self, explorer: Explorer) -> None:
        self._explorer, self._request = explorer, explorer.request
        request, system = explorer.request, explorer.request.system
        self.free = int(system.conservation.free[0])
        self._start = int(system.start[self.free])
        self._slopes = system.conservation.slopes[0]
        self._origin = system.start - self._start * self._slopes
        self._jumps = mean_jumps(system, typical=True)
        self.jump = int(max(map(abs, self._jumps.steps[:, self.free].tolist()))) + 1
        self.ceiling = system.conservation.ceiling(system.start, self.free)
        for wall, origin, slope in zip(request.walls.tolist(), self._origin, self._slopes.tolist(), strict=True):
            if slope > 0 and wall < NO_LIMIT:
                self.ceiling = min(self.ceiling, float(wall - origin) / slope + 1e-9)
        self._cover = request.covered_free()[0] if max(request.cover.tolist()) >= 0 else -1
        self.top, self.mode, self.held = self.ceiling, 0, 0
        self.runaway = self.is_heavy = False
        self.closed: StateSpace | None = None
        self.power_law: PowerLaw | None = None
        if self.ceiling > SOLVED_WHOLE[0] and not request.is_bounded:
            self._survey()

    def domain(self, top: float, round: int = 0) -> Domain:
        high = np.full(self._slopes.size, NO_LIMIT)
        high[self.free] = int(min(top, self.ceiling, MAX_COUNT))
        depth = math.inf if self._request.is_bounded else (FIRST_BURST_DEPTH + self._request.decades) * 2.0**round
        return box(self._request.system, high, self._request.walls, depth)

    def state(self, count: float | Floats) -> Floats:
        return np.asarray(self._origin + count * self._slopes)

    def beyond(self, top: int, growth: float) -> float:
        """The cut after that at `top`, further from the mode by the fraction `growth`."""
        return top + max(growth * (top - self.mode), 2 * self.jump)

    def require(self, count: float) -> None:
        """Move the first cut past this count."""
        if count > self.mode:
            reach = 2 * count if self.is_heavy else self._tail(count, self._request.margin + 2)
            self.top = max(self.top, reach + self.jump)

    def _scan(self, counts: Floats) -> tuple[Ints, Bools]:
        return _scan(self._request.system.network, self._jumps, self.free, self._origin, self._slopes, counts)

    def _tail(self, count: float, decades: float) -> float:
        """Roughly how far past `count` the law, or a runaway's hit probability, falls by this many decades."""
        network, direction = self._request.system.network, -1.0 if self.runaway else 1.0
        limit, nats = float(min(self.ceiling, MAX_COUNT)), decades * math.log(10)
        return _tail(network, self._jumps, self.free, self._origin, self._slopes, float(count), direction, nats, limit)

    def _survey(self) -> None:
        request = self._request
        counts = np.concatenate([SCAN, breakpoints(request.system), [self._start, min(self.ceiling, SCAN[-1])]])
        counts.sort(kind="stable")  # the quickest kind on what is nearly sorted
        counts = with_crossings(request.system, self._origin, self._slopes, np.floor(counts[counts <= self.ceiling]))
        trends, ended = self._scan(counts)
        ahead = counts > self._start
        ended &= request.absorbing
        invalid = ((trends == _INVALID) & ahead & ~ended).nonzero()[0]
        fault = self._fault(counts[invalid[0]]) if invalid.size else math.inf
        if invalid.size:
            valid = slice(invalid[0])
            counts, trends, ended, ahead = counts[valid], trends[valid], ended[valid], ahead[valid]
        if fault < SEARCHED_FOR_AN_END and self._closes_by(fault + self.jump):
            return
        target = float(targets[0]) if (targets := counts[ended & ahead]).size else 0.0
        if target and ended[counts >= target].all() and target > self._cover:
            self.held, self.top = int(min(target, MAX_COUNT)), target + self.jump
            return
        is_rising = self.ceiling > MAX_COUNT and fault == math.inf and self._judge_the_far_end(counts, trends)
        # A state that nothing leaves decides the long run. Only a passage down a steady drift can ignore it.
        dead = next((count for count in counts[(trends == _STILL) & ahead][:1].tolist() if count < MAX_COUNT), 0.0)
        dead *= not request.by_start or _RISING in trends
        self._find_mode(counts, trends, _FALLING if is_rising else _RISING)
        self._place_cut(max(target, dead, self._last_activation(counts)))
        if is_rising or self.is_heavy or self.top >= MAX_COUNT:
            # A rate of zero, the target or a reset may still stop the population.
            pause = counts[(trends == _STILL) | ((trends == _FALLING) & (is_rising or not self.is_heavy))].max(
                initial=0
            )
            search = (
                SEARCHED_FOR_AN_END if request.system.structure.resets else max(2 * pause + 100, target + self.jump)
            )
            self._closes_by(min(max(search, self._start, self._cover), SEARCHED_FOR_AN_END))

    def _judge_the_far_end(self, counts: Floats, trends: Ints) -> bool:
        """Whether the drift points up there. That need not make a runaway."""
        if not trends.size or trends[-1] == _FALLING:
            return False
        decided = (np.abs(trends) == 1) | (trends == _STILL)
        # Where the fluxes differ by less than their rounding, the last count that can tell decides, if it is large.
        last = np.flatnonzero(decided)[-1:]
        is_rising = bool(((trends[last] == _RISING) & (decided[-1] | (counts[last] > 1e6))).any())
        self.power_law = None if decided[-1] else power_law(self._request.system, self.state(0))
        if self.power_law:
            self.runaway = self.power_law.is_transient
        elif is_rising:
            self.runaway = not decided[-1] or can_escape(self._request, self.state(counts[-1]))
        self.is_heavy = is_rising and not self.runaway
        return is_rising

    def _last_activation(self, counts: Floats) -> float:
        """The count by which every reaction that ever fires has begun to."""
        system = self._request.system
        if system.structure.has_constant_rates and len(system.species) == 1:
            return float(system.reactants.max())
        states = self._origin + counts[counts < MAX_COUNT, np.newaxis] * self._slopes
        return float(first_firings(system, states[(states >= 0).all(axis=1)])[:, self.free].max(initial=0))

    def _find_mode(self, counts: Floats, trends: Ints, before: int) -> None:
        turns = (trends == before).nonzero()[0]
        if turns.size:
            low, high = counts[turns[-1]], counts[min(turns[-1] + 1, counts.size - 1)]
            while low < MAX_COUNT and high - low > max(1.0, 0.1 * math.sqrt(low)):
                between = np.rint(low + (high - low) * _BETWEEN)
                last = (self._scan(between[:-1])[0] == before).nonzero()[0][-1]
                low, high = between[last], between[last + 1]
            self.mode = int(min(high, MAX_COUNT))

    def _place_cut(self, required: float) -> None:
        request, depth = self._request, self._request.needed + 2
        anchor = max(self.mode, self._cover, required, self._start if request.by_start else 0)
        tail = self._tail(self.mode, TAIL_DECADES) if request.by_start and not self.runaway else 0
        self.held = int(min(max(anchor, tail), MAX_COUNT))
        self.top = max(self._tail(self.mode, depth), self._start) + self.jump
        # Random coefficients make a state cost many jumps.
        if self.top > (2_000 if request.system.draws else 200_000) and self.mode < MAX_COUNT:
            reach = self._tail(self.mode, depth) - self.mode
            self.is_heavy |= reach > min(
                _HEAVY * (self._tail(self.mode, depth / 2) - self.mode), request.max_states * self.jump
            )
        if self.is_heavy:
            # Doubling the cut must keep its place among the counts that the steps can reach.
            period = math.lcm(*{step for step in np.abs(request.system.changes[:, self.free]).tolist() if step})
            self.top = period * math.ceil(max(2 * max(anchor, self._start), 32 * self.jump) / period)
        else:
            self.require(anchor)

    def _closes_by(self, top: float) -> bool:
        request = self._request
        top = min(top, SOLVED_WHOLE[0]) if request.system.draws else top
        if max(self._start, self._cover) <= top < request.max_states:
            space = self._explorer.alone(self.domain(top))
            if space.is_complete:
                self.closed, self.runaway, self.is_heavy, self.power_law = space, False, False, None
        return self.closed is not None

    def _fault(self, count: float) -> float:
        """`count` if a rate there is truly invalid; inf if it is a fine number that doubles cannot compute."""
        system, state = self._request.system, self.state(count)
        invalid = [r for r, rate in enumerate(system.propensities(state)[0].tolist()) if not 0 <= rate < math.inf]
        if not invalid:
            return math.inf
        from mpmath import mp

        from mesolve.model.precise import evaluate_precisely

        culprit = system.structure.expressions[invalid[0]]
        values = system.structure.table.named(system.constants) | dict(zip(system.species, state.tolist(), strict=True))
        with mp.workprec(53):
            return math.inf if evaluate_precisely(culprit, values) >= 0 else count


@inlined
def _fluxes(network: Network, jumps: MeanJumps, free: int, state: Floats, stack: Floats) -> tuple[float, float, float]:
    """The flux up and the flux down, NaN where a rate is invalid; and how fast the law falls per count.

    That slope is log(down / up) over the typical jump, which is exact for single steps.
    """
    up = down = square = catastrophes = struck = struck_square = 0.0
    for r in range(network.mass_action.size):
        rate = propensity(network, r, state, 0.0, stack)
        step = jumps.steps[r, free] - jumps.losses[r, free] * state[free]
        if not (rate >= 0.0 and rate * (1.0 + step * step) < 1e304):
            return math.nan, math.nan, math.nan
        up, down = up + rate * max(step, 0.0), down + rate * max(-step, 0.0)
        if jumps.losses[r, free] and step < 0.0:
            struck, struck_square = struck - rate * step, struck_square - rate * step * min(-step, state[free] + 1.0)
        else:
            square += rate * abs(step) * min(abs(step), state[free] + 1.0)
        catastrophes += rate if jumps.losses[r, free] else 0.0
    slope = math.log(down / up) / max((square + struck_square) / (up + down), 1.0)
    if catastrophes and slope > 0.0:
        # The law falls at least as fast as it would with the catastrophes alone, or with none.
        calm = max(down - struck, 0.0)
        slope = max(slope, math.log1p(catastrophes / up), math.log(calm / up) / max(square / (up + calm), 1.0))
    return up, down, slope


@kernel
def _scan(
    network: Network, jumps: MeanJumps, free: int, origin: Floats, slopes: Floats, counts: Floats
) -> tuple[Ints, Bools]:
    trends, ended = np.empty(counts.size, np.int64), np.empty(counts.size, np.bool_)
    state, stack = np.empty(origin.size), np.empty(STACK_SIZE)
    for i in range(counts.size):
        for s in range(state.size):
            state[s] = origin[s] + counts[i] * slopes[s]
        up, down, _ = _fluxes(network, jumps, free, state, stack)
        ended[i] = has_ended(network, state, 0.0, stack)
        if math.isnan(up) or up + down == 0.0:
            trends[i] = _INVALID if math.isnan(up) else _STILL
        else:
            trends[i] = _BALANCED if abs(up - down) < 1e-12 * up else _RISING if up > down else _FALLING
    return trends, ended


@kernel
def _tail(
    network: Network,
    jumps: MeanJumps,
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
        slope = direction * _fluxes(network, jumps, free, state, stack)[2]
        if math.isnan(slope):
            break
        nats -= max(slope, 0.0) * np.floor(step)
        step *= 1.05
    return count
