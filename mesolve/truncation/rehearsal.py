"""Tiny jobs that call the kernels which a real one needs last, so that a second process can compile those meanwhile."""

import numpy as np

from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.directory import Directory
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.moments import moments
from mesolve.markov.quasi_stationary import yaglom_limit
from mesolve.problems.answer import Output
from mesolve.problems.reports import NO_EXPONENTS
from mesolve.space.enumeration import sorted_rows
from mesolve.space.stepping import new_search
from mesolve.truncation.convergence import changes

_STATES = np.arange(2)


def one_species() -> None:
    chain = _chain()
    moments(chain.comm, chain.exits, (np.ones(2), NO_EXPONENTS))
    chain.exits.log10()
    factors = RegenerativeFactors(chain, _STATES >= 0, _STATES[:1], LinearSolver("scipy", 1e-2), 1e-2)
    factors.left(chain.exits)
    yaglom_limit(factors, Classes(chain), 0)
    Directory(chain.comm, chain.points).numbers(chain.points)
    changes(Output("mte", chain.exits), Output("mte", chain.exits))
    sorted_rows(new_search(1, 1, 0, 0), _STATES[:0], chain.targets)


def several_species() -> None:
    from mesolve.linalg.frontal.factors import FrontalFactors
    from mesolve.linalg.frontal.graph import Graph
    from mesolve.linalg.frontal.pivot_blocks import Work
    from mesolve.linalg.frontal.scaled import empty
    from mesolve.linalg.frontal.schedule import Schedule
    from mesolve.linalg.frontal.tree import Tree
    from mesolve.linalg.frontal.triangular import Store, backward_solve
    from mesolve.truncation.faces import DepthProfile

    chain, order = _chain(), _STATES.astype(np.int32)
    tree = Tree.of(Graph.of(chain), order, np.array([[0, 0, 2]]))
    factors = FrontalFactors(chain, Schedule.of_tree(order, tree))
    DepthProfile.of(chain.comm, np.ones((1, 2)), chain.points, np.zeros(2), _STATES > 0, 1)
    # The real job is by now compiling the forward solve.
    no_fronts = Store(0, 0, _STATES, *empty(0), order, _STATES)
    backward_solve(tree, no_fronts, True, empty(0), empty(0), Work.up_to(0))
    factors.left(chain.exits)
    one_species()


def _chain() -> Chain:
    return Chain.from_jumps(_STATES, 1 - _STATES, Wide.of([1.0, 1.0]), Wide.of([1e-9, 1e-9]), _STATES[:, np.newaxis])
