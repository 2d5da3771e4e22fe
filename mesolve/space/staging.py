"""Which reactions are better drawn one species at a time than spelled out."""

import math
from typing import TYPE_CHECKING

from mesolve.model.program import Network
from mesolve.model.system import System
from mesolve.space.domain import Domain
from mesolve.space.enumeration import too_many_states
from mesolve.space.request import Request

if TYPE_CHECKING:
    from mesolve.space.staged import StagedSearch

# A reaction with no more outcomes than the first is local. Spelling out is quick up to the second many jumps in all.
_FEW_OUTCOMES, _FEW_JUMPS = 40, 2e6


def staged_reactions(system: System, domain: Domain) -> dict[int, float]:
    """Those with many outcomes, and about how many; but none unless one that draws several species is costly.

    A reset may move any landing anywhere, so a scheme with resets has none.
    """
    if system.structure.resets:
        return {}
    sides, spans = (domain.high - domain.low + 1.0).tolist(), dict[int, dict[int, float]]()
    for draw in system.draws:
        if draw.law == "survivors" and system.changes[draw.reaction, draw.species] < 0:
            return {}
        reach = draw.reach(domain.burst_depth * math.log(10)) if draw.law != "survivors" else math.inf
        span, more = spans.setdefault(draw.reaction, {}), reach - 1 if draw.parameter else 0
        span[draw.species] = min(span.get(draw.species, 1.0) + more, sides[draw.species])
    outcomes = {r: math.prod(span.values()) for r, span in spans.items()}
    joint = max((outcomes[r] for r, span in spans.items() if outcomes[r] > max(span.values())), default=0.0)
    if joint <= _FEW_OUTCOMES or joint * math.prod(sides[s] for s in domain.free.tolist()) <= _FEW_JUMPS:
        return {}
    return {r: count for r, count in outcomes.items() if count > _FEW_OUTCOMES}


def require_room_for_bursts(request: Request, reactions: tuple[int, ...]) -> None:
    """Refuse a law at once if the tails of one firing from the start need too many states."""
    system, nats = request.system, request.needed * math.log(10)
    if request.by_start or (request.absorbing and system.structure.until_gaps):
        return
    rates = system.propensities(system.start)[0]
    for r in (r for r in reactions if rates[r] * 10**request.margin > rates.sum()):
        bursts = [draw for draw in system.draws if draw.reaction == r and draw.law != "survivors"]
        sides = {draw.species: min(draw.reach(nats), float(request.walls[draw.species])) for draw in bursts}
        if (states := math.prod(sides.values()) / math.factorial(len(sides))) > request.max_states:
            raise too_many_states(request.max_states, f": about {states:.0e} for '{system.reaction_text(r)}'")


def staged_search(
    system: System, domain: Domain, absorbing: bool, network: Network, time: float
) -> "StagedSearch | None":
    """The search that follows those reactions, if there are any."""
    if not (reactions := tuple(staged_reactions(system, domain))):
        return None
    from mesolve.space.staged import StagedSearch

    return StagedSearch(system, domain, reactions, absorbing, network, time)
