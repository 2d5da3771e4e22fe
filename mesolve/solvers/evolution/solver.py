"""The public `evolve`."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._errors import SchemeError, SolveError, StagingError
from mesolve._kernels import Floats
from mesolve._progress import progress
from mesolve._time_limit import allowed_seconds
from mesolve.model.expressions import to_text
from mesolve.model.program import propensities
from mesolve.model.scheme import Scheme, with_until
from mesolve.model.system import System
from mesolve.results.layout import LAYOUTS
from mesolve.results.provenance import provenance
from mesolve.results.time_series import LawSeries
from mesolve.solvers.evolution.initial import start_from
from mesolve.solvers.evolution.projection import AdaptiveProjection
from mesolve.solvers.evolution.rates import ConstantRates, TimeDependentRates
from mesolve.solvers.evolution.recorder import Recorder
from mesolve.solvers.evolution.refinement import settle_reports
from mesolve.solvers.evolution.terms import TimedRate, split_rates
from mesolve.solvers.evolution.time_loop import TimeLoop
from mesolve.solvers.options import Counts, check_choice, checked_max_states, counts_text, walls_of
from mesolve.space.window import WindowBuilder

_ATOL_RANGE = (1e-13, 0.01)
_ATTEMPTS = 4
# One step may lose at most this share of atol from its window.
_LEAK_SHARE = 1e-5


def evolve(
    scheme: Scheme,
    times: ArrayLike,
    *,
    initial: Any = None,
    until: str | None = None,
    atol: float = 1e-10,
    bounds: Counts | None = None,
    max_states: int | None = None,
    layout: str = "grid",
) -> xr.Dataset:
    """The `probability` of each state, and the `mean_count` and `variance` of each species, at each of `times`.

    `error_estimate` bounds the total probability misplaced at each time. It is at most `atol`, or the call raises.
    A moment of a `report` that cannot be had to 100 `atol` is NaN, and `attrs["unresolved"]` says why.

    `initial` is the law at time 0: start counts such as `{"A": 10}`, an earlier result (its last time, if it has
    several), or an array of probabilities. States where `until` holds, given here or in the scheme, absorb, and the
    result then has the `survival` function and the `passage_density` too. `bounds` are reflecting walls.
    """
    start = start_from(with_until(scheme, until), initial)
    system, times, atol = start.system, _checked_times(times), _checked_atol(atol)
    check_choice("layout", layout, LAYOUTS)
    walls, most, absorbing = walls_of(system, bounds), checked_max_states(max_states), _is_absorbing(system)
    timed, network = split_rates(system) if system.structure.time_dependent else ([], system.network)
    passage, most_leak, limit = absorbing or _zero_is_dead(system, timed), atol * _LEAK_SHARE, allowed_seconds()

    def run(leak: float, seconds: float, laws: LawSeries | None = None, may_stage: bool = True) -> TimeLoop:
        builder = WindowBuilder(system, network, walls, absorbing=absorbing, max_states=most, may_stage=may_stage)
        projection = AdaptiveProjection(builder, times, atol, leak, for_reports=laws is None)
        rates = TimeDependentRates(projection, timed) if timed else ConstantRates(projection)
        loop = TimeLoop(rates, Recorder(system, times, atol, laws, passage=passage), seconds)
        with progress("evolve") as bar:
            loop.run(start.states, start.masses, bar)
        return loop

    for _ in range(_ATTEMPTS):
        try:
            loop = run(most_leak, limit, laws := LawSeries(system, times, layout))
        except StagingError:
            loop = run(most_leak, limit, laws := LawSeries(system, times, layout), may_stage=False)
        recorder, projection = loop.recorder, loop.rates.projection
        if (excess := projection.leak_estimate.excess(recorder.moments)) <= 1:
            break
        most_leak = projection.tighter_leak(excess)
    else:
        raise SolveError(
            "the variance does not settle as more states are taken in: rare runs to large counts dominate it. "
            "Ask for earlier times, or use bounds= to solve a finite chain."
        )
    deeper = partial(run, seconds=min(limit, 30 + 30 * loop.rates.seconds))
    unresolved = settle_reports(loop, deeper) if system.structure.reports else None
    if start.is_given:
        laws.keep_initial(start.states, start.masses)
    details = {
        "until": to_text(system.structure.until) if passage else None,
        "atol": atol,
        "bounds": counts_text(bounds),
        "cut": laws.extent_text(),
        "states": projection.most_states,
        "method": ", ".join(sorted(loop.rates.methods)) or "none",
        "unresolved": unresolved,
    }
    series = {"survival": recorder.survival, "passage_density": recorder.density} if passage else {}
    series["error_estimate"] = recorder.errors
    return laws.to_dataset(recorder.moments, series, provenance(start.scheme, "evolve", details))


def _checked_times(times: ArrayLike) -> Floats:
    try:
        given = np.array(times, ndmin=1)
        if given.dtype.kind == "O" and all(isinstance(time, numbers.Real) for time in given.flat):
            given = given.astype(np.float64)
    except (ValueError, OverflowError):
        given = np.array([None])
    if given.dtype.kind not in "fiu" or given.ndim > 1 or not given.size:
        raise SchemeError("times must be a number or a list of one or more numbers, such as [0, 1, 10].")
    checked = given.astype(np.float64) + 0.0
    if (wrong := ~((checked >= 0) & (checked < np.inf))).any():
        raise SchemeError(
            f"times must be finite and at least 0, not {checked[wrong][0]:g}. For the long run, use solve."
        )
    if (back := np.flatnonzero(np.diff(checked) <= 0)).size:
        raise SchemeError(f"times must increase, but {checked[back[0] + 1]:g} follows {checked[back[0]]:g}.")
    return checked


def _checked_atol(atol: float) -> float:
    least, most = _ATOL_RANGE
    if not isinstance(atol, numbers.Real) or not least <= float(atol) <= most:
        raise SchemeError(f"atol must be a number from {least:g} to {most:g}, not {atol!r}.")
    return float(atol)


def _is_absorbing(system: System) -> bool:
    structure = system.structure
    if structure.mentions_time(structure.until):
        raise SchemeError(
            f"evolve needs an until that depends on the counts alone, not '{to_text(structure.until)[:60]}'. "
            "To stop at a time, make it the last of the times."
        )
    return structure.document.until is not None


def _zero_is_dead(system: System, timed: list[TimedRate]) -> bool:
    """Whether the state with no individuals can exist, and nothing ever happens there."""
    laws, zero = system.conservation, np.zeros((1, len(system.species)))
    if np.abs(laws.complete(zero[:, laws.free], system.start)).max() > 1e-6:
        return False
    at_zero = system.propensities(zero)[0]
    for rate in timed:
        at_zero[rate.reaction] = propensities(rate.constant, zero, 0.0)[0, 0]
    adds = np.asarray(system.changes.any(axis=1))
    adds[[draw.reaction for draw in system.draws if draw.law != "survivors"]] = True
    return not at_zero[adds].any() and not any(reset.timed for reset in system.structure.resets)
