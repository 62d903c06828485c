"""Counts cliques of interchangeable vertices, in a graph that is all on this rank.

Each clique is found from its first vertex, the root, within the root's matrix (see later.py), where a set
of candidates is a few words. A worker with private scratch takes whole roots and builds their matrices.
Others take morsels of roots, whose matrices `fill_matrices` has built for all. They pause as in workers.py.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.later import (
    Bitmap,
    Later,
    count_in_bitmap,
    row_from_bitmap,
    spread,
    words_for,
)
from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.morsels import item_of, part_of
from gpm.cuda_kernels.primitives import bit, bits_below, load, lowest_bit, peek, popcount, prefetch, unsigned
from gpm.cuda_kernels.warp import from_chip, lane, lanes, put, rounds, sync_lanes, to_chip, warp_sum

WORDS, MATRIX = W.OWN_COLUMNS, W.OWN_COLUMNS + 1  # of a status: the words of a row, and where the matrix is
PREFETCH_AHEAD = 4
STEPS_PER_ROW = 8


class CliqueScratch(NamedTuple):
    sets: Array  # int64[workers, clique size * most words]: the stack of candidate sets
    bitmaps: Bitmap  # a row for each worker, which is empty without private scratch
    bits: Array  # int64: the matrices
    matrices: Array  # int64: where each begins, by worker with private scratch and otherwise by root


@helper
def take_root(
    rows: Rows, later: Later, scratch: CliqueScratch, worker: Any, status: Array, size: Any, root: Any
) -> Any:
    """Count a root's triangles, or for larger cliques fill its matrix and first candidate set."""
    bitmap = Bitmap(scratch.bitmaps.present[worker], scratch.bitmaps.places[worker])
    first, width = load(later.starts, root), load(later.widths, root)
    words, matrix = words_for(width) if size > 3 else 0, load(scratch.matrices, worker)
    for word in range(matrix, matrix + width * words):
        scratch.bits[unsigned(word)] = 0
    for word in range(words):
        scratch.sets[worker, word] = 0
    spread(later, bitmap, root, np.int64(-1))
    triangles, choices = np.int64(0), width - (size - 2)
    for place in range(width - 1):
        if place + PREFETCH_AHEAD < width:
            ahead = load(later.firsts, load(rows.neighbours, first + place + PREFETCH_AHEAD))
            prefetch(later.words, ahead)
            prefetch(later.masks, ahead)
        vertex = load(rows.neighbours, first + place)
        if size == 3:
            triangles += count_in_bitmap(later, bitmap, vertex)
        else:
            shared = row_from_bitmap(later, bitmap, vertex, scratch.bits, matrix + place * words)
            if shared >= size - 2 and place < choices:
                scratch.sets[worker, place >> 6] |= bit(place & 63)
        W.spend(status, load(later.firsts, vertex + 1) - load(later.firsts, vertex) + STEPS_PER_ROW)
    spread(later, bitmap, root, np.int64(0))
    status[WORDS], status[MATRIX] = words, matrix
    return triangles


@helper
def take_morsel(
    later: Later, queue: W.Queue, scratch: CliqueScratch, status: Array, sets: Array, size: Any
) -> None:
    """Make the morsel that was drawn the first candidate set."""
    morsel = status[W.MORSEL]
    item = item_of(queue.morsels, morsel)
    root = load(queue.roots, item)
    width = load(later.widths, root)
    first, last = part_of(queue.morsels, morsel, 0, width - (size - 2))
    sync_lanes()
    for word in range(words_for(width)):
        sets[unsigned(word)] = places_below(last, word) & ~places_below(first, word)
    status[WORDS], status[MATRIX] = words_for(width), load(scratch.matrices, item)


@helper
def places_below(place: Any, word: Any) -> Any:
    """One word of the set of all places before this one."""
    within = place - word * 64
    return np.int64(-1) if within >= 64 else bits_below(max(0, within))


@helper
def edges_between(bits: Array, sources: Any, targets: Any, column: Any, words: Any) -> Any:
    """This lane's share of the edges from one word of a set to another.

    `bits[column]` is the targets' word in the row of the sources' first place.
    """
    edges = np.int64(0)
    if lanes() == 1:
        while sources:
            edges += popcount(targets & load(bits, column + lowest_bit(sources) * words))
            sources &= sources - 1
    else:
        for half in range(64 // lanes()):
            place = half * lanes() + lane()
            mine = -(sources >> place & 1)  # all ones or none, so that no lane branches
            edges += popcount(targets & mine & load(bits, column + (place * words & mine)))
    return edges


@helper
def edges_within(bits: Array, sets: Array, candidates: Any, matrix: Any, first_word: Any, words: Any) -> Any:
    """This lane's share of the adjacent pairs in the set at `sets[candidates]`."""
    edges = np.int64(0)
    for word in range(first_word, words):
        sources, rows = load(sets, candidates + word), matrix + word * 64 * words
        if sources:
            for other in range(word, words):
                edges += edges_between(bits, sources, load(sets, candidates + other), rows + other, words)
    return edges


@helper
def triangles_within_word(bits: Array, candidates: Any, column: Any, words: Any) -> Any:
    triangles = np.int64(0)
    while candidates:
        shared = candidates & load(bits, column + lowest_bit(candidates) * words)
        candidates &= candidates - 1
        if shared & (shared - 1):
            triangles += edges_between(bits, shared, shared, column, words)
    return triangles


@helper
def take_candidate(sets: Array, candidates: Any, words: Any) -> Any:
    """Remove the first place from a set, and return it; or -1."""
    for word in range(words):
        left = load(sets, candidates + word)
        if left:
            put(sets, np.uint64(candidates + word), left & (left - 1))
            return word * 64 + lowest_bit(left)
    return -1


@helper
def narrow(bits: Array, sets: Array, candidates: Any, row: Any, words: Any, from_root: bool) -> Any:
    """Make the next set those of a set that are in a row of the matrix, and return how many they are.

    The root's own set omits places that are hopeless or another worker's, but those may still come later.
    """
    size = np.int64(0)
    for word in range(words):
        kept = peek(bits, row + word) & (-1 if from_root else load(sets, candidates + word))
        sets[unsigned(candidates + words + word)] = kept
        size += popcount(kept)
    return size


@warp_kernel
def count_cliques(
    worker: int, rows: Rows, later: Later, size: int, queue: W.Queue, scratch: CliqueScratch
) -> None:
    status, sets = to_chip(queue.status[unsigned(worker)], scratch.sets[unsigned(worker)])
    bits = scratch.bits
    depth, paid, paused = status[W.DEPTH], status[W.WORK], True  # depth: the vertices chosen so far
    found = np.int64(0)  # by this lane; one launch is too short to overflow it
    while True:
        if status[W.WORK] - paid >= queue.interval:
            if W.must_pause(queue, status[W.WORK] - paid):
                break
            paid = status[W.WORK]
        if depth == 0:
            morsel = W.draw(queue, status)
            if morsel < 0:
                paused = False
                break
            if lanes() == 1 and scratch.bitmaps.present.size:
                found += take_root(rows, later, scratch, worker, status, size, load(queue.roots, morsel))
            else:
                take_morsel(later, queue, scratch, status, sets, size)
            depth = 1 if size > 3 else 0
            continue

        words, matrix = status[WORDS], status[MATRIX]
        candidates = (depth - 1) * words
        place = take_candidate(sets, candidates, words)
        if place < 0:
            depth -= 1
            continue
        left = narrow(bits, sets, candidates, matrix + place * words, words, depth == 1)
        W.spend(status, (rounds(left) + 4) * words)
        missing, word = size - depth - 1, place >> 6
        if left < missing:
            continue
        if missing == 2:
            found += edges_within(bits, sets, candidates + words, matrix, word, words)
        elif missing == 3 and word == words - 1:
            W.spend(status, left * rounds(left) // 2)
            last_word = load(sets, candidates + words + word)
            found += triangles_within_word(bits, last_word, matrix + word * 64 * words + word, words)
        else:
            depth += 1
    W.add_to_total(status, warp_sum(found))
    W.leave(queue, status, worker, depth, paused)
    from_chip(status, queue.status[unsigned(worker)])
    from_chip(sets, scratch.sets[unsigned(worker)])
