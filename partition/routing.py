"""The collective steps of loading: delivering pairs, keeping ids by range, and numbering by a key."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from partition.comm import Comm
from partition.sorting import distinct, ends_of, renumber, sort_keys
from partition.tables import exchange_array, offsets_of

ROUND_ROWS = 1 << 17  # what a rank sends at a time
SAMPLES_PER_RANK = 64


class Piece(NamedTuple):
    ends: np.ndarray  # [n, 2]
    tags: np.ndarray | None  # int32[n]
    homes: np.ndarray | None  # the rank for each pair; None on a single rank


def by_rank(homes: np.ndarray, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that groups rows by their rank, and the rows for each rank."""
    homes = homes.astype(np.min_scalar_type(ranks))  # NumPy sorts narrow integers by radix
    return np.argsort(homes, kind="stable"), np.bincount(homes, minlength=ranks)


def deliver(
    pieces: Iterator[Piece], expected: int, dtype: type, tagged: bool, comm: Comm
) -> tuple[np.ndarray, np.ndarray | None]:
    """Send a piece per round until no rank has any. Returns the ends and tags that came here.

    `expected` is the number of pairs that this rank has to send, or a little more.
    """
    room = expected if comm.size == 1 else 2 * comm.sum(expected) // comm.size  # untouched pages are free
    stores = [np.empty((room, 2), dtype), np.empty(room, np.int32)][: 1 + tagged]
    nothing = Piece(np.empty((0, 2), dtype), np.empty(0, np.int32), np.empty(0, np.int64))
    filled = 0
    while comm.any((piece := next(pieces, nothing)) is not nothing):
        columns = [piece.ends] if piece.tags is None or not tagged else [piece.ends, piece.tags]
        if piece.homes is not None:
            order, counts = by_rank(piece.homes, comm.size)
            pair = f"V{2 * piece.ends.itemsize}"
            columns = [column.take(order, axis=0) for column in columns]
            columns, _ = comm.exchange([columns[0].reshape(-1).view(pair), *columns[1:]], counts)
            columns[0] = columns[0].view(dtype).reshape(-1, 2)
        stop = filled + len(columns[0])
        for index, column in enumerate(columns):
            if stop > len(stores[index]):
                larger = np.empty((2 * stop, *column.shape[1:]), column.dtype)
                larger[:filled] = stores[index][:filled]
                stores[index] = larger
            stores[index][filled:stop] = column
        filled = stop
    return stores[0][:filled], stores[1][:filled] if tagged else None


class Keepers:
    """Gives every id one rank that keeps it. Ranks keep ascending ranges of about equal size.

    `values` are the ids that this rank knows of, distinct and ascending; `kept` are those in its range.
    """

    def __init__(self, values: pa.Array, comm: Comm, threads: int) -> None:
        self.comm, self.kept = comm, values
        if comm.size == 1:
            return
        stride = max(1, comm.sum(len(values)) // (SAMPLES_PER_RANK * comm.size))
        mine = values.take(np.arange(stride * comm.rank // comm.size, len(values), stride))
        samples = sorted(sample for some in comm.allgather_json(mine.to_pylist()) for sample in some)
        cuts = [0] * comm.size
        for rank in range(1, comm.size if samples else 0):
            splitter = samples[len(samples) * rank // comm.size]
            cuts[rank] = bisect.bisect_left(values, splitter, key=lambda value: value.as_py())
        self._sending = np.diff([*cuts, len(values)])
        arrived, self._receiving = exchange_array(values, self._sending, comm)
        self.kept, self._places = distinct(arrived, threads)

    def combine(self, column: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """For each kept id, the `np.add`, `np.maximum` or `np.minimum` of the ranks' entries for it."""
        if self.comm.size == 1:
            return column
        (arrived,) = self.comm.exchange([column], self._sending)[0]
        combined = np.zeros(len(self.kept), column.dtype)
        if operation is not np.add:
            combined[self._places] = arrived
        operation.at(combined, self._places, arrived)
        return combined

    def answer(self, column: np.ndarray) -> np.ndarray:
        """From an entry for each kept id, the entry for each of this rank's `values`."""
        if self.comm.size == 1:
            return column
        return self.comm.exchange([column[self._places]], self._receiving)[0][0]


def number_by(keys: np.ndarray, comm: Comm, threads: int) -> np.ndarray:
    """Each item's place among those of all ranks, sorted by key, then by rank, then by index."""
    values, (classes,) = renumber([keys], threads)
    sizes = np.bincount(classes, minlength=len(values))
    shifts = np.zeros(len(values), np.int64)
    if comm.size > 1:
        everyones = np.unique(comm.allgather(values))
        mine = np.searchsorted(everyones, values)
        # Each rank sums a stripe of the classes over all ranks.
        stripe = np.full(comm.size, -(-len(everyones) // comm.size))
        counts = np.zeros(stripe.sum(), np.int64)
        counts[mine] = sizes
        table = comm.exchange([counts], stripe)[0][0].reshape(comm.size, stripe[0])
        earlier = comm.exchange([(table.cumsum(axis=0) - table).reshape(-1)], stripe)[0][0]
        shifts = offsets_of(comm.allreduce(counts))[mine] + earlier[mine] - offsets_of(sizes)[:-1]
    packed = classes.astype(np.uint64) << 32 | np.arange(len(keys), dtype=np.uint32)
    sort_keys(packed, threads)
    places = np.empty(len(keys), np.int64)
    places[ends_of(packed)[:, 0]] = np.arange(len(keys)) + np.repeat(shifts, sizes)
    return places
