"""GEXF, as Gephi and NetworkX write it. Times, positions and colours are ignored."""

from typing import Any

from gpm.io.formats.document import Document, DocumentEdge, DocumentReader
from gpm.io.formats.xml import DEEPEST, Xml

USUAL_LABELS = {"node": ("type", "class", "kind"), "edge": ("label", "kind")}


class Gexf(DocumentReader):
    usual_labels = USUAL_LABELS
    more_names = ("label",)

    def parse(self) -> Document:
        self.document = Document({}, [])
        self.titles: dict[tuple[str, str], str] = {}  # by element and the attribute's id
        self.types = {(element, name): "string" for element in USUAL_LABELS for name in ("label", "kind")}
        self.types["edge", "weight"] = "double"
        self.open: list[tuple[str, Any]] = []  # the elements around the parser's place, with what they gather
        self.defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.xml = Xml(self.file, self._start, self._end)
        for chunk in self.file.chunks(self.block_bytes()):
            self.xml.feed(chunk)
        self.xml.close()
        return self.document

    def declared_type(self, element: str, name: str) -> str:
        return self.types.get((element, name), "")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        state: Any = None
        parent, owner = self.open[-1] if self.open else ("", None)
        if len(self.open) > DEEPEST or (not parent and name != "gexf"):
            self.xml.fail("elements are nested too deeply" if parent else "this XML file is not GEXF")
        if name == "graph":
            self.default_directed = attributes.get("defaultedgetype") == "directed"
        elif name == "attributes":
            state = attributes.get("class", "node")
        elif name == "attribute" and parent == "attributes":
            state = owner, attributes.get("title", attributes.get("id", ""))
            self.titles[str(owner), attributes.get("id", "")] = state[1]
            self.types[state] = attributes.get("type", "")
        elif name == "default" and parent == "attribute" and owner:
            state = []
            self.xml.parser.CharacterDataHandler = state.append
        elif (parent, name) in (("nodes", "node"), ("edges", "edge")):
            state = self._element(name, attributes)
        elif name == "attvalues" and parent in self.defaults and owner is not None:
            state = parent, owner
        elif name == "attvalue" and parent == "attvalues" and owner:
            element, record = owner
            key = attributes.get("for", attributes.get("id", ""))
            record[self.titles.get((element, key), key)] = attributes.get("value")
        self.open.append((name, state))

    def _element(self, name: str, attributes: dict[str, str]) -> dict[str, Any]:
        """Add a node or an edge, and return its attributes."""
        ends = ("id",) if name == "node" else ("source", "target")
        if not all(map(attributes.get, ends)):
            self.xml.fail(f"this {name} needs `{'` and `'.join(ends)}`")
        own = ("label", "kind") if self.options.attributes is None else ("label", "kind", "weight")
        record = self.defaults[name] | {key: attributes[key] for key in own if key in attributes}
        if name == "node":
            self.document.nodes[attributes["id"]] = record
        else:
            directed = attributes["type"] == "directed" if "type" in attributes else self.default_directed
            self.document.edges.append(
                DocumentEdge(attributes["source"], attributes["target"], directed, record)
            )
        return record

    def _end(self, _: str) -> None:
        name, state = self.open.pop()
        if name == "default" and state is not None:
            self.xml.parser.CharacterDataHandler = None
            element, title = self.open[-1][1]
            self.defaults.get(element, {})[title] = "".join(state).strip()
