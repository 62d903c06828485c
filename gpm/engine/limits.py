"""Ends a listing when all ranks together have given enough rows."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpm.partition.comm import Comm


def share_of_limit(rows: int, left: int, comm: Comm) -> tuple[int, int]:
    """Collective. How many of its rows this rank keeps, and the rows still wanted. Lower ranks come first."""
    counts = comm.allgather(np.array([rows], np.int64))
    return max(0, min(rows, left - int(counts[: comm.rank].sum()))), left - int(counts.sum())


def limited(batches: Iterable[np.ndarray], limit: int | None, comm: Comm) -> Iterator[np.ndarray]:
    """Collective. A batch is [columns, rows], and every rank has as many."""
    for batch in batches:
        if limit is not None:
            kept, limit = share_of_limit(batch.shape[1], limit, comm)
            batch = batch[:, :kept]
        yield batch
        if limit is not None and limit <= 0:
            return
