"""One comparison of an exact value with a simulated one, and the bench on which they are collected."""

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy import special

from mesolve._kernels import Floats, Ints
from mesolve.model.scheme import Scheme
from mesolve.reference.simulation.ensemble import record_of
from mesolve.reference.simulation.gillespie import Record
from mesolve.reference.simulation.outcome import SimulationJob

MOST_RUNS = 20_000
# With fewer samples than this, a mean is too far from normal to be judged.
FEWEST_SAMPLES = 30
# A z-score is reported up to here, where the tail of the normal law leaves the range of numbers.
_LARGEST_Z = 38.0


@dataclass(slots=True)
class Check:
    """A row of the table. `z` is NaN where nothing was simulated."""

    quantity: str
    log10_exact: float
    simulated: float = math.nan
    error: float = math.nan
    z: float = math.nan
    log10_wkb: float = math.nan


@dataclass(slots=True)
class Curve:
    """What is plotted against one species' count. `simulated` and `wkb` are NaN where there is none."""

    species: str
    counts: Floats
    exact: Floats
    simulated: Floats
    error: Floats
    wkb: Floats


@dataclass(slots=True)
class Bench:
    """`events` is about what one simulation may spend."""

    generator: np.random.Generator
    events: int
    threads: int
    max_states: int | None
    checks: list[Check] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def simulate(
        self, scheme: Scheme, starts: Ints, *, time: float | None, stops: bool, ceiling: int, max_events: int
    ) -> Record:
        """A run from each row of `starts`, for this long or, with None, to its end."""
        job = SimulationJob(
            scheme, len(starts), int(self.generator.integers(2**53)), self.threads, ceiling, max_events, starts
        )
        return record_of(job, np.array([] if time is None else [time], np.float64), stops_at_target=stops)


def states_of(scheme: Scheme, result: xr.Dataset) -> Ints:
    """The rows of a result in the "states" layout. A species that it leaves out stays at its start."""
    size = result.sizes["state"]
    columns = [result[name].values if name in result.coords else np.full(size, n) for name, n in scheme.start.items()]
    return np.column_stack(columns).astype(np.int64)


def log10_of(value: float) -> float:
    return math.log10(value) if value > 0 else -math.inf if value == 0 else math.nan


def binomial_z(count: int, trials: int, chance: float, undecided: int = 0) -> float:
    """The normal deviate with the same tail as this count has under the binomial law; 0 if it is the median.

    Up to `undecided` more trials may have been successes, and get the benefit of the doubt.
    """
    chance, most = min(chance, 1.0), count + undecided
    upper = special.betainc(count, trials - count + 1, chance) if count else 1.0
    lower = special.betaincc(most + 1, trials - most, chance) if most < trials else 1.0
    tail = min(upper, lower, 0.5)
    return math.copysign(min(-float(special.ndtri(tail)), _LARGEST_Z), lower - upper) if tail < 0.5 else 0.0


def fraction_check(quantity: str, log10_chance: float, count: int, trials: int, undecided: int = 0) -> Check:
    chance, seen = min(10.0**log10_chance, 1.0), count / trials
    error = math.sqrt(max(chance * (1 - chance), seen * (1 - seen)) / trials)
    z = binomial_z(count, trials, chance, undecided)
    return Check(quantity, log10_chance, math.nan if undecided else seen, math.nan if undecided else error, z)


def mean_check(quantity: str, mean: float, variance: float, samples: Floats) -> Check:
    """Takes the larger of the exact and the sample variance.

    Rare large values make the first too small when one of them turns up, and the second when none does.
    """
    seen, error = float(samples.mean()), math.sqrt(max(variance, float(samples.var(ddof=1))) / samples.size)
    rounding = 1e-9 * max(mean, seen, 1e-290)
    return Check(quantity, log10_of(mean), seen, error, (seen - mean) / max(error, rounding))
