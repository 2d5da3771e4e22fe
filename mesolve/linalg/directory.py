"""Find states by their lattice points, which ascend in lexicographic order through the ranks."""

import numpy as np

from mesolve._kernels import Ints, kernel
from mesolve.linalg.communicator import Communicator, Route
from mesolve.linalg.wide import Wide


class Directory:
    def __init__(self, comm: Communicator, points: Ints) -> None:
        self.comm, self.points = comm, points
        if comm.size > 1:
            self._first = int(comm.offsets(len(points))[comm.rank])
            self._leaders = [(rank, first[0]) for rank, first in enumerate(comm.allgather(points[:1])) if len(first)]

    def numbers(self, wanted: Ints) -> Ints:
        """The global number of each point; -1 for one that is no state."""
        if self.comm.size == 1:
            return _locate(self.points, wanted)
        route, rows = self._inquire(wanted)
        return route.reply(np.where(rows >= 0, rows + self._first, -1))

    def transfer(self, wanted: Ints) -> "Transfer":
        return Transfer(None, self.numbers(wanted)) if self.comm.size == 1 else Transfer(*self._inquire(wanted))

    def _inquire(self, wanted: Ints) -> tuple[Route, Ints]:
        """The route of these points to the ranks that would own them, and the rows here of the points that arrive."""
        owners = np.zeros(len(wanted), np.int64)
        for rank, leader in self._leaders:
            reached = np.ones(len(wanted), np.bool_)
            for counts, count in zip(wanted.T[::-1], leader[::-1], strict=True):
                reached = (counts > count) | ((counts == count) & reached)
            owners[reached] = rank
        route = Route(self.comm, owners)
        return route, _locate(self.points, np.column_stack([route.send(counts) for counts in wanted.T]))


class Transfer:
    """Carries values from a directory's states to other points. A point that is not `found` gets zero."""

    def __init__(self, route: Route | None, rows: Ints) -> None:
        self._route, self._present = route, rows >= 0
        self._rows = rows[self._present]
        self.found = route.reply(self._present) if route else self._present

    def __call__(self, values: Wide) -> Wide:
        moved = values[self._rows].scattered(self._present.size, self._present)
        return Wide(self._route.reply(moved.mantissa), self._route.reply(moved.exponent)) if self._route else moved


@kernel
def _locate(points: Ints, wanted: Ints) -> Ints:
    """The row of each wanted point among `points`, which are in lexicographic order; -1 where it is absent."""
    rows = np.full(len(wanted), -1)
    guess = 0
    for w in range(len(wanted)):
        low, high = 0, len(points) - 1
        while low <= high:
            # Wanted points are mostly consecutive, so the first guess is the row after the last one found.
            middle = guess if low <= guess <= high else (low + high) // 2
            difference = 0
            for j in range(points.shape[1]):
                difference = difference or points[middle, j] - wanted[w, j]
            if difference == 0:
                rows[w], guess = middle, middle + 1
                break
            low, high = (middle + 1, high) if difference < 0 else (low, middle - 1)
    return rows
