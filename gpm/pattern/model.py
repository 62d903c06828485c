"""The pattern: a small connected graph of labels, pins, conditions, required edges and forbidden edges."""

import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Self

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern import named, syntax
from gpm.pattern.conditions import (
    NO_CONDITIONS,
    Attribute,
    Conditions,
    EdgeDetail,
    Expression,
    Parameter,
    Returning,
    leaves,
    referenced,
    returned,
)
from gpm.pattern.elements import Edge, checked_edge, checked_names, label_set, merged
from gpm.pattern.keys import NO_EDGES, PairKey, colours_of, pairs_of
from gpm.pattern.masks import bits, reachable
from gpm.pattern.normal import normalised
from gpm.pattern.parameters import Filler
from gpm.pattern.symmetry import Symmetry
from gpm.pattern.syntax import Extras, Labels, LabelSets, Parts, shown
from gpm.pattern.text import writing
from gpm.pattern.text.parser import parse

_FIELDS = ("names", "labels", "edges", "forbidden", "pins", *Extras._fields)
# For each field that runs parallel to another: that other, and the entry that asks for nothing.
_PARALLEL: dict[str, tuple[str, Any]] = {
    "labels": ("names", None),
    "pins": ("names", None),
    "more_labels": ("names", frozenset()),
    "conditions": ("names", NO_CONDITIONS),
    "details": ("edges", EdgeDetail()),
    "forbidden_conditions": ("forbidden", NO_CONDITIONS),
}


class Pattern:
    """What to search for, from pattern text or the name of a shape. Immutable.

    >>> triangle = Pattern("(a:gov)--(b:org)--(c:org)--(a)")
    >>> triangle.names, triangle.symmetry.order
    (('a', 'b', 'c'), 2)
    >>> print(triangle.without_edge("b", "c"))
    (a:gov)--(b:org), (a)--(c:org)

    Vertices are numbered as they first appear. Edges are sorted, so equal patterns number them alike.
    """

    names: tuple[str, ...]
    labels: tuple[Labels, ...]  # None fits any vertex
    pins: tuple[Any, ...]  # an id as text, None, or a Parameter that is still open
    edges: tuple[Edge, ...]  # an Edge may repeat, with another detail
    forbidden: tuple[Edge, ...]
    adjacency: tuple[int, ...]  # masks of the neighbours by required edges, in either direction
    relations: tuple[Expression, ...] = ()  # the conditions that name two or more elements
    returning: Returning | None = None
    warnings: tuple[str, ...] = ()  # about the text that it was read from; no part of equality
    is_simple: bool = True  # it has only one set of labels and a pin for each vertex, and plain edges
    _extras: Extras | None = None  # None if it is simple

    def __init__(self, text: "str | Pattern") -> None:
        if isinstance(text, Pattern):
            self.__dict__.update(text.__dict__)
            return
        if not isinstance(text, str):
            hint = ": Pattern.read takes a file" if isinstance(text, os.PathLike) else ""
            raise PatternError(f"a pattern is text, not {type(text).__name__}{hint}")
        self._build(_parts(text))

    @classmethod
    def from_parts(
        cls,
        names: Sequence[Any],
        labels: Sequence[Any] | None,
        edges: Iterable[Sequence[Any]],
        forbidden: Iterable[Sequence[Any]] = (),
        pins: Sequence[Any] | None = None,
    ) -> Self:
        """Build a pattern without text. A label is None, one label or a collection of alternatives.

        An edge is an `Edge`, or a tuple of its first two or more fields.
        """
        names = checked_names(names)
        labels = [None] * len(names) if labels is None else labels
        pins = [None] * len(names) if pins is None else pins
        if not len(names) == len(labels) == len(pins):
            raise PatternError(f"{len(names)} vertices, but {len(labels)} labels and {len(pins)} pins")
        return cls.__new__(cls)._fill(
            names,
            tuple(map(label_set, labels)),
            merged(checked_edge(edge, names) for edge in edges),
            merged(checked_edge(edge, names) for edge in forbidden),
            tuple(None if pin is None else str(pin) for pin in pins),
        )

    def _build(self, parts: Parts) -> Self:
        if parts.warnings:
            self.__dict__["warnings"] = parts.warnings
        if parts.extras:
            parts = normalised(parts, parts.extras)
        names, labels, edges, forbidden, pins, extras, _ = parts
        if extras is None or not _asks_for_more(extras, pins):
            return self._fill(tuple(names), tuple(labels), merged(edges), merged(forbidden), tuple(pins))
        self.__dict__.update(extras._asdict(), _extras=extras, is_simple=False)
        required, negated = (tuple(map(Edge._make, links)) for links in (edges, forbidden))
        return self._fill(tuple(names), tuple(labels), required, negated, tuple(pins))

    def _fill(
        self,
        names: tuple[str, ...],
        labels: tuple[Labels, ...],
        edges: tuple[Edge, ...],
        forbidden: tuple[Edge, ...],
        pins: tuple[str | None, ...],
    ) -> Self:
        adjacency = [0] * len(names)
        for edge in edges:
            adjacency[edge.source] |= 1 << edge.target
            adjacency[edge.target] |= 1 << edge.source
        everyone = (1 << len(names)) - 1
        if missed := everyone ^ reachable(adjacency, 0, everyone):
            raise PatternError(
                f"the pattern is not connected: no path joins {shown(names[0])} and "
                f"{shown(names[bits(missed)[0]])}" + (" (NOT edges do not count)" if forbidden else "")
            )
        self.__dict__.update(
            names=names,
            labels=labels,
            pins=pins,
            edges=edges,
            forbidden=forbidden,
            adjacency=tuple(adjacency),
        )
        return self

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("a Pattern cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Pattern cannot be changed")

    def _content(self) -> tuple[Any, ...]:
        return self.names, self.labels, self.edges, self.forbidden, self.pins, self._extras

    def __eq__(self, other: object) -> bool:
        return self._content() == other._content() if isinstance(other, Pattern) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._content())

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"Pattern({self._text!r})"

    @functools.cached_property
    def _text(self) -> str:
        return writing.write(Parts(*self._content()))

    # Only a simple pattern comes to these four. Any other has its own from the start.

    @functools.cached_property
    def more_labels(self) -> tuple[LabelSets, ...]:
        """By vertex, the further sets of labels of which it must each have one."""
        return (frozenset(),) * len(self.names)

    @functools.cached_property
    def conditions(self) -> tuple[Conditions, ...]:
        """By vertex, the conditions on it alone, in terms of SELF."""
        return (NO_CONDITIONS,) * len(self.names)

    @functools.cached_property
    def details(self) -> tuple[EdgeDetail, ...]:
        """Parallel to `edges`."""
        return (EdgeDetail(),) * len(self.edges)

    @functools.cached_property
    def forbidden_conditions(self) -> tuple[Conditions, ...]:
        """Parallel to `forbidden`: only a graph edge that passes them is forbidden."""
        return (NO_CONDITIONS,) * len(self.forbidden)

    def _leaves(self) -> Iterator[Any]:
        """Those of all expressions, and what else may be a parameter."""
        if self.is_simple:
            return
        on_edges = [detail.conditions for detail in self.details]
        for group in (*self.conditions, *on_edges, *self.forbidden_conditions, self.relations):
            for expression in group:
                yield from leaves(expression)
        yield from (*self.pins, *returned(self.returning), self.returning and self.returning.limit)

    @functools.cached_property
    def parameters(self) -> frozenset[str]:
        """The names of those that have no value yet."""
        return frozenset(leaf.name for leaf in self._leaves() if isinstance(leaf, Parameter))

    @functools.cached_property
    def attribute_names(self) -> frozenset[str]:
        """Every attribute that a condition or RETURN names."""
        return frozenset(leaf.name for leaf in self._leaves() if isinstance(leaf, Attribute))

    @functools.cached_property
    def colours(self) -> tuple[tuple[Any, ...], ...]:
        """What a symmetry must keep of each vertex: its labels and its pin, and then anything more."""
        if self._extras is None:
            return tuple(zip(self.labels, self.pins, strict=True))
        return colours_of(Parts(*self._content()), self._extras)

    @functools.cached_property
    def pairs(self) -> dict[tuple[int, int], PairKey]:
        """The `pair_key` of both orders of every pair that has an edge, required or forbidden."""
        return pairs_of(self.edges, self.forbidden, self._extras)

    def pair_key(self, r: int, s: int) -> PairKey:
        """The required and the forbidden edges between r and s, as sets of arcs. See `keys.Arc`."""
        return self.pairs.get((r, s), NO_EDGES)

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.colours, self.pairs)

    def edge_text(self, edge: Edge, detail: EdgeDetail | None = None) -> str:
        """One edge as pattern text, such as `(a)-[:pays]->(b)`."""
        source, target = (writing.vertex_text(self.names[end]) for end in edge[:2])
        return source + writing.edge_text(edge, edge.source, detail or EdgeDetail()) + target

    def with_parameters(self, values: Mapping[str, Any] | None) -> Self:
        """This pattern with a value for each `$name`. A value is never read as pattern text.

        >>> print(Pattern("(a)--(b) WHERE a.age > $least").with_parameters({"least": 30}))
        (a)--(b) WHERE a.age > 30
        """
        if not isinstance(values, Mapping | None):
            raise PatternError(f"parameters are a mapping of names to values, not {type(values).__name__}")
        if not self.parameters:
            return self
        if missing := sorted(self.parameters.difference(values or ())):
            raise PatternError(
                f"no value for the parameter{'s' * (len(missing) > 1)} "
                f"{', '.join(shown('$' + name) for name in missing)}: use --param NAME=VALUE, or parameters="
            )
        fill = Filler(values or {})
        return self.changed(
            pins=[fill.pin(pin) for pin in self.pins],
            conditions=[fill.conditions(conditions) for conditions in self.conditions],
            details=[one._replace(conditions=fill.conditions(one.conditions)) for one in self.details],
            forbidden_conditions=[fill.conditions(conditions) for conditions in self.forbidden_conditions],
            relations=[fill.expression(relation) for relation in self.relations],
            returning=fill.returning(self.returning),
        )

    def changed(self, **fields: Any) -> Self:
        """A copy with some fields replaced, and its edges sorted and merged anew.

        A parallel field that is not given is filled up for vertices or edges added at the end. An edge
        stays bound for as long as its detail says so, even if nothing names it any more.
        """
        if unknown := fields.keys() - _FIELDS:
            raise TypeError(f"a pattern has no field {min(unknown)!r}")
        new = {field: getattr(self, field) for field in _FIELDS} | fields
        names = new["names"] = checked_names(new["names"])
        for field in ("edges", "forbidden"):
            new[field] = [Edge(*checked_edge(edge, names)) for edge in new[field]]
        for field, (leader, blank) in _PARALLEL.items():
            entries, length = list(new[field]), len(new[leader])
            if field not in fields:
                old = getattr(self, leader)
                if all(entry == blank for entry in entries):
                    entries = []
                elif leader != "names" and tuple(new[leader][: len(old)]) != old:
                    raise PatternError(f"other {leader} need their {field} too")
                entries += [blank] * (length - len(entries))
            if len(entries) != length:
                raise PatternError(f"{length} {leader}, but {len(entries)} {field}")
            new[field] = entries
        labels = list(map(label_set, new["labels"]))
        pins = [pin if isinstance(pin, Parameter | None) else str(pin) for pin in new["pins"]]
        extras = Extras(*(new[field] for field in Extras._fields))
        parts = Parts(list(names), labels, new["edges"], new["forbidden"], pins, extras, self.warnings)
        return object.__new__(type(self))._build(parts)

    def with_edge(
        self,
        a: str,
        b: str,
        directed: bool = False,
        label: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Self:
        """This pattern with one more edge. An unknown name is a new vertex, which `labels` may label."""
        a, b = str(a), str(b)
        given = {str(name): label_set(value) for name, value in (labels or {}).items()}
        names = [*self.names, *dict.fromkeys(name for name in (a, b) if name not in self.names)]
        added = names[len(self) :]
        for name, value in given.items():
            if name in added:
                continue
            vertex = self._index(name)
            if value != self.labels[vertex] and value not in self.more_labels[vertex]:
                raise PatternError(f"vertex {shown(name)} is in the pattern already, and keeps its label")
        (edge,) = merged([checked_edge((names.index(a), names.index(b), directed, label), names)])
        if edge in self.edges and (edge, EdgeDetail()) in zip(self.edges, self.details, strict=True):
            raise PatternError(f"the pattern has the edge {self.edge_text(edge)} already")
        all_labels = [*self.labels, *map(given.get, added)]
        if not self.is_simple:
            return self.changed(names=names, labels=all_labels, edges=[*self.edges, edge])
        return self.from_parts(
            names,
            all_labels,
            [*self.edges, edge],
            self.forbidden,
            [*self.pins, *(None for _ in added)],
        )

    def without_edge(self, a: str, b: str) -> Self:
        """This pattern without any required edge between two vertices."""
        a, b = str(a), str(b)
        ends = {self._index(a), self._index(b)}
        between = [i for i, edge in enumerate(self.edges) if {edge.source, edge.target} == ends]
        if not between:
            raise PatternError(f"the pattern has no edge between {shown(a)} and {shown(b)}")
        self._check_removable(between)
        try:
            return self.without_edges(between)
        except PatternError:
            raise PatternError(
                f"removing the edge between {shown(a)} and {shown(b)} would disconnect the pattern"
            ) from None

    def without_edges(self, indices: Iterable[int]) -> Self:
        """This pattern without some of `edges`. It must stay connected, and keep its bound edges."""
        removed = set(indices)
        kept = tuple(edge for i, edge in enumerate(self.edges) if i not in removed)
        if len(kept) + len(removed) != len(self.edges):
            raise PatternError(f"the pattern has {len(self.edges)} edges, numbered from 0")
        if self.is_simple:
            return object.__new__(type(self))._fill(self.names, self.labels, kept, self.forbidden, self.pins)
        self._check_removable(removed)
        return self.changed(
            edges=kept, details=[one for i, one in enumerate(self.details) if i not in removed]
        )

    def _check_removable(self, indices: Iterable[int]) -> None:
        named = referenced(self.relations, self.returning)
        for index in sorted(indices):
            if (name := self.details[index].name) in named:
                raise PatternError(f"the edge {shown(name)} cannot be removed, as WHERE or RETURN names it")

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise PatternError(f"the pattern has no vertex {shown(name)}")
        return self.names.index(name)


def _asks_for_more(extras: Extras, pins: Sequence[Any]) -> bool:
    """Whether a pattern with these is not simple."""
    by_element = (*extras.more_labels, *extras.conditions, *extras.forbidden_conditions)
    return (
        any(by_element)
        or bool(extras.relations or extras.returning)
        or any(detail != EdgeDetail() for detail in extras.details)
        or any(isinstance(pin, Parameter) for pin in pins)
    )


def _parts(text: str) -> Parts:
    if "(" in text and syntax.looks_like_pattern(text):
        return parse(text)
    word = syntax.without_comments(text)
    if not word:
        raise PatternError("the pattern is empty")
    if any(sign in word for sign in ("(", ")", "--")):
        return parse(text)
    parts = named.shape(word)
    if parts is None:
        raise PatternError(f"{shown(word)} is neither pattern text nor a shape: {named.advice(word)}")
    return parts
