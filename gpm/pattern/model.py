"""The pattern that users hold: a query graph and its RETURN, from text, with parameters and edits."""

import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from gpm.cuda_kernels.errors import PatternError
from gpm.language import shapes as named
from gpm.language import syntax
from gpm.language.binder import bind
from gpm.language.expressions import PLAIN_EDGE, Attribute, Parameter, Returning, leaves, referenced, returned
from gpm.language.parameters import Filler
from gpm.language.parser import parse
from gpm.language.plain import plain_parts
from gpm.language.syntax import Parts, shown, simple_parts
from gpm.pattern.elements import checked_edge, checked_names, label_set, merged
from gpm.pattern.query_graph import QueryGraph


class Pattern(QueryGraph):
    """What to search for, from pattern text or the name of a shape. Immutable.

    >>> triangle = Pattern("(a:gov)--(b:org)--(c:org)--(a)")
    >>> triangle.names, triangle.symmetry.order
    (('a', 'b', 'c'), 2)
    >>> print(triangle.without_edge("b", "c"))
    (a:gov)--(b:org), (a)--(c:org)
    """

    returning: Returning | None = None

    def __init__(self, text: "str | Pattern") -> None:
        if isinstance(text, Pattern):
            self.__dict__.update(text.__dict__)
            return
        if not isinstance(text, str):
            hint = ": Pattern.read takes a file" if isinstance(text, os.PathLike) else ""
            raise PatternError(f"a pattern is text, not {type(text).__name__}{hint}")
        super().__init__(_parts(text))
        if syntax.opens_with_keyword(text):
            self.__dict__["cypher_text"] = text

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
        required, negated = ([checked_edge(edge, names) for edge in some] for some in (edges, forbidden))
        pins = [None if pin is None else str(pin) for pin in pins]
        return cls.of_parts(simple_parts(names, [*map(label_set, labels)], required, negated, pins))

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
            relations=[fill.expression(predicate) for predicate in self.relations],
            returning=fill.returning(self.returning),
        )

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
        if edge in self.edges and (edge, PLAIN_EDGE) in zip(self.edges, self.details, strict=True):
            raise PatternError(f"the pattern has the edge {self.edge_text(edge)} already")
        all_labels = [*self.labels, *map(given.get, added)]
        return self.changed(names=names, labels=all_labels, edges=[*self.edges, edge])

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
        self._check_removable(removed)
        details = [one for i, one in enumerate(self.details) if i not in removed]
        return self.of_parts(self._parts._replace(edges=kept, details=details))

    def _check_removable(self, indices: Iterable[int]) -> None:
        named = referenced(self.relations, self.returning)
        for index in sorted(indices):
            if (name := self.details[index].name) in named:
                raise PatternError(f"the edge {shown(name)} cannot be removed, as WHERE or RETURN names it")

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise PatternError(f"the pattern has no vertex {shown(name)}")
        return self.names.index(name)


def graph_of(pattern: Pattern) -> QueryGraph:
    """Without its RETURN. The edges that only that names stay bound."""
    return QueryGraph(pattern._parts._replace(returning=None)) if pattern.returning else pattern


def _parts(text: str) -> Parts:
    if plain := plain_parts(text):
        return plain
    if "(" in text and syntax.looks_like_pattern(text):
        return bind(parse(text), text)
    word = syntax.without_comments(text)
    if not word:
        raise PatternError("the pattern is empty")
    if any(sign in word for sign in ("(", ")", "--")):
        return bind(parse(text), text)
    parts = named.shape(word)
    if parts is None:
        raise PatternError(f"{shown(word)} is neither pattern text nor a shape: {named.advice(word)}")
    return parts
