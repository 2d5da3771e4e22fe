"""Events per second of the simulator, against rebop on one core and against itself on two.

Both programs simulate the same process for the same time, so the ratio of their speeds is the ratio of their wall
times. They take turns, and each keeps its best of several. Run as `python -m validation.benchmark_simulator`.
"""

import sys
import time

import rebop

import mesolve

REPEATS = 5

# rebop multiplies its constant by n(n-1) where mesolve has n(n-1)/2.
LOGISTIC = (
    "A -> 2 A @ 1\n2 A -> 0 @ 0.01\nA = 100",
    [(1, ["A"], ["A", "A"]), (0.005, ["A", "A"], [])],
    {"runs": 40, "end": 10_000},
)
OTHERS = {
    "gene expression, 4 species": (
        "G0 <-> G1 @ 0.5, 0.5\nG1 -> G1 + M @ 20\nM -> 0 @ 1\nM -> M + P @ 2\nP -> 0 @ 0.2\nG0 = 1",
        [
            (0.5, ["G0"], ["G1"]),
            (0.5, ["G1"], ["G0"]),
            (20, ["G1"], ["G1", "M"]),
            (1, ["M"], []),
            (2, ["M"], ["M", "P"]),
            (0.2, ["P"], []),
        ],
        {"runs": 20, "end": 10_000},
    ),
    "epidemic, no state seen twice": (
        "S + I -> 2 I @ 1e-7\nI -> R @ 0.1\nS = 5e6\nI = 100",
        [(1e-7, ["S", "I"], ["I", "I"]), (0.1, ["I"], ["R"])],
        {"runs": 1, "end": 1000},
    ),
}


def best_times(*jobs):
    best = [float("inf")] * len(jobs)
    for _ in range(REPEATS):
        for k, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            best[k] = min(best[k], time.perf_counter() - began)
    return best


def speeds(text, reactions, size, threads):
    """Millions of events per second: rebop's, then mesolve's on each number of threads."""
    scheme, peer = mesolve.parse(text), rebop.Gillespie()
    for reaction in reactions:
        peer.add_reaction(*reaction)

    def theirs():
        for seed in range(size["runs"]):
            peer.run(dict(scheme.start), tmax=size["end"], nb_steps=1, rng=seed)

    def ours(count):
        return lambda: mesolve.simulate(scheme, runs=size["runs"], times=[0, size["end"]], rng=1, threads=count)

    events = int(ours(1)().events.sum())
    return [events / seconds / 1e6 for seconds in best_times(theirs, *map(ours, threads))]


def main():
    peer, one, two = speeds(*LOGISTIC, threads=(1, 2))
    print(f"logistic growth: rebop {peer:.0f}, one thread {one:.0f}, two threads {two:.0f} million events per second")
    print(f"  one thread / rebop        {one / peer:.2f}  (target: at least 1)")
    print(f"  two threads / one thread  {two / one:.2f}  (target: at least 1.8)")
    for name, case in OTHERS.items():
        theirs, ours = speeds(*case, threads=(1,))
        print(f"{name}: rebop {theirs:.0f}, one thread {ours:.0f}, ratio {ours / theirs:.2f}  (no target)")
    return int(one < peer or two < 1.8 * one)


if __name__ == "__main__":
    sys.exit(main())
