"""The stationary and quasi-stationary laws of a finite chain whose rates repeat, at some phases of the period.

A path may wait in any state for the rates that it needs, so the classes are those of the mean rates. The decay rate is
-ln(1 - loss) / period, where the loss is the flow into the target summed over a period: it is never 1 minus a survival.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mesolve._errors import NoQsdError, SolveError
from mesolve._kernels import Bools, Floats
from mesolve.linalg.classes import Classes
from mesolve.linalg.propagation.driven import DrivenMatrix
from mesolve.linalg.propagation.monodromy import Monodromy, Span, mean_factors
from mesolve.linalg.wide import Wide
from mesolve.markov.floquet import FloquetSearch

_MOST_CLASSES = 64
_TIE = 1e-9


@dataclass
class PeriodicChain:
    """`times` are the phases, and then the period. Each law that is found adds its search to `searches`."""

    matrix: DrivenMatrix
    spans: list[Span]
    classes: Classes
    times: Floats
    rtol: float
    searches: list[tuple[FloquetSearch, Wide]] = field(default_factory=list)

    def laws(self, live: Bools, guess: Wide, restart: int | None = None) -> list[Wide]:
        """At each of the times, from a sum of 1 on the live states. The others and a last entry hold what left them."""
        search = FloquetSearch(Monodromy(self.matrix, self.spans, live), self.classes, self.rtol, restart)
        law = search.converge(guess)
        self.searches.append((search, law))
        return search.through(law, self.times)

    @property
    def error(self) -> float:
        return max((search.error for search, _ in self.searches), default=0.0)

    def confirmed(self) -> float:
        return max((search.confirmed(law) for search, law in self.searches), default=0.0)


def periodic_stationary(chain: PeriodicChain, start: int, guess: Wide, before: Callable[[Bools], Wide]) -> list[Wide]:
    """From the `start` at time 0. `before` guesses the time spent in the given states, which are left for good."""
    classes, labels = chain.classes, chain.classes.labels
    closed, sizes = classes.closed(), classes.sizes()
    _require_few(closed & (sizes > 1))
    weights = Wide.indicator(classes.count, closed)
    if np.count_nonzero(closed) > 1:
        # Whatever has settled starts again with the next period, so that the flows into the classes are their weights.
        transient = ~closed[labels]
        settled = chain.laws(transient, before(transient), start)[-1][:-1]
        weights = (settled.sum_by(labels, classes.count) * weights).normalised()
    laws = [weights[labels] * Wide.indicator(labels.size, sizes[labels] == 1)] * (chain.times.size - 1)
    for label in np.flatnonzero(closed & (sizes > 1)).tolist():
        own = chain.laws(labels == label, guess)
        laws = [law + part[:-1].normalised() * weights[label : label + 1] for law, part in zip(laws, own, strict=False)]
    return laws


def periodic_decay(chain: PeriodicChain, members: Bools, guess: Wide) -> tuple[list[Wide], Wide]:
    """The laws given long survival, and one over the decay rate. All members can be reached, and lead to an exit."""
    classes = chain.classes
    among = classes.containing(members)
    if np.count_nonzero(among) > 1:
        members = members & (classes.marks_upstream(_slowest(chain, among, guess))[classes.labels] > 0)
    laws = chain.laws(members, guess)
    living = Wide.indicator(members.size, members)
    return [(law[:-1] * living).normalised() for law in laws[:-1]], _decay_time(chain, members, laws[-1])


def _decay_time(chain: PeriodicChain, live: Bools, after: Wide) -> Wide:
    kept, lost = after[np.append(live, False)].sum(), after[np.append(~live, True)].sum()
    if not lost.mantissa[0]:
        raise SolveError(
            "the rates of the way to the end are below 1e-308, which is too small to follow with a period."
        )
    loss, period = lost / (kept + lost), Wide.of(chain.times[-1])
    if (share := float(loss.to_float()[0])) < 0.5:
        return period / loss / Wide.of(-math.log1p(-share) / share if share > 1e-20 else 1.0)
    return period / Wide.of(-math.log(10) * (kept / (kept + lost)).log10())


def _slowest(chain: PeriodicChain, among: Bools, guess: Wide) -> Bools:
    """By class. Of equally slow classes in a row, the last wins by a power of the time."""
    classes, logs = chain.classes, np.full(among.size, -np.inf)
    large = among & (classes.sizes() > 1)
    _require_few(large)
    lone = (among & ~large)[classes.labels]
    logs[classes.labels[lone]] = -np.log10(chain.matrix.at(mean_factors(chain.spans)).outflow[:-1][lone])
    for label in np.flatnonzero(large).tolist():
        own = classes.labels == label
        logs[label] = _decay_time(chain, own, chain.laws(own, guess)[-1]).log10()[0]
    tied = logs >= logs.max() - _TIE
    depth = classes.marks_upstream(tied)
    if np.count_nonzero(winners := tied & (depth == depth.max())) > 1:
        raise NoQsdError(
            "several separate routes to the end decay at the same rate, and with a period mesolve cannot weigh them. "
            "Make the rates differ slightly, or use evolve."
        )
    return np.asarray(winners)


def _require_few(classes: Bools) -> None:
    if (count := np.count_nonzero(classes)) > _MOST_CLASSES:
        raise SolveError(
            f"the states fall into {count:,} groups that can be left for good or never, and with a period mesolve "
            f"follows at most {_MOST_CLASSES}. Use evolve."
        )
