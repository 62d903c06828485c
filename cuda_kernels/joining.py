"""Extends a batch of partial matches by one pattern edge, and checks the conditions that this decides.

A *token* is a column of int64 words: the positions of its vertices, the numbers of its bound edges, and
the attributes that later conditions need. Floats are words that sort as the floats do.

A *table* has a record of words for each edge that may lie on the pattern edge, by the vertex at its near
end. A vertex's records are sorted by their far end, by an attribute, or by both. So the edges to a given
vertex are a slice, as are those within a window of time.

`find_slices` finds each token's slice. The slices laid end to end are the *candidates*, which workers
take in equal blocks, so a hub stalls nobody. `check_candidates` notes those that pass, and `write_tokens`
copies them.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array, helper, kernel, warp_kernel
from gpm.cuda_kernels.primitives import load, lower_bound, popcount, prefetch, unsigned
from gpm.cuda_kernels.warp import ballot, lane, lanes, rank_in

FAR, NUMBER = 0, 1  # the first words of a record; only a bound edge's has a number
LESS, EQUAL, GREATER = 1, 2, 4  # how a comparison can come out
# Columns of a comparison: a record's WORD against a token's OTHER plus ADDEND, and the outcomes that pass.
WORD, OTHER, ADDEND, PASSES = range(4)

LARGEST = (1 << 63) - 1
AHEAD = 8  # tokens between a prefetch and its use


class Table(NamedTuple):
    offsets: Array  # int64[vertices + 1], in records
    records: Array  # int64[records * width]
    width: int
    ranks: int  # among which the vertices are dealt: position p has row p // ranks


class Hop(NamedTuple):
    anchor: int  # the token's word with the near end
    far: int  # and that with the far end; -1 if the hop is to find one
    bounds: Array  # int64[any, 4]: comparisons of the word by which records are sorted
    tests: Array  # int64[any, 4]: the other comparisons
    vertices: Array  # uint8[positions]: which may be the far end; empty for all
    edges: Array  # uint8: a bit for each number that may be the edge's; empty for all


class Candidates(NamedTuple):
    """Candidate c of token t is record `starts[t] + c - places[t]`. A launch takes those in [first, stop)."""

    starts: Array  # int64[tokens]
    places: Array  # int64[tokens + 1]
    first: int
    stop: int
    block: int


class Passed(NamedTuple):
    """Block b's are at the start of its own stretch, from `b * block`."""

    tokens: Array  # int64[candidates]
    records: Array
    counts: Array  # int64[blocks]


@helper
def word_of(table: Table, record: Any, word: Any) -> Any:
    return load(table.records, record * table.width + word)


@helper
def first_from(table: Table, word: Any, start: Any, stop: Any, least: Any) -> Any:
    """The first of the sorted records [start, stop) whose word is at least so large, or `stop`."""
    length = stop - start
    if length <= 0:
        return start
    while length > 1:
        half = length >> 1
        start = start + half if word_of(table, start + half - 1, word) < least else start
        length -= half
    return start + 1 if word_of(table, start, word) < least else start


@helper
def within(table: Table, word: Any, start: Any, stop: Any, least: Any, most: Any) -> tuple[Any, Any]:
    """Those of the sorted records whose word is in [least, most]. They are mostly few, so it gallops."""
    start = first_from(table, word, start, stop, least)
    if most == LARGEST:
        return start, stop
    end, stride = start, np.int64(1)
    while end + stride <= stop and word_of(table, end + stride - 1, word) <= most:
        end += stride
        stride *= 2
    return start, first_from(table, word, end, min(stop, end + stride - 1), most + 1)


@helper
def row_of(table: Table, position: Any) -> Any:
    return position if table.ranks == 1 else position // table.ranks


@helper
def slice_of(table: Table, hop: Hop, tokens: Array, token: Any) -> tuple[Any, Any]:
    row = row_of(table, load(tokens[unsigned(hop.anchor)], token))
    start, stop = load(table.offsets, row), load(table.offsets, row + 1)
    if hop.far >= 0:
        far = load(tokens[unsigned(hop.far)], token)
        start, stop = within(table, FAR, start, stop, far, far)
    if len(hop.bounds) == 0 or start == stop:
        return start, stop
    least, most = np.int64(-LARGEST - 1), np.int64(LARGEST)
    for index in range(len(hop.bounds)):
        bound = hop.bounds[unsigned(index)]
        value, passes = load(tokens[unsigned(bound[OTHER])], token) + bound[ADDEND], bound[PASSES]
        if (passes == GREATER and value == LARGEST) or (passes == LESS and value == -LARGEST - 1):
            return start, start
        if not passes & LESS:
            least = max(least, value if passes & EQUAL else value + 1)
        if not passes & GREATER:
            most = min(most, value if passes & EQUAL else value - 1)
    return within(table, hop.bounds[0, WORD], start, stop, least, most)


@kernel
def find_slices(
    i: int, table: Table, hop: Hop, tokens: Array, starts: Array, lengths: Array, rival: Array
) -> None:
    """`rival`, unless it is empty, has the lengths of another hop that the tokens must also take some time.

    Then each token keeps only its shorter slice, and so none if either is empty.
    """
    anchors = tokens[unsigned(hop.anchor)]
    if i + 2 * AHEAD < len(anchors):
        prefetch(table.offsets, row_of(table, load(anchors, i + 2 * AHEAD)))
        row = row_of(table, load(anchors, i + AHEAD))
        prefetch(
            table.records, ((load(table.offsets, row) + load(table.offsets, row + 1)) >> 1) * table.width
        )
    start = stop = np.int64(0)
    if len(rival) == 0 or rival[i] > 0:
        start, stop = slice_of(table, hop, tokens, i)
    if len(rival):
        if stop - start < rival[i]:
            rival[i] = 0
        else:
            stop = start
    starts[i] = start
    lengths[i] = stop - start


@helper
def fits(table: Table, hop: Hop, tokens: Array, token: Any, record: Any) -> bool:
    for index in range(len(hop.tests)):
        test = hop.tests[unsigned(index)]
        own, other = (
            word_of(table, record, test[WORD]),
            load(tokens[unsigned(test[OTHER])], token) + test[ADDEND],
        )
        if not test[PASSES] & (LESS if own < other else EQUAL if own == other else GREATER):
            return False
    if len(hop.vertices) and load(hop.vertices, word_of(table, record, FAR)) == 0:
        return False
    if len(hop.edges):
        number = word_of(table, record, NUMBER)
        return load(hop.edges, number >> 3) >> (number & 7) & 1 != 0
    return True


@warp_kernel
def check_candidates(
    i: int, table: Table, hop: Hop, tokens: Array, candidates: Candidates, passed: Passed
) -> None:
    places, count = candidates.places, np.int64(0)
    at = candidates.first + i * candidates.block
    stop = min(at + candidates.block, candidates.stop)
    token = lower_bound(places, 0, len(places), at + 1) - 1
    last = lower_bound(places, token, len(places), stop)
    while at < stop:
        candidate = min(at + lane(), stop - 1)  # spare lanes repeat the last, to keep the warp together
        if lanes() > 1:
            token = lower_bound(places, token, last, candidate + 1) - 1
        while lanes() == 1 and load(places, token + 1) <= candidate:
            token += 1
        record = load(candidates.starts, token) + candidate - load(places, token)
        good = fits(table, hop, tokens, token, record) & (at + lane() < stop)
        those = ballot(good)
        if good:
            place = unsigned(i * candidates.block + count + rank_in(those))
            passed.tokens[place] = token
            passed.records[place] = record
        count += popcount(ballot(good))
        at += lanes()
    passed.counts[i] = count


@warp_kernel
def write_tokens(
    i: int, table: Table, tokens: Array, passed: Passed, block: int, places: Array, origins: Array, out: Array
) -> None:
    """Block i's go to `places[i]`. Word w is the old token's `origins[w]`, or the record's `~origins[w]`."""
    first, count, place = i * block, load(passed.counts, i), load(places, i)
    for word in range(len(origins)):
        origin, column = load(origins, word), out[unsigned(word)]
        if origin >= 0:
            old = tokens[unsigned(origin)]
            for index in range(lane(), count, lanes()):
                column[unsigned(place + index)] = load(old, load(passed.tokens, first + index))
        else:
            for index in range(lane(), count, lanes()):
                column[unsigned(place + index)] = word_of(table, load(passed.records, first + index), ~origin)
