"""Pattern text, in the style of Cypher and GQL: reading it, and writing it back.

pattern = ["MATCH"] clause {("," | "WHERE" | "AND" | newline) clause} [";"]
clause  = vertex {edge vertex} | "NOT" vertex edge vertex
vertex  = "(" [name] [labels] ["{" "id" ":" value "}"] ")"
edge    = ["<"] "-" ["[" [name] [labels] "]"] "-" [">"]
labels  = ":" label {"|" label}
"""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from gpm.cuda_kernels.errors import PatternError

MAX_VERTICES = 64  # a vertex's roles are one machine word

Labels = frozenset[str] | None
Link = tuple[int, int, bool, Labels]

_LETTERS = r"[\w\u0300-\u167f\u3099\u309a]"  # \w alone lacks the combining marks of many scripts
_WORD = re.compile(f"{_LETTERS}+")
_SPACE = re.compile(r"(?:\s+|(?://|#)[^\r\n]*|/\*.*?\*/)*+", re.DOTALL)
_BACKTICKED = re.compile(r"`((?:[^`]|``)*+)`")
_STRING = re.compile(r""""((?:[^"\\]|\\.)*+)"|'((?:[^'\\]|\\.)*+)'""", re.DOTALL)
_BARE_ID = re.compile(rf"[-+]?{_LETTERS}+(?:\.\d+)?")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "\\": "\\", '"': '"', "'": "'"}
_LINE_END = re.compile(r"\r\n?|\n")
_OPENING = re.compile(rf"{_SPACE.pattern}(?:(?:match|not){_SPACE.pattern})*\(", re.IGNORECASE | re.DOTALL)
# The commonest forms are read in one step each, which makes parsing several times faster.
_PLAIN_VERTEX = re.compile(r"\s*\((\w+)(?::(\w+))?\)")
_PLAIN_JOINT = re.compile(r"(--|-->|<--|, ?)(?=\()")
_DIRECTIONS = {"--": 0, "-->": 1, "<--": -1}


class Parts(NamedTuple):
    names: list[str]
    labels: list[Labels]
    edges: list[Link]
    forbidden: list[Link]
    pins: list[str | None]


def shown(text: str, limit: int = 60) -> str:
    """A user's text, fit for a one-line message."""
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def _after_space(text: str, at: int) -> int:
    found = _SPACE.match(text, at)
    return found.end() if found else at


def looks_like_pattern(text: str) -> bool:
    """Whether text opens as pattern text does, comments aside."""
    return _OPENING.match(text) is not None


def without_comments(text: str) -> str:
    """The one word, such as a shape's name, that stands between comments; else the text, stripped."""
    word = re.compile(r"[\w:]*").match(text, _after_space(text, 0))
    return word[0] if word and _after_space(text, word.end()) == len(text) else text.strip()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0
        self.parts = Parts([], [], [], [], [])
        self.index: dict[str, int] = {}
        self.negated: list[tuple[int, int, Labels, str | None]] = []  # position, vertex, labels, pin

    def fail(self, message: str, at: int | None = None) -> NoReturn:
        lines = _LINE_END.split(self.text[: self.at if at is None else at])
        line = f"line {len(lines)}, " if len(lines) > 1 or _LINE_END.search(self.text.rstrip()) else ""
        raise PatternError(f"pattern, {line}column {len(lines[-1]) + 1}: {message}")

    def expected(self, what: str, hint: str = "") -> NoReturn:
        found = shown(self.text[self.at]) if self.peek() else "the end"
        if found == "the end":
            self.at = len(self.text.rstrip())
        self.fail(f"expected {what}, found {found}" + (f" ({hint})" if hint else ""))

    def peek(self) -> str:
        self.at = _after_space(self.text, self.at)
        return self.text[self.at : self.at + 1]

    def take(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.at += found
        return found

    def need(self, symbol: str, hint: str = "") -> None:
        if not self.take(symbol):
            self.expected(repr(symbol), hint)

    def scan(self, token: re.Pattern[str]) -> re.Match[str] | None:
        self.peek()
        found = token.match(self.text, self.at)
        if found:
            self.at = found.end()
        return found

    def keyword(self, *words: str) -> bool:
        start = self.at
        found = self.scan(_WORD)
        if found and found[0].lower() in words:
            return True
        self.at = start
        return False

    def atom(self, bare: re.Pattern[str] = _WORD) -> str | None:
        """A bare word, or text in any kind of quotes."""
        quote = self.peek()
        if quote not in ("`", '"', "'"):
            found = self.scan(bare)
            return found[0] if found else None
        found = self.scan(_BACKTICKED if quote == "`" else _STRING)
        if not found:
            self.fail(f"this {quote} is never closed")
        if quote == "`":
            return found[1].replace("``", "`")
        start = found.start() + 1
        return _ESCAPE.sub(lambda escape: self.unescape(escape[1], start + escape.start()), found[0][1:-1])

    def unescape(self, code: str, at: int) -> str:
        if len(code) > 1 and not 0xD800 <= int(code[1:], 16) <= 0xDFFF:
            return chr(int(code[1:], 16))
        if code not in _ESCAPES:
            self.fail("unknown escape (write a backslash as \\\\)", at)
        return _ESCAPES[code]

    def labels(self) -> Labels:
        if not self.take(":"):
            return None
        labels = []
        while True:
            label = self.atom()
            if label is None:
                self.expected("a label", "put a label with signs or spaces in backticks")
            labels.append(label)
            if not self.take("|"):
                break
            self.take(":")
        if self.peek() in (":", "&"):
            self.fail("a vertex or edge has one label; write alternatives as :a|b")
        return frozenset(labels)

    def pin(self) -> str | None:
        if not self.take("{") or self.take("}"):
            return None
        self.peek()
        start = self.at
        if (self.atom() or "").lower() != "id":
            self.fail("the only property is id, as in {id: 42}", start)
        self.need(":")
        value = self.atom(_BARE_ID)
        if value is None:
            self.expected("an id")
        self.need("}", "a vertex takes one id, in quotes if it has signs or spaces")
        return value

    def vertex(self, negated: bool = False) -> int:
        plain = _PLAIN_VERTEX.match(self.text, self.at)
        if plain:
            start, self.at = plain.start(1) - 1, plain.end()
            name, labels, pin = plain[1], frozenset((plain[2],)) if plain[2] else None, None
        else:
            self.need("(")
            start = self.at - 1
            name, labels, pin = self.atom(), self.labels(), self.pin()
            self.need(")", "put a name or label with signs or spaces in backticks" if self.peek() else "")
            if name == "":
                self.fail("a name cannot be empty", start)
        parts = self.parts
        vertex = self.index.get(name) if name else None
        if vertex is None:
            vertex = len(parts.names)
            if vertex == MAX_VERTICES:
                self.fail(f"a pattern has at most {MAX_VERTICES} vertices", start)
            if name:
                self.index[name] = vertex
            parts.names.append(name or "")
            parts.labels.append(None)
            parts.pins.append(None)
        if negated:
            self.negated.append((start, vertex, labels, pin))
            return vertex
        if labels is not None:
            if parts.labels[vertex] not in (None, labels):
                self.fail(f"vertex {shown(name or '')} is given two different labels", start)
            parts.labels[vertex] = labels
        if pin is not None:
            if parts.pins[vertex] not in (None, pin):
                self.fail(f"vertex {shown(name or '')} is pinned to two different ids", start)
            parts.pins[vertex] = pin
        return vertex

    def edge(self) -> tuple[int, Labels]:
        """The direction (1 to the right, -1 to the left, 0 either) and the labels."""
        start, labels = self.at, None
        hint = "an edge is --, -->, <-- or -[:label]->"
        left = self.take("<")
        self.need("-", hint)
        if self.take("["):
            self.atom()  # an edge's name is allowed, and means nothing
            labels = self.labels()
            if self.peek() in ("*", "{"):
                self.fail("edges of variable length and edge properties are not supported")
            self.need("]")
        self.need("-", hint)
        right = self.take(">")
        if left and right:
            self.fail("an edge has one arrow: write -- for either direction, or two edges for both", start)
        return right - left, labels

    def link(self, source: int, edge: tuple[int, Labels], negated: bool = False) -> int:
        start = self.at
        target = self.vertex(negated)
        if source == target:
            name = shown(self.parts.names[source])
            self.fail(f"vertex {name} is joined to itself, and a pattern has no loops", start)
        direction, labels = edge
        link = (target, source, True, labels) if direction < 0 else (source, target, direction > 0, labels)
        (self.parts.forbidden if negated else self.parts.edges).append(link)
        return target

    def chains(self) -> None:
        vertex = self.vertex()
        while True:
            if plain := _PLAIN_JOINT.match(self.text, self.at):
                self.at = plain.end()
                direction = _DIRECTIONS.get(plain[1])
                vertex = self.vertex() if direction is None else self.link(vertex, (direction, None))
            elif self.peek() in ("-", "<"):
                vertex = self.link(vertex, self.edge())
            else:
                return

    def negation(self) -> None:
        source = self.vertex(negated=True)
        self.link(source, self.edge(), negated=True)
        if self.peek() in ("-", "<"):
            self.fail("NOT takes one edge; give each forbidden edge its own NOT")

    def opens_line(self) -> bool:
        before = self.text[self.text.rfind(")", 0, self.at) : self.at]
        return "\n" in before or "\r" in before

    def parse(self) -> Parts:
        self.keyword("match")
        while True:
            if self.keyword("not"):
                self.negation()
            else:
                self.chains()
            if self.take(";") and self.peek():
                self.expected("the end", "give one pattern at a time")
            if not self.peek():
                break
            if not (self.take(",") or self.keyword("where", "and", "match") or self.opens_line()):
                self.expected("an edge or ','")
        for start, vertex, labels, pin in self.negated:
            # Cypher would read it as a condition on the edge, so neither reading can be taken silently.
            if labels not in (None, self.parts.labels[vertex]) or pin not in (None, self.parts.pins[vertex]):
                self.fail("a vertex takes its label and id outside NOT", start)
        self.name_the_unnamed()
        return self.parts

    def name_the_unnamed(self) -> None:
        number = 1
        for vertex, name in enumerate(self.parts.names):
            if not name:
                while f"_{number}" in self.index:
                    number += 1
                self.parts.names[vertex] = f"_{number}"
                number += 1


def parse(text: str) -> Parts:
    """Vertices are numbered as they appear. Unnamed ones become `_1`, `_2`..., skipping names in use."""
    return _Parser(text).parse()


def quoted(word: str) -> str:
    """A name or label as pattern text."""
    if _WORD.fullmatch(word):
        return word
    return "`" + word.replace("`", "``") + "`" if word.isprintable() else _string(word)


def _string(text: str) -> str:
    """In double quotes, with control characters escaped, so that it is safe on a terminal."""
    plain = json.dumps(text, ensure_ascii=False)
    return re.sub("[\x7f-\x9f\u2028\u2029]", lambda found: f"\\u{ord(found[0]):04x}", plain)


def _labels_text(labels: Labels) -> str:
    return "" if labels is None else ":" + "|".join(map(quoted, sorted(labels)))


def vertex_text(name: str, labels: Labels = None, pin: str | None = None) -> str:
    text = quoted(name) + _labels_text(labels)
    if pin is not None:
        text += f" {{id: {pin if pin.isascii() and pin.isdigit() else _string(pin)}}}"
    return f"({text})"


def edge_text(link: Link, start: int) -> str:
    """The edge as it is written after its end `start`."""
    source, _, directed, labels = link
    line = "--" if labels is None else f"-[{_labels_text(labels)}]-"
    if not directed:
        return line
    return f"{line}>" if source == start else f"<{line}"


def write(
    names: Sequence[str],
    labels: Sequence[Labels],
    edges: Sequence[Link],
    forbidden: Sequence[Link],
    pins: Sequence[str | None],
) -> str:
    """One line of chains in which the vertices first appear in their own order."""
    left: list[list[tuple[int, Link]]] = [[] for _ in names]
    for link in edges:
        left[link[0]].append((link[1], link))
        left[link[1]].append((link[0], link))
    seen = 0

    def mention(vertex: int) -> str:
        nonlocal seen
        if vertex < seen:
            return vertex_text(names[vertex])
        seen += 1
        return vertex_text(names[vertex], labels[vertex], pins[vertex])

    def step(vertex: int) -> tuple[int, Link] | None:
        return max((way for way in left[vertex] if way[0] <= seen), key=lambda way: way[0], default=None)

    chains = []
    while seen < len(names) or any(left):
        vertex = next((v for v in range(seen) if any(other <= seen for other, _ in left[v])), seen)
        chain = mention(vertex)
        while way := step(vertex):
            other, link = way
            left[vertex].remove(way)
            left[other].remove((vertex, link))
            chain += edge_text(link, vertex) + mention(other)
            vertex = other
        chains.append(chain)
    chains += [f"NOT {mention(link[0])}{edge_text(link, link[0])}{mention(link[1])}" for link in forbidden]
    return ", ".join(chains)
