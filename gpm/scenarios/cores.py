"""The non-local constraints that a pattern's variants share, each checked once on the candidate set.

A *core* is a short cycle or a small clique of the pattern. Its solution bounds that of every variant
that keeps its edges, and if it has none, neither have they. Cores are searched without forbidden
edges and never as induced, so that this holds for every kind of variant.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpm.engine.encoding.query import Query
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution, Expired
from gpm.engine.matching.search import Search
from gpm.partition.csr import Partition
from gpm.pattern import constraints
from gpm.pattern.isomorphism import invariant, isomorphism
from gpm.pattern.masks import bits
from gpm.pattern.model import Pattern
from gpm.pattern.query_graph import QueryGraph
from gpm.planner import costs
from gpm.planner.stages.certifying import whole_order
from gpm.scenarios.bounds import Bound, bound_of, rules_out, search_within, tightest

LARGEST_CLIQUE = 4
MOST_CLIQUES = 256  # of each size


class Core(NamedTuple):
    vertices: tuple[int, ...]
    edges: int  # a mask over the pattern's edges


def _cliques(pattern: QueryGraph) -> Iterator[int]:
    cliques = [1 << vertex for vertex in range(len(pattern))]
    for size in range(2, LARGEST_CLIQUE + 1):
        grown = (
            clique | 1 << vertex
            for clique in cliques
            for vertex in range(clique.bit_length(), len(pattern))
            if pattern.adjacency[vertex] & clique == clique
        )
        cliques = list(itertools.islice(grown, MOST_CLIQUES))
        yield from cliques if size > 2 else ()


def cores_of(query: Query) -> list[Core]:
    """The smaller first."""
    pattern = query.pattern
    sizes = [query.populations[role] for role in query.role_of]
    cycles = [found.vertices for found in constraints.generate(pattern, sizes) if found.kind == "cycle"]
    cores = []
    for vertices in dict.fromkeys(
        [*(tuple(bits(c)) for c in _cliques(pattern)), *map(tuple, map(sorted, cycles))]
    ):
        edges = sum(1 << i for i, edge in enumerate(pattern.edges) if {*edge[:2]}.issubset(vertices))
        if len(vertices) < len(pattern) and min(sizes[v] for v in vertices) <= costs.COMMONER * min(sizes):
            cores.append(Core(vertices, edges))
    return sorted(cores, key=lambda core: core.edges.bit_count())


class Cores:
    """Searches cores as variants come to need them. Collective, and may raise Expired."""

    def __init__(self, engine: Engine, query: Query, execution: Execution, graph: Partition) -> None:
        self.engine, self.query, self.execution, self.graph = engine, query, execution, graph
        self.cores = cores_of(query)
        self.shared: list[Core] = []
        self.bounds: dict[Core, Bound] = {}
        self.absent: list[Core] = []
        self._solved: dict[Hashable, list[tuple[Pattern, Bound]]] = {}

    def expect(self, variants: Iterable[int]) -> None:
        """Choose the cores that are worth a search, given the edges of the variants to come."""
        sharers = Counter(core for edges in variants for core in self.cores if not core.edges & ~edges)
        self.shared = [
            core for core in self.cores if core in self.bounds or sharers[core] >= costs.FEWEST_SHARERS
        ]

    def bound(self, edges: int) -> Bound | None:
        """For the variant with these edges. None if it cannot match."""
        if any(not core.edges & ~edges for core in self.absent):
            return None
        inside = [core for core in self.shared if not core.edges & ~edges]
        for core in inside:
            if core not in self.bounds:
                self.bounds[core] = self._search(core)
                if rules_out(self.bounds[core], self.execution):
                    self.absent.append(core)
                    return None
        bound = self._known(edges)
        return None if rules_out(bound, self.execution) else bound

    def _known(self, edges: int) -> Bound:
        """What the cores searched so far say of a sub-pattern with these edges."""
        return tightest(
            [b for core, b in self.bounds.items() if not core.edges & ~edges], self.execution.backend.xp
        )

    @staticmethod
    def _plentiful(search: Search) -> bool:
        """Whether its solution would take long and rule out little, so that it only matters if it exists."""
        context = search.context()
        return not context.empty and whole_order(context).matches > costs.PLENTY * sum(
            context.statistics().counts
        )

    def _search(self, core: Core) -> Bound:
        whole, index = self.query.pattern, {vertex: i for i, vertex in enumerate(core.vertices)}
        names, labels, pins = (
            [column[v] for v in index] for column in (whole.names, whole.labels, whole.pins)
        )
        edges = [whole.edges[i] for i in bits(core.edges)]
        pattern = Pattern.from_parts(
            names, labels, [(index[v], index[w], *rest) for v, w, *rest in edges], (), pins
        )
        alike = self._solved.setdefault(invariant(pattern), [])
        for other, bound in alike:
            if (mapping := isomorphism(pattern, other)) is not None:
                return {vertex: bound[mapping[i]] for vertex, i in index.items() if bound}
        known = {index[vertex]: players for vertex, players in self._known(core.edges).items()}
        search = search_within(
            self.engine, Query(pattern, self.query.dataset), self.execution, self.graph, known
        )
        if self._plentiful(search):
            nobody = self.execution.backend.xp.zeros(0, np.int64)
            bound = {} if search.exists() else dict.fromkeys(range(len(pattern)), nobody)
        elif search.prune().complete:
            bound = bound_of(search.candidates, self.graph)
        else:
            raise Expired
        alike.append((pattern, bound))
        return {vertex: bound[i] for vertex, i in index.items() if bound}
