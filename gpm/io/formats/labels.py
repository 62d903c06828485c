"""Label files: an id and a label on each row; or only a label, and then line n is for vertex n."""

import re
from collections.abc import Iterator, Sequence

from gpm.io.formats.attributes import label_column
from gpm.io.formats.table import Table
from gpm.io.reader import Options, Piece, Reader
from gpm.io.tables.columns import VERTEX_ID, VERTEX_LABEL, label_columns, matching
from gpm.io.tables.headings import neo4j_column
from gpm.io.tables.kept import labels_under
from gpm.io.text.layout import Row, is_measure, is_number
from gpm.io.text.source import File, lines_in
from gpm.partition.loading.share import Column


def vertex_columns(
    options: Options, names: Sequence[str] | None, width: int, origin: str, notes: list[str]
) -> list[int]:
    """The positions of id and label. Neo4j's header names them, if the user does not."""
    label = neo4j_column(names or (), "LABEL") if options.label_column is None else options.label_column
    vertex = neo4j_column(names or (), "ID") if options.id_column is None else options.id_column
    return label_columns(label, names, width, origin, notes, vertex)


def is_one_column(file: File) -> bool:
    rows = (line.strip() for line in lines_in(file.head))
    are_words = (not re.search(rb"[\s,;|]", row) for row in rows if row and not row.startswith((b"#", b"%")))
    return next(are_words, False) and all(are_words)


def _starts_with_header(lines: Sequence[str | None]) -> bool:
    """A usual name that does not recur, or a word above nothing but numbers."""
    if not lines or not lines[0] or lines[0] in lines[1:]:
        return False
    rest = list(filter(None, lines[1:]))
    over_numbers = len(rest) > 1 and not is_measure(lines[0]) and all(map(is_number, rest))
    return over_numbers or bool(matching(VERTEX_LABEL, [lines[0]]))


class LabelLines(Reader):
    """As in the TU datasets, whose vertices are numbered from 1. A blank line is a vertex without a label."""

    def pieces(self) -> Iterator[Piece]:
        labels = [line.strip().strip('"') or None for line in self.file.lines()]
        while labels and (labels[0] or "").startswith(("#", "%")):
            del labels[0]
        if _starts_with_header(labels):
            self.notes.append(f"the first line, {labels.pop(0)!r}, was read as a header")
        while labels and labels[-1] is None:
            labels.pop()
        mine = self.my_range(len(labels))
        self.notes.append("it has one column, so line n labels vertex n, counting from 1")
        piece = self.numbered_vertices(len(labels), base=1)
        piece.labels = label_column(labels[mine.start : mine.stop])
        yield piece


class LabelFile(Table):
    takes_label_column = True
    id_count = 1
    keeps_columns = False
    expected = "an id and a label"
    header_hint = "if it is a header, name its column of labels with --label-column"
    width_hint = " (quote labels that hold spaces)"

    def wanted(self) -> Sequence[str | int]:
        return [
            column for column in (self.options.label_column, self.options.id_column) if column is not None
        ]

    def id_positions(self) -> Sequence[int]:
        return [self.options.id_column if isinstance(self.options.id_column, int) else 0]

    def is_header(self, row: Row, below: list[Row]) -> bool:
        if neo4j_column(row, "ID") is not None:
            return True
        ids, labels = matching(VERTEX_ID, row), matching(VERTEX_LABEL, row)
        if any(map(is_number, row)) or (below and len(row) > max(map(len, below)) and not (ids and labels)):
            return False
        # In `alice,user` and `bob,group`, the well-known words are labels.
        known = [column for column in ids if column == 0 or labels or len(row) > 2]
        known += [column for column in labels if known or "label" in row[column].lower()]
        return bool(known) and not any(other[c : c + 1] == [row[c]] for c in known for other in below)

    def choose(self, rows: list[Row], numeric: list[bool]) -> list[int]:
        return vertex_columns(self.options, self.names, self.width, self.file.name, self.notes)

    def make_piece(self, columns: list[Column]) -> Piece:
        return Piece(ids=columns[0], labels=labels_under(self.names, self.columns[1], columns[1]))
