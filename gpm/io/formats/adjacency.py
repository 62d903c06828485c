"""Formats with one row of neighbours for each vertex: `id label neighbour...` lists, METIS and LAD."""

import numpy as np

from gpm.io.reader import Piece, Tally, TextReader, total
from gpm.io.tables.arrays import narrow
from gpm.io.text.fields import Fields, Syntax, head_fields
from gpm.partition.arrays.vectors import unwrap, wrap

_AS_ARCS = "each listed neighbour became an arc, so an edge listed from both ends goes both ways"


def metis_layout(header: list[int]) -> tuple[int, int] | None:
    """How many fields precede a row's neighbours, and how many each takes. None for a bad header."""
    code = f"{header[2] if len(header) > 2 else 0:03}"
    if len(code) > 3 or code.strip("01"):
        return None
    sizes, vertex_weights, edge_weights = map(int, code)
    return sizes + vertex_weights * (header[3] if len(header) > 3 else 1), 1 + edge_weights


def _neighbours(fields: Fields, skip: int, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The row and the field of every neighbour."""
    degrees = np.maximum(fields.count - skip, 0) // step
    rows = np.repeat(np.arange(fields.rows), degrees)
    shift = fields.first + skip - step * (np.cumsum(degrees) - degrees)
    return rows, shift[rows] + step * np.arange(len(rows))


class Adjacency(TextReader):
    mirrored = True

    def begin(self) -> None:
        self.notes.append("read as `id label neighbour...` lists")
        if self.options.directed:
            self.notes.append(_AS_ARCS)

    def parse(self, fields: Fields) -> Piece:
        fields.require(fields.count >= 2, "expected `id label neighbour...`")
        rows, index = _neighbours(fields, 2)
        ids = fields.ids(fields.first)
        return Piece(ids.take(wrap(rows)), fields.ids(index), ids=ids, labels=fields.labels(fields.first + 1))


class _NumberedRows(TextReader):
    """A row's place in the file is its vertex. So sources count from the block's start until the end."""

    mirrored = True
    base: int
    vertices: int
    name: str

    def piece(self, fields: Fields, skip: int, step: int = 1) -> Piece:
        rows, index = _neighbours(fields, skip, step)
        targets = fields.numbers(index, self.base, self.base + self.vertices - 1)
        filled = int(np.flatnonzero(fields.count).max(initial=-1)) + 1
        tally = {"rows": fields.rows, "filled": filled, "entries": len(rows)}
        return Piece(narrow(rows), narrow(targets), tally=tally)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        rows, filled, starts = 0, 0, {}
        for tally in tallies:
            starts[tally["position"]] = rows + self.base
            filled = rows + tally["filled"] if tally["filled"] else filled
            rows += tally["rows"]
        hint = f"; the file is truncated, or is not {self.name} (see --format)"
        # Blank lines at the end are isolated vertices as far as the header needs them.
        self.check_count("vertices", self.vertices, max(filled, min(rows, self.vertices)), hint)
        for piece in pieces:
            piece.sources = narrow(unwrap(piece.sources) + np.int64(starts[piece.position]))
        pieces.append(self.numbered_vertices(self.vertices, self.base))
        self.notes.append(f"read as {self.name}")
        if self.options.directed:
            self.notes.append(_AS_ARCS)


class Metis(_NumberedRows):
    syntax = Syntax(blank_rows=True)
    base = 1
    name = "METIS"

    def begin(self) -> None:
        head, form = head_fields(self.file), "VERTICES EDGES [format [weights]]"
        header = self.header_numbers(head, 0, 0, range(2, 5), form)
        self.vertices, self.edges = header[:2]
        self.check_declared(self.vertices)
        self.skip, self.step = metis_layout(header) or head.fail(0, f"expected `{form}`")
        self.start_after(head, 0)

    def parse(self, fields: Fields) -> Piece:
        spare = fields.count - self.skip
        fields.require((fields.count == 0) | ((spare >= 0) & (spare % self.step == 0)), "a weight is missing")
        return self.piece(fields, self.skip, self.step)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        entries = total(tallies, "entries")
        if entries == 2 * self.edges and total(tallies, "rows") == self.vertices - 1:
            # The last vertex is isolated, and its empty line lacks the final line break.
            tallies = [*tallies, {"position": -1, "rows": 1, "filled": 0}]
        super().finish(pieces, tallies)
        if entries != 2 * self.edges and not (self.options.directed and entries == self.edges):
            self.refuse(
                f"the METIS header declares {self.edges:,} edges, which take {2 * self.edges:,} neighbours, "
                f"but there are {entries:,}"
            )


class Lad(_NumberedRows):
    base = 0
    name = "LAD"

    def begin(self) -> None:
        head = head_fields(self.file)
        (self.vertices,) = self.header_numbers(head, 0, 0, range(1, 2), "VERTICES")
        self.check_declared(self.vertices)
        self.start_after(head, 0)

    def parse(self, fields: Fields) -> Piece:
        degrees = fields.values[fields.first]
        fields.require(degrees == fields.count - 1, "expected a degree, and then as many neighbours")
        return self.piece(fields, 1)
