"""Settle a verdict that the grid leaves open, with more digits and more points."""

import math
from dataclasses import replace
from typing import Protocol

from mesolve.model.expressions import number_text
from mesolve.studies.extrapolation import Series
from mesolve.studies.hypotheses import CORRECT, WRONG_PREFACTOR
from mesolve.studies.sampling import digits_for, spread
from mesolve.studies.verdict import DIFFERS, EXACT, UNDECIDED, Verdict

# A verdict is firm if a fault of this size would have shown.
_FIRM = 1e-9
# In the units of `Sampler.cost`: for a verdict that is open, and for one that is only not firm.
_BUDGET, _SPARE_BUDGET = 700_000, 150_000
_FIRST_COUNT, _MORE, _ROUNDS, _SPAN = 16, 8, 4, 16
_EXACT_DIGITS, _EXACT_POINTS = 40, 5


class Judge(Protocol):
    """Judges the formula at further sizes. `digits` of None stands for doubles."""

    def cost(self, sizes: list[float], digits: int | None) -> float: ...

    def verdict(self, sizes: list[float], digits: int | None) -> tuple[Verdict, Series]: ...


def settled(first: Verdict, sizes: list[float], source: Judge, name: str, *, may_raise: bool, may_add: bool) -> Verdict:
    """`first` is the verdict at the grid's own ascending `sizes`. It `may_raise` the digits, and `may_add` points."""
    best, spent = first, 0.0
    for chosen, digits in () if _is_firm(first) else _rounds(first, sizes, source, may_raise, may_add):
        if _is_firm(best):
            break
        cost = source.cost(chosen, digits)
        if spent + cost > (_BUDGET if _is_open(best) else _SPARE_BUDGET):
            continue
        (verdict, series), spent = source.verdict(chosen, digits), spent + cost
        if len(series) < len(chosen) / 2:
            continue
        # Better values that show no pattern also take away what fewer seemed to show.
        is_better = verdict.verdict != UNDECIDED and (_is_open(best) or verdict.misfit <= best.misfit)
        if (
            is_better
            or best.verdict == EXACT
            or (verdict.verdict == UNDECIDED and digits and len(series) > best.points_used)
        ):
            where = f"{len(series)} values of {name} up to {number_text(float(f'{series.sizes[-1]:.10g}'))}"
            note = f" This rests on {where}" + (f", with {digits} digits." if digits else ".")
            best = replace(
                verdict, explanation=verdict.explanation + note, points_used=len(series), digits_used=digits or 0
            )
    return best


def _is_open(verdict: Verdict) -> bool:
    return verdict.verdict == UNDECIDED or (verdict.verdict == CORRECT and math.isnan(verdict.order))


def _is_firm(verdict: Verdict) -> bool:
    digits = verdict.digits_used
    if verdict.verdict in (EXACT, DIFFERS):
        return bool(digits) or verdict.verdict == DIFFERS
    if verdict.verdict == CORRECT and not digits:
        # Rounding hides the high orders, and makes them look as if they beat every power.
        first = verdict.first_correction
        return verdict.order < 2 and verdict.misfit < _FIRM and first.strength > 1e4
    is_known = verdict.verdict != WRONG_PREFACTOR or verdict.limit.strength > 1 / _FIRM or bool(digits)
    return not _is_open(verdict) and verdict.misfit < _FIRM and is_known


def _rounds(
    first: Verdict, sizes: list[float], source: Judge, may_raise: bool, may_add: bool
) -> list[tuple[list[float], int | None]]:
    rounds: list[tuple[list[float], int | None]] = []
    if may_raise and first.verdict == EXACT:
        step = math.ceil(len(sizes) / _EXACT_POINTS)
        rounds.append((sizes[::step], _EXACT_DIGITS))
    elif may_raise and not may_add and len(sizes) <= 200:
        rounds.append((sizes, digits_for(sizes)))
    # New sizes keep whatever the given ones have in common, such as being even.
    unit = math.gcd(*map(int, sizes)) if all(size.is_integer() for size in sizes) else 1
    units = [unit * factor for factor in (60, 12, 6, 2, 1)]
    for k in range(_ROUNDS * may_add):
        count = _FIRST_COUNT + _MORE * k
        top = max(sizes[-1] * 2**k, unit * count * 1.5)
        chosen = spread(top / _SPAN, top, count, units)
        if may_raise and source.cost(chosen, digits_for(chosen)) < _BUDGET:
            rounds.append((chosen, digits_for(chosen)))
        elif first.verdict != EXACT:
            top = sizes[-1] * 1.5**k
            rounds.append((sorted({*sizes, *spread(top / 4, top, 6 + k, units)}), None))
    return rounds
