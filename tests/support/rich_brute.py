"""The oracle for rich patterns: those with conditions, bound edges, paths or RETURN, and homomorphisms.

Like brute.py it is written to be obvious. It imports nothing of gpm, and has its own patterns, which
rich_text.py turns into text.
"""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from logic import Attribute, conjuncts, elements_of, holds, said_of, value_of


class RichGraph:
    """A vertex is a dict of id, label (a list) and attributes.

    A row is a dict of source, target, label (or None), `row` (its index) and attributes.
    """

    def __init__(self, vertices, rows, directed):
        self.vertices = {vertex["id"]: vertex for vertex in vertices}
        self.rows, self.directed = rows, directed
        self._between = defaultdict(list)
        for row in rows:
            if row["source"] != row["target"]:
                self._between[row["source"], row["target"]].append(row)
                self._between[row["target"], row["source"]].append(row)

    def between(self, u, v):
        """The rows between two vertices, in both directions. Never a loop."""
        return self._between.get((u, v), [])


class Vertex(NamedTuple):
    name: str
    any_label: frozenset | None = None  # `:A|B`
    all_labels: frozenset = frozenset()  # `:A:B`
    pin: int | str | None = None


class Edge(NamedTuple):
    name: str
    source: str
    target: str
    directed: bool = False
    labels: frozenset | None = None
    lengths: tuple[int, int] | None = None  # of a path
    anonymous: bool = False  # the text leaves out its name


class Column(NamedTuple):
    value: Attribute | None  # None is `count(*)`
    alias: str | None = None


class Returning(NamedTuple):
    columns: tuple[Column, ...]
    distinct: bool = False
    limit: int | None = None


@dataclass(frozen=True)
class RichPattern:
    vertices: tuple[Vertex, ...]
    edges: tuple[Edge, ...] = ()
    forbidden: tuple[Edge, ...] = ()
    where: tuple = ()  # all conditions, also those that the text puts in braces
    returning: Returning | None = None

    @cached_property
    def names(self):
        return [vertex.name for vertex in self.vertices]

    @cached_property
    def conditions(self):
        return [part for condition in self.where for part in conjuncts(condition)]

    @cached_property
    def own(self):
        """By element, the conditions on it alone."""
        own = defaultdict(list)
        for condition in self.conditions:
            if len(elements := elements_of(condition)) == 1:
                own[elements.pop()].append(condition)
        return own

    @cached_property
    def relations(self):
        return [condition for condition in self.conditions if len(elements_of(condition)) > 1]

    @cached_property
    def related(self):
        return set().union(*map(elements_of, self.relations))

    @cached_property
    def bound(self):
        columns = self.returning.columns if self.returning else ()
        returned = {column.value.element for column in columns if column.value}
        return [edge for edge in self.edges if edge.name in self.related | returned]

    @cached_property
    def paths(self):
        return [edge for edge in self.edges if edge.lengths]

    def conditions_as_written(self, element):
        return frozenset(said_of(condition, "") for condition in self.own[element.name])

    def edge_as_written(self, edge, image=None):
        """All that tells an unbound edge from another, once `image` has moved its ends."""
        ends = (image[edge.source], image[edge.target]) if image else (edge.source, edge.target)
        ends = ends if edge.directed else frozenset(ends)
        return ends, edge.labels, edge.lengths, self.conditions_as_written(edge)


def symmetries_of(pattern):
    """Each as a dict from names to names."""
    fixed = pattern.related | {end for edge in pattern.bound for end in (edge.source, edge.target)}
    plain = [edge for edge in pattern.edges if edge not in pattern.bound and not edge.lengths]

    def looks(image):
        return (
            {
                image[v.name]: (v.any_label, v.all_labels, v.pin, pattern.conditions_as_written(v))
                for v in pattern.vertices
            },
            {pattern.edge_as_written(edge, image) for edge in plain},
            {pattern.edge_as_written(edge, image) for edge in pattern.forbidden},
            Counter(pattern.edge_as_written(path, image) for path in pattern.paths),
        )

    images = [dict(zip(pattern.names, order, strict=True)) for order in itertools.permutations(pattern.names)]
    original = looks(images[0])
    return [
        image
        for image in images
        if all(image.get(name, name) == name for name in fixed) and looks(image) == original
    ]


class Mapping(NamedTuple):
    at: dict  # pattern vertex -> id; a path's inner vertices are called (the path, 0), (the path, 1)...
    records: dict  # written vertex or bound edge -> its vertex or row
    rows: frozenset  # the indices of the rows that it uses


class Search:
    def __init__(self, graph, pattern, induced=False, homomorphic=False):
        self.graph, self.pattern, self.induced, self.homomorphic = graph, pattern, induced, homomorphic
        self._fitting = {}

    def passes(self, element, record):
        return all(holds(condition, {element.name: record}) for condition in self.pattern.own[element.name])

    def vertex_fits(self, vertex, record):
        labels = set(record["label"])
        return (
            (vertex.any_label is None or bool(vertex.any_label & labels))
            and vertex.all_labels <= labels
            and vertex.pin in (None, record["id"])
            and self.passes(vertex, record)
        )

    def fitting(self, edge, u, v):
        """The indices of the rows that fit an edge, or one step of a path, from u to v."""
        if (edge, u, v) not in self._fitting:
            self._fitting[edge, u, v] = {
                row["row"]
                for row in self.graph.between(u, v)
                if (row["source"] == u or not edge.directed)
                and (edge.labels is None or row["label"] in edge.labels)
                and self.passes(edge, row)
            }
        return self._fitting[edge, u, v]

    def placements(self, at):
        """Every way to place the other written vertices that required and forbidden edges allow."""
        if len(at) == len(self.pattern.vertices):
            yield at
            return
        vertex = self.pattern.vertices[len(at)]
        for choice, record in self.graph.vertices.items():
            if (self.homomorphic or choice not in at.values()) and self.vertex_fits(vertex, record):
                longer = {**at, vertex.name: choice}
                if self.edges_allow(longer):
                    yield from self.placements(longer)

    def edges_allow(self, at):
        def rows_under(edges):
            placed = [edge for edge in edges if not edge.lengths and edge.source in at and edge.target in at]
            return (self.fitting(edge, at[edge.source], at[edge.target]) for edge in placed)

        return all(rows_under(self.pattern.edges)) and not any(rows_under(self.pattern.forbidden))

    def inner_vertices(self, path, start, end, taken, inner=()):
        """Every tuple of vertices, none of them taken, by which a path can go."""
        (fewest, most), last = path.lengths, inner[-1] if inner else start
        if len(inner) + 1 >= fewest and self.fitting(path, last, end):
            yield inner
        if len(inner) + 1 < most:
            for step in self.graph.vertices:
                if step not in taken and step not in inner and self.fitting(path, last, step):
                    yield from self.inner_vertices(path, start, end, taken, (*inner, step))

    def with_paths(self, at, steps, paths):
        """Placements with inner vertices too, and their steps: an edge or a path, and two keys of `at`."""
        if not paths:
            yield at, steps
            return
        path, *others = paths
        for inner in self.inner_vertices(path, at[path.source], at[path.target], set(at.values())):
            placed = {(path, index): vertex for index, vertex in enumerate(inner)}
            more = [(path, *pair) for pair in itertools.pairwise([path.source, *placed, path.target])]
            yield from self.with_paths(at | placed, steps + more, others)

    def is_induced(self, at, steps):
        for one, other in itertools.combinations(at, 2):
            between = [(edge, at[r], at[s]) for edge, r, s in steps if {r, s} == {one, other}]
            for row in self.graph.between(at[one], at[other]):
                if not any(row["row"] in self.fitting(*step) for step in between):
                    return False
        return True

    def with_rows(self, at, steps):
        """A mapping for each choice of rows for the bound edges that the relations allow."""
        bound, vertices = (
            self.pattern.bound,
            {name: self.graph.vertices[at[name]] for name in self.pattern.names},
        )
        unbound = [self.fitting(edge, at[r], at[s]) for edge, r, s in steps if edge not in bound]
        choices = [sorted(self.fitting(edge, at[edge.source], at[edge.target])) for edge in bound]
        for chosen in itertools.product(*choices):
            records = vertices | {
                edge.name: self.graph.rows[row] for edge, row in zip(bound, chosen, strict=True)
            }
            if len(set(chosen)) == len(chosen) and all(holds(one, records) for one in self.pattern.relations):
                yield Mapping(at, records, frozenset(chosen).union(*unbound))

    def mappings(self):
        single = [(edge, edge.source, edge.target) for edge in self.pattern.edges if not edge.lengths]
        for written in self.placements({}):
            for at, steps in self.with_paths(written, single, self.pattern.paths):
                if not self.induced or self.is_induced(at, steps):
                    yield from self.with_rows(at, steps)


def role_of(placed):
    if isinstance(placed, str):
        return placed
    path, _ = placed
    return "_" if path.anonymous else path.name


class Answer:
    def __init__(self, graph, pattern, induced=False, homomorphic=False):
        self.pattern = pattern
        self.mappings = list(Search(graph, pattern, induced, homomorphic).mappings())
        self.symmetries = [{name: name for name in pattern.names}] if homomorphic else symmetries_of(pattern)
        self.matches = self._in_matches(len(self.mappings))
        # One tuple of ids for each mapping, without its inner vertices and rows.
        self.listed = [tuple(mapping.at[name] for name in pattern.names) for mapping in self.mappings]
        self.match_rows = self._tally(map(self.canonical, self.listed))
        self.vertex_rank = self._tally(v for mapping in self.mappings for v in set(mapping.at.values()))
        self.row_rank = self._tally(row for mapping in self.mappings for row in mapping.rows)
        self.roles = {vertex: set() for vertex in self.vertex_rank}
        for mapping in self.mappings:
            for placed, vertex in mapping.at.items():
                self.roles[vertex].add(role_of(placed))
        self.sizes = len(self.roles), len(self.row_rank), sum(map(len, self.roles.values()))

    def _in_matches(self, mappings):
        matches, rest = divmod(mappings, len(self.symmetries))
        assert rest == 0
        return matches

    def _tally(self, items):
        """All mappings of a match use the same vertices and rows."""
        return Counter({item: self._in_matches(count) for item, count in Counter(items).items()})

    def canonical(self, ids):
        """The same tuple for all mappings of one match."""
        at = dict(zip(self.pattern.names, ids, strict=True))
        return min(tuple(at[image[name]] for name in at) for image in self.symmetries)

    def returned(self):
        """The rows that RETURN gives before its LIMIT, as a multiset."""
        columns, distinct, _ = self.pattern.returning
        keys = [column.value for column in columns if column.value]
        groups = Counter(tuple(value_of(key, mapping.records) for key in keys) for mapping in self.mappings)
        if not keys:
            return Counter([(len(self.mappings),)])
        if len(keys) == len(columns):
            return Counter(set(groups)) if distinct else groups
        place = [column.value for column in columns].index(None)
        return Counter((*key[:place], count, *key[place:]) for key, count in groups.items())
