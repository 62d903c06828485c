"""Text tables of nodes: an id on each row, perhaps a label, and attributes."""

from collections.abc import Sequence

from gpm.io.formats.labels import LabelFile
from gpm.io.reader import Piece
from gpm.io.tables.arrays import constant_labels
from gpm.io.tables.columns import VERTEX_ID, find_name, matching
from gpm.io.tables.headings import neo4j_column
from gpm.io.tables.kept import node_columns, node_note
from gpm.io.text.layout import Row, is_number, trimmed, usual_width
from gpm.partition.loading.share import Column


class NodeFile(LabelFile):
    expected = "an id"
    least_width = 1
    header_hint = "if it is a header, name its column of ids with --id-column"
    width_hint = " (quote text that holds spaces)"
    keeps_columns = True

    def delimiter(self) -> str:
        """A lone column has none, and its ids may hold spaces."""
        lines = [line.strip() for line in self.file.head[self.file.mark_bytes :].splitlines()]
        first = (
            next((line for line in lines if line[:1] not in b"#%"), b"").decode(errors="replace").strip('"')
        )
        return "\t" if set(first).isdisjoint(" \t,;|") and self._names_ids(first) else ""

    def _names_ids(self, word: str) -> bool:
        asked = self.options.id_column
        is_asked = isinstance(asked, str) and find_name(asked, [word]) is not None
        return is_asked or bool(matching(VERTEX_ID, [word])) or neo4j_column([word], "ID") is not None

    def find_header(self, rows: list[Row], names: Sequence[str]) -> tuple[int, bool]:
        """Such a table is of little use without a header, so a first row of words is one."""
        width = usual_width([trimmed(row) for row in rows])[0]
        if width == 1:
            over_numbers = len(rows) > 1 and all(is_number(row[0]) for row in rows[1:])
            return 0, self._names_ids(rows[0][0]) or (over_numbers and not is_number(rows[0][0]))
        titles, has_header = super().find_header(rows, names)
        if has_header:
            return titles, True
        first = next((index for index, row in enumerate(rows) if len(trimmed(row)) > 1), 0)
        return (titles, False) if any(map(is_number, rows[first])) else (first, True)

    def choose(self, rows: list[Row], numeric: list[bool]) -> list[int]:
        options = self.options
        chosen = node_columns(self.names, self.width, self.file.name, options.id_column, options.label_column)
        if self.names and options.imported is None:
            self.notes.append(node_note(self.names, chosen))
        return chosen

    def make_piece(self, columns: list[Column]) -> Piece:
        if columns[1:]:
            return super().make_piece(columns)
        return Piece(ids=columns[0], labels=constant_labels(self.spaces[0], len(columns[0])))
