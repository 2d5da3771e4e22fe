"""The paper's schemes under the paper's own parameters, and results as numbers of any size."""

import math

from mpmath import mp

import mesolve


def theta_logistic(N, c, d, R0=math.inf, **values):
    """A -> 2A at rate 1 and cA -> (c-d)A; for a finite R0, A -> 2A at rate R0 and A -> 0 at rate 1."""
    if math.isinf(R0):
        return mesolve.load("theta-logistic", N=N, c=c, d=d, **values)
    return mesolve.load("theta-logistic-death", N=N, c=c, d=d, R0=R0, **values)


def with_capacity(K, c, d, lam=1, gamma=0):
    """The same scheme given by its carrying capacity, and started there."""
    mu = math.factorial(c) * (lam - gamma) / (d * K ** (c - 1))
    return theta_logistic(1, c, d, R0=1, lam=lam, gamma=gamma, mu=mu, A=max(c, round(K)))


def von_bertalanffy(N, b, **values):
    return mesolve.load("von-bertalanffy", N=N, b=b, mu=6, **values)


def value(result, name, n=None):
    """A variable, at the count n if it has one, from its log10 twin."""
    log10 = result[f"log10_{name}"]
    return mp.mpf(10) ** float(log10 if n is None else log10.sel(A=n))
