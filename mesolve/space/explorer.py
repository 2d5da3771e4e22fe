"""Build the state space of a domain, on one rank or on many, and refuse at once one that is far too large."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mesolve._errors import Error, TooLargeError
from mesolve._kernels import Bools, Ints
from mesolve.linalg.chain import Chain
from mesolve.linalg.communicator import SERIAL, Communicator
from mesolve.linalg.wide import Wide
from mesolve.space.domain import Domain, box
from mesolve.space.enumeration import search_from, sorted_rows, too_many_states
from mesolve.space.index import box_volume
from mesolve.space.request import Request
from mesolve.space.statespace import StateSpace

_SAMPLES, _LOCAL_CELLS = 20_000, 30_000
# An estimate of the size is believed if it is so many times the limit.
_BEYOND_DOUBT = 4


class Explorer:
    """No space may have more states than `limit`, which is at most the request's. On one rank it `may_stage` draws."""

    def __init__(
        self, request: Request, comm: Communicator = SERIAL, limit: int | None = None, may_stage: bool = False
    ) -> None:
        self._may_stage = may_stage
        self.request, self.comm, self.limit = request, comm, min(limit or request.max_states, request.max_states)
        self._earlier: Any = None

    def explore(self, domain: Domain) -> StateSpace:
        """Everything that the request's seeds can reach within the domain."""
        self.require_size(domain)
        if self.comm.size == 1:
            return self.alone(domain, self.limit)
        from mesolve.space.distributed import Explored, distributed_rows

        space = self._space(
            self.comm, domain, *distributed_rows(self.comm, self.request, domain, self.limit, self._earlier)
        )
        self._earlier = Explored(space.chain.points, (space.leaks + space.chain.exits).mantissa > 0)
        return space

    def require_size(self, domain: Domain) -> None:
        if (size := self._estimated_size(domain)) > _BEYOND_DOUBT * self.limit:
            raise too_many_states(
                self.limit, f": about {size:.0e}", max(domain.low.max(), self.request.system.start.max())
            )

    def alone(self, domain: Domain, limit: int | None = None) -> StateSpace:
        """The whole space on this rank."""
        request = self.request
        limit = min(limit or request.max_states, request.max_states)
        system, staged = request.system, None
        if self._may_stage:
            from mesolve.space.staging import require_room_for_bursts, staged_search

            staged = staged_search(system, domain, request.absorbing, system.network, 0.0)
            require_room_for_bursts(request, staged.reactions if staged else ())
        search, order = search_from(
            system, domain, request.seeds, request.absorbing, limit, leaving=int(request.by_start), staged=staged
        )
        numbers = np.empty(order.size, np.int32)
        numbers[order] = np.arange(order.size, dtype=np.int32)
        states = search.states.take(order, axis=0).astype(np.int64)
        space = self._space(SERIAL, domain, states, search.ended[order], list(sorted_rows(search, order, numbers)))
        return staged.completed(space, search, order) if staged else space

    def whole(self, limit: int) -> StateSpace | None:
        """As `alone`, with no cut; None if that has more states than `limit`."""
        with contextlib.suppress(TooLargeError):
            return self.alone(self.request.whole(), limit)
        return None

    def distributed(self, whole: StateSpace) -> StateSpace:
        """A complete space that each rank has found alone, shared out among them."""
        if self.comm.size == 1:
            return whole
        return self.explore(box(whole.system, whole.states.max(axis=0), whole.domain.walls))

    def _space(
        self, comm: Communicator, domain: Domain, states: Ints, ended: Bools, rows: list[NDArray[Any]]
    ) -> StateSpace:
        starts, targets, reactions, rate_m, rate_e, outside_m, outside_e = rows
        points = states if states.shape[1] == domain.free.size else states.take(domain.free, axis=1)
        chain = Chain.from_rows(comm, starts, targets, Wide(rate_m, rate_e), Wide(outside_m[1], outside_e[1]), points)
        return StateSpace(
            self.request.system, domain, states, chain, reactions, Wide(outside_m[0], outside_e[0]), ended
        )

    def _estimated_size(self, domain: Domain) -> float:
        """The volume of a fitted domain, times the share of counts that are states near one point; 0 if unknown."""
        system, free, volume = self.request.system, domain.free, box_volume(domain)
        if not domain.limits.size or volume <= _BEYOND_DOUBT * self.limit:
            return 0.0
        points = np.random.default_rng(0).integers(domain.low[free], domain.high[free] + 1, (_SAMPLES, free.size))
        states = np.rint(system.conservation.complete(points, system.start))
        inside = domain.contains(states) & ~(system.ended(states) & self.request.absorbing)
        if np.count_nonzero(inside) < 20 or (size := float(min(volume, 10**300) * inside.mean())) <= self.limit:
            return 0.0
        seed, side = states[inside][:1].astype(np.int64), math.ceil(_LOCAL_CELLS ** (1 / free.size) / 2)
        low, high = domain.low.copy(), domain.high.copy()
        low[free], high[free] = np.maximum(seed[0] - side, low)[free], np.minimum(seed[0] + side, high)[free]
        local = Domain(free, low, high, domain.walls, burst_depth=1.0)
        # The point need not be reachable, so a fault there means nothing.
        with contextlib.suppress(Error):
            share = search_from(system, local, seed, self.request.absorbing, 50 * _LOCAL_CELLS)[1].size / box_volume(
                local
            )
            return size * share if share > 0.05 else 0.0
        return 0.0
