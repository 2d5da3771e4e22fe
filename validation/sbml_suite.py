"""Run the Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson, Bioinformatics 24:285, 2008).

    python -m validation.sbml_suite FOLDER

`evolve` must match each case's table of means m and standard deviations s. The simulator takes the suite's own test:
from n runs, Z = sqrt(n) (mean - m) / s and Y = sqrt(n/2) (variance / s^2 - 1) must lie in the case's ranges.

Among thousands of such values, a few miss by chance. A miss is put down to chance only if it is no larger than
chance allows in the whole suite, and does not recur, at that time and on that side, with a second seed. Y has unit
variance only for a normal law, so for this purpose it is divided by its true spread, sqrt((kurtosis - 1) / 2).
"""

import argparse
import csv
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mesolve

CASES = 39
TOLERANCE = 2e-5
RUNS = 10_000
SEED = 2008
# A normal value passes this once in 5 million tries: one suite in a thousand.
BEYOND_CHANCE = 5.2


@dataclass(frozen=True)
class Case:
    """The tables have a row a time and a column a variable."""

    model: Path
    variables: list[str]
    times: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    ranges: np.ndarray  # of Z, then of Y


def read_case(settings_path: Path) -> Case:
    stem = str(settings_path).removesuffix("settings.txt")
    settings = {key: value for key, _, value in (line.partition(":") for line in settings_path.read_text().split("\n"))}
    if settings["concentration"].strip():
        raise ValueError(f"{settings_path} asks for concentrations, but only amounts are compared.")
    variables = [name.strip() for name in settings["variables"].split(",")]
    with open(f"{stem}results.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    means, deviations = (
        np.array([[float(row[f"{name}-{kind}"]) for name in variables] for row in rows]) for kind in ("mean", "sd")
    )
    ranges = np.array([settings[key].strip(" ()").split(",") for key in ("meanRange", "sdRange")], float)
    times = np.array([float(row["time"]) for row in rows])
    return Case(Path(f"{stem}sbml-l3v1.xml"), variables, times, means, deviations, ranges)


def check_evolve(case: Case) -> tuple[bool, str]:
    result = mesolve.evolve(mesolve.load(case.model), case.times)
    moments = result[["mean_count", "variance"]].sel(species=case.variables).transpose("time", "species")
    found = np.stack([moments.mean_count.values, np.sqrt(moments.variance.values)])
    expected = np.stack([case.means, case.deviations])
    worst = np.max(np.abs(found - expected) / (TOLERANCE + TOLERANCE * np.abs(expected)))
    return bool(worst <= 1), f"largest error {worst:.2f} of the tolerance"


def statistics(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Z and Y, stacked; and the same in units of their true spread. Where s is 0 they are 0 or infinite."""
    result = mesolve.simulate(mesolve.load(case.model), runs=RUNS, times=case.times, rng=seed)
    samples = np.stack([result[name].transpose("run", "time").values for name in case.variables], axis=2)
    mean, variance = samples.mean(axis=0), samples.var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.sqrt(RUNS) * (mean - case.means) / case.deviations
        y = np.sqrt(RUNS / 2) * (variance / case.deviations**2 - 1)
        kurtosis = (((samples - mean) ** 2) ** 2).mean(axis=0) / variance**2
    certain = np.where((samples == case.means).all(axis=0), 0.0, np.inf)
    values = np.where(case.deviations == 0, certain, np.stack([z, y]))
    spread = np.sqrt(np.fmax(1, (kurtosis - 1) / 2))
    return values, values / np.stack([np.ones_like(spread), spread])


def misses(case: Case, values: np.ndarray) -> np.ndarray:
    """-1 below the range, 1 above it or undefined, 0 within."""
    low, high = case.ranges.T[:, :, None, None]
    return np.where(values <= low, -1, np.where(values < high, 0, 1))


def check_simulator(case: Case) -> tuple[bool, str]:
    seed = SEED + 2 * int(case.model.name.partition("-")[0])
    values, scaled = statistics(case, seed)
    z_misses, y_misses = np.count_nonzero(misses(case, values), axis=(1, 2))
    z, y = np.abs(values).max(axis=(1, 2))
    report = f"max |Z| {z:4.2f}, max |Y| {y:5.2f}, misses: {z_misses} of Z, {y_misses} of Y"
    if not np.abs(scaled).max() < BEYOND_CHANCE:
        return False, f"{report}; too large for chance"
    if (first := misses(case, scaled)).any():
        recurring = np.count_nonzero(first * misses(case, statistics(case, seed + 1)[1]) > 0)
        return not recurring, f"{report}; {recurring} recur"
    return True, report + "; the tails are heavy" * bool(y_misses)


def run_all(title: str, check: Callable[[Case], tuple[bool, str]], cases: list[Case]) -> bool:
    print(title, flush=True)
    passes, begun = 0, time.perf_counter()
    for case in cases:
        start = time.perf_counter()
        try:
            passed, report = check(case)
        except mesolve.Error as error:
            passed, report = False, f"{type(error).__name__}: {error}"
        passes += passed
        seconds = time.perf_counter() - start
        print(f"  {case.model.name[:5]}  {'ok  ' if passed else 'FAIL'} {seconds:5.1f} s  {report}", flush=True)
    print(f"{passes} of {len(cases)} pass, in {time.perf_counter() - begun:.0f} s\n", flush=True)
    return passes == len(cases)


def main() -> int:
    parser = argparse.ArgumentParser(description="Check evolve and simulate against the stochastic SBML test suite.")
    parser.add_argument("folder", type=Path, help="holds NNNNN-settings.txt and its fellows, in subfolders or not")
    parser.add_argument("--cases", type=int, nargs="+", default=range(1, CASES + 1), metavar="N", help="only these")
    parser.add_argument("--only", choices=["evolve", "simulate"])
    arguments = parser.parse_args()
    found = {path.name: path for path in arguments.folder.rglob("*-settings.txt")}
    wanted = [f"{number:05}-settings.txt" for number in arguments.cases]
    if missing := [name for name in wanted if name not in found]:
        parser.exit(1, f"{arguments.folder} lacks {len(missing)} of the cases, starting with {missing[0]}.\n")
    cases = [read_case(found[name]) for name in wanted]
    checks = {
        "evolve": (f"evolve, at rtol = atol = {TOLERANCE:g}", check_evolve),
        "simulate": (f"simulate, with {RUNS:,} runs", check_simulator),
    }
    outcomes = [run_all(*checks[name], cases) for name in checks if arguments.only in (None, name)]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
