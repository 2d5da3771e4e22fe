"""What the mathematics needs of a linear solver, and the direct method that provides it by elimination."""

import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mesolve._errors import SolveError, TooLargeError
from mesolve._kernels import Bools
from mesolve._memory import require_memory
from mesolve._progress import announce
from mesolve.linalg.chain import Chain, TriangularFactors
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.directory import Transfer
from mesolve.linalg.elimination import analyse
from mesolve.linalg.krylov import Eigensolver
from mesolve.linalg.wide import Wide

if TYPE_CHECKING:
    from mesolve.linalg.iterative.smoothing import GaussSeidel

# A tolerance that asks for the orders of magnitude only.
ROUGH = 1.0
# The iterative method's time for one cut, taken high: elimination's is certain, and iteration's is not.
_START_SECONDS, _SECONDS_PER_JUMP = 5.0, 5e-6
# The peak of a whole iterative solve, as validation/benchmark_scaling.py measures it.
_BYTES_PER_STATE, _BYTES_PER_JUMP = 350, 60


class TrapError(SolveError):
    """Paths linger near `state`, a global number, for too long for iteration. It must become a regeneration state."""

    def __init__(self, state: int) -> None:
        super().__init__('the scheme has too many long-lived modes for the iterative method. Use method="direct".')
        self.state = state


class Factors(Protocol):
    """Solves with M, for right-hand sides that are not negative, and are zero outside the members.

    Iteration starts from the last solution of the same `name`, and a `tolerance` lets it stop early. `error` is the
    largest relative error, beyond rounding, of any entry of a solve without one. `longest_stay` bounds x M^-1 / x for
    the latest left solution x; it is inf where no bound comes free.
    """

    error: float
    longest_stay: float

    def left(self, source: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        """x with x M = source: the time spent in each state before the exit."""

    def right(self, reward: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        """x with M x = reward: the reward collected from each state until the exit."""


class LinearSolver:
    """The direct method; `IterativeSolver` overrides it. It gives up where iteration on `rival_ranks` is faster."""

    is_iterative = False

    def __init__(self, engine: str, rtol: float, rival_ranks: int = 0) -> None:
        self.eigensolver, self.rtol, self.rival_ranks = Eigensolver(engine), rtol, rival_ranks
        self.guesses: dict[str, Wide] = {}
        # On the present chain: the law that a few sweeps gave, and whether further ones settled it with no solve.
        self.rough_law: Wide | None = None
        self.has_swept = False
        self._largest = (0, "banded")

    def factorise(self, chain: Chain, members: Bools, stops: Bools | None = None, tolerance: float = 0.0) -> Factors:
        """Of `chain.killed(members, stops)`, in which every state must reach an exit."""
        chain = chain.killed(members, stops)
        plan = analyse(chain)
        if (
            self.rival_ranks
            and plan.seconds > _START_SECONDS + _SECONDS_PER_JUMP * chain.targets.size / self.rival_ranks
        ):
            raise TooLargeError(f"eliminating {chain.size:,} states would be slower than iterating.")
        self._largest = max(self._largest, (chain.size, plan.name))
        stage = f"{chain.size:,} states, about {plan.seconds:.0f} s to eliminate"
        return _DirectFactors(plan.factorise(progress=lambda done: announce(f"{stage}, {done:.0%} done")))

    def loosened(self, rtol: float) -> "LinearSolver":
        """Another solver of this kind, for work that only guides."""
        return LinearSolver("auto", rtol)

    def release(self) -> None:
        """Free what is kept between solves. All ranks must call it together."""

    def move_on(self, transfer: Transfer | None) -> None:
        """The next chain has other states. `transfer` carries values to them; with None, nothing is carried."""
        self.rough_law, self.has_swept = None, False
        self.guesses = {name: transfer(guess) for name, guess in self.guesses.items()} if transfer else {}

    def sweeps(self, chain: Chain, members: Bools) -> "GaussSeidel | None":
        """None unless they may be used."""
        if chain.is_staged or not (self.is_iterative or (self.rival_ranks and self.rough_law is not None)):
            return None
        from mesolve.linalg.iterative.smoothing import GaussSeidel

        self.release()
        return GaussSeidel(chain, members)

    def details(self) -> dict[str, Any]:
        """What really ran, for a result's attributes."""
        if self.has_swept:
            return {"engine": self.eigensolver.engine, "method": "iterative"}
        return {"engine": self.eigensolver.engine, "method": "direct", "elimination": self._largest[1]}


class _DirectFactors:
    error, longest_stay = 0.0, math.inf

    def __init__(self, factors: TriangularFactors) -> None:
        self._factors = factors

    def left(self, source: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        return self._factors.left(source) if np.count_nonzero(source.mantissa) else source

    def right(self, reward: Wide, name: str = "", tolerance: float = 0.0) -> Wide:
        return self._factors.right(reward) if np.count_nonzero(reward.mantissa) else reward


def require_iterative_memory(comm: Communicator, states: int, jumps: float, more: bool = False) -> None:
    """Refuse an iterative solve with so many states and jumps in all, if it would not fit."""
    needed = (_BYTES_PER_STATE * states + _BYTES_PER_JUMP * jumps) * comm.ranks_on_node / comm.size
    advice = "Use more nodes, or bounds= to solve a smaller chain."
    require_memory(needed, f"Solving for {states:,} states" + " or more" * more, advice)
