"""Time a sweep of 10,000 points against a plain loop of `scipy.sparse.diags` and `eigs`, and watch its memory.

python -m validation.benchmark_sweep
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import mesolve
from mesolve._cores import usable_cores

SIZES = np.linspace(20, 200, 10_000)
PEAK_MEMORY = """
import resource, sys, numpy, mesolve
grid = {"N": numpy.linspace(10_000, 11_000, int(sys.argv[1]))}
mesolve.sweep(mesolve.load("theta-logistic"), grid, path=sys.argv[2], distributions=True)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def textbook_mte(size):
    """A -> 2 A and 2 A -> 0, cut ten standard deviations above the mode."""
    n = np.arange(1.0, int(size + 10 * np.sqrt(1.5 * size)))
    births, deaths = np.append(n[:-1], 0), n * (n - 1) / (2 * size)
    matrix = scipy.sparse.diags([-births - deaths, births[:-1], deaths[2:]], [0, -1, 2], format="csc")
    try:
        return -1 / scipy.sparse.linalg.eigs(matrix, k=1, sigma=0)[0][0].real
    except RuntimeError:  # rounding has made the matrix singular
        return np.nan


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def speed(folder):
    scheme = mesolve.load("theta-logistic")
    mesolve.quasi_stationary(scheme)  # compiles or loads every kernel
    plain, plain_seconds = timed(lambda: np.array([textbook_mte(size) for size in SIZES]))
    result, seconds = timed(lambda: mesolve.sweep(scheme, {"N": SIZES}, path=folder / "call.nc"))
    command = [sys.executable, "-m", "mesolve", "sweep", "theta-logistic", "N=lin:20:200:10000", "-o", "command.nc"]
    _, command_seconds = timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))
    wrong = np.mean(~(np.abs(plain / result["mte"].values - 1) < 0.01))
    print(f"{SIZES.size:,} points on {usable_cores()} cores, {result.attrs['failures']} failures")
    print(f"  plain loop {plain_seconds:.1f} s, more than 1% off at {wrong:.0%} of the points")
    print(f"  sweep {seconds:.1f} s: {seconds / plain_seconds:.2f} of the loop (target: at most 0.25)")
    print(f"  command, start-up included, {command_seconds:.1f} s: {command_seconds / plain_seconds:.2f} of the loop")


def memory(folder):
    peaks = []
    for points in (200, 2000):
        command = [sys.executable, "-c", PEAK_MEMORY, str(points), folder / f"{points}.nc"]
        peaks.append(int(subprocess.run(command, check=True, capture_output=True).stdout))
    print(f"peak memory with 2000 distributions over that with 200: {peaks[1] / peaks[0]:.2f} (target: about 1)")


def main():
    with tempfile.TemporaryDirectory() as folder:
        speed(Path(folder))
        memory(Path(folder))


if __name__ == "__main__":
    main()
