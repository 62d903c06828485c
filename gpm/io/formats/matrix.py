"""Dense adjacency matrices in text, with or without the vertices' names along both sides."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from gpm.io.formats.attributes import id_column
from gpm.io.reader import Piece, Reader, Tally
from gpm.io.tables.arrays import narrow
from gpm.io.text.fields import Fields
from gpm.io.text.layout import Row, is_number, split_head, trimmed
from gpm.io.text.source import File
from gpm.partition.arrays.vectors import wrap

SMALLEST = 3  # without names; two rows of two numbers are edges
NOTHING = ("", "0", "0.0", "NA", "NaN", "nan", "-", "False", "FALSE", "false")
SOMETHING = ("1", "True", "TRUE", "true")
MIXER = np.uint64(0x9E3779B97F4A7C15)


def _value(word: str) -> float | None:
    if word in NOTHING or word in SOMETHING:
        return 1.0 if word in SOMETHING else 0.0
    return float(word.replace(",", ".")) if is_number(word) else None


def _may_be_weights(rows: Sequence[Row]) -> bool:
    """In a symmetric matrix without names, the first row equals the first column too."""
    if not all(map(is_number, rows[0])):
        return False
    counts_up = rows[0][1:] in ([str(first + n) for n in range(len(rows[0]) - 1)] for first in (0, 1))
    return not counts_up and any(_value(word) not in (0, 1) for row in rows[1:] for word in row[1:])


def _names(rows: Sequence[Row]) -> Row | None:
    """The header's names, if the rows below begin with the same ones. R leaves the corner cell out."""
    header, below = trimmed(rows[0]), [row[0] for row in rows[1:]]
    for names in [header] if _may_be_weights(rows) else [header[1:], header]:
        square = all(len(trimmed(row)) <= len(names) + 1 <= len(row) for row in rows[1:])
        if below and len(names) > 1 and square and len(set(below)) == len(below) and set(below) <= set(names):
            return names
    return None


def is_matrix(file: File) -> bool:
    _, _, rows = split_head(file, "")
    if len(rows) < 2:
        return False
    complete = file.is_short and len(rows) < 100
    if names := _names(rows):
        numbers = all(_value(word) is not None for row in rows[1:] for word in row[1:])
        # A small edge list may begin with rows that look like this, but its corner is an id.
        headed = not is_number(rows[0][0]) or len(rows[0]) == len(names) or len(names) > SMALLEST
        return numbers and headed and (len(rows) - 1 == len(names) or not complete)
    size = len(rows[0])
    if (
        size < max(SMALLEST, len(rows))
        or (complete and size != len(rows))
        or any(len(row) != size for row in rows)
    ):
        return False
    corner = np.array([[_value(word) for word in row[: len(rows)]] for row in rows], float)
    if np.isnan(corner).any():
        return False
    zero_diagonal, symmetric = not corner.diagonal().any(), (corner == corner.T).all()
    by_shape = (symmetric or size > SMALLEST) if zero_diagonal else (symmetric and len(rows) > SMALLEST + 1)
    return bool(np.isin(corner, (0, 1)).all() or by_shape)


class Matrix(Reader):
    """Every rank parses all of it, since a row's number is its place; and keeps its turn of the blocks."""

    def begin(self) -> None:
        self.syntax, head, rows = split_head(self.file, "")
        if not rows:
            self.refuse("there are no rows")
        names = _names(rows)
        self.size = len(names or rows[0])
        self.check_pattern_size(self.size)
        self.ids = id_column(names) if names else narrow(np.arange(self.size))
        self.row_of = {name: row for row, name in enumerate(names or ())}
        if names and (len(self.row_of) < self.size or "" in self.row_of):
            self.refuse("a name in the matrix's header is empty, or is there twice")
        self.body = int(head.places[1 if names else 0])
        self.rows, self.symmetry = 0, 0

    def _entries(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries that are not zero."""
        skipped = 1 if self.row_of else 0
        fields.require(fields.count >= self.size + skipped, f"expected a row of {self.size} entries")
        index = (fields.first[:, None] + skipped + np.arange(self.size)).ravel()
        words = fields.strings(index).dictionary_encode()
        values = np.array([_value(word) for word in words.dictionary.to_pylist()], float)[
            words.indices.to_numpy()
        ]
        fields.require_fields(~np.isnan(values), index, "expected a row of numbers")
        numbers = np.arange(self.rows, self.rows + fields.rows)
        if self.row_of:
            numbers = np.array([self.row_of.get(fields.word(first), -1) for first in fields.first], np.int64)
        fields.require((numbers >= 0) & (numbers < self.size), "this row is not among the matrix's columns")
        self.rows += fields.rows
        rows, columns = np.nonzero(values.reshape(fields.rows, self.size))
        return numbers[rows], columns

    def pieces(self) -> Iterator[Piece]:
        self.rows = self.symmetry = 0
        mine = self.my_range(self.size)
        yield Piece(ids=self.ids[mine.start : mine.stop])
        for turn, block in enumerate(self.file.blocks(self.body, 0, 1, self.block_bytes())):
            fields = Fields(self.file, block, self.syntax)
            fields.check_text()
            rows, columns = self._entries(fields)
            self.symmetry = (self.symmetry + _digest(rows, columns) - _digest(columns, rows)) % 2**64
            if turn % self.ranks == self.rank:
                yield Piece(self._at(rows), self._at(columns), position=block.position)

    def _at(self, places: np.ndarray) -> pa.Array:
        return self.ids.take(wrap(places))

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if self.rows != self.size:
            self.refuse(f"the matrix has {self.size:,} columns, but {self.rows:,} rows")
        self.directed = self.symmetry != 0
        self.mirrored = not self.directed
        kind = "that is not symmetric, so the graph is directed" if self.directed else "that is symmetric"
        self.notes.append(f"read as an adjacency matrix {kind}; --format edges reads it as a table")


def _digest(rows: np.ndarray, columns: np.ndarray) -> int:
    """Of a set of entries. That of a symmetric one equals that of its transpose."""
    words = (rows.astype(np.uint64) << np.uint64(32)) | columns.astype(np.uint64)
    for _ in range(3):
        words = (words ^ (words >> np.uint64(31))) * MIXER
    return int(words.sum())
