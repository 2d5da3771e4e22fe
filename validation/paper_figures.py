"""The paper's six figures with exact, WKB and simulated values, and the README's picture of the MTE.

Each function draws on an upper panel and a lower one that shows the differences, and returns the z-scores of its
simulated values against the exact ones.
"""

import math
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image
from scipy.sparse.linalg import eigs

import mesolve
from validation import closed_forms as paper
from validation.paper_models import theta_logistic, von_bertalanffy, with_capacity

COLOURS = ("#0072B2", "#D55E00", "#009E73")
EXACT = {"linewidth": 1.5}
WKB = {"linewidth": 1.3, "linestyle": (0, (4, 2.5))}
SIMULATED = {"linestyle": "", "marker": "o", "markersize": 4.5, "markerfacecolor": "white", "markeredgewidth": 1.1}
STYLE = {
    "font.size": 10,
    "mathtext.fontset": "dejavusans",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 2.4,
}
RUNS, EXTINCTIONS_PER_RUN = 32, 60
EVENTS_PER_POINT = 2.5e8
_ABUNDANCES = [(2, 1), (3, 2), (3, 1)]


def _legend(axes, labels, place):
    series = [Line2D([], [], color=colour, linewidth=4) for colour in COLOURS]
    methods = [Line2D([], [], color="0.2", **style) for style in (EXACT, WKB, SIMULATED)]
    axes.legend([*series, *methods], [*labels, "exact", "WKB", "simulated"], ncols=2, loc=place)


def _show_simulated(axes, x, mean, error, colour):
    axes.errorbar(x, mean, error, color=colour, elinewidth=1, zorder=3, **SIMULATED)


def _times(top, bottom, schemes, grid, simulated_at):
    """MTE curves. `schemes` maps a label to the scheme as a function of x. Only affordable points are simulated."""
    scores = []
    for colour, scheme_at in zip(COLOURS, schemes.values(), strict=True):
        exact = np.array([float(mesolve.quasi_stationary(scheme_at(x)).mte) for x in grid])
        wkb = np.array([float(mesolve.wkb(scheme_at(x)).mte) for x in grid])
        top.plot(grid, exact, color=colour, **EXACT)
        top.plot(grid, wkb, color=colour, **WKB)
        bottom.plot(grid, wkb / exact, color=colour, **WKB)
        for x in simulated_at:
            scheme = scheme_at(x)
            solved = mesolve.quasi_stationary(scheme)
            mte, duration = float(solved.mte), EXTINCTIONS_PER_RUN * float(solved.mte)
            if 2 * scheme.parameters["lam"] * solved.mean_count.item() * RUNS * duration < EVENTS_PER_POINT:
                options = {"runs": RUNS, "duration": duration, "rng": len(scores)}
                run = mesolve.simulate(scheme, histogram="quasi_stationary", **options)
                mean, error = float(run.mte), float(run.mte_error)
                _show_simulated(top, x, mean, error, colour)
                _show_simulated(bottom, x, mean / mte, error / mte, colour)
                scores.append((mean - mte) / error)
    top.set(yscale="log", ylabel="mean time to extinction")
    bottom.set(ylabel="ratio to exact")
    bottom.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    _legend(top, list(schemes), "upper left")
    return scores


def figure_1(top, bottom):
    top.set(title="A → 2A, cA → ∅ with μ = 3", xscale="log")
    bottom.set(xlabel="birth rate λ")
    schemes = {f"c = {c}": lambda lam, c=c: theta_logistic(1, c, c, lam=lam, mu=3) for c in (3, 4, 5)}
    return _times(top, bottom, schemes, np.geomspace(10, 1000, 41), np.geomspace(10, 1000, 9))


def figure_2(top, bottom):
    top.set(title="A → 2A, cA → ∅ with λ = 100")
    bottom.set(xlabel="carrying capacity K")
    schemes = {f"c = {c}": lambda K, c=c: with_capacity(K, c, c, lam=100) for c in (2, 3, 4)}
    return _times(top, bottom, schemes, np.linspace(3, 24, 43), range(4, 24))


def figure_3(top, bottom):
    scores, counts = [], np.arange(60, 141)
    for k, (colour, (c, d)) in enumerate(zip(COLOURS, _ABUNDANCES, strict=True)):
        scheme, sampled = with_capacity(100, c, d), np.arange(79 + k, 125, 3)
        exact, wkb = mesolve.stationary(scheme).probability, mesolve.wkb(scheme).probability
        run = mesolve.simulate(scheme, histogram="stationary", runs=RUNS, duration=1e4, rng=k).sel(A=sampled)
        top.plot(counts, exact.sel(A=counts), color=colour, **EXACT)
        top.plot(counts, wkb.sel(A=counts), color=colour, **WKB)
        _show_simulated(top, sampled, run.probability, run.probability_error, colour)
        bottom.plot(counts, (wkb / exact).sel(A=counts), color=colour, **WKB)
        _show_simulated(bottom, sampled, run.probability / exact, run.probability_error / exact, colour)
        scores += ((run.probability - exact) / run.probability_error).values.tolist()
    top.set(title="A → 2A, cA → (c−d)A with K = 100", ylabel="stationary probability", ylim=(0, 0.075))
    bottom.set(xlabel="population size n", ylabel="ratio to exact")
    bottom.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    _legend(top, [f"c = {c}, d = {d}" for c, d in _ABUNDANCES], "upper left")
    return scores


def figure_4(top, bottom):
    scores, grid = [], np.geomspace(1, 100, 41)
    for colour, (c, d) in zip(COLOURS, _ABUNDANCES, strict=True):
        exact = np.array([mesolve.stationary(with_capacity(K, c, d)).mean_count.item() for K in grid])
        laws = [mesolve.wkb(with_capacity(K, c, d)).probability for K in grid]
        wkb = np.array([float((law * law.A).sum(skipna=False) / law.sum(skipna=False)) for law in laws])
        top.plot(grid, exact / grid, color=colour, **EXACT)
        top.plot(grid, wkb / grid, color=colour, **WKB)
        bottom.plot(grid, wkb - grid, color=colour, **WKB)
        bottom.plot(grid, exact - grid, color=colour, **EXACT)
        for K, truth in zip(grid[::4], exact[::4], strict=True):
            options = {"runs": RUNS, "duration": min(2e4, 1e6 / K), "rng": len(scores)}
            run = mesolve.simulate(with_capacity(K, c, d), histogram="stationary", **options)
            mean, error = run.mean_count.item(), run.mean_count_error.item()
            _show_simulated(top, K, mean / K, error / K, colour)
            _show_simulated(bottom, K, mean - K, error, colour)
            scores.append((mean - truth) / error)
    top.set(title="A → 2A, cA → (c−d)A", xscale="log", ylabel="stationary mean / K")
    bottom.set(xlabel="carrying capacity K", ylabel="mean − K")
    _legend(top, [f"c = {c}, d = {d}" for c, d in _ABUNDANCES], "upper right")
    return scores


def figure_5(top, bottom):
    def scheme(R0, d):
        return with_capacity(20, 3, d, lam=600 * R0 / (R0 - 1), gamma=600 / (R0 - 1))

    top.set(title="A → 2A, A → ∅, 3A → (3−d)A with λ − γ = 600 and K = 20")
    bottom.set(xlabel="$R_0$ = λ/γ")
    schemes = {f"d = {d}": lambda R0, d=d: scheme(R0, d) for d in (1, 2, 3)}
    return _times(top, bottom, schemes, 1 + np.geomspace(0.1, 2.5, 41), np.arange(1.15, 3.5, 0.15))


def figure_6(top, bottom):
    scores, counts, runs = [], np.arange(70, 136), 16000
    for k, (colour, b) in enumerate(zip(COLOURS, (2, 3, 4), strict=True)):
        exact = mesolve.first_passage(von_bertalanffy(100, b), cover={"A": 140}).hit_probability
        wkb = np.array([float(paper.wkb_extinction_probability(int(n), 100, b)) for n in counts])
        top.plot(counts, exact.sel(A=counts), color=colour, **EXACT)
        top.plot(counts, wkb, color=colour, **WKB)
        bottom.plot(counts, wkb - exact.sel(A=counts), color=colour, **WKB)
        for n in range(86 + k, 118, 4):
            run = mesolve.simulate(von_bertalanffy(100, b, A=n), runs=runs, ceiling=200, rng=len(scores))
            fraction, truth = float(run.hit_probability), float(exact.sel(A=n))
            error = math.sqrt(truth * (1 - truth) / runs)
            _show_simulated(top, n, fraction, error, colour)
            _show_simulated(bottom, n, fraction - truth, error, colour)
            scores.append((fraction - truth) / error)
    misprint = [
        float(paper.misprinted_extinction_probability(n, 100) - paper.extinction_probability(n, 100, 3))
        for n in counts.tolist()
    ]
    bottom.plot(counts, misprint, color=COLOURS[1], linestyle=":", linewidth=1.5, label="b = 3 as printed")
    top.set(title="bA → (b+1)A, A → ∅ with μ = 6 and N = 100", ylabel="extinction probability Q(n)")
    bottom.set(xlabel="starting population n", ylabel="error")
    bottom.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    bottom.legend(loc="upper right")
    _legend(top, ["b = 2", "b = 3", "b = 4"], "upper right")
    return scores


def shift_and_invert_mte(scheme):
    """The textbook answer: ARPACK's eigenvalue nearest zero of the generator, without its absorbing state."""
    matrix, states = mesolve.generator(scheme, bounds={"A": int(3 * scheme.parameters["N"]) + 60})
    living = np.flatnonzero(states[:, 0] > 0)
    transient = matrix[living][:, living].T.tocsc()
    return -1 / eigs(transient, k=1, sigma=0, v0=np.ones(living.size), return_eigenvectors=False)[0].real


def mte_picture(top, bottom):
    sizes = np.arange(10, 121, 2)
    schemes = [theta_logistic(int(N), 2, 2) for N in sizes]
    exact = np.array([float(mesolve.quasi_stationary(scheme).mte) for scheme in schemes])
    wkb = np.array([float(mesolve.wkb(scheme).mte) for scheme in schemes])
    textbook = np.array([shift_and_invert_mte(scheme) for scheme in schemes])
    top.plot(sizes, exact, color=COLOURS[0], linewidth=2.6, label="mesolve, exact")
    top.plot(sizes, wkb, color="black", label="WKB theory", **WKB)
    bottom.plot(sizes, abs(wkb / exact - 1), color="black", **WKB)
    for chosen, marker, label in ((textbook > 0, "o", ""), (textbook < 0, "x", ", negative")):
        style = SIMULATED | {"marker": marker, "color": COLOURS[1]}
        top.plot(sizes[chosen], abs(textbook[chosen]), label=f"plain shift-and-invert{label}", **style)
        bottom.plot(sizes[chosen], abs(textbook / exact - 1)[chosen], **style)
    top.set(title="A → 2A at rate 1, 2A → ∅ at rate 1/N", yscale="log", ylabel="mean time to extinction")
    bottom.set(xlabel="population size N", yscale="log", ylabel="relative error", yticks=[1e-12, 1e-8, 1e-4, 1])
    top.legend(loc="upper left")
    return []


FIGURES = {
    **{f"figure-{k}": draw for k, draw in enumerate((figure_1, figure_2, figure_3, figure_4, figure_5, figure_6), 1)},
    "mte": mte_picture,
}


def render(name: str, folder: Path) -> list[float]:
    """Save one figure as a PNG with a small palette, and return its z-scores."""
    path = folder / f"{name}.png"
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(6.2, 5), layout="constrained")
        scores = FIGURES[name](*figure.subplots(2, sharex=True, height_ratios=(2.6, 1)))
        figure.align_ylabels()
        figure.savefig(path, dpi=150)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    small.save(path, optimize=True)
    return scores
