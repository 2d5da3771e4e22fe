"""The closed forms of Méndez, Assaf, Horsthemke and Campos, with their misprints corrected, in mpmath.

Names in brackets are the labels of the paper's equations. The families are

    theta-logistic          A -> 2A (lam),  cA -> (c-d)A (mu),  N = (lam/mu)^(1/(c-1))
    theta-logistic-death    the same with A -> 0 (gamma),  R0 = lam/gamma
    von-bertalanffy         bA -> (b+1)A (lam),  A -> 0 (mu),  N = (mu b!/lam)^(1/(b-1))

Results are `mpf` numbers, which have no limit on the exponent. Nothing here uses mesolve.
"""

import math
from functools import cache

from mpmath import mp


def _root(value, degree):
    return mp.mpf(value) ** (mp.one / degree)


def carrying_capacity(a, b, c, d, lam, mu):
    """The fixed point of bA -> (b+a)A and cA -> (c-d)A."""
    return _root(lam * a * mp.factorial(c) / (mu * d * mp.factorial(b)), c - b)


def theta_logistic_count(t, start, r, K, c):
    return K / _root(1 - (1 - (mp.mpf(K) / start) ** (c - 1)) * mp.exp(-r * (c - 1) * t), c - 1)


def von_bertalanffy_count(t, start, mu, N, b):
    return 1 / _root(N ** (1 - b) - (N ** (1 - b) - start ** (1 - b)) * mp.exp((b - 1) * mu * t), b - 1)


def doomsday_time(start, mu, N, b):
    return -mp.log(1 - (mp.mpf(N) / start) ** (b - 1)) / (mu * (b - 1))


def optimal_path(p, c, d, R0=mp.inf):
    """q = n/N at the momentum p [eq:qac3, corrected]. With no linear death, R0 is infinite."""
    z = mp.exp(p)
    return _root(mp.factorial(c) * (z - 1 / mp.mpf(R0)) * z ** (d - 1) / sum(z**k for k in range(d)), c - 1)


@cache
def barrier(c, d, R0=mp.inf):
    """The action over N from the stable state to n = 0 [eq:Dsccas3, corrected]."""
    with mp.workdps(25):
        return mp.quad(lambda z: mp.re(optimal_path(mp.log(z), c, d, R0)) / z, [1 / mp.mpf(R0), 1])


def annihilation_mte(N, c, mu):
    """For d = c with no linear death [eq:met0]."""
    prefactor = mp.sqrt(2 * mp.pi * c / (c - 1)) / (mu * mp.mpf(N) ** (c - 0.5) * _root(mp.factorial(c - 1), 2 * c - 2))
    return prefactor * mp.exp(N * barrier(c, c))


def three_reaction_mte(N, c, d, R0, gamma):
    """With linear death [eq:MTEcas3]."""
    R0 = mp.mpf(R0)
    prefactor = mp.sqrt(2 * mp.pi * R0**c / (N * (c - 1) * (R0 - 1) * (R0**d - 1))) / gamma
    return prefactor * _root(R0 * d**c / (mp.factorial(c) * (R0 - 1) ** c), 2 * c - 2) * mp.exp(N * barrier(c, d, R0))


def wkb_law(n, N, c, d, R0=mp.inf):
    """The quasi-stationary or stationary law in the bulk [eq:QSD], with its integrals taken over p."""
    death, order = 1 / mp.mpf(R0), mp.factorial(c)

    def path(p):
        return optimal_path(p, c, d, R0)

    def transport(p):
        """Lambda dq/dp."""
        q, slope, up, down, crowd = path(p), mp.diff(path, p), mp.exp(p), death * mp.exp(-p), mp.exp(-d * p) / order
        h_p = q * (up - down) - d * q**c * crowd
        h_qp = up - down - c * d * q ** (c - 1) * crowd
        h_pp = q * (up + down) + d * d * q**c * crowd
        u = -c * (c - 1) / 2 * q ** (c - 1) * (crowd - 1 / order)
        return ((h_qp - u) * slope + h_pp / 2) / h_p - slope / q

    with mp.workdps(20):
        q = mp.mpf(n) / N
        end = mp.findroot(lambda p: path(p) ** (c - 1) - q ** (c - 1), (max(-20, mp.log(death)), 20), solver="bisect")
        action = end * q - mp.quad(path, [0, end], method="gauss-legendre")
        phi = mp.quad(transport, [0, end], method="gauss-legendre")
        return path(0) / q * mp.exp(-N * action - phi) / mp.sqrt(2 * mp.pi * N * mp.diff(path, 0))


def annihilation_tail(n, c, ratio):
    """P(n)/P(c) at small n, where `ratio` is lam/mu [recursivePDF]."""
    k = mp.mpf(n) / c
    return (c * mp.factorial(c) * ratio) ** k * mp.gamma(1 + k) / (ratio * n * mp.factorial(n))


def three_reaction_tail(n, R0, gamma):
    """P(n) times the MTE, at small n [eq:Pnrec2]."""
    return (mp.mpf(R0) ** n - 1) / (n * (R0 - 1) * gamma)


def abundance(n, K, c, d):
    """The exact stationary law for (c, d) = (2, 1), (3, 2) or (3, 1) [eq:Pss1, eq:Pn2, eq:Pn3]."""
    K, x = mp.mpf(K), mp.sqrt(8) * K
    if n < c - d:
        return mp.zero
    if (c, d) == (2, 1):
        return K**n / (mp.factorial(n) * mp.expm1(K))
    if (c, d) == (3, 2):
        return (x / 2) ** n * mp.besseli(abs(n - 2), x) / (mp.factorial(n) * _bessel_gap(K))
    return K ** (2 * n - 2) / (mp.factorial(n) * mp.factorial(n - 2) * mp.besseli(2, 2 * K))


def generating_function(p, K, c, d):
    """The sum of p^n P(n) for the same three laws."""
    K, x = mp.mpf(K), mp.sqrt(8) * K
    if (c, d) == (2, 1):
        return mp.expm1(K * p) / mp.expm1(K)
    if (c, d) == (3, 2):
        return ((1 + p) * mp.besseli(2, x * mp.sqrt(1 + p)) - mp.besseli(2, x)) / _bessel_gap(K)
    return p * mp.besseli(2, 2 * K * mp.sqrt(p)) / mp.besseli(2, 2 * K)


def mean_abundance(K, c, d):
    """The means of the same three laws [n1, n2, n3]."""
    K = mp.mpf(K)
    if (c, d) == (2, 1):
        return -K / mp.expm1(-K)
    if (c, d) == (3, 2):
        return 2 * K * mp.besseli(1, 4 * K) / _bessel_gap(K)
    return K * mp.besseli(1, 2 * K) / mp.besseli(2, 2 * K)


@cache
def _bessel_gap(K):
    return 2 * mp.besseli(2, 4 * K) - mp.besseli(2, mp.sqrt(8) * K)


def extinction_probability(n, N, b):
    """Q(n) for any b, as a ratio of sums [Qnf, corrected]."""
    terms, m = [mp.one], b - 1
    while m < max(n, N) or terms[-1] > 1e-25 * terms[max(n, int(N), b - 1) - b + 1]:
        m += 1
        terms.append(terms[-1] * N ** (b - 1) / math.perm(m - 1, b - 1))
    return mp.fsum(terms[max(0, n - b + 1) :]) / mp.fsum(terms)


def special_extinction_probability(n, N, b):
    """Q(n) for b = 2, 3 or 4 and n >= b, in special functions [Qn2, Qn3 corrected, Qn4]."""
    N, factorials = mp.mpf(N), mp.fprod(mp.factorial(n - k) for k in range(1, b))
    if b == 2:
        return mp.gammainc(n - 1, 0, N, regularized=True)
    if b == 3:
        return N ** (2 * n - 3) * mp.hyper([1], [n, n - 1], N**2) / (factorials * mp.besseli(1, 2 * N))
    theta = N**9 / 2 * mp.hyper([], [3, 2], N**3)
    return N ** (3 * n) * mp.hyper([1], [n, n - 1, n - 2], N**3) / (factorials * theta)


def misprinted_extinction_probability(n, N):
    """Q(n) for b = 3 as the paper prints it [Qn3], which is wrong."""
    series = mp.hyper([1], [n, n - 2], mp.mpf(N) ** 2)
    return mp.mpf(N) ** (2 * n - 4) * (n - 1) * (n - 2) * series / (mp.gamma(n) ** 2 * mp.besseli(2, 2 * N))


def wkb_extinction_probability(n, N, b):
    """Q(n) from the WKB action (b-1)(x log(x/N) - x + N) alone; not in the paper. Its error is O(N^-1/2).

    The steps Q(n) - Q(n+1) peak at n = N + (b-1)/2, so x is the count less b/2.
    """
    x = n - mp.mpf(b) / 2
    return mp.erfc(mp.sign(x - N) * mp.sqrt((b - 1) * (x * mp.log(x / N) - x + N))) / 2


def curvature(c, d, R0=mp.inf):
    """S2, which is N over the variance of the law."""
    death = 1 / mp.mpf(R0)
    return 2 * (c - 1) * (1 - death) / ((d + 1 - (d - 1) * death) * optimal_path(0, c, d, R0))


def small_count_law(n, N, c, d, R0=mp.inf):
    """The WKB law for 1 << n << N: [eq:pwkb2] with no linear death, and [eq:qsdc3] with it."""
    if mp.isinf(R0):
        phi = mp.log(c * mp.sqrt(mp.mpf(2) / (c + 1)))
        action = n * (c - 1) / mp.mpf(c) * (mp.log(n / (N * _root(mp.factorial(c), c - 1))) - 1)
    else:
        phi = mp.log(2 * d * mp.mpf(R0) ** c * (R0 - 1) / ((R0**d - 1) * (R0 * (d + 1) - d + 1))) / 2
        action = -n * mp.log(R0)
    peak = mp.sqrt(curvature(c, d, R0) / (2 * mp.pi * N))
    return peak * N * optimal_path(0, c, d, R0) / n * mp.exp(-N * barrier(c, d, R0) - action - phi)
