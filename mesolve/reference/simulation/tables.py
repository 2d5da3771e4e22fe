"""A scheme and a run in progress, as the flat arrays that the kernels work on."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.program import STACK_SIZE, Network
from mesolve.model.system import System
from mesolve.reference.simulation.variates import Stream

# How a run stands. Users see the first five, by these names; the rest become errors.
STATUS_NAMES = ("finished", "hit", "stuck", "escaped", "over budget")
GOING, HIT, STUCK, ESCAPED, OVER_BUDGET = range(5)
BAD_RATE, BAD_RESET, ENDLESS_RESETS, BAD_CONDITION, STALLED, FULL, STOPPED = range(5, 12)

LAWS = ("survivors", "geometric", "poisson", "negative_binomial", "binomial_litter")
SURVIVORS, GEOMETRIC, POISSON, NEGATIVE_BINOMIAL, BINOMIAL = range(5)

# The cells of a walker's `clock` and `tally`.
TIME, CONDITION_TIME, WINDOW = range(3)
EVENTS, RETURNS, CULPRIT = range(3)

_CACHE_LINE_CELLS = 128


class Rules(NamedTuple):
    """What a run obeys.

    Reaction r has the propensity `constant * x[i] * (x[j] - m)`, with (i, j, m) = `factors[r]` and x the counts
    followed by a 1, if `constants[r]` is not NaN; otherwise the interpreter gives it. Its changes are the rows
    `change_starts[r]:change_starts[r+1]` of `changes`, each a species and a step. Draws (species, law) and the
    resets' assignments (species, expression) are listed in the same way. A `plain` scheme needs the interpreter for
    no rate, and has no draw or reset. Runs take the rows of `starts` in turn.
    """

    network: Network
    constants: Floats
    factors: Ints
    change_starts: Ints
    changes: Ints
    draw_starts: Ints
    draws: Ints
    draw_parameters: Floats
    triggers: Ints
    assignment_starts: Ints
    assignments: Ints
    starts: Floats
    key: Stream
    plain: bool
    stops_at_target: bool
    ceiling: float
    max_events: int


class Walker(NamedTuple):
    """One thread's current run. `counts` is `padded` without its final 1.

    `cumulative` holds running sums of the propensities, `held` the triggers that are true, `due` those about to fire.
    """

    counts: Floats
    padded: Floats
    cumulative: Floats
    clock: Floats
    tally: Ints
    stream: Stream
    held: Bools
    due: Bools
    stack: Floats
    scratch: Floats
    stop: Bools


def rules_of(
    system: System, starts: Ints, key: Stream, *, stops_at_target: bool, ceiling: int, max_events: int
) -> Rules:
    structure, reactions = system.structure, range(len(system.changes))
    # Survivors are drawn from the count before the reaction, so they come first.
    draws = sorted(system.draws, key=lambda draw: (draw.reaction, LAWS.index(draw.law)))
    shortcuts = [_shortcut(system, r) for r in reactions]
    return Rules(
        system.network,
        np.array([constant for constant, _ in shortcuts]),
        np.array([factors for _, factors in shortcuts], np.int64),
        *_listed([[(s, row[s]) for s in np.flatnonzero(row)] for row in system.changes]),
        *_listed([[(d.species, LAWS.index(d.law)) for d in draws if d.reaction == r] for r in reactions]),
        np.array([(draw.parameter, draw.dispersion) for draw in draws], np.float64).reshape(-1, 2),
        np.array([reset.trigger for reset in structure.resets], np.int64),
        *_listed([list(reset.assignments) for reset in structure.resets]),
        np.array(starts, np.float64, order="C"),
        key,
        not (draws or structure.resets or any(math.isnan(constant) for constant, _ in shortcuts)),
        stops_at_target,
        float(ceiling),
        max_events,
    )


def timed_rates(system: System) -> Bools | None:
    """Which rates mention the time. None if none does, and then the kernels are compiled without thinning."""
    structure = system.structure
    timed = np.array([structure.mentions_time(rate) for rate in structure.expressions[: len(system.changes)]])
    return timed if timed.any() else None


def new_walker(rules: Rules, stop: Bools) -> Walker:
    species, resets = rules.starts.shape[1], rules.triggers.size
    padded = _private(species + 1, np.float64)
    padded[species] = 1.0
    return Walker(
        padded[:species],
        padded,
        _private(rules.constants.size, np.float64),
        _private(3, np.float64),
        _private(3, np.int64),
        _private(4, np.uint64),
        _private(resets, np.bool_),
        _private(resets, np.bool_),
        _private(2 * STACK_SIZE, np.float64),
        _private(len(rules.assignments), np.float64),
        stop,
    )


def _private(size: int, dtype: type) -> NDArray[Any]:
    """Zeros that share no cache line with another thread's."""
    return np.zeros(size + 2 * _CACHE_LINE_CELLS, dtype)[_CACHE_LINE_CELLS:-_CACHE_LINE_CELLS]


def _listed(groups: list[list[tuple[Any, Any]]]) -> tuple[Ints, Ints]:
    starts = np.cumsum([0, *map(len, groups)], dtype=np.int64)
    return starts, np.array([pair for group in groups for pair in group], np.int64).reshape(-1, 2)


def _shortcut(system: System, r: int) -> tuple[float, tuple[int, int, int]]:
    """The constant and factors of a mass-action reaction of order two at most; a NaN constant for any other."""
    structure, one = system.structure, len(system.species)
    reactants = np.repeat(np.arange(one), system.reactants[r]).tolist()
    varying = structure.names.varying(structure.expressions[r])
    constant = float(system.evaluate(r, system.start)[0])
    if varying or not structure.mass_action[r] or len(reactants) > 2 or not 0 <= constant < math.inf:
        return math.nan, (one, one, 0)
    i, j = [*reactants, one, one][:2]
    return (constant / 2, (i, j, 1)) if i == j != one else (constant, (i, j, 0))
