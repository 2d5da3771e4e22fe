"""Check a stationary or quasi-stationary law by what defines it: the process leaves it unchanged.

Runs start from states drawn from the exact law. If that is right, those that survive a time T follow it again, and
the share that ends is 1 - exp(-T/MTE). This holds for any T, so a scheme that mixes slowly raises no false alarm.
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mesolve._errors import SolveError
from mesolve._kernels import Floats, Ints
from mesolve._numbers import power_of_ten
from mesolve.model.limits import MAX_COUNT
from mesolve.model.scheme import Scheme, system_of
from mesolve.reference.simulation.tables import HIT, OVER_BUDGET
from mesolve.studies.validate.checks import (
    FEWEST_SAMPLES,
    MOST_RUNS,
    Bench,
    Check,
    Curve,
    binomial_z,
    fraction_check,
    log10_of,
    mean_check,
    states_of,
)

_FEWEST_RUNS, _FEWEST_EVENTS = 200, 10_000
# A random walk forgets its start in a few times its variance, counted in steps.
_EVENTS_A_VARIANCE = 20
_TAIL, _BINS, _DRAWN_DOWN_TO = 0.02, 60, 1e-6
_REMEMBERED = 0.2
_FEWEST_ENDINGS = 10
_AT_REST = 1e300


@dataclass(frozen=True, slots=True)
class Marginal:
    """The law of one species, on the counts that it can take."""

    counts: Ints
    probability: Floats

    @classmethod
    def of(cls, counts: Ints, probability: Floats) -> "Marginal":
        distinct, rows = np.unique(counts[probability > 0], return_inverse=True)
        return cls(distinct, np.bincount(rows, probability[probability > 0]) / probability.sum())

    @property
    def mean(self) -> float:
        return float(self.probability @ self.counts)

    def moment(self, order: int) -> float:
        return float(self.probability @ (self.counts - self.mean) ** order)

    def within(self, low: float, high: float) -> float:
        return float(self.probability[(low <= self.counts) & (self.counts <= high)].sum())


class Law:
    """An exact law, as a list of states."""

    def __init__(self, scheme: Scheme, exact: xr.Dataset) -> None:
        self.scheme, self.system = scheme, system_of(scheme)
        held = np.isfinite(exact["log10_probability"].values)
        self.states, self.probability = states_of(scheme, exact)[held], exact["probability"].values[held]
        self.log10_mte = float(exact["log10_mte"]) if "log10_mte" in exact else math.inf
        # A species that only counts is no part of the law.
        self.is_shown = np.array([name in exact.coords for name in scheme.species])
        self.free = [s for s in self.system.conservation.free.tolist() if self.is_shown[s]]
        self.marginals = {s: Marginal.of(self.states[:, s], self.probability) for s in self.free}
        self.event_rate = float(self.probability @ self.system.propensities(self.states).sum(axis=1))


@dataclass(frozen=True, slots=True)
class Survivors:
    """Where the runs that survived `time` started and ended."""

    time: float
    runs: int
    starts: Ints
    finals: Ints

    def memory(self, s: int) -> float:
        """The correlation of a species' count between the two, or 0 if chance could explain it."""
        if len(self.finals) < FEWEST_SAMPLES or not (np.ptp(self.starts[:, s]) and np.ptp(self.finals[:, s])):
            return 0.0
        correlation = float(np.corrcoef(self.starts[:, s], self.finals[:, s])[0, 1])
        return correlation if correlation > _REMEMBERED + 3 / math.sqrt(len(self.finals)) else 0.0


def check_law(bench: Bench, law: Law, theory: xr.Dataset | None) -> bool:
    """Returns whether the MTE was within reach."""
    spread = max(marginal.moment(2) for marginal in law.marginals.values())
    events = max(_FEWEST_EVENTS, _EVENTS_A_VARIANCE * spread)
    sample = _sample(bench, law, int(min(max(bench.events / events, _FEWEST_RUNS), MOST_RUNS)))
    if law.event_rate:
        how = f"of length {sample.time:g} that start from the exact law"
    else:
        how = "from the start, each until it comes to rest"
    bench.notes.append(f"The law is checked on {sample.runs:,} runs {how}.")
    reached = math.isfinite(law.log10_mte) and _check_mte(bench, law, theory, sample)
    if len(sample.finals) >= FEWEST_SAMPLES:
        _check_support(bench, law, np.where(law.is_shown, sample.finals, law.system.start))
        for s in law.free:
            name = law.system.species[s]
            _check_marginal(bench, name, law.marginals[s], _theory_marginal(theory, name), sample.finals[:, s])
        _check_slow_species(bench, law, sample)
    return reached


def _sample(bench: Bench, law: Law, runs: int) -> Survivors:
    """Runs as long as the events allow, but no longer than the MTE, so that some survive."""
    if law.event_rate:
        time = float(f"{10 ** min(math.log10(bench.events / runs / law.event_rate), law.log10_mte):.3g}")
        starts = bench.generator.choice(law.states, runs, p=law.probability / law.probability.sum())
    else:
        time, starts = _AT_REST, np.tile(law.system.start, (runs, 1))
    ceiling, ends = min(10 * int(max(law.states.max(), starts.max())) + 10**5, MAX_COUNT), math.isfinite(law.log10_mte)
    record = bench.simulate(law.scheme, starts, time=time, stops=ends, ceiling=ceiling, max_events=100 * bench.events)
    if (record.status == OVER_BUDGET).any():
        raise SolveError(f"a run needed more than {100 * bench.events:,} events to check the law. Raise events.")
    alive = record.status != HIT
    return Survivors(time, runs, starts[alive], record.end_state[alive].astype(np.int64))


def _check_mte(bench: Bench, law: Law, theory: xr.Dataset | None, sample: Survivors) -> bool:
    time, runs, ended = sample.time, sample.runs, sample.runs - len(sample.finals)
    log10_hazard = math.log10(time) - law.log10_mte
    chance = -math.expm1(-(10.0**log10_hazard))
    check = Check("MTE", law.log10_mte, log10_wkb=math.nan if theory is None else float(theory["log10_mte"]))
    bench.checks.append(check)
    if chance * runs >= _FEWEST_ENDINGS:
        check.z = 0.0 - binomial_z(ended, runs, chance)
        if 0 < ended < runs:
            hazard = -math.log1p(-ended / runs)
            check.simulated, check.error = time / hazard, time / hazard**2 * math.sqrt(ended / (runs - ended) / runs)
        return True
    cost = power_of_ten(law.log10_mte + math.log10(law.event_rate), 2)
    bench.notes.append(f"The MTE is out of reach of simulation: one extinction takes about {cost} events.")
    log10_chance = log10_hazard if log10_hazard < -16 else math.log10(chance)
    bench.checks.append(fraction_check(f"P(ended by t={time:g})", log10_chance, ended, runs))
    return False


def _check_support(bench: Bench, law: Law, finals: Ints) -> None:
    """The exact law holds all but a negligible tail, so a run that ends anywhere else contradicts it."""
    row = np.dtype((np.void, 8 * finals.shape[1]))
    known = np.isin(np.ascontiguousarray(finals).view(row), np.ascontiguousarray(law.states).view(row))
    if strays := int((~known).sum()):
        bench.checks.append(fraction_check("P(outside the exact law's states)", -math.inf, strays, len(finals)))


def _theory_marginal(theory: xr.Dataset | None, name: str) -> Marginal | None:
    if theory is not None and "covariance" in theory.data_vars:
        # The Gaussian law is that about one stable state, so it stands for the whole only if there is no other.
        mean, variance = (float(theory[moment].sel(species=name)) for moment in ("mean_count", "variance"))
        has_others = (abs(theory["way_start"] - theory["mean_count"]) > 0).any()
        if theory.attrs["regime"] == "switching" or has_others or not variance > 0:
            return None
        counts = np.arange(math.floor(mean - 9 * variance**0.5), math.ceil(mean + 9 * variance**0.5))
        return Marginal.of(counts, np.exp(-((counts - mean) ** 2) / (2 * variance)))
    if theory is None or name not in theory.coords or not float(theory["probability"].sum()) > 0:
        return None
    return Marginal.of(theory[name].values, np.nan_to_num(theory["probability"].values))


def _check_marginal(bench: Bench, name: str, exact: Marginal, theory: Marginal | None, counts: Ints) -> None:
    variance = exact.moment(2)
    checks = [
        mean_check(f"mean of {name}", exact.mean, variance, counts.astype(np.float64)),
        mean_check(f"variance of {name}", variance, exact.moment(4) - variance**2, (counts - exact.mean) ** 2),
    ]
    predicted = [theory.mean, theory.moment(2)] if theory else []
    low, high = exact.counts[np.searchsorted(exact.probability.cumsum(), [_TAIL, 1 - _TAIL])]
    tails = {f"P({name} <= {low})": (0, low), f"P({name} >= {high})": (high, math.inf)} if high > low + 1 else {}
    for quantity, (first, last) in tails.items():
        seen = int(((first <= counts) & (counts <= last)).sum())
        checks.append(fraction_check(quantity, log10_of(exact.within(first, last)), seen, counts.size))
        predicted += [theory.within(first, last)] if theory else []
    for check, value in zip(checks, predicted, strict=False):
        check.log10_wkb = log10_of(value)
    bench.checks += checks
    bench.curves.append(_curve(name, exact, theory, counts))


def _curve(name: str, exact: Marginal, theory: Marginal | None, counts: Ints) -> Curve:
    """The three laws as mean probabilities of a count, in bins that each hold equally many possible counts."""
    visible = np.flatnonzero(exact.probability > _DRAWN_DOWN_TO * exact.probability.max())
    step = int(np.gcd.reduce(np.diff(exact.counts))) or 1
    first, last = exact.counts[visible[[0, -1]]]
    width = math.ceil(((last - first) / step + 1) / _BINS)
    edges = np.arange(first, last + step * width + 1, step * width) - 0.5

    def binned(values: Ints, weights: Floats) -> Floats:
        return np.asarray(np.histogram(values, edges, weights=weights)[0] / width)

    seen = binned(counts, np.full(counts.size, 1 / counts.size))
    return Curve(
        name,
        edges[:-1] + 0.5 + step * (width - 1) / 2,
        binned(exact.counts, exact.probability),
        seen,
        np.sqrt(seen * np.maximum(1 / width - seen, 0) / counts.size),
        binned(theory.counts, theory.probability) if theory else np.full(seen.size, math.nan),
    )


def _check_slow_species(bench: Bench, law: Law, sample: Survivors) -> None:
    """Give the species that had no time to forget their start a few long runs."""
    slow, memory = [s for s in law.free if sample.memory(s)], max(map(sample.memory, law.free))
    if slow and sample.runs > 2 * _FEWEST_RUNS and math.log10(2 * sample.time) < law.log10_mte:
        sample = _sample(bench, law, _FEWEST_RUNS)
        for s in slow if len(sample.finals) >= FEWEST_SAMPLES else []:
            exact, quantity = law.marginals[s], f"mean of {law.system.species[s]} at t={sample.time:g}"
            bench.checks.append(mean_check(quantity, exact.mean, exact.moment(2), sample.finals[:, s].astype(float)))
    if memory:
        bench.notes.append(
            f"Most runs are too short to mix (start and end correlate by {memory:.2f}). They test the shape of the "
            "law, but say little about slow changes, such as the weights of separate modes."
        )
