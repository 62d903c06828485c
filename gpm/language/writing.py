"""A pattern as one line of text, which parses back to it and depends on nothing but the pattern."""

import itertools
from collections.abc import Iterable, Sequence

from gpm.language.expression_text import column_name, conjunction_text, expression_text
from gpm.language.expressions import (
    PLAIN_EDGE,
    SELF,
    Attribute,
    Conditions,
    EdgeDetail,
    Element,
    Expression,
    Operation,
    Parameter,
    Returning,
    about,
    elements_of,
    referenced,
)
from gpm.language.syntax import Labels, LabelSets, Link, Parts, quoted, string


def _alternatives(labels: frozenset[str]) -> str:
    return "|".join(map(quoted, sorted(labels)))


def labels_text(labels: Labels, more: LabelSets = frozenset()) -> str:
    if labels is None:
        return ""
    if not more:
        return ":" + _alternatives(labels)
    sets = [labels, *sorted(more, key=sorted)]
    if all(len(one) == 1 for one in sets):
        return "".join(":" + _alternatives(one) for one in sets)
    return ":" + "&".join(_alternatives(one) if len(one) == 1 else f"({_alternatives(one)})" for one in sets)


def _entry(condition: Expression, on_vertex: bool) -> str | None:
    """`key: value`, if a map can say the condition."""
    match condition:
        case Operation("=", (Attribute(_, key), value)) if not elements_of(value):
            is_pin = on_vertex and key.lower() == "id"
            return None if is_pin else f"{quoted(key)}: {expression_text(value)}"
    return None


def _entries(conditions: Conditions, on_vertex: bool) -> tuple[list[str], list[Expression]]:
    """The entries of an element's map, and the conditions that need a WHERE."""
    entries = {condition: _entry(condition, on_vertex) for condition in conditions}
    others = [condition for condition, entry in entries.items() if entry is None]
    return sorted(filter(None, entries.values())), sorted(others, key=expression_text)


def _map_text(entries: Sequence[str]) -> str:
    return f" {{{', '.join(entries)}}}" if entries else ""


def _pin_text(pin: str | Parameter) -> str:
    if isinstance(pin, Parameter):
        return expression_text(pin)
    return pin if pin.isascii() and pin.isdigit() else string(pin)


def vertex_text(name: str) -> str:
    return f"({quoted(name)})"


def lengths_text(lengths: tuple[int, int] | None) -> str:
    if lengths is None:
        return ""
    fewest, most = lengths
    return f"*{most}" if fewest == most else f"*{fewest}..{most}"


def edge_text(link: Link, start: int, detail: EdgeDetail = PLAIN_EDGE, spare_name: str = "e") -> str:
    """The edge as it is written after its end `start`. It takes `spare_name` if its WHERE needs one."""
    source, _, directed, labels = link
    inside = labels_text(labels)
    if detail != PLAIN_EDGE:
        entries, others = _entries(detail.conditions, on_vertex=False)
        name = detail.name
        inside += lengths_text(detail.lengths) + _map_text(entries)
        if others:
            name = name or ("_" if detail.lengths else spare_name)
            inside += " WHERE " + conjunction_text([about(one, name) for one in others])
        inside = (quoted(name) + inside) if name else inside.lstrip()
    line = f"-[{inside}]-" if inside else "--"
    if not directed:
        return line
    return f"{line}>" if source == start else f"<{line}"


def _returning_text(returning: Returning) -> str:
    columns = []
    for name, value, function in returning.columns:
        text = column_name(value, function, quoting=True)
        columns.append(text if name == column_name(value, function) else f"{text} AS {quoted(name)}")
    text = "RETURN " + "DISTINCT " * returning.distinct + ", ".join(columns)
    if isinstance(returning.limit, Parameter):
        return f"{text} LIMIT {expression_text(returning.limit)}"
    return text if returning.limit is None else f"{text} LIMIT {returning.limit}"


def _unused_name(taken: Iterable[str | None]) -> str:
    names = set(taken)
    return next(name for n in itertools.count() if (name := f"e{n or ''}") not in names)


class _Writer:
    def __init__(self, parts: Parts) -> None:
        self.parts, self.details = parts, parts.details
        self.spare_name = _unused_name([*parts.names, *(detail.name for detail in self.details)])
        self.seen = 0  # the vertices that have been written
        self.where: list[Expression] = []

    def mention(self, vertex: int) -> str:
        name, pin = self.parts.names[vertex], self.parts.pins[vertex]
        if vertex < self.seen:
            return vertex_text(name)
        self.seen += 1
        entries = [] if pin is None else [f"id: {_pin_text(pin)}"]
        equalities, others = _entries(self.parts.conditions[vertex], on_vertex=True)
        # A condition on no element is on every vertex, and is written once.
        self.where += [about(one, name) for one in others if vertex == 0 or SELF in elements_of(one)]
        labels = labels_text(self.parts.labels[vertex], self.parts.more_labels[vertex])
        return f"({quoted(name)}{labels}{_map_text(entries + equalities)})"

    def chains(self) -> list[str]:
        """In them the vertices first appear in their own order."""
        edges = self.parts.edges
        left: list[list[tuple[int, int]]] = [[] for _ in self.parts.names]  # by vertex: other end, edge
        for index, (source, target, _, _) in enumerate(edges):
            left[source].append((target, index))
            left[target].append((source, index))

        def step(vertex: int) -> tuple[int, int] | None:
            ways = (way for way in left[vertex] if way[0] <= self.seen)
            return max(ways, key=lambda way: way[0], default=None)

        chains = []
        while self.seen < len(left) or any(left):
            vertex = next((v for v in range(self.seen) if step(v)), self.seen)
            chain = self.mention(vertex)
            while way := step(vertex):
                other, index = way
                left[vertex].remove(way)
                left[other].remove((vertex, index))
                chain += edge_text(edges[index], vertex, self.details[index], self.spare_name)
                chain += self.mention(other)
                vertex = other
            chains.append(chain)
        return chains

    def negations(self) -> list[str]:
        texts = []
        for link, conditions in zip(self.parts.forbidden, self.parts.forbidden_conditions, strict=True):
            edge = edge_text(link, link[0], EdgeDetail(conditions), self.spare_name)
            texts.append(f"NOT {self.mention(link[0])}{edge}{self.mention(link[1])}")
        return texts

    def text(self) -> str:
        text = ", ".join(self.chains() + self.negations())
        relations, returning = self.parts.relations, self.parts.returning
        self.where += relations
        named = referenced(relations, returning)
        for detail in self.details:
            if detail.bound and detail.name and detail.name not in named:
                self.where.append(Operation("=", (Element(detail.name), Element(detail.name))))
        if self.where:
            text += " WHERE " + conjunction_text(self.where)
        return f"{text} {_returning_text(returning)}" if returning else text


def write(parts: Parts) -> str:
    return _Writer(parts).text()
