"""The speed of `evolve`: against SciPy's `expm_multiply`, and on stiff schemes and long times.

The cases are the birth-death and dimerisation models of the stochastic SBML test suite, at t = 0, 1, ..., 50. SciPy
gets a ready generator on the states of `evolve`'s result; `evolve`'s time is that of the whole call. They take turns,
and each keeps its best of several. Run as `python -m validation.benchmark_evolve`.
"""

import math
import sys
import time

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import mesolve
from mesolve.model.scheme import system_of

TARGET = 2.0
TIMES = np.arange(51.0)
BIRTH_DEATH = "X -> 2 X @ {}\nX -> 0 @ {}\nX = {}"
DIMERISATION = "2 P -> P2 @ {}\nP2 -> 2 P @ {}\nP = {}"
CASES = {
    "birth-death from 100": BIRTH_DEATH.format(0.1, 0.11, 100),
    "birth-death, ten times faster": BIRTH_DEATH.format(1, 1.1, 100),
    "birth-death from 10": BIRTH_DEATH.format(0.1, 0.11, 10),
    "birth-death from 10,000": BIRTH_DEATH.format(0.1, 0.11, 10_000),
    "dimerisation of 100": DIMERISATION.format(0.001, 0.01, 100),
    "dimerisation of 1,000": DIMERISATION.format(0.0002, 0.004, 1000),
}
LONG = {
    "theta-logistic N=100": ("theta-logistic", {"N": 100, "A": 100}),
    "theta-logistic N=1100": ("theta-logistic", {"N": 1100, "A": 1100}),
    "two-types K=200": ("two-types", {"K": 200}),
}


def timed(job):
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


def peer_problem(scheme, result):
    """The transposed generator on the result's states, and the start vector."""
    system, states = system_of(scheme), np.array([result[name].values for name in scheme.species]).T
    rows = {tuple(state): i for i, state in enumerate(states.tolist())}
    rates = system.propensities(states)
    matrix = scipy.sparse.lil_array(scipy.sparse.diags_array(-rates.sum(axis=1)))
    for i, r in zip(*np.nonzero(rates), strict=True):
        if (j := rows.get(tuple((states[i] + system.changes[r]).tolist()))) is not None:
            matrix[j, i] += rates[i, r]
    return matrix.tocsr(), result["probability"].values[0]


def race(text):
    """The number of states, each program's best time, and the largest difference in total probability."""
    scheme = mesolve.parse(text)
    result = mesolve.evolve(scheme, TIMES, layout="states")
    matrix, start = peer_problem(scheme, result)
    ours, theirs = [], []
    while len(theirs) < 15 and sum(theirs) < 2:
        ours.append(timed(lambda: mesolve.evolve(scheme, TIMES))[0])
        seconds, laws = timed(lambda: expm_multiply(matrix, start, start=0, stop=50, num=51, endpoint=True))
        theirs.append(seconds)
    return start.size, min(ours), min(theirs), np.abs(laws - result["probability"].values).sum(axis=1).max()


def at_the_mte(name, values):
    """The MTE, the time to evolve to it, and the error of the survival, which is 1/e there."""
    scheme = mesolve.load(name, **values)
    mte = float(mesolve.quasi_stationary(scheme)["mte"])
    seconds, result = timed(lambda: mesolve.evolve(scheme, [mte]))
    return mte, seconds, abs(result["survival"].item() - math.exp(-1)), result["error_estimate"].item()


def main():
    met = True
    print(f"{'':31}{'states':>7}{'evolve':>11}{'SciPy':>12}{'ratio':>7}{'target':>8}{'difference':>12}")
    for name, text in CASES.items():
        size, ours, theirs, difference = race(text)
        met &= theirs / ours >= TARGET and difference < 1e-9
        times = f"{1e3 * ours:8.1f} ms{1e3 * theirs:9.1f} ms"
        print(f"{name:31}{size:7,}{times}{theirs / ours:7.1f}{TARGET:8.1f}{difference:12.0e}", flush=True)
    print("\nOut to the MTE (target: seconds, and an error within the bound)")
    for label, (name, values) in LONG.items():
        mte, seconds, error, bound = at_the_mte(name, values)
        met &= error <= bound
        print(f"{label:31}MTE {mte:9.1e}{seconds:8.2f} s   error {error:.0e}, bound {bound:.0e}", flush=True)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
