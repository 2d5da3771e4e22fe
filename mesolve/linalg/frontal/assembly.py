"""Build fronts from the chain's rates and their children's contribution blocks, and eliminate whole subtrees."""

from __future__ import annotations

import numpy as np

from mesolve._kernels import Bools, Floats, Int32s, Ints, leaf
from mesolve.linalg.frontal.pivot_blocks import WIDEST, Front, Work, next_block, scale_rows, update_rows
from mesolve.linalg.frontal.scaled import Scaled, add, clear, split
from mesolve.linalg.frontal.tree import Tree
from mesolve.linalg.frontal.triangular import PLAIN, Store, collect, hand_up
from mesolve.linalg.wide import BITS

Rates = tuple[Floats, Int32s]
NO_WAY_OUT = -1


@leaf
def needs_exponents(tree: Tree, f: int, rates: Rates) -> bool:
    found = False
    for k in range(tree.entry_starts[f], tree.entry_starts[f + 1]):
        found |= rates[1][tree.entries[k, 0]] != 0
    return found


@leaf
def clear_rows(front: Front, scaled: bool, start: int, stop: int) -> None:
    m = front.m[start * front.size : stop * front.size]
    if scaled:
        clear(m, front.e[start * front.size :])
    else:
        for i in range(m.size):
            m[i] = 0.0


@leaf
def add_rates(front: Front, scaled: bool, tree: Tree, f: int, rates: Rates) -> None:
    for k in range(tree.entry_starts[f], tree.entry_starts[f + 1]):
        jump, at = tree.entries[k, 0], tree.entries[k, 1] * front.size + tree.entries[k, 2]
        if scaled:
            m, e = split(rates[0][jump], BITS * rates[1][jump])
            front.m[at], front.e[at] = add(front.m[at], front.e[at], m, e)
        else:
            front.m[at] += rates[0][jump]


@leaf
def add_child(
    front: Front, scaled: bool, child: Front, child_scaled: bool, slots: Int32s, start: int, stop: int
) -> None:
    """Add some rows of what is left of a child. They are numbered as in the child."""
    pivots = child.size - slots.size
    if scaled and not child_scaled:
        scale_rows(child, pivots, start, stop)
    for i in range(start, stop):
        source, target = i * child.size + pivots, slots[i - pivots] * front.size
        m, e, child_m, child_e = front.m[target:], front.e[target:], child.m[source:], child.e[source:]
        if scaled:
            for j in range(slots.size):
                at = np.uint32(slots[j])
                m[at], e[at] = add(m[at], e[at], child_m[j], child_e[j])
        else:
            for j in range(slots.size):
                m[np.uint32(slots[j])] += child_m[j]


@leaf
def record_block(store: Store, pivot: int, width: int, height: int, scaled: bool, used: int) -> int:
    """Note a block with `height` rows at and below it. Returns how many of the scales are now used."""
    store.widths[pivot] = store.widths[pivot + width - 1] = width
    store.scales_at[pivot] = used if scaled else PLAIN
    return used + 2 * height - width if scaled else used


@leaf
def _front_at(tree: Tree, f: int, arena: Scaled, place: int) -> Front:
    size = tree.firsts[f + 1] - tree.firsts[f] + tree.edges[f + 1] - tree.edges[f]
    return Front(arena[0][place:], arena[1][place:], size)


@leaf
def eliminate_subtree(
    tree: Tree,
    store: Store,
    rates: Rates,
    vectors: tuple[Scaled, Scaled, Scaled],
    places: Ints,
    scaled_fronts: Bools,
    arena: Scaled,
    tile: Floats,
    work: Work,
) -> int:
    """Leaves the root's front at the start of the arena. Returns the number of scales used, or NO_WAY_OUT.

    `vectors` are the exit rates, their carry, and room for one front's share.
    """
    exits, carry, local = vectors
    # A literal would have Numba compile each callee a second time.
    used = zero = store.start * 0
    base = places[store.stop - 1]
    for f in range(store.start, store.stop):
        front = _front_at(tree, f, arena, places[f] - base)
        scaled = needs_exponents(tree, f, rates)
        for c in tree.children[f]:
            scaled |= c >= 0 and scaled_fronts[c]
        clear_rows(front, scaled, zero, front.size)
        add_rates(front, scaled, tree, f, rates)
        for c in tree.children[f]:
            if c >= 0:
                child, slots = (
                    _front_at(tree, c, arena, places[c] - base),
                    tree.slots[tree.edges[c] : tree.edges[c + 1]],
                )
                add_child(front, scaled, child, scaled_fronts[c], slots, child.size - slots.size, child.size)
        leaving = collect(tree, f, exits, carry, local)
        first, pivots = tree.firsts[f], tree.firsts[f + 1] - tree.firsts[f]
        values = store.values[store.offsets[f] - store.offsets[store.start] :]
        k, width = zero, zero + WIDEST
        while k < pivots:
            panels = (values[k * (2 * front.size - k) :], store.scales[used:])
            width, scaled = next_block(front, scaled, leaving, k, pivots - k, width, panels, work)
            if width == 0:
                return NO_WAY_OUT
            update_rows(front, scaled, k, width, panels, k + width, front.size, tile)
            used = record_block(store, first + k, width, front.size - k, scaled, used)
            k += width
        hand_up(tree, f, leaving, carry)
        scaled_fronts[f] = scaled
    return used
