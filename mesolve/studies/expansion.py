"""Choose the sizes and the digits from which a quantity's asymptotic form is found.

Sizes first grow in doubles, which finds the scale cheaply and often the form. If more is wanted, rounds with many
digits follow, each with more sizes and twice as large, until the coefficients are known or the budget is spent.
"""

import math
from collections.abc import Iterator

from mesolve._errors import SolveError, TooLargeError
from mesolve.studies.cross_check import Theory
from mesolve.studies.extrapolation import Series
from mesolve.studies.forms import Form, best_form
from mesolve.studies.sampling import Sample, Sampler, digits_for, series_of, spread

FEWEST_POINTS, _WANTED_POINTS = 6, 11
# Growth stops at whichever comes first. Past this logarithm, its rounding costs more than a larger size gains.
_ENOUGH_LOG, _ENOUGH_SIZE, _ENOUGH_SIZE_WITH_NO_BARRIER = 1500.0, 2e6, 2000
# By the number of free species: the states at which to stop, and the same while the form has not settled.
_STATES = {1: (300_000, 1_000_000), 2: (150_000, 700_000), 3: (60_000, 120_000)}
_SHARES = ((0.58, 0.84, 0.92), (0.29, 0.42, 0.46, 0.67))
# In the units of `Sampler.cost`: for the digits that were asked for, and for more in search of fractions.
_BUDGET, _SPARE_BUDGET = 1_500_000, 400_000
_SPAN = 8
# With many digits, a right form fits far better than the first, and its a1 is known to far better than the second.
_TIGHT, _TIGHT_SHARE = 1e-8, 1e-5


class Expansion:
    """`form` is the best so far, with `terms` corrections, from the `samples`. These have `digits`, unless doubles."""

    def __init__(self, sampler: Sampler, terms: int, theory: Theory | None) -> None:
        self._sampler, self._terms, self.theory = sampler, terms, theory
        self.samples: dict[float, Sample] = {}
        self.digits: int | None = None
        self.agrees: bool | None = None
        self.form: Form
        self._is_doubted = False

    @property
    def series(self) -> Series:
        return series_of(self.samples).thinned()

    @property
    def is_settled(self) -> bool:
        """Whether the form is seen to hold. Few values in doubles cannot tell the unusual ones from each other."""
        form = self.form
        first = next(iter(form.corrections.values()))
        share = _TIGHT_SHARE if self._is_doubted else 0.02
        is_known = first.error <= share * max(abs(first.value), 1.0) and form.constant.error < share / 2
        return bool(is_known and (form.misfit < _TIGHT or (form.is_usual and not self._is_doubted)))

    def take(self, sizes: list[float]) -> None:
        self.samples = {size: self._sampler.sample(size) for size in sorted(sizes)}
        self._fit()

    def grow(self) -> None:
        sampler, misses, is_resolved = self._sampler, 0, False
        enough, most = _STATES[min(sampler.free, 3) or 1]
        for size in _ladder():
            if not (found := sampler.samples([size])):
                misses += 1
                if isinstance(sampler.latest_fault, TooLargeError) or misses >= (4 if self.samples else 10):
                    break
                continue
            self.samples, misses, sample = self.samples | found, 0, found[size]
            is_resolved = abs(sample.log) > _ENOUGH_LOG and len(self.samples) >= _WANTED_POINTS
            if size > _ENOUGH_SIZE_WITH_NO_BARRIER or sample.states >= enough:
                self._fit()
                is_resolved |= self.is_settled and not self.form.action.is_significant
            # With S and C known, more sizes below this one gain as much as a larger one, and cost less.
            most = min(most, 2 * enough) if self.agrees else most
            if is_resolved or sample.states >= most or (sample.states >= enough and self.is_settled):
                break
        # More sizes just below the largest are clear of the exponentially small terms that spoil the small ones.
        top = max(self.samples, default=0)
        unit = 10 if top >= 200 else 2 if top >= 40 else 1
        for shares in () if is_resolved or top > _ENOUGH_SIZE / 2 else _SHARES:
            sizes = {float(unit * round(top * share / unit)) for share in shares} - {0, *self.samples}
            self.samples |= sampler.samples(sorted(sizes))
            if len(self.samples) >= FEWEST_POINTS and self._fit().is_settled:
                break
        if len(self.samples) < FEWEST_POINTS:
            raise sampler.fault or SolveError(
                f"the state space grows too fast with {sampler.name} to choose its values. Give 8 or more yourself."
            )
        self._fit()

    def sharpen(self, digits: int, *, may_choose: bool, seeks_fractions: bool) -> None:
        """Aim at so many `digits` in each coefficient. Unless it `may_choose` sizes, only the digits are raised."""
        sampler, spent = self._sampler, 0.0
        if not sampler.takes_digits:
            return
        for sizes in self._rounds(digits) if may_choose else [sorted(self.samples)]:
            working = min(digits_for(sizes) + digits, 250)
            is_extra = bool(self.digits) and self._accuracy() >= digits
            if (spent := spent + sampler.cost(sizes, working)) > (_SPARE_BUDGET if is_extra else _BUDGET):
                return
            if len(samples := sampler.samples(sizes, working)) < max(FEWEST_POINTS, len(sizes) * (not may_choose)):
                return
            form = best_form(series_of(samples).thinned(), self._terms)
            self._is_doubted |= sampler.free == 1 and len(samples) >= _WANTED_POINTS
            if form.misfit < self.form.misfit:
                self.samples, self.digits, self.form = samples, working, form
            is_open = any(c.fraction() is None for c in self.form.corrections.values()) and seeks_fractions
            if self._accuracy() >= max(digits, (15 + 5 * self._terms) * is_open):
                return

    def _rounds(self, digits: int) -> Iterator[list[float]]:
        form, count = self.form, 14 + self._terms * 2 + digits // 3
        top = max(
            max(self.samples) / 2 if form.action.is_significant else 0, min(60 * count * 1.3, 4 * max(self.samples))
        )
        while top > 2 * count and self._sampler.cost(spread(top / _SPAN, top, count), 100) > _BUDGET / 6:
            top /= 1.3
        for _ in range(6):
            more = 0 if self.form.is_usual else count // 2
            yield spread(top / _SPAN / (1 + bool(more)), top, min(count + more, 64))
            top, count = 2 * top, count + 8

    def _accuracy(self) -> float:
        """The fewest digits of any correction; for one that vanishes, the places."""
        shares = [c.error / (abs(c.value) if c.is_significant else 1) for c in self.form.corrections.values()]
        return -math.log10(max(*shares, 1e-300)) if self.is_settled else -math.inf

    def _fit(self) -> "Expansion":
        whole = series_of(self.samples)
        parts = [whole.part(whole.sizes >= whole.sizes[-1] / span) for span in (6, 3.6)]
        choices = [part.thinned() for part in (whole, *(p for p in parts if FEWEST_POINTS <= len(p) < len(whole)))]
        self.form = min((best_form(part, self._terms) for part in choices), key=lambda form: form.rank)
        self.agrees = self.theory.agrees(whole) if self.theory else None
        if self.theory and self.agrees and self.form.constant.error > self.theory.constant.error:
            self.form = self.theory.form(whole, self._terms)
        return self


def _ladder() -> Iterator[float]:
    """5, 10, 15, 20, 30, 40, 60, ...: steps near sqrt(2), in round numbers."""
    yield 5.0
    size = 10.0
    while size < _ENOUGH_SIZE:
        yield from (size, 1.5 * size)
        size *= 2
