"""Transition paths on one state space. As in a first passage, a runaway that crosses the cut is lost."""

from dataclasses import dataclass

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide
from mesolve.markov.importance import boundary_share, route_depth
from mesolve.markov.transition_paths import TransitionPaths, dominant_route, transition_paths
from mesolve.problems.answer import Answer, Findings, Importance, Output, Problem, significant
from mesolve.problems.first_passage import asked_starts
from mesolve.space.request import Request
from mesolve.space.statespace import StateSpace


@dataclass
class PathsAnswer(Answer):
    request: Request
    space: StateSpace
    paths: TransitionPaths

    def importance(self) -> Importance:
        paths, space = self.paths, self.space
        inside, asked = Wide.indicator(space.size, paths.between.members), asked_starts(self.request, space)
        depth = route_depth(paths.between, [paths.hits * inside], paths.entries)
        if self.request.covered_starts is not None:
            starts = asked * inside / paths.committor
            depth = np.minimum(depth, route_depth(paths.between, [paths.hits * inside], starts))
        if paths.whole:
            # The way into a rare source decides where the paths leave it.
            arrivals = space.chain.rates_into(paths.whole.members & ~paths.between.members) * inside
            start = Wide.indicator(space.size, space.at_start)
            depth = np.minimum(depth, route_depth(paths.whole, [paths.hits, arrivals], start))
        return Importance(depth, significant(space, paths.times) | (asked.mantissa > 0), self.request.needed)

    def far_from_cut(self, depth: Floats, reached: float) -> Bools:
        paths, inside = self.paths, self.paths.between.members
        share = boundary_share(
            paths.between, self.space.leaks, paths.committor * Wide.indicator(inside.size, inside), "q"
        )
        is_far = (share <= self.request.rtol / 20) & (depth <= reached - self.request.margin)
        return np.asarray((is_far & ~self.space.exposed) | ~(inside & (paths.committor.mantissa > 0)))


class PathsProblem(Problem):
    """Its arguments are `source`, which marks states, and `routes`, a list that receives each cut's dominant route."""

    name, by_start = "paths", True
    unsettled = "The transition paths stray too far, too often."

    def solve(self, space: StateSpace, solver: LinearSolver, findings: Findings) -> Answer:
        comm, escapes = space.comm, space.leaks if findings.runaway else None
        source = self.arguments["source"](space.states) & ~space.ended
        modes = space.nearest(findings.modes)
        paths = transition_paths(
            space.chain, space.classes, space.at_start, source, space.ended, escapes, modes, solver
        )
        if not comm.any(paths.occupation.mantissa):
            raise _no_path(space, source)
        self.arguments["routes"].append(_route(space, paths, source))
        transit_time = comm.total(paths.times)
        density = paths.times / transit_time if transit_time.mantissa[0] else paths.times
        essential = significant(space, paths.times, 3)
        outputs = [
            Output("committor", paths.committor, "state", essential=essential),
            Output("path_density", density, "state", essential=essential),
            Output("transit_time", transit_time, essential=True),
        ]
        return PathsAnswer(outputs, np.ones(space.size, np.bool_), paths.error, density, self.request, space, paths)


def _route(space: StateSpace, paths: TransitionPaths, source: Bools) -> Ints:
    """The counts along the dominant route."""
    halo, comm = space.chain.halo, space.comm
    numbers = dominant_route(space.chain, paths, source, space.ended)
    held = np.concatenate(comm.allgather(space.states[halo.marks(np.sort(numbers))]))
    route = held[np.searchsorted(np.sort(numbers), numbers)]
    if not space.system.ended(route[-1])[0]:
        jumps = space.boundary_jumps(halo.marks(int(numbers[-1])))
        ending = np.flatnonzero(space.system.ended(jumps.landings))
        likeliest = ending[np.argsort(jumps.rates[ending].log10())[-1:]]
        route = np.concatenate([route, *comm.allgather(jumps.landings[likeliest])])
    return np.asarray(route)


def _no_path(space: StateSpace, source: Bools) -> SolveError:
    if space.comm.any(source):
        fault, advice = "no path leads from the source to until", "Check the two conditions."
    else:
        fault = "the process never visits the source before until"
        advice = "Start inside the source" + ("." if space.is_complete else ", or reach it with cover.")
    return SolveError(
        f"{fault}{'' if space.is_complete else f' within the {space.total:,} likeliest states'}. {advice}"
    )
