"""The law that one period of the rates carries into a multiple of itself: x P = ρ x, for the monodromy matrix P.

Power iteration converges as fast as the chain relaxes, and Anderson's acceleration (J. ACM 12, 547, 1965) is applied to
the logarithms, so that every entry converges relative to itself. It cannot weigh modes that seldom exchange. For those
the law is split by the mode that was visited last. Each part is carried on its own, and the flows between the parts
make a tiny chain that gives their weights (iterative aggregation).
Where it is cheaper, P is formed row by row and eliminated like any chain.

The error is the residual times the largest ratio of error to residual that any iterate has shown.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mesolve._errors import NoQsdError, TooLargeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve._progress import announce
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.communicator import NO_STATES, SERIAL
from mesolve.linalg.perron import spread
from mesolve.linalg.propagation.monodromy import COARSEST, FINEST, Monodromy
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.basins import Basin, basins
from mesolve.markov.quasi_stationary import yaglom_limit
from mesolve.markov.stationary import stationary_law

# Products of a rate and a probability, for one law: some ten minutes.
MOST_WORK = 1e12
_FEWEST_PERIODS, _USUAL_STEPS = 4, 25
_MOST_STEPS, _STEPS_PER_REVIEW, _MEMORY, _MOST_SPLITS = 240, 8, 24, 6
_LARGEST_MATRIX = 1200
# An iterate spans enough periods for the fastest state to make so many jumps.
_LEAST_JUMPS = 30.0
# The share of a part that changes hands in another mode's core. Leaving none would need many short steps to refill it.
_HANDED_OVER = 63 / 64
_NOISY, _RETURNED, _RANGE = 1e-9, 1e-6, 1e6
# Up to this ratio of error to residual, plain iteration is fast.
_MILD = 5.0


@dataclass
class _Anderson:
    """`amplification` is the largest ratio of an iterate's distance from the latest to its residual."""

    amplification: float
    steps: list[Floats] = field(default_factory=list)
    residuals: list[Floats] = field(default_factory=list)

    def correction(self, residual: Floats) -> Floats:
        """What to add to the logarithm of the image."""
        size = np.abs(residual).max()
        if not size < 1:
            self.steps, self.residuals = [], []
            return np.zeros(residual.size)
        self.steps, self.residuals = self.steps[-_MEMORY:], [*self.residuals[-_MEMORY:], residual]
        # Far older iterates were off the linear range. Near the floor, a fit that does not help is one to rounding.
        while np.abs(self.residuals[0]).max() > _RANGE * size:
            del self.steps[0], self.residuals[0]
        correction = np.zeros(residual.size)
        if self.steps:
            changes, steps = np.diff(self.residuals, axis=0), np.array(self.steps)
            norms = np.linalg.norm(changes, axis=1) + 1e-300
            weights = np.linalg.lstsq((changes / norms[:, np.newaxis]).T, residual, rcond=1e-10)[0] / norms
            correction = -weights @ (steps + changes)
            correction /= max(np.abs(correction).max(), 1.0)
            distances = np.abs(np.cumsum(steps[::-1], axis=0)).max(axis=1)[::-1]
            sizes = np.abs(self.residuals[:-1]).max(axis=1)
            self.amplification = max(self.amplification, (distances / sizes)[sizes > _NOISY / 10].max(initial=1.0))
            if size < _NOISY and size > sizes[-1] / 3 and self.amplification < _MILD:
                correction[:] = 0.0
        self.steps.append(residual + correction)
        return correction


class FloquetSearch:
    """On the live states, which are one class and what it leads to. With a `restart`, what is lost returns there.

    `labels` are those of the classes. After `converge`, `error` is that of the law, as far as the iterates showed it.
    """

    def __init__(self, monodromy: Monodromy, classes: Classes, rtol: float, restart: int | None = None) -> None:
        self.monodromy, self._classes, self._rtol, self._restart = monodromy, classes, rtol, restart
        self._live, self._size = Wide.indicator(monodromy.live.size, monodromy.live), monodromy.live.size
        self._first = classes.labels == classes.labels[monodromy.live].max()
        self.periods = math.ceil(min(_LEAST_JUMPS / max(monodromy.jumps, 1e-300), 1e15))
        self.amplification, self.error, self._residual = 2.0, math.inf, 0.0
        self._basins: list[Basin] = []
        self._may_eliminate, self._is_eliminated = int(monodromy.live.sum()) <= _LARGEST_MATRIX, False
        if _FEWEST_PERIODS * monodromy.cost > MOST_WORK:
            raise self._too_long()

    def converge(self, guess: Wide) -> Wide:
        """The law at time 0."""
        guess = guess * self._live
        if not guess.mantissa[self._first].any():
            guess = self._live * Wide.indicator(self._size, self._first)
        law, self._residual = self._iterate(guess.normalised(), None)
        self.error = self.amplification * self._residual
        return law

    def through(self, law: Wide, times: Floats) -> list[Wide]:
        """At these times, of which the last is the period. Their steps are new ones, which puts the law to a test."""
        laws = self._carried(law, times)
        mismatch = spread(SERIAL, self._living(laws[-1])[0].normalised(), law)
        self._residual = max(self._residual, mismatch * (1 if self._is_eliminated else self.periods**0.5))
        self.error = max(self.error, self.amplification * self._residual)
        return laws

    def confirmed(self, law: Wide) -> float:
        """The error, by a second search from a perturbed law. A slow mode that was missed does not come back."""
        if self._is_eliminated:
            return self.error
        perturbed = law * Wide.of(np.random.default_rng(0).uniform(1, 2, self._size))
        distance = spread(SERIAL, self._iterate(perturbed.normalised(), law)[0], law)
        if distance > _RETURNED or self._is_eliminated:
            return max(self.error, distance)
        return max(self.error, self.amplification * self._residual)

    def _iterate(self, law: Wide, known: Wide | None) -> tuple[Wide, float]:
        """A law and its residual. It stops early once it is near a `known` law."""
        parts, weights = self._split(law)
        anderson, sizes, splits = _Anderson(self.amplification), list[float](), 0
        for step in range(_MOST_STEPS):
            if not sizes and (found := self._by_elimination()):
                return found
            images, weights, loss = self._image(parts, weights)
            residual = np.concatenate([_log_ratio(image, part) for image, part in zip(images, parts, strict=True)])
            law, size = _combined(images, weights), float(np.abs(residual).max())
            announce(f"{self._size:,} states, residual {size:.0e}")
            correction = anderson.correction(residual)
            self.amplification, error = anderson.amplification, anderson.amplification * size
            sizes.append(size)
            if known is not None and spread(SERIAL, law, known) <= _RETURNED:
                return law, size
            # Rounding sets a floor. It takes longer to accept one that is too high for the tolerance.
            patience = 3 if error <= self._rtol / 8 else _STEPS_PER_REVIEW
            is_stalled = size < _NOISY and min(sizes[-patience:]) > min(sizes[:-patience], default=math.inf) / 2
            is_done = error <= self._rtol / 30 or (
                is_stalled and (error <= self._rtol / 8 or self.amplification < _MILD)
            )
            is_due = len(sizes) % _STEPS_PER_REVIEW == 0
            if (is_done or is_due or step in (0, 2)) and splits < _MOST_SPLITS and self._has_new_modes(law, loss):
                splits, (parts, weights) = splits + 1, self._split(law)
                anderson, sizes = _Anderson(2.0), []
            elif is_done:
                return law, size
            elif is_stalled or (is_due and size >= _NOISY and not size < sizes[-_STEPS_PER_REVIEW] / 10):
                self.periods, parts = 2 * self.periods, images
                anderson, sizes = _Anderson(max(self.amplification / 2, 2.0)), []
            else:
                changes = np.exp(correction).reshape(len(images), -1)
                parts = [image * Wide.of(change) for image, change in zip(images, changes, strict=True)]
        return law, math.inf

    def _image(self, parts: list[Wide], weights: Wide) -> tuple[list[Wide], Wide, float]:
        """The parts after some periods, each with the sum 1; their weights; and the share that was lost."""
        if _FEWEST_PERIODS * self.periods * len(parts) * self.monodromy.cost > MOST_WORK:
            raise self._too_long()
        images, losses, period = [], Wide.zeros(len(parts)), np.array([self.monodromy.period])
        for k, part in enumerate(parts):
            image = part.normalised()
            for _ in range(self.periods):
                image, lost = self._living(self._carried(image, period)[0])
                losses[k : k + 1] = losses[k : k + 1] + lost
            images.append(image)
        if len(parts) > 1:
            images, weights = self._exchanged(images, losses, weights)
        return [image.normalised() for image in images], weights, float((losses * weights).sum().to_float()[0])

    def _exchanged(self, images: list[Wide], losses: Wide, weights: Wide) -> tuple[list[Wide], Wide]:
        count, cores = len(images), [basin.core for basin in self._basins]
        handed = [[image * Wide.of(_HANDED_OVER * core) for core in cores] for image in images]
        flows = Wide.joined([mass.sum() for row in handed for mass in row])
        first = int(np.argmax([self._first[basin.peak] for basin in self._basins]))
        origins, ends = np.divmod(np.arange(count**2), count)
        found = _perron(origins, ends, flows, losses, first, self._rtol)[0]
        weights = found if found.mantissa.all() else weights
        parts, anywhere = [], np.any(cores, axis=0)
        for k, image in enumerate(images):
            kept = image * Wide.of(1 - _HANDED_OVER * (anywhere & ~cores[k])) * weights[k : k + 1]
            parts.append(sum((handed[j][k] * weights[j : j + 1] for j in range(count) if j != k), kept))
        return parts, weights

    def _has_new_modes(self, law: Wide, loss: float) -> bool:
        """If so, they replace the old. Where most is lost within an iterate, no mode lasts long enough to matter."""
        found = basins(self.monodromy.mean, law, 3 * self.periods * self.monodromy.period) if loss < 0.5 else []
        if len(found) < 2:
            had_modes, self._basins = bool(self._basins) and loss >= 0.5, self._basins if loss < 0.5 else []
            return had_modes
        if all(any(basin.core[new.peak] for basin in self._basins) for new in found):
            return False
        if not any(self._first[basin.peak] for basin in found):
            found.append(Basin(int(np.argmax(np.where(self._first, law.log10(), -np.inf))), self._first, self._first))
        labels = self._classes.labels
        self._basins = [basin._replace(core=basin.core & (labels == labels[basin.peak])) for basin in found]
        return True

    def _split(self, law: Wide) -> tuple[list[Wide], Wide]:
        """A part lies only where its mode leads, or it would never settle."""
        classes, parts = self._classes, []
        for basin in self._basins:
            reached = classes.marks_upstream(classes.containing(basin.core))[classes.labels] > 0
            parts.append(law * Wide.indicator(self._size, basin.states & (reached | (self._restart is not None))))
        parts = parts or [law]
        return [part.normalised() for part in parts], Wide.joined([part.sum() for part in parts]).normalised()

    def _by_elimination(self) -> tuple[Wide, float] | None:
        rows, period = np.flatnonzero(self.monodromy.live), np.array([self.monodromy.period])
        if not self._may_eliminate or _USUAL_STEPS * self.periods * max(len(self._basins), 1) < rows.size:
            return None
        self._may_eliminate = False
        if rows.size * self.monodromy.cost > MOST_WORK / 2:
            return None
        pairs = [self._living(self._carried(Wide.indicator(self._size, row), period, COARSEST)[0]) for row in rows]
        chances, losses = Wide.joined([pair[0][rows] for pair in pairs]), Wide.joined([pair[1] for pair in pairs])
        start = int(np.argmax(self._first[rows]))
        law, error = _perron(*np.divmod(np.arange(rows.size**2), rows.size), chances, losses, start, self._rtol)
        law = law.scattered(self._size, rows)
        # Entries of P that are lost below the range of a step, or a survival lost next to 1, would show here.
        mismatch = spread(SERIAL, self._living(self._carried(law, period)[0])[0].normalised(), law)
        if not max(error, mismatch) <= self._rtol / 10:
            return None
        self._is_eliminated, self.amplification = True, 2.0
        return law, max(error, mismatch)

    def _carried(self, law: Wide, times: Floats, finest: float = FINEST) -> list[Wide]:
        if (laws := self.monodromy.laws_at(Wide.joined([law, Wide.zeros(1)]), times, MOST_WORK, finest)) is None:
            raise self._too_long()
        return laws

    def _living(self, law: Wide) -> tuple[Wide, Wide]:
        """The part on the live states, and the sum of the rest."""
        living, lost = law[:-1] * self._live, law[np.append(~self.monodromy.live, True)].sum()
        if self._restart is None:
            return living, lost
        return living + Wide.indicator(self._size, self._restart) * lost, Wide.zeros(1)

    def _too_long(self) -> TooLargeError:
        periods = f" and relaxes over {self.periods:,} periods or more" if self.periods > 1 else ""
        return TooLargeError(
            f"following the periodic rates would take too long: the chain has {self._size:,} states, makes up to "
            f"{self.monodromy.jumps:.1e} jumps in a period{periods}. Use a smaller population; or if the period is far "
            "shorter than the relaxation time, the mean rates."
        )


def _perron(origins: Ints, ends: Ints, chances: Wide, losses: Wide, start: int, rtol: float) -> tuple[Wide, float]:
    """The left eigenvector of a matrix of chances, which is also that of the chain that has them as its rates."""
    size, solver = len(losses), LinearSolver("scipy", rtol)
    chain = Chain.from_jumps(origins, ends, chances, losses, np.arange(size)[:, np.newaxis])
    classes = Classes(chain)
    if not losses.mantissa.any():
        return stationary_law(chain, classes, np.arange(size) == start, NO_STATES, solver).law, 0.0
    if not classes.states_leading_to(losses.mantissa > 0).all():
        return Wide.zeros(size), math.inf
    reached: Bools = classes.marks_upstream(classes.containing(np.array([start])))[classes.labels] > 0
    try:
        decay = yaglom_limit(RegenerativeFactors(chain, reached, NO_STATES, solver, rtol), classes, start)
    except NoQsdError:
        return Wide.zeros(size), math.inf
    return decay.law, decay.confirmed()


def _combined(parts: list[Wide], weights: Wide) -> Wide:
    return sum((part * weights[k : k + 1] for k, part in enumerate(parts[1:], 1)), parts[0] * weights[:1])


def _log_ratio(a: Wide, b: Wide) -> Floats:
    """0 where both are 0, and inf where one is."""
    both, either = (a.mantissa > 0) & (b.mantissa > 0), (a.mantissa > 0) | (b.mantissa > 0)
    logs = np.where(either, np.inf, 0.0)
    logs[both] = (a[both] / b[both]).log10() * math.log(10)
    return logs
