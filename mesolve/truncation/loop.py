"""The truncation loop: solve, estimate every output's error, and grow the domain until all have converged.

Domains are first fitted to the solution, which suits tails that fall at least geometrically. If that is slow, the
tail is heavy, and boxes that double take over. An output that stays out of reach is then given up, with the reason.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mesolve._errors import NotConvergedError, SolveError, TooLargeError
from mesolve._kernel_cache import rehearsal
from mesolve._kernels import Bools, Floats, Ints
from mesolve._progress import announce
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.directory import Directory
from mesolve.linalg.solver import LinearSolver, TrapError
from mesolve.linalg.wide import BITS
from mesolve.problems.answer import Answer, Findings, Output, Problem
from mesolve.space.explorer import Explorer
from mesolve.space.statespace import StateSpace
from mesolve.truncation.constants import (
    AGREEMENT,
    COSTLY_STATES,
    ESTIMATED,
    LOOKING_BEYOND,
    MOST_CUTS,
    MOST_MODES,
    SPARE_DECADES,
    WORTH_A_LOOK,
)
from mesolve.truncation.convergence import Estimate, History, changes, rescaled
from mesolve.truncation.doubling import Doubling
from mesolve.truncation.interval import IntervalRefinement
from mesolve.truncation.refinement import Refinement, Review

_ROUNDING_PER_EXPONENT = 2.0**-52 * BITS * math.log(2)


@dataclass
class Truncated:
    """The estimates on one cut, with this rank's `states` and the `total` of all ranks. `cut` describes its extent.

    `missing` are the outputs that lack a wanted entry, each with the least error that would not. `shortfall` is that
    error for the essential entries, or 0.
    """

    comm: Communicator
    states: Ints
    total: int
    cut: str
    estimates: list[Estimate]
    missing: list[tuple[Output, float]]
    shortfall: float


class Truncation:
    """Surveys the scheme at once. `space` is built when first asked for, and is replaced as the domain grows."""

    def __init__(self, explorer: Explorer) -> None:
        self.explorer, self.request = explorer, explorer.request
        self.refinement: Refinement | None = None
        self.findings = Findings(np.empty((0, len(self.request.system.species))))
        self._space: StateSpace | None = None
        self._confirmed_error: float | None = None
        is_line = self.request.system.conservation.free.size == 1
        rehearsal.set(f"mesolve.truncation.rehearsal:{'one' if is_line else 'several'}_species")
        if is_line:
            found: Refinement | StateSpace | None = IntervalRefinement(explorer)
        else:
            from mesolve.truncation.polytope import several_species

            found = several_species(explorer)
        if isinstance(found, Refinement):
            self.refinement, self.findings = found, found.findings
        elif found is not None:
            self._space = explorer.distributed(found)

    @property
    def space(self) -> StateSpace:
        if self._space is None:
            refinement = self.refinement
            self._space = refinement.first_space() if refinement else self.explorer.explore(self.request.whole())
        return self._space

    def assume(self, **findings: bool | Floats) -> None:
        """Overrule the survey."""
        self.findings = replace(self.findings, **findings)  # type: ignore[arg-type]
        if self.refinement:
            self.refinement.findings = self.findings

    def converge(self, problem: Problem, solver: LinearSolver, *, is_last_resort: bool = True) -> Truncated:
        """Unless this method `is_last_resort`, a cut that is too large for it raises even if some outputs are ready."""
        problem.check(self.findings)
        if solver.is_iterative:
            self._prepare_iteration(problem, solver)
        history, best, doubling = History(), None, None
        try:
            for _ in range(MOST_CUTS):
                if doubling is None:
                    self._outgrow_shallow_domains(problem, solver)
                space, refinement = self.space, self.refinement
                answer = self.solve(problem, solver, space)
                if space.is_complete or refinement is None:
                    errors = [np.zeros(len(output.values)) for output in answer.outputs]
                    return self._confirmed(self._judged(space, answer, None, errors, 0.0), answer)
                if doubling is None and refinement.is_heavy and not len(history):
                    doubling = Doubling(self.explorer, space, refinement.heavy_species())
                review = refinement.review(space, answer)
                history.add(space.directory, answer.outputs, doubling=doubling is not None)
                best = self._estimated(space, answer, review, history, doubling)
                if not best.missing:
                    return self._confirmed(best, answer)
                if not best.shortfall:
                    self._confirmed(best, answer)
                if doubling is None:
                    refinement.plan(space, review)
                    if refinement.is_heavy and _has_stalled(problem, space, review, best):
                        break
                    if refinement.is_heavy:
                        doubling, history = Doubling(self.explorer, space, refinement.heavy_species()), History()
                        self.assume(
                            recurrent=problem.by_start and not self.findings.runaway and refinement.shows_recurrence()
                        )
                elif not doubling.plan(space, review, best.shortfall):
                    break
                elif doubling.has_restarted:
                    history = History()
                directory, self._space = space.directory, None
                solver.release()
                del space, answer, review
                self._space = doubling.next_space(self.findings) if doubling else refinement.next_space()
                solver.move_on(directory.transfer(self._space.chain.points) if solver.guesses else None)
        except TooLargeError:
            if best is None or not is_last_resort or (best.shortfall > 0.01 and not doubling):
                raise
        finally:
            self._space = None
        assert best is not None
        if best.shortfall:
            raise self._not_converged(problem, best)
        return best

    def solve(self, problem: Problem, solver: LinearSolver, space: StateSpace) -> Answer:
        """A mode that the survey missed shows up as a trap for iteration, and is added."""
        announce(f"{space.total:,} states")
        while True:
            try:
                answer = problem.solve(space, solver, self.findings)
                break
            except TrapError as trap:
                modes, state = self.findings.modes, space.state(trap.state)
                if len(modes) >= 2 * MOST_MODES or (modes == state).all(axis=1).any():
                    raise SolveError(str(trap)) from None
            self.assume(modes=np.concatenate([modes, state[np.newaxis]]))
            solver.move_on(None)
        if not answer.error <= solver.rtol / 2:
            raise SolveError(
                f"the linear solver's error is about {answer.error:.1e}, too large for rtol={solver.rtol:g}. "
                'Use a larger rtol, or method="direct".'
            )
        return answer

    def _outgrow_shallow_domains(self, problem: Problem, solver: LinearSolver) -> None:
        """With several species a solve is dear, and a domain that a rough look shows too small gets none."""
        refinement, needed = self.refinement, self.request.needed
        while refinement and not (space := self.space).is_complete:
            free = space.domain.free.size
            if free == 1 or refinement.is_heavy or (free <= 3 and space.total <= WORTH_A_LOOK):
                break
            if (depth := problem.rough_depth(space, solver, self.findings)) is None:
                break
            if (reached := space.comm.min(depth[space.exposed])) >= needed:
                # Faces fit a law loosely: most states lie far too deep.
                if solver.rough_law is not None and (trimmed := refinement.trimmed(space, depth)) is not space:
                    self._move_rough_law(solver, space.directory, trimmed)
                return
            aim = needed if solver.rough_law is None else _aim_after_sweeps(space, reached, needed)
            refinement.plan(space, Review(space.exposed, reached, aim, False, depth))
            directory, self._space = space.directory, None
            del space
            self._move_rough_law(solver, directory, refinement.next_space())
        solver.rough_law = None

    def _move_rough_law(self, solver: LinearSolver, directory: Directory, space: StateSpace) -> None:
        """Go on to this space from that of the `directory`. The solver forgets all else."""
        law, self._space = solver.rough_law, space
        solver.move_on(None)
        solver.rough_law = None if law is None else directory.transfer(space.chain.points)(law)

    def _prepare_iteration(self, problem: Problem, solver: LinearSolver) -> None:
        """Iteration needs the modes even where there is no cut to shape, and gains most from a good first domain."""
        from mesolve.truncation.coarse import coarse_limits
        from mesolve.truncation.polytope import PolytopeRefinement
        from mesolve.truncation.survey.attractors import find_attractors

        if not isinstance(self.refinement, PolytopeRefinement):
            self.assume(modes=find_attractors(self.request).modes[:MOST_MODES])
        elif self._space is None:
            self._space = self.refinement.first_space(coarse_limits(self.refinement, problem, solver))

    def _estimated(
        self, space: StateSpace, answer: Answer, review: Review, history: History, doubling: Doubling | None
    ) -> Truncated:
        rtol = self.request.rtol
        if doubling is None and (moved := self._open_cut(space, answer, review)):
            errors = [changes(output, moved[output.name, output.label]) for output in answer.outputs]
            judged = self._judged(space, answer, review, errors, AGREEMENT * rtol)
            if not (judged.missing and review.confirms):
                return judged
        if doubling is None:
            errors = [
                history.change(output) if review.confirms else np.full(len(output.values), np.inf)
                for output in answer.outputs
            ]
            return self._judged(space, answer, review, errors, AGREEMENT * rtol)
        extrapolate, outputs, errors = doubling.may_extrapolate(space, review), [], []
        for output in answer.outputs:
            limits, error = history.limit(output, ESTIMATED * rtol, extrapolate=extrapolate)
            values, signs = rescaled(output, limits)
            outputs.append(replace(output, values=values, signs=signs))
            errors.append(error)
        return self._judged(space, replace(answer, outputs=outputs), review, errors, ESTIMATED * rtol)

    def _open_cut(self, space: StateSpace, answer: Answer, review: Review) -> dict[tuple[str, str | None], Output]:
        """What stands in for a second cut, if this one is deep enough to bound all that crosses it."""
        is_worth_it = space.domain.free.size == 1 or space.total > COSTLY_STATES
        if not is_worth_it or space.system.draws or review.reached < review.needed - SPARE_DECADES:
            return {}
        # After a long jump, a path may come back far from where it left, through states that never touch the cut.
        system, is_joint_law = space.system, space.domain.free.size > 1 and not self.request.by_start
        if is_joint_law and (system.structure.resets or np.abs(system.changes[:, space.domain.free]).max() > 1):
            return {}
        moved = {(output.name, output.label): output for output in answer.with_open_cut() or ()}
        return moved if all((output.name, output.label) in moved for output in answer.outputs) else {}

    def _judged(
        self, space: StateSpace, answer: Answer, review: Review | None, errors: list[Floats], allowed: float
    ) -> Truncated:
        """With no `review`, the space is complete."""
        comm, estimates, missing, shortfall = space.comm, [], [], 0.0
        allowed, optional = max(allowed, 4 * answer.error, 2e-14), answer.solved.copy()
        for output, error in zip(answer.outputs, errors, strict=True):
            error = np.zeros(error.size) if output.is_exact else error
            is_inexact = (output.error > self.request.rtol / 2) & (output.fixed == 0)
            if comm.any(is_inexact):
                output.fixed = np.where(is_inexact, np.nan, output.fixed)
                output.reason = output.reason or "the linear algebra cannot reach rtol for it"
            converged = (error <= allowed) | (error <= 4 * output.error) | (output.fixed != 0)
            wanted: Bools | bool = output.wanted if output.wanted is not None and review else True
            if output.over == "state":
                wanted = answer.solved & (review.wanted if review else True)
            if review and comm.any(~converged) and comm.any(lacking := (wanted | output.essential) & ~converged):
                missing.append((output, comm.max(error[lacking])))
                shortfall = max(shortfall, comm.max(error[lacking & output.essential], 0.0))
            elif review and output.over == "state":
                # So far out in a tail that nobody asked for, rounding the rates alone would spoil the accuracy.
                optional &= converged & (np.abs(output.values.exponent) <= 1 + allowed / _ROUNDING_PER_EXPONENT)
            estimates.append(Estimate(output, np.maximum(np.maximum(error, answer.error), output.error), converged))
            if output.over != "state":
                estimates[-1].kept = converged & wanted
        if review and self.refinement:
            optional &= self.refinement.trusted(answer, review) if not missing else False
            optional |= review.wanted | answer.outputs[0].essential
        for estimate in estimates:
            if estimate.output.over == "state":
                estimate.kept = estimate.kept & optional & answer.solved
        return Truncated(
            comm, space.states, space.total, _extent(space) if review else "none", estimates, missing, shortfall
        )

    def _confirmed(self, truncated: Truncated, answer: Answer) -> Truncated:
        """Once is enough: later cuts have the same main quantity, and so the same slow modes."""
        if answer.confirm and self._confirmed_error is None:
            self._confirmed_error = answer.confirm()
        for estimate in truncated.estimates if self._confirmed_error else ():
            estimate.errors = np.maximum(estimate.errors, self._confirmed_error or 0.0)
        return truncated

    def _not_converged(self, problem: Problem, best: Truncated) -> NotConvergedError:
        cause = f"the answer still changes at {best.total:,} states ({best.cut})"
        text = f"{cause}, and does not settle. {problem.unsettled} Use evolve, or bounds= for a finite chain."
        if (reachable := 10.0 ** math.ceil(math.log10(min(best.shortfall, 1.0) / AGREEMENT))) <= 0.1:
            text = f"rtol={self.request.rtol:g} is out of reach: {cause}. rtol={reachable:g} is within reach."
        return NotConvergedError(text, best.shortfall, self.findings.runaway)


def _aim_after_sweeps(space: StateSpace, reached: float, needed: float) -> float:
    """A domain that will be trimmed had better be too deep than need a further look.

    But with many species a guess from a very shallow cut is far too large, while one at half the depth is tiny.
    """
    if space.domain.free.size > 3 and reached < needed / 5:
        return needed / 2
    return needed + min(LOOKING_BEYOND, 1 + (needed - reached) / 3)


def _has_stalled(problem: Problem, space: StateSpace, review: Review, best: Truncated) -> bool:
    """A law that still moves although the cut lies far below its tails. With several species, doubling is futile."""
    return (
        not problem.by_start and space.domain.free.size > 1 and review.reached > review.needed and best.shortfall > 1e-6
    )


def _extent(space: StateSpace) -> str:
    comm, names = space.comm, [space.system.species[s] for s in space.domain.free]
    extents = zip(names, space.chain.points.T, strict=True)
    return ", ".join(f"{comm.min(counts):.0f} <= {name} <= {comm.max(counts):.0f}" for name, counts in extents)
