"""Grows random partial matches, or *particles*, a vertex at a time, in a graph that is all on this rank.

A particle's *weight* is the number of partial matches that it stands for. Its *prospect* is the number of
ways to finish it if only a spanning tree of the pattern had to hold. An *island* is some particles that
resample among themselves. Half of each generation is drawn by weight times prospect, which suits patterns
like trees, and half by weight alone, which suits dense ones. Its new weights make up for either choice.

Each edge of the tree scales all numbers by 2**-shift, which keeps them within a float's range.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking.steps import link_holds
from gpm.cuda_kernels.csr import Rows, degree, find_slot, row_slice
from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import bit, bits_below, load, lowest_bit, unsigned
from gpm.cuda_kernels.shard import mix

BY_PROSPECT, BY_WEIGHT = 0, 1
BELOW, BESIDE = 0, 1
RANDOM_BITS = 52
SHORT_SLICE, KEPT = 8, 16


class Tree(NamedTuple):
    """Its edges join each depth to its pivot."""

    counts: Array  # float64. BELOW: the ways to map a depth's subtree, by its vertex. BESIDE: by its pivot's
    places: Array  # int64[depths, 2]: add a vertex to find its entry of those
    shift: int


class Particles(NamedTuple):
    """Island after island. Their next depth has been measured, but not yet matched."""

    vertices: Array  # int32[particles, depths]
    candidates: Array  # int32[particles, KEPT]: the first of the next depth's, so that no child scans again
    weights: Array  # float64[particles]
    prospects: Array  # float64[particles]: of all but the next depth's subtree
    masses: Array  # float64[2, islands, size]: of their next candidates. The host makes running sums of them


@helper
def place_of(tree: Tree, depth: Any, column: Any, vertex: Any) -> Any:
    return unsigned(tree.places[unsigned(depth), unsigned(column)] + vertex)


@helper
def ways_from(roles: Array, plan: P.KernelPlan, tree: Tree, depth: Any, vertex: Any) -> Any:
    plays = P.has_roles(roles, vertex, plan.steps[unsigned(depth)][P.ROLES])
    return tree.counts[place_of(tree, depth, BELOW, vertex)] if plays else 0.0


@kernel
def count_subtrees(i: int, rows: Rows, roles: Array, plan: P.KernelPlan, tree: Tree, depth: int) -> None:
    """For one vertex of the depth's pivot. The deeper depths have been counted, and counts begin as 1."""
    step, total = plan.steps[unsigned(depth)], 0.0
    pivot = step[P.PIVOT]
    vertex = plan.steps[unsigned(pivot)][P.LOW] + i
    if ways_from(roles, plan, tree, pivot, vertex) > 0:
        link = step[P.FIRST_LINK]
        while plan.links[unsigned(link), P.DEPTH] != pivot:
            link += 1
        start, stop = row_slice(rows, vertex, step[P.LOW], step[P.HIGH])
        for slot in range(start, stop):
            if step[P.CODED] == 0 or link_holds(rows, plan, plan.links[unsigned(link), P.KIND], slot):
                total += ways_from(roles, plan, tree, depth, load(rows.neighbours, slot))
    total /= bit(tree.shift)
    tree.counts[place_of(tree, depth, BESIDE, vertex)] = total
    tree.counts[place_of(tree, pivot, BELOW, vertex)] *= total


@helper
def extends(rows: Rows, plan: P.KernelPlan, step: Array, path: Array, scanned: Any, slot: Any) -> bool:
    vertex = load(rows.neighbours, slot)
    for index in range(step[P.FIRST_LINK], step[P.LAST_LINK]):
        depth, kind = plan.links[unsigned(index), P.DEPTH], plan.links[unsigned(index), P.KIND]
        found = slot if depth == scanned else find_slot(rows, load(path, depth), vertex)
        if not link_holds(rows, plan, kind, found):
            return False
    return True


@helper
def is_on(path: Array, depth: Any, vertex: Any) -> bool:
    """Without a branch, so that the compiler can compare many at once."""
    equal, wanted = np.int32(0), np.int32(vertex)
    for earlier in range(depth):
        equal |= np.int32(path[unsigned(earlier)] == wanted)
    return equal != 0


@helper
def collides(path: Array, depth: Any, rivals: Any, vertex: Any) -> bool:
    if rivals == 0 or not is_on(path, depth, vertex):
        return False
    while rivals:
        if load(path, lowest_bit(rivals)) == vertex:
            return True
        rivals &= rivals - 1
    return False


@helper
def scan(
    rows: Rows,
    roles: Array,
    plan: P.KernelPlan,
    tree: Tree,
    path: Array,
    depth: Any,
    most: tuple[Any, Any],
    first: Array,
) -> tuple[Any, Any, Any]:
    """Add up a depth's candidates' subtrees, and count them, until either exceeds its `most`.

    Returns the last candidate, and the two sums. `first` gets the first few, and then -1 if there is room.
    """
    step = plan.steps[unsigned(depth)]
    scanned, others = step[P.PIVOT], step[P.PARENTS] ^ bit(step[P.PIVOT])
    start, stop = row_slice(rows, load(path, scanned), step[P.LOW], step[P.HIGH])
    while others and stop - start > SHORT_SLICE:
        if degree(rows, load(path, lowest_bit(others))) < stop - start:
            scanned = lowest_bit(others)
            start, stop = row_slice(rows, load(path, scanned), step[P.LOW], step[P.HIGH])
        others &= others - 1
    last, ways, count = np.int64(-1), 0.0, np.int64(0)
    is_plain = step[P.CODED] == 0 and step[P.LAST_LINK] - step[P.FIRST_LINK] == 1
    while start < stop and ways <= most[0] and count <= most[1]:
        vertex = load(rows.neighbours, start)
        own = ways_from(roles, plan, tree, depth, vertex)
        fits = own > 0 and (is_plain or extends(rows, plan, step, path, scanned, start))
        if fits and not collides(path, depth, step[P.DISTINCT], vertex):
            if count < len(first):
                first[unsigned(count)] = vertex
            last, ways, count = vertex, ways + own, count + 1
        start += 1
    if count < len(first):
        first[unsigned(count)] = -1
    return last, ways, count


@helper
def among_first(tree: Tree, depth: Any, most: tuple[Any, Any], first: Array) -> Any:
    """As `scan`, from the candidates that it has kept; or -1 if they are too few."""
    ways = 0.0
    for index in range(len(first)):
        if load(first, index) < 0:
            return load(first, index - 1)
        ways += tree.counts[place_of(tree, depth, BELOW, load(first, index))]
        if ways > most[0] or index + 1 > most[1]:
            return load(first, index)
    return np.int64(-1)


@helper
def drawn(sums: Array, point: Any) -> tuple[Any, Any]:
    """The item of some running sums in which a point lies, and how far into it."""
    first, length, total = np.int64(0), len(sums), sums[unsigned(len(sums) - 1)]
    while length > 1:
        half = length >> 1
        before = sums[unsigned(first + half - 1)]
        first = first + half if before <= point and before < total else first
        length -= half
    return first, point - (sums[unsigned(first - 1)] if first else 0.0)


@kernel
def grow_particles(
    i: int,
    rows: Rows,
    roles: Array,
    plan: P.KernelPlan,
    tree: Tree,
    old: Particles,
    new: Particles,
    first: int,
    depth: int,
    seed: int,
) -> None:
    """Draw one that has matched this depth, and measure the next. The roots' masses serve all islands."""
    me, size = unsigned(first + i), new.masses.shape[2]
    island, child = unsigned((first + i) // size), (first + i) % size
    source, half = island if depth else unsigned(0), size >> 1
    by_prospect, by_weight = old.masses[BY_PROSPECT, source], old.masses[BY_WEIGHT, source]
    totals = by_prospect[unsigned(len(by_prospect) - 1)], by_weight[unsigned(len(by_weight) - 1)]
    ways = count = 0.0
    if totals[0] > 0:
        chance = (mix(mix(mix(seed, first + i), depth), seed) & bits_below(RANDOM_BITS)) / bit(RANDOM_BITS)
        share, plain, path = ((child >> 1) + chance) / half, child & 1 == BY_WEIGHT, new.vertices[me]
        parent, point = drawn(
            by_weight if plain else by_prospect, share * (totals[1] if plain else totals[0])
        )
        vertex, prospect = plan.steps[0, P.LOW] + parent, 1.0
        if depth:
            at = unsigned(np.int64(island) * size + parent)
            for earlier in range(depth):
                path[unsigned(earlier)] = old.vertices[at, unsigned(earlier)]
            point, prospect = point / old.weights[at], old.prospects[at]
            most = (np.inf, point) if plain else (point / prospect, np.inf)
            vertex = among_first(tree, depth, most, old.candidates[at])
            if vertex < 0:
                vertex, _, _ = scan(rows, roles, plan, tree, path, depth, most, new.candidates[me])
        path[unsigned(depth)] = vertex
        prospect *= ways_from(roles, plan, tree, depth, vertex)
        weight = 1 / (half * (prospect / totals[0] + 1 / totals[1])) / bit(tree.shift)
        pivot = load(path, plan.steps[unsigned(depth + 1)][P.PIVOT])
        prospect /= tree.counts[place_of(tree, depth + 1, BESIDE, pivot)]
        _, ways, found = scan(rows, roles, plan, tree, path, depth + 1, (np.inf, np.inf), new.candidates[me])
        new.weights[me], new.prospects[me] = weight, prospect
        ways, count = weight * (prospect * ways), weight * found
    new.masses[BY_PROSPECT, island, unsigned(child)] = ways
    new.masses[BY_WEIGHT, island, unsigned(child)] = count


@kernel
def sum_runs(i: int, offsets: Array, values: Array, sums: Array) -> None:
    """Of floats. The differences of a running sum would lose the small ones."""
    total = 0.0
    for index in range(load(offsets, i), load(offsets, i + 1)):
        total += values[unsigned(index)]
    sums[i] = total
