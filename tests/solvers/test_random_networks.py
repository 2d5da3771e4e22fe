"""Random small networks, with rates spread over 30 decades, against mpmath entry by entry."""

import math
import random

import numpy as np
import oracle
import pytest
from oracle import at, relative_error

from mesolve import first_passage, parse, quasi_stationary, stationary

SEEDS = range(12)


class Network:
    """Each species is made and dies, so that the box is one class; further reactions are drawn at random."""

    def __init__(self, seed):
        draw = random.Random(seed)
        size = 1 + seed % 3
        self.names, self.bound = "ABC"[:size], (14, 3, 2)[size - 1]
        none, units = (0,) * size, [tuple(row) for row in np.eye(size, dtype=int).tolist()]
        pairs = [(none, unit) for unit in units] + [(unit, none) for unit in units]
        pairs += [tuple(tuple(draw.choices((0, 0, 1, 2), k=size)) for _ in "io") for _ in range(4)]
        self.reactions = [(*pair, 10 ** draw.uniform(-15, 15)) for pair in pairs]
        self.start = (1,) * size

    def scheme(self, names=None, order=1):
        names = names or self.names

        def side(counts):
            return " + ".join(f"{n} {name}" for n, name in zip(counts, names, strict=True) if n) or "0"

        lines = [f"{side(taken)} -> {side(made)} @ {rate!r}" for taken, made, rate in self.reactions[::order]]
        return parse("\n".join(lines), **dict.fromkeys(names, 1))

    def bounds(self, names=None):
        return dict.fromkeys(names or self.names, self.bound)

    def jumps(self, state):
        for taken, made, rate in self.reactions:
            target = tuple(n - a + b for n, a, b in zip(state, taken, made, strict=True))
            if max(target) <= self.bound and target != state:
                yield target, oracle.mp.mpf(rate) * math.prod(map(math.comb, state, taken))


def is_empty(state):
    return not any(state)


@pytest.mark.parametrize("seed", SEEDS)
def test_stationary(seed):
    network = Network(seed)
    law = oracle.stationary(network.jumps, network.start)
    result = stationary(network.scheme(), bounds=network.bounds())
    assert relative_error(at(result, "probability", network.names, law), law.values()) < 1e-12


@pytest.mark.parametrize("seed", SEEDS)
def test_first_passage(seed):
    network = Network(seed)
    exact = oracle.first_passage(network.jumps, network.start, is_empty)
    result = first_passage(network.scheme(), bounds=network.bounds())
    for variable, values in zip(
        ("hit_probability", "mean_time", "time_variance"), zip(*exact.values(), strict=True), strict=True
    ):
        assert relative_error(at(result, variable, network.names, exact), values) < 1e-11


@pytest.mark.parametrize("seed", SEEDS)
def test_quasi_stationary(seed):
    network = Network(seed)
    law, mte = oracle.quasi_stationary(network.jumps, network.start, is_empty)
    for engine in ("scipy", "petsc"):
        result = quasi_stationary(network.scheme(), bounds=network.bounds(), engine=engine)
        assert relative_error(at(result, "probability", network.names, law), law.values()) < 1e-10
        assert relative_error(result.log10_mte, [mte]) < 1e-10


@pytest.mark.parametrize("seed", SEEDS)
def test_renaming_species_and_reordering_reactions_changes_nothing(seed):
    network = Network(seed)
    other = ["zeta", "λ", "E"][: len(network.names)]
    plain = stationary(network.scheme(), bounds=network.bounds())
    renamed = stationary(network.scheme(other, order=-1), bounds=network.bounds(other))
    renamed = renamed.rename(dict(zip(other, network.names, strict=True))).log10_probability.transpose(*network.names)
    np.testing.assert_allclose(renamed, plain.log10_probability.transpose(*network.names), rtol=0, atol=1e-12)
