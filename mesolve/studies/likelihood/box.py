"""Transition probabilities on a fixed box of states around the observations, which is kept from call to call.

Paths that leave the box are dropped, so the result is a lower bound, and is short by at most what left (Munsky and
Khammash 2006). A path that passes the observations in a direction that no reaction reverses cannot return, and costs
nothing (as in Ho et al. 2018). A box is wide enough if little else left it, or if a wider one agrees.
"""

import math
from collections.abc import Iterator

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve.linalg.propagation.autonomous import product_seconds
from mesolve.linalg.propagation.entrywise import SQUARED_DOWN_TO, transition_matrix, wide_law
from mesolve.linalg.propagation.generator import RateMatrix
from mesolve.linalg.propagation.uniformisation import uniformise
from mesolve.model.system import System
from mesolve.solvers.options import walls_of
from mesolve.space.window import WindowBuilder
from mesolve.studies.likelihood.segments import Segment, Visit, row_ranks, started_at

RTOL = 1e-10
# Past these, a window that moves with the law is the better way.
_MOST_STATES, _MOST_SECONDS, _MOST_SQUARED = 300_000, 0.5, 1500
# The Poisson tails that are left out, each with the least probability that it then resolves.
_CUTOFFS = ((1e-19, 1e-8), (1e-60, 1e-49), (1e-290, 1e-270))
_SPANS_AT_ONCE = 128
# A product in numbers with their own exponent takes this many times as long.
_WIDE_COST = 10


def margins(system: System, counts: Ints) -> Floats:
    """The room that a first box leaves around these counts of the free species."""
    steps = np.abs(system.changes).max(axis=0).astype(np.float64)
    for draw in system.draws:
        steps[draw.species] += 2 * draw.parameter
    steps = steps[system.conservation.free]
    return np.asarray(10 * steps + 6 * np.sqrt(counts * steps))


class Box:
    """The states for some segments. `level` widens it. Unless `prunes`, it must hold the whole of each law."""

    def __init__(
        self, system: System, observed: list[int], segments: list[Segment], targets: Ints, level: int, prunes: bool
    ) -> None:
        self._segments, self._absorbing = segments, system.structure.document.until is not None
        starts = np.array([segment.start for segment in segments if segment.start is not None])
        self.rows = np.concatenate([rows for segment in segments for rows in segment.rows])
        system, seeds = started_at(system, starts[0]), np.unique(starts, axis=0)
        builder = WindowBuilder(
            system, system.network, walls_of(system, None), absorbing=self._absorbing, max_states=_MOST_STATES
        )
        free, directions = builder.free, builder.directions
        seen, points = np.isin(free, observed), np.tile(starts[0], (self.rows.size, 1))
        points[:, observed] = targets[self.rows]
        points = np.concatenate([seeds, points])[:, free]
        tops, room = (points @ directions.T).max(axis=0), margins(system, points.max(axis=0)) * 1.5**level
        limits = np.full(tops.size, np.inf)
        limits[: 2 * free.size] = np.ceil(tops[: 2 * free.size] + np.tile(room, 2))
        self._is_plain = not system.draws and not system.structure.resets
        rises = system.changes[:, free] @ directions.T
        one_way = (rises >= 0).all(axis=0) & ~directions[:, ~seen].any(axis=1) & (prunes and self._is_plain)
        limits[one_way] = tops[one_way]
        self._window = window = builder.lay(seeds, np.ones(len(seeds)), limits, 0.0, math.inf)[0]
        jumps, leaks = window.generator, window.leaks
        heights = jumps.points[jumps.sources[leaks]] @ directions.T + rises[window.reactions[leaks]]
        self._kept = np.delete(np.arange(jumps.rates.size), leaks[(heights > limits)[:, one_way].any(axis=1)])
        self._part, self._counts = jumps.part(self._kept), window.states.astype(np.float64)
        self._signs = np.sign(system.propensities(self._counts))
        self._places = jumps.sources.astype(np.int64) * len(system.changes) + window.reactions
        origins = iter(row_ranks(np.concatenate([jumps.points, starts[:, free]]))[window.size :].tolist())
        self._origins = [-1 if segment.start is None else next(origins) for segment in segments]
        ranks = row_ranks(np.concatenate([window.states[:, observed], targets[self.rows]]))
        self._labels, self._width = ranks[: window.size], int(ranks.max()) + 1
        ends = np.cumsum([rows.size for segment in segments for rows in segment.rows]).tolist()
        self._cells = np.split(ranks[window.size :], ends[:-1])
        self._is_reached = np.isin(np.arange(self._width), self._labels)
        self._is_new = True

    def generator_for(self, system: System) -> RateMatrix | None:
        """The jumps at this system's rates, or None if it has other jumps than the box was built with."""
        jumps, is_new, self._is_new = self._window.generator, self._is_new, False
        if not self._is_plain:
            return jumps if is_new else None
        rates = system.propensities(self._counts)
        if not is_new and not (
            np.array_equal(np.sign(rates), self._signs)
            and rates.max() < math.inf
            and (not self._absorbing or np.array_equal(system.ended(self._counts), self._window.ended))
        ):
            return None
        return jumps.with_rates(rates.ravel()[self._places])

    def log_probabilities(self, generator: RateMatrix, visit: Visit | None) -> tuple[Floats, float, float]:
        """For each of `rows`; then the largest leak, and the largest log of a leak over the probability it may spoil.

        Raises `TooLargeError` if a window would be quicker.
        """
        matrices, logs, cells = self._matrices(generator), list[Floats](), iter(self._cells)
        pruned = generator
        if self._kept.size < generator.rates.size:
            pruned = self._part.with_rates(generator.rates[self._kept])
            pruned.outflow = generator.outflow
        law, most_leak, worst = np.empty(0), 0.0, -math.inf
        for segment, origin in zip(self._segments, self._origins, strict=True):
            if origin >= 0:
                law = np.zeros(generator.size + 1)
                law[origin] = 1.0
            wanted = [next(cells) for _ in segment.rows]
            found = self._advance(pruned, matrices, law, segment.times, wanted)
            for rows, (after, log_sums, log_leak, law) in zip(segment.rows, found, strict=True):  # noqa: B007
                logs.append(log_sums)
                if log_leak > -math.inf:
                    most_leak, worst = max(most_leak, math.exp(log_leak)), max(worst, log_leak - log_sums.min())
                if visit is not None:
                    visit(rows, self._window.states, after[:-1])
        return np.concatenate(logs), most_leak, worst

    def _matrices(self, generator: RateMatrix) -> dict[float, Floats]:
        """The whole transition matrix of each span, if that is quicker than uniformisation."""
        jumps = generator.fastest * sum(float(segment.times[-1]) for segment in self._segments)
        seconds = jumps * product_seconds(generator)
        if seconds > 0.01 and generator.size <= _MOST_SQUARED:
            spans = {span for segment in self._segments for span in segment.times.tolist() if span}
            squarings = sum(12 + max(math.log2(generator.fastest) + math.log2(span), 0) for span in spans)
            squaring = squarings * (5e-11 * generator.size**3 + 1e-8 * generator.size**2 + 3e-5)
            if squaring < min(seconds, _MOST_SECONDS * len(self._segments)) and len(spans) * generator.size**2 < 3e7:
                return {span: transition_matrix(generator, span) for span in spans}
        if seconds > _MOST_SECONDS * len(self._segments):
            raise TooLargeError("the box is too slow.")
        return {}

    def _advance(
        self, generator: RateMatrix, matrices: dict[float, Floats], law: Floats, spans: Floats, cells: list[Ints]
    ) -> Iterator[tuple[Floats, Floats, float, Floats]]:
        """By span: the law, the logs of the cells' probabilities and of the leak, and the law given the first cell."""
        for first in range(0, spans.size, _SPANS_AT_ONCE):
            part = spans[first : first + _SPANS_AT_ONCE]
            if matrices:
                laws = [law @ matrices[span] if span else law for span in part.tolist()]
            else:
                laws = _uniformised(generator, law, part, _CUTOFFS[0][0])
            for after, span, wanted in zip(laws, part.tolist(), cells[first:], strict=False):
                least = SQUARED_DOWN_TO if matrices else _CUTOFFS[0][1]
                for deeper in (*_CUTOFFS[1:], None):
                    sums = np.bincount(self._labels, after[:-1], self._width)[wanted]
                    is_resolved = not span or sums.min() >= least or (sums >= least)[self._is_reached[wanted]].all()
                    if is_resolved or deeper is None:
                        break
                    if generator.fastest * span * product_seconds(generator) > 10 * _MOST_SECONDS:
                        raise TooLargeError("the box is too slow.")
                    after, least = _uniformised(generator, law, np.array([span]), deeper[0])[0], deeper[1]
                if not is_resolved:
                    yield after, *self._beyond_doubles(generator, law, span, wanted)
                    continue
                given = after * np.append(self._labels == wanted[0], False) / sums[0] if sums[0] else law
                logs = np.log(sums, out=np.full(sums.size, -np.inf), where=sums > 0)
                yield after, logs, math.log(after[-1]) if after[-1] else -math.inf, given

    def _beyond_doubles(
        self, generator: RateMatrix, law: Floats, span: float, wanted: Ints
    ) -> tuple[Floats, float, Floats]:
        floor, ten = -2000.0, math.log(10)
        while True:
            jumps = generator.fastest * span + 1
            terms = jumps - floor / math.log1p(math.sqrt(-floor / jumps))
            if _WIDE_COST * terms * product_seconds(generator) > 20 * _MOST_SECONDS:
                raise TooLargeError("the box is too slow.")
            after = wide_law(generator, law, span, floor)
            sums = after[:-1].sum_by(self._labels, self._width)[wanted]
            logs = sums.log10() * ten
            # With more jumps allowed for than there are states, what is still 0 cannot be reached.
            lowest = logs[self._is_reached[wanted]].min()
            if lowest >= floor or (lowest == -math.inf and floor < -30 * generator.size):
                break
            floor = 1.1 * lowest if lowest > -math.inf else 4 * floor
        inside = np.append(self._labels == wanted[0], False)
        given = law.copy()
        if logs[0] > -math.inf:
            given[:], given[inside] = 0.0, after[inside].normalised().to_float()
        return logs, float(after[-1:].log10()[0]) * ten, given


def _uniformised(generator: RateMatrix, law: Floats, spans: Floats, cutoff: float) -> list[Floats]:
    if not spans[0]:
        return [law, *(_uniformised(generator, law, spans[1:], cutoff) if spans.size > 1 else [])]
    return list(uniformise(generator, law, spans, math.inf, cutoff).laws)
