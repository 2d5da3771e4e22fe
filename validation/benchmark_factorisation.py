"""Time the frontal elimination against SuperLU, and against the peak rate of dgemm.

python -m validation.benchmark_factorisation
"""

import time

import numpy as np
import scipy.linalg.blas
import scipy.sparse
import scipy.sparse.linalg

from mesolve.linalg.chain import Chain
from mesolve.linalg.frontal.factors import FrontalFactors
from mesolve.linalg.frontal.schedule import Schedule
from mesolve.linalg.wide import Wide


def competing_types(types, r0, capacity, wall, *, crowding=1, total=None):
    """Types that share a logistic limit and mutate in a cycle. Each count is at most `wall`."""
    points = np.indices((wall + 1,) * types).reshape(types, -1).T[1:]
    points = np.ascontiguousarray(points[points.sum(axis=1) <= (total or types * wall)])
    numbers = np.full((wall + 3,) * types, -1)
    numbers[tuple(points.T + 1)] = np.arange(len(points))
    population, unit = points.sum(axis=1), np.eye(types, dtype=int)
    death = 1 + (r0 - 1) * ((population - 1) / capacity) ** crowding
    jumps = []
    for a in range(types):
        for step, rate in ((unit[a], r0), (-unit[a], death), (unit[(a + 1) % types] - unit[a], 0.3)):
            targets = numbers[tuple((points + step + 1).T)]
            sources = np.flatnonzero(targets >= 0)
            jumps.append((sources, targets[sources], (rate * points[:, a])[sources]))
    sources, targets, rates = map(np.concatenate, zip(*jumps, strict=True))
    return Chain.from_jumps(sources, targets, Wide.of(rates), Wide.of(population == 1), points)


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - start


def dgemm_peak():
    """Flops a second, on all the threads that BLAS may use."""
    a = np.asfortranarray(np.random.default_rng(0).random((3000, 3000)))
    return 2 * 3000**3 / min(timed(scipy.linalg.blas.dgemm, 1.0, a, a)[1] for _ in range(3))


def superlu_seconds(chain):
    rates = scipy.sparse.csr_array((chain.rates.to_float(), chain.targets, chain.starts), (chain.size,) * 2)
    matrix = (scipy.sparse.diags_array(chain.total_rates().to_float()) - rates).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return timed(lambda: scipy.sparse.linalg.splu(matrix, **options))[1]


def measure(chain):
    schedule, analysis = timed(Schedule.of, chain)
    factors, elimination = timed(FrontalFactors, chain, schedule)
    ones = Wide.of(np.ones(chain.size))
    times, left = timed(factors.left, ones)
    certain, right = timed(factors.right, chain.exits)
    # Everything put in comes out, and every state exits for certain.
    outflow = (times * chain.exits).sum().to_float() / chain.size
    error = np.abs(np.append(certain.to_float(), outflow) - 1).max()
    return analysis, elimination, (left + right) / 2, error, schedule


def report(title, chain, *, peer):
    analysis, elimination, solve, error, schedule = min((measure(chain) for _ in range(2)), key=lambda m: m[0] + m[1])
    print(f"{title}: {chain.size:,} states, {schedule.flops / 1e9:.0f} Gflop")
    print(f"  analysis {analysis:.2f} s, elimination {elimination:.2f} s, one solve {solve:.3f} s")
    print(f"  memory estimate {schedule.peak_bytes() / 1e9:.2f} GB, error {error:.1e} (target: 1e-13)")
    peak = dgemm_peak()
    print(f"  share of dgemm's peak of {peak / 1e9:.0f} Gflop/s: {schedule.flops / elimination / peak:.0%}")
    if peer:
        seconds = superlu_seconds(chain)
        print(f"  time over SuperLU's {seconds:.1f} s: {(analysis + elimination) / seconds:.2f} (target: below 1)")


def main():
    measure(competing_types(2, 2, 200, 400))  # compiles or loads every kernel
    report("two types", competing_types(2, 2, 1000, 1000), peer=True)
    report("two types, MTE 1e1169", competing_types(2, 1e6, 700, 1000, crowding=4), peer=False)
    report("three types", competing_types(3, 8, 20, 66, total=66), peer=True)
    report("three types, larger", competing_types(3, 8, 40, 120, total=120), peer=False)


if __name__ == "__main__":
    main()
