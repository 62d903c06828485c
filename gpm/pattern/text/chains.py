"""Reads vertices and edges, and gathers what is said of each."""

import re
from typing import NamedTuple, NoReturn

from gpm.pattern.conditions import SELF, Attribute, Expression, Operation, Parameter, conjuncts
from gpm.pattern.syntax import LETTERS, MAX_VERTICES, Labels, LabelSets, Link, shown
from gpm.pattern.text import refusals
from gpm.pattern.text.expressions import ExpressionReader, map_keys, read_parameter
from gpm.pattern.text.labels import read_labels
from gpm.pattern.text.scanner import Scanner

_BARE_ID = re.compile(rf"[-+]?{LETTERS}+(?:\.\d+)?")
_LENGTH = re.compile(r"[0-9]{1,9}")
_DOTS = re.compile(r"\.\.")
_NAMED_PATH = re.compile(r"(?:\w+|`[^`]*`)\s*=\s*(\w*)")
# The commonest forms are read in one step each, which makes parsing several times faster.
_PLAIN_VERTEX = re.compile(r"\s*\((\w+)(?::(\w+))?\)")
_PLAIN_JOINT = re.compile(r"(--|-->|<--|, ?)(?=\()")
_PLAIN_EDGE = re.compile(r"(<?)-(?:\[(\w*)(?::(\w+))?\])?-(>?)(?=\()")
_DIRECTIONS = {"--": 0, "-->": 1, "<--": -1}
_NO_LABELS: LabelSets = frozenset()

Pin = str | Parameter | None


class Stated(NamedTuple):
    """A conjunct, and where it was written. SELF is the element in whose brackets it stands."""

    condition: Expression
    at: int


class EdgeNote(NamedTuple):
    """What the brackets of an edge hold beside its labels."""

    at: int
    name: str | None
    lengths: tuple[int, int] | None = None
    stated: tuple[Stated, ...] = ()


class ChainReader(Scanner):
    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0
        self.names: list[str] = []  # empty for a vertex without one
        self.labels: list[Labels] = []
        self.pins: list[Pin] = []
        self.edges: list[Link] = []
        self.forbidden: list[Link] = []
        self.index: dict[str, int] = {}
        self.more_labels: dict[int, LabelSets] = {}
        self.stated: list[tuple[int | None, Stated]] = []  # with the vertex in whose brackets it stands
        self.notes: dict[int, EdgeNote] = {}  # by index into `edges`
        self.forbidden_notes: dict[int, EdgeNote] = {}
        self.mentions: dict[str, int] = {}  # where expressions first name each element
        self.negated: list[tuple[int, int, LabelSets, Pin]] = []  # position, vertex, labels, pin

    # Vertices

    def vertex(self, negated: bool = False) -> int:
        plain = _PLAIN_VERTEX.match(self.text, self.at)
        if not plain or (negated and plain[2]):
            return self.full_vertex(negated)
        self.at = plain.end()
        vertex = self.index.get(plain[1])
        if vertex is None:
            vertex = self.new_vertex(plain[1], plain.start(1) - 1)
        if plain[2]:
            self.add_labels(vertex, frozenset((plain[2],)))
        return vertex

    def new_vertex(self, name: str | None, start: int) -> int:
        vertex = len(self.names)
        if vertex == MAX_VERTICES:
            self.fail(f"a pattern has at most {MAX_VERTICES} vertices", start)
        if name:
            self.index[name] = vertex
        self.names.append(name or "")
        self.labels.append(None)
        self.pins.append(None)
        return vertex

    def add_labels(self, vertex: int, alternatives: frozenset[str]) -> None:
        if self.labels[vertex] is None:
            self.labels[vertex] = alternatives
        elif self.labels[vertex] != alternatives:
            self.more_labels[vertex] = self.more_labels.get(vertex, _NO_LABELS) | {alternatives}

    def full_vertex(self, negated: bool) -> int:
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
        vertex = self.index[name] if name in self.index else self.new_vertex(name, start)
        if negated:
            if stated:
                self.fail("a vertex takes its conditions outside NOT", start)
            self.negated.append((start, vertex, labels, pin))
            return vertex
        for alternatives in labels:
            self.add_labels(vertex, alternatives)
        if pin is not None:
            if self.pins[vertex] not in (None, pin):
                self.fail(f"vertex {shown(name or '')} is pinned to two different ids", start)
            self.pins[vertex] = pin
        for one in stated:
            self.stated.append((vertex, one))
        return vertex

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

    def edge(self) -> tuple[int, Labels, EdgeNote | None]:
        """The direction (1 to the right, -1 to the left, 0 either), the labels and all else."""
        start = self.position()
        plain = _PLAIN_EDGE.match(self.text, start)
        if plain and not (plain[1] and plain[4]):
            self.at = plain.end()
            left_sign, name, label, right_sign = plain.groups()
            note = EdgeNote(start, name) if name else None
            return len(right_sign) - len(left_sign), frozenset((label,)) if label else None, note
        hint = "an edge is --, -->, <-- or -[:label]->"
        left = self.take("<")
        self.need("-", hint)
        labels, note = self.brackets(start) if self.take("[") else (None, None)
        self.need("-", hint)
        right = self.take(">")
        if left and right:
            self.fail("an edge has one arrow: write -- for either direction, or two edges for both", start)
        if self.peek() in ("{", "+", "*"):
            self.fail("quantifiers after an edge are not supported: write a path as -[:label*1..3]->")
        return right - left, labels, note

    def brackets(self, start: int) -> tuple[Labels, EdgeNote | None]:
        name, labels = self.atom() or None, read_labels(self)
        if len(labels) > 1:
            self.fail("an edge has one label; write alternatives as :a|b", start)
        lengths = self.lengths() if self.peek() == "*" else None
        stated = () if self.peek() == "]" else self.properties(name, on_vertex=False)[1]
        self.need("]")
        if lengths and name == "_":  # the role that its inner vertices have without a name
            name = None
        note = EdgeNote(start, name, lengths, stated) if name or lengths or stated else None
        return next(iter(labels), None), note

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

    def link(
        self, source: int, direction: int, labels: Labels, note: EdgeNote | None, negated: bool = False
    ) -> int:
        """Reads an edge's far end, and returns it."""
        start = self.at
        target = self.vertex(negated)
        if source == target:
            advice = (
                ": name a vertex on the way, as in (a)-->(b)-[*1..2]->(a)" if note and note.lengths else ""
            )
            name = shown(self.names[source])
            self.fail(f"vertex {name} is joined to itself, and a pattern has no loops{advice}", start)
        links = self.forbidden if negated else self.edges
        if note:
            if negated and note.lengths:
                self.fail("a path cannot be forbidden: NOT takes one edge", note.at)
            (self.forbidden_notes if negated else self.notes)[len(links)] = note
        links.append(
            (target, source, True, labels) if direction < 0 else (source, target, direction > 0, labels)
        )
        return target

    # Chains

    def chains(self, commas: bool = True) -> None:
        vertex = self.vertex()
        while True:
            if plain := _PLAIN_JOINT.match(self.text, self.at):
                direction = _DIRECTIONS.get(plain[1])
                if direction is None and not commas:
                    return
                self.at = plain.end()
                vertex = self.vertex() if direction is None else self.link(vertex, direction, None, None)
            elif self.peek() in ("-", "<"):
                vertex = self.link(vertex, *self.edge())
            else:
                return

    def negation(self) -> None:
        source = self.vertex(negated=True)
        self.link(source, *self.edge(), negated=True)
        if self.peek() in ("-", "<"):
            self.fail("NOT takes one edge; give each forbidden edge its own NOT")
