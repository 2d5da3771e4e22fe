"""N ln(exact/WKB) for the MTE of schemes with several species. It tends to a constant if the error falls like 1/N.

python -m validation.wkb_convergence [NAME]...
"""

import math
import sys

import mesolve


def written(text):
    return lambda N: mesolve.parse(text.replace("; ", "\n"), N=N)


def toggle_switch(N):
    return mesolve.parse(f"{mesolve.load('toggle-switch', v=N)}\nuntil Y - X >= 3*v/4")


PATCHES = "A -> 2 A @ 2; B -> 2 B @ 1.5; A -> 0 @ 1; B -> 0 @ 1; 2 A -> A @ 2/N; 2 B -> B @ 2/N; A <-> B @ m, m; A = N"
GENE = "G0 -> G1 @ 5*N*(0.02 + (P/N)^2); G1 -> G0 @ 5*N; G1 -> G1 + P @ 2.2*N; P -> 0 @ 1; G0 = 1; P = 2*N"
LOGISTIC = "A -> 2 A @ 2; B -> 2 B @ 2; A -> 0 @ 1; B -> 0 @ 1; 2 A -> A @ 2/N; 2 B -> B @ 2/N; A = N; B = N"

# Each scheme as a function of N, with the smallest N at which it is shown.
SCHEMES = {
    "`two-types`, with K = N": (lambda N: mesolve.load("two-types", K=N), 50),
    "`endemic-sir`": (lambda N: mesolve.load("endemic-sir", N=N), 100),
    "`predator-prey`, with K = N": (lambda N: mesolve.load("predator-prey", K=N), 200),
    "`toggle-switch`, with v = N, until Y − X ≥ 3v/4": (toggle_switch, 100),
    "Two patches": (written(f"{PATCHES}; m = 0.2"), 40),
    "Two patches, with very fast migration": (written(f"{PATCHES}; m = 10000"), 40),
    "Allee effect, with juveniles and adults": (
        written("2 A -> 2 A + J @ 10/N; J -> A @ 8; 3 A -> 2 A @ 24/N^2; A -> 0 @ 1; A = N"),
        40,
    ),
    "A gene that its protein turns on": (written(f"{GENE}; until P <= N/5"), 200),
    "A gene that two of its proteins bind to": (
        written(
            "G0 + 2 P -> G1 @ 10/N; G1 -> G0 + 2 P @ 5*N; G0 -> G0 + geometric(1) P @ 0.05*N; "
            "G1 -> G1 + geometric(1) P @ 2.3*N; P -> 0 @ 1; G0 = 1; P = 2*N; until P <= N/5"
        ),
        400,
    ),
    "Extinction in a switching environment": (
        written(
            "0 -> E @ N*(1 - E); E -> 0 @ 2*N; A -> 2 A @ 1 + 3*E; A -> 0 @ 1; 2 A -> A @ 2/N; A = N; until A == 0"
        ),
        100,
    ),
    "Litters of random size, in two stages": (
        written("A -> A + poisson(2) J @ 2; J -> A @ 4; J -> 0 @ 4; A -> 0 @ 1; 2 A -> A @ 2/N; A = N"),
        30,
    ),
    "Two competitors, until either dies out": (
        written(f"{LOGISTIC}; A + B -> A @ 0.3/N; A + B -> B @ 0.3/N; until A == 0 or B == 0"),
        50,
    ),
    "A threshold that a jump can pass": (
        written("0 -> A @ N/2; A -> 2 B @ 1; B -> 0 @ 1; A = N/2; B = N; until B >= 2*N"),
        40,
    ),
}


def scaled_error(scheme_at, N):
    scheme = scheme_at(N)
    exact = mesolve.quasi_stationary(scheme, rtol=1e-6)
    return N * math.log(10) * float(exact.log10_mte - mesolve.wkb(scheme).log10_mte)


def main():
    print("| Scheme | N | At N | At 2N | At 4N |\n|---|---|---|---|---|")
    for name, (scheme_at, N) in SCHEMES.items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            errors = [f"{scaled_error(scheme_at, N * factor):.2f}".replace("-", "−") for factor in (1, 2, 4)]
            print(f"| {name} | {N} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    main()
