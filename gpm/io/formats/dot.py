"""Graphviz's DOT language. Subgraphs are flattened, and ports are dropped."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from gpm.io.formats.document import Document, DocumentEdge, DocumentReader
from gpm.io.text.source import count_breaks, shown

DEEPEST = 100
_TOKEN = re.compile(
    r"""\s++|//[^\r\n]*+|\#[^\r\n]*+|/\*.*?\*/
    |(?P<mark>->|--|[{}\[\];,=:+])
    |"(?P<quoted>(?:[^"\\]++|\\.)*+)"
    |(?P<bare>-?[\w.\x80-\U0010ffff]++)
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
ID, END = "an id", "the end of the file"

Defaults = dict[str, dict[str, str]]  # the attributes of new nodes and edges


class Token(NamedTuple):
    kind: str  # ID, END, a keyword or a mark
    text: str
    place: int


def _tokens(text: str) -> Iterator[Token]:
    place = 0
    while found := _TOKEN.match(text, place):
        start, place = found.span()
        if found.lastgroup == "quoted":
            yield Token(ID, re.sub(r"\\(\r\n?|\n)", "", found["quoted"]).replace('\\"', '"'), start)
        elif found.lastgroup == "bare":
            yield Token(found[0].lower() if found[0].lower() in _KEYWORDS else ID, found[0], start)
        elif found[0] == "<":  # an HTML label ends where its brackets balance
            depth = 0
            for bracket in re.compile("[<>]").finditer(text, start):
                depth, place = depth + (1 if bracket[0] == "<" else -1), bracket.end()
                if depth == 0:
                    break
            yield Token(ID if depth == 0 else "<", text[start + 1 : place - 1], start)
        elif found.lastgroup:
            yield Token(found[0], found[0], start)
    yield Token(END, "", place)


class Dot(DocumentReader):
    def parse(self) -> Document:
        self.text, self.document = self.file.text(), Document({}, [])
        self.tokens = _tokens(self.text)
        self.next = next(self.tokens)
        self._accept("strict")
        self.default_directed = self._expect("graph", "digraph").kind == "digraph"
        self._accept(ID)
        self._block({"node": {}, "edge": {}}, depth=0)
        self._accept(";")
        self._expect(END)
        return self.document

    def _stop(self, problem: str) -> NoReturn:
        self.fail(1 + count_breaks(self.text[: self.next.place].encode()), problem)

    def _accept(self, *kinds: str) -> Token | None:
        if self.next.kind not in kinds:
            return None
        token, self.next = self.next, next(self.tokens, self.next)
        return token

    def _expect(self, *kinds: str) -> Token:
        if token := self._accept(*kinds):
            return token
        found = END if self.next.kind == END else shown(self.next.text)
        self._stop(f"expected {' or '.join(kinds)}, but found {found}")

    def _id(self) -> str:
        text = self._expect(ID).text
        while self._accept("+"):
            text += self._expect(ID).text
        return text

    def _attributes(self) -> dict[str, str]:
        attributes = {}
        while self._accept("["):
            while not self._accept("]"):
                name = self._id()
                attributes[name] = self._id() if self._accept("=") else "true"
                self._accept(",", ";")
        if attributes.get("label") == "\\N":  # the node's own name, which is the default
            del attributes["label"]
        return attributes

    def _block(self, outer: Defaults, depth: int) -> list[str]:
        """The statements between braces. Returns the nodes that they name."""
        if depth > DEEPEST:
            self._stop("subgraphs are nested too deeply")
        defaults, nodes = {kind: dict(attributes) for kind, attributes in outer.items()}, []
        self._expect("{")
        while not self._accept("}"):
            if setting := self._accept("graph", "node", "edge"):
                defaults.get(setting.kind, {}).update(self._attributes())
            elif not self._accept(";", ","):
                nodes += self._statement(defaults, depth)
        return list(dict.fromkeys(nodes))

    def _statement(self, defaults: Defaults, depth: int) -> list[str]:
        groups = [self._nodes(defaults, depth)]
        while self._accept("->", "--"):
            groups.append(self._nodes(defaults, depth))
        attributes = self._attributes()
        if len(groups) == 1:
            for node in groups[0]:
                self.document.nodes[node] = {**self.document.nodes[node], **attributes}
        attributes = defaults["edge"] | attributes
        for sources, targets in itertools.pairwise(groups):
            directed = self.default_directed
            self.document.edges.extend(
                DocumentEdge(u, v, directed, attributes) for u in sources for v in targets
            )
        return [node for group in groups for node in group]

    def _nodes(self, defaults: Defaults, depth: int) -> list[str]:
        """One side of an edge: a subgraph, or a list of nodes. A graph's `name = value` has none."""
        if self._accept("subgraph"):
            self._accept(ID)
        if self.next.kind == "{":
            return self._block(defaults, depth + 1)
        nodes = [self._id()]
        if self._accept("="):
            self._id()
            return []
        while mark := self._accept(":", ","):
            if mark.kind == ":":
                self._id()
            elif self.next.kind == ID:
                nodes.append(self._id())
        for node in nodes:
            self.document.nodes.setdefault(node, dict(defaults["node"]))
        return nodes
