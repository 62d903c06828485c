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

LARGEST, SMALLEST = (1 << 63) - 1, -(1 << 63)
WORDS_PER_LINE = 8  # of the cache
AHEAD = 8  # tokens between a prefetch and its use


class EdgeTable(NamedTuple):
    offsets: Array  # int64[vertices + 1], in records
    records: Array  # int64[records * width]
    width: int
    ranks: int  # among which the vertices are dealt: position p has row p // ranks
    hubs: Array  # int64, ascending: but every rank has some records of these, in its last rows


class ExtensionCode(NamedTuple):
    pivot: int  # the token's word with the near end
    far: int  # and that with the far end; -1 if the extension is to find one
    bounds: Array  # int64[any, 4]: of the word by which records are sorted; equal always passes
    lowest: int  # of that word in any record
    highest: int
    tests: Array  # int64[any, 4]: the other comparisons
    vertices: Array  # uint8[positions]: which may be the far end; empty for all
    low: int  # those lie in [low, high), if that is not empty; then the records are sorted by them
    high: int
    edges: Array  # uint8: a bit for each number that may be the edge's; empty for all
    once: bool  # of the records that count between two ends, only the first is a candidate
    # On the CPU, the words from the table's `width` on, which are looked up so that one table serves all.
    edge_keys: Array  # int64[any, numbers]
    far_keys: Array  # int64[any, positions]


class Slices(NamedTuple):
    starts: Array  # int64[tokens], in records
    lengths: Array


class ExtensionCandidates(NamedTuple):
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
def word_of(table: EdgeTable, record: Any, word: Any) -> Any:
    return load(table.records, record * table.width + word)


@helper
def any_word_of(table: EdgeTable, extension: ExtensionCode, record: Any, word: Any) -> Any:
    if lanes() > 1 or word < table.width:
        return word_of(table, record, word)
    key = word - table.width
    if key < len(extension.edge_keys):
        return load(extension.edge_keys[unsigned(key)], word_of(table, record, NUMBER))
    return load(extension.far_keys[unsigned(key - len(extension.edge_keys))], word_of(table, record, FAR))


@helper
def first_from(table: EdgeTable, word: Any, start: Any, stop: Any, least: Any) -> Any:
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
def soon_from(table: EdgeTable, word: Any, start: Any, stop: Any, least: Any) -> Any:
    """Likewise by strides that double, for a record that is likely to be near the start."""
    stride = np.int64(1)
    while start + stride <= stop and word_of(table, start + stride - 1, word) < least:
        start += stride
        stride *= 2
    return first_from(table, word, start, min(stop, start + stride - 1), least)


@helper
def row_of(table: EdgeTable, position: Any) -> Any:
    if table.ranks == 1:
        return position
    hubs = len(table.hubs)
    hub = lower_bound(table.hubs, 0, hubs, position)
    if hub < hubs and load(table.hubs, hub) == position:
        return len(table.offsets) - 1 - hubs + hub
    return position // table.ranks


@helper
def is_flagged(extension: ExtensionCode, table: EdgeTable, record: Any) -> bool:
    number = word_of(table, record, NUMBER)
    return load(extension.edges, number >> 3) >> (number & 7) & 1 != 0


@helper
def find_windows(
    extension: ExtensionCode, tokens: Array, first: Any, stop: Any, leasts: Array, mosts: Array
) -> None:
    """What the bounds leave to each of some tokens. Nothing, if `least` exceeds `most`."""
    for token in range(first, stop):
        leasts[unsigned(token)] = SMALLEST
        mosts[unsigned(token)] = LARGEST
    for index in range(len(extension.bounds)):
        bound = extension.bounds[unsigned(index)]
        others, addend, passes = tokens[unsigned(bound[OTHER])], bound[ADDEND], bound[PASSES]
        for token in range(first, stop if not passes & LESS else first):
            leasts[unsigned(token)] = max(load(leasts, token), load(others, token) + addend)
        for token in range(first, stop if not passes & GREATER else first):
            mosts[unsigned(token)] = min(load(mosts, token), load(others, token) + addend)


@helper
def guess(extension: ExtensionCode, start: Any, stop: Any, least: Any) -> Any:
    """Where among some records a word would be, were they evenly spread over all its values."""
    share = (np.float64(least) - extension.lowest) / (np.float64(extension.highest) - extension.lowest + 1.0)
    return start + np.int64(min(max(share, 0.0), 1.0) * (stop - start))


@helper
def first_around(table: EdgeTable, word: Any, start: Any, stop: Any, least: Any, at: Any) -> Any:
    """As `first_from`, by strides from a guess. That misses the cache less often than halving does."""
    stride = np.int64(1)
    while at > start and word_of(table, at - 1, word) >= least:
        stop = at - 1
        at = max(start, at - stride)
        stride *= 2
    return (
        soon_from(table, word, at, stop, least) if stride == 1 else first_from(table, word, at, stop, least)
    )


@helper
def fetch_ahead(
    table: EdgeTable, extension: ExtensionCode, pivots: Array, leasts: Array, alternative: Array, token: Any
) -> None:
    """So that the cache misses of several tokens overlap."""
    prefetch(table.offsets, row_of(table, load(pivots, token + 2 * AHEAD)))
    if len(alternative) == 0 or load(alternative, token + AHEAD):
        row = row_of(table, load(pivots, token + AHEAD))
        start, stop = load(table.offsets, row), load(table.offsets, row + 1)
        in_window = len(extension.bounds) > 0 and extension.far < 0
        at = guess(extension, start, stop, load(leasts, token + AHEAD)) if in_window else (start + stop) >> 1
        prefetch(table.records, max(0, at * table.width - WORDS_PER_LINE))
        prefetch(table.records, at * table.width)
        prefetch(table.records, at * table.width + WORDS_PER_LINE)


@kernel
def find_slices(
    i: int,
    table: EdgeTable,
    extension: ExtensionCode,
    tokens: Array,
    block: int,
    slices: Slices,
    alternative: Array,
) -> None:
    """For a block of tokens. They often seek rising values in one row, so each search goes on from the last.

    `alternative`, unless empty, has the lengths of another extension that the tokens must take too.
    Then each token keeps only its shorter slice, and so none if either is empty.
    """
    pivots, fars = tokens[unsigned(extension.pivot)], tokens[unsigned(max(0, extension.far))]
    first, last = i * block, min(len(pivots), (i + 1) * block)
    word = extension.bounds[0, WORD] if len(extension.bounds) else -1
    if word >= 0:
        find_windows(extension, tokens, first, last, slices.starts, slices.lengths)
    pivot = far = least = row_start = row_stop = pair_start = pair_stop = window_start = np.int64(-1)
    for token in range(first, last):
        if token + 2 * AHEAD < last:
            fetch_ahead(table, extension, pivots, slices.starts, alternative, token)
        start = stop = np.int64(0)
        if len(alternative) == 0 or load(alternative, token):
            same = load(pivots, token) == pivot
            if not same:
                pivot = load(pivots, token)
                row_start = pair_start = load(table.offsets, row_of(table, pivot))
                row_stop = pair_stop = load(table.offsets, row_of(table, pivot) + 1)
                if extension.low < extension.high:
                    pair_start = soon_from(table, FAR, row_start, row_stop, extension.low)
                    pair_stop = first_from(table, FAR, pair_start, row_stop, extension.high)
            if extension.far >= 0 and not (same and load(fars, token) == far):
                if same and load(fars, token) > far:
                    pair_start = soon_from(table, FAR, pair_stop, row_stop, load(fars, token))
                else:
                    pair_start = first_from(table, FAR, row_start, row_stop, load(fars, token))
                far, same = load(fars, token), False
                pair_stop = soon_from(table, FAR, pair_start, row_stop, far + 1)
            start, stop = pair_start, pair_stop
            if word >= 0 and start < stop:
                if same and load(slices.starts, token) >= least:
                    start = soon_from(table, word, window_start, stop, load(slices.starts, token))
                else:
                    at = guess(extension, start, stop, load(slices.starts, token))
                    start = first_around(table, word, start, stop, load(slices.starts, token), at)
                least, window_start = load(slices.starts, token), start
                if load(slices.lengths, token) < LARGEST:
                    stop = soon_from(table, word, start, stop, load(slices.lengths, token) + 1)
            while (
                extension.far >= 0
                and len(extension.edges)
                and start < stop
                and not is_flagged(extension, table, start)
            ):
                start += 1
            if len(alternative):
                if stop - start < load(alternative, token):
                    alternative[unsigned(token)] = 0
                else:
                    stop = start
        slices.starts[unsigned(token)] = start
        slices.lengths[unsigned(token)] = stop - start


@helper
def is_repeat(table: EdgeTable, extension: ExtensionCode, record: Any, row_start: Any) -> bool:
    """Whether an earlier record that counts has the same ends."""
    far = word_of(table, record, FAR)
    while record > row_start and word_of(table, record - 1, FAR) == far:
        record -= 1
        if is_flagged(extension, table, record):
            return True
    return False


@helper
def fits(table: EdgeTable, extension: ExtensionCode, tokens: Array, token: Any, record: Any) -> bool:
    if len(extension.edges) and not is_flagged(extension, table, record):
        return False
    for index in range(len(extension.tests)):
        test = extension.tests[unsigned(index)]
        own = any_word_of(table, extension, record, test[WORD])
        other = load(tokens[unsigned(test[OTHER])], token) + test[ADDEND]
        if not test[PASSES] & (LESS if own < other else EQUAL if own == other else GREATER):
            return False
    if len(extension.vertices) and load(extension.vertices, word_of(table, record, FAR)) == 0:
        return False
    if extension.once:
        row = row_of(table, load(tokens[unsigned(extension.pivot)], token))
        return not is_repeat(table, extension, record, load(table.offsets, row))
    return True


@helper
def check_alone(
    table: EdgeTable,
    extension: ExtensionCode,
    tokens: Array,
    candidates: ExtensionCandidates,
    passed: Passed,
    first: Any,
    stop: Any,
) -> Any:
    """A thread goes token by token. It always writes, and advances on a pass: no branch to mispredict."""
    places, place, at = candidates.places, first - candidates.first, first
    token = lower_bound(places, 0, len(places), at + 1) - 1
    tested = len(extension.tests) + len(extension.vertices) > 0 or extension.once
    last = len(table.records) // table.width - 1
    only_flags = len(extension.edges) > 0 and not tested
    while at < stop:
        end = min(stop, load(places, token + 1))
        if at < end:
            shift = load(candidates.starts, token) - load(places, token)
            if only_flags:  # the longest scans, so they have a loop of their own
                for record in range(at + shift, end + shift):
                    passed.tokens[unsigned(place)] = token
                    passed.records[unsigned(place)] = record
                    place += np.int64(is_flagged(extension, table, record))
            else:
                for record in range(at + shift, end + shift):
                    if len(extension.far_keys):
                        prefetch(extension.far_keys[0], word_of(table, min(record + 2 * AHEAD, last), FAR))
                    passed.tokens[unsigned(place)] = token
                    passed.records[unsigned(place)] = record
                    place += np.int64(not tested or fits(table, extension, tokens, token, record))
            at = end
        token += 1
    return place - (first - candidates.first)


@helper
def check_together(
    table: EdgeTable,
    extension: ExtensionCode,
    tokens: Array,
    candidates: ExtensionCandidates,
    passed: Passed,
    first: Any,
    stop: Any,
) -> Any:
    """The lanes of a warp take neighbouring candidates, whichever tokens those belong to."""
    places, place, at = candidates.places, first - candidates.first, first
    token = lower_bound(places, 0, len(places), at + 1) - 1
    last = lower_bound(places, token, len(places), stop)
    while at < stop:
        candidate = min(at + lane(), stop - 1)  # spare lanes repeat the last, to keep the warp together
        token = lower_bound(places, token, last, candidate + 1) - 1
        record = load(candidates.starts, token) + candidate - load(places, token)
        good = fits(table, extension, tokens, token, record) & (at + lane() < stop)
        own = unsigned(place + rank_in(ballot(good)))
        if good:
            passed.tokens[own] = token
            passed.records[own] = record
        place += popcount(ballot(good))
        at += lanes()
    return place - (first - candidates.first)


@warp_kernel
def check_candidates(
    i: int,
    table: EdgeTable,
    extension: ExtensionCode,
    tokens: Array,
    candidates: ExtensionCandidates,
    passed: Passed,
) -> None:
    first = candidates.first + i * candidates.block
    stop = min(first + candidates.block, candidates.stop, load(candidates.places, len(candidates.places) - 1))
    if lanes() == 1:
        passed.counts[i] = check_alone(table, extension, tokens, candidates, passed, first, stop)
    else:
        passed.counts[i] = check_together(table, extension, tokens, candidates, passed, first, stop)


@warp_kernel
def write_tokens(
    i: int,
    table: EdgeTable,
    extension: ExtensionCode,
    tokens: Array,
    passed: Passed,
    block: int,
    places: Array,
    origins: Array,
    out: Array,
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
                record = load(passed.records, first + index)
                column[unsigned(place + index)] = any_word_of(table, extension, record, ~origin)
