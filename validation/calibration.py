"""Whether `validate(data=...)` and `fit` mean what they say, on data from rebop and from tau-leaping.

    python -m validation.calibration [uniformity] [power] [coverage] [--scale FACTOR] [--only WORD...]

On right data the p-values must be uniform, on wrong data they must be small, and 95% intervals must cover the truth
about that often. Everything is seeded. The whole run takes about ten minutes; `--scale 0.1` does a tenth of it.
"""

import argparse
import sys
from unittest import mock

import numpy as np
import pandas as pd
import rebop
from scipy import stats

import mesolve

LOGISTIC = mesolve.parse("A -> 2 A @ b\nA -> 0 @ d\n2 A -> A @ c\nb = 2\nd = 1\nc = 0.05\nA = 10")
TELEGRAPH = mesolve.load("telegraph", k=20)
DYING = LOGISTIC.with_values(c=0.4)


def network(scheme):
    """The same reactions in rebop, which counts A(A-1) pairs where mesolve counts half as many."""
    values, peer = scheme.parameters, rebop.Gillespie()
    if "M" in scheme.species:
        peer.add_reaction(values["k_on"], ["G0"], ["G1"], values["k_off"])
        peer.add_reaction(values["k"], ["G1"], ["G1", "M"])
        peer.add_reaction(values["gamma"], ["M"], [])
    else:
        peer.add_reaction(values["b"], ["A"], ["A", "A"])
        peer.add_reaction(values["d"], ["A"], [])
        peer.add_reaction(values["c"] / 2, ["A", "A"], ["A"])
    return peer


def run(scheme, rng, end, steps):
    """One run as rebop returns it; with no steps, it has a row at every event."""
    return network(scheme).run(dict(scheme.start), tmax=end, nb_steps=steps, rng=rng)


def bare_runs(scheme, rng, ends, steps):
    """Times and counts from rebop's compiled core: making a Dataset takes far longer than a short run."""
    core = network(scheme).gillespie
    core.set_init(dict(scheme.start))
    seeds = rng.integers(2**63, size=len(ends)).tolist()
    return [core.run(end, steps, params={}, seed=seed) for end, seed in zip(ends, seeds, strict=True)]


def snapshots(scheme, rng, size, times, names):
    chosen = np.resize(times, size).tolist()
    ends = [counts for _, counts in bare_runs(scheme, rng, chosen, 1)]
    return pd.DataFrame({"time": chosen, **{name: [end[name][-1] for end in ends] for name in names}})


def runs(scheme, rng, count, end, steps):
    return pd.concat([run(scheme, rng, end, steps).to_pandas().assign(run=k) for k in range(count)])


def samples(scheme, rng, end, steps):
    return {"M": run(scheme, rng, end, steps).M.values[1:]}


def passages(scheme, rng, size, cut=1e4):
    paths = bare_runs(scheme, rng, [cut] * size, 0)
    times = np.array([times[counts["A"].index(0)] if 0 in counts["A"] else np.inf for times, counts in paths])
    return pd.DataFrame({"passage_time": np.minimum(times, cut), "hit": times < cut})


def leaps(scheme, rng, size, end, step):
    (b, d, c), counts = (scheme.parameters[name] for name in "bdc"), np.full(size, scheme.start["A"])
    for _ in range(round(end / step)):
        deaths = rng.poisson((d + c * (counts - 1) / 2) * counts * step)
        counts = np.maximum(counts + rng.poisson(b * counts * step) - deaths, 0)
    return pd.DataFrame({"time": end, "A": counts})


def printed(data, layout):
    """The times as a C program would write them."""
    return data.assign_coords(time=[float(layout % time) for time in data.time.values])


def quickest(data, share):
    return data[data.passage_time <= data.passage_time.quantile(share)]


RIGHT = {
    "snapshots, three times": (LOGISTIC, lambda rng: snapshots(LOGISTIC, rng, 300, [0.5, 1, 3], ["A"])),
    "snapshots, two species": (TELEGRAPH, lambda rng: snapshots(TELEGRAPH, rng, 200, [2], ["G1", "M"])),
    "long-run samples": (TELEGRAPH, lambda rng: samples(TELEGRAPH, rng, 15_000, 500)),
    "one correlated run, no times": (TELEGRAPH, lambda rng: samples(TELEGRAPH, rng, 4000, 20_000)),
    "one correlated run, with times": (LOGISTIC, lambda rng: run(LOGISTIC, rng, 200, 2000)),
    "trajectories, hidden gene": (TELEGRAPH, lambda rng: runs(TELEGRAPH, rng, 5, 20, 40)[["M", "run"]]),
    "every event": (LOGISTIC, lambda rng: run(LOGISTIC, rng, 10, 0)),
    "every event, times to 3 decimals": (LOGISTIC, lambda rng: printed(run(LOGISTIC, rng, 10, 0), "%.3f")),
    "passage times to 1 decimal": (DYING, lambda rng: passages(DYING, rng, 150).round(1)),
    "passage times, some cut short": (DYING, lambda rng: passages(DYING, rng, 150, cut=15)),
}
WRONG = {
    "birth 6% off, 8,000 snapshots": (
        LOGISTIC,
        lambda rng: snapshots(LOGISTIC.with_values(b=2.12), rng, 8000, [2], ["A"]),
    ),
    "crowding 6% off, 8,000 snapshots": (
        LOGISTIC,
        lambda rng: snapshots(LOGISTIC.with_values(c=0.053), rng, 8000, [2], ["A"]),
    ),
    "transcription 6% off, 8,000 snapshots": (
        TELEGRAPH,
        lambda rng: snapshots(TELEGRAPH.with_values(k=21.2), rng, 8000, [9], ["M"]),
    ),
    "tau-leaping by 0.25, 8,000 snapshots": (LOGISTIC, lambda rng: leaps(LOGISTIC, rng, 8000, 10, 0.25)),
    "longest 2% of 2,000 runs dropped": (DYING, lambda rng: quickest(passages(DYING, rng, 2000), 0.98)),
}
FITS = {
    "telegraph, 600 snapshots": (
        TELEGRAPH,
        ["k_on", "k_off", "k"],
        lambda rng: snapshots(TELEGRAPH, rng, 600, [1, 3, 9], ["M"]),
    ),
    "logistic, 5 runs of 40 steps": (LOGISTIC, ["b", "d", "c"], lambda rng: runs(LOGISTIC, rng, 5, 8, 40)),
    "telegraph, one correlated run, no times": (TELEGRAPH, ["k"], lambda rng: samples(TELEGRAPH, rng, 2000, 4000)),
}


def p_values(scheme, make, count, seed):
    rng = np.random.default_rng(seed)
    with mock.patch("mesolve.studies.validate.comparison.explain", return_value=[]):
        return np.array([mesolve.validate(scheme, data=make(rng), rng=k).p_value.item() for k in range(count)])


def chosen_cases(cases, words):
    """Each with its seed."""
    return [(seed, case) for seed, case in enumerate(cases.items()) if any(word in case[0] for word in words)]


def uniformity(scale, words):
    print(f"{'Right data':40}{'sets':>6}{'p<0.5':>8}{'p<0.05':>8}{'p<0.01':>8}{'failed':>8}  p of uniformity")
    for seed, (name, (scheme, make)) in chosen_cases(RIGHT, words):
        p = p_values(scheme, make, round(300 * scale), seed)
        shares, uniform = (
            "".join(f"{(p < x).mean():8.3f}" for x in (0.5, 0.05, 0.01)),
            stats.kstest(p, "uniform").pvalue,
        )
        print(f"{name:40}{p.size:6}{shares}{(p < 1e-3).sum():8}  {uniform:.2g}", flush=True)
        yield uniform > 1e-3


def power(scale, words):
    print(f"{'Wrong data':40}{'sets':>6}{'caught':>8}  median p")
    for seed, (name, (scheme, make)) in chosen_cases(WRONG, words):
        p = p_values(scheme, make, max(round(20 * scale), 1), seed)
        print(f"{name:40}{p.size:6}{(p < 1e-3).sum():8}  {np.median(p):.0e}", flush=True)
        yield (p < 1e-3).mean() >= 0.8


def coverage(scale, words):
    print(f"{'95% intervals':40}{'fits':>6}  share that cover the truth")
    for seed, (name, (scheme, names, make)) in chosen_cases(FITS, words):
        rng, truth = np.random.default_rng(seed), np.array([scheme.parameters[name] for name in names])
        start = scheme.with_values(**dict(zip(names, truth * [1.3, 0.7, 1.2][: len(names)], strict=True)))
        fits = [mesolve.fit(start, make(rng), names) for _ in range(round(100 * scale))]
        covered = np.array([(fit.lower.values <= truth) & (truth <= fit.upper.values) for fit in fits]).sum(axis=0)
        shares = ", ".join(f"{name} {count / len(fits):.2f}" for name, count in zip(names, covered, strict=True))
        print(f"{name:40}{len(fits):6}  {shares}", flush=True)
        yield all(stats.binomtest(int(count), len(fits), 0.95).pvalue > 1e-3 for count in covered)


def main():
    parts = {part.__name__: part for part in (uniformity, power, coverage)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="WORD", help="the cases with one of these in their name"
    )
    options = parser.parse_args()
    met = [outcome for name in options.parts or parts for outcome in parts[name](options.scale, options.only)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
