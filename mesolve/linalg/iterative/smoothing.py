"""The law of the slowest decay behind a low barrier, by Gauss-Seidel sweeps on x M = rate x.

Each sweep sets x[i] = (the flux into i) / (its total rate - rate), which keeps x positive and treats tails like the
peak. Anderson's method (J. ACM 12, 547, 1965) combines the last few sweeps, in the logarithms. It needs no linear
solve. A small change proves nothing by itself: callers check the result. With no exits, x is the stationary law.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from mesolve._kernels import Bools, Floats, Int32s, Ints, kernel, leaf
from mesolve.linalg.chain import Chain
from mesolve.linalg.communicator import Communicator
from mesolve.linalg.iterative.rows import Block, Rows, doubles, foreign_jumps, row_product
from mesolve.linalg.wide import Wide

_SWEEPS_PER_STEP, _DEPTH, _MOST_STEPS, _PATIENCE = 3, 12, 200, 25
_ROUGH_CHANGE, _ROUGH_STEPS = 0.05, 40
_SMALLEST, _MODERATE, _ROUNDING = 1e-250, 1e30, 1e-15


def rough_eigenvector(chain: Chain, members: Bools, start: Wide) -> Wide | None:
    """Grown from the mode, or from the law on a smaller cut, so that tails which have not settled are too thin.

    None if the sweeps are slow.
    """
    comm, rates, exits = chain.comm, chain.rates.to_float(), chain.exits.to_float()[chain.exits.mantissa > 0]
    if not _MODERATE**-1 < min(map(comm.min, (rates, exits))) <= max(map(comm.max, (rates, exits))) < _MODERATE:
        return None
    start = Wide.of(members * (start.to_float() + _SMALLEST**0.5))
    law, change = GaussSeidel(chain, members).smoothed(start, _ROUGH_CHANGE, steps=_ROUGH_STEPS)
    return law if change <= _ROUGH_CHANGE else None


class GaussSeidel:
    """For the chain that exits on leaving its `members`."""

    def __init__(self, chain: Chain, members: Bools) -> None:
        halo, rates, exits = chain.halo, doubles(chain.rates), doubles(chain.exits)
        arrivals, (foreign, sources) = halo.extended(members), foreign_jumps(chain)
        inner, self._totals, self._exits = _incoming(chain.starts, chain.targets, rates, exits, arrivals)
        targets = halo.ghosts[chain.targets[foreign] - chain.size]
        route = halo.route_to(targets)
        arrived = route.send(targets) - halo.first, route.send(sources + halo.first), route.send(rates[foreign])
        self._into = Rows.of(halo.comm, halo.offsets, Block(*inner), *arrived)

    def smoothed(
        self, law: Wide, tolerance: float, exits: Wide | None = None, steps: int = _MOST_STEPS
    ) -> tuple[Wide, float]:
        """A better `law`, and its last change. Stops once that is within `tolerance`, or stops falling.

        `exits` are further ones. Where the law is zero, it stays so.
        """
        comm, x, extra = self._into.halo.comm, law.to_float(), 0.0 if exits is None else doubles(exits)
        is_present = law.mantissa > 0
        if comm.min(x[is_present]) < _SMALLEST:
            return law, np.inf
        # Threads would only wait for each other in products as thin as Anderson's.
        with threadpool_limits(1):
            change = self._iterate(x, is_present, self._totals + extra, self._exits + extra, tolerance, steps)
        return comm.normalised(Wide.of(x)) if change < np.inf else law, change

    def _iterate(self, x: Floats, present: Bools, totals: Floats, exits: Floats, tolerance: float, steps: int) -> float:
        into, comm = self._into, self._into.halo.comm
        slowest, absent, anderson = comm.min(totals[present]), 1.0 * ~present, _Anderson(comm, x.size)
        least, idle, tolerance = np.inf, 0, max(tolerance, _ROUNDING)
        for step in range(steps):
            before = x + absent
            for _ in range(_SWEEPS_PER_STEP):
                flux, mass = comm.allreduce(np.array([x @ exits, x.sum()]))
                _sweep(into.inner, into.outer, totals, min(flux / mass, 0.999 * slowest), into.halo.fetch(x), x)
            x /= comm.allreduce(np.array([x.sum()]))
            after = x + absent
            if not comm.min(after) >= _SMALLEST:
                return np.inf
            change = np.log(np.divide(after, before, out=before), out=before)
            size = comm.max(np.abs(change, out=after), 0.0)
            least, idle = (size, 0) if size < 0.8 * least else (least, idle + 1)
            if not tolerance < size < np.inf or idle > (_PATIENCE if size > 10 * _ROUNDING else 2):
                break
            # Half way, they must have come half of the way.
            if step == _MOST_STEPS // 2 and size**2 > tolerance:
                break
            if (correction := anderson.correction(change, is_linear=size < 0.5)) is not None:
                x *= np.exp(correction, dtype=np.float64)
        return size


class _Anderson:
    """The differences of successive steps, and of their results. They only steer, so single precision is enough."""

    def __init__(self, comm: Communicator, size: int) -> None:
        self._comm, self._count, self._gram = comm, 0, np.zeros((_DEPTH, _DEPTH))
        self._changes, self._images = np.empty((2, _DEPTH, size), np.float32)
        self._earlier: Floats | None = None
        self._correction: Floats | float = 0.0

    def correction(self, change: Floats, *, is_linear: bool) -> Floats | None:
        """What to add to the logarithms, after a step that made this change in them."""
        earlier, change = self._earlier, change.astype(np.float32)
        self._earlier = change if is_linear else None
        if earlier is None or not is_linear:
            self._correction = 0.0
            return None
        row, self._count = self._count % _DEPTH, self._count + 1
        np.subtract(change, earlier, out=self._changes[row])
        np.add(change, self._correction, out=self._images[row])
        changes, used = self._changes[: self._count], slice(min(self._count, _DEPTH))
        self._gram[row, used] = self._gram[used, row] = self._comm.allreduce(changes @ changes[row])
        gram, target = self._gram[used, used], self._comm.allreduce(changes @ change)
        norms = np.sqrt(np.diag(gram)) + 1e-300
        weights = np.linalg.lstsq(gram / norms / norms[:, np.newaxis], target / norms, rcond=1e-5)[0] / norms
        correction: Floats = np.clip(-weights.astype(np.float32) @ self._images[used], -1, 1)
        self._correction = correction
        return correction


@kernel
def _incoming(
    starts: Ints, targets: Int32s, rates: Floats, exits: Floats, members: Bools
) -> tuple[tuple[Int32s, Int32s, Floats], Floats, Floats]:
    """The jumps into each of this rank's states from the others here; and each state's total rate and rate of exit.

    In each row the two states beside it come last, since a sweep must wait for the value that it has just set.
    """
    size = exits.size
    filled, totals, exits = np.zeros(size + 2, np.int32), exits.copy(), exits.copy()
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            totals[i] += rates[k]
            exits[i] += 0.0 if members[targets[k]] else rates[k]
            if targets[k] < size:
                filled[targets[k] + 2] += 1
    for i in range(size):
        filled[i + 2] += filled[i + 1]
    sources, values = np.empty(filled[-1], np.int32), np.empty(filled[-1])
    for is_beside in range(2):
        for i in range(size):
            for k in range(starts[i], starts[i + 1]):
                j = targets[k]
                if j < size and (abs(i - j) == 1) == is_beside:
                    sources[filled[j + 1]], values[filled[j + 1]] = i, rates[k]
                    filled[j + 1] += 1
    return (filled[:-1], sources, values), totals, exits


@leaf
def _sweep(inner: Block, outer: Block, totals: Floats, rate: float, ghosts: Floats, x: Floats) -> None:
    """Forwards, and then backwards."""
    for visit in range(2 * x.size):
        i = min(visit, 2 * x.size - 1 - visit)
        if x[i] > 0.0:
            flux = row_product(inner, i, x)
            if ghosts.size:
                flux += row_product(outer, i, ghosts)
            if flux > 0.0:
                x[i] = flux * (1 / (totals[i] - rate))
