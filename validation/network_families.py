"""Random reaction networks whose answers are known without mesolve: from product forms, generating functions or mpmath.

Each family takes a `random.Random` and gives a `Case`.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from mpmath import mp

NAMES = "ABCD"


@dataclass
class Case:
    """`values` are (variable, where, exact value); the first is the main quantity. With none, there is no such law."""

    text: str
    call: str
    values: list = field(default_factory=list)
    fate: str | None = None
    cover: dict | None = None


def between(draw, low, high):
    """Log-uniform, with three digits."""
    return float(f"{math.exp(draw.uniform(math.log(low), math.log(high))):.3g}")


def species_count(draw):
    return draw.choices((1, 2, 3, 4), (3, 8, 3, 1))[0]


def queues(draw):
    """A Jackson network with one or two servers at each node. One in six is overloaded."""
    size = species_count(draw)
    names, routing = NAMES[:size], np.zeros((size, size))
    for i in range(size):
        if (j := draw.randrange(size)) != i or i + 1 < size:
            routing[i, (i + 1) % size if j == i else j] = draw.choice((0.25, 0.5, 1.0) if j >= i else (0.25, 0.5))
    arrivals = [between(draw, 0.3, 3) if i == 0 or not routing[:i, i].any() else 0.0 for i in range(size)]
    flows = mp.lu_solve(mp.matrix((np.eye(size) - routing.T).tolist()), mp.matrix(arrivals))
    loads = [between(draw, 0.02, (0.99, 0.8, 0.25, 0.06)[size - 1]) for _ in names]
    if is_overloaded := draw.random() < 1 / 6:
        loads[draw.randrange(size)] = between(draw, 1.02, 3)
    lines, state, chance, means = [], {}, mp.mpf(1), []
    for i, name in enumerate(names):
        servers = draw.choice((1, 1, 2))
        service = float(f"{float(flows[i]) / loads[i] / servers:.4g}")
        busy = f"*min({name}, 2)" * (servers == 2)
        lines += [f"0 -> {name} @ {arrivals[i]}"] * bool(arrivals[i])
        ends = [*zip(names, routing[i].tolist(), strict=True), ("0", 1 - float(routing[i].sum()))]
        lines += [f"{name} => {end} @ {service}*{share}{busy}" for end, share in ends if share]
        load, state[name] = flows[i] / service / servers, draw.randrange(3)
        empty = (1 - load) / (1 + load) if servers == 2 else 1 - load
        chance *= empty * load ** state[name] * (servers if state[name] else 1)
        means.append(("mean_count", {"species": name}, 2 * load / (1 - load**2) if servers == 2 else load / (1 - load)))
    return Case("\n".join(lines), "stationary", [] if is_overloaded else [("probability", state, chance), *means])


def complex_balanced(draw):
    """Cycles of complexes that carry one flux each at the means m, so that the law is a product of Poisson laws."""
    size = species_count(draw)
    names = NAMES[:size]
    means = [between(draw, 0.05, (300, 20, 1, 0.15)[size - 1]) for _ in names]
    units = [tuple(int(i == j) for j in range(size)) for i in range(size)]
    cycles = [[(0,) * size, unit] for unit in units]
    for _ in range(draw.randrange(3)):
        complexes = {tuple(draw.choices((0, 0, 1, 1, 2), k=size)) for _ in range(3)}
        cycles.append(sorted(complexes) * (len(complexes) > 1))
    lines = [f"m{name} = {mean}" for name, mean in zip(names, means, strict=True)]

    def side(counts):
        return " + ".join(f"{n} {name}" for n, name in zip(counts, names, strict=True) if n) or "0"

    for cycle in cycles:
        flux = between(draw, 0.1, 10)
        for taken, made in zip(cycle, cycle[1:] + cycle[:1], strict=True):
            ways = "".join(f"*{math.factorial(n)}/m{name}^{n}" for n, name in zip(taken, names, strict=True) if n)
            lines.append(f"{side(taken)} -> {side(made)} @ {flux}{ways}")
    means = list(map(mp.mpf, means))
    state = {name: int(mean) for name, mean in zip(names, means, strict=True)}
    values = [("probability", state, mp.fprod(map(poisson, state.values(), means)))]
    if size > 1:
        count = int(means[0] + 4 * mp.sqrt(means[0]) + 2)
        values.append(("marginal_A", {"A": count}, poisson(count, means[0])))
    report, mean, square = random_report(draw, names[:2], means, far=(300, 30, 8, 4)[size - 1])
    values += [("mean_count", {"species": "g"}, mean), ("variance", {"species": "g"}, square - mean**2)]
    return Case("\n".join([*lines, f"g = {report}", "report g"]), "stationary", values)


def poisson(count, mean):
    return mp.exp(-mean) * mean**count / mp.factorial(count)


def random_report(draw, names, means, far):
    """Its text, and its first two moments under independent Poisson laws."""
    kind, first = draw.randrange(4), means[0]
    if kind == 0:
        corner = [int(mean + 3 * mp.sqrt(mean)) + draw.randint(1, far) for mean in means[: len(names)]]
        chance = mp.fprod(mp.gammainc(n, 0, mean, regularized=True) for n, mean in zip(corner, means, strict=False))
        return " and ".join(f"{name} >= {n}" for name, n in zip(names, corner, strict=True)), chance, chance
    if kind == 1:
        base = mp.mpf(between(draw, 0.1, min(4, math.sqrt(1 + far / float(first)))))
        return f"{float(base)}^A", mp.exp(first * (base - 1)), mp.exp(first * (base**2 - 1))
    if kind == 2:
        return f"{2 * float(first)} - 3*A", -first, first**2 + 9 * first
    count = int(first + 3 * mp.sqrt(first)) + draw.randint(1, far)
    chance = poisson(count, first)
    return f"7*(A == {count})", 7 * chance, 49 * chance


def linear_queue(draw):
    """Births at a + b n and deaths at c + n: a hypergeometric law, whose tail is a power law at b = 1."""
    birth = draw.choice(
        (1.0, 1.0, 1.0, between(draw, 0.1, 0.9), 1 - between(draw, 1e-4, 0.1), 1 + between(draw, 1e-6, 1))
    )
    arrival, service = between(draw, 0.2, 5), draw.choice((0.5, 1, 1.5, 2, 3, 4.25, 6, 9, 15))
    text = f"0 -> A @ {arrival}\nA -> 2 A @ {birth!r}\nA => 0 @ A + {service}"
    a, b, c = map(mp.mpf, (arrival, birth, service))
    if b > 1 or (b == 1 and c <= a):
        return Case(text, "stationary")
    if b == 1 and c - a < 0.4:
        return linear_queue(draw)
    total = mp.hyp2f1(a / b, 1, c + 1, b)
    mean = a / (c + 1) * mp.hyp2f1(a / b + 1, 2, c + 2, b) / total if b < 1 or c - a > 1 else mp.inf
    return Case(text, "stationary", [("probability", {"A": 0}, 1 / total), ("mean_count", {"species": "A"}, mean)])


def branching(draw):
    """One to three types, perhaps with litters. Q is the least fixed point of the generating function."""
    size = draw.choices((1, 2, 3), (5, 5, 1))[0]
    names, kinds = NAMES[:size], [(i + 1) % size for i in range(size)]
    ratio = draw.choice((between(draw, 0.05, (0.99, 0.6, 0.15)[size - 1]), between(draw, (1.01, 2, 9)[size - 1], 30)))
    if size == 1 and draw.random() < 0.3:
        ratio = 1 + draw.choice((-1, 0, 1)) * between(draw, 1e-4, 1e-2)
    litter = between(draw, 0.3, 2) if size == 1 and abs(ratio - 1) > 0.3 and draw.random() < 0.4 else 0
    deaths = [between(draw, 0.5, 2) for _ in names]
    births = [ratio * death / (litter or 1) for death in deaths]
    lines = ["A = 1"]
    for name, kind, birth, death in zip(names, kinds, births, deaths, strict=True):
        young = f"geometric({litter}) " * bool(litter) + names[kind]
        lines += [f"{name} -> {name} + {young} @ {birth!r}", f"{name} -> 0 @ {death}"]
    # With one ratio for all types, all have the same Q.
    odds = mp.mpf(births[0]) / deaths[0]
    chance = min(1, (1 + litter) / (litter * (1 + odds)) if litter else 1 / odds)
    start = {name: int(name == "A") for name in names}
    values = [("hit_probability", start, chance)]
    if size == 1 and not litter:
        low, high = sorted((mp.mpf(births[0]), mp.mpf(deaths[0])))
        values.append(("mean_time", start, mp.inf if low == high else -mp.log(1 - low / high) / low))
    if chance < 1:
        return Case("\n".join(lines), "solve", values, "runaway")
    return Case("\n".join(lines), "first_passage", values)


def bursts(draw):
    """Geometric bursts give a negative binomial law. A species downstream has a mean that follows from it."""
    rate, size = between(draw, 0.2, 20), between(draw, 0.1, 10)
    text, values = f"0 -> geometric({size}) A @ {rate}\nA -> 0 @ 1", []
    if rate * size < 2 and size < 0.6 and draw.random() < 0.7:
        made = between(draw, 0.1, 1)
        text, values = (
            text + f"\nA -> A + B @ {made}\nB -> 0 @ 1",
            [("mean_count", {"species": "B"}, rate * size * made)],
        )
    count, failure = draw.randrange(8), mp.mpf(size) / (1 + mp.mpf(size))
    chance = mp.binomial(count + mp.mpf(rate) - 1, count) * (1 - failure) ** rate * failure**count
    moments = [("variance", {"species": "A"}, mp.mpf(rate) * size * (1 + mp.mpf(size)))]
    return Case(
        text, "stationary", [("marginal_A" if values else "probability", {"A": count}, chance), *moments, *values]
    )


def catastrophes(draw):
    """Linear growth until a catastrophe wipes it out; or immigration against ones that spare some."""
    birth, strike = between(draw, 0.2, 50), between(draw, 0.1, 10)
    if draw.random() < 0.5:
        kept = draw.choice((0, 0.25, 0.5))
        text = f"0 -> A @ {birth}\nA -> 0 @ 1\nall A -> survivors({kept}) A @ {strike}"
        return Case(text, "stationary", [("mean_count", {"species": "A"}, birth / (1 + mp.mpf(strike) * (1 - kept)))])
    if birth == 1:
        return catastrophes(draw)
    b = mp.mpf(birth)

    def alive(time):
        return mp.exp(-strike * time) * (b - 1) / (b - mp.exp((1 - b) * time))

    mean = mp.quad(alive, [0, 0.01, 0.1, 1, 10, 100, mp.inf])
    text = f"A -> 2 A @ {birth}\nA -> 0 @ 1\nall A -> 0 @ {strike}\nA = 1"
    return Case(text, "first_passage", [("hit_probability", {"A": 1}, 1), ("mean_time", {"A": 1}, mean)])


def switches(draw):
    """A gene that switches, whose law is a beta mixture of Poisson laws; or growth in a switching environment."""
    on, off = between(draw, 0.05, 20), between(draw, 0.05, 20)
    if draw.random() < 0.6:
        rate = between(draw, 1, 300)
        text = f"H <-> G @ {on}, {off}\nG -> G + A @ {rate}\nA -> 0 @ 1\nG = 1"
        empty, mean = mp.hyp1f1(on, mp.mpf(on) + off, -rate), rate * mp.mpf(on) / (mp.mpf(on) + off)
        return Case(
            text,
            "solve",
            [("marginal_A", {"A": 0}, empty), ("mean_count", {"species": "A"}, mean)],
            "persistence",
            {"A": 0},
        )
    # Births and deaths only while the gene is on are a change of clock.
    birth = draw.choice((between(draw, 0.1, 0.9), between(draw, 1.1, 10)))
    if draw.random() < 0.5:
        text = f"H <-> G @ {on}, {off}\nA -> 2 A @ {birth}*G\nA -> 0 @ G\nG = 1\nA = 2\nuntil A == 0"
        return Case(text, "first_passage", [("hit_probability", {"A": 2, "G": 1}, min(1, 1 / mp.mpf(birth)) ** 2)])
    birth, on = between(draw, 3, 10), between(draw, 2, 10)
    text = f"H <-> G @ {on}, {on}\nA -> 2 A @ {birth}*G\nA -> 0 @ 1\nG = 1\nA = 1\nuntil A == 0"
    return Case(text, "solve", [("hit_probability", {"A": 1, "G": 1}, _extinction_in_seasons(birth, on))], "runaway")


def _extinction_in_seasons(birth, switch):
    """By a matrix continued fraction from three depths, extrapolated with the tail's known exponent."""
    power = switch * (birth - 2) / (birth - 1)

    def truncated(top):
        a = b = 0.0
        for n in range(top, 0, -1):
            # Q[n] = R Q[n - 1], with R the solution of (exit rates - switching - births R) R = deaths.
            p, q, r, s = n * (birth + 1 - birth * a) + switch, -switch - n * birth * b, -switch, n + switch
            scale = n / (p * s - q * r)
            a, b = s * scale, -q * scale
        return a + b

    values = [truncated(2000 * 2**k) for k in range(4)]
    for k in range(3):
        factor = 2 ** min(power + k, 50)
        values = [(factor * later - earlier) / (factor - 1) for earlier, later in itertools.pairwise(values)]
    return values[0]


def mixed_targets(draw):
    """A walk between two ends, of which one or both are the target; perhaps beside a species that only counts."""
    size, bias = draw.randint(3, 400), mp.mpf(between(draw, 0.5, 2))
    start = draw.randint(1, size - 1)
    lines = [f"A + B -> 2 A @ {float(bias)}", "A + B -> 2 B @ 1", f"A = {start}", f"B = {size - start}", "until B == 0"]
    where = {"A": start, "B": size - start}
    if draw.random() < 0.5:
        lines = [f"A => 2 A @ {float(bias)}", "A => 0 @ 1", f"A = {start}", f"until A >= {size}"]
        where = {"A": start}
    if draw.random() < 0.3:
        lines, where = [*lines, draw.choice(("0 -> C @ 1", "A -> A + C @ 0.5"))], where | {"C": 0}
    chance = mp.mpf(start) / size if bias == 1 else (1 - bias**-start) / (1 - bias**-size)
    return Case("\n".join(lines), "solve", [("hit_probability", where, chance)], "mixed")


def competing_types(draw):
    """Types that mutate in a cycle and share one capacity. Their total is a birth-death chain, solved in mpmath."""
    size = draw.choices((1, 2, 3), (5, 8, 1))[0]
    names, growth = NAMES[:size], between(draw, (0.5, 1.5, 6)[size - 1], 12)
    capacity = draw.randint(2, (300, 30, 3)[size - 1])
    crowding, lines = abs(growth - 1) / capacity + 0.01, [f"A = {capacity}"]
    for name, following in zip(names, names[1:] + names[0], strict=True):
        lines += [f"{name} -> 2 {name} @ {growth}", f"{name} => 0 @ {name}*(1 + {crowding!r}*({'+'.join(names)} - 1))"]
        lines += [f"{name} -> {following} @ {between(draw, 0.05, 2)}"] * (size > 1)
    if size < 3 and draw.random() < 0.2:
        lines += ["A -> A + Z @ 1", f"until {'+'.join(names)} == 0"]
    top = 3 * capacity + 200
    law, time = [mp.mpf(1) / top] * top, 0
    for _ in range(400):
        remaining, times = mp.mpf(1), [0]
        for n, weight in enumerate(law, 1):
            times.append((remaining + growth * (n - 1) * times[-1]) / (n * (1 + mp.mpf(crowding) * (n - 1))))
            remaining = max(remaining - weight, 0)
        earlier, time = time, mp.fsum(times)
        law = [value / time for value in times[1:]]
        if abs(earlier / time - 1) < 1e-14:
            break
    return Case("\n".join(lines), "solve", [("mte", {}, time)], "extinction")


FAMILIES = [
    queues,
    complex_balanced,
    linear_queue,
    branching,
    bursts,
    catastrophes,
    switches,
    mixed_targets,
    competing_types,
]
