"""The truncated generator as a SciPy matrix, for use with other tools."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mesolve._errors import SolveError
from mesolve._kernels import Ints
from mesolve.model.scheme import Scheme, system_of
from mesolve.solvers.options import Counts, Options
from mesolve.space.truncation import Truncation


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
    options = Options(bounds=bounds, max_states=max_states)
    truncation = Truncation(options.request(system, absorbing=system.structure.document.until is not None))
    if truncation.runaway:
        raise SolveError("the population can grow without limit, so the generator needs bounds=.")
    chain, size = truncation.space.chain, truncation.space.size
    rates = sparse.csr_array((chain.rates.to_float(), chain.targets, chain.starts), shape=(size, size))
    rates.sum_duplicates()
    diagonal = sparse.diags_array(np.asarray(rates.sum(axis=1)))
    return Generator((rates - diagonal).tocsr(), truncation.space.states)
