"""Delivers column batches to other ranks without flooding any: a receiver grants only the room it has."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.tokens import EVERY_RANK, select_tokens
from gpm.partition.comm import Comm, Route
from gpm.partition.ghosts import by_rank


@dataclass
class Parcel:
    """By rank, the rows of a batch that are still to be sent."""

    batch: Array  # int64[columns, rows]
    starts: np.ndarray
    counts: np.ndarray


def select(backend: Backend, batch: Array, rows: Array, columns: Iterable[int] | None = None) -> Array:
    wanted = np.array(list(range(len(batch)) if columns is None else columns), np.int64)
    out = backend.xp.empty((len(wanted), len(rows)), np.int64)
    backend.launch(select_tokens, len(rows), batch, rows, backend.upload(wanted), out, cost=len(wanted))
    return out


def parcels(backend: Backend, batch: Array, destinations: Array, ranks: int) -> Iterator[Parcel]:
    """Bucket rows by destination. Those for EVERY_RANK are kept once, and sent to each."""
    order, counts = by_rank(destinations - EVERY_RANK, ranks + 1, backend)
    batch, starts = select(backend, batch, order), np.cumsum(counts) - counts
    if counts[1:].any():
        yield Parcel(batch, starts[1:], counts[1:])
    if counts[0]:
        yield Parcel(batch, np.zeros(ranks, np.int64), np.full(ranks, counts[0]))


def _granted(offers: np.ndarray, room: int) -> np.ndarray:
    """Shares of the room in proportion to the offers, rounded so that someone always gets some."""
    total = int(offers.sum())
    return offers if total <= room else np.diff(np.cumsum([0, *offers]) * room // total)


def deliver(
    comm: Comm,
    backend: Backend,
    outbox: Iterator[Parcel],
    inbox: Callable[[int], Array],
    go_on: Callable[[bool], bool],
) -> Iterator[Array]:
    """Collective: yields what arrives, round by round, the same number of times on every rank.

    `inbox(rows)` allocates a batch for at most that many rows. `go_on(busy)` is the collective vote on
    another round. The next parcel is made while the last is in flight, so `outbox` must not communicate.
    """
    parcel, nothing = next(outbox, None), np.zeros(comm.size, np.int64)
    while go_on(parcel is not None):
        offers = comm.transpose(parcel.counts if parcel else nothing)
        arrived = inbox(int(offers.sum()))
        receiving = _granted(offers, arrived.shape[1])
        sending = comm.transpose(receiving)
        route = Route(parcel.starts if parcel else nothing, sending, receiving)
        wait = comm.start_exchange(parcel.batch if parcel else arrived[:, :0], route, arrived, backend)
        if parcel:
            parcel.starts, parcel.counts = parcel.starts + sending, parcel.counts - sending
            if not parcel.counts.any():
                parcel = next(outbox, None)
        wait()
        del wait
        yield arrived
