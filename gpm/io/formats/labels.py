"""Label files: an id and a label on each row."""

from collections.abc import Sequence

from gpm.io.formats.table import Table
from gpm.io.reader import Piece
from gpm.io.tables.columns import VERTEX_ID, VERTEX_LABEL, label_columns, matching
from gpm.io.text.layout import Row, is_number
from gpm.partition.loading.share import Column


class LabelFile(Table):
    takes_label_column = True
    id_count = 1
    expected = "an id and a label"
    header_hint = "if it is a header, name its column of labels with --label-column"
    width_hint = " (quote labels that hold spaces)"

    def wanted(self) -> Sequence[str | int]:
        return () if self.options.label_column is None else (self.options.label_column,)

    def is_header(self, row: Row, below: list[Row]) -> bool:
        ids, labels = matching(VERTEX_ID, row), matching(VERTEX_LABEL, row)
        if any(map(is_number, row)) or (below and len(row) > max(map(len, below)) and not (ids and labels)):
            return False
        # In `alice,user` and `bob,group`, the well-known words are labels.
        known = [column for column in ids if column == 0 or labels or len(row) > 2]
        known += [column for column in labels if known or "label" in row[column].lower()]
        return bool(known) and not any(other[c : c + 1] == [row[c]] for c in known for other in below)

    def choose(self, rows: list[Row], numeric: list[bool]) -> list[int]:
        return label_columns(self.options.label_column, self.names, self.width, self.file.name, self.notes)

    def make_piece(self, columns: list[Column]) -> Piece:
        return Piece(ids=columns[0], labels=columns[1])
