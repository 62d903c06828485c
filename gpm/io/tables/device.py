"""Parses CSV and Parquet with cuDF. Anything unusual gives None, and the host's reader takes over.

So the host alone decides what is an error and how it is worded, and both ways give the same graph.
"""

import functools
import io
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from gpm.cuda_kernels.backends.backend import Backend
from gpm.io.reader import Options
from gpm.partition.loading.share import Column

BLOCK_BYTES = 1 << 25  # enough to keep a GPU busy


@functools.lru_cache(maxsize=1)
def _cudf(device: Backend) -> Any:
    try:
        return device.import_library("cudf")
    except Exception:  # a broken CUDA install raises errors of many kinds
        return None


def is_usable(options: Options) -> bool:
    return options.device is not None and options.max_vertices is None and _cudf(options.device) is not None


def _parsed(options: Options, read: Callable[[Any], Any]) -> pa.Table:
    """What `read(cudf)` gives. This may be a pool's thread, which would otherwise use GPU 0 on every rank."""
    assert options.device is not None
    cudf = _cudf(options.device)
    with options.device.active():
        return read(cudf).to_arrow(preserve_index=False)


def _is_plain(data: bytes, delimiter: bytes) -> bool:
    """Whether there are no quotes, comments, control characters, accents or spaces to trim."""
    usual = bytes(range(ord("!"), ord("~") + 1)).translate(None, b'"#%') + b"\n" + delimiter
    rest = data.translate(None, usual)
    if rest.strip(b" "):
        return False
    edges = (b" \n", b"\n ", b" " + delimiter, delimiter + b" ")
    return not rest or not (data.startswith(b" ") or any(edge in data for edge in edges))


def read_csv(options: Options, data: bytes, delimiter: str, width: int) -> list[Column] | None:
    """The columns of a block as text, if each of its lines has `width` plain fields."""
    import pyarrow.compute as pc

    data = data.replace(b"\r\n", b"\n").removesuffix(b"\n") + b"\n"
    lines = data.count(b"\n")
    if not _is_plain(data, delimiter.encode()) or data.count(delimiter.encode()) != lines * (width - 1):
        return None
    names = [str(column) for column in range(width)]
    try:
        # As text and with no null markers, so that `007` and `NA` stay what they are.
        text = {"names": names, "dtype": dict.fromkeys(names, "str"), "na_filter": False}
        table = _parsed(
            options, lambda cudf: cudf.read_csv(io.BytesIO(data), sep=delimiter, header=None, **text)
        )
    except Exception:
        return None
    columns = [table[name].cast(pa.string()) for name in names]
    # The delimiters add up, so a row that is too long implies one that is too short, with an empty field.
    whole = all(not c.null_count and pc.min(pc.binary_length(c)).as_py() for c in columns)
    return columns if whole and len(table) == lines else None


def read_parquet(options: Options, path: str, group: int, schema: pa.Schema) -> pa.Table | None:
    """The columns of `schema` in one row group, if they are integers or text."""
    if not all(
        pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string()) for kind in schema.types
    ):
        return None
    try:
        part = {"columns": schema.names, "row_groups": [group], "use_pandas_metadata": False}
        table = _parsed(options, lambda cudf: cudf.read_parquet(path, **part))
        return table.select(schema.names).cast(schema)
    except Exception:
        return None
