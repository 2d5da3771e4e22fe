"""Bursts of two species in one reaction: the time that a law takes, and its error against the exact one.

python -m validation.benchmark_draws
"""

import time
from typing import Any

import numpy as np
from scipy import stats

import mesolve

# By name: SciPy's law of the burst, given its mean and the other arguments. Decay only scales that mean.
_LAWS = {
    "geometric": lambda share, mean: stats.nbinom(1, 1 / (1 + share * mean)),
    "poisson": lambda share, mean: stats.poisson(share * mean),
    "negative_binomial": lambda share, mean, shape: stats.nbinom(shape, shape / (shape + share * mean)),
    "binomial_litter": lambda share, size, chance: stats.binom(size, share * chance),
}
CASES = [
    (("geometric", 2), ("geometric", 3), 1, np.inf),
    (("geometric", 10), ("geometric", 10), 1, np.inf),
    (("poisson", 10), ("poisson", 10), 1, np.inf),
    (("negative_binomial", 5, 2.5), ("binomial_litter", 20, 0.5), 2, np.inf),
    (("poisson", 2), ("poisson", 3), 50, np.inf),
    (("geometric", 2), ("geometric", 3), 1, 5.0),
    (("geometric", 10), ("geometric", 10), 1, 5.0),
    (("poisson", 10), ("poisson", 10), 1, 5.0),
]


def burst_scheme(first: tuple[Any, ...], second: tuple[Any, ...], rate: float) -> mesolve.Scheme:
    a, b = (f"{name}({', '.join(map(str, arguments))})" for name, *arguments in (first, second))
    return mesolve.parse(f"0 -> {a} A + {b} B @ {rate}\nA -> 0 @ 1\nB -> 0 @ 1")


def exact_law(first: tuple[Any, ...], second: tuple[Any, ...], rate: float, t: float, shape: tuple[int, ...]) -> Any:
    """The law at time t from no molecules is compound Poisson, and Panjer's recursion gives it in positive terms.

    A burst of age -ln s has kept each molecule with chance s, so those that leave (i, j) have the intensity
    c[i, j] = rate times the integral of p_i(s) q_j(s) ds / s. Then a P[a, b] = sum of i c[i, j] P[a - i, b - j].
    """
    nodes, weights = np.polynomial.legendre.leggauss(30)
    edges = 1 - np.linspace(1, 0, 41) ** 2 * -np.expm1(-t)
    widths = np.diff(edges)[:, np.newaxis] / 2
    shares = (edges[:-1, np.newaxis] + widths * (nodes + 1)).ravel()
    laws = [_LAWS[name](shares[:, np.newaxis], *arguments) for name, *arguments in (first, second)]
    p, q = (law.pmf(np.arange(size)) for law, size in zip(laws, shape, strict=True))
    weights = rate * (widths * weights).ravel() / shares
    intensity, law = (p.T * weights) @ q, np.zeros(shape)
    law[0, 0] = np.exp(-weights @ (laws[0].sf(0).ravel() + p[:, 0] * laws[1].sf(0).ravel()))
    for b in range(1, shape[1]):
        law[0, b] = (np.arange(1, b + 1) * intensity[0, 1 : b + 1]) @ law[0, b - 1 :: -1] / b
    for a in range(1, shape[0]):
        law[a] = sum(i * np.convolve(intensity[i], law[a - i])[: shape[1]] for i in range(1, a + 1)) / a
    return law


def main() -> None:
    mesolve.evolve(burst_scheme(*CASES[0][:3]), 1.0, initial=mesolve.stationary(burst_scheme(*CASES[0][:3])))
    print("| Reaction | Question | States | Time | Error |")
    for first, second, rate, t in CASES:
        scheme, started = burst_scheme(first, second, rate), time.process_time()
        result = mesolve.stationary(scheme) if t == np.inf else mesolve.evolve(scheme, t).isel(time=0)
        seconds, found = time.process_time() - started, result.probability
        exact = exact_law(first, second, rate, t, (int(found.A.max()) + 1, int(found.B.max()) + 1))
        exact, found = exact[np.ix_(found.A, found.B)], found.values
        error = np.abs(found[found > 0] / exact[found > 0] - 1).max() if t == np.inf else np.abs(found - exact).sum()
        question = "stationary" if t == np.inf else f"evolve to t = {t:g}"
        row = f"`{str(scheme).splitlines()[0]}` | {question} | {result.attrs['states']:,} | {seconds:.1f} s"
        print(f"| {row} | {error:.0e} |", flush=True)


if __name__ == "__main__":
    main()
