"""DIMACS files: `p kind VERTICES EDGES`, then edges `e u v` or arcs `a u v`, and labels `n v label`."""

import numpy as np

from gpm.io.reader import Piece, Tally, TextReader, total
from gpm.io.tables.arrays import narrow
from gpm.io.text.fields import Fields, head_fields

_DIRECTED_PROBLEMS = ("sp", "max", "min", "asn")  # their `n` lines mark sources and sinks, not labels


def _is_comment(fields: Fields) -> np.ndarray:
    return fields.bytes[fields.starts[fields.first]] | 0x20 == ord("c")


class Dimacs(TextReader):
    def begin(self) -> None:
        head = head_fields(self.file)
        content = np.flatnonzero(~_is_comment(head))
        row = int(content[0]) if len(content) else head.rows
        self.vertices, self.edges = self.header_numbers(head, row, 2, range(2, 3), "p edge VERTICES EDGES")
        self.check_declared(self.vertices)
        self.start_after(head, row)
        self.has_labels = head.row(row)[1].lower() not in _DIRECTED_PROBLEMS

    def parse(self, fields: Fields) -> Piece:
        tags = fields.tags()
        is_arc, is_vertex = tags == ord("a"), tags == ord("n")
        is_edge = is_arc | (tags == ord("e"))
        good = ((is_edge | is_vertex) & (fields.count >= 3)) | (is_vertex & (not self.has_labels))
        fields.require(good | _is_comment(fields), "expected `e u v`, `a u v`, `n v label` or a comment")
        ends = fields.numbers((fields.first[is_edge, None] + [1, 2]).ravel(), 1, self.vertices)
        piece = Piece(narrow(ends[0::2]), narrow(ends[1::2]))
        piece.tally = {"edges": len(ends) // 2, "arcs": int(is_arc.sum())}
        if self.has_labels and is_vertex.any():
            piece.ids = narrow(fields.numbers(fields.first[is_vertex] + 1, 1, self.vertices))
            piece.labels = fields.labels(fields.first[is_vertex] + 2)
        return piece

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        edges = total(tallies, "edges")
        if edges != 2 * self.edges:  # some files list each edge from both ends, and count it once
            self.check_count("edges", self.edges, edges)
        self.directed = total(tallies, "arcs") > 0
        if not self.directed and self.options.directed:
            self.notes.append("the file declares no direction: each `e` line became one arc, as written")
        pieces.append(self.numbered_vertices(self.vertices, 1))
