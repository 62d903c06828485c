"""The sums from which the census of 5 vertices follows, in a plain graph that is all on this rank.

The method is that of Pinar, Seshadhri and Vishal's ESCAPE. Most patterns are cut in two by a vertex, an edge
or a triangle, so they are products of what lies at that, less the ways in which the two sides meet. The rest
come from two tables, which all patterns share: each edge's *thirds*, the vertices that make it a triangle;
and a root's wedges to earlier vertices. Vertices are in degree order, which keeps hubs out of all inner loops
but one. gpm/engine/backtracking/five_vertices.py draws the patterns, and takes the overlaps off.

A table of counts is never emptied. Its *floor* is raised above all that it holds, and counts start from that.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.motifs import STEPS_PER_ROW, DegreeOrdered, add
from gpm.cuda_kernels.csr import degree
from gpm.cuda_kernels.decomposition.weights import HALF_BITS, LOW_HALF
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.primitives import find_in, load, popcount, unsigned
from gpm.cuda_kernels.warp import ballot, lane, lanes, put, rank_in, rounds, sync_lanes, warp_sum

COUNT_THIRDS, LIST_THIRDS, SUM = range(3)  # the passes

# The sums. The first five are of smaller patterns, and FOLDS are closed walks that are not cycles.
TRIANGLES, PAWS, SQUARES, DIAMONDS, CLIQUES = range(5)
FORKS, PATHS, CRICKETS, LONG_TAILS, BULLS, BOWTIES, DARTS, BOOKS = range(5, 13)
BANNERS, HOUSES, CYCLES, FOLDS, BICLIQUES = range(13, 18)
KITES, GEMS, CHORDED_BICLIQUES, WHEELS, TAILED_CLIQUES, HATTED_CLIQUES, NEAR_CLIQUES = range(18, 25)
SUMS = 25  # each is kept as two: of its terms' low halves, and of their high ones

# Columns of a worker's status: the root's slots that are still to do, and the floors.
ROOT, NEXT_SLOT, END_SLOT, WEDGE_FLOOR, RIM_FLOOR = range(W.OWN_COLUMNS, W.OWN_COLUMNS + 5)


class Thirds(NamedTuple):
    """Both slots of an edge have the same list."""

    counts: Array  # int32[slots]
    starts: Array  # int32[slots]
    vertices: Array  # int32[3 * triangles]: each list ascends


class ByVertex(NamedTuple):
    """int32[workers, vertices] of -1 at first; or one worker's rows."""

    slots: Array  # the slot to it from the latest root that had one
    wedges: Array  # a table: those from the root
    last_wedges: Array  # the second slot of the last of those
    rims: Array  # a table: the wedges from one neighbour of the root, among its other neighbours
    edges: Array  # the latest slot of which it was a third


@helper
def pairs(count: Any) -> Any:
    return count * (count - 1) >> 1


@helper
def tally(sums: Array, index: Any, value: Any) -> None:
    """Add what all lanes have found."""
    total = warp_sum(value)
    if lane() == 0:
        add(sums, 2 * index, total & LOW_HALF)
        add(sums, 2 * index + 1, total >> HALF_BITS)


@helper
def count_at(table: Array, floor: Any, vertex: Any) -> Any:
    return max(0, load(table, vertex) - floor)


@helper
def count_one(table: Array, floor: Any, vertex: Any) -> Any:
    """Returns the count before."""
    before = count_at(table, floor, vertex)
    table[unsigned(vertex)] = floor + before + 1
    return before


@helper
def is_before(vertices: Array, at: Any, stop: Any, limit: Any) -> bool:
    return at < stop and load(vertices, at) < limit


@helper
def find_thirds(graph: DegreeOrdered, thirds: Thirds, slots: Array, root: Any, edge: Any, lists: bool) -> Any:
    """Of an edge to an earlier vertex, in whose row they are. Returns the steps that it took."""
    neighbour, first, width = load(graph.neighbours, edge), load(graph.offsets, root), degree(graph, root)
    start, stop, found = load(graph.offsets, neighbour), load(graph.offsets, neighbour + 1), np.int64(0)
    for group in range(start, stop if not lists or load(thirds.counts, edge) else start, lanes()):
        third = load(graph.neighbours, min(group + lane(), stop - 1))
        is_third = (group + lane() < stop) & (unsigned(load(slots, third) - first) < unsigned(width))
        passed = ballot(is_third)
        if lists and is_third:
            thirds.vertices[unsigned(load(thirds.starts, edge) + found + rank_in(passed))] = third
        found += popcount(passed)
        sync_lanes()
    if found and lane() == 0:
        back = unsigned(find_in(graph.neighbours, load(graph.later, neighbour), stop, root))
        thirds.counts[unsigned(edge)] = thirds.counts[back] = found
        thirds.starts[back] = thirds.starts[unsigned(edge)]
    return rounds(stop - start)


@helper
def sum_at_vertex(graph: DegreeOrdered, thirds: Thirds, sums: Array, root: Any) -> None:
    """The patterns that the root cuts, or one of its edges."""
    width, onward, squared, shared = degree(graph, root), np.int64(0), np.int64(0), np.int64(0)
    beyond, diamonds, books = np.int64(0), np.int64(0), np.int64(0)
    for slot in range(load(graph.offsets, root) + lane(), load(graph.offsets, root + 1), lanes()):
        others, count = degree(graph, load(graph.neighbours, slot)) - 1, load(thirds.counts, slot)
        onward, squared, shared = onward + others, squared + others * others, shared + count
        beyond, diamonds = beyond + others * count, diamonds + pairs(count)
        books += pairs(count) * (count - 2)
    all_onward, triangles = warp_sum(onward), warp_sum(shared) >> 1
    tally(sums, TRIANGLES, shared)
    tally(sums, PAWS, shared * (width - 2))
    tally(sums, DIAMONDS, diamonds)
    tally(sums, FORKS, onward * pairs(width - 1))
    tally(sums, PATHS, onward * all_onward - squared)
    tally(sums, CRICKETS, shared * pairs(width - 2))
    tally(sums, LONG_TAILS, onward * triangles - beyond)
    tally(sums, BULLS, (beyond - shared) * (width - 2))
    tally(sums, BOWTIES, shared * (triangles - 1))
    tally(sums, DARTS, diamonds * (width - 3))
    tally(sums, BOOKS, books)


@helper
def add_wedges(graph: DegreeOrdered, own: ByVertex, floor: Any, root: Any, later: bool) -> tuple[Any, Any]:
    """Through the earlier neighbours, or the later. Returns twice the new triples of them, and the steps."""
    middle, triples, steps = load(graph.later, root), np.int64(0), np.int64(0)
    first, last = (middle, load(graph.offsets, root + 1)) if later else (load(graph.offsets, root), middle)
    for edge in range(first, last):
        neighbour = load(graph.neighbours, edge)
        start = load(graph.offsets, neighbour)
        stop = find_in(graph.neighbours, start, load(graph.offsets, neighbour + 1), root)
        for slot in range(start + lane(), stop, lanes()):
            before = count_one(own.wedges, floor, load(graph.neighbours, slot))
            triples += before * (before - 1)
            if not later:
                own.last_wedges[unsigned(load(graph.neighbours, slot))] = slot
        sync_lanes()
        steps += STEPS_PER_ROW + rounds(stop - start)
    return triples, steps


@helper
def wedges_beside(graph: DegreeOrdered, own: ByVertex, floor: Any, vertex: Any) -> Any:
    """To its later neighbours. Those from the root on have none."""
    total = np.int64(0)
    for slot in range(load(graph.later, vertex), load(graph.offsets, vertex + 1)):
        total += count_at(own.wedges, floor, load(graph.neighbours, slot))
    return total


@helper
def sum_cycles(
    graph: DegreeOrdered, thirds: Thirds, own: ByVertex, sums: Array, floor: Any, root: Any
) -> None:
    """Those whose latest vertex is the root: two wedges that meet, or whose ends an edge joins."""
    squares, tails, roofs, cycles = np.int64(0), np.int64(0), np.int64(0), np.int64(0)
    for edge in range(load(graph.offsets, root), load(graph.later, root)):
        neighbour = load(graph.neighbours, edge)
        slot, stop = load(graph.offsets, neighbour) + lane(), load(graph.offsets, neighbour + 1)
        near_tails = degree(graph, root) + 2 * degree(graph, neighbour) - 8
        while is_before(graph.neighbours, slot, stop, root):
            far = load(graph.neighbours, slot)
            others = count_at(own.wedges, floor, far) - 1
            squares += others
            tails += others * (near_tails + degree(graph, far))
            roofs += others * (load(thirds.counts, edge) + load(thirds.counts, slot))
            if load(own.last_wedges, far) == slot:
                cycles += (others + 1) * wedges_beside(graph, own, floor, far)
            slot += lanes()
        sync_lanes()
    tally(sums, SQUARES, squares)
    tally(sums, BANNERS, tails)
    tally(sums, HOUSES, roofs)
    tally(sums, CYCLES, cycles)


@helper
def sum_wedges(
    graph: DegreeOrdered, thirds: Thirds, own: ByVertex, sums: Array, floor: Any, root: Any
) -> Any:
    """Leaves all the root's wedges in the table. Returns the steps that it took."""
    triples, steps = add_wedges(graph, own, floor, root, False)
    sum_cycles(graph, thirds, own, sums, floor, root)
    more_triples, more_steps = add_wedges(graph, own, floor, root, True)
    tally(sums, BICLIQUES, triples + more_triples)
    return STEPS_PER_ROW * steps + more_steps


@helper
def sum_triangles(
    graph: DegreeOrdered, thirds: Thirds, own: ByVertex, sums: Array, status: Array, edge: Any
) -> Any:
    """Over those of an edge from the root, whose third is before its other end. Returns the steps."""
    root, neighbour, count = status[ROOT], load(graph.neighbours, edge), load(thirds.counts, edge)
    at, stop, steps = load(thirds.starts, edge), load(thirds.starts, edge) + count, np.int64(0)
    wedge_floor, rim_floor = status[WEDGE_FLOOR], status[RIM_FLOOR]
    sides, chords, folds, wheels, fifths = np.int64(0), np.int64(0), np.int64(0), np.int64(0), np.int64(0)
    while is_before(thirds.vertices, at, stop, neighbour):
        third = load(thirds.vertices, at)
        side = load(own.slots, third)
        chord = find_in(graph.neighbours, load(graph.later, third), load(graph.offsets, third + 1), neighbour)
        sides, chords = sides + load(thirds.counts, side) - 1, chords + load(thirds.counts, chord) - 1
        folds += degree(graph, neighbour) + degree(graph, third) - 3
        folds += load(graph.offsets, root + 1) - load(graph.later, root)

        place, end = load(thirds.starts, side) + lane(), load(thirds.starts, side) + load(thirds.counts, side)
        while is_before(thirds.vertices, place, end, neighbour):
            wheels += count_one(own.rims, rim_floor, load(thirds.vertices, place))
            place += lanes()
        place, end = (
            load(thirds.starts, chord) + lane(),
            load(thirds.starts, chord) + load(thirds.counts, chord),
        )
        while is_before(thirds.vertices, place, end, root):  # the other tip of a diamond
            fifths += load(own.wedges, load(thirds.vertices, place)) - wedge_floor - 2
            place += lanes()
        sync_lanes()
        if root < third:
            sum_cliques(graph, thirds, own, sums, root, (edge, side, chord))
        at, steps = (
            at + 1,
            steps + STEPS_PER_ROW + rounds(load(thirds.counts, side) + load(thirds.counts, chord)),
        )
    once = 1 if lane() == 0 else 0
    tally(sums, GEMS, once * sides * (count - 1))
    tally(sums, KITES, once * chords * (degree(graph, root) - 2))
    tally(sums, FOLDS, once * folds if neighbour < root else 0)
    tally(sums, WHEELS, wheels)
    tally(sums, CHORDED_BICLIQUES, fifths)
    put(status, RIM_FLOOR, rim_floor + count)
    return steps


@helper
def sum_cliques(
    graph: DegreeOrdered, thirds: Thirds, own: ByVertex, sums: Array, root: Any, triangle: Any
) -> None:
    """Those of 4 vertices on a triangle. Its first two slots are the root's, and the first is marked."""
    edge, side, chord = triangle
    start, found = load(thirds.starts, side), np.int64(0)
    for place in range(start + lane(), start + load(thirds.counts, side), lanes()):
        found += 1 if load(own.edges, load(thirds.vertices, place)) == edge else 0
    cliques = warp_sum(found)
    if cliques:
        ends = degree(graph, load(graph.neighbours, edge)) + degree(graph, load(graph.neighbours, side))
        hats = load(thirds.counts, edge) + load(thirds.counts, side) + load(thirds.counts, chord) - 6
        tally(sums, CLIQUES, found)
        tally(sums, TAILED_CLIQUES, found * (degree(graph, root) + ends - 9))
        tally(sums, HATTED_CLIQUES, found * hats)
        tally(sums, NEAR_CLIQUES, found * (cliques - 1))


@helper
def mark_thirds(thirds: Thirds, edges: Array, edge: Any) -> None:
    start = load(thirds.starts, edge)
    for place in range(start + lane(), start + load(thirds.counts, edge), lanes()):
        edges[unsigned(load(thirds.vertices, place))] = edge
    sync_lanes()


@helper
def begin_root(graph: DegreeOrdered, own: ByVertex, status: Array, root: Any, all_slots: bool) -> None:
    start, stop = load(graph.offsets, root), load(graph.offsets, root + 1)
    floor = status[WEDGE_FLOOR] + degree(graph, status[ROOT])
    for slot in range(start + lane(), stop, lanes()):
        own.slots[unsigned(load(graph.neighbours, slot))] = slot
    sync_lanes()
    status[ROOT], status[WEDGE_FLOOR] = root, floor
    status[NEXT_SLOT], status[END_SLOT] = start, stop if all_slots else load(graph.later, root)


@warp_kernel
def sum_five_vertices(
    worker: int,
    graph: DegreeOrdered,
    queue: W.Queue,
    job: int,
    thirds: Thirds,
    scratch: ByVertex,
    found: Array,
) -> None:
    """`found` is int64[rows, 2 * SUMS or more], with rows as in motifs.py. Workers pause between edges."""
    me, unpaid, paused = unsigned(worker), np.int64(0), True
    status, sums = queue.status[me], found[unsigned(worker if lanes() == 1 else 0)]
    own = ByVertex(
        scratch.slots[me], scratch.wedges[me], scratch.last_wedges[me], scratch.rims[me], scratch.edges[me]
    )
    while True:
        if unpaid >= queue.interval:
            if W.must_pause(queue, unpaid):
                break
            unpaid = np.int64(0)
        edge, unpaid = status[NEXT_SLOT], unpaid + STEPS_PER_ROW
        if edge == status[END_SLOT]:
            morsel = W.draw(queue, status)
            if morsel < 0:
                paused = False
                break
            root = load(queue.roots, morsel)
            begin_root(graph, own, status, root, job == SUM)
            if job == SUM:
                sum_at_vertex(graph, thirds, sums, root)
                unpaid += sum_wedges(graph, thirds, own, sums, status[WEDGE_FLOOR], root)
            continue
        put(status, NEXT_SLOT, edge + 1)
        if job != SUM:
            unpaid += find_thirds(graph, thirds, own.slots, status[ROOT], edge, job == LIST_THIRDS)
        elif load(thirds.counts, edge):
            if load(graph.neighbours, edge) > status[ROOT]:
                mark_thirds(thirds, own.edges, edge)
            unpaid += sum_triangles(graph, thirds, own, sums, status, edge)
    W.leave(queue, status, worker, 0, paused)
