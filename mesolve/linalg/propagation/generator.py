"""The generator Q = -M of dp/dt = p Q, and what the propagators take and give.

They work on n states and a sink, numbered n, that collects whatever leaves them. A law has n + 1 entries, and
starts with an empty sink. What the sink holds later bounds the error of the truncation (Munsky and Khammash 2006).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined, kernel
from mesolve.linalg.chain import Chain
from mesolve.linalg.propagation.bursts import BurstTable, GeometricBurst, stack_bursts
from mesolve.linalg.wide import Wide

ROUNDING = 2.0**-53
# Smaller values are set to zero in the loops, since subnormal numbers are slow on some processors.
FLUSH = 1e-300


class StepRequest(NamedTuple):
    """One step's task: to go towards the last of `marks`, which ascend, and report at each one passed.

    The sink may gain `leak`. The time stepping may misplace `error`, each state counted with its weight (>= 1).
    """

    marks: Floats
    leak: float
    error: float
    weights: Floats


class Step(NamedTuple):
    """The laws after each of `spans`, which may be none, and the probability that the time stepping misplaced.

    If the leak cut the step short, `exposure` is log10 of the time spent in each state.
    """

    spans: Floats
    laws: Floats
    errors: Floats
    exposure: Floats | None = None


def no_step(exposure: Floats | None = None) -> Step:
    return Step(np.empty(0), np.empty((0, 0)), np.empty(0), exposure)


def log10(values: Floats) -> Floats:
    """Minus infinity where a value is not positive."""
    return np.log10(values, out=np.full(values.shape, -np.inf), where=values > 0)


class Runs(NamedTuple):
    """Jumps in runs of consecutive states that all move by the same offset, so that products vectorise.

    Row k of `table` is a run's first source, first target, length and place in `rates`.
    """

    table: Ints
    rates: Floats


@dataclass
class RateMatrix:
    """Jumps in order of their sources. `points` places the states on a lattice.

    A product takes the jumps of `bursts` by way of `burst_table`, and the others by way of `runs`.
    """

    sources: Int32s
    targets: Int32s
    rates: Floats
    points: Ints
    bursts: tuple[GeometricBurst, ...] = ()
    is_staged: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def outflow(self) -> Floats:
        """Each state's total rate, and the sink's 0."""
        return np.bincount(self.sources, self.rates, self.size + 1).astype(np.float64, copy=False)

    @cached_property
    def fastest(self) -> float:
        return float(self.outflow.max())

    @cached_property
    def runs(self) -> Runs:
        if self.bursts:
            return self.part(np.delete(np.arange(self.rates.size), np.concatenate([x.jumps for x in self.bursts]))).runs
        return Runs(*_find_runs(self.sources, self.targets, self.rates, self.size))

    @cached_property
    def burst_table(self) -> BurstTable:
        return stack_bursts(self.bursts, self.sources, self.targets, self.rates, self.size)

    @property
    def work(self) -> int:
        """The cost of a product, in vectorised multiplications."""
        return self.rates.size + 2 * self.size + sum(16 * self.size - burst.jumps.size for burst in self.bursts)

    @cached_property
    def chain(self) -> Chain:
        """The jumps into the sink are its exits."""
        leaving = self.targets == self.size
        exits = Wide.of(np.bincount(self.sources[leaving], self.rates[leaving], self.size))
        kept = ~leaving & (self.rates > 0)
        starts = np.concatenate([[0], np.cumsum(np.bincount(self.sources[kept], minlength=self.size))])
        return Chain(starts, self.targets[kept], Wide.of(self.rates[kept]), exits, self.points)

    def staged_jumps(self) -> list[int]:
        """One jump of each reaction whose inflow a `StagedMatrix` adds apart from the runs."""
        return []

    def add_staged_inflow(self, k: int, scale: float, law: Floats, result: Floats) -> None:
        """Add `scale` times the flux of the k-th of those reactions."""
        raise IndexError(k)

    def part(self, jumps: Ints) -> "RateMatrix":
        return RateMatrix(self.sources[jumps], self.targets[jumps], self.rates[jumps], self.points)

    def with_rates(self, rates: Floats) -> "RateMatrix":
        return RateMatrix(self.sources, self.targets, rates, self.points, self.bursts)


@kernel
def _find_runs(sources: Int32s, targets: Int32s, rates: Floats, size: int) -> tuple[Ints, Floats]:
    latest = np.full(2 * size + 1, -1, np.int32)  # by offset, the run that may go on
    run_of, table = np.empty(sources.size, np.int32), np.empty((sources.size, 4), np.int64)
    count = 0
    for j in range(sources.size):
        offset = size + targets[j] - sources[j]
        k = latest[offset]
        if k < 0 or sources[j] > table[k, 0] + table[k, 2]:
            latest[offset] = k = count
            table[k, 0], table[k, 1] = sources[j], targets[j]
            count += 1
        table[k, 2], run_of[j] = sources[j] + 1 - table[k, 0], k
    total = 0
    for k in range(count):
        table[k, 3] = total
        total += table[k, 2]
    packed = np.zeros(total)
    for j in range(sources.size):
        packed[table[run_of[j], 3] + sources[j] - table[run_of[j], 0]] += rates[j]
    return table[:count].copy(), packed


@inlined
def add_inflow(table: Ints, rates: Floats, scale: float, law: Floats, result: Floats) -> None:
    """Add `scale` times the flux along these runs. Unsigned indices let the inner loop vectorise."""
    for k in range(len(table)):
        source, target, place = np.uint64(table[k, 0]), np.uint64(table[k, 1]), np.uint64(table[k, 3])
        for i in range(np.uint64(table[k, 2])):
            result[target + np.uint64(i)] += scale * rates[place + np.uint64(i)] * law[source + np.uint64(i)]
