"""Extrapolate MTE = C N^p exp(S N) (1 + a/N + ...) from exact values at growing N."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._errors import Error, SchemeError, SolveError, TooLargeError
from mesolve._progress import Progress, progress
from mesolve.model.expressions import number_text
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.results.provenance import provenance
from mesolve.results.solution import Solution, described
from mesolve.solvers.options import DEFAULT_RTOL, Counts, Options
from mesolve.solvers.quasi_stationary import quasi_stationary_solution
from mesolve.studies.extrapolation import LOG, Extrapolated, Series, logarithms, with_error
from mesolve.studies.sweep.grid import Grid, without_moving
from mesolve.studies.verdict import UNDECIDED

FITS, DOES_NOT_FIT = "fits", "does not fit"

_COEFFICIENTS = {
    "action": "S in MTE = C N^p exp(S N) (1 + a/N + ...)",
    "power": "p in MTE = C N^p exp(S N) (1 + a/N + ...)",
    "prefactor": "C in MTE = C N^p exp(S N) (1 + a/N + ...)",
    "first_correction": "a in MTE = C N^p exp(S N) (1 + a/N + ...)",
}
_RESULTS = (*_COEFFICIENTS, *(f"{name}_error" for name in _COEFFICIENTS), "fits", "verdict", "explanation")
_LEADING = (1.0, LOG, 0.0)
_FEWEST_POINTS, _WANTED_POINTS = 6, 11
# Growth stops at whichever comes first. Past this logarithm, its rounding costs more than a larger size gains.
_ENOUGH_LOG, _ENOUGH_SIZE, _ENOUGH_SIZE_WITH_NO_BARRIER = 1500.0, 2e6, 2000
# By the number of free species: the states at which to stop, and the same while the barrier is still low.
_STATES = {1: (300_000, 1_000_000), 2: (150_000, 550_000), 3: (60_000, 120_000)}
_LOW_BARRIER = (4.0, 18.0)
_SHARES = ((0.29, 0.42, 0.58, 0.84), (0.33, 0.375, 0.46, 0.67, 0.75, 0.92))
_SAFETY = 2.0


class _Point(NamedTuple):
    log10_mte: float
    error: float
    states: int


def asymptotics(
    scheme: Scheme,
    parameter: str,
    values: ArrayLike | None = None,
    *,
    until: str | None = None,
    rtol: float | None = None,
    cover: Counts | None = None,
    bounds: Counts | None = None,
    engine: str = "auto",
    method: str = "auto",
    max_states: int | None = None,
) -> xr.Dataset:
    """`action` S, `power` p, `prefactor` C and `first_correction` a of MTE = C N^p exp(S N) (1 + a/N + ...).

    N is the named parameter. It grows until more would gain little or cost much, unless you give its `values`.
    Each coefficient has an `_error`, and is NaN where the values do not determine it. `verdict` is "fits",
    "does not fit" or "can't tell", and `explanation` says why. The options are those of `quasi_stationary`.
    """
    scheme = with_until(scheme, until)
    if not isinstance(parameter, str):
        raise SchemeError(f"asymptotics takes the name of the parameter that grows, such as 'N', not {parameter!r}.")
    grid = Grid(scheme, {parameter: [1] if values is None else values})
    grid.refuse_clash(_RESULTS)
    name = grid.names[0]
    options = Options(finest_rtol(scheme) if rtol is None else rtol, cover, bounds, engine, method, max_states)
    with progress("asymptotics") as bar:
        points = _Points(scheme, name, options, bar, may_loosen=rtol is None)
        if values is None:
            points.grow()
        else:
            points.add_all(grid.axes[0].values[:, 0].tolist())
    return points.to_dataset()


def finest_rtol(scheme: Scheme) -> float:
    """Extrapolation amplifies errors, and with one or two free species two more digits cost little."""
    return 1e-12 if system_of(scheme).conservation.free.size <= 2 else DEFAULT_RTOL


def is_about_rtol(message: str) -> bool:
    """Whether a solver that failed at `finest_rtol` may yet succeed at the usual one."""
    return "rtol" in message


class _Points:
    def __init__(self, scheme: Scheme, name: str, options: Options, bar: Progress, *, may_loosen: bool) -> None:
        self._may_loosen = may_loosen
        self._scheme, self._name, self._options, self._bar = scheme, name, options, bar
        self._solved: dict[float, _Point] = {}
        self._fault: Error | None = None

    def add_all(self, sizes: list[float]) -> None:
        if min(sizes) <= 0 or len(sizes) < _FEWEST_POINTS:
            raise SchemeError(f"asymptotics needs {_FEWEST_POINTS} or more values of {self._name}, all above 0.")
        for size in sorted(sizes):
            self._add(size)

    def grow(self) -> None:
        """Sizes that fail are passed over: a scheme may need an even one, say, or have no barrier when small."""
        enough, most = _STATES[min(system_of(self._scheme).conservation.free.size, 3) or 1]
        misses, is_resolved = 0, False
        for size in _ladder():
            try:
                point, misses = self._add(size), 0
            except Error as error:
                self._fault, misses = self._fault or error, misses + 1
                if isinstance(error, TooLargeError) or misses >= (4 if self._solved else 10):
                    break
                continue
            is_resolved = point.log10_mte * math.log(10) > _ENOUGH_LOG and len(self._solved) >= _WANTED_POINTS
            is_resolved |= size > _ENOUGH_SIZE_WITH_NO_BARRIER and self._is_clearly_without_barrier()
            if is_resolved or point.states >= (most if _LOW_BARRIER[0] < point.log10_mte < _LOW_BARRIER[1] else enough):
                break
        if self._solved and not is_resolved and max(self._solved) < _ENOUGH_SIZE / 2:
            self._fill_in()
        if len(self._solved) < _FEWEST_POINTS:
            raise self._fault or SolveError(
                f"the state space grows too fast with {self._name} to choose its values. Give 8 or more yourself."
            )

    def _series(self) -> Series:
        sizes = sorted(self._solved)
        return Series(np.array(sizes), *logarithms(*np.array([self._solved[size][:2] for size in sizes]).T))

    def _is_clearly_without_barrier(self) -> bool:
        """A power law that has settled, which a scheme that is only near a critical point never shows."""
        return self._series().thinned().best([LOG, 0]).error < 1e-5

    def _fill_in(self) -> None:
        """More sizes just below the largest, clear of the exponentially small terms that spoil the small ones."""
        top = max(self._solved)
        unit = 10 if top >= 200 else 2 if top >= 40 else 1
        for shares in _SHARES:
            for size in sorted({float(unit * round(top * share / unit)) for share in shares} - {0, *self._solved}):
                try:
                    self._add(size)
                except Error as error:
                    self._fault = self._fault or error
            if len(self._solved) >= _FEWEST_POINTS and conclude(self._series(), self._name)[0] != UNDECIDED:
                break

    def _solution(self, scheme: Scheme) -> Solution:
        try:
            return quasi_stationary_solution(scheme, self._options)
        except SolveError as error:
            if not (self._may_loosen and is_about_rtol(str(error))):
                raise
        self._options, self._may_loosen = replace(self._options, rtol=DEFAULT_RTOL), False
        return quasi_stationary_solution(scheme, self._options)

    def _add(self, size: float) -> _Point:
        self._bar.say(place := f"{self._name}={number_text(size)}")
        try:
            solution = self._solution(self._scheme.with_values(**{self._name: size}))
        except Error as error:
            raise type(error)(f"at {place}: {error}") from None
        scalars = solution.scalars
        self._solved[size] = _Point(scalars["log10_mte"], scalars["error_estimate"], solution.details["states"])
        return self._solved[size]

    def to_dataset(self) -> xr.Dataset:
        name, sizes = self._name, sorted(self._solved)
        log10, errors = np.array([self._solved[size][:2] for size in sizes]).T
        verdict, explanation, estimates = conclude(self._series(), name)
        variables: dict[str, Any] = {}
        for (key, meaning), (value, error) in zip(_COEFFICIENTS.items(), estimates, strict=True):
            variables[key] = ((), value, {"long_name": meaning})
            variables[f"{key}_error"] = ((), math.nan if math.isnan(value) else error, {"long_name": f"error of {key}"})
        variables["fits"] = ((), verdict == FITS, {"long_name": "whether the form is seen to hold"})
        variables["verdict"] = ((), verdict, {"long_name": "verdict on the form"})
        variables["explanation"] = ((), explanation, {"long_name": "the verdict in words"})
        with np.errstate(over="ignore"):
            for key, column in (("mte", 10.0**log10), ("log10_mte", log10), ("error_estimate", errors)):
                variables[key] = (name, column, described(key))
        attrs = provenance(self._scheme, "asymptotics", {"swept": name, **self._options.recorded()})
        coords = Grid(self._scheme, {name: sizes}).coordinates()
        return xr.Dataset(variables, coords, without_moving(attrs, self._scheme, [name]))


def _ladder() -> Iterator[float]:
    """5, 10, 15, 20, 30, 40, 60, ...: steps near sqrt(2), in round numbers."""
    yield 5.0
    size = 10.0
    while size < _ENOUGH_SIZE:
        yield from (size, 1.5 * size)
        size *= 2


def conclude(series: Series, name: str) -> tuple[str, str, list[Extrapolated]]:
    """The verdict, its explanation, and S, p, C and a, from the logarithm of the MTE."""
    tops = [series.part(series.sizes >= series.sizes[-1] / span).thinned() for span in (6, 3.6)]
    series = series.thinned()
    fits = [part.fit(_LEADING, 1.0) for part in (series, *(top for top in tops if len(top) >= _FEWEST_POINTS))]
    fitted = min(fits, key=lambda estimates: estimates[2].error)
    action, power, constant, correction = (Extrapolated(v, _SAFETY * e) for v, e in fitted)
    unknown, has_barrier = Extrapolated(), action.value > 0 and action.is_significant
    for step in (1 / 2, 1 / 3, 2 / 3):
        *leading, fractional = series.fit(_LEADING, step)
        if fractional.is_significant and leading[2].error < constant.error / 10:
            return DOES_NOT_FIT, _critical(series, name, step, leading[0]), [unknown] * 4
    if correction.error <= 0.02 * max(abs(correction.value), 1.0) and constant.error < 0.01:
        note = "" if has_barrier else " S is 0 within its error: there is no barrier to extinction."
        return FITS, f"The form fits.{note}", [action, power, _exponential(constant), correction]
    is_far = len(series) >= 8 and series.sizes[-1] >= 10 * series.sizes[0]
    if is_far and not has_barrier and (series.values[-1] > 100 or series.sizes[-1] >= 1e4):
        return DOES_NOT_FIT, _no_barrier(series, name), [unknown] * 4
    # Errors from a fit that has not converged are only rough, so they are widened.
    rough = [Extrapolated(value, 5 * error) for value, error in (action, power, constant)]
    known = [has_barrier and rough[0].error < 0.1 * action.value, rough[1].error < 0.2, rough[2].error < 0.2]
    estimates = [e if all(known[: k + 1]) else unknown for k, e in enumerate([*rough[:2], _exponential(rough[2])])]
    text = (
        f"Can't tell whether the form fits: up to {name}={number_text(series.sizes[-1])} the correction a has not "
        f"settled. Larger values of {name} may help, unless the scheme rounds {name} to set a rate or a threshold."
    )
    return UNDECIDED, text, [*estimates, unknown]


def _exponential(constant: Extrapolated) -> Extrapolated:
    with np.errstate(over="ignore", invalid="ignore"):
        value = np.exp(constant.value)
        return Extrapolated(float(value), float(value * np.expm1(constant.error)))


def _critical(series: Series, name: str, step: float, action: Extrapolated) -> str:
    text = f"The form does not fit: the corrections come in powers of {name}^-{step:.3g}, and not of 1/{name}."
    if not action.is_negligible:
        return text
    power = series.fit([LOG, 0], step)[0]
    return f"{text} There is no barrier, as at a critical point: the MTE goes like {name}^p, p = {with_error(*power)}."


def _no_barrier(series: Series, name: str) -> str:
    for growth in (1 / 2, 1 / 3, 2 / 3, 3 / 2, 2.0, 3.0):
        if (action := series.fit([growth, LOG, 0], min(growth, 1))[0]).is_significant and series.values[-1] > 50:
            return (
                f"The form does not fit: log MTE grows like s*{name}^{growth:.3g} with s = {with_error(*action)}. "
                "Use a parameter that is proportional to the population."
            )
    slope = (series.values[-1] - series.values[-2]) / math.log(series.sizes[-1] / series.sizes[-2])
    cause = (
        f"log MTE is not linear in {name}. Use a parameter that is proportional to the population"
        if series.values[-1] > 100
        else f"no barrier shows, as at or near a critical point. The MTE goes roughly like {name}^{slope:.2g}"
    )
    return f"The form does not fit up to {name}={number_text(series.sizes[-1])}: {cause}."
