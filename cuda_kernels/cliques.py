"""Counts cliques of interchangeable vertices, in a graph that is all on this rank.

Each clique is found from its first vertex, among that root's later neighbours; in degree order those
are few. Their adjacency becomes a small bit matrix, where a candidate set is a few words and the
last two levels are a sum of popcounts. Triangles need no matrix. Workers pause as in `search.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from cuda_kernels import steps as S
from cuda_kernels.csr import Rows
from cuda_kernels.jit import Array, helper, kernel
from cuda_kernels.primitives import atomic_add, bit, load, lower_bound, lowest_bit, popcount, prefetch
from cuda_kernels.search import FUEL, STEPS_PER_REFUEL, UNFINISHED, add_to_total, draw

WORDS = S.PIECE  # a status column: the width of the worker's current matrix
PREFETCH_AHEAD = 4


class Later(NamedTuple):
    """The slots from each vertex to the later vertices that could be in a clique."""

    starts: Array
    stops: Array


class Matrices(NamedTuple):
    """One row per worker."""

    status: Array  # int64[STATUS_COLUMNS]
    places: Array  # uint16[vertices]: a vertex's place in the root's slots, plus one; or empty
    hits: Array  # int32[most slots + 1]
    bits: Array  # int64[(most slots + clique size) * words]: the candidate sets by depth, then the matrix


@kernel
def slice_later(i: int, rows: Rows, low: int, high: int, later: Later) -> None:
    vertex = low + i
    stop = load(rows.offsets, vertex + 1)
    later.starts[vertex] = lower_bound(rows.neighbours, load(rows.offsets, vertex), stop, vertex)
    if stop > later.starts[vertex] and load(rows.neighbours, stop - 1) >= high:
        stop = lower_bound(rows.neighbours, later.starts[vertex], stop, high)
    later.stops[vertex] = stop


@helper
def common(rows: Rows, later: Later, index: Array, hits: Array, root: Any, vertex: Any, keep: bool) -> Any:
    """How many later neighbours the two share. With `keep`, `hits` gets their places among the root's."""
    found = np.int64(0)
    start, stop = load(later.starts, vertex), load(later.stops, vertex)
    if len(index) == 0:
        first, last = load(later.starts, root), load(later.stops, root)
        place = first
        for slot in range(start, stop):
            place = lower_bound(rows.neighbours, place, last, load(rows.neighbours, slot))
            if place < last and load(rows.neighbours, place) == load(rows.neighbours, slot):
                if keep:
                    hits[found] = place - first
                found += 1
    elif keep:
        for slot in range(start, stop):
            place = load(index, load(rows.neighbours, slot))
            hits[np.uint64(found)] = place - 1
            found += place != 0
    else:
        for slot in range(start, stop):
            found += load(index, load(rows.neighbours, slot))
    return found


@helper
def visit_root(rows: Rows, later: Later, me: Matrices, size: Any, root: Any) -> None:
    """Count a root's triangles, or for larger cliques fill its matrix and first candidate set."""
    first, last = load(later.starts, root), load(later.stops, root)
    words, keep = (last - first + 63) >> 6, size > 3
    if len(me.places):
        for slot in range(first, last):
            me.places[load(rows.neighbours, slot)] = slot - first + 1 if keep else 1
    if keep:
        for word in range((size + last - first) * words):
            me.bits[word] = 0
    triangles = work = 0
    for slot in range(first, last):
        if slot + 2 * PREFETCH_AHEAD < last:
            prefetch(later.starts, load(rows.neighbours, slot + 2 * PREFETCH_AHEAD))
        if slot + PREFETCH_AHEAD < last:
            prefetch(rows.neighbours, load(later.starts, load(rows.neighbours, slot + PREFETCH_AHEAD)))
        vertex = load(rows.neighbours, slot)
        found = common(rows, later, me.places, me.hits, root, vertex, keep)
        triangles += found
        work += load(later.stops, vertex) - load(later.starts, vertex)
        if keep:
            row = (size + slot - first) * words
            for hit in range(found):
                place = load(me.hits, hit)
                me.bits[np.uint64(row + (place >> 6))] |= bit(place & 63)
            if found >= size - 2:
                me.bits[(slot - first) >> 6] |= bit((slot - first) & 63)
    if len(me.places):
        for slot in range(first, last):
            me.places[load(rows.neighbours, slot)] = 0
    me.status[S.WORK] += work + last - first
    me.status[WORDS] = words
    if not keep:
        add_to_total(me.status, triangles)


@helper
def edges_within(bits: Array, candidates: Any, matrix: Any, first_word: Any, words: Any) -> Any:
    """The adjacent pairs in a candidate set."""
    edges = np.int64(0)
    for word in range(first_word, words):
        left = load(bits, candidates + word)
        while left:
            place = lowest_bit(left)
            left ^= bit(place)
            row = matrix + (word * 64 + place) * words
            edges += popcount(left & load(bits, row + word))
            other = word + 1
            while other < words:  # a `for` would be vectorised, at a loss on so few words
                edges += popcount(load(bits, candidates + other) & load(bits, row + other))
                other += 1
    return edges


@kernel
def count_cliques(
    worker: int, rows: Rows, later: Later, size: int, roots: Array, control: Array, scratch: Matrices
) -> None:
    me = Matrices(scratch.status[worker], scratch.places[worker], scratch.hits[worker], scratch.bits[worker])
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
            kept = load(bits, row + other) & (load(bits, candidates + other) if depth > 1 else -1)
            bits[deeper + other] = kept
            left += popcount(kept)
        status[S.WORK] += (left + 4) * words
        if left >= size - depth - 1:
            if size - depth == 3:
                add_to_total(status, edges_within(bits, deeper, size * words, word, words))
            else:
                depth += 1
    status[S.DEPTH] = depth
    control[UNFINISHED] = 1
