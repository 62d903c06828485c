"""Matrix Market coordinate files: each entry is an edge, whatever its value."""

import re

from gpm.io.reader import Piece, Tally, TextReader, total
from gpm.io.tables.arrays import narrow
from gpm.io.text.fields import Fields, head_fields
from gpm.io.text.source import to_text

_BANNER = re.compile(rb"(?i)%+\s*MatrixMarket([^\r\n]*)")
_COMMENTED_SIZES = re.compile(rb"%+\s*(\d{1,99})\s+(\d{1,99})\s+(\d{1,99})\s*")
_SYMMETRIES = {"symmetric", "skew-symmetric", "hermitian"}


class MatrixMarket(TextReader):
    def begin(self) -> None:
        banner = _BANNER.search(self.file.head)
        words = set(to_text(banner[1]).lower().split()) if banner else set()
        if "array" in words:
            self.refuse("this is a dense matrix; save it in Matrix Market's coordinate form")
        self.symmetric = bool(words & _SYMMETRIES)
        self.directed = not self.symmetric if banner else None
        self.least_fields = 3 if words & {"real", "integer", "complex", "double"} else 2
        self.vertices, columns, self.entries = self._sizes(head_fields(self.file))
        self.check_declared(max(self.vertices, columns))
        if self.vertices != columns:
            self.refuse(f"the matrix is {self.vertices:,} by {columns:,}, but a graph's matrix is square")
        if self.symmetric and self.options.directed:
            self.notes.append("the matrix is symmetric, so each entry became an arc in both directions")

    def _sizes(self, head: Fields) -> list[int]:
        if head.rows and head.count[0] == 2:  # some collections comment the size line out
            self.body = int(head.places[0])
            for line in reversed(self.file.head[: self.body].splitlines()):
                if sizes := _COMMENTED_SIZES.fullmatch(line):
                    self.least_fields = 2
                    return [int(size) for size in sizes.groups()]
        counts = self.header_numbers(head, 0, 0, range(3, 4), "rows columns entries")
        self.start_after(head, 0)
        if head.rows > 1 and head.count[1] == 2:
            self.least_fields = 2  # the banner promises values that the file does not have
        return counts

    def parse(self, fields: Fields) -> Piece:
        form = "row column value" if self.least_fields > 2 else "row column"
        fields.require((fields.count >= self.least_fields) & (fields.count <= 4), f"expected `{form}`")
        ends = fields.numbers((fields.first[:, None] + [0, 1]).ravel(), 1, self.vertices)
        return Piece(narrow(ends[0::2]), narrow(ends[1::2]), tally={"entries": fields.rows})

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        self.check_count("entries", self.entries, total(tallies, "entries"))
        if self.symmetric and self.options.directed:
            pieces += [piece.reversed() for piece in pieces]
        pieces.append(self.numbered_vertices(self.vertices, 1))
