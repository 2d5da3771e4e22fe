"""The values of `report` lines at given states, also where they lie beyond the range of doubles."""

import math

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve.linalg.wide import BITS, Wide
from mesolve.markov.moments import Signed
from mesolve.model.expressions import Call, Node, Number, mentions, walk
from mesolve.model.system import System

NO_EXPONENTS = np.empty(0, np.int64)
_MOST_PRECISE = 50_000
_FAST = ("exp", "factorial", "gamma", "binomial")
_TAME_POWER = 8
_LARGEST_EXPONENT = 2**28


def grows_fast(system: System, name: str) -> bool:
    """Whether a report may grow or fall faster than a low power of the counts."""
    return any(_is_fast(system, part) for part in walk(system.structure.expressions[system.structure.reports[name]]))


def report_values(system: System, name: str, states: Ints | Floats) -> Signed:
    """A mantissa is NaN or infinite where the report is undefined, or too many values needed more than doubles."""
    number = system.structure.reports[name]
    values, node = system.evaluate(number, states), system.structure.expressions[number]
    suspect = np.flatnonzero(~np.isfinite(values) | (np.abs(values) < 1e-290))
    if not suspect.size or not grows_fast(system, name):
        return values, NO_EXPONENTS
    from mpmath import mp

    from mesolve.model.precise import evaluate_precisely

    columns = sorted({system.species.index(used.name) for used in mentions(node) if used.name in system.species})
    distinct, rows = np.unique(states[suspect][:, columns], axis=0, return_inverse=True)
    mantissas, exponents = np.full(len(distinct), math.nan), np.zeros(len(distinct), np.int64)
    constants, names = system.structure.table.named(system.constants), [system.species[s] for s in columns]
    with mp.workprec(80):
        for k, counts in enumerate(distinct.tolist() if len(distinct) <= _MOST_PRECISE else []):
            value = evaluate_precisely(node, constants | dict(zip(names, counts, strict=True)))
            exponent = (int(mp.mag(value)) + BITS // 2) // BITS if value and mp.isfinite(value) else 0
            if abs(exponent) < 2**60:
                mantissas[k], exponents[k] = mp.ldexp(value, -BITS * exponent), exponent
            else:
                mantissas[k] = math.inf if exponent > 0 else 0.0
    scales = np.zeros(values.size, np.int64)
    values[suspect], scales[suspect] = mantissas[rows.ravel()], exponents[rows.ravel()]
    return values, scales


def values_under(system: System, name: str, states: Ints | Floats, law: Wide) -> Signed:
    """A count or a report, for a sum over this law. A report is 0 where the law is."""
    if name in system.species:
        return states[:, system.species.index(name)].astype(np.float64), NO_EXPONENTS
    values, exponents = report_values(system, name, states)
    if exponents.size:
        values = np.where(exponents > _LARGEST_EXPONENT, np.inf, values * (exponents > -_LARGEST_EXPONENT))
        exponents = np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return np.where(law.mantissa > 0, values, 0.0), exponents


def log10_sizes(values: Signed) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log10(np.abs(values[0])) + (values[1] * (BITS * math.log10(2)) if values[1].size else 0.0))


def log10_distances(values: Signed, centre: float, log10_centre: float) -> Floats:
    """Roughly, log10 |value - centre|. The centre may be beyond doubles, and so comes with its logarithm."""
    sizes = log10_sizes(values)
    with np.errstate(all="ignore"):
        near = np.log10(np.abs(values[0] - centre))
    return np.where((np.abs(sizes) < 200) & np.isfinite(centre), near, np.maximum(sizes, log10_centre))


def _is_fast(system: System, part: Node) -> bool:
    if not isinstance(part, Call) or not system.structure.names.varying(part):
        return False
    if part.function == "^":
        return not (isinstance(power := part.arguments[1], Number) and float(power.text) <= _TAME_POWER)
    return part.function in _FAST
