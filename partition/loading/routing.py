"""The collective steps of loading: delivering pairs, keeping ids by range, and numbering by a key."""

import bisect
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpm.partition.comm import Comm
from gpm.partition.loading.sorting import blocks, distinct, each, ends_of, renumber, sort_keys
from gpm.partition.tables import exchange_array, offsets_of

ROUND_ROWS = 1 << 17  # what a rank sends at a time
SAMPLES_PER_RANK = 64


class RoutedEdges(NamedTuple):
    ends: np.ndarray  # [n, 2]
    tags: np.ndarray | None  # int32[n]
    homes: np.ndarray | None  # the rank for each pair; None on a single rank

    @property
    def columns(self) -> list[np.ndarray]:
        return [self.ends] if self.tags is None else [self.ends, self.tags]


def by_rank(homes: np.ndarray, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that groups rows by their rank, and the rows for each rank."""
    homes = homes.astype(np.min_scalar_type(ranks))  # NumPy sorts narrow integers by radix
    return np.argsort(homes, kind="stable"), np.bincount(homes, minlength=ranks)


def deliver(
    make: Callable[[slice], RoutedEdges], count: int, fanout: int, comm: Comm, threads: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Send pairs in rounds, and return the ends and tags that came here, in no particular order.

    `make` turns a range of this rank's `count` items, even an empty one, into up to `fanout` pairs each.
    """
    room = fanout * (
        count if comm.size == 1 else 2 * comm.sum(count) // comm.size
    )  # untouched pages are free
    sample = make(slice(0, 0))
    stores = [np.empty((room, *column.shape[1:]), column.dtype) for column in sample.columns]
    filled, lock = 0, threading.Lock()

    def one_round(block: slice) -> None:
        nonlocal filled
        piece = make(block)
        columns = piece.columns if piece.homes is None else _exchanged(piece.columns, piece.homes, comm)
        with lock:
            place = slice(filled, filled + len(columns[0]))
            filled = place.stop
        for index, column in enumerate(columns):
            if place.stop > len(stores[index]):  # never on a single rank, where threads share the stores
                larger = np.empty((2 * place.stop, *column.shape[1:]), column.dtype)
                larger[: place.start] = stores[index][: place.start]
                stores[index] = larger
            stores[index][place] = column

    rounds = blocks(comm.max(count), max(1, ROUND_ROWS // fanout))
    mine = (slice(min(block.start, count), min(block.stop, count)) for block in rounds)
    each(one_round, mine, threads if comm.size == 1 else 1)
    return stores[0][:filled], None if sample.tags is None else stores[1][:filled]


def _exchanged(columns: list[np.ndarray], homes: np.ndarray, comm: Comm) -> list[np.ndarray]:
    order, counts = by_rank(homes, comm.size)
    ends, *tags = (column.take(order, axis=0) for column in columns)
    (pairs, *tags), _ = comm.exchange([ends.reshape(-1).view(f"V{2 * ends.itemsize}"), *tags], counts)
    return [pairs.view(ends.dtype).reshape(-1, 2), *tags]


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
