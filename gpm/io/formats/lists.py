"""A vertex and its neighbours on each row, by any ids: NetworkX's adjacency lists, and Cytoscape's SIF."""

import numpy as np

from gpm.cuda_kernels.loading.text import SPACED_COMMENTS
from gpm.io.reader import Piece, TextReader
from gpm.io.tables.arrays import wrap
from gpm.io.text.fields import Fields, Syntax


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


class Sif(AdjacencyList):
    """`id relation neighbour...`, or a lone id. If the file has a tab, only tabs divide the fields."""

    def begin(self) -> None:
        super().begin()
        tabbed = any(b"\t" in line.strip() for line in self.file.head.splitlines())
        self.syntax = Syntax("\t" if tabbed else "", SPACED_COMMENTS)

    def parse(self, fields: Fields) -> Piece:
        rows, index = _neighbours(fields, 2)
        related = (fields.count > 1) & (fields.lengths(fields.first + np.minimum(1, fields.count - 1)) > 0)
        reaches = np.bincount(rows, minlength=fields.rows) > 0
        fields.require(related == reaches, "expected `id relation id...`, or a lone id")
        ids, relations = fields.ids(fields.first), fields.labels(fields.first[related] + 1)
        labels = relations.take(wrap((np.cumsum(related) - 1)[rows]))
        return Piece(ids.take(wrap(rows)), fields.ids(index), labels, ids=ids)
