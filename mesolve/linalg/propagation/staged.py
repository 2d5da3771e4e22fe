"""A generator some of whose reactions draw several species, and are multiplied into a law one species at a time.

Each state has one jump to itself for each such reaction, with the rate of all its outcomes within the window. So the
outflows, and whatever scales a reaction's rates, need know nothing of the stages. A product leaves those jumps out, and
spreads their flux over the outcomes instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Ints
from mesolve._memory import require_memory
from mesolve.linalg.chain import Chain
from mesolve.linalg.communicator import NO_STATES
from mesolve.linalg.elimination import analyse
from mesolve.linalg.propagation.generator import FLUSH, ROUNDING, RateMatrix, Runs
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.staged.chain import StagedChain
from mesolve.linalg.staged.doubles import TiledStage, spread_doubles
from mesolve.linalg.staged.jumps import StagedJumps
from mesolve.linalg.staged.solver import StagedSolver, product_seconds
from mesolve.linalg.staged.vanishing import is_memoryless
from mesolve.linalg.wide import Wide

_WORK_PER_REACTION, _WORK_PER_CELL, _WORK_PER_TERM = 100_000, 16, 0.15
_PRODUCTS_PER_SOLVE, _BYTES_PER_STATE = 50, 2000
# By elimination through vanishing states, with two species: seconds for each state, to factorise and to solve.
_ELIMINATION = (3e-5, 1e-6)
# Paths with more staged jumps than this are cut into excursions from the mode. The second is the accuracy required.
_MANY_JUMPS, _RTOL = 100, 1e-9


class Outcomes(NamedTuple):
    """One reaction's `jumps` in the generator, one for each source of its `term`, and the chance `inside` of each."""

    jumps: Ints
    term: StagedJumps
    inside: Floats
    stages: list[TiledStage]


@dataclass
class StagedMatrix(RateMatrix):
    outcomes: tuple[Outcomes, ...] = ()
    is_staged = True

    @cached_property
    def _listed(self) -> RateMatrix:
        return super().part(np.flatnonzero(self.sources != self.targets))

    @cached_property
    def runs(self) -> Runs:
        return self._listed.runs

    @property
    def work(self) -> int:
        work = super().work
        for part in self.outcomes:
            per_cell = (_WORK_PER_CELL + _WORK_PER_TERM * x.entries / x.stage.width for x in part.stages)
            work += _WORK_PER_REACTION + int(part.term.cells * sum(per_cell))
        return work

    @cached_property
    def chain(self) -> Chain:
        rates = map(Wide.of, self._propensities)
        terms = (replace(x.term, sources=x.term.sources._replace(weights=next(rates))) for x in self.outcomes)
        return StagedChain(self._listed.chain, tuple(terms))

    def part(self, jumps: Ints) -> RateMatrix:
        """It has the outflow of its staged reactions, and not their inflow."""
        return StagedMatrix(self.sources[jumps], self.targets[jumps], self.rates[jumps], self.points)

    def with_rates(self, rates: Floats) -> RateMatrix:
        return replace(self, rates=rates)

    def staged_jumps(self) -> list[int]:
        return [int(part.jumps[0]) for part in self.outcomes]

    def add_staged_inflow(self, k: int, scale: float, law: Floats, result: Floats) -> None:
        term, stages = self.outcomes[k].term, self.outcomes[k].stages
        box, fluxes = np.zeros(term.cells), law.take(term.sources.rows) * self._propensities[k]
        # The stages' cutoff is relative to the largest flux.
        unit = max(float(fluxes.max()), -float(fluxes.min()), FLUSH)
        box[term.sources.cells] = fluxes / unit
        landed = spread_doubles(stages, box, len(term.origins)).take(term.landings.cells)
        result[slice(self.size) if landed.size == self.size else term.landings.rows] += scale * unit * landed

    @cached_property
    def _propensities(self) -> list[Floats]:
        return [self.rates[part.jumps] / part.inside for part in self.outcomes]


class StagedInverse:
    """Left solves with a staged chain, each entry right to `error`."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._factors = chain, list[RegenerativeFactors]()

    @property
    def error(self) -> float:
        return self._factors[0].error

    def left(self, source: Wide) -> Wide:
        if not self._factors:
            self._factors.append(self._factorised(int(np.argmax(source.log10()))))
        return self._factors[0].left(source)

    def _factorised(self, mode: int) -> RegenerativeFactors:
        chain, everywhere, solver = self._chain, np.ones(self._chain.size, np.bool_), StagedSolver("auto", _RTOL)
        assert isinstance(chain, StagedChain)
        jumps = (chain.staged_average(Wide.indicator(chain.size, everywhere)) / chain.exits).to_float()[mode]
        modes = np.array([mode]) if jumps > _MANY_JUMPS else NO_STATES
        solver.traps_left = 0
        return RegenerativeFactors(chain, everywhere, modes, solver, ROUNDING)


def inverse_seconds(chain: Chain, held: int) -> tuple[float, float]:
    """The rough times to factorise and to solve once. Raises if so many inverses would not fit in memory."""
    assert isinstance(chain, StagedChain)
    plan = analyse(chain.listed)
    costs = [(plan.seconds, _PRODUCTS_PER_SOLVE * product_seconds(chain, plan))]
    if chain.points.shape[1] == 2 and is_memoryless(chain):
        costs.append((_ELIMINATION[0] * chain.size, _ELIMINATION[1] * chain.size))
    require_memory(held * (plan.bytes + _BYTES_PER_STATE * chain.size), "The factors", "")
    return min(costs, key=lambda cost: cost[1])
