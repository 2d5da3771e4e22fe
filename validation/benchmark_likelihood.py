"""The speed of `log_likelihood` against SciPy's `expm_multiply`, and of `fit` against BirDePy's exact method.

    python -m validation.benchmark_likelihood [EPIDEMIC.csv]

The file has the columns time, S, I and R, as the Eyam plague data do; without it, such an outbreak is simulated.
SciPy gets ready generators on the boxes between observations. mesolve's time is that of the whole call, with new
parameters each time. The second part needs `pip install birdepy`.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import mesolve

SIR = "S + I -> 2 I @ beta\nI -> R @ gamma\nbeta = 0.019\ngamma = 3.204\nS = 254\nI = 7"
LOGISTIC = "A -> 2 A @ b\nA => 0 @ d*A*(1 + c*A)\nb = 0.8\nd = 0.4\nc = 0.01\nA = 10"
TARGET = 10.0


def best_of(count, job):
    times = []
    for k in range(count):
        began = time.process_time()
        result = job(k)
        times.append(time.process_time() - began)
    return min(times), result


def boxes(data, beta, gamma):
    """For each interval, its span times the transposed generator over the numbers of infections and removals."""
    for (begin, s, i, r), (end, later_s, _, later_r) in zip(data.values[:-1], data.values[1:], strict=True):
        shape = (int(s - later_s) + 1, int(later_r - r) + 1)
        infections, removals = (axis.ravel() for axis in np.indices(shape))
        infected = np.maximum(i + infections - removals, 0)
        catching, recovering = beta * (s - infections) * infected, gamma * infected
        size, stays_inside = infected.size, removals < shape[1] - 1
        matrix = sparse.diags_array(-catching - recovering) + sparse.diags_array(
            (recovering * stays_inside)[:-1], offsets=-1
        )
        yield (end - begin) * (matrix + sparse.diags_array(catching[: size - shape[1]], offsets=-shape[1])).tocsr()


def epidemic(path):
    scheme = mesolve.parse(SIR)
    if path:
        data = pd.read_csv(path)[["time", "S", "I", "R"]]
    else:
        run = mesolve.simulate(scheme, runs=1, times=[0, 0.5, 1, 1.5, 2, 2.5, 3, 4], rng=1)
        data = run.isel(run=0, drop=True)[["S", "I", "R"]].to_pandas().reset_index()
    matrices = list(boxes(data, 0.019, 3.204))
    theirs, expected = best_of(
        15, lambda _: sum(np.log(expm_multiply(m, np.eye(1, m.shape[0])[0])[-1]) for m in matrices)
    )
    first, _ = best_of(2, lambda k: mesolve.log_likelihood(scheme, data.set_axis(data.index + k + 1)))
    ours, found = best_of(60, lambda k: mesolve.log_likelihood(scheme.with_values(beta=0.019 + (59 - k) * 1e-6), data))
    print(f"log-likelihood {found:.7f}, by SciPy {expected:.7f}")
    print(f"mesolve {1e3 * ours:.2f} ms (first call {1e3 * first:.0f} ms), SciPy {1e3 * theirs:.1f} ms", end="")
    print(f", ratio {theirs / ours:.1f}, target {TARGET:g}", flush=True)
    return theirs / ours >= TARGET and abs(found - expected) < 1e-8


def logistic():
    try:
        import birdepy
    except ImportError:
        print("BirDePy is not installed.")
        return True
    scheme, times = mesolve.parse(LOGISTIC), np.arange(101.0)
    runs = mesolve.simulate(scheme, runs=5, times=times, rng=1)
    paths, start = runs.A.values.astype(int).tolist(), {"b": 0.6, "d": 0.5, "c": 0.005}
    ours, fitted = best_of(2, lambda _: mesolve.fit(scheme.with_values(**start), runs, list(start)))
    options = {"model": "Verhulst", "known_p": [0], "idx_known_p": [2], "framework": "dnm", "likelihood": "expm"}
    limits = [[1e-6, 5], [1e-6, 5], [1e-6, 0.1]]
    theirs, peer = best_of(
        1, lambda _: birdepy.estimate([list(times)] * 5, paths, list(start.values()), limits, **options)
    )
    print(
        f"\nmesolve, with profile intervals {ours:6.2f} s  {fitted.estimate.values}  {fitted.log_likelihood.item():.6f}"
    )
    print(f"BirDePy, with standard errors   {theirs:6.2f} s  {np.array(peer.p)}  {peer.val:.6f}")
    return fitted.log_likelihood.item() > peer.val - 1e-4


if __name__ == "__main__":
    sys.exit(0 if epidemic(sys.argv[1] if sys.argv[1:] else None) & logistic() else 1)
