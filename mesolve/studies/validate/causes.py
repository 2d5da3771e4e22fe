"""Look for a simple cause of a disagreement: one rate off by a factor, the unit of time, or long runs dropped.

Each factor is fitted by maximum likelihood. A cause explains the data if they pass the tests once it is allowed for.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from mesolve._errors import Error
from mesolve._time_limit import limited_to
from mesolve.model.expressions import to_text
from mesolve.model.scheme import Scheme, parse, system_of
from mesolve.model.system import System
from mesolve.studies.data.observations import (
    LONG_RUN,
    PASSAGE_TIMES,
    SNAPSHOTS,
    TRAJECTORIES,
    Observations,
    always_moves,
    is_stepwise,
    is_uneven,
)
from mesolve.studies.likelihood.driver import Likelihood
from mesolve.studies.likelihood.long_run import is_ordered
from mesolve.studies.validate.report import SIGNIFICANCE, judge
from mesolve.studies.validate.residuals import Residuals, passage_residuals, residuals_of

_MOST_SECONDS, _LARGEST_LOG = 60.0, 12.0
# A cause that is less likely than the best by more than this, in the logarithm, is not mentioned.
_RIVALS_WITHIN = 4.0


def explain(scheme: Scheme, likelihood: Likelihood, seed: int) -> list[str]:
    """Sentences that name the causes, the likeliest first, or say that none was found."""
    system, data, deadline = system_of(scheme), likelihood.data, time.process_time() + _MOST_SECONDS
    scalable, names = _with_factors(scheme)
    candidates: list[tuple[float, str, Callable[[np.random.Generator], Residuals]]] = []

    def changed(reactions: list[int] | None, factor: float) -> tuple[Scheme, Observations]:
        if reactions is None:
            return scheme, dataclasses.replace(data, times=data.times * factor)
        return scalable.with_values(**{names[r]: factor for r in reactions}), data

    def try_factor(reactions: list[int] | None, describe: Callable[[float], str]) -> None:
        def value(log: float) -> float:
            model, seen = changed(reactions, math.exp(log))
            densities = float(data.weights[data.hit].sum()) if data.kind == PASSAGE_TIMES else 0.0
            return likelihood(model) if seen is data else Likelihood(seen)(model) + densities * log

        if (best := _best_factor(value, deadline)) is not None:
            candidates.append((best[1], describe(best[0]), partial(residuals_of, *changed(reactions, best[0]))))

    with limited_to(_MOST_SECONDS / 6):
        if data.kind == PASSAGE_TIMES and data.hit.all() and (stopped := _stopped(data)) is not None:
            text = f"Runs that were stopped at {data.times.max():.4g} count as hits. Mark them with hit = 0."
            # Their probability and a density cannot be compared, so this cause stands first.
            candidates.append((math.inf, text, partial(residuals_of, scheme, stopped)))
        if data.kind == PASSAGE_TIMES and data.hit.all():
            quickest = passage_residuals(scheme, data, np.random.default_rng(seed), are_the_quickest=True)
            text = f"Runs longer than about {data.times.max():.4g} were dropped. Keep them, with hit = 0."
            candidates.append((float((quickest.log_probabilities * data.weights).sum()), text, lambda _: quickest))
        if data.kind != LONG_RUN:
            try_factor(None if system.structure.time_dependent else list(range(len(names))), _unit_text)
        for r in np.argsort(-system.reactants.max(axis=1), kind="stable").tolist():
            try_factor([r], partial(_rate_text, system, r))
    candidates.sort(key=lambda candidate: -candidate[0])
    causes, best = [], max((value for value, *_ in candidates if value < math.inf), default=-math.inf)
    for value, text, residuals in candidates[:4]:
        with suppress(Error), limited_to(_MOST_SECONDS):
            rng = np.random.default_rng(seed)
            if value > best - _RIVALS_WITHIN and (p := judge(residuals(rng), rng)[1]) >= SIGNIFICANCE:
                causes.append(f"{text} The data then agree (p = {p:.2g}).")
    if causes:
        return [
            f"{'Or' if k else 'A simple cause explains it'}: {text[0].lower()}{text[1:]}"
            for k, text in enumerate(causes)
        ]
    if time.process_time() > deadline:
        return [f"No simple cause was found in {_MOST_SECONDS:g} seconds, which was too short to try them all."]
    others = {LONG_RUN: "", PASSAGE_TIMES: ", nor the unit of time, nor dropped runs"}.get(
        data.kind, ", nor the unit of time"
    )
    return [f"No simple cause explains it: no one rate that is off by a factor{others}.", *_unfair_rows(system, data)]


def _stopped(data: Observations) -> Observations | None:
    """The data with no hit at the longest time, if several runs share that."""
    is_last = data.times == data.times.max()
    return dataclasses.replace(data, hit=~is_last) if data.weights[is_last].sum() > 1 else None


def _unfair_rows(system: System, data: Observations) -> list[str]:
    """Ways to choose the rows that would make even a right simulation fail, where the data look as if so chosen."""
    if data.kind == SNAPSHOTS:
        return [f"Check that every run starts from {system.state_text(system.start)}, and that none was left out."]
    if data.kind == TRAJECTORIES and is_uneven(data):
        return [
            "The times are uneven. Rows that are written every so many events, or at the first event after a set time, "
            "are no fair sample. Write the counts at set times, or at every event."
        ]
    if data.kind == LONG_RUN and is_ordered(data) and is_stepwise(system, data) and always_moves(data):
        return ["Each row is one reaction after the last, which favours states that are left soon. Add the times."]
    return []


def _with_factors(scheme: Scheme) -> tuple[Scheme, list[str]]:
    """The scheme with each rate multiplied by a parameter of its own, and their names."""
    system, stem = system_of(scheme), "factor"
    while stem in (text := str(scheme)):
        stem += "_"
    document = system_of(parse(text)).structure.document
    reactions, lines = document.reactions, document.lines.copy()
    for reaction in reactions:
        lines[reaction.place.line - 1] = ""
    for r, reaction in enumerate(reactions):
        label = f"{reaction.label}: " if reaction.label else ""
        lines[reaction.place.line - 1] += f"{label}{system.reaction_text(r)} @ {stem}{r} * ({to_text(reaction.rate)})\n"
    names = [f"{stem}{r}" for r in range(len(reactions))]
    return parse("\n".join([*lines, *(f"{name} = 1" for name in names)])), names


def _best_factor(log_likelihood: Callable[[float], float], deadline: float) -> tuple[float, float] | None:
    """Walk uphill in the logarithm with doubling steps, and then close in. Returns the factor and its likelihood."""

    def cost(log: float) -> float:
        try:
            return min(-log_likelihood(log), 1e30) if time.process_time() < deadline else 1e30
        except Error:
            return 1e30

    costs = {log: cost(log) for log in (0.0, -0.3, 0.3)}
    for log in (-2.0, 2.0, -4.0, 4.0, -8.0, 8.0):
        if min(costs.values()) == 1e30:
            costs[log] = cost(log)
    if min(costs.values()) == 1e30 or max(costs.values()) - min(costs.values()) < 1e-6:
        return None
    while (best := min(costs, key=costs.__getitem__)) in (min(costs), max(costs)):
        if abs(further := best + math.copysign(min(abs(best), 2.0), best)) > _LARGEST_LOG:
            return None
        costs[further] = cost(further)
        if abs(best) > 2 and abs(costs[best] - costs[further]) < 0.5:
            return None
    bracket = max(log for log in costs if log < best), best, min(log for log in costs if log > best)
    if costs[best] in (costs[bracket[0]], costs[bracket[2]]):
        return None
    # Brent's tolerance is relative, so the search is moved away from 0.
    result = minimize_scalar(lambda x: cost(x - 100), bracket=[x + 100 for x in bracket], options={"xtol": 5e-6})
    return math.exp(result.x - 100), -float(result.fun)


def _unit_text(factor: float) -> str:
    return f"One unit of time in the data is {factor:.4g} in the scheme, as if every rate had that factor."


def _rate_text(system: System, r: int, factor: float) -> str:
    text = f"The rate of '{system.reaction_text(r)}' is {factor:.4g} times the scheme's."
    orders = math.prod(map(math.factorial, system.reactants[r].tolist()))
    if orders > 1 and abs(abs(math.log(factor)) - math.log(orders)) < 0.2:
        text += (
            f" Programs differ by a factor of {orders} for identical reactants: with '->', mesolve counts distinct "
            "sets, such as A(A-1)/2 pairs, where others count A(A-1)."
        )
    return text
