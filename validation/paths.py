"""Compare `paths` with simulated transition paths at a low barrier, or draw the README's picture.

python -m validation.paths [--figure]
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

import mesolve

SIR = "0 -> S @ 16\nS -> 0 @ 1\nS + I -> 2 I @ 0.5\nI -> 0 @ 2\nS = 4\nI = 6\nuntil I == 0"
SOURCES = {
    None: lambda s, i: (s == 4) & (i == 6),
    "I >= 5": lambda s, i: i >= 5,
    "I == 5 or S < 2": lambda s, i: (i == 5) | (s < 2),
}
RUNS, LEVELS = 100_000, [1, 2, 3, 4]


def simulated_times(is_source, runs):
    """By Gillespie's method: each run's time since its last visit to the source, in all and at each of the levels of I.

    A run that never visits the source has no transition path, and is left out.
    """
    rng, changes = np.random.default_rng(0), np.array([[1, 0], [-1, 0], [-1, 1], [0, -1]])
    states, spent, going = np.tile([4, 6], (runs, 1)), np.full((runs, 1 + len(LEVELS)), np.nan), np.arange(runs)
    while going.size:
        s, i = states[going].T
        rates = np.column_stack([16 + 0 * s, s, 0.5 * s * i, 2 * i]).cumsum(axis=1)
        spent[going] += rng.exponential(1 / rates[:, -1:]) * np.column_stack([i > 0, i[:, None] == LEVELS])
        spent[going[is_source(s, i)]] = 0
        states[going] += changes[(rates < rates[:, -1:] * rng.random((going.size, 1))).sum(axis=1)]
        going = going[states[going, 1] > 0]
    return spent[~np.isnan(spent[:, 0])]


def compared(source, runs):
    """The exact times, the simulated ones, and their standard errors."""
    result, spent = mesolve.paths(mesolve.parse(SIR), source=source, wkb=False), simulated_times(SOURCES[source], runs)
    exact = float(result.transit_time) * np.append(1, result.path_density.sum("S").sel(I=LEVELS))
    return exact, spent.mean(axis=0), spent.std(axis=0) / np.sqrt(len(spent))


def draw(path):
    figure = mesolve.plot(mesolve.paths(mesolve.load("endemic-sir", N=1500, gamma=10, S=375, I=102), rtol=1e-4))
    figure.set_size_inches(6.2, 5)
    figure.savefig(path, dpi=110)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


def main():
    if "--figure" in sys.argv:
        return draw(Path(__file__).parents[1] / "docs/figures/paths.png")
    print("| Source | Exact transit time | Simulated | Largest z-score |\n|---|---|---|---|")
    for source in SOURCES:
        exact, simulated, errors = compared(source, RUNS)
        name, score = f"`{source}`" if source else "the start", np.abs((simulated - exact) / errors).max()
        print(f"| {name} | {exact[0]:.4f} | {simulated[0]:.4f} ± {errors[0]:.4f} | {score:.1f} |", flush=True)


if __name__ == "__main__":
    main()
