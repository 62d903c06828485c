"""Intersects the *later neighbours* of a clique's root with those of each of them.

In degree order a vertex has few later neighbours, and they crowd into the last vertices. A worker with
private scratch packs them as *bit rows*, the nonzero 64-bit words of a bitmap, and intersects by popcount.
Other workers deal their lanes out over the rows, and each lane searches the root's.

The result is the root's triangles, or its *matrix*: a row of bits for each later neighbour, in which bit j
says that the root's j-th later neighbour is also a later neighbour of that one.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking.workers import TOTAL_LOW
from gpm.cuda_kernels.csr import Rows, row_slice
from gpm.cuda_kernels.jit import Array, helper, host_kernel, kernel, warp_kernel
from gpm.cuda_kernels.morsels import Morsels, item_of, part_of
from gpm.cuda_kernels.primitives import (
    atomic_add,
    atomic_or,
    bit,
    extract_bits,
    find_in,
    load,
    peek,
    popcount,
)
from gpm.cuda_kernels.warp import any_lane, deal, lane, lanes, shuffle, sync_lanes, warp_sum

NO_MATRIX, BY_SLOT = -1, -2


class Later(NamedTuple):
    """From each vertex, the later vertices that could be in a clique."""

    starts: Array  # int64[vertices]: as slots,
    widths: Array
    firsts: Array  # int64[vertices + 1]: and as a bit row; these three may be empty
    words: Array  # int32: a vertex's number, divided by 64
    masks: Array  # int64


class Bitmap(NamedTuple):
    """A root's bit row, spread out. It is private scratch."""

    present: Array  # int64[vertices / 64 + 1]
    places: Array  # uint16, likewise: the bits of `present` before each word


@helper
def words_for(width: Any) -> Any:
    return (width + 63) >> 6


@kernel
def slice_later(i: int, rows: Rows, low: int, high: int, later: Later) -> None:
    """Find the slots of vertex `low + i`. If bit rows are wanted, leave the length of its own in `firsts`."""
    vertex = low + i
    start, stop = row_slice(rows, vertex, vertex, high)
    later.starts[vertex] = start
    later.widths[vertex] = stop - start
    if len(later.firsts):
        words, previous = 0, -1
        for slot in range(start, stop):
            word = load(rows.neighbours, slot) >> 6
            words += 1 if word != previous else 0
            previous = word
        later.firsts[vertex] = words


@host_kernel
def pack_later(vertex: int, rows: Rows, later: Later) -> None:
    """Each word is written again for each of its bits, which is quicker than a branch."""
    start, place = load(later.starts, vertex), load(later.firsts, vertex) - 1
    word, mask = -1, np.int64(0)
    for slot in range(start, start + load(later.widths, vertex)):
        neighbour = load(rows.neighbours, slot)
        same_word = neighbour >> 6 == word
        place += 0 if same_word else 1
        word, mask = neighbour >> 6, (mask if same_word else 0) | bit(neighbour & 63)
        later.words[np.uint64(place)] = word
        later.masks[np.uint64(place)] = mask


@helper
def spread(later: Later, bitmap: Bitmap, root: Any, kept: Any) -> None:
    """Write the root's bit row into the bitmap if `kept` is all ones, or erase it if 0."""
    place = np.int64(0)
    for at in range(load(later.firsts, root), load(later.firsts, root + 1)):
        word, mask = np.uint64(load(later.words, at)), load(later.masks, at) & kept
        bitmap.present[word] = mask
        bitmap.places[word] = place
        place += popcount(mask)


@helper
def count_in_bitmap(later: Later, bitmap: Bitmap, vertex: Any) -> Any:
    """How many later neighbours a vertex shares with the root."""
    found = np.int64(0)
    for at in range(load(later.firsts, vertex), load(later.firsts, vertex + 1)):
        found += popcount(load(later.masks, at) & peek(bitmap.present, load(later.words, at)))
    return found


@helper
def row_from_bitmap(later: Later, bitmap: Bitmap, vertex: Any, bits: Array, row: Any) -> Any:
    """The same, and write the vertex's row of the matrix, which begins at `bits[row]`."""
    found = np.int64(0)
    for at in range(load(later.firsts, vertex), load(later.firsts, vertex + 1)):
        word = load(later.words, at)
        shared = extract_bits(load(later.masks, at), load(bitmap.present, word))
        place = load(bitmap.places, word)
        found += popcount(shared)
        target, shift = np.uint64(row + (place >> 6)), place & 63
        bits[target] |= shared << shift
        bits[target + np.uint64(1)] |= np.int64(np.uint64(shared) >> np.uint64(1) >> np.uint64(63 - shift))
    return found


@helper
def search_morsel(
    rows: Rows, later: Later, root: Any, morsels: Morsels, morsel: Any, bits: Array, matrix: Any
) -> Any:
    """Intersect for a morsel of a root's later neighbours, and write their rows unless `matrix` is negative.

    If it is BY_SLOT, `bits` counts the triangles at each slot to a later neighbour instead. Returns the
    triangles that this lane found.
    """
    root_start, width = load(later.starts, root), load(later.widths, root)
    root_stop = root_start + width
    first, last = part_of(morsels, morsel, root_start, root_stop)
    found = np.int64(0)
    for group in range(first, last, lanes()):
        slot = left = np.int64(0)
        if group + lane() < last:
            vertex = load(rows.neighbours, group + lane())
            slot, left = load(later.starts, vertex), load(later.widths, vertex)
        while any_lane(left > 0):
            owner, place, _, given = deal(left)
            wanted = shuffle(slot, owner) + place
            slot, left = slot + given, left - given
            at = np.int64(-1)
            if place >= 0:
                at = find_in(rows.neighbours, group + 1, root_stop, load(rows.neighbours, wanted))
            found += 1 if at >= 0 else 0
            if at >= 0 and matrix >= 0:
                row, column = matrix + (group + owner - root_start) * words_for(width), at - root_start
                atomic_or(bits, row + (column >> 6), bit(column & 63))
            elif at >= 0 and matrix == BY_SLOT:
                for side in (group + owner, wanted, at):
                    atomic_add(bits, side, 1)
            sync_lanes()
    return found


@warp_kernel
def count_triangles(i: int, rows: Rows, later: Later, roots: Array, morsels: Morsels, control: Array) -> None:
    """Add a morsel's triangles to the total. A launch is too short to overflow that, or to need a pause."""
    found = warp_sum(
        search_morsel(rows, later, load(roots, item_of(morsels, i)), morsels, i, control, NO_MATRIX)
    )
    if found and lane() == 0:
        atomic_add(control, TOTAL_LOW, found)


@warp_kernel
def tally_triangles(i: int, rows: Rows, later: Later, roots: Array, morsels: Morsels, tallies: Array) -> None:
    search_morsel(rows, later, load(roots, item_of(morsels, i)), morsels, i, tallies, BY_SLOT)


@warp_kernel
def fill_matrices(
    i: int, rows: Rows, later: Later, roots: Array, morsels: Morsels, matrices: Array, bits: Array
) -> None:
    """Write some rows of a root's matrix, which begins at `bits[matrices[root]]` and is all 0 before."""
    item = item_of(morsels, i)
    search_morsel(rows, later, load(roots, item), morsels, i, bits, load(matrices, item))
