"""A pattern's names, labels and edges, from whatever a caller gives for them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from gpm.cuda_kernels.errors import PatternError
from gpm.language.syntax import MAX_VERTICES, Labels, Link, shown


class Edge(NamedTuple):
    """An edge between two vertices of a pattern, by index. Without direction, `source < target`."""

    source: int
    target: int
    directed: bool = False
    labels: frozenset[str] | None = None  # None fits any edge


def checked_names(names: Sequence[Any]) -> tuple[str, ...]:
    if not 1 <= len(names) <= MAX_VERTICES:
        raise PatternError(f"a pattern has 1 to {MAX_VERTICES} vertices, not {len(names):,}")
    texts = tuple(map(str, names))
    if "" in texts or len(set(texts)) < len(texts):
        raise PatternError("every vertex of a pattern needs a name of its own")
    return texts


def label_set(value: Any) -> Labels:
    if value is None:
        return None
    labels = frozenset(map(str, value if isinstance(value, set | frozenset | list | tuple) else [value]))
    if not labels:
        raise PatternError("an empty set of labels fits nothing; None fits any label")
    return labels


def checked_edge(fields: Sequence[Any], names: Sequence[str]) -> Link:
    vertices = range(len(names))
    if not (2 <= len(fields) <= 4 and fields[0] in vertices and fields[1] in vertices):
        raise PatternError(f"an edge joins two of the vertices 0 to {len(names) - 1}, unlike {fields!r}")
    source, target, directed, labels = Edge(*fields)
    if source == target:
        raise PatternError(f"vertex {shown(names[source])} is joined to itself, and a pattern has no loops")
    return int(source), int(target), bool(directed), label_set(labels)


def merged(links: Iterable[Link]) -> tuple[Edge, ...]:
    """Each edge once, in an order that depends on nothing but the edges."""
    edges = {}
    for source, target, directed, labels in links:
        if not directed and source > target:
            source, target = target, source
        key = source, target, directed, tuple(sorted(labels)) if labels else ()
        edges[key] = Edge(source, target, directed, labels)
    return tuple(edges[key] for key in sorted(edges))
