"""The public `asymptotics`: the form of a quantity at large N, from exact values alone."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mesolve._errors import SchemeError
from mesolve._progress import progress
from mesolve.model.expressions import number_text
from mesolve.model.scheme import Scheme, with_until
from mesolve.results.provenance import provenance
from mesolve.results.solution import described, free_name
from mesolve.solvers.options import Counts, whole_number
from mesolve.studies.cross_check import theory_of
from mesolve.studies.expansion import FEWEST_POINTS, Expansion
from mesolve.studies.extrapolation import LOG, ONE, Corrections, Extrapolated, Monomial, Series, raised, with_error
from mesolve.studies.forms import ZERO, Form
from mesolve.studies.question import Question
from mesolve.studies.sampling import Sampler
from mesolve.studies.sweep.grid import Grid, without_moving
from mesolve.studies.verdict import UNDECIDED

FITS, DOES_NOT_FIT = "fits", "does not fit"
MOST_TERMS, _USUAL_DIGITS, _MOST_DIGITS = 20, 10, 60

_COEFFICIENTS = {"action": "S", "power": "p", "prefactor": "C", "first_correction": "a1"}
_RESULTS = (*_COEFFICIENTS, *(f"{name}_error" for name in _COEFFICIENTS), "fits", "verdict", "explanation")
_GROWTHS = [Fraction(*pair) for pair in ((1, 2), (1, 3), (2, 3), (3, 2), (2, 1), (3, 1))]
# The usual form needs no more digits if it fits so well in doubles.
_ENOUGH = 1e-6
_UNKNOWN = Extrapolated()


def asymptotics(
    scheme: Scheme,
    parameter: str,
    values: ArrayLike | None = None,
    *,
    terms: int | None = None,
    digits: int | None = None,
    quantity: str = "mte",
    at: Mapping[str, str | int] | None = None,
    species: str | None = None,
    until: str | None = None,
    rtol: float | None = None,
    cover: Counts | None = None,
    bounds: Counts | None = None,
    engine: str = "auto",
    method: str = "auto",
    max_states: int | None = None,
) -> xr.Dataset:
    """`action` S, `power` p, `prefactor` C and each `correction` of MTE = C N^p exp(S N) (1 + a1/N + a2/N^2 + ...).

    N is the named parameter. It grows until more would gain little or cost much, unless you give its `values`. Half
    powers, third powers and logarithms are tried too, and `form` says which holds. Each coefficient has an `_error`,
    and is NaN where the values do not determine it. `verdict` is "fits", "does not fit" or "can't tell".

    terms     how many corrections, up to 20. Without it there is one, to the few digits that doubles give.
    digits    the significant digits to aim at in each correction; 10 unless told
    quantity  as in `compare`, and so are `at` and `species`. The other options are those of `quasi_stationary`.
    """
    scheme = with_until(scheme, until)
    if not isinstance(parameter, str):
        raise SchemeError(f"asymptotics takes the name of the parameter that grows, such as 'N', not {parameter!r}.")
    count = 1 if terms is None else whole_number("terms", terms, 1, MOST_TERMS)
    aim = _USUAL_DIGITS if digits is None else whole_number("digits", digits, 1, _MOST_DIGITS)
    grid = Grid(scheme, {parameter: [1] if values is None else values})
    grid.refuse_clash(_RESULTS)
    name, sizes = grid.names[0], grid.axes[0].values[:, 0].tolist()
    if values is not None and (min(sizes) <= 0 or len(sizes) < FEWEST_POINTS):
        raise SchemeError(f"asymptotics needs {FEWEST_POINTS} or more values of {name}, all above 0.")
    question = Question(scheme, None, {}, quantity, at, species)
    if question.is_whole_law:
        raise SchemeError(f"the {quantity} is by state. Choose the count of each free species with at= (--at).")
    options = {"rtol": rtol, "cover": cover, "bounds": bounds, "engine": engine, "method": method}
    sampler = Sampler(question, name, options | {"max_states": max_states})
    with progress("asymptotics"):
        has_theory = quantity == "mte" and sampler.free > 1 and not bounds
        expansion = Expansion(sampler, count, theory_of(scheme, name) if has_theory else None)
        expansion.grow() if values is None else expansion.take(sizes)
        is_asked = terms is not None or digits is not None
        form = expansion.form
        is_open = sampler.free == 1 and not (expansion.is_settled and form.is_usual and form.misfit < _ENOUGH)
        if is_asked or (is_open and not _other_growth(expansion.series, name)):
            expansion.sharpen(aim, may_choose=values is None, seeks_fractions=is_asked)
    return _dataset(expansion, sampler)


def _dataset(expansion: Expansion, sampler: Sampler) -> xr.Dataset:
    name, question, form = sampler.name, sampler.question, expansion.form
    verdict, explanation, (action, power, constant, *corrections) = _conclusion(expansion, name, question.quantity)
    leading = dict(zip(_COEFFICIENTS, (action, power, constant.exponential(), corrections[0]), strict=True))
    variables: dict[str, Any] = {}

    def add(key: str, dims: Any, values: Any, meaning: str) -> None:
        variables[free_name(key, [name])] = (dims, values, {"long_name": meaning})

    for key, estimate in leading.items():
        add(key, (), estimate.rounded()[0], f"{_COEFFICIENTS[key]} in the form")
        add(f"{key}_error", (), estimate.rounded()[1], f"error of {key}")
        if key != "first_correction":
            add(f"{key}_digits", (), estimate.text(), f"{key} to all its known digits, as decimal text")
    term, is_known = free_name("term", [name]), verdict == FITS
    add("log_power", (), form.log_power if is_known else math.nan, "power of log N in the leading term")
    add("correction", term, [c.rounded()[0] for c in corrections], "coefficient of each term in the bracket")
    add("correction_error", term, [c.rounded()[1] for c in corrections], "error of correction")
    add("correction_digits", term, _texts(c.text() for c in corrections), "correction as decimal text")
    fractions = _texts("" if (fraction := c.fraction()) is None else fraction for c in corrections)
    add("correction_fraction", term, fractions, "correction as a fraction, where further digits confirm one")
    add("term_power", term, [float(t.power) if is_known else math.nan for t in form.corrections], "power of N")
    add("term_log_power", term, [t.logs if is_known else math.nan for t in form.corrections], "power of log N")
    add("form", (), form.text(name) if is_known else "", "the form, in words")
    add("fits", (), is_known, "whether the form is seen to hold")
    add("verdict", (), verdict, "verdict on the form")
    add("explanation", (), explanation, "the verdict in words")
    if theory := expansion.theory:
        add("wkb_action", (), float(theory.action.value), "S from WKB theory")
        add("wkb_prefactor", (), float(theory.constant.exponential().value), "C from WKB theory")
    sizes = sorted(expansion.samples)
    log10, errors = np.array([[float(part) for part in expansion.samples[size][:2]] for size in sizes]).T
    log10 /= math.log(10)
    with np.errstate(over="ignore"):
        columns = {question.quantity: 10.0**log10, f"log10_{question.quantity}": log10, "error_estimate": errors}
    variables |= {key: (name, column, described(key)) for key, column in columns.items()}
    details: dict[str, Any] = {"swept": name, "quantity": question.quantity, "at": question.at_text or None}
    details |= {"of": question.species, "label": question.source.label}
    details |= sampler.options.recorded() | {"terms": len(corrections), "digits_used": expansion.digits}
    coords = Grid(question.scheme, {name: sizes}).coordinates()
    coords[term] = (term, np.arange(1, len(corrections) + 1), {"long_name": "number of the correction"})
    attrs = without_moving(provenance(question.scheme, "asymptotics", details), question.scheme, [name])
    return xr.Dataset(variables, coords, attrs)


def _texts(items: Any) -> Any:
    return np.array([str(item) for item in items], object)


def _conclusion(expansion: Expansion, name: str, quantity: str) -> tuple[str, str, list[Extrapolated]]:
    """The verdict, its explanation, and S, p, log C and the corrections."""
    form, series = expansion.form, expansion.series
    leading, unknown = [form.action, form.power, form.constant], [_UNKNOWN] * len(form.corrections)
    if expansion.is_settled:
        # Errors from a fit that has not converged are only rough, so such a coefficient is left out.
        known = [c.error <= 0.02 * max(abs(c.value), 1.0) for c in form.corrections.values()]
        corrections = [c if all(known[: k + 1]) else _UNKNOWN for k, c in enumerate(form.corrections.values())]
        text = f"The form fits.{_remarks(form, name, quantity)}{_theory_remark(expansion)}"
        if not all(known):
            text += f" The values that could be had determine only {known.index(False)} of the corrections."
        return FITS, text, [*leading, *corrections]
    if text := _other_growth(series, name):
        return DOES_NOT_FIT, f"The form does not fit: log {quantity} {text}", [_UNKNOWN] * 3 + unknown
    rough = [estimate.widened(5) for estimate in leading]
    has_barrier = form.action.is_significant and rough[0].error < 0.1 * abs(form.action.value)
    known = [has_barrier, rough[1].error < 0.2 and form.is_usual, rough[2].error < 0.2]
    text = (
        f"Can't tell whether a form fits: up to {name}={number_text(series.sizes[-1])} the corrections have not "
        f"settled. Larger values of {name} may help, unless the scheme rounds {name} to set a rate or a threshold."
    )
    estimates = [estimate if all(known[: k + 1]) else _UNKNOWN for k, estimate in enumerate(rough)]
    return UNDECIDED, text + _theory_remark(expansion), [*estimates, *unknown]


def _remarks(form: Form, name: str, quantity: str) -> str:
    if form.action != ZERO and not form.action.is_negligible:
        return ""
    power = form.power.fraction() if form.power.error else Fraction(str(form.power.value))
    factors = [f"{name}^p" if power is None else raised(name, power)] * (power != 0) + [f"log({name})"] * form.log_power
    growth = f"goes like {' '.join(factors)}" if factors else "tends to a constant"
    barrier = "there is no barrier to extinction" if quantity in ("mte", "mean_time") else "nothing is exponential"
    critical = ", as at a critical point" if form.kind.step != 1 and quantity in ("mte", "mean_time") else ""
    return f" S is 0: {barrier}, and the {quantity} {growth}{critical}."


def _theory_remark(expansion: Expansion) -> str:
    if (theory := expansion.theory) is None:
        return ""
    stated = f" WKB theory has S = {with_error(*theory.action)} and C = {with_error(*theory.constant.exponential())}"
    if expansion.agrees and expansion.form.action is theory.action:
        return f"{stated}. The exact values confirm that, so S, p and C are taken from it."
    endings = {True: "which agrees", False: "which DISAGREES with the exact values", None: "which is not yet confirmed"}
    return f"{stated}, {endings[expansion.agrees]}."


def _other_growth(series: Series, name: str) -> str:
    """How the logarithm grows, if that is clearly not in proportion to the size."""
    usual = series.fit([ONE, LOG, Monomial(Fraction(1))], Corrections())
    if abs(series.doubles[-1]) < 50:
        return ""
    advice = "Use a parameter that is proportional to the population."
    for growth in _GROWTHS:
        fit = series.fit([ONE, LOG, Monomial(growth)], Corrections(min(growth, Fraction(1))))
        if (action := fit.coefficients[Monomial(growth)]).is_significant and fit.misfit < usual.misfit / 30:
            return f"grows like s*{name}^{float(growth):.3g} with s = {with_error(*action)}. {advice}"
    is_far = len(series) >= 8 and series.sizes[-1] >= 10 * series.sizes[0] and abs(series.doubles[-1]) > 100
    is_linear = usual.coefficients[Monomial(Fraction(1))].is_significant
    return f"is not linear in {name}. {advice}" if is_far and not is_linear else ""
