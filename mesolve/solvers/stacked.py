"""The means, variances, fluxes and MTE of many small schemes at once, for a sweep.

This takes only the plain case: one free species with fixed jumps, a light tail, and a law on all that it reaches. Each
scheme gets its own survey, and its answer counts if two cuts agree, as in the truncation loop. Any other scheme, and
any doubt, is left to the ordinary solver.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mesolve._errors import Error
from mesolve._kernels import Floats, Ints
from mesolve.linalg.krylov import Eigensolver
from mesolve.linalg.perron import bracket_tolerance
from mesolve.linalg.wide import Wide
from mesolve.markov.stacked import stacked_cycles, stacked_decays
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.results.assembly import rounding_error
from mesolve.results.solution import Solution
from mesolve.solvers.fate import can_end
from mesolve.solvers.options import Options
from mesolve.space.enumeration import MAX_STATES
from mesolve.space.explorer import Explorer
from mesolve.space.request import TAIL_DECADES
from mesolve.space.stack import Line, Stack
from mesolve.truncation.constants import AGREEMENT
from mesolve.truncation.survey.line import LineSurvey

# With more states, or longer jumps, the arithmetic outweighs the overhead.
_MOST_STATES, _LONGEST_JUMP = 2_500, 8
# Sums are taken in doubles. A smaller variance could cancel, and a smaller flux lose terms to underflow.
_LEAST_VARIANCE, _LEAST_FLUX_SHARE = 1e-10, 1e-200


class _Surveyed(NamedTuple):
    """Of the scheme with this `number`: the counts of its mode and of its two cuts."""

    number: int
    line: Line
    mode: int
    tops: tuple[int, int]


class _Sums(NamedTuple):
    """Each line has a column of `values`: its means, variances and fluxes. Its error is inf if it has no answer."""

    law: Wide
    values: Floats
    times: Wide
    errors: Floats


def can_stack(solver: str, options: Options, system: System) -> bool:
    """Whether anything but the values of the parameters rules it out."""
    structure = system.structure
    if system.conservation.free.size > 1 or structure.resets or structure.reports or structure.time_dependent:
        return False
    is_plain = replace(options, rtol=Options().rtol, engine="auto", method="auto") == Options()
    is_direct = options.engine != "petsc" and options.method != "iterative" and not Eigensolver(options.engine).insists
    return solver in ("quasi_stationary", "stationary", "solve") and is_plain and is_direct


def stacked_solutions(schemes: dict[int, Scheme], solver: str, options: Options) -> dict[int, Solution]:
    """For those that are plain, of schemes that differ only in their parameters. The solutions hold no states."""
    groups: dict[bool, list[_Surveyed]] = {}
    for number, scheme in schemes.items():
        absorbing = can_end(system_of(scheme)) if solver == "solve" else solver == "quasi_stationary"
        with suppress(Error):
            if surveyed := _surveyed(number, scheme, options, absorbing):
                groups.setdefault(absorbing, []).append(surveyed)
    solutions: dict[int, Solution] = {}
    for absorbing, group in groups.items():
        found = _solutions(schemes, group, float(options.rtol), absorbing)
        for solution in found.values() if solver == "solve" else ():
            solution.details["fate"] = "extinction" if absorbing else "persistence"
        solutions |= found
    return solutions


def _surveyed(number: int, scheme: Scheme, options: Options, absorbing: bool) -> _Surveyed | None:
    system = system_of(scheme)
    if system.conservation.free.size > 1 or system.draws:
        return None
    survey = LineSurvey(Explorer(options.request(system, MAX_STATES, absorbing=absorbing)))
    if survey.runaway or survey.is_heavy or survey.power_law or survey.jump > _LONGEST_JUMP:
        return None
    top = survey.closed.chain.points.max() if survey.closed else min(survey.top, survey.ceiling)
    if not top <= _MOST_STATES:
        return None
    further = int(min(survey.beyond(int(top), 0.2), survey.ceiling))
    states = survey.state(np.arange(further + survey.jump + 1.0)[:, np.newaxis])
    # With no survey of the drift, the start has to do for the mode.
    mode = min(survey.mode or int(system.start[survey.free]), int(top))
    return _Surveyed(number, Line(system, states), mode, (int(top), further))


def _solutions(schemes: dict[int, Scheme], group: list[_Surveyed], rtol: float, absorbing: bool) -> dict[int, Solution]:
    stack = Stack([surveyed.line for surveyed in group], absorbing=absorbing)
    modes, tops = np.array([surveyed.mode for surveyed in group]), np.array([surveyed.tops for surveyed in group])
    tolerance = bracket_tolerance(rtol, _MOST_STATES) if absorbing else None
    with np.errstate(all="ignore"):
        first = _sums(stack, tops[:, 0].copy(), modes, tolerance, None)
        last = _sums(stack, tops[:, 1].copy(), modes, tolerance, first.law)
        ratios = np.vstack([first.values / last.values, (first.times / last.times).to_float()])
        errors = np.maximum.reduce([np.abs(ratios - 1).max(axis=0), first.errors, last.errors])
        values, logs = last.values.T, np.log10(last.values).T
    times, time_logs = last.times.to_float().tolist(), last.times.log10().tolist()
    # A law is smallest at one of its ends, or in a valley that is no deeper than its MTE is long.
    ends = np.maximum(*(np.abs(last.law[rows].log10()) for rows in stack.parts.ends(last.law.mantissa > 0)))
    largest_logs = math.log(10) * np.maximum(ends, np.abs(time_logs))
    solver, system = "quasi_stationary" if absorbing else "stationary", group[0].line.system
    named, species = Solution(schemes[group[0].number], solver, system, system.start).named, len(system.species)
    mte, mean, variance, flux = (
        (named(name), named(f"log10_{name}")) for name in ("mte", "mean_count", "variance", "flux")
    )
    solutions = {}
    for k in np.flatnonzero(errors <= AGREEMENT * rtol).tolist():
        number, (system, _), _, (_, top) = group[k]
        solution = solutions[number] = Solution(schemes[number], solver, system, system.start[np.newaxis])
        solution.scalars = {mte[0]: times[k], mte[1]: time_logs[k]} if absorbing else {}
        solution.scalars["error_estimate"] = float(errors[k] + rounding_error(largest_logs[k], top + 1))
        for names, columns in ((mean, slice(species)), (variance, slice(species, 2 * species))):
            solution.by_species |= {names[0]: values[k, columns], names[1]: logs[k, columns]}
        for name, table in zip(flux, (values, logs), strict=True):
            solution.tables[name] = (("reaction",), table[k, 2 * species :])
        solution.details = {"engine": "scipy", "method": "direct"}
    return solutions


def _sums(stack: Stack, tops: Ints, modes: Ints, tolerance: float | None, earlier: Wide | None) -> _Sums:
    """Of the stationary law; or with a `tolerance` of the QSD, for which an `earlier` one is perturbed as the start."""
    (chain, members, leaking), parts = stack.cut_at(tops), stack.parts
    if tolerance is None:
        law, errors = stacked_cycles(chain, members, stack.nearest(modes, members)), np.zeros(tops.size)
    else:
        if earlier is None:
            start = Wide.indicator(chain.size, stack.nearest(modes, members))
        else:
            start = earlier * Wide.of(members * (1 + stack.counts / np.repeat(tops + 1, parts.sizes)))
        law, errors = stacked_decays(chain, members, parts, start, tolerance)
    law = law / parts.repeated(parts.totals(law))
    times = Wide.indicator(tops.size, slice(None))
    times = times if tolerance is None else times / parts.totals(law * chain.exits)
    shares, rates = law.to_float(), np.where(members, stack.rates.T, 0.0)
    means = parts.reduce(np.add, shares * stack.states.T)
    deviations = stack.states.T - np.repeat(means, parts.sizes, axis=1)
    variances = parts.reduce(np.add, shares * deviations**2) - parts.reduce(np.add, shares * deviations) ** 2
    fluxes = parts.reduce(np.add, shares * rates)
    is_sound = (variances > _LEAST_VARIANCE).all(axis=0)
    is_sound &= (fluxes > _LEAST_FLUX_SHARE * (1 + parts.reduce(np.maximum, rates))).all(axis=0)
    is_sound &= parts.reduce(np.maximum, shares * leaking) <= 10**-TAIL_DECADES * parts.reduce(np.maximum, shares)
    return _Sums(law, np.concatenate([means, variances, fluxes]), times, np.where(is_sound, errors, np.inf))
