"""A hash table of the states that a thread has visited, with their rates and the states that follow them.

A run mostly revisits states, and then an event costs two random numbers and a link to follow, however costly the
rates and conditions are. The table only ever holds what would be computed anyway, so no result depends on it.
"""

from typing import NamedTuple

import numpy as np

from mesolve._kernels import Floats, Int32s, Ints, inlined, leaf
from mesolve.reference.simulation.tables import Rules
from mesolve.reference.simulation.variates import TICKETS, fraction, scramble

# The cells of `notes`: rows in use; what the table is for; events since it was emptied; rows that `returns` covers.
SIZE, PURPOSE, USES, RETURN_ROWS = range(4)
OFF, CACHE, HISTOGRAM = range(3)

_MOST_STATES = {OFF: 1, CACHE: 2**18, HISTOGRAM: 2**23}
_MOST_BYTES = {OFF: 0, CACHE: 2**25, HISTOGRAM: 2**29}
# A cache that fills with fewer events a state than this costs more than it saves.
_WORTHWHILE_USES = 12
# Rounding moves a threshold by fewer tickets than this.
_ROUNDING = 3


class Memo(NamedTuple):
    """A row a state. Row 0 is unused, so that 0 can mean "no link" and "empty slot".

    `totals` holds the total rate, `thresholds[row, r]` the least random ticket that chooses a reaction after r,
    `occupancy` the time spent in each state, and `returns`
    running sums of the weights with which an absorbed run is put back.
    """

    states: Floats
    totals: Floats
    thresholds: Ints
    links: Int32s
    occupancy: Floats
    returns: Floats
    slots: Int32s
    notes: Ints


def new_memo(rules: Rules, purpose: int, most_states: int = 2**31) -> Memo:
    species, reactions = rules.starts.shape[1], rules.constants.size
    rows = min(most_states, _MOST_STATES[purpose], _MOST_BYTES[purpose] // (8 * species + 12 * reactions + 32))
    rows, spare = max(rows, 1), 32
    # Spare cells keep the notes off other threads' cache lines. Pages that are never touched cost nothing.
    notes = np.zeros(spare, np.int64)[spare // 2 :]
    notes[SIZE], notes[PURPOSE] = 1, purpose
    return Memo(
        np.empty((rows, species)),
        np.empty(rows),
        np.empty((rows, reactions), np.int64),
        np.zeros((rows, reactions), np.int32),
        np.zeros(rows),
        np.empty(rows),
        np.zeros(2 << (rows - 1).bit_length(), np.int32),
        notes,
    )


@inlined
def row_of(memo: Memo, counts: Floats) -> int:
    """The state's row. A new state takes the next one, which must be free."""
    word, mask = np.uint64(0), memo.slots.size - 1
    for s in range(counts.size):
        word = scramble(word ^ np.uint64(counts[s]))
    slot = int(word >> np.uint64(1)) & mask
    while memo.slots[slot]:
        row, same = int(memo.slots[slot]), True
        for s in range(counts.size):
            same &= memo.states[row, s] == counts[s]
        if same:
            return row
        slot = (slot + 1) & mask
    row = int(memo.notes[SIZE])
    memo.notes[SIZE], memo.slots[slot] = row + 1, row
    for s in range(counts.size):
        memo.states[row, s] = counts[s]
    return row


@inlined
def remember_rates(memo: Memo, row: int, cumulative: Floats) -> None:
    """Whole numbers compare faster, and these thresholds give exactly the choices that `jumps.chosen` makes."""
    memo.totals[row] = total = cumulative[-1]
    for r in range(cumulative.size):
        guess = int(cumulative[r] / total * TICKETS) if total > 0.0 else 0
        least = max(guess - _ROUNDING, 0)
        while least < min(guess + _ROUNDING, TICKETS) and cumulative[r] > fraction(least) * total:
            least += 1
        memo.thresholds[row, r], memo.links[row, r] = least, 0


@leaf
def forget(memo: Memo) -> None:
    """Empty a full cache, and switch it off if states seldom came back."""
    if memo.notes[USES] < _WORTHWHILE_USES * memo.notes[SIZE]:
        memo.notes[PURPOSE] = OFF
    for slot in range(memo.slots.size):
        memo.slots[slot] = 0
    memo.notes[SIZE], memo.notes[USES] = 1, 0


@leaf
def return_row(memo: Memo, chance: float) -> int:
    """The row at which the running sum of `returns` passes this fraction of its total."""
    low, high = 0, int(memo.notes[RETURN_ROWS]) - 1
    target = chance * memo.returns[high]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if memo.returns[middle] <= target else (low, middle)
    return high
