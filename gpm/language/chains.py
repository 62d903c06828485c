"""Reads chains of vertices and edges into the syntax tree."""

import functools
import re
from typing import NoReturn

from gpm.language import refusals
from gpm.language.expression_parser import ExpressionReader, map_keys, read_parameter
from gpm.language.expressions import SELF, Attribute, Operation, conjuncts
from gpm.language.labels import read_labels
from gpm.language.scanner import Scanner
from gpm.language.syntax import LETTERS, NO_LABELS, LabelSets
from gpm.language.tree import Chain, EdgeSyntax, Pin, Stated, VertexSyntax

_BARE_ID = re.compile(rf"[-+]?{LETTERS}+(?:\.\d+)?")
_LENGTH = re.compile(r"[0-9]{1,9}")
_DOTS = re.compile(r"\.\.")
_NAMED_PATH = re.compile(r"(?:\w+|`[^`]*`)\s*=\s*(\w*)")
# The commonest forms are read in one step each, which makes parsing several times faster.
_PLAIN_VERTEX = re.compile(r"\s*\((\w+)(?::(\w+))?\)")
_PLAIN_EDGE = re.compile(r"(<?)-(?:\[(\w*)(?::(\w+))?\])?-(>?)(?=\()")


@functools.lru_cache(maxsize=1024)
def _one_label(label: str | None) -> LabelSets:
    return frozenset((frozenset((label,)),)) if label else NO_LABELS


class ChainReader(Scanner):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.mentions: dict[str, int] = {}

    def chain(self) -> Chain:
        vertices, edges = [self.vertex()], []
        while self.peek() in ("-", "<"):
            edges.append(self.edge())
            vertices.append(self.vertex())
        return Chain(vertices, edges)

    def negation(self) -> Chain:
        source, edge, target = self.vertex(), self.edge(), self.vertex()
        if self.peek() in ("-", "<"):
            self.fail("NOT takes one edge; give each forbidden edge its own NOT")
        if edge.lengths:
            self.fail("a path cannot be forbidden: NOT takes one edge", edge.at)
        return Chain([source, target], [edge], negated=True)

    # Vertices

    def vertex(self) -> VertexSyntax:
        if plain := _PLAIN_VERTEX.match(self.text, self.at):
            self.at = plain.end()
            return VertexSyntax(plain.start(1) - 1, plain[1], _one_label(plain[2]))
        if not self.take("("):
            self.refuse_opening()
        start = self.at - 1
        name, labels = self.atom(), read_labels(self)
        pin, stated = (None, ()) if self.peek() == ")" else self.properties(name, on_vertex=True)
        if not self.take(")"):
            if self.peek() == "(" and name is None:
                self.fail("groups in parentheses are not supported: write a path as -[:label*1..3]->", start)
            self.expected(
                "')'", "put a name or label with signs or spaces in backticks" if self.peek() else ""
            )
        if name == "":
            self.fail("a name cannot be empty", start)
        return VertexSyntax(start, name, labels, pin, stated)

    def refuse_opening(self) -> NoReturn:
        """Where a vertex should be, and is not."""
        named_path = _NAMED_PATH.match(self.text, self.position())
        word = named_path[1] if named_path else self.text[self.at : self.at + len(self.next_word())]
        if word.lower() in ("shortestpath", "allshortestpaths"):
            self.fail(refusals.function(word))
        if named_path:
            self.fail(refusals.NAMED_PATH)
        if refusal := refusals.clause(word.lower()):
            self.fail(refusal)
        self.expected("'('")

    def properties(self, name: str | None, on_vertex: bool) -> tuple[Pin, tuple[Stated, ...]]:
        """An element's map and its own WHERE."""
        pin: Pin = None
        stated = []
        if self.peek() == "$":
            self.fail("a parameter cannot stand for a whole map: write {name: $name}")
        for key, start in map_keys(self) if self.peek() == "{" else ():
            if on_vertex and key.lower() == "id":
                if pin is not None:
                    self.fail("a vertex takes one id", start)
                pin = self.pin()
            else:
                value = ExpressionReader(self, self.mentions, name).read()
                stated.append(Stated(Operation("=", (Attribute(SELF, key), value)), start))
        if self.peek() in ("w", "W") and self.keyword("where"):
            start = self.position()
            condition = ExpressionReader(self, self.mentions, name).read()
            stated += [Stated(one, start) for one in conjuncts(condition)]
        return pin, tuple(stated)

    def pin(self) -> Pin:
        pin = read_parameter(self) if self.peek() == "$" else self.atom(_BARE_ID)
        if pin is None:
            self.expected("an id")
        if self.peek() not in (",", "}"):
            self.expected("'}'", "a vertex takes one id, in quotes if it has signs or spaces")
        return pin

    # Edges

    def edge(self) -> EdgeSyntax:
        start = self.position()
        plain = _PLAIN_EDGE.match(self.text, start)
        if plain and not (plain[1] and plain[4]):
            self.at, (left_sign, name, label, right_sign) = plain.end(), plain.groups()
            labels = frozenset((label,)) if label else None
            return EdgeSyntax(start, len(right_sign) - len(left_sign), labels, name or None)
        hint = "an edge is --, -->, <-- or -[:label]->"
        left = self.take("<")
        self.need("-", hint)
        edge = self.brackets(start) if self.take("[") else EdgeSyntax(start, 0)
        self.need("-", hint)
        right = self.take(">")
        if left and right:
            self.fail("an edge has one arrow: write -- for either direction, or two edges for both", start)
        if self.peek() in ("{", "+", "*"):
            self.fail("quantifiers after an edge are not supported: write a path as -[:label*1..3]->")
        return edge._replace(direction=right - left)

    def brackets(self, start: int) -> EdgeSyntax:
        name, labels = self.atom() or None, read_labels(self)
        if len(labels) > 1:
            self.fail("an edge has one label; write alternatives as :a|b", start)
        lengths = self.lengths() if self.peek() == "*" else None
        stated = () if self.peek() == "]" else self.properties(name, on_vertex=False)[1]
        self.need("]")
        if lengths and name == "_":  # the role that its inner vertices have without a name
            name = None
        return EdgeSyntax(start, 0, next(iter(labels), None), name, lengths, stated)

    def lengths(self) -> tuple[int, int]:
        start = self.at
        self.need("*")
        first = self.scan(_LENGTH)
        last = self.scan(_LENGTH) if self.scan(_DOTS) else first
        if not last:
            self.fail(refusals.UNBOUNDED, start)
        fewest, most = int(first[0]) if first else 1, int(last[0])
        if fewest == 0:
            self.fail("a path has at least one edge: for length 0, run a pattern without the path", start)
        if fewest > most:
            self.fail(f"no path has at least {fewest} and at most {most} edges", start)
        return fewest, most
