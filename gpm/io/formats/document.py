"""Formats that are parsed whole, in Python: every rank reads the file, and keeps its part."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import pyarrow as pa

from gpm.io.formats.attributes import AttributeReader, id_column, label_column
from gpm.io.reader import Piece, Tally, Values
from gpm.io.tables.columns import find_name
from gpm.io.text.source import Fault
from gpm.partition.loading.labelsets import LABEL_LISTS
from gpm.partition.loading.share import Column

Attributes = Mapping[str, Any]
NO_ATTRIBUTES: Attributes = {}


class DocumentEdge(NamedTuple):
    source: str
    target: str
    directed: bool
    attributes: Attributes = NO_ATTRIBUTES


class Document(NamedTuple):
    nodes: dict[str, Attributes]
    edges: list[DocumentEdge]


def _text(value: Any) -> str | None:
    return None if value is None or value == "" else str(value)


class DocumentReader(AttributeReader):
    usual_labels: Mapping[str, Sequence[str]] = {"node": ("label",), "edge": ("label",)}
    usual_id: str | None = None  # the attribute that names the vertices, if all have a different one

    def parse(self) -> Document:
        raise NotImplementedError

    def fail(self, line: int, problem: str) -> NoReturn:
        raise Fault(self.file.name, line, problem)

    def declared_type(self, element: str, name: str) -> str:
        """Of an attribute, in a format that has them as text. Without one the type is inferred."""
        return ""

    def values(self, element: str, name: str, values: list[Any], mine: slice) -> Values:
        """This rank's part of an attribute."""
        return self.text_values(name, values[mine], self.declared_type(element, name))

    def _columns(
        self, element: str, records: Sequence[Attributes], mine: slice, id_attribute: str | None = None
    ) -> tuple[Column | None, dict[str, Values]]:
        """This rank's part of an element's labels, and of the attributes that are kept."""
        names, asked = (
            list(dict.fromkeys(name for record in records for name in record)),
            self.asked()[element],
        )
        places = (find_name(name, names) for name in ([asked] if asked else self.usual_labels[element]))
        taken = next((names[place] for place in places if place is not None), None)
        self.report(element, taken, names)
        columns = {
            name: self.values(element, key, [record.get(key) for record in records], mine)
            for name, key in self.keep(element, names, [taken, id_attribute]).items()
        }
        if taken is None:
            return None, columns
        labels = [record.get(taken) for record in records[mine]]
        if element == "node" and any(isinstance(label, list) for label in labels):
            lists = [
                list(map(_text, label)) if isinstance(label, list) else [_text(label)] for label in labels
            ]
            return pa.array(lists, LABEL_LISTS), columns
        return label_column(list(map(_text, labels))), columns

    def _find_names(self, nodes: dict[str, Attributes]) -> str | None:
        """The attribute that gives the ids, if any."""
        known = list(dict.fromkeys(name for record in nodes.values() for name in record))
        attribute = self.id_attribute(known)
        if attribute is None and self.options.id_column is None and self.usual_id in known:
            names = {_text(record.get(str(self.usual_id))) for record in nodes.values()}
            attribute = self.usual_id if len(names - {None}) == len(nodes) else None
        self.report_ids(attribute, known)
        if attribute is not None:
            self.vertex_names = list(nodes), [_text(record.get(attribute)) for record in nodes.values()]
        return attribute

    def pieces(self) -> Iterator[Piece]:
        nodes, edges = self.parse()
        if "" in nodes or not all(edge.source and edge.target for edge in edges):
            self.refuse("an id is empty")
        id_attribute, self.kinds = self._find_names(nodes), {edge.directed for edge in edges}
        mine = self._my_slice(len(nodes))
        labels, columns = self._columns("node", list(nodes.values()), mine, id_attribute)
        yield Piece(ids=id_column(list(nodes)[mine]), labels=labels, vertex_columns=columns)
        mine = self._my_slice(len(edges))
        labels, columns = self._columns("edge", [edge.attributes for edge in edges], mine)
        if edges:
            edges = edges[mine]
            sources, targets = id_column([e.source for e in edges]), id_column([e.target for e in edges])
            piece = Piece(sources, targets, labels, edge_columns=columns)
            self.note_undirected(piece, [edge.directed for edge in edges])
            yield piece

    def _my_slice(self, count: int) -> slice:
        mine = self.my_range(count)
        return slice(mine.start, mine.stop)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        self.settle_direction(pieces)
        self.rename(pieces)
