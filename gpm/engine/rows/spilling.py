"""Keeps rows that outgrow the memory budget in a temporary file. It has no name, so none is left."""

import collections
import contextlib
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import RunError
from gpm.engine.rows.frames import Frame
from gpm.partition.arrays.sorting import stable_order


@contextlib.contextmanager
def _writing(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem = f"{what} beyond the memory budget cannot be written to a temporary file ({error.strerror})"
        raise RunError(f"{problem}: set TMPDIR to a folder with room, or raise --memory") from error


def mapped(words: int) -> np.ndarray:
    """int64, in pages that the system can take back whenever it is short of memory."""
    with _writing("a join's tables"), tempfile.TemporaryFile() as file:
        file.truncate(8 * words)
        if hasattr(os, "posix_fallocate"):  # or a full disk would kill the process at a later store
            os.posix_fallocate(file.fileno(), 0, 8 * words)
        return np.frombuffer(mmap.mmap(file.fileno(), 8 * words), np.int64)


class Spill:
    """Frames with the same columns, in numbered parts."""

    def __init__(self) -> None:
        self.parts: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)  # offsets and lengths
        self._schema: pa.Schema | None = None

    def add(self, frame: Frame, part: int = 0) -> None:
        batch = frame.to_arrow()
        with _writing("rows"):
            if self._schema is None:
                self._file, self._schema = tempfile.TemporaryFile(), batch.schema  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self.parts[part].append((self._file.seek(0, 2), self._file.write(batch.serialize())))
            self._file.flush()

    def deal(self, frame: Frame, parts: np.ndarray) -> None:
        """Each row to its own part."""
        order = stable_order([parts])
        numbers, starts = np.unique(parts[order], return_index=True)
        for part, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
            self.add(frame.take(rows), part)

    def read(self, part: int = 0) -> Iterator[Frame]:
        for offset, length in self.parts.get(part, ()):
            self._file.seek(offset)
            yield Frame.of_arrow(
                pa.ipc.read_record_batch(pa.py_buffer(self._file.read(length)), self._schema)
            )
