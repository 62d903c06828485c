"""Counts mappings in a graph of a few *classes* of twins, by a search that finds more twins as it goes.

A *state* is what is left to do: some classes, each with its unused vertices and with the pattern vertices
that they could still play. Classes that differ only in what no longer matters become one, so that most ways
to match the first pattern vertices lead to the same few states. Each state is counted once, and remembered.
In overlapping cliques, this does for any pattern what pivots do for counting cliques.

A state is a product if its pattern vertices fall into two sets that share no link and no class. Otherwise it
is a sum over the classes of one pattern vertex. Counts are kept as residues, one for each of some primes.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array, helper, host_kernel
from gpm.cuda_kernels.primitives import bit, bits_below, load, lowest_bit, popcount, unsigned
from gpm.cuda_kernels.shard import mix

# An entry of a state is a class's unused vertices, its number, and a mask of the pattern vertices.
SIZE_BITS, CLASS_BITS, PATTERN_BITS = 22, 9, 32
PLAYS_SHIFT = SIZE_BITS + CLASS_BITS
BUCKETS = 4 << CLASS_BITS

# Columns of a frame. It has a VERTEX if it is a sum, and a PART of the pattern vertices if a product.
LENGTH, LEFT, HASH, VERTEX, PART, CURSOR = range(6)
FRAME_COLUMNS = 6

# Entries of the status. DEPTH is -1 once the count is in the first row of `counts`.
DEPTH, STEPS, STORED, STATES, STAMP = range(5)
STATUS_LENGTH = 5
STEPS_PER_STATE, STEPS_PER_CLASS = 100, 12


class Classes(NamedTuple):
    fits: (
        Array  # int64[kinds, classes, words]: a bit for each class whose vertices may be so linked to its own
    )
    links: Array  # int64[kinds, pattern vertices]: a mask of those that are so linked to it
    primes: Array  # int64


class Stack(NamedTuple):
    """By depth. The first row only holds the whole problem, of which the second is the one factor."""

    frames: Array  # int64[depths, FRAME_COLUMNS]
    entries: Array  # int64[depths, classes]
    counts: Array  # int64[depths, primes]: so far


class Groups(NamedTuple):
    """Scratch. A *group* is a state's classes that could play the same pattern vertices."""

    plays: Array  # int64[classes]: by group,
    lengths: Array  # int64[classes]: how many they are once merged,
    members: Array  # int64[classes, words]: which they were before,
    relevant: Array  # int64[classes, kinds, words]: and those to which its links still matter
    of_entry: Array  # int64[classes]
    buckets: Array  # int64[BUCKETS]: a stamp, and the place of an entry


class Memo(NamedTuple):
    places: Array  # int32[a power of two]: by hash, where a state is stored; or 0
    stored: Array  # int64: from 1 on, each state's length, entries and count


@helper
def class_of(entry: Any) -> Any:
    return entry >> SIZE_BITS & bits_below(CLASS_BITS)


@helper
def linked_to(graph: Classes, kind: Any, vertices: Any) -> Any:
    linked = np.int64(0)
    while vertices:
        linked |= graph.links[unsigned(kind), unsigned(lowest_bit(vertices))]
        vertices &= vertices - 1
    return linked


@helper
def find_groups(graph: Classes, groups: Groups, entries: Array, length: Any) -> Any:
    """Returns how many there are."""
    count: Any = np.int64(0)
    kinds, _, words = graph.fits.shape
    for index in range(length):
        plays, own, group = load(entries, index) >> PLAYS_SHIFT, class_of(load(entries, index)), count - 1
        while group >= 0 and load(groups.plays, group) != plays:
            group -= 1
        if group < 0:
            group, count = count, count + 1
            groups.plays[unsigned(group)], groups.lengths[unsigned(group)] = plays, 0
            for word in range(words):
                groups.members[unsigned(group), word] = 0
        groups.members[unsigned(group), unsigned(own >> 6)] |= bit(own & 63)
        groups.of_entry[index] = group
    for group in range(count):
        for kind in range(kinds):
            linked = linked_to(graph, kind, load(groups.plays, group))
            for word in range(words):
                relevant = np.int64(0)
                for other in range(count):
                    relevant |= groups.members[other, word] if load(groups.plays, other) & linked else 0
                groups.relevant[group, kind, word] = relevant
    return count


@helper
def are_twins(graph: Classes, relevant: Array, one: Any, other: Any) -> bool:
    differences = (one ^ other) >> PLAYS_SHIFT
    for kind in range(relevant.shape[0]):
        rows = graph.fits[kind]
        for word in range(relevant.shape[1]):
            differing = rows[unsigned(class_of(one)), word] ^ rows[unsigned(class_of(other)), word]
            differences |= differing & relevant[kind, word]
    return differences == 0


@helper
def merge_twins(graph: Classes, groups: Groups, entries: Array, length: Any, stamp: Any) -> Any:
    """The first of them takes the others' vertices. Returns the new length."""
    kept = np.int64(0)
    for index in range(length):
        entry, group = load(entries, index), unsigned(load(groups.of_entry, index))
        key, relevant = mix(np.int64(1), entry >> PLAYS_SHIFT), groups.relevant[group]
        for kind in range(relevant.shape[0]):
            for word in range(relevant.shape[1]):
                key = mix(key, graph.fits[kind, unsigned(class_of(entry)), word] & relevant[kind, word])
        bucket, twin = mix(key, 0) & (BUCKETS - 1), np.int64(-1)
        while twin < 0 and load(groups.buckets, bucket) >> CLASS_BITS == stamp:
            place = load(groups.buckets, bucket) & bits_below(CLASS_BITS)
            twin = place if are_twins(graph, relevant, entry, load(entries, place)) else twin
            bucket = (bucket + 1) & (BUCKETS - 1)
        if twin >= 0:
            entries[unsigned(twin)] += entry & bits_below(SIZE_BITS)
        else:
            groups.buckets[unsigned(bucket)] = stamp << CLASS_BITS | kept
            entries[unsigned(kept)], kept = entry, kept + 1
            groups.lengths[group] += 1
    return kept


@helper
def cell_of(memo: Memo, frame: Array, entries: Array) -> Any:
    """That of `places` which has this state, or is free for it."""
    cell, length = frame[HASH] & (len(memo.places) - 1), frame[LENGTH]
    while load(memo.places, cell):
        place, same = load(memo.places, cell), np.int64(0)
        if load(memo.stored, place) == length:
            while same < length and load(memo.stored, place + 1 + same) == load(entries, same):
                same += 1
            if same == length:
                break
        cell = (cell + 1) & (len(memo.places) - 1)
    return cell


@helper
def remember(memo: Memo, status: Array, frame: Array, entries: Array, counts: Array) -> None:
    place, length = status[STORED], frame[LENGTH]
    memo.places[unsigned(cell_of(memo, frame, entries))] = place
    memo.stored[unsigned(place)] = length
    for index in range(length):
        memo.stored[unsigned(place + 1 + index)] = entries[index]
    for index in range(len(counts)):
        memo.stored[unsigned(place + 1 + length + index)] = counts[index]
    status[STORED] += 1 + length + len(counts)
    status[STATES] += 1


@helper
def connected_part(graph: Classes, groups: Groups, count: Any, left: Any) -> Any:
    """The first pattern vertex, and all that links or shared classes join to it."""
    part, before = bit(lowest_bit(left)), np.int64(0)
    while part != before and part != left:
        new, before = part ^ before, part
        for kind in range(len(graph.links)):
            part |= linked_to(graph, kind, new) & left
        for group in range(count):
            part |= load(groups.plays, group) if load(groups.plays, group) & part else 0
    return part


@helper
def next_vertex(graph: Classes, groups: Groups, count: Any, left: Any) -> Any:
    """One with many links, and with few classes and rivals for them. Settling those lets classes merge."""
    best, least, waiting = np.int64(0), np.inf, left
    while waiting:
        vertex, choices, rivals, links = lowest_bit(waiting), np.int64(0), np.int64(0), 0.1
        waiting &= waiting - 1
        for group in range(count):
            if load(groups.plays, group) >> vertex & 1:
                choices, rivals = choices + load(groups.lengths, group), rivals | load(groups.plays, group)
        for kind in range(len(graph.links)):
            links += popcount(graph.links[kind, unsigned(vertex)] & left)
        crowding = popcount(rivals) / links
        if choices * crowding * crowding < least:
            best, least = np.int64(vertex), choices * crowding * crowding
    return best


@helper
def open_state(graph: Classes, stack: Stack, groups: Groups, memo: Memo, status: Array, depth: Any) -> bool:
    """Whether it must be searched. Otherwise this sets its count."""
    frame, entries, counts = stack.frames[depth], stack.entries[depth], stack.counts[depth]
    length, left, playable, known = frame[LENGTH], frame[LEFT], np.int64(0), np.int64(0)
    status[STEPS] += STEPS_PER_STATE + STEPS_PER_CLASS * length * len(graph.links)
    for index in range(length):
        playable |= load(entries, index) >> PLAYS_SHIFT
        known += load(entries, index) & bits_below(SIZE_BITS)
    if playable != left or known < popcount(left) or left & (left - 1) == 0:
        for index in range(len(counts)):
            counts[index] = 1 if left == 0 else known if popcount(left) == 1 else 0
        return False

    status[STAMP] += 1
    count = find_groups(graph, groups, entries, length)
    length, key = merge_twins(graph, groups, entries, length, status[STAMP]), np.int64(1)
    for index in range(length):
        key = mix(key, load(entries, index))
    frame[LENGTH], frame[HASH] = length, mix(key, 0)
    place = load(memo.places, cell_of(memo, frame, entries))
    part = left if place else connected_part(graph, groups, count, left)
    for index in range(len(counts)):
        counts[index] = load(memo.stored, place + 1 + length + index) if place else 0 if part == left else 1
    if place:
        return False
    frame[PART], frame[CURSOR] = part, 0
    frame[VERTEX] = next_vertex(graph, groups, count, left) if part == left else -1
    return True


@helper
def next_factor(stack: Stack, depth: Any) -> bool:
    """Write the next depth's state, if there is one: the frame's part, and then the rest."""
    frame, entries, length = stack.frames[depth], stack.entries[depth], np.int64(0)
    if frame[CURSOR] == 2:
        return False
    left = frame[LEFT] ^ frame[PART] if frame[CURSOR] else frame[PART]
    for index in range(frame[LENGTH]):
        stack.entries[depth + 1, unsigned(length)] = entries[index]
        length += 1 if entries[index] >> PLAYS_SHIFT & left else 0
    frame[CURSOR] += 1
    stack.frames[depth + 1, LENGTH], stack.frames[depth + 1, LEFT] = length, left
    return True


@helper
def next_summand(graph: Classes, stack: Stack, depth: Any) -> bool:
    """Likewise, with the frame's pattern vertex on a vertex of its next class."""
    frame, entries, following = stack.frames[depth], stack.entries[depth], stack.entries[depth + 1]
    vertex, chosen, length = frame[VERTEX], frame[CURSOR], np.int64(0)
    while chosen < frame[LENGTH] and not load(entries, chosen) >> (PLAYS_SHIFT + vertex) & 1:
        chosen += 1
    if chosen == frame[LENGTH]:
        return False
    own = unsigned(class_of(load(entries, chosen)))
    for index in range(frame[LENGTH]):
        entry, lost = load(entries, index) - (1 if index == chosen else 0), bit(vertex)
        for kind in range(len(graph.links)):
            fits = graph.fits[kind, own, unsigned(class_of(entry) >> 6)] >> (class_of(entry) & 63) & 1
            lost |= graph.links[kind, unsigned(vertex)] & (fits - 1)
        entry &= ~(lost << PLAYS_SHIFT)
        following[unsigned(length)] = entry
        length += 1 if (entry >> PLAYS_SHIFT != 0) & (entry & bits_below(SIZE_BITS) != 0) else 0
    frame[CURSOR] = chosen + 1
    stack.frames[depth + 1, LENGTH], stack.frames[depth + 1, LEFT] = length, frame[LEFT] ^ bit(vertex)
    return True


@helper
def take_count(graph: Classes, stack: Stack, depth: Any) -> None:
    """That of the next depth's state."""
    frame, counts, found = stack.frames[depth], stack.counts[depth], stack.counts[depth + 1]
    size = 0 if frame[VERTEX] < 0 else stack.entries[depth, frame[CURSOR] - 1] & bits_below(SIZE_BITS)
    for index in range(len(counts)):
        total = counts[index] + size * found[index] if size else counts[index] * found[index]
        counts[index] = unsigned(total) % unsigned(graph.primes[index])


@host_kernel
def count_by_classes(
    _: int, graph: Classes, stack: Stack, groups: Groups, memo: Memo, status: Array, most_steps: int
) -> None:
    """Pauses after so many steps in all, or when the memo is full."""
    depth, room = status[DEPTH], len(memo.stored) - 1 - stack.entries.shape[1] - len(graph.primes)
    while depth >= 0 and status[STEPS] < most_steps:
        frame = stack.frames[depth]
        if next_factor(stack, depth) if frame[VERTEX] < 0 else next_summand(graph, stack, depth):
            if open_state(graph, stack, groups, memo, status, depth + 1):
                depth += 1
                continue
        elif depth == 0:
            depth -= 1
            continue
        elif status[STORED] > room or 2 * status[STATES] >= len(memo.places):
            break
        else:
            remember(memo, status, frame, stack.entries[depth], stack.counts[depth])
            depth -= 1
        take_count(graph, stack, depth)
    status[DEPTH] = depth
