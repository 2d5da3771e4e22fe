"""Banded and frontal elimination against mpmath and closed forms, and against each other over any range."""

import dataclasses
import gc
import multiprocessing
import subprocess
import sys
import threading
import tracemalloc

import mpmath
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mesolve
from mesolve._errors import SolveError, TooLargeError
from mesolve.linalg.banded import BandedFactors
from mesolve.linalg.chain import Chain
from mesolve.linalg.elimination import analyse, factorise
from mesolve.linalg.frontal.factors import FrontalFactors
from mesolve.linalg.frontal.schedule import Schedule
from mesolve.linalg.wide import BITS, Wide

RTOL = 1e-13


def frontal(chain, leaf_size=28, shortest_task=0.0):
    """By default cut into many tasks, so that small chains reach the threads and the shared fronts."""
    return FrontalFactors(chain, Schedule.of(chain, leaf_size=leaf_size, shortest_task=shortest_task))


def lattice(shape, log_rate=lambda a, b: np.zeros(len(a)), moves=(), exits=None):
    """Steps along the axes, plus `moves` (functions of the points). By default the origin has the exit."""
    points = np.ascontiguousarray(np.indices(shape).reshape(len(shape), -1).T)
    steps = np.eye(len(shape), dtype=int)
    ends = np.concatenate([points + step for step in [*steps, *-steps]] + [move(points) for move in moves])
    inside = np.flatnonzero(((ends >= 0) & (ends < shape)).all(axis=1))
    sources, targets = inside % len(points), np.ravel_multi_index(ends[inside].T, shape)
    rates = Wide.from_log10(log_rate(points[sources], points[targets]))
    return Chain.from_jumps(sources, targets, rates, exits or Wide.indicator(len(points), 0), points)


def random_network(rng, size, decades):
    """Any pattern at all, with repeats. Each state has an exit, or a jump to one earlier in a random ranking."""
    ranking, count = rng.permutation(size), rng.choice([0, size // 2, 2 * size, 6 * size])
    leaves = rng.random(size) < rng.choice([0.0, 0.2])
    leaves[0] = True
    sources = np.concatenate([ranking[~leaves], rng.integers(size, size=count)])
    earlier = (rng.random(size) * np.arange(size)).astype(int)
    targets = np.concatenate([ranking[earlier[~leaves]], rng.integers(size, size=count)])
    rates = Wide.from_log10(decades * rng.uniform(-0.5, 0.5, sources.size))
    exits = Wide.from_log10(decades * rng.uniform(-1, 0.5, leaves.sum())).scattered(size, ranking[leaves])
    points = rng.integers(-3, 4, (size, rng.integers(0, 13))) * rng.choice([0, 1, 10**12])
    return Chain.from_jumps(sources, targets, rates, exits, points)


def vectors(rng, size):
    """Flat, single states, and scattered over ten thousand decades with gaps."""
    wild = np.where(rng.random(size) < 0.5, rng.uniform(-5000, 5000, size), -np.inf)
    singles = [Wide.indicator(size, i) for i in (0, size - 1, rng.integers(size))]
    return [Wide.of(np.ones(size)), *singles, Wide.from_log10(wild), Wide.zeros(size)]


def assert_close(found, expected):
    present = expected.mantissa > 0
    np.testing.assert_array_equal(found.mantissa > 0, present)
    np.testing.assert_allclose((found[present] / expected[present]).to_float(), 1.0, rtol=RTOL)


def assert_same_solves(found, expected, rng, size):
    for given in vectors(rng, size):
        assert_close(found.left(given), expected.left(given))
        assert_close(found.right(given), expected.right(given))


def exact(vector):
    return [mpmath.ldexp(float(m), BITS * int(e)) for m, e in zip(vector.mantissa, vector.exponent, strict=True)]


def exact_inverse(chain):
    """Textbook Gauss-Jordan, with its subtractions. Without row swaps, structural zeros stay exact."""
    size = chain.size
    rows = np.array([[mpmath.mpf(j == size + i) for j in range(2 * size)] for i in range(size)])
    rows[range(size), range(size)] = exact(chain.exits)
    for i, j, rate in zip(chain.sources(), chain.targets, exact(chain.rates), strict=True):
        rows[i, j] -= rate
        rows[i, i] += rate
    for k in range(size):
        rows[k] /= rows[k, k]
        for i in range(size):
            if i != k and rows[i, k]:
                rows[i] -= rows[k] * rows[i, k]
    return rows[:, size:]


@pytest.mark.parametrize("seed", range(40))
def test_random_networks_agree_with_mpmath_entry_by_entry(seed):
    rng = np.random.default_rng(seed)
    size, decades = (rng.integers(1, 25), 30) if seed % 4 else (rng.integers(1, 11), 400)
    chain = random_network(rng, size, decades)
    methods = [BandedFactors(chain), frontal(chain, 1), frontal(chain, 3, shortest_task=1.0), frontal(chain)]
    with mpmath.workdps(50 + 2 * decades * int(size)):
        inverse = exact_inverse(chain)
        for given in vectors(rng, size):
            for side, matrix in (("left", inverse.T), ("right", inverse)):
                expected = matrix @ np.array(exact(given))
                for factors in methods:
                    found = exact(getattr(factors, side)(given))
                    assert all(abs(x - y) <= RTOL * y for x, y in zip(found, expected, strict=True))


@pytest.mark.parametrize("seed", range(60))
def test_larger_random_networks_agree_with_the_band(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(30, 250)
    chain = random_network(rng, size, [1, 30, 100, 150, 300, 3000][seed % 6])
    assert_same_solves(frontal(chain, rng.choice([1, 8, 100]), seed // 6 % 2), BandedFactors(chain), rng, size)


def wells(a, b):
    """Downhill is fast: a lattice of wells, hundreds of decades deep."""
    return 150 * (np.cos(a / 2.0).sum(axis=1) - np.cos(b / 2.0).sum(axis=1)) / 2


LANDSCAPES = {
    "drift from the exit": lambda a, b: 3.0 * (b - a).sum(axis=1),
    "steep drift from the exit": lambda a, b: 40.0 * (b - a).sum(axis=1),
    "steep drift to the exit": lambda a, b: -40.0 * (b - a).sum(axis=1),
    "shear": lambda a, b: 12.0 * (b - a)[:, 0] * np.sign(a[:, 1] - a[:, 1].mean()),
    "vortex": lambda a, b: (b - a)[:, 0] * (a[:, 1] - 6.0) - (b - a)[:, 1] * (a[:, 0] - 20.0),
    "wells": wells,
    "one slow axis": lambda a, b: -70.0 * np.abs(b - a)[:, 1],
    "clocks of all speeds": lambda a, b: 900 * np.sin(a.sum(axis=1) * 1.7),
    "all rates tiny": lambda a, b: np.full(len(a), -2000.0),
    "rough": lambda a, b: np.random.default_rng(1).uniform(-200, 200, len(a)),
}


# In a thin strip there is no way round a rate that underflows.
@pytest.mark.parametrize("shape", [(60, 45), (12, 9, 10), (400, 3)])
@pytest.mark.parametrize("landscape", LANDSCAPES)
def test_range_is_never_lost(landscape, shape):
    diagonal = np.array([1, -1, 0][: len(shape)])
    chain = lattice(shape, LANDSCAPES[landscape], [lambda p: p + diagonal])
    assert_same_solves(frontal(chain), BandedFactors(chain), np.random.default_rng(0), chain.size)


@pytest.mark.parametrize("decades", [1, 5, 20, 70])
@pytest.mark.parametrize("shape", [(1000,), (300, 4), (40, 40)])
def test_ordinary_rates_whose_products_underflow(shape, decades):
    """Every state has a fast exit, so pivots stay near one while far states are reached only by rare runs."""
    exits = Wide.of(np.ones(np.prod(shape)))
    chain = lattice(shape, lambda a, b: np.full(len(a), -float(decades)), exits=exits)
    assert_same_solves(frontal(chain), BandedFactors(chain), np.random.default_rng(0), chain.size)


@pytest.mark.parametrize("decades", [-5000, -320, -300, -155, -150, -77, 77, 150, 160, 310, 5000])
def test_exit_rates_of_any_size(decades):
    rng = np.random.default_rng(0)
    exits = Wide.from_log10(decades + rng.uniform(-3, 3, 5)).scattered(900, rng.choice(900, 5, replace=False))
    chain = lattice((30, 30), exits=exits)
    assert_same_solves(frontal(chain), BandedFactors(chain), rng, chain.size)


@pytest.mark.parametrize(("shape", "bits"), [((300, 300), 0), ((300, 300), 30), ((30, 30, 30), 0), ((30, 30, 30), 12)])
def test_large_chains_obey_detailed_balance(shape, bits):
    """Fed at its only exit, a reversible chain spends time in proportion to its equilibrium weights."""
    chain = lattice(shape)
    climbs = chain.points.sum(axis=1)[chain.targets] > chain.points.sum(axis=1)[chain.sources()]
    chain = dataclasses.replace(chain, rates=Wide.of(np.where(climbs, 3.0 * 2.0**bits, 3.0)))
    steps, remainder = np.divmod(bits * chain.points.sum(axis=1), BITS)
    weights = Wide(2.0**remainder, steps.astype(np.int32)) * Wide.of(1.0)
    factors = factorise(chain)
    assert_close(factors.left(chain.exits), weights)
    assert_close(factors.right(Wide.of(np.ones(chain.size)))[:1], weights.sum())
    assert_close(factors.right(chain.exits), Wide.of(np.ones(chain.size)))


STRUCTURES = {
    "reset": ((40, 30), [lambda p: 0 * p + 15]),
    "reset of one species": ((30, 30), [lambda p: p * [0, 1]]),
    "bursts": ((40, 30), [lambda p: p + np.array([7, 0])]),
    "halving": ((500,), [lambda p: p // 2]),
    "switches": ((2,) * 9, []),
    "gene": ((12, 2, 12, 2), []),
}


@pytest.mark.parametrize("structure", STRUCTURES)
def test_long_jumps_and_many_dimensions(structure):
    rng, (shape, moves) = np.random.default_rng(0), STRUCTURES[structure]
    chain = lattice(shape, lambda a, b: rng.uniform(-15, 15, len(a)), moves)
    assert_same_solves(frontal(chain), BandedFactors(chain), rng, chain.size)


def test_fill_stays_small_despite_resets_or_useless_points():
    chain = lattice((150, 150))
    plain = Schedule.of(chain).flops
    # Cuts along the axes need about 40 n^3 flops; diagonal ones need about half that.
    assert plain < 25 * 150**3
    assert Schedule.of(dataclasses.replace(chain, points=0 * chain.points)).flops < 1.5 * plain
    assert Schedule.of(lattice((150, 150), moves=[lambda p: 0 * p + 70])).flops < 1.5 * plain
    assert Schedule.of(lattice((150, 150), moves=[lambda p: p * [0, 1]])).flops < 4 * plain


@pytest.mark.parametrize("method", [BandedFactors, frontal, lambda chain: frontal(chain, shortest_task=1.0)])
@pytest.mark.parametrize("trap", [[], [0], [430, 431], list(range(600, 900))])
def test_states_with_no_way_out_are_refused(method, trap):
    chain = lattice((30, 30), exits=Wide.indicator(900, [5] if trap else []))
    free = ~np.isin(chain.sources(), trap) | np.isin(chain.targets, trap)
    chain = Chain.from_jumps(chain.sources()[free], chain.targets[free], chain.rates[free], chain.exits, chain.points)
    with pytest.raises(SolveError, match="no way out"):
        method(chain)


def test_the_method_follows_the_structure():
    assert analyse(lattice((100_000,))).name == "banded"
    assert analyse(lattice((5000, 2))).name == "banded"
    assert analyse(lattice((2, 5000))).name == "frontal"
    assert analyse(lattice((100, 100))).name == "frontal"
    assert analyse(lattice((20_000,), moves=[lambda p: 0 * p, lambda p: p + 30])).name == "frontal"


def test_a_narrow_band_does_not_load_the_frontal_code():
    code = """
import sys, numpy as np
from mesolve.linalg.elimination import Chain, factorise
from mesolve.linalg.wide import Wide
states = np.arange(200)
factorise(Chain.from_jumps(states[1:], states[:-1], Wide.of(states[1:]), Wide.indicator(200, 0), states[:, None]))
sys.exit("mesolve.linalg.frontal" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_too_large_a_factorisation_is_refused_with_the_figure(monkeypatch):
    chain = lattice((40, 40, 40))
    monkeypatch.setenv("MESOLVE_MEMORY_GB", "0.1")
    plan = analyse(chain)
    with pytest.raises(TooLargeError, match=rf"{plan.bytes / 1e9:.3g} GB.*iterative"):
        plan.factorise()
    monkeypatch.setenv("MESOLVE_MEMORY_GB", "0.01")
    with pytest.raises(TooLargeError, match="Ordering 64,000 states"):
        analyse(chain)


@pytest.mark.parametrize("shape", [(300, 300), (30, 30, 30)])
def test_the_memory_estimate_covers_the_factors(shape):
    plan = analyse(lattice(shape, LANDSCAPES["drift from the exit"]))
    plan.factorise()
    tracemalloc.start()
    factors = plan.factorise()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del factors
    assert held < plan.bytes < 4 * held


def test_threads_change_nothing_and_leave_nothing():
    chain = lattice((250, 250), wells)
    ones, limits, threads = Wide.of(np.ones(chain.size)), threadpool_info(), threading.active_count()
    answer = factorise(chain).left(ones)
    assert (threadpool_info(), threading.active_count()) == (limits, threads)
    counts = []
    with threadpool_limits(1):
        alone = factorise(chain, progress=lambda _: counts.append(threading.active_count())).left(ones)
    assert set(counts) == {threads}
    np.testing.assert_array_equal(alone.mantissa, answer.mantissa)


def _check_hitting_probability():
    chain = lattice((200, 200))
    assert_close(factorise(chain).right(chain.exits), Wide.of(np.ones(chain.size)))


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_process_can_factorise():
    _check_hitting_probability()
    child = multiprocessing.get_context("fork").Process(target=_check_hitting_probability, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("threads", [1, 2])
def test_progress_rises_to_one_and_an_interrupt_stops_the_work(threads):
    plan, seen, running = analyse(lattice((30, 30, 30))), [], threading.active_count()

    def interrupt(_):
        raise KeyboardInterrupt

    with threadpool_limits(threads):
        plan.factorise(progress=seen.append)
        with pytest.raises(KeyboardInterrupt):
            plan.factorise(progress=interrupt)
    assert seen == sorted(seen)
    assert seen[0] < seen[-2] == pytest.approx(1.0)
    assert threading.active_count() == running


def test_factors_are_freed_without_waiting_for_the_collector():
    def count():
        return sum(type(thing) is Schedule for thing in gc.get_objects())

    # Compiling leaves cycles of its own.
    mesolve.quasi_stationary(mesolve.load("two-types", K=150))
    gc.collect()
    gc.disable()
    try:
        before = count()
        assert mesolve.quasi_stationary(mesolve.load("two-types", K=150)).attrs["elimination"] == "frontal"
        assert count() == before
    finally:
        gc.enable()
