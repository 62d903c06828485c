"""Counts all connected subgraphs of 3 or 4 vertices in one pass, in a graph that is all on this rank.

Vertices are in degree order. A worker marks its root's neighbours and then reads the row of each earlier one,
so that an edge costs only its shorter row. That shows every *third* vertex beside the edge, and two thirds
make a star, a path, a paw or a diamond. Two wedges from the root to one earlier vertex make a cycle, and two
adjacent later thirds a clique. Workers pause between roots, as in workers.py.

The *state* of a pair is 0 without an edge, and otherwise 1; with arcs, 1 is out, 2 in and 3 both.
A third's *place* in a table is its class, its state from the root, and its state from the neighbour.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.primitives import atomic_add, bit, bits_below, find_in, load, unsigned
from gpm.cuda_kernels.warp import lane, lanes, rounds, sync_lanes, warp_sum

STEPS_PER_ROW = 16
CYCLES, DIAMOND_TIPS, CLIQUES = range(3)  # the columns of the tallies by vertex


class DegreeOrdered(NamedTuple):
    """A CSR whose vertices are in degree order."""

    offsets: Array  # int64[vertices + 1]
    neighbours: Array  # int32[slots]
    later: Array  # int64[vertices]: the first slot to a later vertex


class Ordered(NamedTuple):
    """Likewise, with classes and states."""

    offsets: Array
    neighbours: Array
    later: Array
    classes: Array  # int32[vertices]
    places: Array  # int32[slots]: the neighbour's, as a third that the root is not adjacent to
    bits: int  # of a state


class MotifScratch(NamedTuple):
    """Of all workers, by row; or of one."""

    marks: Array  # uint8[vertices]: the state from the root, shifted as in a place
    seconds: Array  # int32[vertices]: of a later third beside both ends, its `wedge_kind` plus one
    wedges: Array  # int32[vertices * (1 + kinds)]: a root plus one, and how many lead here from that
    thirds: Array  # int64[2 * places]: by place; and then the root's neighbours, likewise


class Subgraphs(NamedTuple):
    """Counts, with a row for each worker of one lane; warps share one. Each index is several digits."""

    triples: Array  # the root's class; the neighbour's class and state less one; a place
    pairs: Array  # those, and a second place. This and the rest are empty for 3 vertices
    cycles: Array  # the classes of the root and of the vertex opposite; two `wedge_kind`
    cliques: Array  # the edge, as in `triples`; two `wedge_kind`; the state less one between those


@helper
def add(counts: Array, index: Any, value: Any) -> None:
    """Other lanes may add to the same one."""
    if lanes() == 1:
        counts[unsigned(index)] += value
    elif value:
        atomic_add(counts, index, value)


@helper
def state_at(graph: Ordered, slot: Any) -> Any:
    return load(graph.places, slot) & bits_below(graph.bits)


@helper
def edge_kind(graph: Ordered, slot: Any) -> Any:
    """The class that it leads to, and its state less one."""
    return (load(graph.places, slot) >> 2 * graph.bits) * bits_below(graph.bits) + state_at(graph, slot) - 1


@helper
def wedge_kind(graph: Ordered, own_class: Any, one: Any, other: Any) -> Any:
    """Of a vertex with two states that are not 0."""
    return (own_class * bits_below(graph.bits) + one - 1) * bits_below(graph.bits) + other - 1


@helper
def mark_row(graph: Ordered, marks: Array, root: Any, kept: Any) -> None:
    sync_lanes()
    for slot in range(load(graph.offsets, root) + lane(), load(graph.offsets, root + 1), lanes()):
        marks[unsigned(load(graph.neighbours, slot))] = (state_at(graph, slot) << graph.bits) * kept
    sync_lanes()


@helper
def slot_back(graph: Ordered, neighbour: Any, root: Any) -> Any:
    return find_in(graph.neighbours, load(graph.later, neighbour), load(graph.offsets, neighbour + 1), root)


@helper
def mark_seconds(graph: Ordered, own: MotifScratch, first: Any, stop: Any, kept: Any) -> None:
    """Of the neighbour's slots to vertices after the root."""
    sync_lanes()
    for slot in range(first + lane(), stop, lanes()):
        third = load(graph.neighbours, slot)
        state = load(own.marks, third) >> graph.bits
        kind = wedge_kind(graph, load(graph.places, slot) >> 2 * graph.bits, state, state_at(graph, slot))
        own.seconds[unsigned(third)] = kind + 1 if state * kept else 0
    sync_lanes()


@helper
def count_neighbours(graph: Ordered, thirds: Array, root: Any) -> None:
    places = len(thirds) >> 1
    for place in range(lane(), places, lanes()):
        thirds[unsigned(places + place)] = 0
    sync_lanes()
    for slot in range(load(graph.offsets, root) + lane(), load(graph.offsets, root + 1), lanes()):
        add(thirds, places + place_from_root(graph, slot), 1)
    sync_lanes()


@helper
def place_from_root(graph: Ordered, slot: Any) -> Any:
    return load(graph.places, slot) + state_at(graph, slot) * bits_below(graph.bits)


@helper
def count_thirds(graph: Ordered, own: MotifScratch, edge: Any, back: Any) -> None:
    """Those beside the root alone are its neighbours, less the edge's other end and less the shared ones."""
    thirds, neighbour, places = own.thirds, load(graph.neighbours, edge), len(own.thirds) >> 1
    for place in range(lane(), places, lanes()):
        thirds[unsigned(place)] = 0
    sync_lanes()
    for slot in range(load(graph.offsets, neighbour) + lane(), load(graph.offsets, neighbour + 1), lanes()):
        place = load(graph.places, slot) + load(own.marks, load(graph.neighbours, slot))
        add(thirds, place, 0 if slot == back else 1)
    sync_lanes()
    for place in range(lane() << graph.bits, places, lanes() << graph.bits):
        if place >> graph.bits & bits_below(graph.bits):
            alone = load(thirds, places + place) - (1 if place == place_from_root(graph, edge) else 0)
            for state in range(1, bit(graph.bits)):
                alone -= load(thirds, place + state)
            thirds[unsigned(place)] = alone
    sync_lanes()


@helper
def add_thirds(thirds: Array, found: Subgraphs, edge: Any) -> None:
    """And all ordered pairs of two different ones."""
    places = len(thirds) >> 1
    for place in range(lane(), places, lanes()):
        add(found.triples, edge * places + place, load(thirds, place))
    for one in range(places if len(found.pairs) else 0):
        count = load(thirds, one)
        if count:
            for other in range(lane(), places, lanes()):
                others = load(thirds, other) - (1 if one == other else 0)
                add(found.pairs, (edge * places + one) * places + other, count * others)
    sync_lanes()


@helper
def add_cycles(graph: Ordered, wedges: Array, cycles: Array, root: Any, edge: Any, back: Any) -> None:
    """Each wedge through this neighbour closes one with every earlier wedge to the same vertex."""
    width, neighbour = len(wedges) // len(graph.classes), load(graph.neighbours, edge)
    kinds = width - 1
    classes = kinds // (bits_below(graph.bits) * bits_below(graph.bits))
    for slot in range(load(graph.offsets, neighbour) + lane(), back, lanes()):
        first = load(graph.neighbours, slot) * width + 1
        kind = wedge_kind(graph, load(graph.classes, neighbour), state_at(graph, edge), state_at(graph, slot))
        if load(wedges, first - 1) == root + 1:
            ends = load(graph.classes, root) * classes + (load(graph.places, slot) >> 2 * graph.bits)
            for other in range(kinds):
                add(cycles, (ends * kinds + kind) * kinds + other, load(wedges, first + other))
        else:
            wedges[unsigned(first - 1)] = root + 1
            for other in range(kinds):
                wedges[unsigned(first + other)] = 0
        wedges[unsigned(first + kind)] += 1
    sync_lanes()


@helper
def add_cliques(graph: Ordered, own: MotifScratch, cliques: Array, edge: Any, first: Any, stop: Any) -> Any:
    """Returns the steps that it took."""
    kinds, steps = len(own.wedges) // len(graph.classes) - 1, np.int64(0)
    mark_seconds(graph, own, first, stop, 1)
    for at in range(first, stop):
        third = load(graph.neighbours, at)
        one = load(own.seconds, third)
        if one:
            start, end = load(graph.later, third), load(graph.offsets, third + 1)
            for slot in range(start + lane(), end, lanes()):
                other = load(own.seconds, load(graph.neighbours, slot))
                both = (edge * kinds + one - 1) * kinds + max(0, other - 1)
                add(cliques, both * bits_below(graph.bits) + state_at(graph, slot) - 1, min(1, other))
            sync_lanes()
            steps += rounds(end - start)
    mark_seconds(graph, own, first, stop, 0)
    return steps


@helper
def census_from(graph: Ordered, own: MotifScratch, found: Subgraphs, root: Any) -> Any:
    steps, edge_kinds = np.int64(0), (len(own.thirds) >> 1 + 2 * graph.bits) * bits_below(graph.bits)
    count_neighbours(graph, own.thirds, root)
    for slot in range(load(graph.offsets, root), load(graph.later, root)):
        neighbour = load(graph.neighbours, slot)
        back, stop = slot_back(graph, neighbour, root), load(graph.offsets, neighbour + 1)
        edge = load(graph.classes, root) * edge_kinds + edge_kind(graph, slot)
        count_thirds(graph, own, slot, back)
        add_thirds(own.thirds, found, edge)
        steps += STEPS_PER_ROW + len(own.thirds) + rounds(stop - load(graph.offsets, neighbour))
        if len(found.pairs):
            add_cycles(graph, own.wedges, found.cycles, root, slot, back)
            steps += add_cliques(graph, own, found.cliques, edge, back + 1, stop)
    return steps


@helper
def tally_cliques(
    graph: Ordered, own: MotifScratch, tallies: Array, first: Any, stop: Any
) -> tuple[Any, Any]:
    """At their two later vertices. Returns how many they are, and the steps that it took."""
    total, steps = np.int64(0), np.int64(0)
    mark_seconds(graph, own, first, stop, 1)
    for at in range(first, stop):
        third = load(graph.neighbours, at)
        if load(own.seconds, third):
            start, end, found = load(graph.later, third), load(graph.offsets, third + 1), np.int64(0)
            for slot in range(start + lane(), end, lanes()):
                fourth = load(graph.neighbours, slot)
                add(tallies, 3 * fourth + CLIQUES, load(own.seconds, fourth))
                found += load(own.seconds, fourth)
            add(tallies, 3 * third + CLIQUES, found)
            total, steps = total + warp_sum(found), steps + rounds(end - start)
    mark_seconds(graph, own, first, stop, 0)
    return total, steps


@helper
def orbits_from(graph: Ordered, own: MotifScratch, tallies: Array, root: Any) -> Any:
    """For one class and no arcs. Each cycle is tallied twice."""
    steps, wedges = np.int64(0), own.wedges
    for edge in range(load(graph.offsets, root), load(graph.later, root)):
        neighbour = load(graph.neighbours, edge)
        for slot in range(
            load(graph.offsets, neighbour) + lane(), slot_back(graph, neighbour, root), lanes()
        ):
            stamp = unsigned(2 * load(graph.neighbours, slot))
            count = wedges[stamp + unsigned(1)]
            wedges[stamp + unsigned(1)] = count + 1 if wedges[stamp] == root + 1 else 1
            wedges[stamp] = root + 1
        sync_lanes()
    for edge in range(load(graph.offsets, root), load(graph.later, root)):
        neighbour, shared, cycles = load(graph.neighbours, edge), np.int64(0), np.int64(0)
        start, back = load(graph.offsets, neighbour), slot_back(graph, neighbour, root)
        stop = load(graph.offsets, neighbour + 1)
        for slot in range(start + lane(), stop, lanes()):
            shared += load(own.marks, load(graph.neighbours, slot)) >> 1
        shared = warp_sum(shared)
        for slot in range(start + lane(), stop, lanes()):
            third = load(graph.neighbours, slot)
            others = load(wedges, 2 * third + 1) - 1 if slot < back else 0
            add(tallies, 3 * third + CYCLES, others)
            add(tallies, 3 * third + DIAMOND_TIPS, (shared - 1) * (load(own.marks, third) >> 1))
            cycles += others
        add(tallies, 3 * root + CYCLES, cycles)
        add(tallies, 3 * neighbour + CYCLES, 2 * cycles)
        cliques, taken = tally_cliques(graph, own, tallies, back + 1, stop if shared > 1 else back)
        for end in (root, neighbour):
            add(tallies, 3 * end + CLIQUES, cliques if lane() == 0 else 0)
        steps += STEPS_PER_ROW + 3 * rounds(stop - start) + taken
    return steps


@warp_kernel
def count_motifs(
    worker: int, graph: Ordered, queue: W.Queue, scratch: MotifScratch, found: Subgraphs, by_vertex: Array
) -> None:
    """Into `by_vertex`, int64[rows, vertices * 3], unless that is empty."""
    me, row = unsigned(worker), unsigned(worker if lanes() == 1 else 0)
    status, unpaid, paused = queue.status[me], np.int64(0), True
    own = MotifScratch(scratch.marks[me], scratch.seconds[me], scratch.wedges[me], scratch.thirds[me])
    counts = Subgraphs(found.triples[row], found.pairs[row], found.cycles[row], found.cliques[row])
    while True:
        if unpaid >= queue.interval:
            if W.must_pause(queue, unpaid):
                break
            unpaid = np.int64(0)
        morsel = W.draw(queue, status)
        if morsel < 0:
            paused = False
            break
        root = load(queue.roots, morsel)
        mark_row(graph, own.marks, root, 1)
        if by_vertex.size:
            unpaid += orbits_from(graph, own, by_vertex[row], root)
        else:
            unpaid += census_from(graph, own, counts, root)
        mark_row(graph, own.marks, root, 0)
    W.leave(queue, status, worker, 0, paused)
