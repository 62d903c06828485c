"""Sorting and renumbering of long host arrays, on several threads and mostly in place.

*Ends* are pairs of vertices, shape [n, 2]. With uint32 entries a pair is also one little-endian
64-bit key, ordered by column ROW and then NEIGHBOUR, which NumPy sorts with vector instructions.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.threads import thread_pool
from gpm.cuda_kernels.errors import RunError

NEIGHBOUR, ROW = 0, 1
BLOCK = 1 << 16  # items whose temporaries stay in cache
KEY_BITS = 64
MAX_LOCAL_VERTICES = (1 << 31) - 1


def blocks(count: int, step: int = BLOCK) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def each(work: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    """`work(item)` for every item. Threads pay because NumPy, Arrow and zlib release the GIL."""
    items = list(items)
    return list((thread_pool(threads).map if threads > 1 and len(items) > 1 else map)(work, items))


def index_type(low: int, high: int) -> type:
    """The type of ends whose values lie in [low, high]."""
    return np.uint32 if low >= 0 and high < 1 << 32 else np.int64


def keys_of(ends: np.ndarray) -> np.ndarray:
    return ends.reshape(-1).view(np.uint64)


def ends_of(keys: np.ndarray) -> np.ndarray:
    return keys.view(np.uint32).reshape(-1, 2)


def run_starts(*columns: np.ndarray) -> np.ndarray:
    """bool[n]: whether a row of the columns differs from the one before it."""
    first = np.ones(len(columns[0]), np.bool_)
    np.not_equal(columns[0][1:], columns[0][:-1], out=first[1:])
    for column in columns[1:]:
        first[1:] |= column[1:] != column[:-1]
    return first


def compress(values: np.ndarray, flags: np.ndarray, threads: int) -> np.ndarray:
    """`values[flags]`, whose branch for each item is slow where the flags are irregular."""
    pieces = list(blocks(len(flags)))
    places = np.cumsum([0, *(np.count_nonzero(flags[block]) for block in pieces)])
    kept = np.empty(places[-1], values.dtype)

    def copy(index: int) -> None:
        block = pieces[index]
        values[block].take(np.flatnonzero(flags[block]), 0, kept[places[index] : places[index + 1]], "clip")

    each(copy, range(len(pieces)), threads)
    return kept


def sort_keys(keys: np.ndarray, threads: int) -> None:
    def halves(piece: np.ndarray) -> list[np.ndarray]:
        piece.partition(len(piece) // 2)
        return np.split(piece, [len(piece) // 2])

    pieces = [keys]
    while len(pieces) < threads and len(pieces[0]) > 4 * BLOCK:
        pieces = [half for pair in each(halves, pieces, threads) for half in pair]
    each(np.ndarray.sort, pieces, threads)


def sort_ends(ends: np.ndarray, tags: np.ndarray | None, vertices: int, threads: int) -> None:
    """Sort uint32 ends below `vertices` in place, and with them their tags, which break ties."""
    keys = keys_of(ends)
    if tags is None:
        sort_keys(keys, threads)
        return
    vertex_bits, tag_bits = vertices.bit_length(), int(tags.max(initial=0)).bit_length()
    if 2 * vertex_bits + tag_bits > KEY_BITS:
        order = np.lexsort((tags, keys))
        keys[:], tags[:] = keys[order], tags[order]
        return

    def pack(block: slice) -> None:
        pair = ends[block, ROW].astype(np.uint64) << vertex_bits | ends[block, NEIGHBOUR]
        keys[block] = pair << tag_bits | tags[block].astype(np.uint64)

    def unpack(block: slice) -> None:
        tags[block] = keys[block] & ((1 << tag_bits) - 1)
        pair = keys[block] >> tag_bits
        keys[block] = pair >> vertex_bits << 32 | pair & ((1 << vertex_bits) - 1)

    each(pack, blocks(len(keys)), threads)
    sort_keys(keys, threads)
    each(unpack, blocks(len(keys)), threads)


def renumber(
    arrays: Sequence[np.ndarray], threads: int, reuse: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct values of integer arrays, ascending, and each array as uint32 indices into them.

    With `reuse`, the first array is overwritten if it is of that type already.
    """
    flat = [array.reshape(-1) for array in arrays]
    results = [np.empty(array.shape, np.uint32) for array in arrays]
    if reuse and arrays[0].dtype == np.uint32:
        results[0] = flat[0].reshape(arrays[0].shape)
    low = min((int(array.min()) for array in flat if len(array)), default=0)
    high = max((int(array.max()) for array in flat if len(array)), default=0)
    count = sum(map(len, flat))
    threads = threads if count > BLOCK else 1
    pieces = [
        (array[block], result.reshape(-1)[block])
        for array, result in zip(flat, results, strict=True)
        for block in blocks(len(array))
    ]
    dense = high - low < 2 * count + BLOCK  # then a table over the range is no larger than a hash table
    values = _by_table(pieces, low, high, threads) if dense else _by_hashing(pieces, threads)
    if len(values) > MAX_LOCAL_VERTICES:
        raise RunError(f"one rank would hold {len(values):,} vertices, more than 2^31: use more ranks")
    return values, results


def _by_table(pieces: list[tuple[np.ndarray, np.ndarray]], low: int, high: int, threads: int) -> np.ndarray:
    seen = np.zeros(high - low + 1, np.bool_)

    def places(piece: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return np.subtract(piece[0], low, dtype=np.int64)

    each(lambda piece: seen.__setitem__(places(piece), True), pieces, threads)
    values = np.flatnonzero(seen)
    if len(values) == len(seen):  # no gaps, so nothing to look up
        each(lambda piece: np.copyto(piece[1], places(piece), casting="unsafe"), pieces, threads)
    else:
        table = np.empty(len(seen), np.uint32)
        table[values] = np.arange(len(values), dtype=np.uint32)
        each(lambda piece: table.take(places(piece), out=piece[1], mode="clip"), pieces, threads)
    values += low
    return values


def _by_hashing(pieces: list[tuple[np.ndarray, np.ndarray]], threads: int) -> np.ndarray:
    def encode(group: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        column = pa.chunked_array([piece.astype(np.int64, copy=False) for piece, _ in group])
        chunks = column.dictionary_encode().chunks
        for (_, result), chunk in zip(group, chunks, strict=True):
            result[:] = chunk.indices.to_numpy()
        return chunks[-1].dictionary.to_numpy()

    def translate(index: int) -> None:
        for _, result in groups[index]:
            result[:] = tables[index].take(result)

    groups = [pieces[block] for block in blocks(len(pieces), -(-len(pieces) // threads))]
    found = each(encode, groups, threads)
    values = np.concatenate(found)
    order = np.argsort(values)
    values, table = values[order], np.empty(len(order), np.uint32)
    first = run_starts(values)
    table[order] = np.cumsum(first) - 1
    tables = np.split(table, np.cumsum([len(some) for some in found])[:-1])
    each(translate, range(len(groups)), threads)
    return values[first]


def distinct(array: pa.Array, threads: int = 1) -> tuple[pa.Array, np.ndarray]:
    """The distinct integers or texts of an array, ascending, and each element's index among them."""
    if pa.types.is_integer(array.type):
        values, (indices,) = renumber([array.to_numpy()], threads)
        return pa.array(values), indices
    encoded = array.dictionary_encode()
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    return encoded.dictionary.take(order), inverse(order)[encoded.indices.to_numpy()]


def inverse(order: np.ndarray) -> np.ndarray:
    """The permutation that undoes `order`."""
    places: np.ndarray = np.empty(len(order), index_type(0, len(order)))
    places[order] = np.arange(len(order), dtype=places.dtype)
    return places


def mix(words: np.ndarray) -> np.ndarray:
    """Scramble 64-bit integers one to one, as SplitMix64 does with its counter."""
    words = words.astype(np.uint64)
    words += 1
    for factor, shift in ((0x9E3779B97F4A7C15, 30), (0xBF58476D1CE4E5B9, 27), (0x94D049BB133111EB, 31)):
        words *= factor
        words ^= words >> shift
    return words
