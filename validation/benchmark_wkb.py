"""The accuracy and CPU time of `wkb` on schemes with several species whose action is known.

python -m validation.benchmark_wkb
"""

import math
import time

import numpy as np
from scipy.optimize import brentq

import mesolve
from validation.wkb_convergence import written

SIR = "0 -> S @ N; S -> 0 @ 1; S + I -> 2 I @ 4/N; I -> 0 @ 2; S = N/2; I = N/4; until I == 0"
TOGGLE = "0 -> X @ 3*N/(1 + (Y/N)^2); 0 -> Y @ 3*N/(1 + (X/N)^2); X -> 0 @ 1; Y -> 0 @ 1; X = 3*N"
TWO_GROUPS = (
    "S + I -> 2 I @ 1/N; S + J -> I + J @ 1/N; T + I -> J + I @ 4/N; T + J -> 2 J @ 4/N; I -> S @ 1; J -> T @ 1; "
    "I = N/4; J = N/4; S = N/2 - I; T = N/2 - J; until I + J == 0"
)
# The scheme, and S, p and C in MTE = C N^p exp(S N), from a separate calculation that was checked against exact MTEs.
KNOWN = {
    "SIS in two groups": (TWO_GROUPS, 0.25203870, -0.5, 3.1707),
    "Endemic SIR": (SIR, 0.05609958, -0.5, 9.847),
    "Toggle switch": (f"{TOGGLE}; until Y - X >= 2*N", 0.09118196, 0, 24.839),
}
N = 1000


def groups(count):
    """An SIS epidemic among equal groups with the contact rates m, and its action over N.

    That is mean(ln(1 + m D)) - D, where D > 0 solves mean(m / (1 + m D)) = 1.
    """
    contacts = np.linspace(0.5, 6, count)
    lines = [f"infected = {' + '.join(f'I{i}' for i in range(count))}; until infected == 0"]
    for i, m in enumerate(contacts):
        lines.append(f"S{i} -> I{i} @ {m}*infected/N; I{i} -> S{i} @ 1; I{i} = 1; S{i} = N/{count} - I{i}")
    root = brentq(lambda x: np.mean(contacts / (1 + contacts * x)) - 1, 0, 1, xtol=1e-15)
    return "; ".join(lines), np.mean(np.log1p(contacts * root)) - root


def main():
    mesolve.wkb(written(SIR)(100))
    print("| Scheme | S | Its relative error | C | Its relative error | CPU time |\n|---|---|---|---|---|---|")
    for name, (text, action, power, constant) in (KNOWN | {"SIS in 20 groups": (*groups(20), -0.5, None)}).items():
        started = time.process_time()
        result = mesolve.wkb(written(text)(N))
        seconds, found = time.process_time() - started, float(result.action) / N
        factor = math.exp(math.log(10) * float(result.log10_mte) - found * N) / N**power
        errors = f"{abs(found / action - 1):.0e}", f"{abs(factor / constant - 1):.0e}" if constant else ""
        print(f"| {name} | {found:.10f} | {errors[0]} | {factor:.5f} | {errors[1]} | {seconds:.1f} s |")


if __name__ == "__main__":
    main()
