"""The public `fit`. Positive parameters are searched in their logarithms, and others in units of their start."""

import math
import numbers
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mesolve._errors import Error, SchemeError, SolveError
from mesolve._kernels import Floats
from mesolve._progress import Progress, progress
from mesolve._time_limit import RAISE_THE_LIMIT, allowed_seconds, duration_text, limited_to
from mesolve.model.places import suggestion
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.model.tokens import plain_name
from mesolve.results.provenance import provenance
from mesolve.studies.data.columns import Columns
from mesolve.studies.fit.search import BetterPoint, Optimum, minimum, profile_end
from mesolve.studies.likelihood.driver import Likelihood, likelihood_of
from mesolve.studies.likelihood.long_run import correlation_time, is_ordered
from mesolve.studies.validate.comparison import name_impossible
from mesolve.studies.validate.report import SIGNIFICANCE, curves_of, judge
from mesolve.studies.validate.residuals import residuals_of

# An interval that is still open this far beyond both the start and the estimate, a factor of 1000, has no end.
_OPEN_BEYOND = math.log(1e3)
_RESTARTS, _FEWEST_EVALUATIONS = 5, 30
# One end of an interval gets this long, and five times what the search took.
_LEAST_PROFILE_SECONDS = 20.0


def fit(
    scheme: Scheme,
    data: Any,
    parameters: Sequence[str] | str,
    *,
    kind: str | None = None,
    columns: Columns = None,
    until: str | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """The values of the named `parameters` that make `data` most likely, searched for from the scheme's own.

    By `parameter` the result has the `estimate`, its `standard_error`, and the profile-likelihood interval from `lower`
    to `upper`, with confidence `level`. It also has the `log_likelihood`, and in `attrs["scheme"]` the fitted scheme's
    text. `attrs["message"]` says if the data cannot tell parameters apart, or disagree with the fitted scheme. A search
    that does not converge raises `SolveError`. The data and their options are as for `log_likelihood`.
    """
    scheme = with_until(scheme, until)
    names = _checked_names(scheme, parameters)
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise SchemeError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    with progress("fitting") as bar:
        cost = _Cost(scheme, names, likelihood_of(scheme, data, kind, columns), bar)
        best, ends = _search(cost, float(special.ndtri((1 + level) / 2)))
        fitted, seen, rng = cost.scheme_at(best.x), cost.likelihood.data, np.random.default_rng(0)
        errors, correlation, notes = _uncertainty(best, names, ends)
        p_value, curves = math.nan, xr.Dataset()
        with suppress(SolveError), limited_to(cost.most_seconds):
            residuals = residuals_of(fitted, seen, rng)
            p_value, curves = judge(residuals, rng)[1], curves_of(residuals.panels)
    if cost.tau > 1:
        notes.append(f"Neighbouring rows are correlated, so the errors count {cost.tau:.3g} rows as one sample.")
    if p_value < SIGNIFICANCE:
        notes.append(f"The data disagree with the fitted scheme (p = {p_value:.1g}), so the errors mean little.")
    estimates, (lower, upper) = cost.values(best.x), cost.values(ends)
    by_parameter = {
        "estimate": (estimates, "maximum-likelihood estimate"),
        "standard_error": (errors * np.where(cost.is_positive, estimates, cost.units), "standard error"),
        "lower": (lower, "lower end of the profile-likelihood interval"),
        "upper": (upper, "upper end of the profile-likelihood interval"),
    }
    variables: dict[str, Any] = {
        name: ("parameter", part, {"long_name": text}) for name, (part, text) in by_parameter.items()
    }
    variables["correlation"] = (
        ("parameter", "other_parameter"),
        correlation,
        {"long_name": "correlation of estimates"},
    )
    variables["log_likelihood"] = ((), -best.cost * cost.tau, {"long_name": "natural logarithm of the likelihood"})
    variables["p_value"] = ((), p_value, {"long_name": "p-value of the data under the fitted scheme"})
    details = {"kind": seen.kind, "data": seen.summary, "level": float(level), "message": "\n".join(notes)}
    labels = np.array(names, object)
    result = xr.Dataset(variables, {"parameter": labels, "other_parameter": labels}).merge(curves)
    return result.assign_attrs(provenance(fitted, "fit", details | {"evaluations": len(cost.known)}))


def _checked_names(scheme: Scheme, parameters: Sequence[str] | str) -> list[str]:
    system, known = system_of(scheme), scheme.parameters
    given = [parameters] if isinstance(parameters, str) else list(parameters) if np.iterable(parameters) else []
    if not given or not all(isinstance(name, str) for name in given):
        raise SchemeError(f"fit takes a list of parameters' names, such as {list(known)[:2]}, not {parameters!r:.60}.")
    names = list(map(plain_name, given))
    for name in names:
        if name in system.species:
            raise SchemeError(f"{name} is a species. Its start count is a whole number, which fit cannot search over.")
        if name not in known:
            raise SchemeError(f"the scheme has no parameter '{name}'. {suggestion(name, known)}")
        if names.count(name) > 1:
            raise SchemeError(f"{name} is given twice.")
        try:
            scheme.with_values(**{name: known[name] * (1 + math.pi * 1e-4) or 1e-4})
        except SchemeError as error:
            raise SchemeError(
                f"{name} cannot vary freely from {known[name]:g}, so it cannot be fitted: {error}"
            ) from None
    return names


class _Cost:
    """Minus the log-likelihood of independent samples. It is infinite where the scheme cannot be solved."""

    def __init__(self, scheme: Scheme, names: list[str], likelihood: Likelihood, bar: Progress) -> None:
        self._scheme, self.names, self.likelihood, self._bar = scheme, names, likelihood, bar
        values, data = np.array([scheme.parameters[name] for name in names]), likelihood.data
        self.is_positive, self.units = values > 0, np.where(values, np.abs(values), 1.0)
        self.start = np.minimum(np.sign(values), 0.0)
        self.tau = correlation_time(data.counts) if is_ordered(data) else 1.0
        self.known: dict[bytes, float] = {}
        self.failure: Error | None = None
        if (impossible := np.flatnonzero(likelihood.by_row(scheme) == -np.inf)).size:
            raise SolveError(
                f"the search cannot start at the scheme's values. {name_impossible(scheme, data, impossible)}"
            )
        began, self._limit = time.process_time(), allowed_seconds()
        self.known[self.start.tobytes()] = -likelihood(scheme) / self.tau
        seconds, self._deadline = time.process_time() - began, began + self._limit
        self.most_seconds = 10 + 30 * seconds
        if (least := seconds * _FEWEST_EVALUATIONS * len(names)) > self._limit:
            raise SolveError(f"the fit would take over {duration_text(least)}. Use less data. {RAISE_THE_LIMIT}")

    def values(self, x: Floats) -> Floats:
        return np.asarray(self.units * np.where(self.is_positive, np.exp(np.where(self.is_positive, x, 0.0)), x))

    def scheme_at(self, x: Floats) -> Scheme:
        return self._scheme.with_values(**dict(zip(self.names, self.values(x).tolist(), strict=True)))

    def text(self, x: Floats) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, self.values(x), strict=True))

    def __call__(self, x: Floats) -> float:
        if (key := x.tobytes()) not in self.known:
            if time.process_time() > self._deadline:
                raise SolveError(f"the fit has not ended in {duration_text(self._limit)}. {RAISE_THE_LIMIT}")
            self._bar.say(f"{len(self.known):,} evaluations, {self.text(x)}")
            try:
                with limited_to(self.most_seconds):
                    self.known[key] = -self.likelihood(self.scheme_at(x)) / self.tau
            except Error as error:
                self.known[key], self.failure = math.inf, error.with_traceback(None)
        return self.known[key]


def _search(cost: _Cost, z: float) -> tuple[Optimum, Floats]:
    """The optimum, and its intervals' lower and upper ends."""
    x = cost.start
    for _ in range(_RESTARTS):
        cost.failure, began = None, time.process_time()
        best, converged = minimum(cost, x)
        if best is None or not converged:
            x = x if best is None else best.x
            break
        ends, seconds = np.empty((2, x.size)), _LEAST_PROFILE_SECONDS + 5 * (time.process_time() - began)
        try:
            for (side, sign), i in ((pair, i) for pair in enumerate((-1, 1)) for i in range(x.size)):
                reach = _OPEN_BEYOND if cost.is_positive[i] else 1e3
                limit = sign * (max(sign * best.x[i], sign * cost.start[i]) + reach)
                ends[side, i] = _interval_end(cost, best, i, z, limit, seconds)
        except BetterPoint as better:
            x = better.x
        else:
            return best, ends
    reason = f" Nearby, {cost.failure}" if cost.failure else ""
    raise SolveError(
        f"the search did not converge; it stopped at {cost.text(x)}. Start from other values, or fit fewer "
        f"parameters.{reason}"
    )


def _interval_end(cost: _Cost, best: Optimum, i: int, z: float, limit: float, seconds: float) -> float:
    """NaN if the solvers fail on the way to it, or need more than `seconds`."""
    cost.failure, deadline = None, time.process_time() + seconds

    def timed(x: Floats) -> float:
        if time.process_time() > deadline:
            raise TimeoutError
        return cost(x)

    try:
        end, is_crossing = profile_end(timed, best, cost.start, i, z, limit)
    except TimeoutError:
        return math.nan
    return end if is_crossing or not isinstance(cost.failure, SolveError) else math.nan


def _uncertainty(best: Optimum, names: list[str], ends: Floats) -> tuple[Floats, Floats, list[str]]:
    """The standard errors of the coordinates, their correlations, and what the data leave open."""
    values, vectors, floor = best.curvatures()
    flat, notes = values < floor, []
    shares = vectors[:, flat] @ vectors[:, flat].T
    is_free = np.diag(shares) > 1e-3
    covariance = vectors[:, ~flat] / values[~flat] @ vectors[:, ~flat].T
    errors = np.where(is_free, math.inf, np.sqrt(np.diag(covariance)))
    correlation = np.where(np.isinf(np.add.outer(errors, errors)), math.nan, covariance / np.outer(errors, errors))
    tied = [name for k, name in enumerate(names) if is_free[k] and shares[k, k] < 0.999]
    tied = tied if len(tied) > 1 else []
    if tied:
        notes.append(
            f"The data cannot tell {', '.join(tied[:-1])} and {tied[-1]} apart: they can change together with no "
            "effect. Fix one of them."
        )
    for name, (lower, upper) in zip(names, ends.T.tolist(), strict=True):
        if math.isnan(lower) or math.isnan(upper):
            notes.append(f"An end of the interval for {name} is NaN: the scheme is too hard to solve that far out.")
        elif name not in tied and (math.isinf(lower) or math.isinf(upper)):
            bound = "an upper limit" if math.isfinite(upper) else "a lower limit" if math.isfinite(lower) else ""
            notes.append(f"The data give only {bound} for {name}." if bound else f"The data do not determine {name}.")
    return errors, correlation, notes
