"""The truncated generator as a SciPy matrix, for use with other tools."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mesolve._errors import SolveError
from mesolve._kernels import Ints
from mesolve.model.scheme import Scheme, system_of
from mesolve.solvers.job import Job
from mesolve.solvers.methods import Method
from mesolve.solvers.options import Counts, Options
from mesolve.space.statespace import AUGMENTED


class Generator(NamedTuple):
    """`matrix[i, j]` is the rate from `states[i]` to `states[j]`. `states` has a column for each species."""

    matrix: Any
    states: Ints


def generator(scheme: Scheme, *, bounds: Counts | None = None, max_states: int | None = None) -> Generator:
    """The sparse generator on the states that the start can reach, and their table. Rows sum to zero.

    Jumps past `bounds` are left out. Without bounds, an infinite space is cut where the solvers would
    first try. States where the scheme's own `until` line holds are absorbing.

    The matrix has a rounded diagonal, which can leak more probability than a rare event does: use the
    solvers for extinction times and tails.
    """
    system = system_of(scheme)
    system.require_autonomous("generator")
    job = Job(scheme, Method(Options(bounds=bounds, max_states=max_states)))
    truncation = job.survey(system, absorbing=system.structure.document.until is not None)
    if truncation.findings.runaway:
        raise SolveError("the population can grow without limit, so the generator needs bounds=.")
    space, chain = truncation.space, truncation.space.chain
    values = chain.rates.to_float() * (space.reactions != AUGMENTED)
    rates = sparse.csr_array((values, chain.targets, chain.starts), shape=(space.size, space.size))
    rates.eliminate_zeros()
    rates.sum_duplicates()
    diagonal = sparse.diags_array(np.asarray(rates.sum(axis=1)))
    return Generator((rates - diagonal).tocsr(), space.states)
