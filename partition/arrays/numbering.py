"""Gives the distinct values of long arrays the numbers from 0, in ascending order."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.backends.threads import blocks, each
from gpm.cuda_kernels.errors import RunError
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import compress, extremes, inverse, run_starts
from gpm.partition.arrays.sorting import stable_order

MAX_LOCAL_VERTICES = (1 << 31) - 1
SMALL_TABLE = 1 << 16  # and beyond it, a table over the range is no larger than a hash table;
CACHED_TABLE, CELLS_PER_VALUE = 1 << 20, 32  # but in the cache, even a sparse one beats sorting
FEWEST_HASHED = 1 << 19  # fewer are sorted in the cache, which is quicker

Pieces = list[tuple[Array, Array]]  # some values, and where their numbers go


def renumber(
    arrays: Sequence[Array], backend: Backend = HOST, reuse: bool = False
) -> tuple[Array, list[Array]]:
    """The distinct values of integer arrays, as ascending int64, and each array as uint32 indices into them.

    With `reuse`, the first array is overwritten if it is of that type already.
    """
    flat = [array.reshape(-1) for array in arrays]
    results = [backend.xp.empty(array.shape, np.uint32) for array in arrays]
    if reuse and arrays[0].dtype == np.uint32:
        results[0] = flat[0].reshape(arrays[0].shape)
    ends, count = [end for array in flat for end in extremes(array, backend)], sum(map(len, flat))
    if not ends:
        return backend.xp.empty(0, np.int64), results
    pieces = [
        (array[block], result.reshape(-1)[block])
        for array, result in zip(flat, results, strict=True)
        for block in blocks(len(array), backend.block)
    ]
    threads = backend.array_threads if count > backend.block else 1
    if max(ends) - min(ends) < max(2 * count + SMALL_TABLE, min(CELLS_PER_VALUE * count, CACHED_TABLE)):
        values = _by_table(pieces, min(ends), max(ends), backend, threads)
    elif backend.on_device:
        values = _by_sorting(pieces, backend)
    else:
        values = _by_order(pieces) if count < FEWEST_HASHED else _by_hashing(pieces, threads)
    if len(values) > MAX_LOCAL_VERTICES:
        raise RunError(f"one rank would hold {len(values):,} vertices, more than 2^31: use more ranks")
    return values, results


def _by_table(pieces: Pieces, low: int, high: int, backend: Backend, threads: int) -> Array:
    xp = backend.xp
    seen = xp.zeros(high - low + 1, np.bool_)

    def places(piece: tuple[Array, Array]) -> Array:
        return xp.subtract(piece[0], np.int64(low), dtype=np.int64)

    each(lambda piece: seen.__setitem__(places(piece), True), pieces, threads)
    values = xp.flatnonzero(seen)
    if len(values) == len(seen):  # no gaps, so nothing to look up
        each(lambda piece: xp.copyto(piece[1], places(piece), casting="unsafe"), pieces, threads)
    else:
        table = xp.empty(len(seen), np.uint32)
        table[values] = xp.arange(len(values), dtype=np.uint32)
        each(lambda piece: backend.take(table, places(piece), piece[1]), pieces, threads)
    values += low
    return values


def _by_sorting(pieces: Pieces, backend: Backend) -> Array:
    xp = backend.xp
    values = xp.concatenate([piece.astype(np.int64, copy=False) for piece, _ in pieces])
    values.sort()
    values = compress(values, run_starts([values], backend), backend)
    for piece, result in pieces:
        result[:] = xp.searchsorted(values, piece.astype(np.int64, copy=False))
    return values


def _by_order(pieces: Pieces) -> np.ndarray:
    values = np.concatenate([piece for piece, _ in pieces], dtype=np.int64)
    order, numbers = stable_order([values]), np.empty(len(values), np.uint32)
    values = HOST.take(values, order)
    first = run_starts([values])
    numbers[order] = np.cumsum(first, dtype=np.uint32) - np.uint32(1)
    for (_, result), end in zip(pieces, itertools.accumulate(len(piece) for piece, _ in pieces), strict=True):
        result[:] = numbers[end - len(result) : end]
    return compress(values, first, HOST)


def _by_hashing(pieces: Pieces, threads: int) -> np.ndarray:
    def encode(group: Pieces) -> np.ndarray:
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
    first = run_starts([values])
    table[order] = np.cumsum(first) - 1
    tables = np.split(table, np.cumsum([len(some) for some in found])[:-1])
    each(translate, range(len(groups)), threads)
    return values[first]


def index_of(values: Array, backend: Backend) -> Callable[[Array], Array]:
    """A function that gives an index into these int64 values for each that it is asked for, or -1."""
    xp, (low, high) = backend.xp, extremes(values, backend) or (0, 0)
    if high - low < 2 * len(values) + SMALL_TABLE:
        table = xp.full(high - low + 1, -1, np.int64)
        table[values - low] = xp.arange(len(values))
        return lambda asked: xp.where(
            (low <= asked) & (asked <= high), table[asked.clip(low, high) - low], -1
        )
    order = stable_order([values], backend)
    ascending = values[order]

    def by_search(asked: Array) -> Array:
        places = xp.searchsorted(ascending[:-1], asked)
        return xp.where(ascending[places] == asked, order[places], -1)

    return by_search


def distinct_texts(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Ascending, and each element's index among them. Text is always on the host."""
    encoded = texts.dictionary_encode()
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    return encoded.dictionary.take(order), inverse(order)[encoded.indices.to_numpy()]
