"""Judge seeded synthetic ratios whose faults are known, as `compare` does, and count the wrong verdicts.

python -m validation.verdicts [--refine] [--seed 0] [--every 1] [--first 0]

Each series is log(exact/formula) on one grid, with one kind of corrections, one fault or none, and the noise of
doubles. With --refine the judge may ask for more points and digits, as it may of a scheme with one species.

The points can decide a series if a fit that is told the kind of corrections, has a point to spare, and takes the best
number of corrections in hindsight, finds the fault to 1% beside a free constant, power and action. With no fault, it
must find the constant to 0.001. A verdict is wrong if it names another fault or order than the true one, or if the
truth lies outside three times a stated error. A fault below the stated error of a "correct" counts apart, as unseen.
"""

import argparse
import itertools
import math
import sys
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from gmpy2 import exp, log, mpfr, mpq

from mesolve._multiprecision import working_digits
from mesolve.studies.extrapolation import Series
from mesolve.studies.settling import settled
from mesolve.studies.verdict import UNDECIDED, judge

GRIDS = {
    "8 doubling": 50.0 * 2 ** np.arange(8),
    "6 doubling": 50.0 * 2 ** np.arange(6),
    "5 doubling": 100.0 * 2 ** np.arange(5),
    "9 small": np.array([20.0, 30, 40, 60, 80, 120, 160, 240, 320]),
    "100 even": np.arange(10.0, 1001, 10),
    "30 wide": np.geomspace(10, 1e5, 30).round(),
}
# The powers of 1/N and of log N in each correction.
KINDS = {
    "whole": [(mpq(j), 0) for j in range(1, 13)],
    "halves": [(mpq(j, 2), 0) for j in range(1, 13)],
    "thirds": [(mpq(j, 3), 0) for j in range(1, 13)],
    "logarithmic": [(mpq(j), k) for j in range(1, 7) for k in (1, 0)],
    "corrected": [(mpq(j), 0) for j in range(3, 15)],
    "divergent": [(mpq(j), 0) for j in range(1, 13)],
    "inverse log": [(mpq(0), -1)] + [(mpq(j), 0) for j in range(1, 12)],
    "irrational": [(mpq(37, 100) + j, 0) for j in range(12)],
}
# Each verdict with its term, the decades that its size spans, and the result that measures it.
FAULTS = {
    "correct": (lambda n: mpfr(0), (0, 0), "limit"),
    "wrong prefactor": (lambda n: mpfr(1), (-3, 0), "limit"),
    "wrong power": (log, (-3, 0), "missing_power"),
    "wrong logarithm": (lambda n: log(log(n)), (-0.5, 0.3), "missing_log_power"),
    "wrong exponent": (lambda n: n, (-6, -1), "missing_action"),
}
REPEATS = 5


@dataclass
class Case:
    """It is also the source of further points."""

    grid: str
    kind: str
    fault: str
    rng: np.random.Generator

    def __post_init__(self):
        rng, terms = self.rng, KINDS[self.kind]
        self.size = 10 ** rng.uniform(*FAULTS[self.fault][1]) * rng.choice([-1, 1])
        sizes = 10 ** rng.uniform(-1, 0.7, len(terms)) * rng.choice([-1, 1], len(terms))
        # A divergent series has an exponentially small term beside it, as behind a barrier.
        self.action = rng.uniform(0.2, 1) if self.kind == "divergent" else math.inf
        growth = [math.factorial(j) / self.action**j if self.kind == "divergent" else 1 for j in range(len(terms))]
        self.coefficients = (sizes * growth).tolist()
        self.lesser = rng.uniform(-1, 1) * (self.fault in ("wrong power", "wrong logarithm", "wrong exponent"))

    def basis(self, n):
        return [n**-power * log(n) ** logs for power, logs in KINDS[self.kind]]

    def series(self, sizes, digits=None):
        noise = np.full(len(sizes), 10.0**-digits) if digits else 1e-13 + 5e-16 * np.array(sizes)
        with working_digits((digits or 20) + 20):
            values = [
                self.size * FAULTS[self.fault][0](n)
                + self.lesser
                + sum(c * term for c, term in zip(self.coefficients, self.basis(n), strict=True))
                + exp(-self.action * n)
                + error
                for n, error in zip(map(mpfr, sizes), noise * self.rng.uniform(-1, 1, len(sizes)), strict=True)
            ]
        return Series.of(sizes, values, noise)

    def cost(self, sizes, digits):
        return sum(sizes) * (1.5 if digits else 0.05)

    def verdict(self, sizes, digits):
        series = self.series(sizes, digits)
        return judge(series, np.ones(len(sizes)), "N"), series

    def is_decidable(self, series):
        series = series.thinned()
        with working_digits(80):
            own = FAULTS["wrong prefactor" if self.fault == "correct" else self.fault][0]
            others = [FAULTS[name][0] for name in ("wrong prefactor", "wrong power", "wrong exponent")]
            leading = [own, *(term for term in others if term is not own)]
            rows = [[*(term(n) for term in leading), *self.basis(n)] for n in map(mpfr, series.sizes[::-1])]
            truth, errors = self.size * (self.fault != "correct"), []
            for count in range(len(leading), min(len(series), len(rows[0]) + 1)):
                errors.append(abs(first_unknown([row[:count] for row in rows[:count]], series.values[::-1]) - truth))
        # Two orders in a row, since one can be right by chance.
        best = min(map(max, itertools.pairwise(errors)), default=errors[0] if errors else math.inf)
        return best < (0.01 * abs(truth) or 1e-3)

    def outcome(self, verdict):
        if verdict.verdict == UNDECIDED:
            return "can't tell"
        if verdict.verdict == "correct" and self.fault != "correct":
            effect = abs(self.size * FAULTS[self.fault][0](mpfr(GRIDS[self.grid][-1])) + self.lesser)
            return "unseen" if effect <= verdict.limit.error else "wrong"
        if verdict.verdict != self.fault:
            return "wrong"
        truth = {"correct": 1, "wrong prefactor": exp(mpfr(self.size, 200))}.get(self.fault, self.size)
        checks = [(getattr(verdict, FAULTS[self.fault][2]), truth)]
        if self.fault == "correct" and not math.isnan(verdict.order):
            if not np.allclose((verdict.order, verdict.log_order), np.array(KINDS[self.kind][0], float)):
                return "wrong"
            checks.append((verdict.first_correction, self.coefficients[0]))
        is_off = any(abs(found.value - true) > 3 * found.error + 1e-15 * abs(true) for found, true in checks)
        return "wrong" if is_off else "right"


def first_unknown(matrix, vector):
    rows = [[*row, value] for row, value in zip(matrix, vector, strict=False)]
    while len(rows) > 1:
        pivot = rows.pop(max(range(len(rows)), key=lambda k: abs(rows[k][-2])))
        rows = [[a - row[-2] / pivot[-2] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows = [[*row[:-2], row[-1]] for row in rows]
    return rows[0][1] / rows[0][0]


def cases(seed):
    designs = itertools.product(range(REPEATS), GRIDS, KINDS, ["correct", *FAULTS])
    return [Case(*design[1:], np.random.default_rng([seed, k])) for k, design in enumerate(designs)]


def tally(chosen, refine, say=lambda *_: None):
    """By whether the points can decide, and by outcome."""
    counts = Counter()
    for case in chosen:
        sizes = GRIDS[case.grid].tolist()
        verdict, series = case.verdict(sizes, None)
        if refine:
            first = replace(verdict, points_used=len(sizes))
            verdict = settled(first, sizes, case, "N", may_raise=True, may_add=True)
        key = (case.is_decidable(series), case.outcome(verdict))
        counts[key] += 1
        if key[1] == "wrong" or key == (True, "can't tell"):
            say(f"{key[1]}: {case.grid}, {case.kind}, {case.fault} {case.size:.3g}: {verdict.explanation}")
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--refine", action="store_true")
    for name, default in (("seed", 0), ("every", 1), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    counts = tally(cases(options.seed)[options.first :: options.every], options.refine, print)
    outcomes = ("right", "can't tell", "unseen", "wrong")
    for is_decidable, title in ((True, "The points can decide"), (False, "They cannot")):
        print(f"{title}: " + ", ".join(f"{counts[is_decidable, outcome]} {outcome}" for outcome in outcomes))
    share = counts[True, "can't tell"] / sum(counts[True, outcome] for outcome in outcomes)
    print(f"Can't tell on {share:.1%} of those that the points can decide")
    sys.exit(bool(counts[True, "wrong"] + counts[False, "wrong"]) or share > 0.1)


if __name__ == "__main__":
    main()
