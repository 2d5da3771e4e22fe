"""What every iterative solve does around its own question: grow the cut until two agree, and collect the result."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve._memory import available_bytes
from mesolve._progress import Progress
from mesolve.linalg.distributed.pinned import Pinned
from mesolve.linalg.distributed.refinement import Effort
from mesolve.linalg.distributed.stopped import Guesses, TrapError
from mesolve.linalg.distributed.team import Team
from mesolve.linalg.wide import Wide
from mesolve.model.expressions import to_text
from mesolve.model.scheme import Scheme
from mesolve.results.solution import Solution
from mesolve.solvers.job import rounding_floor
from mesolve.solvers.options import Options
from mesolve.space.distributed.cuts import Cuts
from mesolve.space.distributed.depth import SharedGuide, depths, far_from_cut
from mesolve.space.distributed.share import Directory, Share, Transfer
from mesolve.space.request import TAIL_DECADES, Request

_MOST_CUTS = 40
# A result as a dataset: its table of states, its values with their logarithms, and a grid mostly empty.
_RESULT_BYTES_PER_VALUE = 200


@dataclass
class SharedAnswer:
    """As `Answer`, over this rank's states."""

    by_state: dict[str, Wide]
    solved: Bools
    guide: SharedGuide
    error: float
    scalars: dict[str, Wide] = field(default_factory=dict)
    by_species: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class _Earlier:
    """What is remembered of the cut before: no chain."""

    directory: Directory
    by_state: dict[str, Wide]
    others: Wide
    error: float


Question = Callable[["SharedJob", Share], SharedAnswer]


class SharedJob:
    """One call of the public function named `solver`."""

    def __init__(self, team: Team, scheme: Scheme, solver: str, options: Options, request: Request) -> None:
        self.team, self.scheme, self.solver, self.options = team, scheme, solver, options
        self.request, self.system = request, request.system
        self.until = to_text(self.system.structure.until)
        self.cuts = Cuts(team, self.request)
        self.eigensolver: str | None = None
        self._effort, self._guesses = Effort(), Guesses()
        self._pinned: Pinned | None = None

    def pinned(self, share: Share, members: Bools, pins: Ints, accuracy: float) -> Pinned:
        """Solves on the `members`, which must be cut off from the other states, with those `pins` that are members."""
        halo = share.chain.halo
        pins = np.concatenate(self.team.gathered(np.flatnonzero(halo.marks(pins) & members) + halo.first))
        self._pinned = Pinned(share.chain, members, pins, accuracy, self._guesses, self._effort)
        return self._pinned

    def run(self, question: Question, first_limits: Floats | None, progress: Progress) -> Solution:
        return self._collected(self._converge(question, first_limits, progress))

    def _converge(self, question: Question, first_limits: Floats | None, progress: Progress) -> Solution:
        """The solution on this rank's states."""
        earlier: _Earlier | None = None
        for attempt in range(_MOST_CUTS):
            share = self.cuts.explore() if attempt else self.cuts.first(first_limits)
            progress.say(f"{share.total:,} states")
            carry = Transfer(earlier.directory, share.chain.points) if earlier else None
            self._guesses = Guesses(self._guesses.latest, carry)
            try:
                answer = self._checked(question(self, share))
                solution = self._review(share, answer, earlier, carry)
            except TrapError as trap:
                if not self.cuts.add_landmark(share.state(trap.state)):
                    raise SolveError(str(trap)) from None
                self.forget()
            else:
                if solution is not None:
                    self.release()
                    return solution
                earlier = _Earlier(share.directory, answer.by_state, self._others(answer), answer.error)
                del answer
            self.release()
            del share, carry
        raise SolveError(
            f"the values were still changing after {_MOST_CUTS} cuts. The quantity may not exist. "
            "Use bounds= for a finite chain."
        )

    def forget(self) -> None:
        """Start the next solves from nothing."""
        self._guesses = Guesses()

    def release(self) -> None:
        """Let go of the present cut's chain and matrices."""
        if self._pinned is not None:
            self._pinned.stopped.release()
            self._pinned = None

    def _checked(self, answer: SharedAnswer) -> SharedAnswer:
        if not answer.error <= self.options.rtol / 2:
            raise SolveError(
                f"the iterative method's error is about {answer.error:.1e}, too large for "
                f'rtol={self.options.rtol:g}. Use a larger rtol, or method="direct".'
            )
        answer.guide.pinned.stopped.release()
        return answer

    def _review(
        self, share: Share, answer: SharedAnswer, earlier: _Earlier | None, carry: Transfer | None
    ) -> Solution | None:
        """The solution if this cut will do; else the cuts move on."""
        if share.is_complete:
            return self._solution(share, answer, answer.solved, answer.error)
        depth, wanted = depths(self.request, share, answer.guide)
        if self.cuts.is_line and self.cuts.runaway:
            wanted |= answer.by_state["hit_probability"].log10() >= -TAIL_DECADES
        reached, confirms = self.cuts.reached(share, depth)
        if confirms and earlier is not None and carry is not None:
            allowed = max(self.options.rtol / 10, 2 * max(answer.error, earlier.error), 2e-14)
            overall = float(_changes(self._others(answer), earlier.others).max(initial=0.0))
            changes = np.where(carry.found, 0.0, np.inf)
            for name, values in answer.by_state.items():
                changes = np.maximum(changes, _changes(values, carry(earlier.by_state[name])))
            kept = answer.solved & (changes <= allowed)
            if overall <= allowed and not self.team.count(wanted & answer.solved & ~kept):
                kept &= wanted | far_from_cut(self.request, share, answer.guide, depth, reached)
                return self._solution(share, answer, kept, self.team.largest(changes[kept], max(answer.error, overall)))
        self.cuts.advance(share, depth)
        return None

    def _others(self, answer: SharedAnswer) -> Wide:
        """The scalars and the moments of the species, as one vector."""
        moments = (Wide.of(values[: len(self.system.species)]) for values in answer.by_species.values())
        return Wide.joined([Wide.zeros(0), *answer.scalars.values(), *moments])

    def _solution(self, share: Share, answer: SharedAnswer, kept: Bools, error: float) -> Solution:
        by_state = {name: values[kept] for name, values in answer.by_state.items()}
        error += self.team.largest(rounding_floor([*by_state.values(), *answer.scalars.values()], share.total))
        details = {
            "until": None if self.solver == "stationary" else self.until,
            **self.options.recorded(),
            "cut": "none" if share.is_complete else self._cut_text(share),
            "states": share.total,
            "engine": "petsc",
            "eigensolver": self.eigensolver,
            "method": "iterative",
            "linear_solver": self._effort.name or None,
            "iterations": self._effort.iterations,
            "cycles": self._effort.cycles,
            "ranks": self.team.size,
        }
        scalars: dict[str, Wide | float] = {**answer.scalars, "error_estimate": error}
        return Solution(self.scheme, self.solver, share.states(kept), by_state, scalars, answer.by_species, details)

    def _cut_text(self, share: Share) -> str:
        parts = []
        for s, counts in zip(share.cut.free, share.chain.points.T, strict=True):
            low, high = -self.team.largest(-1.0 * counts), self.team.largest(1.0 * counts)
            parts.append(f"{low:.0f} <= {self.system.species[s]} <= {high:.0f}")
        return ", ".join(parts)

    def _collected(self, mine: Solution) -> Solution:
        """Every rank gets all states' values if there is room for that. If not, only the first rank does."""
        team = self.team
        self.forget()
        if team.size == 1:
            return mine
        needed = team.offsets(len(mine.states))[-1] * len(mine.by_state) * _RESULT_BYTES_PER_VALUE
        has_room = all(team.gathered(needed * team.ranks_on_node < available_bytes()))
        parts = (team.gathered if has_room else team.on_first)((mine.states, mine.by_state))
        if not parts:
            return dataclasses.replace(mine, states=self.system.start[np.newaxis], by_state={})
        by_state = {name: Wide.joined([values[name] for _, values in parts]) for name in mine.by_state}
        return dataclasses.replace(mine, states=np.concatenate([states for states, _ in parts]), by_state=by_state)


def _changes(new: Wide, old: Wide) -> Floats:
    both = (new.mantissa > 0) & (old.mantissa > 0)
    ratios = (new * Wide.indicator(both.size, both) / old).to_float()
    return np.where(both, np.abs(ratios - 1), np.where(new.mantissa == old.mantissa, 0.0, np.inf))
