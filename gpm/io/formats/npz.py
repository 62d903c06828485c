"""NumPy archives with the arrays `edges` and, optionally, `node_labels` and `edge_labels`."""

import math
import zipfile
import zlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from gpm.io.reader import Piece, Reader
from gpm.io.tables.arrays import as_ids, as_labels
from gpm.io.tables.columns import listing
from gpm.partition.arrays.vectors import wrap

BATCH_ROWS = 1 << 18
_EDGES = ("edges", "edge_index")
_HEADERS = {1: np.lib.format.read_array_header_1_0, 2: np.lib.format.read_array_header_2_0}


class _Stored:
    """An array in the archive, read in runs so that no rank holds all of it."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.stream = archive.open(f"{name}.npy")
        version = np.lib.format.read_magic(self.stream)[0]
        self.shape, self.by_column, self.dtype = _HEADERS[min(version, 2)](self.stream)
        self.start = self.stream.tell()
        if self.dtype.kind not in "biufSU":
            raise ValueError(f"`{name}` holds {self.dtype}, not numbers or text; pickles are never loaded")
        if (
            math.prod(self.shape) * self.dtype.itemsize
            != archive.getinfo(f"{name}.npy").file_size - self.start
        ):
            raise ValueError(f"`{name}` does not have the size that its header declares")

    def read(self, start: int, stop: int) -> np.ndarray:
        self.stream.seek(self.start + start * self.dtype.itemsize)
        values = np.frombuffer(self.stream.read((stop - start) * self.dtype.itemsize), self.dtype)
        return values.astype(self.dtype.newbyteorder("="), copy=False)


def _column(values: np.ndarray) -> pa.Array:
    return wrap(values) if values.dtype.kind in "iuf" else pa.array(values)


class Npz(Reader):
    takes_label_column = True

    def pieces(self) -> Iterator[Piece]:
        try:
            with zipfile.ZipFile(self.file.seekable()) as archive:
                names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
                if not names:
                    self.refuse("this is a zip archive or a spreadsheet: unpack it, or save it as CSV")
                yield from self._vertices(archive, names)
                yield from self._edges(archive, names)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            self.refuse(f"not a usable NumPy archive: {error}")

    def _batches(self, count: int) -> Iterator[tuple[int, int]]:
        mine = self.my_range(count)
        return ((start, min(start + BATCH_ROWS, mine.stop)) for start in mine[::BATCH_ROWS])

    def _labels(self, archive: zipfile.ZipFile, name: str) -> _Stored:
        labels = _Stored(archive, name)
        if not labels.shape or labels.shape[1:] not in ((), (1,)):
            self.refuse(f"`{name}` has the shape {labels.shape}, but labels are one column")
        return labels

    def _vertices(self, archive: zipfile.ZipFile, names: list[str]) -> Iterator[Piece]:
        name = "node_labels" if self.options.label_column is None else str(self.options.label_column)
        if name in names:
            labels = self._labels(archive, name)
            self.check_declared(labels.shape[0])
            for start, stop in self._batches(labels.shape[0]):
                column = as_labels(_column(labels.read(start, stop)), f"{self.file.name}, `{name}`")
                yield Piece(ids=wrap(np.arange(start, stop)), labels=column)
        elif self.options.label_column is not None:
            self.refuse(f"there is no array {name!r}, only {listing(names)}")

    def _edges(self, archive: zipfile.ZipFile, names: list[str]) -> Iterator[Piece]:
        name = next((name for name in _EDGES if name in names), None)
        if name is None:
            self.refuse(f"there is no array `edges`, only {listing(names)}")
        edges, what = _Stored(archive, name), f"{self.file.name}, `{name}`"
        if len(edges.shape) != 2 or 2 not in edges.shape:
            self.refuse(f"`{name}` has the shape {edges.shape}, but edges are two columns or two rows")
        in_rows = edges.shape[0] == 2 if name == "edge_index" else edges.shape[1] != 2
        count = edges.shape[in_rows]
        targets = _Stored(archive, name) if in_rows != edges.by_column else None  # seeking back is slow
        labels = self._labels(archive, "edge_labels") if "edge_labels" in names else None
        if labels and labels.shape[0] != count:
            self.refuse(f"there are {count:,} edges, but {labels.shape[0]:,} edge labels")
        for start, stop in self._batches(count):
            if targets:
                ends = [edges.read(start, stop), targets.read(count + start, count + stop)]
            else:
                ends = list(edges.read(2 * start, 2 * stop).reshape(-1, 2).T)
            piece = Piece(as_ids(_column(ends[0]), what, start), as_ids(_column(ends[1]), what, start))
            if labels:
                piece.edge_labels = as_labels(_column(labels.read(start, stop)), what)
            yield piece
