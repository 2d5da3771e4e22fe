"""Tiny jobs that call the kernels which a real one needs last, so that a second process can compile those meanwhile."""

import numpy as np

from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.moments import moments
from mesolve.markov.quasi_stationary import yaglom_limit
from mesolve.problems.reports import NO_EXPONENTS

_STATES = np.arange(2)


def one_species() -> None:
    chain = _chain()
    moments(chain.comm, chain.exits, (np.ones(2), NO_EXPONENTS))
    chain.exits.log10()
    factors = RegenerativeFactors(chain, _STATES >= 0, _STATES[:1], LinearSolver("scipy", 1e-2), 1e-2)
    factors.left(chain.exits)
    yaglom_limit(factors, Classes(chain), 0)


def several_species() -> None:
    from mesolve.linalg.frontal.factors import FrontalFactors
    from mesolve.linalg.frontal.graph import Graph
    from mesolve.linalg.frontal.schedule import Schedule
    from mesolve.linalg.frontal.tree import Tree

    chain, order = _chain(), _STATES.astype(np.int32)
    tree = Tree.of(Graph.of(chain), order, np.array([[0, 0, 2]]))
    FrontalFactors(chain, Schedule.of_tree(order, tree)).left(chain.exits)
    one_species()


def _chain() -> Chain:
    return Chain.from_jumps(_STATES, 1 - _STATES, Wide.of([1.0, 1.0]), Wide.of([1e-9, 1e-9]), _STATES[:, np.newaxis])
