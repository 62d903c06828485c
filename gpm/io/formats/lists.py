"""A vertex and its neighbours on each row, by any ids: NetworkX's adjacency lists, and Cytoscape's SIF."""

import re

import numpy as np

from gpm.cuda_kernels.errors import InputError
from gpm.cuda_kernels.loading.text import SPACED_COMMENTS
from gpm.io.reader import Piece, TextReader
from gpm.io.tables.columns import EDGE_LABEL, listing, named_ends, paired_ends, plain
from gpm.io.tables.headings import named_pairs, words_of
from gpm.io.text.fields import Fields, Syntax, head_fields
from gpm.io.text.layout import SAMPLE_ROWS
from gpm.partition.arrays.vectors import wrap

_RELATIONS = re.compile("(interaction|relation(ship)?|edge|link|type|effect|sign)s?$")


def _neighbours(fields: Fields, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the fields of all neighbours, which follow so many other fields in their row."""
    rows = np.repeat(np.arange(fields.rows), fields.count)
    index = np.arange(len(rows))
    chosen = (index - fields.first[rows] >= skipped) & (fields.lengths(index) > 0)
    return rows[chosen], index[chosen]


class AdjacencyList(TextReader):
    """`id neighbour...`"""

    def begin(self) -> None:
        self.body = self.file.mark_bytes

    def parse(self, fields: Fields) -> Piece:
        rows, index = _neighbours(fields, 1)
        ids = fields.ids(fields.first)
        return Piece(ids.take(wrap(rows)), fields.ids(index), ids=ids)

    def mend(self, remedy: str) -> bool:
        return self.try_code_page(remedy)


def _is_header(row: list[str], below: list[list[str]]) -> bool:
    """`BRCA1 pp BRCA2` has a pair of names too, so the word between them must name a column of relations."""
    if len(row) < 3 or any(word in other for word in row[:3] for other in below):
        return False
    ends = [row[0], row[2]]
    usual = named_ends(ends) is not None and len(row[0]) > 1
    names_relations = EDGE_LABEL.fullmatch(plain(row[1])) or _RELATIONS.search(plain(row[1]))
    return usual or bool(names_relations and (below or named_pairs(ends) or paired_ends(ends)))


class Sif(AdjacencyList):
    """`id relation neighbour...`, or a lone id. If the file has a tab, only tabs divide the fields."""

    one_target = False

    def begin(self) -> None:
        super().begin()
        tabbed = any(b"\t" in line.strip() for line in self.file.head.splitlines())
        self.syntax = Syntax("\t" if tabbed else "", SPACED_COMMENTS)
        head = head_fields(self.file, self.syntax)
        rows = [head.row(row) for row in range(min(head.rows, SAMPLE_ROWS))]
        if rows and len(rows[0]) > 2 and len(rows[0][0]) > 1 and named_ends(rows[0][:2]) is not None:
            problem = f"SIF has the relation between the ends, unlike the header {listing(rows[0])}"
            raise InputError(f"{self.file.name}: {problem}: say --format edges")
        if rows and _is_header(rows[0], rows[1:]):
            self.notes.append(f"skipped as a header: {listing(rows[0])}")
            self.start_after(head, 0)
            # As in Pathway Commons' extended SIF, where further columns describe the edge.
            self.one_target = not any(words_of(name)[:1] == words_of(rows[0][2])[:1] for name in rows[0][3:4])
            self.one_target &= len(rows[0]) > 3

    def parse(self, fields: Fields) -> Piece:
        rows, index = _neighbours(fields, 2)
        if self.one_target:
            third = index == fields.first[rows] + 2
            rows, index = rows[third], index[third]
        related = (fields.count > 1) & (fields.lengths(fields.first + np.minimum(1, fields.count - 1)) > 0)
        reaches = np.bincount(rows, minlength=fields.rows) > 0
        fields.require(related == reaches, "expected `id relation id...`, or a lone id")
        ids, relations = fields.ids(fields.first), fields.labels(fields.first[related] + 1)
        labels = relations.take(wrap((np.cumsum(related) - 1)[rows]))
        return Piece(ids.take(wrap(rows)), fields.ids(index), labels, ids=ids)
