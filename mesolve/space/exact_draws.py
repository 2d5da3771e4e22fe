"""The chances of a reaction's random outcomes, with any number of digits. `model/bursts.py` has the laws."""

from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from mesolve._errors import SolveError
from mesolve._kernels import Ints
from mesolve._multiprecision import Numbers, filled, sum_by
from mesolve.model.bursts import RANDOM_LAWS
from mesolve.model.exact import ExactSystem
from mesolve.space.channels import Channels


def outcome_chances(exact: ExactSystem, channels: Channels, r: int, outcomes: Ints, states: Ints) -> Numbers | None:
    """The chance of each of these channels of reaction r, from the state beside it. None if nothing is random."""
    system, own, chances = exact.system, slice(channels.starts[r], channels.starts[r + 1]), None
    for s, (survival, bursts) in _laws(exact, r).items():
        if survival is None:
            sizes = channels.changes[:, s] - system.changes[r, s]
            found = _total(bursts, int(sizes[own].max()))[sizes[outcomes]]
        else:
            left, most = channels.survivors[outcomes, s], int(states[:, s].max(initial=0))
            top = int(channels.survivors[own, s].max()) if bursts else most
            found = _with_survivors(_total(bursts, top), survival, most)[states[:, s], left]
        chances = found if chances is None else chances * found
    return chances


def _laws(exact: ExactSystem, r: int) -> dict[int, tuple[Any, list[tuple[Any, Any]]]]:
    """By species: the chance of surviving, if there is a catastrophe; and each burst's mean and dispersion."""
    system, structure = exact.system, exact.system.structure
    terms = [term for term in structure.coefficients if term.reaction == r]
    laws: dict[int, tuple[Any, list[tuple[Any, Any]]]] = {}
    for k, term in enumerate(terms):
        arguments = terms[k : k + len(RANDOM_LAWS.get(term.role, ()))]
        values = [exact.constant(structure.names.written_out(argument.node)) for argument in arguments]
        if not values or (term.role == "binomial_litter" and values[0] * values[1] == values[0]):
            continue
        bursts = laws.setdefault(term.species, (None, []))[1]
        if term.role == "survivors":
            laws[term.species] = (values[0], bursts)
        elif term.role == "binomial_litter":
            bursts.append((values[0] * values[1], -1 / values[0]))
        else:
            bursts.append((values[0], 1 / values[1] if values[1:] else mpq(term.role == "geometric")))
    count = sum((survival is not None) + len(bursts) for survival, bursts in laws.values())
    if count != sum(draw.reaction == r for draw in system.draws):
        raise SolveError(f"a chance in '{system.reaction_text(r)}' is too near 1 for doubles, which list the states.")
    return laws


def _total(bursts: list[tuple[Any, Any]], top: int) -> Numbers:
    """The law of the bursts' sum, from 0 to `top`, with the whole tail in the last entry."""
    total = np.append(filled(1, 1), filled(top))
    for k, burst in enumerate(bursts):
        law = _burst_law(*burst, top)
        total = sum_by(np.convolve(total, law), np.minimum(np.arange(2 * top + 1), top), top + 1) if k else law
    return total


def _burst_law(mean: Any, dispersion: Any, top: int) -> Numbers:
    terms, tail, term, j = [], mpfr(0), mpfr(1), 0
    scale, negligible = mpfr(mean / (1 + dispersion * mean)), gmpy2.exp2(-gmpy2.get_context().precision)
    while j < top or term > tail * negligible:
        if j < top:
            terms.append(term)
        else:
            tail += term
        term, j = term * scale * (1 + dispersion * j) / (j + 1), j + 1
    law = np.array([*terms, tail], object)
    return np.asarray(law / law.sum())


def _with_survivors(burst: Numbers, chance: Any, most: int) -> Numbers:
    """Row n is the law of the burst plus the survivors of n individuals, who are added one at a time."""
    rows, lives, dies = [burst], mpfr(chance), mpfr(1 - chance)
    for _ in range(most):
        row, moved = rows[-1] * dies, rows[-1] * lives
        row[1:] += moved[:-1]
        row[-1] += moved[-1]
        rows.append(row)
    return np.array(rows, object)
