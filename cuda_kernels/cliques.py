"""Counts cliques of interchangeable vertices, in a graph that is all on this rank.

Each clique is found from its first vertex, among that root's later neighbours. In degree order those
are few and crowd into the last vertices, so they are packed as *bit rows*: the nonzero 64-bit words of
a bitmap. Triangles are then popcounts. For larger cliques the adjacency of the root's later neighbours
becomes a small bit matrix, where a candidate set is a few words. Workers pause as in `search.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from cuda_kernels import steps as S
from cuda_kernels.csr import Rows, row_slice
from cuda_kernels.jit import Array, helper, kernel
from cuda_kernels.primitives import atomic_add, bit, extract_bits, load, lowest_bit, peek, popcount, prefetch
from cuda_kernels.search import FUEL, STEPS_PER_REFUEL, UNFINISHED, add_to_total, draw

WORDS = S.PIECE  # a status column: the width of the worker's current matrix
PREFETCH_AHEAD = 4


class Later(NamedTuple):
    """From each vertex, the later vertices that could be in a clique."""

    starts: Array  # int64[vertices]: as slots,
    widths: Array
    firsts: Array  # int64[vertices + 1]: and as a bit row
    words: Array  # int32: a vertex's number, divided by 64
    masks: Array  # int64


class Matrices(NamedTuple):
    """One row per worker."""

    status: Array  # int64[STATUS_COLUMNS]
    present: Array  # int64[vertices / 64 + 1]: the root's bit row as a whole bitmap; or empty
    places: Array  # uint16, likewise: the bits of `present` before each word
    bits: Array  # int64[(most slots + clique size) * words + 1]: the candidate sets by depth, then the matrix


@kernel
def measure_later(i: int, rows: Rows, low: int, high: int, later: Later) -> None:
    """Find a vertex's slots, and leave the length of its bit row in `firsts`."""
    vertex = low + i
    start, stop = row_slice(rows, vertex, vertex, high)
    words, previous = 0, -1
    for slot in range(start, stop):
        word = load(rows.neighbours, slot) >> 6
        words += word != previous
        previous = word
    later.starts[vertex] = start
    later.widths[vertex] = stop - start
    later.firsts[vertex] = words


@kernel
def pack_later(vertex: int, rows: Rows, later: Later) -> None:
    start, place, previous, mask = load(later.starts, vertex), load(later.firsts, vertex) - 1, -1, np.int64(0)
    for slot in range(start, start + load(later.widths, vertex)):
        neighbour = load(rows.neighbours, slot)
        fresh = np.int64(neighbour >> 6 != previous)
        place += fresh
        previous, mask = neighbour >> 6, (mask & (fresh - 1)) | bit(neighbour & 63)
        later.words[np.uint64(place)] = previous
        later.masks[np.uint64(place)] = mask


@helper
def set_bits(bits: Array, row: Any, place: Any, found: Any) -> None:
    """Or a word into a row of the matrix, from bit `place` on."""
    word, shift = np.uint64(row + (place >> 6)), place & 63
    bits[word] |= found << shift
    bits[word + np.uint64(1)] |= np.int64(np.uint64(found) >> np.uint64(1) >> np.uint64(63 - shift))


@helper
def common(later: Later, me: Matrices, root: Any, vertex: Any, row: Any) -> Any:
    """How many later neighbours the two share. Their places among the root's go to a `row` that is not 0."""
    found = np.int64(0)
    start, stop = load(later.firsts, vertex), load(later.firsts, vertex + 1)
    if len(me.present) == 0:
        own, end, place = load(later.firsts, root), load(later.firsts, root + 1), np.int64(0)
        for at in range(start, stop):
            while own < end and load(later.words, own) < load(later.words, at):
                place += popcount(load(later.masks, own))
                own += 1
            if own < end and load(later.words, own) == load(later.words, at):
                shared = extract_bits(load(later.masks, at), load(later.masks, own))
                found += popcount(shared)
                if row:
                    set_bits(me.bits, row, place, shared)
    elif row:
        for at in range(start, stop):
            word = load(later.words, at)
            shared = extract_bits(load(later.masks, at), load(me.present, word))
            found += popcount(shared)
            set_bits(me.bits, row, load(me.places, word), shared)
    else:
        for at in range(start, stop):
            found += popcount(load(later.masks, at) & peek(me.present, load(later.words, at)))
    me.status[S.WORK] += stop - start + 8
    return found


@helper
def spread(later: Later, me: Matrices, root: Any, kept: Any) -> None:
    """Write the root's bit row into the bitmap if `kept` is all ones, or erase it if 0."""
    place = np.int64(0)
    for at in range(load(later.firsts, root), load(later.firsts, root + 1) if len(me.present) else 0):
        word, mask = np.uint64(load(later.words, at)), load(later.masks, at) & kept
        me.present[word] = mask
        me.places[word] = place
        place += popcount(mask)


@helper
def visit_root(rows: Rows, later: Later, me: Matrices, size: Any, root: Any) -> None:
    """Count a root's triangles, or for larger cliques fill its matrix and first candidate set."""
    first, width = load(later.starts, root), load(later.widths, root)
    words = (width + 63) >> 6 if size > 3 else 0
    for word in range((size + width) * words):
        me.bits[np.uint64(word)] = 0
    spread(later, me, root, np.int64(-1))
    triangles, choices = np.int64(0), width - (size - 2)
    for place in range(width - 1):
        if place + PREFETCH_AHEAD < width:
            ahead = load(later.firsts, load(rows.neighbours, first + place + PREFETCH_AHEAD))
            prefetch(later.words, ahead)
            prefetch(later.masks, ahead)
        found = common(later, me, root, load(rows.neighbours, first + place), (size + place) * words)
        triangles += found
        if words and place < choices and found >= size - 2:
            me.bits[place >> 6] |= bit(place & 63)
    spread(later, me, root, np.int64(0))
    me.status[WORDS] = words
    if size == 3:
        add_to_total(me.status, triangles)


@helper
def edges_within_word(bits: Array, candidates: Any, matrix: Any, words: Any) -> Any:
    """The adjacent pairs in a candidate set of one word. `matrix` is that word in its first vertex's row."""
    edges = np.int64(0)
    while candidates:
        row = matrix + lowest_bit(candidates) * words
        candidates &= candidates - 1
        edges += popcount(candidates & load(bits, row))
    return edges


@helper
def edges_within(bits: Array, candidates: Any, matrix: Any, first_word: Any, words: Any) -> Any:
    """The adjacent pairs in a candidate set."""
    edges = np.int64(0)
    for word in range(first_word, words):
        left, rows = load(bits, candidates + word), matrix + word * 64 * words
        edges += edges_within_word(bits, left, rows + word, words)
        for other in range(word + 1, words if left else 0):
            sources, targets = left, load(bits, candidates + other)
            while sources:
                edges += popcount(targets & load(bits, rows + lowest_bit(sources) * words + other))
                sources &= sources - 1
    return edges


@helper
def triangles_within_word(bits: Array, candidates: Any, matrix: Any, words: Any) -> Any:
    triangles = np.int64(0)
    while candidates:
        row = matrix + lowest_bit(candidates) * words
        candidates &= candidates - 1
        triangles += edges_within_word(bits, candidates & load(bits, row), matrix, words)
    return triangles


@kernel
def count_cliques(
    worker: int, rows: Rows, later: Later, size: int, roots: Array, control: Array, scratch: Matrices
) -> None:
    me = Matrices(
        scratch.status[worker], scratch.present[worker], scratch.places[worker], scratch.bits[worker]
    )
    status, bits = me.status, me.bits
    depth, refuelled = status[S.DEPTH], status[S.WORK]  # depth: the vertices chosen so far
    while True:
        if status[S.WORK] - refuelled >= STEPS_PER_REFUEL:
            if atomic_add(control, FUEL, refuelled - status[S.WORK]) <= 0:
                break
            refuelled = status[S.WORK]
        if depth == 0:
            piece = draw(control, status, len(roots), len(scratch.status))
            if piece < 0:
                status[S.DEPTH] = 0
                return
            visit_root(rows, later, me, size, load(roots, piece))
            depth = 1 if size > 3 else 0
            continue

        words = status[WORDS]
        candidates, word = (depth - 1) * words, 0
        while word < words and load(bits, candidates + word) == 0:
            word += 1
        if word == words:
            depth -= 1
            continue
        place = lowest_bit(bits[candidates + word])
        bits[candidates + word] ^= bit(place)
        row, deeper, left = (size + word * 64 + place) * words, candidates + words, 0
        for other in range(words):
            # The root's own set omits hopeless first choices, but those may still come later.
            kept = peek(bits, row + other) & (load(bits, candidates + other) if depth > 1 else -1)
            bits[np.uint64(deeper + other)] = kept
            left += popcount(kept)
        status[S.WORK] += (left + 4) * words
        if left < size - depth - 1:
            continue
        if size - depth == 3:
            add_to_total(status, edges_within(bits, deeper, size * words, word, words))
        elif size - depth == 4 and word == words - 1:
            status[S.WORK] += left * left // 2
            matrix = (size + word * 64) * words + word
            add_to_total(status, triangles_within_word(bits, load(bits, deeper + word), matrix, words))
        else:
            depth += 1
    status[S.DEPTH] = depth
    control[UNFINISHED] = 1
