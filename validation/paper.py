"""Check every closed form of the paper against mesolve, and draw its figures: python -m validation.paper [FOLDER]

Prints two Markdown tables, and exits 1 if a formula or a simulation disagrees.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from validation.paper_checks import CHECKS
from validation.paper_figures import FIGURES, render

# With 31 degrees of freedom, chance takes one of 200 scores past this for about one choice of seeds in 200.
LARGEST_SCORE = 5


def report_formulas(checks) -> bool:
    print("| Closed form | Against | Largest relative error | Allowed | |\n|---|---|---|---|---|")
    verdicts = []
    for check in checks:
        verdicts.append((error := check.error()) <= check.tolerance)
        print(f"| {check.title} | {check.against} | {error:.0e} | {check.tolerance:.0e} | {_mark(verdicts[-1])} |")
    return all(verdicts)


def report_figures(names, folder: Path) -> bool:
    print("\n| Figure | Simulated values | RMS z-score | Largest z-score | |\n|---|---|---|---|---|")
    folder.mkdir(parents=True, exist_ok=True)
    verdicts = []
    for name in names:
        if (scores := np.abs(render(name, folder))).size:
            verdicts.append(scores.max() <= LARGEST_SCORE)
            spread = np.sqrt(np.mean(scores**2))
            print(f"| {name} | {scores.size} | {spread:.2f} | {scores.max():.2f} | {_mark(verdicts[-1])} |", flush=True)
    return all(verdicts)


def _mark(passed: bool) -> str:
    return "ok" if passed else "FAILED"


def main(arguments=None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.paper", description=__doc__.partition(":")[0])
    default = Path(__file__).parents[1] / "docs" / "figures"
    parser.add_argument("folder", nargs="?", type=Path, default=default, help="for the figures; default docs/figures")
    folder, began = parser.parse_args(arguments).folder, time.perf_counter()
    verdicts = [report_formulas(CHECKS), report_figures(FIGURES, folder)]
    print(f"\nFigures are in {folder}. Took {time.perf_counter() - began:.0f} s; the target is under 300 s.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
