"""Communicating classes against SciPy's graph routines."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.wide import Wide


@pytest.mark.parametrize("seed", range(20))
def test_classes_and_reach(seed):
    generator = np.random.default_rng(seed)
    edges = generator.random((30, 30)) < 0.05
    sources, targets = np.nonzero(edges)
    chain = Chain.from_jumps(sources, targets, Wide.of(np.ones(sources.size)), Wide.zeros(30), np.zeros((30, 1), int))
    classes, reach = Classes(chain), np.isfinite(csgraph.shortest_path(edges))
    labels, marked = classes.labels, classes.containing(np.array([0, 1]))
    assert ((labels[:, None] == labels) == (reach & reach.T)).all()
    assert (classes.closed()[labels] == (reach <= reach.T).all(axis=1)).all()
    assert (classes.leading_to(marked)[labels] == reach[:, :2].any(axis=1)).all()
    assert ((classes.marks_upstream(marked) > 0)[labels] == reach[:2].any(axis=0)).all()
