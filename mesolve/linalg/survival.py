"""The law of a chain given long survival, from one start state (the Yaglom limit).

With several communicating classes, the slowest to decay sets the rate. The law lives on that class
and on what it leads to; classes upstream of it die away.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools
from mesolve.linalg.chain import Chain, Factors
from mesolve.linalg.classes import Classes
from mesolve.linalg.krylov import Engine
from mesolve.linalg.perron import Decay, slowest_decay, spread
from mesolve.linalg.pinned import Factoriser, PinnedFactors
from mesolve.linalg.wide import Wide

_TIE = 1e-12
_SCREENING_STEPS, _SHARING_STEPS, _MOST_TIES = 40, 5000, 64


class Survival:
    """Every state of `chain` must be reachable from the start and lead to an exit."""

    def __init__(self, chain: Chain, engine: Engine, factorise: Factoriser, rtol: float) -> None:
        self.chain = chain
        self._engine, self._factorise, self._rtol = engine, factorise, rtol

    @cached_property
    def classes(self) -> Classes:
        return Classes(self.chain)

    def limit(self, start: int, whole: Callable[[], PinnedFactors], *, irreducible: bool) -> Decay:
        """`whole` gives the factors of the whole chain, should they be needed, and the same each time."""
        if irreducible:
            return slowest_decay(
                self.chain, whole(), whole().typical_occupation(), self._engine, self._factorise, self._rtol
            )
        _, tied = self.slowest_classes(np.ones(self.classes.count, np.bool_))
        # Of equally slow classes in a row, the last wins by a power of the time.
        depth = self.classes.marks_upstream(tied)
        winners = np.flatnonzero(tied & (depth == depth.max()))
        if winners.size > 1 and (depth.max() > 1 or winners.size > _MOST_TIES):
            raise SolveError(
                "several separate routes to the end decay at exactly the same rate, and mesolve cannot weigh "
                "them. Make the rates differ slightly, or use first_passage or evolve."
            )
        decays = [self._from_class(label) for label in winners.tolist()]
        return decays[0] if len(decays) == 1 else self._shared(start, whole(), winners.tolist(), decays)

    def decay_within(self, states: Bools, origin: int = 0) -> Decay:
        """The decay of these states alone. `origin` counts among them, and must lead to all."""
        chain = self.chain.restricted(states)
        factors = self._factorise(chain)
        guess = factors.left(Wide.indicator(chain.size, origin))
        decay = slowest_decay(chain, factors, guess, self._engine, self._factorise, self._rtol)
        return Decay(decay.law.scattered(self.chain.size, states), decay.time, decay.error)

    def slowest_classes(self, among: Bools) -> tuple[Wide, Bools]:
        """The longest decay time of these classes, each taken alone, and which classes have it."""
        labels, chain = self.classes.labels, self.chain
        sources = chain.sources()
        inner = labels[sources] == labels[chain.targets]
        exits = chain.exits + chain.rates[~inner].sum_by(sources[~inner], chain.size)
        apart = Chain.from_jumps(sources[inner], chain.targets[inner], chain.rates[inner], exits, chain.points)
        times, among = self._screen(apart, among)
        for label in np.flatnonzero(among & (self.classes.sizes() > 1)):
            times[label : label + 1] = self.decay_within(labels == label).time
        candidates = times[among]
        longest = candidates[int(np.argmax((candidates / candidates.sum()).to_float()))]
        return longest, among & ((times / longest).to_float() > 1 - _TIE)

    def _screen(self, apart: Chain, among: Bools) -> tuple[Wide, Bools]:
        """Bracket all classes' decay times at once, and drop those that cannot be the longest."""
        classes, factors = self.classes, self._factorise(apart)
        firsts = np.concatenate([[0], np.cumsum(classes.sizes())[:-1]])
        vector = Wide.indicator(apart.size, slice(None))
        for _ in range(_SCREENING_STEPS):
            before, vector = vector, factors.left(vector)
            ratios = (vector / before)[classes.order]
            logs = ratios.log10()
            lower, upper = np.minimum.reduceat(logs, firsts), np.maximum.reduceat(logs, firsts)
            among = among & (upper >= lower[among].max() - 1e-6)
            if np.count_nonzero(among & (upper > lower)) <= 1:
                break
        return ratios[firsts], among

    def _from_class(self, label: int) -> Decay:
        downstream = self.classes.marks_upstream(np.arange(self.classes.count) == label) > 0
        states = downstream[self.classes.labels]
        return self.decay_within(states, int(np.argmax(self.classes.labels[states] == label)))

    def _shared(self, start: int, factors: Factors, winners: list[int], decays: list[Decay]) -> Decay:
        """Equally slow classes side by side share the law, by how much each receives from the start."""
        labels, count = self.classes.labels, self.classes.count
        own = Wide.joined([d.law.sum_by(labels, count)[label] for d, label in zip(decays, winners, strict=True)])
        vector = factors.left(Wide.indicator(self.chain.size, start))
        history = [vector.sum_by(labels, count)[winners]]
        for step in range(1, _SHARING_STEPS):
            vector = factors.left(vector)
            history.append(vector.sum_by(labels, count)[winners])
            upstream = 1 - (history[-1] / own / vector.sum()).to_float().sum()
            if (change := max(spread(history[step], history[step * 3 // 4]), abs(upstream))) < _TIE:
                break
        shares, law = history[-1] / own, Wide.zeros(self.chain.size)
        for k, decay in enumerate(decays):
            law = law + decay.law * shares[k]
        return Decay(law.normalised(), decays[0].time, max(change, *(decay.error for decay in decays)))
