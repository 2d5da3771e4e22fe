"""Left and right solves by iteration, with a chain from which every state soon exits."""

import math
from typing import Any, Literal

import numpy as np

from mesolve._kernels import Bools, Floats
from mesolve.linalg import petsc
from mesolve.linalg.chain import Chain
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.directory import Transfer
from mesolve.linalg.iterative.aggregation import lumpings
from mesolve.linalg.iterative.equations import Equations, total_rates
from mesolve.linalg.iterative.refinement import IterativeRefinement, SolveStatistics
from mesolve.linalg.iterative.rows import doubles, rows_of
from mesolve.linalg.solver import ROUGH, Factors, LinearSolver, TrapError, require_iterative_memory
from mesolve.linalg.wide import Wide

Side = Literal["left", "right"]

_WEIGHT_TOLERANCE = 1e-4
# In the search for a trap, paths are cut short after about this many jumps. A trap is visited this often by each.
_LONGEST_PATH, _TRAP_VISITS = 1e11, 100.0


class IterativeSolver(LinearSolver):
    """Keeps solutions by name, so that each solve starts from the last of its kind, also on the cut before."""

    is_iterative = True

    def __init__(self, engine: str, rtol: float, comm: Communicator) -> None:
        super().__init__(engine, rtol)
        self._engine, self.statistics = engine, SolveStatistics(engine != "scipy" and petsc.is_installed())
        if self.statistics.uses_petsc:
            petsc.start_together(comm)
        self._in_use: IterativeRefinement | None = None
        self._comm, self._count = comm, 0

    def factorise(self, chain: Chain, members: Bools, stops: Bools | None = None, tolerance: float = 0.0) -> Factors:
        self.release()
        self._count += 1
        return IterativeFactors(chain.killed(members, stops), members, tolerance or self.rtol / 100, self, self._count)

    def loosened(self, rtol: float) -> LinearSolver:
        return IterativeSolver("scipy" if self._engine == "scipy" else "auto", rtol, self._comm)

    def use(self, refinement: IterativeRefinement | None) -> None:
        """Only one set of scaled matrices is held at a time."""
        if self._in_use is not None and self._in_use is not refinement:
            self._in_use.release()
        self._in_use = refinement

    def release(self) -> None:
        self.use(None)

    def move_on(self, transfer: Transfer | None) -> None:
        super().move_on(transfer)
        self._count = 0

    def details(self) -> dict[str, Any]:
        return {
            "engine": "petsc" if self.statistics.uses_petsc else "scipy",
            "method": "iterative",
            "linear_solver": self.statistics.name or None,
            "iterations": self.statistics.iterations,
            "cycles": self.statistics.cycles,
        }


class IterativeFactors:
    """`number` tells these factors' guesses from those of others on the same cut."""

    def __init__(self, chain: Chain, members: Bools, tolerance: float, solver: IterativeSolver, number: int) -> None:
        require_iterative_memory(chain.comm, chain.halo.total, sum(chain.comm.allgather(chain.targets.size)))
        self._comm, self._points, self._members = chain.comm, chain.points, members
        self._tolerance, self._solver, self._number = tolerance, solver, number
        self._out = rows_of(chain)
        self._into = self._out.transposed()
        self._totals, self._remainders = total_rates(self._out, doubles(chain.exits))
        self.error, self.longest_stay = 0.0, math.inf
        self._refinement: IterativeRefinement | None = None
        self._occupation: Wide | None = None
        self._has_no_trap = False

    def left(self, source: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        x = self._solve("left", source, name, tolerance)
        # Right solves lump states by a left solution, which must be accurate and positive on all members.
        if self._occupation is None and tolerance < ROUGH and not self._comm.any(self._members & (x.mantissa == 0)):
            self._occupation = x
        return x

    def right(self, reward: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        return self._solve("right", reward, name, tolerance)

    def _solve(self, side: Side, source: Wide, name: str, tolerance: float) -> Wide:
        if not self._comm.any(source.mantissa):
            return source
        name, refinement = f"{self._number} {side} {name}", self._refinement_for(side)
        guesses = self._solver.guesses
        guess = guesses.pop(name, self._solver.rough_law if side == "left" and "excursion" in name else None)
        estimate = self._estimate(side, source, guess)
        if tolerance >= ROUGH:
            x = refinement.rough(source, estimate, self._find_trap)
        else:
            x, error, condition = refinement.solve(source, estimate, tolerance or self._tolerance, self._find_trap)
            self.error = self.error if tolerance else max(self.error, error)
            self.longest_stay = condition * self._comm.max(1 / self._totals[x.mantissa > 0])
        self._solver.guesses[name] = x
        return x

    def _refinement_for(self, side: Side) -> IterativeRefinement:
        rates = self._into if side == "left" else self._out
        if self._refinement is None or self._refinement.equations.rates is not rates:
            weights = 0.0 if side == "left" else self._weights()
            self._solver.release()
            equations, steps = Equations(rates, self._totals, self._remainders), lumpings(rates, self._points)
            self._refinement = IterativeRefinement(equations, steps, weights, self._solver.statistics)
        self._solver.use(self._refinement)
        return self._refinement

    def _find_trap(self) -> None:
        """Start a path in every state, and see whether they pile up somewhere."""
        if self._has_no_trap:
            return
        starts = Wide.indicator(self._members.size, self._members)
        equations = Equations(self._into, self._totals * (1 + 1 / _LONGEST_PATH), self._remainders)
        refinement = IterativeRefinement(equations, lumpings(self._into, self._points), 0.0, self._solver.statistics)
        visits = refinement.rough(starts, starts / Wide.of(self._totals)).to_float() * self._totals
        if self._comm.max(visits) > _TRAP_VISITS * self._out.halo.total:
            raise TrapError(self._comm.argmax(visits))
        self._has_no_trap = True

    def _weights(self) -> Floats:
        if self._occupation is None:
            everywhere = Wide.indicator(self._members.size, self._members)
            self._occupation = self._solve("left", everywhere, "weights", _WEIGHT_TOLERANCE)
        return math.log(10) * self._occupation.log10()

    def _estimate(self, side: Side, source: Wide, guess: Wide | None) -> Wide:
        """Positive wherever the solution is: the guess where there is one, and elsewhere a neighbour's value."""
        size, spreading = len(source), self._out if side == "left" else self._into
        preferred = np.full(size, -np.inf) if guess is None else guess.log10()
        logs = spreading.flooded(source.log10() - np.log10(self._totals), preferred)
        is_new = (logs > -np.inf) & (preferred == -np.inf)
        estimate = Wide.zeros(size) if guess is None else guess * Wide.indicator(size, logs > -np.inf)
        estimate[is_new] = Wide.from_log10(logs[is_new])
        return estimate
