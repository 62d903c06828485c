"""Writes the tests' input files."""

import io
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from gpm.partition.comm import world


def save(folder, name, content):
    """Collective."""
    path = Path(folder) / name
    world().barrier()  # some rank may still be reading an earlier file of this name
    if world().rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    world().barrier()
    return path


def parquet(group=2, **columns):
    stream = io.BytesIO()
    pq.write_table(pa.table(columns), stream, row_group_size=group)
    return stream.getvalue()
