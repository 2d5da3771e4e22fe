"""The stationary and the quasi-stationary law on one cut."""

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.linalg import petsc
from mesolve.linalg.banded import BandedFactors
from mesolve.linalg.classes import Classes
from mesolve.linalg.distributed.chain import Jumps, SharedChain
from mesolve.linalg.distributed.decay import SlowestDecay
from mesolve.linalg.distributed.pinned import Pinned, combination
from mesolve.linalg.wide import Wide
from mesolve.solvers.iterative.job import SharedAnswer, SharedJob
from mesolve.space.distributed.boundary import drop_traps
from mesolve.space.distributed.depth import SharedGuide
from mesolve.space.distributed.share import Share
from mesolve.space.region import MOST_PINS

_MOST_DESCENTS = 50


def quasi_stationary_answer(job: SharedJob, share: Share) -> SharedAnswer:
    chain, pins, rtol = share.chain, share.nearest(job.cuts.landmarks), job.options.rtol
    _require_certain_end(job, share, drop_traps(share, ~share.reaches_target(), pins))
    alive = ~share.ended & ~share.dropped
    chain.exits += chain.set_aside(share.ended).by_source()
    pinned = job.pinned(share, alive, pins, rtol / 50)
    search = SlowestDecay(pinned, rtol / 100, job.options.engine == "petsc" or petsc.has_eigensolver_options())
    decay = search.from_start(share.start)
    job.eigensolver = search.eigensolver
    guide = SharedGuide(pinned, [pinned.exits], pinned.at(share.start), False, decay.law)
    moments = _moments(share, decay.law)
    return SharedAnswer({"probability": decay.law}, alive, guide, decay.error, {"mte": decay.time}, moments)


def _require_certain_end(job: SharedJob, share: Share, stuck: Bools) -> None:
    if share.holds_start(stuck):
        raise SolveError(
            f"the start, {job.system.state_text(job.system.start)}, leads to no state with {job.until}, so the "
            "mean time to extinction is infinite. Use stationary, or change until or the start."
        )
    if share.team.count(stuck):
        example = job.system.state_text(share.state(share.team.where_largest(stuck)))
        raise SolveError(
            f"the process may never reach {job.until}: it can end up at {example}, which leads to no such state. "
            "Use first_passage for the chance that it does and the mean time, or widen until."
        )


def stationary_answer(job: SharedJob, share: Share) -> SharedAnswer:
    """States that nothing leaves count as exits, so there may be any number. Each other closed class needs a pin."""
    chain, team = share.chain, share.team
    still = ~chain.has_jumps() & (share.leaks == 0)
    pins = _with_anchors(share, share.nearest(job.cuts.landmarks), still)
    into_still = chain.set_aside(still)
    chain.exits += into_still.by_source()
    pinned = job.pinned(share, ~still & ~share.dropped, pins, job.options.rtol / 40)
    start = pinned.at(share.start)
    law, endings = (start, 1) if share.holds_start(still) else _long_run(pinned, start, into_still, team.count(still))
    guide = SharedGuide(pinned, [pinned.exits], start * Wide.indicator(share.size, ~still), endings > 1, law)
    return SharedAnswer({"probability": law}, ~share.dropped, guide, 2 * pinned.error, {}, _moments(share, law))


def _with_anchors(share: Share, pins: Ints, still: Bools) -> Ints:
    """The pins, and one more in each closed class that has none."""
    chain = share.chain
    for _ in range(MOST_PINS):
        stuck = drop_traps(share, ~chain.before(still | chain.halo.marks(pins)) & ~share.dropped, pins)
        if not share.team.count(stuck):
            return pins
        pins = np.append(pins, _recurrent_state(chain, stuck & ~share.exposed, stuck))
    raise SolveError(
        f'the process can settle in more than {MOST_PINS} separate sets of states. Use method="direct" for this scheme.'
    )


def _recurrent_state(chain: SharedChain, preferred: Bools, candidates: Bools) -> int:
    """A state in a closed class among the `candidates`, which nothing may leave. Each step skips half of them."""
    team = chain.team
    for _ in range(_MOST_DESCENTS):
        among = candidates & preferred if team.count(candidates & preferred) else candidates
        offsets = team.offsets(int(np.count_nonzero(among)))
        middle = among & (np.cumsum(among) + offsets[team.rank] == offsets[-1] // 2 + 1)
        candidates = chain.after(middle) & ~chain.before(middle)
        if not team.count(candidates):
            return team.where_largest(middle)
    raise SolveError('the iterative method could not find where the process settles. Use method="direct".')


def _long_run(pinned: Pinned, start: Wide, into_still: Jumps, stills: int) -> tuple[Wide, int]:
    """The law, and how many ways there are to end up. The classes are those of the chain between the pins."""
    team, nothing = pinned.team, Wide.zeros(len(start))
    if not pinned.pins.size:
        law = into_still.inflow(pinned.stopped.solve("left", start, "start"))
        return law / team.total(law), stills
    between, excursions = pinned.between, pinned.excursions
    classes = Classes(between)
    anchors = np.unique(classes.labels, return_index=True)[1][classes.closed()]
    stopped = between.stopped_at(anchors)
    stopped.exits[anchors[np.diff(between.starts)[anchors] == 0]] = Wide.of(1.0)
    factors = BandedFactors(stopped)
    visits = factors.left(Wide.indicator(between.size, anchors))
    durations = visits * Wide.joined([team.total(excursion) for excursion in excursions])
    weights, law = Wide.indicator(between.size, anchors), nothing
    if anchors.size > 1 or stills:
        first = pinned.stopped.solve("left", start, "start")
        arrivals = pinned.arrivals(first)
        passing = factors.left(arrivals * Wide.of(1 - weights.to_float()))
        weights = weights * (arrivals + between.inflow(passing))
        law = into_still.inflow(combination(first, excursions, passing))
    shares = weights.sum_by(classes.labels, classes.count) / durations.sum_by(classes.labels, classes.count)
    law = combination(law, excursions, visits * shares[classes.labels])
    return law / team.total(law), anchors.size + stills


def _moments(share: Share, law: Wide) -> dict[str, Floats]:
    """The mean and variance of each species, and of each reported expression."""
    system, team, weights = share.system, share.team, law.to_float()
    states, peak = share.states(), share.state(team.where_largest(weights))

    def mean_and_variance(values: Floats, centre: float) -> tuple[float, float]:
        offsets = np.where(weights > 0, values - centre, 0.0)
        shift = sum(team.gathered((weights * offsets).sum()))
        return centre + shift, sum(team.gathered((weights * (offsets - shift) ** 2).sum()))

    pairs = [mean_and_variance(states[:, s].astype(np.float64), peak[s]) for s in range(peak.size)]
    for k in system.structure.reports.values():
        pairs.append(mean_and_variance(system.evaluate(k, states), system.evaluate(k, peak)[0]))
    return dict(zip(("mean_count", "variance"), np.array(pairs).T.copy(), strict=True))
