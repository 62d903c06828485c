"""cuDF as a reader of files. Wherever it cannot serve, the host's reader takes over, and a note says why.

So the host alone decides what is an error and how it is worded, and both ways give the same graph.
"""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpm.cuda_kernels.backends.backend import Backend
from gpm.partition.comm import Comm
from gpm.partition.resources import is_small

BYTES_PER_EDGE = 8  # of a file, at least


class Device(NamedTuple):
    backend: Backend
    cudf: Any


class Unsuitable(Exception):
    """Of some part of a file. The message completes "the host read some rows, as"."""


def _described(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])


def device_for(size: int, backend: Backend, comm: Comm, notes: list[str]) -> Device | None:
    """Collective. For files of so many bytes. Importing cuDF takes seconds, which small ones do not repay."""
    if not backend.on_device or is_small(size // BYTES_PER_EDGE, comm, backend):
        return None
    cudf = None
    try:
        if "cudf" in sys.modules or importlib.util.find_spec("cudf") is not None:
            cudf = backend.import_library("cudf")
    except Exception as error:  # a broken CUDA install raises errors of many kinds
        notes.append(f"the host read all rows, as cuDF cannot be imported ({_described(error)})")
    return None if comm.any(cudf is None) else Device(backend, cudf)


@contextlib.contextmanager
def or_the_host(notes: list[str]) -> Iterator[None]:
    """Ends the block, with a note, if the device cannot read some rows."""
    try:
        yield
    except Exception as error:
        reason = str(error) if isinstance(error, Unsuitable) else f"cuDF failed ({_described(error)})"
        if (note := f"the host read some rows, as {reason}") not in notes:
            notes.append(note)
