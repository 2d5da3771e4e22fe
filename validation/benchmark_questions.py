"""The cost of outcomes, sensitivities and periodic rates, each as a ratio to a peer in the same run.

python -m validation.benchmark_questions [outcomes | sensitivity | period]...
"""

import json
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import integrate, sparse, stats

import mesolve

_DATA = Path(__file__).parent.parent / "tests" / "data"
_SIR = "S + I -> 2 I @ 2/N\nI -> R @ 1\nN = 1000\nS = N - 1\nI = 1\nuntil I == 0"


def report(name: str, *calls: Callable[[], Any]) -> None:
    """The least CPU time of ours and of the peer. They take turns, so that a busy spell slows both."""
    rounds: list[list[float]] = []
    while len(rounds) < 2 or (sum(map(sum, rounds[1:])) < 2 and len(rounds) < 300):
        rounds.append([])
        for call in calls:
            started = time.process_time()
            call()
            rounds[-1].append(time.process_time() - started)
    ours, peer = np.min(rounds, axis=0)
    print(f"| {name} | {1e3 * ours:.4g} ms | {1e3 * peer:.4g} ms | {ours / peer:.2f} |", flush=True)


def outcomes() -> None:
    schemes = {
        case["name"]: mesolve.parse(case["scheme"]) for case in json.loads((_DATA / "outcomes.json").read_text())
    }
    schemes |= {
        "theta-logistic, N = 100,000": mesolve.load("theta-logistic", N=100_000),
        "SIR, N = 1000": mesolve.parse(_SIR),
        "predator-prey, K = 100": mesolve.load("predator-prey"),
        "predator-prey, K = 300": mesolve.load("predator-prey", K=300),
    }
    print("| Scheme | outcomes | first_passage | Ratio |")
    for name, scheme in schemes.items():
        report(name, partial(mesolve.outcomes, scheme), partial(mesolve.first_passage, scheme))


def _with_ten(lines: list[str], rest: str) -> mesolve.Scheme:
    """Each rate gets a parameter of its own, and the first ones as many more as make ten."""
    factors = [[f"k{k}" for k in range(r, 10, len(lines))] for r in range(len(lines))]
    rates = (f"{line} * {' * '.join(names)}" for line, names in zip(lines, factors, strict=True))
    return mesolve.parse("\n".join([*rates, rest, *(f"k{k} = 1" for k in range(10))]))


def sensitivity() -> None:
    logistic = ["A -> 2 A @ 2", "2 A -> 0 @ 1/N", "A -> 0 @ 1"]
    prey = ["X -> 2 X @ 1", "2 X -> X @ 2/K", "X + Y -> 2 Y @ 2.5/K", "Y -> 0 @ 1"]
    gene = ["0 -> M @ 20", "M -> 0 @ 1", "M -> M + P @ 2", "P -> 0 @ 0.5"]
    either = "X = 40\nY = 24\nuntil X == 0 or Y == 0"
    calls = {
        "logistic, N = 256": (mesolve.quasi_stationary, _with_ten(logistic, "N = 256")),
        "logistic, N = 100,000": (mesolve.quasi_stationary, _with_ten(logistic, "N = 1e5")),
        "predator-prey, K = 100": (mesolve.quasi_stationary, _with_ten(prey, f"K = 100\n{either}")),
        "predator-prey, K = 500": (mesolve.quasi_stationary, _with_ten(prey, f"K = 500\n{either}")),
        "predator-prey, K = 100, passage": (mesolve.first_passage, _with_ten(prey, f"K = 100\n{either}")),
        "gene expression, stationary": (mesolve.stationary, _with_ten(gene, "")),
    }
    print("| Scheme | With ten sensitivities | Without | Ratio |")
    for name, (solver, scheme) in calls.items():
        names = [f"k{k}" for k in range(10)]
        report(name, partial(solver, scheme, sensitivity=names), partial(solver, scheme))


def _seasonal_chain(name: str) -> tuple[Any, Any, Any, float]:
    """For a case of seasons.json: the generator's steady and seasonal parts, a first law, and the rates' swing."""
    size = {"seasonal-sis": 401, "square-wave": 301, "seasonal-arrivals": 201}[name]
    n = np.arange(size, dtype=np.float64)
    up, down, step, centre = {
        "seasonal-sis": (n * (400 - n) / 200, n, 1, 200),
        "square-wave": (n, n * (n - 1) / 200, 2, 100),
        "seasonal-arrivals": (20 + 0 * n, n, 1, 20),
    }[name]
    up = np.append(up[:-1], 0.0)
    seasonal = sparse.diags_array([up[:-1], -up], offsets=[-1, 0]).tocsr()
    steady = sparse.diags_array([down[step:], -down], offsets=[step, 0]).tocsr()
    return steady, seasonal, stats.poisson.pmf(n, centre) + 1e-100, 0.25


def _by_runge_kutta(case: dict[str, Any], rtol: float) -> bool:
    """Whole periods until the case's values are right. The peer is told the cut, the switches and when to stop."""
    steady, seasonal, law, swing = _seasonal_chain(case["name"])
    exact = 10.0 ** np.array([value["log10"] for value in case["values"]])

    def change(t: float, y: Any, level: float) -> Any:
        wave = level if case["name"] == "square-wave" else math.sin(math.pi * t / 2)
        return steady @ y + (1 + swing * wave) * (seasonal @ y)

    for _ in range(20):
        if has_end := case["call"] == "quasi_stationary":
            law[0] = 1e-100
        law /= law.sum()
        for span, level in (((0, 2), 1), ((2, 4), -1)):
            law = integrate.solve_ivp(change, span, law, "DOP853", span[1:], args=(level,), rtol=rtol, atol=1e-200).y[
                :, 0
            ]
        found = 4 / law[:1] if has_end else law[[value["at"]["A"] for value in case["values"]]]
        if np.abs(found / exact - 1).max() <= case["rtol"]:
            return True
    return False


def period() -> None:
    print("| Case | mesolve | DOP853, at the loosest tolerance that is enough | Ratio |")
    for case in json.loads((_DATA / "seasons.json").read_text()):
        rtol = next(rtol for rtol in 10.0 ** -np.arange(4, 14) if _by_runge_kutta(case, rtol))
        ours = partial(getattr(mesolve, case["call"]), mesolve.parse(case["scheme"]), **case["options"])
        report(case["name"], ours, partial(_by_runge_kutta, case, rtol))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["outcomes", "sensitivity", "period"]:
        {"outcomes": outcomes, "sensitivity": sensitivity, "period": period}[part]()
