"""The public `simulate`: its options, their defaults, and their checks."""

import math
import numbers

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._cores import usable_cores
from mesolve._errors import SchemeError
from mesolve._kernels import Floats
from mesolve.model.limits import MAX_COUNT
from mesolve.model.program import CONSTANT
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.model.system import System
from mesolve.reference.simulation.ensemble import passages, trajectories
from mesolve.reference.simulation.histogram import KINDS
from mesolve.reference.simulation.histogram import histogram as time_weighted
from mesolve.reference.simulation.outcome import SimulationJob, reported_names
from mesolve.results.layout import LAYOUTS

Seed = int | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None

_RUNS, _HISTOGRAM_RUNS = 1000, 32
# Nothing but the ceiling and the budget ends a passage that never hits, so they are tighter there.
_PASSAGE_CEILING, _TIMED_CEILING = 10**5, 10**7
_PASSAGE_EVENTS, _FEWEST_PASSAGE_EVENTS, _TIMED_EVENTS = 2 * 10**9, 10**6, 10**10
_MOST_THREADS = 1024

_RUN_NAMES = ("run", "events", "cut_short", "hit", "passage_time", "mean_count_error")
_HISTOGRAM_NAMES = ("absorptions", "mean_count_error", "mte_error", "probability_error", "variance_error")


def simulate(
    scheme: Scheme,
    *,
    runs: int | None = None,
    times: ArrayLike | None = None,
    until: str | None = None,
    rng: Seed = None,
    histogram: str | None = None,
    duration: float | None = None,
    burn_in: float | None = None,
    max_events: int | None = None,
    ceiling: int | None = None,
    threads: int | None = None,
    layout: str = "grid",
) -> xr.Dataset:
    """Simulate a scheme exactly, by Gillespie's method.

    By default each of 1000 `runs` goes on until `until` holds, giving `hit` and `passage_time` by run. With `times`
    there is a variable per species, by run and time. With `histogram="stationary"` or `"quasi_stationary"` there is
    the `probability` of each state, from 32 runs that are each watched for `duration` after `burn_in`.
    Each estimate has its standard error in a twin, such as `mean_time_error`.

    A run is cut short when it needs more than `max_events` events or a count passes `ceiling`. Then `cut_short`
    flags it, `attrs["message"]` says what follows, and an estimate that it would bias is NaN.

    `rng` is a seed or a generator, as in NumPy. `rng=result.attrs["seed"]` repeats a result on any number of `threads`.
    """
    scheme = with_until(scheme, until)
    system = system_of(scheme)
    _check_kind(times is not None, histogram, duration is not None or burn_in is not None, layout)
    if histogram == "stationary" and until is not None:
        raise SchemeError("until plays no part in a stationary law. Leave it out, or use histogram='quasi_stationary'.")
    is_passage = times is None and histogram is None
    runs = whole_number("runs", runs, _HISTOGRAM_RUNS if histogram else _RUNS, 10**12)
    budget = max(_PASSAGE_EVENTS // runs, _FEWEST_PASSAGE_EVENTS) if is_passage else _TIMED_EVENTS
    job = SimulationJob(
        scheme,
        runs,
        seed_of(rng),
        threads_of(threads),
        whole_number("ceiling", ceiling, _default_ceiling(system, is_passage), MAX_COUNT),
        whole_number("max_events", max_events, budget, 10**18),
    )
    if job.ceiling < system.start.max():
        raise SchemeError(f"the ceiling, {job.ceiling:,}, is below the start, {system.state_text(system.start)}.")
    if histogram is not None:
        _check_names(system, list(system.species), _HISTOGRAM_NAMES)
        return time_weighted(job, histogram, _span("duration", duration), _span("burn_in", burn_in), layout)
    if times is None:
        return passages(job)
    _check_names(system, reported_names(system), _RUN_NAMES)
    return trajectories(job, _sample_times(times))


def seed_of(rng: Seed) -> int:
    """A whole number is its own seed; anything else that NumPy takes gives one."""
    if isinstance(rng, str) and rng.isascii() and rng.isdigit():
        return int(rng)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise SchemeError(f"rng must be a whole number from 0 up, or a NumPy generator, not {rng!r}.") from None
    return int(rng) if isinstance(rng, numbers.Integral) else int(generator.integers(2**53))


def whole_number(name: str, value: object, default: int, most: int) -> int:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 1 <= float(value) <= most or value % 1:
        raise SchemeError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else int(float(value))


def _span(name: str, value: object) -> float | None:
    if value is None:
        return None
    may_be_zero = name == "burn_in"
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or not (value or may_be_zero):
        raise SchemeError(f"{name} must be a finite time {'from 0 up' if may_be_zero else 'above 0'}, not {value!r}.")
    return float(value)


def _check_kind(has_times: bool, histogram: str | None, has_span: bool, layout: str) -> None:
    if histogram is not None and histogram not in KINDS:
        raise SchemeError(f"histogram must be 'stationary' or 'quasi_stationary', not {histogram!r}.")
    if histogram and has_times:
        raise SchemeError("give either times or histogram. A histogram's length is set by duration.")
    if layout not in LAYOUTS:
        raise SchemeError(f"layout must be 'grid' or 'states', not {layout!r}.")
    if not histogram and (has_span or layout != "grid"):
        raise SchemeError("duration, burn_in and layout apply only to a histogram. For trajectories, give times.")


def _check_names(system: System, names: list[str], taken: tuple[str, ...]) -> None:
    for name in names:
        if name in taken:
            raise system.structure.place_of(name).error(
                f"'{name}' names a variable in a simulation's result. Choose another, such as '{name.title()}'."
            )


def _sample_times(times: ArrayLike) -> Floats:
    try:
        values = np.array(times, np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise SchemeError("times must be a list of numbers, such as numpy.linspace(0, 10, 101).") from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all() or values[0] < 0:
        raise SchemeError("times must be a flat list of one or more finite times, from 0 up.")
    if (wrong := np.flatnonzero(np.diff(values) <= 0)).size:
        raise SchemeError(f"times must increase, but {values[wrong[0] + 1]:g} follows {values[wrong[0]]:g}.")
    return values


def _default_ceiling(system: System, is_passage: bool) -> int:
    """Well above the start, and above any number that `until` or a reset names."""
    program, first = system.network.program, len(system.changes)
    code = program.code[program.starts[first] :]
    named = np.abs(program.constants[code[code[:, 0] == CONSTANT, 1]])
    largest = max(float(system.start.max()), float(named[named <= MAX_COUNT].max(initial=0)))
    return int(min(max(_PASSAGE_CEILING if is_passage else _TIMED_CEILING, 10 * largest), MAX_COUNT))


def threads_of(threads: int | None) -> int:
    cores = usable_cores()
    return whole_number("threads", threads, cores, _MOST_THREADS)
