"""Lays columns out as records, grouped by row as in a CSR, and sorted within each row."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import radix
from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.backends.cpu import ONE_THREAD
from gpm.cuda_kernels.backends.threads import blocks, each
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import extremes, gather, run_starts
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.tables import offsets_of

BLOCKS_WORTH_A_RADIX_SORT = 2  # fewer are not worth compiling it
DIGIT_BITS = 11
RECORDS_PER_BUCKET = 1 << 13
RUNS_PER_THREAD = 16  # of buckets


class Gathered(NamedTuple):
    """A column that is made only when it is needed: `values`, looked up by the `indices` if there are any."""

    values: Array
    indices: "Gathered | None" = None

    @property
    def size(self) -> int:
        return len(self.values) if self.indices is None else self.indices.size

    def whole(self, backend: Backend) -> Array:
        return (
            self.values if self.indices is None else gather(self.values, self.indices.whole(backend), backend)
        )

    def part(self, block: slice) -> np.ndarray:
        """On the host."""
        return (
            self.values[block] if self.indices is None else HOST.take(self.values, self.indices.part(block))
        )


def records_by_row(
    rows: Gathered,
    size: int,
    columns: Sequence[Gathered],
    sorted_by: Sequence[int],
    backend: Backend,
    room_for: Callable[[int], Array] | None = None,
    distinct: bool = False,
) -> tuple[Array, Array]:
    """The offsets of `size` rows, and int64[records, columns]. Ties keep their order.

    The first column holds positions. `sorted_by` names some of the columns, the most significant first.
    They lie in the array that `room_for` gives for so many words. If they are to be `distinct`, a row
    keeps only the first with each position, by which they must then be sorted.
    """
    xp = backend.xp
    room_for = room_for or (lambda words: xp.empty(words, np.int64))
    if not backend.on_device and rows.size > BLOCKS_WORTH_A_RADIX_SORT * backend.block:
        records = room_for(rows.size * len(columns))
        found = _by_radix(rows.whole(backend), size, columns, sorted_by, backend, records)
        return _without_repeats(*found, backend) if distinct else found
    own_rows, keys = rows.whole(backend), {index: columns[index].whole(backend) for index in sorted_by}
    order = stable_order([own_rows, *keys.values()], backend)
    if distinct:
        order = order[run_starts([own_rows[order], keys[0][order]], backend)]
    if backend.on_device:  # fewer launches than a sum
        offsets = xp.searchsorted(own_rows[order], xp.arange(size + 1))
    else:  # in one pass over the rows, which may be far more than the records
        offsets = np.repeat(np.arange(len(order) + 1), np.diff(own_rows[order], prepend=-1, append=size))
    records = room_for(len(order) * len(columns)).reshape(len(order), len(columns))
    for index, column in enumerate(columns):
        records[:, index] = gather(
            keys.pop(index) if index in keys else column.whole(backend), order, backend
        )
    return offsets, records


def _without_repeats(offsets: np.ndarray, records: np.ndarray, backend: Backend) -> tuple[Array, Array]:
    """They close up within their room."""
    first = np.ones(len(records) + 1, np.bool_)
    first[1:-1] = records[1:, 0] != records[:-1, 0]
    first[offsets] = True
    kept = np.flatnonzero(first[:-1])
    for block in blocks(len(kept), backend.block):
        records[block] = backend.take(records, kept[block])
    return offsets_of(first[:-1])[offsets], records[: len(kept)]


def _digits(columns: Sequence[Gathered], sorted_by: Sequence[int], backend: Backend) -> list[list[int]]:
    """The least significant first. A last key that is in order already, as times often are, needs none."""
    digits: list[list[int]] = []
    for word in reversed(sorted_by):
        column = columns[word]
        if not digits and all(backend.in_blocks(functools.partial(_ascends, column), column.size)):
            continue
        low, high = extremes(column.values, backend)
        bits = (high - low).bit_length()
        passes = -(-bits // DIGIT_BITS)
        bounds = [bits * index // max(1, passes) for index in range(passes + 1)]
        digits += [[word, low, start, (1 << stop - start) - 1] for start, stop in itertools.pairwise(bounds)]
    return digits


def _ascends(column: Gathered, block: slice) -> bool:
    values = column.part(slice(max(0, block.start - 1), block.stop))
    return bool((values[:-1] <= values[1:]).all())


def _by_radix(
    rows: np.ndarray,
    size: int,
    columns: Sequence[Gathered],
    sorted_by: Sequence[int],
    backend: Backend,
    records: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    threads, width = backend.threads, len(columns)
    high_bits = min(DIGIT_BITS, (len(rows) // RECORDS_PER_BUCKET).bit_length())
    low_bits = min(63 - radix.ROW_SHIFT, max(0, size.bit_length() - high_bits))
    buckets = (size >> low_bits) + 1
    digits = [*_digits(columns, sorted_by, backend), [0, 0, radix.ROW_SHIFT, (1 << low_bits) - 1]]

    def steps(stripe: slice) -> list[slice]:
        starts = range(stripe.start, stripe.stop, backend.block)
        return [slice(start, min(start + backend.block, stripe.stop)) for start in starts]

    def measure(stripe: slice) -> np.ndarray:
        parts = (np.bincount(rows[block] >> low_bits, minlength=buckets) for block in steps(stripe))
        return functools.reduce(np.add, parts)

    stripes = list(blocks(len(rows), -(-len(rows) // threads)))
    counts = np.array(each(measure, stripes, threads))
    starts, offsets = offsets_of(counts.sum(axis=0)), np.zeros((buckets << low_bits) + 1, np.int64)
    cursors = starts[:-1] + counts.cumsum(axis=0) - counts

    def deal(index: int) -> None:
        room = np.empty((width + 1) * backend.block, np.int64)
        for block in steps(stripes[index]):
            side_by_side = room[: (width + 1) * (block.stop - block.start)].reshape(width + 1, -1)
            np.stack([rows[block], *(column.part(block) for column in columns)], out=side_by_side)
            ONE_THREAD.launch(
                radix.deal_records, 1, side_by_side[0], side_by_side[1:], low_bits, cursors[index], records
            )

    def sort(run: slice) -> None:
        own = starts[run.start : run.stop + 1]
        spare = np.empty(int(np.diff(own).max()) * width, np.int64)
        ends = np.empty(1 << max(DIGIT_BITS, low_bits), np.int64)
        arguments = records, width, own, np.array(digits, np.int64), spare, ends
        ONE_THREAD.launch(radix.sort_buckets, 1, *arguments, offsets[(run.start << low_bits) + 1 :])

    each(deal, range(len(stripes)), threads)
    # Later rows are longer, so they go first.
    each(sort, reversed(list(blocks(buckets, -(-buckets // (RUNS_PER_THREAD * threads))))), threads)
    return offsets[: size + 1], records.reshape(-1, width)
