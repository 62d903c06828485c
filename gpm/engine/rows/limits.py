"""Ends a listing when all ranks together have given enough rows."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpm.engine.rows.streams import Batch
from gpm.partition.comm import Comm


def limited(batches: Iterable[Batch], limit: int | None, comm: Comm) -> Iterator[Batch]:
    """Collective. Lower ranks come first."""
    for batch in batches if limit != 0 else ():
        if limit is not None:
            counts = comm.allgather(np.array([batch.rows], np.int64))
            kept, limit = max(0, limit - int(counts[: comm.rank].sum())), limit - int(counts.sum())
            batch = batch.first(kept) if kept < batch.rows else batch
        yield batch
        if limit is not None and limit <= 0:
            return
