"""The pattern: a small connected graph of labels, pins, required edges and forbidden edges."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Self

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern import named, syntax
from gpm.pattern.masks import bits, reachable
from gpm.pattern.symmetry import Symmetry
from gpm.pattern.syntax import MAX_VERTICES, Labels, shown

Arcs = frozenset[tuple[int, Labels]]
PairKey = tuple[Arcs, Arcs]

_NO_ARCS: Arcs = frozenset()


class Edge(NamedTuple):
    """An edge between two vertices of a pattern, by index. Without direction, `source < target`."""

    source: int
    target: int
    directed: bool = False
    labels: frozenset[str] | None = None  # None fits any edge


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
    pins: tuple[str | None, ...]
    edges: tuple[Edge, ...]
    forbidden: tuple[Edge, ...]
    adjacency: tuple[int, ...]  # masks of the neighbours by required edges, in either direction

    def __init__(self, text: "str | Pattern") -> None:
        if isinstance(text, Pattern):
            self.__dict__.update(text.__dict__)
            return
        if not isinstance(text, str):
            hint = ": Pattern.read takes a file" if isinstance(text, os.PathLike) else ""
            raise PatternError(f"a pattern is text, not {type(text).__name__}{hint}")
        names, labels, edges, forbidden, pins = _parts(text)
        self._fill(tuple(names), tuple(labels), _merged(edges), _merged(forbidden), tuple(pins))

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
        if not 1 <= len(names) <= MAX_VERTICES:
            raise PatternError(f"a pattern has 1 to {MAX_VERTICES} vertices, not {len(names):,}")
        names = tuple(map(str, names))
        if "" in names or len(set(names)) < len(names):
            raise PatternError("every vertex of a pattern needs a name of its own")
        labels = [None] * len(names) if labels is None else labels
        pins = [None] * len(names) if pins is None else pins
        if not len(names) == len(labels) == len(pins):
            raise PatternError(f"{len(names)} vertices, but {len(labels)} labels and {len(pins)} pins")
        return cls.__new__(cls)._fill(
            names,
            tuple(map(_label_set, labels)),
            _merged(_checked(edge, names) for edge in edges),
            _merged(_checked(edge, names) for edge in forbidden),
            tuple(None if pin is None else str(pin) for pin in pins),
        )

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
        return self.names, self.labels, self.edges, self.forbidden, self.pins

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
        return syntax.write(*self._content())

    @functools.cached_property
    def colours(self) -> tuple[tuple[Labels, str | None], ...]:
        """What a symmetry must keep of each vertex."""
        return tuple(zip(self.labels, self.pins, strict=True))

    @functools.cached_property
    def pairs(self) -> dict[tuple[int, int], PairKey]:
        """The `pair_key` of both orders of every pair that has an edge, required or forbidden."""
        pairs: dict[tuple[int, int], PairKey] = {}
        for required, edges in ((True, self.edges), (False, self.forbidden)):
            for source, target, directed, labels in edges:
                forward = 1 if directed else 0
                for pair, direction in (((source, target), forward), ((target, source), -forward)):
                    key, old = _key_of_one(required, direction, labels), pairs.get(pair)
                    pairs[pair] = (old[0] | key[0], old[1] | key[1]) if old else key
        return pairs

    def pair_key(self, r: int, s: int) -> PairKey:
        """The required and the forbidden edges between r and s, as sets of `(direction, labels)`.

        The direction is 1 from r to s, -1 from s to r, and 0 for either.
        """
        return self.pairs.get((r, s), (_NO_ARCS, _NO_ARCS))

    @functools.cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.colours, self.pairs)

    def edge_text(self, edge: Edge) -> str:
        """One edge as pattern text, such as `(a)-[:pays]->(b)`."""
        source, target = (syntax.vertex_text(self.names[end]) for end in edge[:2])
        return source + syntax.edge_text(edge, edge.source) + target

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
        given = {str(name): _label_set(value) for name, value in (labels or {}).items()}
        names = [*self.names, *dict.fromkeys(name for name in (a, b) if name not in self.names)]
        added = names[len(self) :]
        for name, value in given.items():
            if name not in added and self.labels[self._index(name)] != value:
                raise PatternError(f"vertex {shown(name)} is in the pattern already, and keeps its label")
        (edge,) = _merged([_checked((names.index(a), names.index(b), directed, label), names)])
        if edge in self.edges:
            raise PatternError(f"the pattern has the edge {self.edge_text(edge)} already")
        return self.from_parts(
            names,
            [*self.labels, *map(given.get, added)],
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
        try:
            return self.without_edges(between)
        except PatternError:
            raise PatternError(
                f"removing the edge between {shown(a)} and {shown(b)} would disconnect the pattern"
            ) from None

    def without_edges(self, indices: Iterable[int]) -> Self:
        """This pattern without some of `edges`. It must stay connected."""
        removed = set(indices)
        kept = tuple(edge for i, edge in enumerate(self.edges) if i not in removed)
        if len(kept) + len(removed) != len(self.edges):
            raise PatternError(f"the pattern has {len(self.edges)} edges, numbered from 0")
        return object.__new__(type(self))._fill(self.names, self.labels, kept, self.forbidden, self.pins)

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise PatternError(f"the pattern has no vertex {shown(name)}")
        return self.names.index(name)


@functools.lru_cache(maxsize=1024)
def _key_of_one(required: bool, direction: int, labels: Labels) -> PairKey:
    """Keys that are the same object are quick to compare."""
    arcs = frozenset(((direction, labels),))
    return (arcs, _NO_ARCS) if required else (_NO_ARCS, arcs)


def _parts(text: str) -> syntax.Parts:
    if syntax.looks_like_pattern(text):
        return syntax.parse(text)
    word = syntax.without_comments(text)
    if not word:
        raise PatternError("the pattern is empty")
    if any(sign in word for sign in ("(", ")", "--")):
        return syntax.parse(text)
    parts = named.shape(word)
    if parts is None:
        raise PatternError(f"{shown(word)} is neither pattern text nor a shape: {named.advice(word)}")
    return parts


def _label_set(value: Any) -> Labels:
    if value is None:
        return None
    labels = frozenset(map(str, value if isinstance(value, set | frozenset | list | tuple) else [value]))
    if not labels:
        raise PatternError("an empty set of labels fits nothing; None fits any label")
    return labels


def _checked(fields: Sequence[Any], names: Sequence[str]) -> syntax.Link:
    vertices = range(len(names))
    if not (2 <= len(fields) <= 4 and fields[0] in vertices and fields[1] in vertices):
        raise PatternError(f"an edge joins two of the vertices 0 to {len(names) - 1}, unlike {fields!r}")
    source, target, directed, labels = Edge(*fields)
    if source == target:
        raise PatternError(f"vertex {shown(names[source])} is joined to itself, and a pattern has no loops")
    return int(source), int(target), bool(directed), _label_set(labels)


def _merged(links: Iterable[syntax.Link]) -> tuple[Edge, ...]:
    """Each edge once, in an order that depends on nothing but the edges."""
    edges = {}
    for source, target, directed, labels in links:
        if not directed and source > target:
            source, target = target, source
        key = source, target, directed, tuple(sorted(labels)) if labels else ()
        edges[key] = Edge(source, target, directed, labels)
    return tuple(edges[key] for key in sorted(edges))
