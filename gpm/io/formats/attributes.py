"""For GML, GraphML and the like: vertices and edges have named attributes, one of which is the label."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.io.reader import Options, Piece, Reader, Values
from gpm.io.tables.arrays import integers_if_plain, is_text
from gpm.io.tables.cells import declared_values
from gpm.io.tables.columns import find_name, listing
from gpm.io.tables.kept import kept_columns
from gpm.io.text.source import File, shown
from gpm.partition.comm import Comm
from gpm.partition.loading.share import Column
from gpm.values.cells import strings

NAMES = ("name", "title")  # attributes that are likely to name the vertices


def id_column(texts: Sequence[Any]) -> pa.Array:
    return integers_if_plain(strings(texts))


def label_column(texts: Sequence[Any]) -> pa.Array:
    column = id_column(texts)
    return column.dictionary_encode() if is_text(column.type) else column


class AttributeReader(Reader):
    takes_columns = True
    takes_label_column = True
    more_names: Sequence[str] = ()  # beside NAMES

    def __init__(self, file: File, options: Options, comm: Comm) -> None:
        self.default_directed = False
        self.kinds: set[bool] = set()  # whether edges are directed
        self.undirected: list[Piece] = []
        self.vertex_names: tuple[list[str], list[str | None]] | None = None  # all ids, and what to call them
        super().__init__(file, options, comm)

    def id_attribute(self, known: Sequence[str]) -> str | None:
        """The vertex attribute that --id-column names. `id` is the format's own id, unless it is one."""
        if self.options.id_column is None:
            return None
        wanted = str(self.options.id_column)
        place = find_name(wanted, known)
        if place is None and wanted.casefold() != "id":
            self.refuse(
                f"no vertex has the attribute {shown(wanted)}; there are {listing(sorted(known)) or 'none'}"
            )
        return None if place is None else known[place]

    def report_ids(self, taken: str | None, known: Sequence[str]) -> None:
        names = [name for name in known if name.casefold() in (*NAMES, *self.more_names)]
        if taken is not None:
            self.notes.append(
                f"vertex ids: the attribute {shown(taken)}; --id-column id keeps the file's own"
            )
        elif names and self.options.id_column is None:
            self.notes.append(f"vertex ids: the file's own; --id-column {names[0]} takes that attribute")

    def rename(self, pieces: list[Piece]) -> None:
        """Put `vertex_names` in place of the ids."""
        import pyarrow.compute as pc

        if self.vertex_names is None:
            return
        ids, names = self.vertex_names
        if None in names:
            self.refuse(f"vertex {shown(ids[names.index(None)])} has no value for --id-column")
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            self.refuse(f"--id-column would join several vertices that are called {shown(str(repeated[0]))}")
        known, renamed = strings(ids), id_column(names)

        def named(column: Column | None) -> Column | None:
            if column is None:
                return None
            places = pc.index_in(column.cast(known.type), known)
            if places.null_count:
                self.refuse(
                    "an edge names a vertex that is not declared, and so has no value for --id-column"
                )
            return renamed.take(places)

        for piece in pieces:
            piece.sources, piece.targets, piece.ids = map(named, (piece.sources, piece.targets, piece.ids))

    def keep(self, element: str, names: Sequence[str], used: Collection[str | None]) -> dict[str, str]:
        """Of an element's attributes, those to keep: by the name that each gets, the one that it has."""
        places = [place for place, name in enumerate(names) if name in used]
        kept, offered = kept_columns(names, places, self.options.attributes, of_vertices=element == "node")
        self.offer((column.name for column in kept), offered, of_vertices=element == "node")
        return {column.name: names[column.place] for column in kept}

    def text_values(self, name: str, texts: Sequence[str | None], declared: str) -> Values:
        cells = strings([text or None for text in texts])
        what = f"{self.file.name}: the attribute {shown(name)}"
        return declared_values(cells, declared.lower(), name, self.options.hints, what)

    def note_undirected(self, piece: Piece, directed: Sequence[bool]) -> None:
        """Remember which of a piece's edges have no direction."""
        if not all(directed):
            self.undirected.append(
                piece.edges_where(pa.array(np.logical_not(directed))) if any(directed) else piece
            )

    def settle_direction(self, pieces: list[Piece]) -> None:
        self.directed = any(self.kinds) if self.kinds else self.default_directed
        if len(self.kinds) > 1 and self.options.directed is not False:
            self.notes.append("only some edges are directed: the others became arcs in both directions")
            pieces += [piece.reversed() for piece in self.undirected]
        self.report_direction()

    def asked(self) -> dict[str, str | None]:
        """The attributes that the user named, by element."""
        columns, vertex = self.options.columns or ("source", "target"), self.options.label_column
        if [str(column).lower() for column in columns[:2]] not in (["source", "target"], ["0", "1"]):
            self.refuse("here --columns can only choose the edge label: --columns source,target,ATTRIBUTE")
        return {
            "node": None if vertex is None else str(vertex),
            "edge": str(columns[2]) if columns[2:] else None,
        }

    def report(self, element: str, taken: str | None, known: Collection[str]) -> None:
        """Say which attribute gave the labels, or refuse the one that the user named in vain."""
        asked, names = self.asked()[element], sorted(known)
        what = "vertex" if element == "node" else "edge"
        if asked is not None and find_name(asked, names) is None:
            self.refuse(f"no {what} has the attribute {shown(asked)}; there are {listing(names) or 'none'}")
        if asked is None and names:
            flag = "--label-column NAME" if element == "node" else "--columns source,target,NAME"
            others = [name for name in names if name != taken]
            note = f"{what} labels: " + (f"the attribute {shown(taken)}" if taken else "none")
            self.notes.append(note + (f"; {flag} takes one of {listing(others)}" if others else ""))

    def report_direction(self) -> None:
        if self.options.directed and not self.directed:
            self.notes.append("the file declares no direction: each edge became one arc, source to target")
