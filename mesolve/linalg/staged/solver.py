"""The linear solver for staged chains: iteration on the staged jumps, or elimination through vanishing states."""

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from mesolve._errors import SolveError, StagingError, TooLargeError
from mesolve._kernels import Bools
from mesolve._memory import require_memory
from mesolve._progress import announce
from mesolve._time_limit import RAISE_THE_LIMIT, allowed_seconds
from mesolve.linalg.chain import Chain
from mesolve.linalg.elimination import Plan, analyse
from mesolve.linalg.solver import Factors, LinearSolver, TrapError
from mesolve.linalg.staged.chain import StagedChain
from mesolve.linalg.staged.diffusion import Diffusion
from mesolve.linalg.staged.splitting import ROUNDING, Equation, FixedPoint, UnsettledError
from mesolve.linalg.staged.vanishing import CensoredFactors, is_memoryless
from mesolve.linalg.wide import Wide

# Shares of the limit on a call's time: for one solve or one elimination, and for all the iteration of one solver.
_SHARE_OF_LIMIT, _WHOLE_SHARE = 1 / 60, 1 / 12
_SECONDS_PER_STATE, _SECONDS_PER_BYTE, _SECONDS_PER_PRODUCT, _BYTES_PER_STATE = 6e-8, 3e-10, 1e-4, 900
# No elimination through vanishing states is quicker than this, for each of the chain's states.
_LEAST_ELIMINATION = 1e-5
_SECONDS_TO_ORDER = 3e-6
# The problems multiply the factors' error by up to this.
_AMPLIFICATION = 32
# A larger error than the first shows that paths linger. So many modes are then looked for, each in so many steps.
_TRAPPED, _MOST_TRAPS, _TRAP_STEPS = 1e-11, 3, 60
_NAME = "GMRES on the random draws"


class StagedSolver(LinearSolver):
    """Plain chains are eliminated as ever. `is_iterative` tells of the latest chain."""

    def __init__(self, engine: str, rtol: float) -> None:
        super().__init__(engine, rtol)
        self.is_iterative, self.products, self.traps_left = True, 0, _MOST_TRAPS
        self.seconds_left = _WHOLE_SHARE * allowed_seconds()

    def factorise(self, chain: Chain, members: Bools, stops: Bools | None = None, tolerance: float = 0.0) -> Factors:
        self.is_iterative = chain.is_staged
        if not isinstance(chain, StagedChain):
            return super().factorise(chain, members, stops, tolerance)
        return StagedFactors(chain.killed(members, stops), tolerance or self.rtol / 100, self)

    def details(self) -> dict[str, Any]:
        if not self.is_iterative:
            return super().details()
        return super().details() | {
            "method": "iterative",
            "elimination": None,
            "linear_solver": _NAME,
            "iterations": self.products,
        }


def product_seconds(chain: StagedChain, listed: Plan) -> float:
    """The rough cost of one step of the iteration, given the plan to eliminate the listed jumps."""
    own = _SECONDS_PER_PRODUCT + _SECONDS_PER_STATE * chain.size + _SECONDS_PER_BYTE * listed.bytes
    return own + sum(term.seconds for term in chain.terms)


class StagedFactors:
    """They iterate until that has cost as much as elimination would, if the chain allows it; then they eliminate."""

    longest_stay = math.inf

    def __init__(self, chain: StagedChain, tolerance: float, solver: StagedSolver) -> None:
        self._chain, self._tolerance, self._solver, self.error = chain, tolerance, solver, 4 * ROUNDING
        require_memory(_BYTES_PER_STATE * chain.size, f"Solving for {chain.size:,} states", "Use bounds=.")
        leaving = chain.exits + chain.staged_average(Wide.indicator(chain.size, slice(None)))
        self._plan, self._limit = analyse(chain.listed.with_exits(leaving)), _SHARE_OF_LIMIT * allowed_seconds()
        if self._plan.seconds > self._limit:
            raise StagingError(f"the other reactions take {self._plan.seconds:.0f} s to eliminate", chain.size)
        self._listed = self._plan.factorise()
        self._spent = self._deadline = self._preconditioning = 0.0
        self._sides: dict[bool, FixedPoint] = {}
        self._censored: CensoredFactors | None = None

    def left(self, source: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        return self._solve(source, name, tolerance, left=True)

    def right(self, reward: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        return self._solve(reward, name, tolerance, left=False)

    def _solve(self, given: Wide, name: str, tolerance: float, *, left: bool) -> Wide:
        if not np.count_nonzero(given.mantissa):
            return given
        if self._censored is None:
            error, self._deadline, side = (
                math.inf,
                self._spent + min(self._limit, self._solver.seconds_left),
                self._sides.setdefault(left, FixedPoint()),
            )
            first = self._listed.left(given) if left else self._listed.right(given)
            equation = Equation(first, partial(self._product, left), partial(self._diffusion, left, given))
            with suppress(UnsettledError):
                x, error = side.solve(equation, name, tolerance or self._tolerance)
                if tolerance or error * _AMPLIFICATION <= self._solver.rtol:
                    self.error = self.error if tolerance else max(self.error, error)
                    return x
            if self._elimination is None:
                raise self._failure(error)
            self._sides.clear()
            self._censored = self._elimination.factorised()
        return self._censored.left(given) if left else self._censored.right(given)

    def _product(self, left: bool, x: Wide) -> Wide:
        chain, solver = self._chain, self._solver
        seconds = product_seconds(chain, self._plan) + self._preconditioning
        self._spent, solver.seconds_left, solver.products = (
            self._spent + seconds,
            solver.seconds_left - seconds,
            solver.products + 1,
        )
        rival = self._elimination if self._spent > _LEAST_ELIMINATION * chain.size else None
        if self._spent > min(self._deadline, rival.plan.seconds if rival else math.inf):
            raise UnsettledError
        announce(f"{chain.size:,} states, {solver.products:,} iterations")
        return self._listed.left(chain.staged_inflow(x)) if left else self._listed.right(chain.staged_average(x))

    def _diffusion(self, left: bool, given: Wide, scale: Wide) -> Diffusion | None:
        """None if it would cost far more than all the iteration so far."""
        with suppress(TooLargeError):
            if (diffusion := Diffusion(self._chain, scale, given, left=left)).plan.seconds < 1 + 4 * self._spent:
                self._spent += diffusion.plan.seconds + _SECONDS_TO_ORDER * self._chain.size
                self._preconditioning = _SECONDS_PER_STATE * self._chain.size + _SECONDS_PER_BYTE * diffusion.plan.bytes
                return diffusion.factorised()
        return None

    @cached_property
    def _elimination(self) -> CensoredFactors | None:
        """None unless it is exact and within reach."""
        with suppress(TooLargeError):
            if is_memoryless(self._chain) and (factors := CensoredFactors(self._chain)).plan.seconds < self._limit:
                require_memory(factors.plan.bytes, "The factors", "")
                return factors
        return None

    def _failure(self, error: float) -> SolveError:
        """Why iteration, which got as far as `error`, is not enough. A mode that nobody knew of is the first guess."""
        chain, solver = self._chain, self._solver
        if self._spent > self._deadline:
            return StagingError(f"iteration takes too long. {RAISE_THE_LIMIT.rstrip('.')}", chain.size)
        if solver.traps_left and error > _TRAPPED:
            solver.traps_left, lingering = solver.traps_left - 1, Wide.indicator(chain.size, slice(None))
            for _ in range(_TRAP_STEPS):
                lingering = self._listed.left(chain.staged_inflow(lingering))
            return TrapError(int(np.argmax((lingering * chain.total_rates()).log10())))
        reachable = 10.0 ** math.ceil(math.log10(min(error, 1.0) * _AMPLIFICATION))
        advice = f", though rtol={reachable:g} is within reach" if reachable < 0.1 else ""
        return StagingError(f"iteration does not reach rtol={solver.rtol:g}{advice}", chain.size)
