"""The propensities as smooth functions of the free counts n, split into leading and next order.

A channel is a reaction in one state of the environment. Its propensity is a coefficient g(n) times falling factorials
c(c-1)...(c-m+1) of the counts. The leading rate W has c^m in their place, and the next order is

    U = -W sum of m (m-1) / (2 c).

Any term of order 1/N inside g stays in W, which changes results by O(1/N) only.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.bursts import Draw
from mesolve.model.conservation import find_conservation
from mesolve.model.derivatives import DISCONTINUOUS, differentiate
from mesolve.model.expressions import COMPARISONS, Call, Name, Node, Number, mentions, number, to_text, walk
from mesolve.model.system import System
from mesolve.reference.wkb.scope import refuse_catastrophes
from mesolve.reference.wkb.several_species.environment import discrete_species, generic_states, transitions

# Coefficients are taken just inside the boundary, where roots and quotients of counts still have a value.
_INSIDE = 1e-40


class Burst(NamedTuple):
    channel: int
    species: int
    draw: Draw


class RateDerivatives(NamedTuple):
    """W, its gradient and U, indexed by state and channel. `curvature(w)` is the Hessian of the sum of w W."""

    leading: Floats
    gradient: Floats
    next_order: Floats
    curvature: Callable[[Floats], Floats]


class RateExpansion:
    """In state i of the environment the counts are `offsets[i] + n @ slopes`, and `free` numbers the species in n.

    Channel c is reaction `reactions[c]`. It takes the environment from `sources[c]` to `targets[c]`, and adds
    `jumps[c]` and its `bursts` to n. `present` marks the abundant species that have not died out.
    """

    def __init__(self, system: System) -> None:
        self.system, self.discrete = system, discrete_species(system)
        self.present: Bools = ~self.discrete
        preferred = (*np.flatnonzero(self.discrete).tolist(), *system.structure.species_in_until)
        conservation = find_conservation(system.changes, tuple(sorted({d.species for d in system.draws})), preferred)
        levels, channels = transitions(system, self.discrete)
        refuse_catastrophes(system, np.isin(np.arange(len(system.changes)), channels[:, 0]))
        few = self.discrete[conservation.free]
        self.free: Ints = conservation.free[~few]
        self.slopes: Floats = conservation.slopes[~few]
        corners = np.zeros((len(levels), len(system.species)))
        corners[:, self.discrete] = levels
        self.offsets: Floats = conservation.complete(corners[:, conservation.free], system.start)
        self._factored = {r: self._factor(r) for r in set(channels[:, 0].tolist())}
        self._select(channels)

    def restricted(self, present: Bools, n: Floats) -> Self:
        """The rates on the invariant face where only these species are present, with the totals that hold at n."""
        face = copy.copy(self)
        face.present, firing = present, self.firing(present)
        loose = {self.free.tolist().index(burst.species) for burst in self.bursts if firing[burst.channel]}
        jumps = self.jumps[firing].astype(np.int64)
        kept, slopes = np.empty(0, np.int64), np.empty((0, n.size))
        if jumps.any() or loose:
            conservation = find_conservation(jumps, tuple(sorted(loose)), ())
            kept, slopes = conservation.free, conservation.slopes
        face.free, face.slopes = self.free[kept], slopes @ self.slopes
        face.offsets = self.offsets + (n - n[kept] @ slopes) @ self.slopes
        face._select(np.column_stack([self.reactions, self.sources, self.targets])[firing])
        return face

    def _select(self, channels: Ints) -> None:
        system = self.system
        reactions, sources, targets = channels.T
        bursts = [draw for draw in system.draws if draw.law != "survivors" and draw.parameter > 0]
        moves = system.changes[reactions].any(axis=1) | np.isin(reactions, [draw.reaction for draw in bursts])
        self.reactions, self.sources, self.targets = reactions[moves], sources[moves], targets[moves]
        self.jumps: Floats = system.changes[self.reactions][:, self.free].astype(float)
        self.bursts = [
            Burst(c, draw.species, draw)
            for draw in bursts
            for c in np.flatnonzero(self.reactions == draw.reaction).tolist()
        ]
        self.floor: Floats = self.offsets.max(axis=0)
        orders = np.array([self._factored[r][1] for r in self.reactions]).reshape(-1, len(system.species))
        # Each channel lists only the few species that it has powers of, padded with the power 0.
        width = max(1, (orders > 0).sum(axis=1).max(initial=0))
        self._bases = np.argsort(orders == 0, axis=1, kind="stable")[:, :width]
        self._powers = np.take_along_axis(orders, self._bases, axis=1).astype(float)
        self._base_offsets = self.offsets[self.sources[:, None], self._bases]
        self._constants = np.ones(self.reactions.size)
        self._varying: dict[int, list[int]] = {}
        for c, (r, source) in enumerate(zip(self.reactions.tolist(), self.sources.tolist(), strict=True)):
            coefficient, counts = self._factored[r][0], self.offsets[source]
            if system.structure.mass_action[r]:
                few = zip(counts[self.discrete], system.reactants[r, self.discrete], strict=True)
                ways = math.prod(math.comb(round(count), needed) for count, needed in few)
                self._constants[c] = ways * math.exp(-sum(math.lgamma(m + 1) for m in self._powers[c]))
            if self._abundant_in(coefficient):
                self._varying.setdefault(source, []).append(c)
            else:
                self._constants[c] *= differentiate(system, [coefficient], counts, []).value.item()

    def _abundant_in(self, node: Node) -> bool:
        species = self.system.structure.names.species
        return any(name.name in species and not self.discrete[species[name.name]] for name in mentions(node))

    def _factor(self, r: int) -> tuple[Node, Ints]:
        """The coefficient g, and for each species the length m of its falling factorial."""
        system, rate = self.system, self.system.structure.expressions[r]
        for part in walk(rate):
            if isinstance(part, Call) and self._jumps_in_value(part):
                raise SolveError(
                    f"with several species wkb needs rates that are continuous in the counts, but line "
                    f"{rate.place.line} has '{to_text(part)[:60]}'. Use solve or simulate."
                )
        if system.structure.mass_action[r]:
            return rate, np.where(self.discrete, 0, system.reactants[r])
        factors, orders = list(_factors(rate)), np.zeros(len(system.species), np.int64)
        for s in np.flatnonzero(~self.discrete).tolist():
            count = Name(system.species[s])
            while (factor := Call("-", (count, number(orders[s]))) if orders[s] else count) in factors:
                factors.remove(factor)
                orders[s] += 1
        return reduce(lambda a, b: Call("*", (a, b)), factors or [Number("1")]), orders

    def _jumps_in_value(self, call: Call) -> bool:
        if call.function in COMPARISONS and isinstance(call.arguments[0], Name) and call.arguments[1] == Number("0"):
            return False
        return call.function in DISCONTINUOUS - {"and", "or", "not"} and self._abundant_in(call)

    def firing(self, present: Bools) -> Bools:
        """The channels that can fire while only these species are present."""
        states = generic_states(self.system) * present
        fires = np.zeros(self.reactions.size, bool)
        for source, counts in enumerate(self.offsets):
            states[:, self.discrete] = counts[self.discrete]
            fires |= (self.sources == source) & (self.system.propensities(states)[:, self.reactions] > 0).any(axis=0)
        return fires

    def closure(self, present: Bools) -> Bools:
        """These species, and all that they can give rise to: the smallest invariant face that holds them."""
        while True:
            firing = self.firing(present)
            made = np.count_nonzero(self.system.changes[self.reactions[firing]] > 0, axis=0) > 0
            made[[burst.species for burst in self.bursts if firing[burst.channel]]] = True
            if not (made & self.present & ~present).any():
                return present
            present = present | (made & self.present)

    def can_lose(self, absent: Bools) -> bool:
        """Whether some reaction takes the last of these species, and parity allows it. 2 A -> A never does."""
        system = self.system
        changes = system.changes[self.reactions][:, absent]
        if not any(absent[burst.species] for burst in self.bursts):
            steps = np.gcd.reduce(np.column_stack([changes, changes.sum(axis=1)]), axis=0)
            if (np.append(system.start[absent], system.start[absent].sum()) % np.maximum(steps, 1)).any():
                return False
        states = generic_states(system) * self.present
        for c in np.flatnonzero((changes <= 0).all(axis=1) & changes.any(axis=1)):
            states[:, self.discrete], states[:, absent] = self.offsets[self.sources[c], self.discrete], -changes[c]
            if (system.propensities(states)[:, self.reactions[c]] > 0).any():
                return True
        return False

    def counts(self, n: Floats) -> Floats:
        """Every abundant species' count. Where the environment holds some of them, this is the count with none held."""
        return np.asarray(self.floor + n @ self.slopes)

    def leading(self, n: Floats) -> Floats:
        """W, with a row for each row of n."""
        moved = n @ self.slopes
        rates = self._constants * ((self._base_offsets + moved[:, self._bases]) ** self._powers).prod(axis=2)
        for source, channels in self._varying.items():
            states = np.maximum(self.offsets[source] + moved, _INSIDE * ~self.discrete)
            rates[:, channels] *= np.maximum(differentiate(self.system, self._nodes(channels), states, []).value.T, 0)
        return np.asarray(rates)

    def derivatives(self, n: Floats, second: bool = True, slopes: Floats | None = None) -> RateDerivatives:
        """With respect to n; or along the rows of `slopes`, which are directions among all the counts."""
        moved, slopes = n @ self.slopes, self.slopes if slopes is None else slopes
        bases, m, size = self._base_offsets + moved[:, self._bases], self._powers, len(slopes)
        powers = [bases**m, m * bases ** np.maximum(m - 1, 0), m * (m - 1) * bases ** np.maximum(m - 2, 0)]
        directions, columns = slopes.T[self._bases], range(m.shape[1])

        def monomial(*by: int) -> Floats:
            return np.asarray(math.prod((powers[by.count(j)][..., j] for j in columns), start=self._constants))

        value, parts = monomial(), [monomial(j) for j in columns]
        gradient = sum(parts[j][..., None] * directions[:, j] for j in columns) + np.zeros(1)
        next_order = -sum(parts[j] * np.maximum(m[:, j] - 1, 0) for j in columns) / 2 + np.zeros(1)
        g, varying = np.ones_like(value), []
        for source, channels in self._varying.items():
            g[:, channels], slope, bend = self._coefficients(channels, self.offsets[source] + moved, slopes, second)
            varying.append((channels, gradient[:, channels], slope, bend))
        gradient *= g[..., None]
        for channels, _, slope, _ in varying:
            gradient[:, channels] += value[:, channels, None] * slope

        def curvature(weights: Floats) -> Floats:
            total = np.zeros((len(n), size, size))
            for j in columns:
                for k in columns:
                    pairs = (directions[:, j, :, None] * directions[:, k, None, :]).reshape(len(m), -1)
                    total += ((weights * g * monomial(j, k)) @ pairs).reshape(total.shape)
            for channels, plain, slope, bend in varying:
                crossed = (weights[:, channels, None] * plain).transpose(0, 2, 1) @ slope
                total += crossed + crossed.transpose(0, 2, 1)
                total += np.einsum("kc,ckab->kab", (weights * value)[:, channels], bend)
            return total

        return RateDerivatives(value * g, gradient, next_order * g, curvature)

    def _nodes(self, channels: list[int]) -> list[Node]:
        return [self._factored[self.reactions[c]][0] for c in channels]

    def _coefficients(
        self, channels: list[int], counts: Floats, slopes: Floats, second: bool
    ) -> tuple[Floats, Floats, Floats]:
        """g with its gradient and Hessian. Where it would be negative, all three are zero."""
        seeds = {self.system.species[s]: slopes[:, s] for s in np.flatnonzero(~self.discrete)}
        states = np.maximum(counts, _INSIDE * ~self.discrete)
        value, gradient, hessian = differentiate(self.system, self._nodes(channels), states, seeds, second=second)
        gradient[value < 0] = 0
        if hessian is not None:
            hessian[value < 0] = 0
        return np.maximum(value.T, 0), gradient.transpose(1, 0, 2), np.empty(0) if hessian is None else hessian


def _factors(node: Node) -> Iterator[Node]:
    """Terms whose product is the expression."""
    match node:
        case Call("*", (left, right)):
            yield from (*_factors(left), *_factors(right))
        case Call("/", (top, bottom)):
            yield from (*_factors(top), Call("/", (Number("1"), bottom)))
        case Call("binomial", (Name() as count, Number(text))) if text in tuple("123456789"):
            yield from (Call("-", (count, number(j))) if j else count for j in range(int(text)))
            yield number(1 / math.factorial(int(text)))
        case _:
            yield node
