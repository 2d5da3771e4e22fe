"""Time `digits=100` against the same elimination written plainly in mpmath, and check that the digits agree.

python -m validation.benchmark_digits
"""

import time

import numpy as np
from mpmath import mp

import mesolve
from mesolve._multiprecision import filled, rounded, working_digits
from mesolve.linalg.multiprecision import PreciseChain, PreciseMatrix

DIGITS, GUARD, SIZE = 100, 20, 1000


def theta_logistic(n, top):
    return [(n + 1, mp.mpf(n))] * (n < top) + [(max(n - 2, 0), mp.mpf(n * (n - 1)) / (2 * SIZE))] * (n > 1)


def critical_sis(n, top):
    return [(n + 1, mp.mpf(n * (SIZE - n)) / SIZE)] * (n < top) + [(n - 1, mp.mpf(n))]


def plain_factors(jumps, top):
    """Grassmann, Taksar and Heyman's elimination of the states 1 to `top`. State 0 is the exit."""
    rows = {n: dict(jumps(n, top)) for n in range(1, top + 1)}
    pivots, columns = {}, {}
    for k, row in rows.items():
        pivots[k], columns[k] = mp.fsum(row.values()), {}
        for i in range(k + 1, min(k + 3, top + 1)):
            if k in rows[i]:
                share = columns[k][i] = rows[i].pop(k) / pivots[k]
                for j, rate in row.items():
                    if j != i:
                        rows[i][j] = rows[i].get(j, 0) + share * rate
    return rows, pivots, columns


def plain_solve(factors, source):
    (rows, pivots, columns), x = factors, dict(source)
    for k, row in rows.items():
        x[k] /= pivots[k]
        for j, rate in row.items():
            if j:
                x[j] += x[k] * rate
    for k in reversed(rows):
        for i, share in columns[k].items():
            x[k] += x[i] * share
    return x


def plain_decay(jumps, top):
    """Inverse iteration until every probability has settled, on a cut that is given. Returns the texts."""
    factors, law = plain_factors(jumps, top), dict.fromkeys(range(1, top + 1), mp.mpf(1))
    tolerance = mp.mpf(10) ** -(DIGITS + 6)
    while True:
        image = plain_solve(factors, law)
        mte = mp.fsum(image.values())
        before, law = law, {n: value / mte for n, value in image.items()}
        if all(abs(law[n] / before[n] - 1) < tolerance for n in law):
            return [mp.nstr(value, DIGITS, strip_zeros=False) for value in (mte, *law.values())]


def own_elimination(top):
    """The rates of `theta_logistic`, their elimination and one solve, as mesolve does them."""
    with working_digits(DIGITS + GUARD):
        n = np.arange(1, top + 1)
        births, deaths, exits = rounded(n), rounded(n * (n - 1)) / (2 * SIZE), filled(top)
        exits[1] = deaths[1]
        sources, targets = np.append(n[:-1], n[2:]) - 1, np.append(n[1:], n[:-2]) - 1
        chain = PreciseChain(sources, targets, np.append(births[:-1], deaths[2:]), exits, n[:, np.newaxis])
        return PreciseMatrix(chain, n > 0).factorise().left(filled(top, 1))


def timed(function, repeats=3):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def report(name, ours, theirs):
    print(f"{name:48} mesolve {ours:6.3f} s   mpmath {theirs:6.3f} s   ratio {theirs / ours:5.1f}", flush=True)


def main():
    mp.dps = DIGITS + GUARD
    cases = {"theta-logistic": ({}, theta_logistic), "sis": ({"R0": 1}, critical_sis)}
    for name, (values, jumps) in cases.items():
        scheme = mesolve.load(name, N=SIZE, **values)
        result, ours = timed(lambda scheme=scheme: mesolve.quasi_stationary(scheme, digits=DIGITS))
        top = result.attrs["states"] - 1
        texts, theirs = timed(lambda jumps=jumps, top=top: plain_decay(jumps, top), repeats=1 if values else 3)
        assert mp.mpf(texts[0]) == mp.mpf(result.mte_digits.item())
        report(f"{name}, N={SIZE}: the whole call", ours, theirs)
    top = 3000
    _, ours = timed(lambda: own_elimination(top))
    _, theirs = timed(lambda: plain_solve(plain_factors(theta_logistic, top), dict.fromkeys(range(1, top + 1), 1)))
    report(f"one elimination and solve, {top} states", ours, theirs)
    for size, digits in ((SIZE, 1000), (100_000, 100)):
        scheme = mesolve.load("theta-logistic", N=size)
        result, seconds = timed(lambda s=scheme, d=digits: mesolve.quasi_stationary(s, digits=d), repeats=1)
        print(f"theta-logistic, N={size}, {digits} digits: {result.attrs['states']:,} states, {seconds:.1f} s")
    result, seconds = timed(lambda: mesolve.quasi_stationary(mesolve.load("predator-prey", K=10), digits=30), repeats=1)
    print(f"predator-prey, K=10, 30 digits: {result.attrs['states']:,} states, {seconds:.1f} s")


if __name__ == "__main__":
    main()
