"""The iterative method at scale, on three competing types whose total count has an exact law.

python -m validation.benchmark_scaling ranks            one rank against two (about 5 minutes, 6 GB)
python -m validation.benchmark_scaling growth           1e5 to 1e7 states on two ranks (about 5 minutes, 13 GB)
python -m validation.benchmark_scaling preconditioners  multigrid on lumped chains against GAMG and ILU
python -m validation.benchmark_scaling starts           with and without the coarse lattice and the earlier cut

Each figure comes from a fresh process. Run it on an otherwise idle machine.
"""

import argparse
import contextlib
import json
import os
import resource
import subprocess
import sys
import time
from unittest import mock

import mpmath
import numpy as np

import mesolve
from mesolve.linalg.iterative.refinement import IterativeRefinement

R0 = 8
HEADLINE, MEDIUM, LADDER = 130, 40, (10, 65, 195)
PRECONDITIONERS = {
    "lumped chains": "",
    "GAMG, smoothed": "-pc_type gamg",
    "GAMG, plain": "-pc_type gamg -pc_gamg_agg_nsmooths 0 -mg_levels_ksp_type richardson -mg_levels_pc_type sor",
    "ILU": "-pc_type bjacobi -ksp_max_it 2000",
}
WITHOUT = {
    "nothing": contextlib.nullcontext,
    "the coarse lattice": lambda: mock.patch("mesolve.truncation.coarse.coarse_limits", return_value=None),
    "the earlier cut": lambda: mock.patch(
        "mesolve.linalg.directory.Transfer.__bool__", return_value=False, create=True
    ),
}


def exact_total(capacity):
    """log10 of the MTE, and of the QSD of A + B + C from 1 up, which is a birth-death chain of its own."""
    counts = range(1, 4 * capacity + 100)
    with mpmath.workdps(40):
        deaths = [n * (1 + mpmath.mpf(R0 - 1) * (n - 1) / capacity) for n in counts]
        law = [mpmath.mpf(n == capacity) for n in counts]
        for _ in range(40):
            # The net flux down from n is all that was put in at n or above.
            beyond, times = np.cumsum(law[::-1])[::-1], [0]
            for n in counts:
                times.append((beyond[n - 1] + R0 * (n - 1) * times[-1]) / deaths[n - 1])
            mte = mpmath.fsum(times)
            law = [value / mte for value in times[1:]]
        return float(mpmath.log10(mte)), np.array([float(mpmath.log10(value)) for value in law])


def solve_here(capacity, without):
    """Solve as one of the ranks, and print this rank's figures as a line of JSON."""
    solves, solve = [], IterativeRefinement.solve

    def counted(refiner, *arguments):
        before = refiner.statistics.iterations
        answer = solve(refiner, *arguments)
        solves.append((refiner.equations.rates.halo.total, refiner.statistics.iterations - before))
        return answer

    with WITHOUT[without](), mock.patch.object(IterativeRefinement, "solve", counted):
        result = mesolve.quasi_stationary(mesolve.load("three-types", R0=R0, K=capacity), method="iterative")
    finished, (log_mte, log_law) = time.time(), exact_total(capacity)
    marginal = np.zeros(3 * max(result.sizes.values()))
    for count, plane in zip(result.A.values, result.probability.transpose("A", "B", "C").values, strict=True):
        marginal += np.bincount(
            (count + np.add.outer(result.B.values, result.C.values)).ravel(), plane.ravel(), marginal.size
        )
    # Far up the tail the result leaves states out, so the sum over a total is no longer complete.
    totals = 1 + np.flatnonzero((log_law > -6) | (np.arange(1, log_law.size + 1) <= capacity))
    errors = np.append(np.log10(marginal[totals]) - log_law[totals - 1], float(result.log10_mte) - log_mte)
    figures = {name: int(result.attrs[name]) for name in ("states", "iterations", "cycles")}
    figures |= {"error": np.abs(errors).max() * np.log(10), "estimate": float(result.error_estimate)}
    figures["hardest"] = max((count for size, count in solves if size > figures["states"] / 2), default=0)
    figures |= {"log10_mte": log_mte, "finished": finished, "cpu": time.process_time()}
    print(json.dumps(figures | {"bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}) + "\n", end="")


def measure(capacity, ranks=1, petsc_options="", without="nothing"):
    """One rank's figures, with the seconds from launch to result and each rank's peak memory."""
    command = [sys.executable, "-m", "validation.benchmark_scaling", "solve", f"--K={capacity}", f"--without={without}"]
    started, environment = time.time(), os.environ | {"PETSC_OPTIONS": petsc_options}
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run([*launcher, *command], env=environment, capture_output=True, text=True)
    if done.returncode:
        return {"failure": done.stderr.strip().splitlines()[-1]}
    lines = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    return lines[0] | {"seconds": max(f["finished"] for f in lines) - started, "peaks": [f["bytes"] for f in lines]}


def show(title, figures):
    if "failure" in figures:
        print(f"{title:28} {figures['failure']}", flush=True)
        return figures
    peaks = " + ".join(f"{peak / 1e9:.2f}" for peak in figures["peaks"])
    print(
        f"{title:28} {figures['states']:>11,} states {figures['seconds']:6.1f} s "
        f"({figures['cpu']:.0f} s of CPU a rank)  {peaks} GB "
        f"({sum(figures['peaks']) / figures['states']:.0f} B/state)  {figures['iterations']} iterations "
        f"({figures['hardest']} in the hardest solve), {figures['cycles']} cycles  MTE 1e{figures['log10_mte']:.2f}  "
        f"error {figures['error']:.0e} (estimate {figures['estimate']:.0e}, target 1e-10)",
        flush=True,
    )
    return figures


def compare_ranks(capacity):
    one, two = (show(f"{ranks} rank(s)", measure(capacity, ranks)) for ranks in (1, 2))
    print(f"two ranks: {two['seconds']:.0f} s (target: under 120)")
    print(f"speed-up:  {one['seconds'] / two['seconds']:.2f} (target: at least 1.5)")
    print(f"memory:    {max(two['peaks']) / one['peaks'][0]:.0%} of one rank's (target: at most 65%)")


def compare_preconditioners():
    """On one box of 61^3 states, so that no search for a cut is timed."""
    for name, options in PRECONDITIONERS.items():
        command = [sys.executable, "-m", "validation.benchmark_scaling", "box"]
        done = subprocess.run(command, env=os.environ | {"PETSC_OPTIONS": options}, capture_output=True, text=True)
        print(f"{name:28}", (done.stdout or done.stderr).strip().splitlines()[-1], flush=True)


def solve_box():
    started, scheme = time.process_time(), mesolve.load("three-types", R0=R0, K=80, A=30)
    result = mesolve.quasi_stationary(scheme, method="iterative", bounds=dict.fromkeys("ABC", 60))
    print(f"{result.iterations} iterations, {time.process_time() - started:.1f} s of CPU")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["ranks", "growth", "preconditioners", "starts", "solve", "box"], nargs="?")
    parser.add_argument("--K", type=int, help="a carrying capacity in place of the part's own")
    parser.add_argument("--without", choices=list(WITHOUT), default="nothing", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.part == "solve":
        solve_here(arguments.K, arguments.without)
        return
    if arguments.part == "box":
        solve_box()
        return
    measure(3)  # so that no figure includes compiling the kernels
    if arguments.part in ("ranks", None):
        compare_ranks(arguments.K or HEADLINE)
    if arguments.part in ("growth", None):
        for capacity in [arguments.K] if arguments.K else LADDER:
            show(f"K = {capacity}", measure(capacity, ranks=2))
    if arguments.part in ("preconditioners", None):
        compare_preconditioners()
    if arguments.part in ("starts", None):
        for name in WITHOUT:
            show(f"without {name}", measure(arguments.K or MEDIUM, without=name))


if __name__ == "__main__":
    main()
