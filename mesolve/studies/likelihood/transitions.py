"""The probability of each row of snapshots or trajectories: on boxes where those are quick, else on a moving window."""

import math

import numpy as np

from mesolve._errors import TooLargeError
from mesolve._kernels import Floats, Ints
from mesolve.model.scheme import Scheme
from mesolve.model.system import System
from mesolve.studies.data.observations import Observations
from mesolve.studies.likelihood import adaptive
from mesolve.studies.likelihood.box import RTOL, Box, margins
from mesolve.studies.likelihood.segments import Segment, Visit, grouped, row_ranks, transitions_of

# A row that no box reaches, after this many widenings, is impossible.
_WIDENINGS = 4
# Boxes are kept for the next call only if there are no more of them than this.
_MOST_KEPT = 2000


class TransitionModel:
    """It serves any values of the parameters that leave the reduced system's changes and start as they are."""

    def __init__(self, scheme: Scheme, system: System, data: Observations, *, prunes: bool = True) -> None:
        self.transitions, self._observed, self._prunes = (
            transitions_of(scheme, system, data),
            list(data.species),
            prunes,
        )
        self._blocks = _blocks(system, self.transitions.segments, prunes)
        self._levels = [0] * len(self._blocks)
        self._boxes: dict[tuple[int, int], Box] = {}

    def log_probabilities(self, system: System, visit: Visit | None = None) -> Floats:
        """For each row of the data. The first row of a run is taken as given, unless it is impossible."""
        _, targets, of_row = self.transitions
        logs = np.zeros(len(targets) + 1)
        for b, segments in enumerate(self._blocks):
            found = None
            if not system.structure.time_dependent:
                try:
                    found = self._on_boxes(system, b, visit)
                except TooLargeError:
                    self._levels[b] = 0
            if found is None:
                rows = np.concatenate([rows for segment in segments for rows in segment.rows])
                found = rows, adaptive.log_probabilities(system, self._observed, segments, targets, visit)
            logs[found[0]] = found[1]
        by_row = logs[of_row]
        if len(targets) == of_row.size:
            by_row[(of_row < 0) & (logs[:-1] == -np.inf)] = -np.inf
        return by_row

    def _on_boxes(self, system: System, b: int, visit: Visit | None) -> tuple[Ints, Floats]:
        level, before = self._levels[b], None
        while True:
            box = self._boxes.get((b, level))
            if box is None or (generator := box.generator_for(system)) is None:
                box = Box(system, self._observed, self._blocks[b], self.transitions.targets, level, self._prunes)
                generator = box.generator_for(system)
                if len(self._blocks) <= _MOST_KEPT:
                    self._boxes[b, level] = box
            assert generator is not None
            logs, leak, worst = box.log_probabilities(generator, visit)
            if worst <= math.log(RTOL):
                self._levels[b] = max(level - (-math.inf < worst < 5 * math.log(RTOL) and before is None), 0)
                return box.rows, logs
            agrees = before is not None and np.allclose(logs, before, rtol=1e-14, atol=10 * RTOL)
            if agrees and (self._prunes or leak <= RTOL) and (level >= _WIDENINGS or logs.min() > -math.inf):
                self._levels[b] = level - 1
                return box.rows, logs
            level, before = level + 1, logs


def _blocks(system: System, segments: list[Segment], prunes: bool) -> list[list[Segment]]:
    """Segments share a box if they have the same conserved totals, and their own boxes would mostly overlap."""
    laws = system.conservation
    firsts = [k for k, segment in enumerate(segments) if segment.start is not None]
    starts = np.array([segments[k].start for k in firsts])
    totals = (starts - starts[:, laws.free] @ laws.slopes).round(6)
    changes = system.changes[:, laws.free]
    if len(firsts) < len(segments):
        tiles = np.zeros((len(firsts), 0))
    elif prunes and ((changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)).any():
        tiles = starts
    else:
        tiles = starts[:, laws.free] // np.maximum(2 * margins(system, starts[:, laws.free].max(axis=0)), 1)
    ends = [*firsts[1:], len(segments)]
    parts = grouped(row_ranks(np.column_stack([totals, tiles])))
    return [[segment for k in part.tolist() for segment in segments[firsts[k] : ends[k]]] for part in parts]
