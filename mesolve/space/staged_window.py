"""The generator of a window in which some reactions are drawn one species at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Int32s, Ints
from mesolve.linalg.propagation.generator import FLUSH, RateMatrix
from mesolve.linalg.propagation.staged import Outcomes, StagedMatrix
from mesolve.linalg.staged.doubles import TiledStage
from mesolve.linalg.wide import Wide
from mesolve.space.staged import StagedSearch
from mesolve.space.stepping import Search

# A product drops terms that lie this many decades below the depth of the bursts.
_SPARE_DECADES = 8


def staged_matrix(
    listed: RateMatrix, reactions: Int32s, staged: StagedSearch, search: Search, order: Ints, depth: float
) -> tuple[RateMatrix, Int32s]:
    """From the other reactions' jumps, and whose each is: the same for all. What leaves the window is one jump."""
    size, cutoff, outcomes = listed.size, max(10.0 ** -(depth + _SPARE_DECADES), FLUSH), []
    parts: list[tuple[NDArray[Any], ...]] = [(listed.sources, listed.targets, listed.rates, reactions)]
    count = listed.rates.size
    for r, (term, leaks, exits) in zip(staged.reactions, staged.jumps(search, order), strict=True):
        # A firing that changes nothing only wastes a step, whereas leaving it out would slow every step.
        whole, leaving = replace(term, may_stay=False), (leaks + exits).to_float()
        within = whole.backward(Wide.indicator(size, slice(None)), size).to_float()
        term = term.between(within > FLUSH, np.ones(size, np.bool_))
        rows, edge = term.sources.rows, np.flatnonzero(leaving)
        if rows.size:
            stages = [TiledStage.of(stage, cutoff) for stage in whole.stages(transposed=False)]
            inside = within[rows] / term.sources.weights.to_float()
            outcomes.append(Outcomes(count + np.arange(rows.size), term, inside, stages))
        sources, targets = np.append(rows, edge), np.append(rows, np.full(edge.size, size))
        parts.append((sources, targets, np.append(within[rows], leaving[edge]), np.full(sources.size, r)))
        count += sources.size
    by_source = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    columns = [np.concatenate(column)[by_source] for column in zip(*parts, strict=True)]
    places = np.empty_like(by_source)
    places[by_source] = np.arange(count)
    placed = tuple(part._replace(jumps=places[part.jumps]) for part in outcomes)
    jumps = columns[0].astype(np.int32), columns[1].astype(np.int32), columns[2], listed.points
    matrix = StagedMatrix(*jumps, outcomes=placed) if placed else RateMatrix(*jumps)
    return matrix, columns[3].astype(np.int32)
