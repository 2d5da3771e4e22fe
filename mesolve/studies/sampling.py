"""Exact values of one quantity at sizes that a study chooses, with as many digits as it asks for, within a budget."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import gmpy2
import numpy as np

from mesolve._errors import Error, SolveError, TooLargeError
from mesolve._multiprecision import working_digits
from mesolve._progress import announce
from mesolve.markov.sensitivity import ACCURACY
from mesolve.model.scheme import Scheme, system_of, with_until
from mesolve.results.solution import Solution
from mesolve.solvers.options import DEFAULT_RTOL, Options
from mesolve.studies.extrapolation import MOST_DIGITS, Series, logarithms
from mesolve.studies.question import Question, finest_rtol
from mesolve.studies.sweep.grid import point_text
from mesolve.studies.sweep.points import SOLUTIONS

# Sizes are multiples of the largest of these that leaves enough, so that N/2, N/3 or 0.1*N are whole numbers too.
_UNITS = (600, 300, 60, 20, 10, 2, 1)


class Sample(NamedTuple):
    """The natural logarithm of a value, the error of that, and the states that it took."""

    log: Any
    noise: float
    states: int


class Sampler:
    """Along the parameter `name`. `others` gives the other swept values at each of its own, listed counts included.

    A cost is in units of one state of one species with many digits, which is about 30 microseconds.
    """

    def __init__(
        self,
        question: Question,
        name: str,
        options: Mapping[str, Any],
        others: Callable[[float], dict[str, float]] = lambda _: {},
    ) -> None:
        self.question, self.name, self._others = question, name, others
        self._scheme = with_until(question.scheme, options.get("until"))
        self._may_loosen = options.get("rtol") is None
        given = {key: value for key, value in options.items() if value is not None and key not in ("until", "digits")}
        given |= {"deep_tail": False, "relaxation": question.quantity == "relaxation_time"}
        if isinstance(question.source.label, str):
            given["sensitivity"] = [question.source.label]
        given.setdefault("rtol", finest_rtol(question.scheme))
        self.options = Options(**given)
        is_plain = not self.options.sensitivity and self.options.period is None and self.options.method != "iterative"
        self.takes_digits = is_plain and question.source.solver != "outcomes"
        self.free = len(question.free)
        self.fault: Error | None = None
        self.latest_fault: Error | None = None
        self.states: dict[float, int] = {}

    def point(self, value: float) -> dict[str, float]:
        others = self._others(value)
        return {key: others[key] for key in others.keys() - self.question.count_axes.keys()} | {self.name: value}

    def state(self, value: float) -> dict[str, int]:
        """The counts that are meant, by free species; none for the start state."""
        listed = {species: int(self._others(value)[species]) for species in self.question.count_axes}
        return listed | self.question.state_at(self.point(value))

    def sample(self, value: float, digits: int | None = None) -> Sample:
        announce(place := point_text({self.name: value}))
        try:
            scheme, state = self._scheme.with_values(**self.point(value)), self.state(value)
            solution = self._solution(scheme, state, digits)
            self.states[value] = solution.details["states"]
            return self._picked(solution, state)
        except Error as error:
            raise type(error)(f"at {place}: {error}") from None

    def samples(self, values: Iterable[float], digits: int | None = None) -> dict[float, Sample]:
        """Values that fail are passed over: a scheme may need an even size, say."""
        found = {}
        for value in values:
            try:
                found[value] = self.sample(value, digits)
            except Error as error:
                self.fault, self.latest_fault = self.fault or error, error
                if isinstance(error, TooLargeError):
                    break
        return found

    def cost(self, values: Iterable[float], digits: int | None) -> float:
        """A forecast, from how the states have grown so far."""
        known = sorted(self.states, key=self.states.__getitem__)
        (near, far), most = (known[(len(known) - 1) // 2], known[-1]), self.states[known[-1]]
        growth = math.log(most / self.states[near]) / math.log(far / near) if near != far else self.free
        growth = max(min(growth, self.free + 1), -self.free - 1)
        states = most * (np.array(list(values)) / far) ** growth
        if not digits:
            return float((100 + states * (0.03 if self.free == 1 else 0.1 * self.free**2)).sum())
        states = states * (1 + digits / 100) ** (self.free - 1) + 3 * digits
        return float((200 + (states if self.free == 1 else 0.1 * states ** (1.3 + 0.2 * self.free))).sum())

    def _solution(self, scheme: Scheme, state: dict[str, int], digits: int | None) -> Solution:
        cover = dict(self.options.cover or {})
        cover |= {name: max(count, cover.get(name, 0)) for name, count in state.items()}
        options, solve = replace(self.options, cover=cover or None), SOLUTIONS[self.question.source.solver]
        if digits:
            return solve(scheme, replace(options, digits=digits, rtol=DEFAULT_RTOL))
        try:
            return solve(scheme, options)
        except SolveError as error:
            if not self._may_loosen or options.rtol >= DEFAULT_RTOL or isinstance(error, TooLargeError):
                raise
        solution = solve(scheme, replace(options, rtol=DEFAULT_RTOL))
        self.options = replace(self.options, rtol=DEFAULT_RTOL)
        return solution

    def _picked(self, solution: Solution, state: dict[str, int]) -> Sample:
        question, quantity, states = self.question, self.question.quantity, solution.details["states"]
        plain, log10, text = (
            self._value(solution, question.named(name), state)
            for name in (quantity, f"log10_{quantity}", f"{quantity}_digits")
        )
        if plain is None:
            raise SolveError(f"there is no {quantity}: the scheme's fate is '{solution.details.get('fate')}'.")
        error = solution.scalars["error_estimate"]
        if self.options.sensitivity:
            log10, error = math.log10(abs(plain)) if plain else math.nan, max(error, ACCURACY)
        if not math.isfinite(log10):
            raise SolveError(f"the {quantity} is not a positive number. {solution.details.get('notes', '')}".strip())
        if text is not None:
            return Sample(*text_logarithm(text), states)
        log, noise = logarithms(np.array(log10), np.array(error))
        return Sample(gmpy2.mpfr(float(log)), float(noise), states)

    def _value(self, solution: Solution, name: str, state: dict[str, int]) -> Any:
        """None if the solution has no such variable."""
        system = system_of(solution.scheme)
        if name in solution.tables:
            return self.question.labelled(solution.to_dataset("states")[name]).item()
        if name in solution.by_species:
            return solution.by_species[name][solution.reported.index(str(self.question.species))]
        if name in solution.by_state:
            wanted = state or dict(zip(system.species, system.start.tolist(), strict=True))
            rows = np.all([solution.states[:, system.species.index(s)] == n for s, n in wanted.items()], axis=0)
            return solution.by_state[name][rows][0] if rows.any() else math.nan
        return solution.scalars.get(name)


def text_logarithm(text: str) -> tuple[Any, float]:
    """The natural logarithm of a `_digits` twin, and its noise."""
    digits = len(text.partition("e")[0].replace(".", "").lstrip("-0"))
    with working_digits(digits + 20):
        return gmpy2.log(gmpy2.mpfr(text)), 5 * 10.0 ** -min(digits, MOST_DIGITS)


def exact_sizes(values: list[float], *, is_inverse: bool) -> list[Fraction]:
    """With `is_inverse`, the size is one over the parameter."""
    return [Fraction(repr(float(value))) ** (-1 if is_inverse else 1) for value in values]


def series_of(samples: Mapping[float, Sample], *, is_inverse: bool = False) -> Series:
    values = sorted(samples, reverse=is_inverse)
    sizes = exact_sizes(values, is_inverse=is_inverse)
    return Series.of(sizes, [samples[value].log for value in values], [samples[value].noise for value in values])


def spread(low: float, top: float, count: int, units: Iterable[float] = _UNITS) -> list[float]:
    """About `count` round sizes up to `top`, in geometric steps where the rounding allows."""
    for unit in units:
        multiples = list(range(math.floor(top / unit), max(math.ceil(low / unit), 1) - 1, -1)[:1])
        while 0 < len(multiples) < count:
            last, ratio = multiples[-1], (low / unit / multiples[-1]) ** (1 / (count - len(multiples)))
            if (lower := min(round(last * ratio), last - 1)) < max(0.9 * low / unit, 1):
                break
            multiples.append(lower)
        if len(multiples) >= count:
            break
    return [float(f"{unit * multiple:.15g}") for multiple in reversed(multiples)]


def digits_for(sizes: list[float]) -> int:
    """Enough for the noise to stay below the last correction that so many sizes can resolve."""
    return min(25 + math.ceil(len(sizes) * math.log10(max(*sizes, 10)) * 0.8), MOST_DIGITS)
