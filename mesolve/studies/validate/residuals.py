"""Turn observations into series that are independent standard normal deviates if the scheme is right.

An observation x with the law F gets a u that is uniform between F(x - 1) and F(x), and then the deviate with that
quantile (Dunn and Smyth 1996). Each species is taken given those before it, and each row of a run given the rows
before it (Rosenblatt 1952), so correlations of both kinds are allowed for exactly. Long-run samples have no times to
condition on, and are thinned until they are independent.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from mesolve._kernels import Floats, Ints
from mesolve.model.scheme import Scheme, system_of
from mesolve.model.system import System
from mesolve.studies.data.observations import EVENTS, LONG_RUN, PASSAGE_TIMES, SNAPSHOTS, TRAJECTORIES, Observations
from mesolve.studies.likelihood.events import events_of
from mesolve.studies.likelihood.long_run import LongRunModel, correlation_time, is_ordered
from mesolve.studies.likelihood.passage import passage_law
from mesolve.studies.likelihood.segments import grouped, reduced
from mesolve.studies.likelihood.transitions import TransitionModel
from mesolve.studies.validate.rounding import resolution, unrounded

MOST_SAMPLES = 5_000_000
# Samples this many correlation times apart are correlated by about exp(-5).
_SPACING = 2.5
_MOST_PANELS, _MOST_POINTS = 4, 300


@dataclass
class ResidualSeries:
    """`rows` are those of the data. `moments` are the exact and observed mean, then variance, in the data's own units.

    `groups` numbers the times of snapshots. `signs` has, for each further test, a sign for each score that was
    known before it: that of the change to be expected, of the run's score before, or of an earlier species' score.
    """

    name: str
    scores: Floats
    rows: Ints
    moments: tuple[float, float, float, float] | None = None
    groups: Ints | None = None
    signs: dict[str, Floats] = field(default_factory=dict)


@dataclass
class Panel:
    """A curve for the plot. `spread` is one standard deviation of what is observed."""

    title: str
    x_title: str
    x: Floats
    exact: Floats
    observed: Floats
    spread: Floats
    is_probability: bool = True


@dataclass
class Residuals:
    """`log_probabilities` is by row of the data."""

    log_probabilities: Floats
    series: list[ResidualSeries] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def residuals_of(scheme: Scheme, data: Observations, rng: np.random.Generator) -> Residuals:
    if data.kind == PASSAGE_TIMES:
        return passage_residuals(scheme, data, rng)
    system = system_of(scheme) if data.kind == LONG_RUN else reduced(system_of(scheme), data.species)
    return _event_residuals(system, data, rng) if data.kind == EVENTS else _count_residuals(scheme, system, data, rng)


def _scores(parts: Floats, rng: np.random.Generator) -> Floats:
    """`parts` has the weights below, at and above each observation."""
    share, total = rng.random(parts.shape[1]), np.maximum(parts.sum(axis=0), 1e-300)
    lower, upper = (parts[0] + share * parts[1]) / total, (parts[2] + (1 - share) * parts[1]) / total
    return np.asarray(np.sign(upper - lower) * special.ndtri(np.clip(np.minimum(lower, upper), 1e-300, 0.5)))


def _samples(found: Residuals, data: Observations, order: Floats | Ints, rng: np.random.Generator) -> Ints:
    """The row of each independent, possible sample. Sorting by `order` keeps the file's order out of the result."""
    weights = data.weights * (found.log_probabilities > -np.inf)
    if is_ordered(data) and (tau := correlation_time(data.counts)) > 1:
        stride = min(math.ceil(_SPACING * tau), weights.size)
        weights = weights * (np.arange(weights.size) % stride == stride - 1)
        found.notes.append(
            f"Neighbouring rows are correlated, so one in {stride:,} is tested: {weights.sum():,} in all."
        )
        if weights.sum() < 30:
            found.notes.append("That is too few to judge the correlation, and so the p-value. Use a longer run.")
    elif data.kind == LONG_RUN and not is_ordered(data):
        found.notes.append("The samples are sorted or tallied, so they are taken to be independent.")
    elif data.kind == SNAPSHOTS and data.runs.any() and len(runs := grouped(data.runs)) < weights.size:
        weights = weights * np.isin(np.arange(weights.size), [rows[k % rows.size] for k, rows in enumerate(runs)])
        found.notes.append("Rows of one run are correlated, so one row of each run is tested, at each time in turn.")
    if (total := weights.sum(dtype=np.float64)) > MOST_SAMPLES:
        weights = rng.binomial(weights, MOST_SAMPLES / total)
        found.notes.append(f"A random {weights.sum():,} of the samples are tested.")
    rows = np.argsort(order, kind="stable")
    return np.repeat(rows, weights[rows])


def passage_residuals(
    scheme: Scheme, data: Observations, rng: np.random.Generator, *, are_the_quickest: bool = False
) -> Residuals:
    """With `are_the_quickest`, the law is that given a hit by the longest of the times."""
    widths = resolution(data.times) * data.hit
    # By row: the start of the interval that its time stands for, the time, and the end.
    law = passage_law(scheme, np.maximum(data.times + np.outer([-0.5, 0, 0.5], widths), 0.0))
    reached, left = np.exp(law.log_reached), np.exp(law.log_survival)
    within = np.maximum(np.where(reached[2] < 0.5, reached[2] - reached[0], left[0] - left[2]), 0.0)
    found = Residuals(law.log_densities(data.hit)[1])
    rounded_to_0 = (data.times == 0) & (within > 0)
    found.log_probabilities[rounded_to_0] = np.log(within[rounded_to_0] / widths[rounded_to_0])
    if data.hit.any() and (width := np.median(widths[data.hit])) > np.median(data.times[data.hit]) / 100:
        found.notes.append(f"The times count as rounded to the nearest {width:g}, not up or down.")
    rows = _samples(found, data, data.times, rng)
    if are_the_quickest:
        found.log_probabilities -= law.log_reached.max()
        rows, left = rows[:-1], reached.max() - reached
    parts = np.array([reached[0], np.where(data.hit, within, left[2]), left[2] * data.hit])[:, rows]
    mean = float(np.average(data.times, weights=data.weights)) if data.hit.all() else math.nan
    found.series.append(ResidualSeries("passage time", _scores(parts, rng), rows, (law.mean, mean, math.nan, math.nan)))
    # The estimate of Kaplan and Meier, which takes in the runs that were cut short.
    order = np.lexsort((~data.hit, data.times))
    weights = data.weights[order].astype(np.float64)
    seen = np.cumprod(1 - weights * data.hit[order] / np.cumsum(weights[::-1])[::-1], dtype=np.float64)
    shown = np.unique(order.size - np.geomspace(1, order.size, _MOST_POINTS).round().astype(np.int64))
    shown = np.union1d(shown, np.linspace(0, order.size - 1, _MOST_POINTS).astype(np.int64))
    shown = shown[np.isfinite(data.times[order[shown]])]
    exact = left[1, order[shown]]
    spread = np.sqrt(exact * np.abs(1 - exact) / weights.sum())
    found.panels.append(Panel("survival", "time", data.times[order[shown]], exact, seen[shown], spread))
    return found


def _event_residuals(system: System, data: Observations, rng: np.random.Generator) -> Residuals:
    events = events_of(system, replace(data, times=unrounded(data, rng)))
    found = Residuals(events.log_densities(data.times.size))
    if (resolution(data.times)[events.rows] * events.rates.sum(axis=0)).mean() > 1:
        found.notes.append("The times are rounded to more than the mean wait, which blurs the tests. Use more digits.")
    timed = (events.rates.sum(axis=0) > 0) & (events.exposure < np.inf)
    waits, moved = events.exposure[timed], events.moved[timed]
    parts = np.array([-np.expm1(-waits), np.exp(-waits) * ~moved, np.exp(-waits) * moved])
    moments = (1.0, float(waits[moved].mean()), 1.0, float(waits[moved].var())) if moved.any() else None
    found.series.append(ResidualSeries("wait × total rate", _scores(parts, rng), events.rows[timed], moments))
    chosen = (events.rates[1] > 0) & (events.rates[0] + events.rates[2] > 0)
    found.series.append(
        ResidualSeries("choice of reaction", _scores(events.rates[:, chosen], rng), events.rows[chosen])
    )
    x = np.linspace(0, waits.max(initial=1.0), 60)
    seen = 1 - np.searchsorted(np.sort(waits), x) / max(waits.size, 1)
    spread = np.sqrt(np.exp(-x) * -np.expm1(-x) / max(waits.size, 1))
    found.panels.append(Panel("share of longer waits", "wait × total rate", x, np.exp(-x), seen, spread))
    return found


class _Predictions:
    """By tested species and target: the weights below, at and above its count, and the exact mean and variance."""

    def __init__(self, species: list[int], targets: Ints, *, keeps_laws: bool) -> None:
        self._species, self._targets, self._keeps_laws = species, targets, keeps_laws
        self.values = np.zeros((len(species), 5, len(targets)))
        self.laws: dict[int, tuple[Ints, Floats]] = {}

    def visit(self, rows: Ints, states: Ints, law: Floats) -> None:
        table, law = np.concatenate([self._targets[rows], states[law > 0][:, self._species]]), law[law > 0]
        if self._keeps_laws:
            self.laws[int(rows[0])] = table[rows.size :], law
        given = np.zeros(len(table), np.int64)
        for j, counts in enumerate(table.T):
            distinct, ranks = np.unique(counts, return_inverse=True)
            keys, cells = np.unique(given * distinct.size + ranks, return_inverse=True)
            masses, own = np.bincount(cells[rows.size :], law, keys.size).astype(np.float64), cells[: rows.size]
            blocks, values = keys // distinct.size, distinct[keys % distinct.size]
            masses = masses / np.maximum(np.bincount(blocks, masses), 1e-300)[blocks]
            means = np.bincount(blocks, masses * values)[blocks]
            variances = np.bincount(blocks, masses * (values - means) ** 2)[blocks]
            # Summed from both ends, so that both tails of the first species keep their digits.
            below, above = np.append(0, np.cumsum(masses)), np.append(np.cumsum(masses[::-1])[::-1], 0)
            first, last = np.searchsorted(blocks, blocks[own]), np.searchsorted(blocks, blocks[own], "right")
            parts = (below[own] - below[first], masses[own], above[own + 1] - above[last])
            self.values[j][:, rows], given = (*parts, means[own], variances[own]), cells


def _count_residuals(scheme: Scheme, system: System, data: Observations, rng: np.random.Generator) -> Residuals:
    # A species that a conservation law ties to those before it has nothing more to say.
    slopes, columns = system.conservation.slopes[:, list(data.species)], list[int]()
    for k in range(len(data.species)):
        columns += [k] * int(np.linalg.matrix_rank(slopes[:, [*columns, k]]) > len(columns))
    species = [data.species[k] for k in columns]
    if data.kind == LONG_RUN:
        long_run = LongRunModel(data)
        of_row, predictions = long_run.of_row, _Predictions(species, long_run.targets[:, columns], keeps_laws=True)
        found = Residuals(long_run.log_probabilities(scheme, predictions.visit))
        found.notes.append(f"The samples are compared with the {long_run.law_name}.")
    else:
        model = TransitionModel(scheme, system, data, prunes=False)
        _, targets, of_row = model.transitions
        keeps_laws = data.kind == SNAPSHOTS and np.unique(data.times).size <= 1000
        predictions = _Predictions(species, targets[:, columns], keeps_laws=keeps_laws)
        found = Residuals(model.log_probabilities(system, predictions.visit))
    if data.kind == TRAJECTORIES:
        rows = np.flatnonzero((of_row >= 0) & (found.log_probabilities > -np.inf))
    else:
        rows = _samples(found, data, of_row, rng)
    earlier: dict[str, Floats] = {}
    for j, (k, values) in enumerate(zip(columns, predictions.values, strict=True)):
        name, before = system.species[species[j]], ", ".join(system.species[s] for s in species[:j])
        found.panels += _panels(name, data, k, j, of_row, predictions)
        # A count that was certain would only add noise.
        if (used := rows[tested := values[4, of_row[rows]] > 1e-9]).size:
            counts, (means, variances) = data.counts[used, k], values[3:, of_row[used]]
            moments = (means.mean(), counts.mean(), variances.mean(), (counts - means).var())
            label = f"{name} given {before}" if before else name
            series = ResidualSeries(label, _scores(values[:3, of_row[used]], rng), used, moments)
            if data.kind == TRAJECTORIES:
                series.signs["memory"] = np.append(0, np.sign(series.scores[:-1]) * (np.diff(used) == 1))
                series.signs["drift"] = np.sign(means - data.counts[used - 1, k])
            elif data.kind == SNAPSHOTS:
                series.groups = np.unique(data.times[used], return_inverse=True)[1]
            series.signs |= {f"{other}-dependence": signs[tested] for other, signs in earlier.items()}
            earlier[name] = np.zeros(rows.size)
            earlier[name][tested] = np.sign(series.scores)
            found.series.append(series)
    return found


def _panels(name: str, data: Observations, k: int, j: int, of_row: Ints, predictions: _Predictions) -> list[Panel]:
    """The laws of column k, the j-th tested, at a few times; or else its values beside the predicted ones."""
    if not predictions.laws:
        rows = np.flatnonzero((of_row >= 0) & ((data.runs == data.runs[0]) | (data.kind == SNAPSHOTS)))[:_MOST_POINTS]
        rows = rows[np.argsort(data.times[rows])]
        means, variances = predictions.values[j, 3:][:, of_row[rows]]
        return [Panel(name, "time", data.times[rows], means, 1.0 * data.counts[rows, k], variances**0.5, False)]
    panels, groups = [], grouped(np.unique(data.times * (data.kind == SNAPSHOTS), return_inverse=True)[1])
    groups = groups[1:] if len(groups) > 1 and not data.times[groups[0][0]] else groups
    for g in np.unique(np.linspace(len(groups) - 1, 0, _MOST_PANELS).round().astype(np.int64)).tolist():
        rows = groups[g]
        (states, law), total = (
            predictions.laws[int(of_row[rows].min())],
            float(data.weights[rows].sum(dtype=np.float64)),
        )
        x, cells = np.unique(np.append(data.counts[rows, k], states[:, j]), return_inverse=True)
        exact = np.bincount(cells[rows.size :], law, x.size).astype(np.float64)
        seen = np.bincount(cells[: rows.size], data.weights[rows], x.size) / total
        shown, when = (seen > 0) | (exact > min(0.01 / total, 1e-4 * exact.max())), f" at t={data.times[rows[0]]:g}"
        spread = np.sqrt(exact * np.abs(1 - exact) / total)
        title = f"P({name}){when if data.kind == SNAPSHOTS else ''}"
        panels.append(Panel(title, name, 1.0 * x[shown], exact[shown], seen[shown], spread[shown]))
    return panels
