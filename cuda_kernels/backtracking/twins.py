"""*Twins* are vertices that can be exchanged without changing the graph, or any vertex's roles.

Of the twins that a search has not used, it tries only the first, and counts that for all. Twins have the
same neighbours, apart from each other; so equal hashes of rows propose them, and a comparison decides.
"""

from typing import Any

import numpy as np

from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.csr import Rows, code_at, find_slot
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.primitives import bits_below, load
from gpm.cuda_kernels.shard import mix
from gpm.cuda_kernels.warp import any_lane, lane, lanes, warp_sum

# A vertex's entry is its set's number, its own place in the set, and the set's size; 0 without a twin.
FIELD_BITS = 16
LARGEST_SET = (1 << FIELD_BITS) - 1
HASH_BITS = 31  # so that the sum over a row fits


@helper
def scrambled(vertex: Any) -> Any:
    return mix(mix(np.int64(1), vertex), vertex) & bits_below(HASH_BITS)


@warp_kernel
def hash_rows(i: int, rows: Rows, roles: Array, vertices: Array, hashes: Array) -> None:
    """Of the neighbours that have a role: first without the vertex itself, and then with it."""
    vertex, total = load(vertices, i), np.int64(0)
    for slot in range(load(rows.offsets, vertex) + lane(), load(rows.offsets, vertex + 1), lanes()):
        neighbour = load(rows.neighbours, slot)
        total += scrambled(neighbour) if load(roles, neighbour) else 0
    total = warp_sum(total)
    if lane() == 0:
        own = mix(np.int64(1), load(roles, vertex))
        hashes[i], hashes[len(vertices) + i] = mix(own, total), mix(own + 1, total + scrambled(vertex))


@helper
def lacks_a_slot_of(rows: Rows, roles: Array, vertex: Any, other: Any) -> bool:
    lacks = False
    for slot in range(load(rows.offsets, other) + lane(), load(rows.offsets, other + 1), lanes()):
        neighbour = load(rows.neighbours, slot)
        if load(roles, neighbour):
            own = find_slot(rows, vertex, other if neighbour == vertex else neighbour)
            lacks = lacks or own < 0 or code_at(rows, own) != code_at(rows, slot)
    return any_lane(lacks)


@warp_kernel
def compare_rows(i: int, rows: Rows, roles: Array, vertices: Array, proposed: Array, sets: Array) -> None:
    """Put a vertex in the set of the one `proposed` for it, if they are twins."""
    vertex, other = load(vertices, i), load(proposed, i)
    if load(roles, vertex) != load(roles, other) or lacks_a_slot_of(rows, roles, vertex, other):
        return
    if not lacks_a_slot_of(rows, roles, other, vertex) and lane() == 0:
        sets[vertex] = other


@helper
def stands_for(twins: Array, me: S.Worker, depth: Any, peers: Any, vertex: Any) -> tuple[Any, Any]:
    """A fraction: for how many candidates of a depth a vertex is tried. 0 if an earlier twin is instead.

    `peers` are the depths just before that are interchangeable with this one, and took earlier vertices.
    Together they choose a subset of the unused twins, so their fractions make a binomial coefficient.
    """
    own, chosen = load(twins, vertex), np.int64(1)
    unused, unused_before = own & LARGEST_SET, own >> FIELD_BITS & LARGEST_SET
    if own == 0 or unused_before > depth:
        return np.int64(own == 0), chosen
    for earlier in range(depth):
        other = load(twins, S.vertex_at(me, earlier))
        if other >> 2 * FIELD_BITS == own >> 2 * FIELD_BITS:
            unused -= 1
            unused_before -= 1 if other < own else 0
            chosen += peers >> earlier & 1
    return unused if unused_before == 0 else np.int64(0), chosen


@helper
def divided(weight: Any, divisor: Any, modulus: Any) -> Any:
    """By a small number that divides it; or if it is a residue, that divides the number behind it."""
    while modulus and weight % divisor:
        weight += modulus
    return weight // divisor
