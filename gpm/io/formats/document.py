"""Formats that are parsed whole, in Python: every rank reads the file, and keeps its part."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from gpm.io.formats.attributes import AttributeReader, id_column, label_column
from gpm.io.reader import Piece, Tally
from gpm.io.tables.columns import find_name
from gpm.io.text.source import Fault

Attributes = Mapping[str, Any]
NO_ATTRIBUTES: Attributes = {}


class Edge(NamedTuple):
    source: str
    target: str
    directed: bool
    attributes: Attributes = NO_ATTRIBUTES


class Document(NamedTuple):
    nodes: dict[str, Attributes]
    edges: list[Edge]


def _text(value: Any) -> str | None:
    return None if value is None or value == "" else str(value)


class DocumentReader(AttributeReader):
    usual_labels: Mapping[str, Sequence[str]] = {"node": ("label",), "edge": ("label",)}
    usual_id: str | None = None  # the attribute that names the vertices, if all have a different one

    def parse(self) -> Document:
        raise NotImplementedError

    def fail(self, line: int, problem: str) -> NoReturn:
        raise Fault(self.file.name, line, problem)

    def _values(self, element: str, records: Sequence[Attributes]) -> list[str | None] | None:
        """Of the attribute that gives an element's labels."""
        names, asked = (
            list(dict.fromkeys(name for record in records for name in record)),
            self.asked()[element],
        )
        places = (find_name(name, names) for name in ([asked] if asked else self.usual_labels[element]))
        taken = next((names[place] for place in places if place is not None), None)
        self.report(element, taken, names)
        return None if taken is None else [_text(record.get(taken)) for record in records]

    def _find_names(self, nodes: dict[str, Attributes]) -> None:
        known = list(dict.fromkeys(name for record in nodes.values() for name in record))
        attribute = self.id_attribute(known)
        if attribute is None and self.options.id_column is None and self.usual_id in known:
            names = {_text(record.get(str(self.usual_id))) for record in nodes.values()}
            attribute = self.usual_id if len(names - {None}) == len(nodes) else None
        self.report_ids(attribute, known)
        if attribute is not None:
            self.vertex_names = list(nodes), [_text(record.get(attribute)) for record in nodes.values()]

    def pieces(self) -> Iterator[Piece]:
        nodes, edges = self.parse()
        if "" in nodes or not all(edge.source and edge.target for edge in edges):
            self.refuse("an id is empty")
        self._find_names(nodes)
        labels = self._values("node", list(nodes.values()))
        edge_labels = self._values("edge", [edge.attributes for edge in edges])
        self.kinds = {edge.directed for edge in edges}
        mine = self.my_range(len(nodes))
        own = slice(mine.start, mine.stop)
        yield Piece(
            ids=id_column(list(nodes)[own]), labels=None if labels is None else label_column(labels[own])
        )
        for directed in sorted(self.kinds):
            rows = [row for row in self.my_range(len(edges)) if edges[row].directed == directed]
            piece = Piece(
                id_column([edges[row].source for row in rows]), id_column([edges[row].target for row in rows])
            )
            if edge_labels is not None:
                piece.edge_labels = label_column([edge_labels[row] for row in rows])
            if not directed:
                self.undirected.append(piece)
            yield piece

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        self.settle_direction(pieces)
        self.rename(pieces)
