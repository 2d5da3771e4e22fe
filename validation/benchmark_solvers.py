"""Time, memory and error of `quasi_stationary`, beside SciPy's and SLEPc's shift-and-invert.

    python -m validation.benchmark_solvers [one] [growth] [command] [two] [three]

Each figure comes from a fresh process that has first solved a small problem of the same kind. Memory is that
process's peak. The one-species SciPy peer builds its own matrix; the other peers are handed theirs for free.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from mpmath import mp
from scipy import sparse
from scipy.sparse.linalg import eigs

import mesolve


@dataclass(frozen=True)
class Problem:
    species: int
    size: int
    bounds: dict | None = None
    options: dict = field(default_factory=dict)

    @property
    def growth(self):
        return 2 if self.species == 2 else 8

    def scheme(self):
        if self.species == 1:
            return mesolve.load("theta-logistic", N=self.size)
        if self.species == 2:
            return mesolve.load("two-types", K=self.size, R0=self.growth)
        return mesolve.load("three-types", K=self.size, R0=self.growth)

    def small(self):
        size = {1: 50, 2: 150, 3: 4}[self.species]
        bounds = self.bounds and dict.fromkeys(self.bounds, 2 * size)
        return Problem(self.species, min(size, self.size), bounds, self.options)

    @mp.workdps(40)
    def exact(self):
        """The MTE, from the asymptotic series where that has converged, else from the total count's recursion."""
        size = mp.mpf(self.size)
        if self.species == 1 and size > 1e5:
            return 2 * mp.sqrt(mp.pi / size) * mp.exp(2 * size * (1 - mp.log(2))) * (1 + 25 / (24 * size))
        # Pair annihilation at N decays at the same rate as the total of two types at K = 2 N.
        capacity, growth = (2 * size, 2) if self.species == 1 else (size, self.growth)
        law = [mp.mpf(1)] * (4 * int(capacity) + 100)
        for _ in range(40):
            remaining, previous, times = mp.fsum(law), 0, []
            for n, weight in enumerate(law, start=1):
                previous = (remaining + growth * (n - 1) * previous) / (n * (1 + (growth - 1) * (n - 1) / capacity))
                remaining = max(remaining - weight, 0)
                times.append(previous)
            mte, law = mp.fsum(times) / mp.fsum(law), times
        return mte


def negated_transpose(problem):
    if problem.species > 1:
        return (-mesolve.generator(problem.scheme(), bounds=problem.bounds).matrix[1:, 1:].T).tocsc()
    counts = np.arange(1.0, 2 * problem.size + 1)
    births, deaths = np.append(counts[:-1], 0), counts * (counts - 1) / (2 * problem.size)
    return sparse.diags([-births[:-1], births + deaths, -deaths[2:]], [-1, 0, 2], format="csc")


def with_mesolve(problem):
    scheme = problem.scheme()

    def solve():
        result = mesolve.quasi_stationary(scheme, bounds=problem.bounds, method="direct", **problem.options)
        return mp.mpf(10) ** float(result.log10_mte), result.attrs["states"]

    return solve


def with_final_cut(problem):
    """One enumeration and one solve, on the cut at which the automatic truncation ends."""
    from mesolve.problems.quasi_stationary import QuasiStationaryProblem
    from mesolve.results.assembly import solution_of
    from mesolve.solvers.job import Job
    from mesolve.solvers.methods import Method
    from mesolve.solvers.options import Options

    job = Job(problem.scheme(), Method(Options()))
    truncation = job.survey(job.system, absorbing=True)
    question, explorer = QuasiStationaryProblem(truncation.request), truncation.explorer
    with mock.patch.object(explorer, "explore", wraps=explorer.explore) as explore:
        truncation.converge(question, job.method.solver())
    truncation.refinement = None

    def solve():
        truncation._space = explorer.explore(explore.call_args.args[0])
        solution = solution_of(
            job.scheme, question.name, job.system, truncation.converge(question, job.method.solver())
        )
        return mp.mpf(10) ** float(solution.to_dataset().log10_mte), solution.details["states"]

    return solve


def with_scipy(problem):
    given = negated_transpose(problem) if problem.species > 1 else None

    def solve():
        matrix = negated_transpose(problem) if given is None else given
        return 1 / eigs(matrix, k=1, sigma=0)[0][0].real, matrix.shape[0]

    return solve


def with_slepc(problem):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    rows = negated_transpose(problem).tocsr()
    matrix = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr.astype("i"), rows.indices.astype("i"), rows.data))

    def solve():
        solver = SLEPc.EPS().create()
        solver.setOperators(matrix)
        solver.getST().setType("sinvert")
        solver.setTarget(0)
        try:
            solver.solve()
            return 1 / solver.getEigenvalue(0).real, rows.shape[0]
        except (PETSc.Error, SystemError):  # a zero pivot
            return np.nan, rows.shape[0]
        finally:
            solver.destroy()

    return solve


def in_this_process(prepare, problem):
    prepare(problem.small())()
    solve, seconds = prepare(problem), []
    while sum(seconds) < 5 and len(seconds) < 200:
        began = time.perf_counter()
        mte, states = solve()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, mte, states


def measure(label, prepare, problem):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, gigabytes, mte, states = pool.submit(in_this_process, prepare, problem).result()
    error = mp.nstr(abs(mte / problem.exact() - 1), 1)
    print(
        f"  {label:<24} {states:>10,} states {seconds:>9.4g} s {gigabytes:>5.2f} GB"
        f"  MTE {mp.nstr(mp.mpf(mte), 4)}, error {error}"
    )
    return seconds


def ratio(label, value, target):
    print(f"  {label}: {value:.3g} (target: at most {target:.3g}){'' if value <= target else '  MISSED'}")


def one():
    for size, target in ((100, 5), (500_000, 0.5)):
        print(f"theta-logistic, N={size}")
        ours = measure("mesolve", with_mesolve, Problem(1, size))
        measure("mesolve, engine=petsc", with_mesolve, Problem(1, size, options={"engine": "petsc"}))
        measure("mesolve, bounds A=2N", with_mesolve, Problem(1, size, {"A": 2 * size}))
        measure("SLEPc", with_slepc, Problem(1, size))
        ratio("time over SciPy's", ours / measure("SciPy", with_scipy, Problem(1, size)), target)


def growth():
    print("theta-logistic, growth with N")
    for size in (200_000, 1_000_000, 5_000_000):
        measure(f"N={size}", with_mesolve, Problem(1, size))


def command():
    with tempfile.TemporaryDirectory() as folder:
        job = ["-m", "mesolve", "solve", "theta-logistic", "N=1000", "c=3", "-o", f"{folder}/result.nc"]
        seconds = np.empty((7, 2))
        for row in seconds:
            for k, arguments in enumerate([job, ["-c", "import xarray, numba, scipy.sparse.linalg"]]):
                began = time.perf_counter()
                subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
                row[k] = time.perf_counter() - began
    ours, imports = np.median(seconds, axis=0)
    print(f"The main command takes {ours:.2f} s, and the imports alone {imports:.2f} s")
    ratio("time over the imports'", ours / imports, 2.5)


def several(problem, target):
    print(f"{problem.species} types, K={problem.size}, bounds {problem.bounds}")
    ours = measure("mesolve", with_mesolve, problem)
    measure(
        "mesolve, engine=petsc",
        with_mesolve,
        Problem(problem.species, problem.size, problem.bounds, {"engine": "petsc"}),
    )
    for name, peer in (("SciPy", with_scipy), ("SLEPc", with_slepc)):
        ratio(f"time over {name}'s", ours / measure(name, peer, problem), target)
    unbounded = Problem(problem.species, problem.size)
    automatic = measure("mesolve, automatic cut", with_mesolve, unbounded)
    ratio("time over one solve at the final cut", automatic / measure("one solve there", with_final_cut, unbounded), 3)


def two():
    several(Problem(2, 1000, {"A": 1000, "B": 1000}), 1 / 6)


def three():
    several(Problem(3, 3, {"A": 20, "B": 20, "C": 20}), 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (one, growth, command, two, three)}
    for name in sys.argv[1:] or parts:
        parts[name]()
