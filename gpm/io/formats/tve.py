"""The `t`/`v`/`e` files of the subgraph matching literature.

One dialect has `t VERTICES EDGES` and `v id label degree`, the other `t GRAPH-ID VERTICES` and `v id label`.
Edges are `e source target [label]`.
"""

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.loading.text import NOT_INTEGER
from gpm.io.reader import Piece, Tally, TextReader, is_count, total
from gpm.io.tables.arrays import is_text
from gpm.io.text.fields import Fields, head_fields
from gpm.partition.arrays.vectors import unwrap


def _span(*columns: pa.Array) -> list[int] | None:
    """The least and the greatest of integer ids."""
    if not len(columns[0]) or not all(pa.types.is_integer(column.type) for column in columns):
        return None
    arrays = [unwrap(column) for column in columns]
    return [min(int(array.min()) for array in arrays), max(int(array.max()) for array in arrays)]


def _overall(tallies: list[Tally], key: str) -> tuple[int, int] | None:
    spans = [tally[key] for tally in tallies if tally[key]]
    return (min(low for low, _ in spans), max(high for _, high in spans)) if spans else None


class Tve(TextReader):
    sizes: list[int] | None = None
    declared: tuple[int, int] | None = None  # the span of the vertices, once an edge is known to leave it

    def begin(self) -> None:
        head = head_fields(self.file)
        if head.rows and head.tags()[0] == ord("t"):
            self.start_after(head, 0)
            words = head.row(0)[1:]
            if len(words) >= 2 and all(map(is_count, words[:2])):
                self.sizes = [int(word) for word in words[:2]]
                has_degrees = head.rows > 1 and head.count[1] > 3
                if has_degrees:
                    self.check_pattern_size(self.sizes[0])
                if self.options.max_vertices is None:
                    self.check_declared(self.sizes[0] or self.sizes[1])

    def _skip_end_mark(self, fields: Fields, rows: np.ndarray) -> None:
        """Refuse rows that are neither vertices nor edges, but for gSpan's closing `t # -1`."""
        for row in rows[:2]:
            line = fields.data[fields.places[row] :].split(maxsplit=3)[:3]
            if line[0].lower() != b"t":
                fields.fail(row, "expected `v id label` or `e source target`")
            if line != [b"t", b"#", b"-1"] or row != rows[0]:
                fields.fail(row, "a second graph starts here, but a file holds one")

    def parse(self, fields: Fields) -> Piece:
        tags, first, count = fields.tags(), fields.first, fields.count
        is_vertex, is_edge = tags == ord("v"), tags == ord("e")
        self._skip_end_mark(fields, np.flatnonzero(~(is_vertex | is_edge)))
        fields.require(~is_vertex | (count >= 3), "expected `v id label`")
        fields.require(~is_edge | (count == 3) | (count == 4), "expected `e source target [label]`")
        vertices, edges = first[is_vertex], first[is_edge]
        sources, targets = fields.ids(edges + 1), fields.ids(edges + 2)
        piece = Piece(sources, targets)
        piece.ids, piece.labels = fields.ids(vertices + 1), fields.labels(vertices + 2)
        piece.edge_labels = fields.optional_labels(edges, count[is_edge], 3)
        if self.declared:
            ends, (low, high) = (edges[:, None] + [1, 2]).ravel(), self.declared
            good = (fields.values[ends] >= low) & (fields.values[ends] <= high)
            fields.require_fields(good, ends, "the edge has an end that no `v` line declares")
        degrees = fields.values[first[is_vertex & (count > 3)] + 3]
        labelled = first[is_edge & (count > 3)]
        piece.tally = {
            "vertices": len(vertices),
            "edges": len(edges),
            "labelled": len(labelled),
            "named": int(np.count_nonzero(fields.values[labelled + 3])),
            "with degree": len(degrees),
            "degrees": int(degrees[degrees != NOT_INTEGER].sum()),
            "declared": _span(piece.ids),
            "used": _span(sources, targets),
            "text ids": is_text(piece.ids.type),
            "text ends": is_text(sources.type) or is_text(targets.type),
        }
        return piece

    def is_suspect(self, tallies: list[Tally]) -> bool:
        declared, used = _overall(tallies, "declared"), _overall(tallies, "used")
        if self.declared or not declared or total(tallies, "text ids") or self.options.sharded:
            return False
        if total(tallies, "text ends") or (used and (used[0] < declared[0] or used[1] > declared[1])):
            self.declared = declared
        return self.declared is not None

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        vertices, edges = total(tallies, "vertices"), total(tallies, "edges")
        with_degrees, labelled = total(tallies, "with degree"), total(tallies, "labelled")
        if self.sizes and self.sizes != [vertices, edges] and not self.options.sharded:
            first, second = self.sizes
            if first == 0 or (not with_degrees and (labelled or first < vertices)):
                self.check_count("vertices", second, vertices)
            else:
                self.check_count("vertices", first, vertices)
                self.check_count("edges", second, edges)
        if with_degrees and total(tallies, "degrees") not in (edges, 2 * edges):
            self.notes.append("the field after each vertex label was ignored, though it is not the degree")
        if labelled and not total(tallies, "named"):
            self.notes.append("every edge label is 0, which means unlabelled")
            for piece in pieces:
                piece.edge_labels = None
