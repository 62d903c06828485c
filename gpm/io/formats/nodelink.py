"""Node-link JSON, as NetworkX and D3 write it: `{"nodes": [{"id": ...}], "links": [{"source": ...}]}`."""

import json
from typing import Any

from gpm.io.formats.document import Document, DocumentEdge, DocumentReader
from gpm.io.libraries.objects import attribute_column
from gpm.io.reader import Values


class _Float(float):
    """Keeps its digits, for a column that is declared as decimal."""

    def __init__(self, text: str) -> None:
        self.text = text


def _id_text(value: Any) -> str:
    """JSON has no tuples, so NetworkX writes them as lists."""
    return str(tuple(value)) if isinstance(value, list) else "" if value is None else str(value)


class NodeLink(DocumentReader):
    def _objects(self, graph: Any, *keys: str) -> list[dict[str, Any]]:
        found = next((graph[key] for key in keys if isinstance(graph, dict) and key in graph), None)
        if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
            self.refuse(f"this JSON is not a node-link graph: it needs a list of objects called `{keys[0]}`")
        return found

    def values(self, element: str, name: str, values: list[Any], mine: slice) -> Values:
        if self.options.hints.type_of(name) == "decimal":
            values = [value.text if isinstance(value, _Float) else value for value in values]
        return Values(attribute_column(values, name)[mine])

    def parse(self) -> Document:
        try:
            graph = json.loads(self.file.text(), parse_float=_Float if self.options.hints.types else float)
        except json.JSONDecodeError as error:
            self.fail(error.lineno, f"the JSON is truncated or malformed ({error.msg})")
        except (RecursionError, ValueError):
            self.refuse("the JSON is nested too deeply, or has a number that is too long")
        nodes, links = self._objects(graph, "nodes"), self._objects(graph, "links", "edges")
        self.default_directed = graph.get("directed") is True
        if not all("source" in link and "target" in link for link in links):
            self.refuse("a link lacks its `source` or its `target`")
        ends = [(_id_text(link.pop("source")), _id_text(link.pop("target"))) for link in links]
        ids = self._ids(nodes, {end for pair in ends for end in pair})
        edges = [
            DocumentEdge(*pair, self.default_directed, link) for pair, link in zip(ends, links, strict=True)
        ]
        return Document(dict(zip(ids, nodes, strict=True)), edges)

    def _ids(self, nodes: list[dict[str, Any]], ends: set[str]) -> list[str]:
        """Links refer to the nodes' ids; in D3's older files, to their names or places."""
        for key in ("id", "name", "key"):
            ids = [_id_text(node.get(key)) for node in nodes]
            if all(ids) and ends <= set(ids):
                if len(set(ids)) < len(ids):
                    self.refuse(f"two nodes have the same `{key}`")
                for node in nodes:
                    del node[key]
                return ids
        places = [str(place) for place in range(len(nodes))]
        if unknown := ends - set(places):
            self.refuse(
                f"the links name nodes that are not listed, by id or by place, such as {min(unknown)[:60]!r}"
            )
        self.notes.append("links refer to nodes by their places in the list, from 0")
        return places
