"""Compare the WKB action with the slope of the exact ln MTE, on seeded random schemes with two species.

    python -m validation.wkb_random [COUNT] [--first SEED] [--cache FILE.json]

Which schemes count is decided without WKB: the mean field must have a stable state with both species, and the exact
MTE must show a barrier. The exact solves take about ten minutes for 200 schemes, and the cache keeps them.
"""

import argparse
import itertools
import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import mesolve

# Reactants, products, and the chance that a scheme has the reaction. Each is also tried with A and B swapped.
POOL = [
    ((1, 0), (2, 0), 0.65),
    ((1, 0), (0, 0), 0.8),
    ((2, 0), (1, 0), 0.7),
    ((3, 0), (2, 0), 0.4),
    ((1, 0), (0, 1), 0.25),
    ((1, 0), (1, 1), 0.15),
    ((1, 0), (3, 0), 0.1),
    ((0, 0), (1, 0), 0.1),
    ((1, 1), (0, 2), 0.3),
    ((1, 1), (0, 1), 0.2),
    ((1, 1), (2, 1), 0.15),
    ((1, 1), (0, 0), 0.05),
    ((2, 0), (3, 0), 0.25),
    ((2, 0), (0, 1), 0.1),
    ((2, 0), (2, 1), 0.1),
    ((2, 0), (0, 0), 0.1),
]
SIZES = (20, 40, 80, 160, 320)
# The exact ln MTE must rise by this much over the last doubling of N.
LEAST_RISE, MOST_STATES = 6.0, 250_000
TOLERANCE = 0.02


def random_scheme(seed):
    """Its text, or None if the mean field does not settle with both species."""
    rng = np.random.default_rng(seed)
    chosen = [(a[::s], b[::s]) for a, b, chance in POOL for s in (1, -1) if rng.random() < chance]
    if not chosen:
        return None
    before, after = np.array(chosen).transpose(1, 0, 2)
    rates = np.exp(rng.uniform(-1.2, 1.2, len(chosen))).round(2)
    rates *= np.where((before.sum(axis=1) == 2) & (after.max(axis=1) == 3), 3, 1)

    def drift(_, x):
        return (rates * (np.clip(x, 0, 100) ** before).prod(axis=1)) @ (after - before)

    course = solve_ivp(drift, (0, 200), [1.5, 1.5], "LSODA", rtol=1e-8, atol=1e-10).y
    state = course[:, -1]
    if course.max() > 20 or state.min() < 0.15 or state.max() > 2.5 or np.abs(drift(0, state)).max() > 1e-6:
        return None

    def side(counts):
        return " + ".join(f"{count} {name}" for count, name in zip(counts, "AB", strict=True) if count) or "0"

    lines = [
        f"{side(a)} -> {side(b)} @ {rate * math.prod(map(math.factorial, a)):.6g} * N^({1 - a.sum()})"
        for a, b, rate in zip(before, after, rates, strict=True)
    ]
    until = rng.choice(["A + B == 0", "A == 0 or B == 0", "B == 0", f"A + B <= {round(4 * state.sum())} * N / 10"])
    return "\n".join([*lines, f"A = ceil({state[0]:.3f} * N)", f"B = ceil({state[1]:.3f} * N)", f"until {until}"])


def exact_log(text, N, max_states=MOST_STATES):
    result = mesolve.quasi_stationary(mesolve.parse(text, N=N), rtol=1e-5, max_states=max_states)
    return math.log(10) * float(result.log10_mte)


def exact_logs(text):
    """N and ln MTE at three sizes; None if no barrier shows within reach."""
    try:
        logs = [exact_log(text, SIZES[0])]
        for N in SIZES[1:]:
            logs.append(exact_log(text, N))
            if logs[-1] - logs[-2] > LEAST_RISE and N >= 80:
                return [[N // 2, N * 3 // 4, N], [logs[-2], exact_log(text, N * 3 // 4), logs[-1]]]
            if (logs[-1] - logs[-2]) * SIZES[-1] / N < LEAST_RISE:
                return None
    except mesolve.Error:
        return None


def verdict(text, sizes, logs):
    """One word, and the details. Where the two differ N is doubled, which mends a slope but not a wrong action."""
    N = sizes[-1]
    try:
        result = mesolve.wkb(mesolve.parse(text, N=N))
    except mesolve.Error as error:
        return "refused", str(error)
    if math.isnan(action := float(result.action) / N):
        return "refused", result.attrs["reason"]
    ratio, slope = math.exp(logs[-1] - math.log(10) * float(result.log10_mte)), fitted_slope(sizes, logs)
    details = f"action/slope {action / slope:.4f}, exact/WKB {ratio:.4g} at N={N}"
    if abs(action / slope - 1) <= TOLERANCE:
        return ("right", details) if math.isfinite(ratio) else ("action only", f"{details}: {result.attrs['reason']}")
    try:
        larger = [logs[-1], *(exact_log(text, size, 4 * MOST_STATES) for size in (N * 3 // 2, 2 * N))]
    except mesolve.SolveError:
        return "wrong", details
    word, later = verdict(text, [N, N * 3 // 2, 2 * N], larger)
    return word, f"{later} [after {details}]"


def fitted_slope(sizes, logs):
    """The S in ln MTE = S N + p ln N + c."""
    return np.linalg.solve([[N, math.log(N), 1] for N in sizes], logs)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    cache = json.loads(arguments.cache.read_text()) if arguments.cache and arguments.cache.exists() else {}
    tally = Counter()
    for seed in itertools.count(arguments.first):
        if tally.total() == arguments.count:
            break
        if str(seed) not in cache:
            cache[str(seed)] = (text := random_scheme(seed)) and exact_logs(text)
            if arguments.cache:
                arguments.cache.write_text(json.dumps(cache))
        if exact := cache[str(seed)]:
            word, details = verdict(random_scheme(seed), *exact)
            tally[word] += 1
            print(f"{seed:5} {word}: {details}", flush=True)
    print(dict(tally))
    raise SystemExit(bool(tally["wrong"]))


if __name__ == "__main__":
    main()
