"""Transition path theory for a finite chain that ends in a target (Metzner, Schütte and Vanden-Eijnden, Multiscale
Model. Simul. 7, 1192, 2009).

A transition path is the stretch from the last visit to a source A until the target. Let M be the negated generator on
the states between them, k the rates, h the rates into the target, and g the time spent in each state of A from the
start. Then

    the committor, or chance of reaching the target before A, is     q = M^-1 h,
    the time spent in each state since a visit to A is               r = (g k) M^-1,
    the mean number of jumps i -> j of a transition path is          f_ij = r_i k_ij q_j / Z,

with r = g on A, q = 1 in the target, and Z the chance that there is such a path. A path spends the time r q / Z in each
state. Every term is positive, so nothing cancels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.classes import Classes
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.solver import LinearSolver
from mesolve.linalg.wide import Wide


@dataclass(frozen=True)
class TransitionPaths:
    """`between` solves on the states between source and target, and `whole` on the source too, if that was needed.

    `entries` are the rates g k from the source into each state, `occupation` is r / Z, and `times` is r q / Z.
    `hits` are the rates into the target. `occupation` is zero everywhere if no path leads from the source to it.
    """

    between: RegenerativeFactors
    whole: RegenerativeFactors | None
    hits: Wide
    entries: Wide
    committor: Wide
    occupation: Wide
    times: Wide

    @property
    def error(self) -> float:
        return 3 * (self.between.error + (self.whole.error if self.whole else 0.0))


def transition_paths(
    chain: Chain,
    classes: Classes,
    start: Bools,
    source: Bools,
    target: Bools,
    escapes: Wide | None,
    modes: Ints,
    solver: LinearSolver,
) -> TransitionPaths:
    """The chain's exits count as hits. `escapes` are the rates of further exits, which do not."""
    comm, size, tolerance = chain.comm, chain.size, solver.rtol / 30
    live = classes.states_leading_to(target | (chain.exits.mantissa > 0)) & ~target
    source, inside = source & live, live & ~source
    hits = (chain.exits + chain.rates_into(target)) * Wide.indicator(size, live)
    chain = chain if escapes is None else chain.with_exits(chain.exits + escapes)
    stay, whole = Wide.indicator(size, source), None
    # The time spent in a single state cancels against Z.
    if comm.count(source) > 1:
        whole = RegenerativeFactors(chain, live, modes, solver, tolerance)
        stay = whole.left(Wide.indicator(size, start & live), "source") * stay
    between, entries = RegenerativeFactors(chain, inside, modes, solver, tolerance), chain.inflow(stay, inside)
    committor = between.right(hits * Wide.indicator(size, inside), "committor")
    committor[committor.to_float() > 1] = Wide.of(1.0)
    occupation = between.left(entries, "since the source") + stay
    chance = comm.total(occupation * hits)
    occupation = occupation / chance if chance.mantissa[0] else Wide.zeros(size)
    reached = committor + Wide.indicator(size, target)
    return TransitionPaths(between, whole, hits, entries, reached, occupation, occupation * committor)


def dominant_route(chain: Chain, paths: TransitionPaths, source: Bools, target: Bools) -> Ints:
    """The global numbers of the states on the route whose least net current max(f_ij - f_ji, 0) is largest.

    Of the routes through that bottleneck it is the one with the least sum of 1 / current^2, which keeps to the ridge.
    If its last jump is an exit of the chain, the route stops before that jump.
    """
    halo, comm, sources = chain.halo, chain.comm, chain.sources()
    total = halo.total
    flows = (paths.occupation[sources] * chain.rates * halo.extended_wide(paths.committor)[chain.targets]).to_float()
    flows = np.minimum(np.append(flows, (paths.occupation * chain.exits).to_float()), 1e100)
    origins = halo.first + np.append(sources, np.arange(chain.size))
    ends = np.append(chain.global_targets(), np.full(chain.size, total))
    # A unit of current crosses every cut, so the bottleneck carries at least 1 over the number of jumps.
    used = flows > 1e-4 / comm.offsets(flows.size)[-1]
    flows, origins, ends = (np.concatenate(comm.allgather(part[used])) for part in (flows, origins, ends))
    gross = csr_array((flows, (origins, ends)), shape=(total + 2, total + 2))
    # Where a path lingers in a basin, the difference is lost to rounding, and the jump is no bottleneck.
    net = (gross - gross.T).maximum(max(10 * paths.error, 1e-12) * gross).tocoo()
    # State `total` stands for the whole target, and the next for the whole source.
    firsts, lasts = halo.numbers(source), halo.numbers(target)
    origins = np.concatenate([net.row, np.full(firsts.size, total + 1), lasts])
    ends = np.concatenate([net.col, firsts, np.full(lasts.size, total)])
    currents = np.append(np.minimum(net.data, 1), np.ones(firsts.size + lasts.size))
    return _widest_route(origins, ends, currents, total + 1, total)[1:-1]


def _widest_route(origins: Ints, ends: Ints, widths: Floats, first: int, last: int) -> Ints:
    def graph(least: float) -> csr_array:
        wide = widths >= least
        edges = (origins[wide].astype(np.int32), ends[wide].astype(np.int32))
        return csr_array(((least / widths[wide]) ** 2, edges), shape=(max(first, last) + 1,) * 2)

    levels = np.unique(widths[widths > 0])
    low, high = 0, levels.size
    while high - low > 1:
        middle = (low + high) // 2
        is_open = last in breadth_first_order(graph(levels[middle]), first, return_predecessors=False)
        low, high = (middle, high) if is_open else (low, middle)
    before, route = dijkstra(graph(levels[low]), indices=first, return_predecessors=True)[1], [last]
    while before[route[-1]] >= 0:
        route.append(before[route[-1]])
    return np.array(route[::-1], np.int64)
