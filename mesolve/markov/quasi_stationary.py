"""The law of a finite chain given long survival, from one start state (the Yaglom limit): x M = x / MTE.

With several communicating classes, the slowest to decay sets the rate. The law lives on that class and on what it
leads to; classes upstream of it die away (van Doorn and Pollett, Markov Proc. Rel. Fields 15, 191, 2009).
"""

import numpy as np

from mesolve._errors import NoQsdError
from mesolve._kernels import Bools, Ints
from mesolve.linalg.classes import Classes
from mesolve.linalg.communicator import SERIAL
from mesolve.linalg.perron import Decay, slowest_decay, spread
from mesolve.linalg.regeneration import RegenerativeFactors
from mesolve.linalg.wide import Wide

_TIE = 1e-12
_SCREENING_STEPS, _SCREENING_TOLERANCE, _SHARING_STEPS, _MOST_TIES = 40, 1e-7, 5000, 64


def yaglom_limit(factors: RegenerativeFactors, classes: Classes, start: int) -> Decay:
    """The members must be whole classes. All must be reachable from `start`, a global number, and lead to an exit."""
    among = classes.containing(factors.members)
    if np.count_nonzero(among) == 1:
        return slowest_decay(factors, start, irreducible=True)
    times, tied = _screen(factors, classes, among)
    if np.count_nonzero(tied) > 1:
        tied = _slowest(factors, classes, times, tied)[1]
    # Of equally slow classes in a row, the last wins by a power of the time.
    depth = classes.marks_upstream(tied)
    winners = np.flatnonzero(tied & (depth == depth.max()))
    if winners.size > 1 and (depth.max() > 1 or winners.size > _MOST_TIES):
        raise NoQsdError(
            "several separate routes to the end decay at exactly the same rate, and mesolve cannot weigh "
            "them. Make the rates differ slightly, or use first_passage or evolve."
        )
    decays = [decay_of_class(factors, classes, label, downstream=True) for label in winners.tolist()]
    return decays[0] if len(decays) == 1 else _mixture(factors, classes, start, winners, decays)


def slowest_classes(factors: RegenerativeFactors, classes: Classes, among: Bools) -> tuple[Wide, Bools]:
    """The longest decay time of these classes, each taken alone, and which classes have it."""
    return _slowest(factors, classes, *_screen(factors, classes, among))


def count_slowest(factors: RegenerativeFactors, classes: Classes) -> int:
    """How many of the members' classes share the longest decay time."""
    tied = classes.containing(factors.members)
    if np.count_nonzero(tied) > 1:
        times, tied = _screen(factors, classes, tied)
        tied = _slowest(factors, classes, times, tied)[1] if np.count_nonzero(tied) > 1 else tied
    return int(np.count_nonzero(tied))


def decay_of_class(factors: RegenerativeFactors, classes: Classes, label: int, *, downstream: bool = False) -> Decay:
    """The decay of one class alone, or with the members that it leads to."""
    comm, own = factors.comm, classes.labels == label
    states = (classes.marks_upstream(classes.containing(own)) > 0)[classes.labels] if downstream else own
    earlier = factors.solver.guesses.get("eigenvector")
    if earlier is not None and not comm.any(earlier.mantissa[own]):
        del factors.solver.guesses["eigenvector"]
    if comm.any(factors.members & ~states):
        factors = RegenerativeFactors(
            factors.chain, states & factors.members, factors.states, factors.solver, factors.tolerance
        )
    return slowest_decay(factors, comm.argmax(own), irreducible=not comm.any(factors.members & ~own))


def _screen(factors: RegenerativeFactors, classes: Classes, among: Bools) -> tuple[Wide, Bools]:
    """Bracket all classes' decay times at once, and drop those that cannot be the longest.

    The times returned are exact for classes of one state.
    """
    chain, comm, sizes = factors.chain, factors.comm, classes.sizes()
    apart = chain.killed(factors.members, groups=classes.labels)
    times = comm.add(
        (Wide.indicator(chain.size, among[classes.labels]) / apart.exits).sum_by(classes.labels, classes.count)
    )
    lower = times.log10()
    upper, large = lower.copy(), among & (sizes > 1)
    if not large.any():
        return times, among & (upper >= lower[among].max() - 10 * _SCREENING_TOLERANCE)
    # The largest class is bracketed with the factors of the whole, since nothing that leaves it comes back.
    biggest = np.arange(classes.count) == np.argmax(sizes * large)
    parts = [(factors, biggest)]
    if (rest := large & ~biggest).any():
        separate = RegenerativeFactors(
            apart, rest[classes.labels], factors.states, factors.solver, _SCREENING_TOLERANCE
        )
        parts.append((separate, rest))
    vectors = [Wide.indicator(chain.size, part[classes.labels]) for _, part in parts]
    for _ in range(_SCREENING_STEPS):
        for k, (inverse, part) in enumerate(parts):
            if (among & part).any():
                image = inverse.left(vectors[k], f"screen {k}", _SCREENING_TOLERANCE)
                image = image * Wide.indicator(chain.size, part[classes.labels])
                logs, vectors[k] = (image / vectors[k]).log10(), image
                lower[part], upper[part] = -classes.largest(-logs)[part], classes.largest(logs)[part]
        among = among & (upper >= lower[among].max() - 10 * _SCREENING_TOLERANCE)
        if np.count_nonzero(among) == 1 or not (among & (upper > lower + _SCREENING_TOLERANCE)).any():
            break
    return times, among


def _slowest(factors: RegenerativeFactors, classes: Classes, times: Wide, among: Bools) -> tuple[Wide, Bools]:
    tie = _TIE
    for label in np.flatnonzero(among & (classes.sizes() > 1)).tolist():
        decay = decay_of_class(factors, classes, label)
        times[label : label + 1], tie = decay.time, max(tie, 2 * decay.error * factors.solver.is_iterative)
    candidates = times[among]
    longest = candidates[int(np.argmax((candidates / candidates.sum()).to_float()))]
    return longest, among & ((times * Wide.indicator(among.size, among) / longest).to_float() > 1 - tie)


def _mixture(factors: RegenerativeFactors, classes: Classes, start: int, winners: Ints, decays: list[Decay]) -> Decay:
    """Equally slow classes side by side share the law, by how much each receives from the start."""
    comm, chain = factors.comm, factors.chain

    def masses(vector: Wide) -> Wide:
        return comm.add(vector.sum_by(classes.labels, classes.count)[winners])

    own = Wide.joined([masses(decay.law)[k] for k, decay in enumerate(decays)])
    vector = comm.normalised(factors.left(Wide.indicator(chain.size, chain.halo.marks(start)), "mixture"))
    history = [masses(vector)]
    for step in range(1, _SHARING_STEPS):
        vector = comm.normalised(factors.left(vector, "mixture"))
        history.append(masses(vector))
        upstream = 1 - (history[-1] / own).to_float().sum()
        change = max(spread(SERIAL, history[step], history[step * 3 // 4]), abs(upstream))
        if change < max(min(_TIE, factors.solver.rtol / 10), 4 * factors.error):
            break
    shares = history[-1] / own
    law = sum((decay.law * shares[k] for k, decay in enumerate(decays)), Wide.zeros(chain.size))
    return Decay(comm.normalised(law), decays[0].time, max(change, *(decay.confirmed() for decay in decays)))
