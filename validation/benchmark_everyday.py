"""Everyday problems beside a few lines of SciPy: a low barrier, many species, an outbreak, and the first run.

    python -m validation.benchmark_everyday [--baseline CHECKOUT] [low_barrier four_types outbreak antithetic ...]

mesolve's time is the whole warm call with its defaults and without PETSc. The peers are handed their matrices for free.
With a baseline, the same call is also timed in that other checkout.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import eigs, splu, spsolve_triangular

import mesolve

ROOT = Path(__file__).parent.parent
SIR = "0 -> S @ 500\nS -> 0 @ 1\nS + I -> 2 I @ 42/500\nI -> 0 @ 21\nS = 250\nI = 12\nuntil I == 0"
OUTBREAK = "S + I -> 2 I @ 2/1000\nI -> R @ 1\nS = 990\nI = 10"
ANTITHETIC = "0 -> Z @ 3\nX -> X + W @ 1\nZ + W -> 0 @ 5\nZ -> Z + X @ 1\nX -> 0 @ 2"
TIMED_CALL = """
import json, resource, sys, time
sys.modules["petsc4py"] = None
import mesolve
call, text, options, repeats = json.loads(sys.argv[1])
seconds = []
for _ in range(repeats):
    began = time.perf_counter()
    result = getattr(mesolve, call)(mesolve.parse(text), **options)
    seconds.append(time.perf_counter() - began)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(json.dumps([min(seconds), memory, result.attrs["states"], float(result.get("mte", 0))]))
"""


def types(count, capacity, growth):
    """Types that mutate in a cycle and share one capacity. Their total is the process with one type."""
    names = "ABCDEF"[:count]
    lines = [f"R0 = {growth}", f"K = {capacity}", "A = K"]
    for name, following in zip(names, names[1:] + names[0], strict=True):
        lines += [f"{name} -> 2 {name} @ R0", f"{name} => 0 @ {name}*(1 + (R0-1)*({'+'.join(names)} - 1)/K)"]
        lines += [f"{name} -> {following} @ 0.3"] * (count > 1)
    return "\n".join(lines)


def ours(call, text, checkout=ROOT, repeats=2, **options):
    """The seconds and the MTE."""
    command = [sys.executable, "-c", TIMED_CALL, json.dumps([call, text, options, repeats])]
    seconds, memory, states, mte = json.loads(subprocess.check_output(command, cwd=checkout))
    label = "mesolve" if checkout == ROOT else "baseline"
    print(f"  {label:<10}{seconds:8.2f} s {states:>10,} states {memory:5.2f} GB" + f"  MTE {mte:.14g}" * (mte > 0))
    return seconds, mte


def timed(label, function):
    began = time.perf_counter()
    value = function()
    print(f"  {label:<10}{(seconds := time.perf_counter() - began):8.2f} s  {value:.14g}")
    return seconds


def ratio(label, value, target):
    print(f"  {label}: {value:.3g} (target: at most {target:.3g}){'' if value <= target else '  MISSED'}", flush=True)


def alive(text, bounds):
    """The transposed generator on the states where the last species is not 0, or with `until` unset where any is."""
    matrix, states = mesolve.generator(mesolve.parse(text), bounds=bounds)
    rows = np.flatnonzero(states[:, -1] if "until" in text else states.any(axis=1))
    return matrix[rows][:, rows].T.tocsc(), states[rows]


def low_barrier(baseline):
    matrices = [alive(SIR, bounds)[0] for bounds in ({"S": 550, "I": 200}, {"S": 620, "I": 260})]

    def inverse_iteration():
        for matrix in matrices:
            factors, law, mte, before = splu(-matrix, "MMD_AT_PLUS_A"), np.ones(matrix.shape[0]), 1.0, 0.0
            while abs(before / mte - 1) > 1e-12:
                law = factors.solve(law / law.sum())
                before, mte = mte, law.sum()
        return mte

    ratio("over splu's, in two boxes", ours("quasi_stationary", SIR)[0] / timed("splu", inverse_iteration), 0.5)


def four_types(baseline):
    text = types(4, 5, 8)
    limited = re.sub(r"(.) -> 2 . @ R0", r"\1 => 2 \1 @ R0*\1*(A+B+C+D < 42)", text)
    matrix = alive(limited, dict.fromkeys("ABCD", 42))[0].tocsr()
    seconds = ours("quasi_stationary", text)[0]
    ratio("over ARPACK's", seconds / timed("ARPACK", lambda: -1 / eigs(matrix, k=1, which="LR")[0][0].real), 1)


def more_types(baseline):
    """No peer gets this far. The MTE must be that of the total count alone."""
    for count, capacity, growth in ((5, 2, 4), (5, 4, 6), (6, 1, 4)):
        print(f"  {count} types, K = {capacity}, R0 = {growth}")
        mte = ours("quasi_stationary", types(count, capacity, growth), repeats=1)[1]
        exact = mesolve.quasi_stationary(mesolve.parse(types(1, capacity, growth)), rtol=1e-13).mte.item()
        print(f"  relative error {abs(mte / exact - 1):.0e}", flush=True)


def outbreak(baseline):
    matrix, states = mesolve.generator(mesolve.parse(OUTBREAK), bounds={"S": 990, "I": 1000})
    order = np.lexsort((-states[:, 1], -states[:, 0]))
    order = order[states[order, 1] > 0]
    lower, start = -matrix[order][:, order].T.tocsr(), np.eye(1, order.size)[0]
    seconds = ours("stationary", OUTBREAK)[0]
    timed("one pass", lambda: spsolve_triangular(lower, start).sum())
    if baseline:
        ratio("over the baseline's", seconds / ours("stationary", OUTBREAK, baseline)[0], 0.1)


def antithetic(baseline):
    seconds = ours("stationary", ANTITHETIC, repeats=3)[0]
    if baseline:
        ratio("over the baseline's", seconds / ours("stationary", ANTITHETIC, baseline, 3)[0], 1 / 3)


def no_bounds(baseline):
    text = str(mesolve.load("two-types", K=1000, R0=2))
    bounded = ours("quasi_stationary", text, bounds={"A": 1000, "B": 1000})[0]
    ratio("over the call with bounds", ours("quasi_stationary", text)[0] / bounded, 1.3)


def first_run(baseline):
    jobs, seconds = ("theta-logistic N=1000 c=3 -o {0}/result.nc --plot {0}/result.png", "predator-prey"), {}
    for checkout in filter(None, (ROOT, baseline)):
        with tempfile.TemporaryDirectory() as folder:
            for job in jobs:
                command, began = [sys.executable, "-m", "mesolve", "solve"], time.perf_counter()
                environment = os.environ | {"NUMBA_CACHE_DIR": folder}
                subprocess.check_output(command + job.format(folder).split(), cwd=checkout, env=environment)
                seconds[checkout, job] = time.perf_counter() - began
                print(f"  {job.split()[0]:<16}{seconds[checkout, job]:6.1f} s" + " (baseline)" * (checkout != ROOT))
    for job in jobs if baseline else ():
        ratio("over the baseline's", seconds[ROOT, job] / seconds[baseline, job], 1 / 3)


def main():
    parts = (low_barrier, four_types, more_types, outbreak, antithetic, no_bounds, first_run)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    for part in parts:
        if part.__name__ in arguments.names or not arguments.names:
            print(part.__name__, flush=True)
            part(arguments.baseline)


if __name__ == "__main__":
    main()
