"""The jumps of a state space again, with rates that are right to any number of digits.

The states were found in doubles. Where rounding decided which states there are, or where the process ends, the two
chains would differ by more than their digits, so that is refused.
"""

import numpy as np

from mesolve._errors import SolveError
from mesolve._kernels import Bools, Floats, Ints, kernel
from mesolve._memory import require_memory
from mesolve._multiprecision import Numbers, filled, split
from mesolve.linalg.multiprecision import SMALLER, PreciseChain, from_wide
from mesolve.model.exact import ExactSystem
from mesolve.model.expressions import Node, to_text
from mesolve.model.program import STACK_SIZE, Network
from mesolve.model.system import System
from mesolve.space.channels import Channels, channels_within
from mesolve.space.domain import NO_LIMIT
from mesolve.space.exact_draws import outcome_chances
from mesolve.space.statespace import AUGMENTED, StateSpace
from mesolve.space.stepping import Resets, apply_resets, resets_of

_BYTES_PER_JUMP = 400


def precise_chain(
    exact: ExactSystem, space: StateSpace, leaving: Bools, absorbing: bool
) -> tuple[PreciseChain, Numbers]:
    """The chain and its leaks, at the working precision. Only the states marked as `leaving` have jumps."""
    system, channels = space.system, channels_within(space.system, space.domain)
    needed = space.size * channels.open.size * (_BYTES_PER_JUMP + exact.digits) / (2 if system.draws else 1)
    require_memory(needed, f"Holding the rates of {space.size:,} states", SMALLER)
    conditions = [system.structure.until] * absorbing
    for reset in system.structure.resets:
        conditions += [system.structure.expressions[k] for k in (reset.trigger, *(k for _, k in reset.assignments))]
    _require_same(exact, conditions, space.states)
    augmented = space.reactions == AUGMENTED
    parts = [
        (space.chain.sources()[augmented], space.chain.targets[augmented], from_wide(space.chain.rates[augmented]))
    ]
    exits, leaks = filled(space.size), filled(space.size)
    for r in range(len(system.changes)):
        rows = np.flatnonzero(leaving & (space.states >= system.reactants[r]).all(axis=1))
        sources, landings, rates, is_open = _jumps(exact, channels, r, rows, space.states)
        if system.structure.resets:
            _require_same(exact, conditions[absorbing:], landings)
            origins = space.states[sources].astype(np.float64)
            landings = _after_resets(system.network, resets_of(system), origins, landings.astype(np.float64))
        targets = np.where(is_open, -1, space.numbers_of(landings))
        real = (landings <= space.domain.walls).all(axis=1) & (targets != sources)
        inside, outside = np.flatnonzero(real & (targets >= 0)), np.flatnonzero(real & (targets < 0))
        parts.append((sources[inside], targets[inside], rates[inside]))
        _require_same(exact, conditions[:absorbing], landings[outside])
        is_exit = system.ended(landings[outside]) & absorbing
        for total, jumps in ((exits, outside[is_exit]), (leaks, outside[~is_exit])):
            np.add.at(total, sources[jumps], rates[jumps])
        if (unseen := sources[outside[~is_exit]][space.leaks.mantissa[sources[outside[~is_exit]]] == 0]).size:
            raise _decided_by_rounding(system, system.structure.expressions[r], space.states[unseen[0]])
    sources, targets, rates = map(np.concatenate, zip(*parts, strict=True))
    return PreciseChain(sources, targets, rates, exits, space.chain.points), leaks


def precise_flux(exact: ExactSystem, space: StateSpace, law: Numbers, support: Ints) -> Numbers:
    """By reaction: the mean rate of the firings that the user's bounds allow."""
    system, walls, flux = space.system, space.domain.walls, filled(len(space.system.changes))
    for r in range(flux.size):
        rows = support[(space.states[support] >= system.reactants[r]).all(axis=1)]
        if walls.min() == NO_LIMIT:
            flux[r] += (law[rows] * exact.propensities(r, space.states[rows])).sum()
            continue
        sources, landings, rates, _ = _jumps(exact, channels_within(system, space.domain), r, rows, space.states)
        if system.structure.resets:
            origins = space.states[sources].astype(np.float64)
            landings = _after_resets(system.network, resets_of(system), origins, landings.astype(np.float64))
        flux[r] += (law[sources] * rates)[(landings <= walls).all(axis=1)].sum()
    return flux


def _jumps(
    exact: ExactSystem, channels: Channels, r: int, rows: Ints, states: Ints
) -> tuple[Ints, Ints, Numbers, Bools]:
    """Of reaction r from these rows: the sources, landings and rates, and which jumps stand for larger bursts too."""
    system, rates = exact.system, exact.propensities(r, states[rows])
    signs = np.sign(split(rates)[0])
    if (signs < 0).any():
        raise _decided_by_rounding(system, system.structure.expressions[r], states[rows[np.argmin(signs)]])
    rows, rates = rows[signs > 0], rates[signs > 0]
    own = np.arange(channels.starts[r], channels.starts[r + 1])
    is_possible = (channels.survivors[own] <= states[rows, np.newaxis]) | (channels.joint_rows[r] >= 0)
    jumps, outcomes = np.nonzero(is_possible.all(axis=2))
    sources, rates, outcomes = rows[jumps], rates[jumps], own[outcomes]
    if (chances := outcome_chances(exact, channels, r, outcomes, states[sources])) is not None:
        real = np.flatnonzero(chances)
        sources, rates, outcomes = sources[real], rates[real] * chances[real], outcomes[real]
    left = channels.survivors[outcomes]
    return (
        sources,
        np.where(left < 0, states[sources], left) + channels.changes[outcomes],
        rates,
        channels.open[outcomes],
    )


def _require_same(exact: ExactSystem, nodes: list[Node], states: Ints) -> None:
    """Conditions and the counts that resets give must not depend on rounding."""
    system = exact.system
    for node in nodes if len(states) else ():
        rounded = system.evaluate(system.structure.expressions.index(node), states)
        if (differs := np.abs(exact.at(node, states).astype(np.float64) - rounded) > 0.5).any():
            raise _decided_by_rounding(system, node, states[np.argmax(differs)])


def _decided_by_rounding(system: System, node: Node, state: Ints) -> SolveError:
    return SolveError(
        f"at {system.state_text(state)}, '{to_text(node)[:60]}' on line {node.place.line} comes out differently with "
        "exact numbers than with doubles, which list the states. Compare a count with a constant, as in A > 0.3/0.1, "
        "or keep the rate above 1e-308."
    )


@kernel
def _after_resets(network: Network, resets: Resets, origins: Floats, landings: Floats) -> Ints:
    stack = np.empty(STACK_SIZE)
    for i in range(len(origins)):
        apply_resets(network, resets, origins[i], landings[i], 0.0, stack)
    return landings.astype(np.int64)
