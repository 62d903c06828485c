"""Unites the solutions of a pattern's variants into one."""

import numpy as np

from gpm.engine.attributes.columns import Columns
from gpm.engine.grouping import Groups
from gpm.engine.inquiry import Usage
from gpm.engine.outcome import Part, Sizes
from gpm.engine.query import Query, as_masks
from gpm.engine.run import Phase
from gpm.partition.attributes import free_name
from gpm.partition.dataset import Dataset
from gpm.pattern.model import Pattern
from gpm.pattern.paths import role_names
from gpm.pattern.variants import Member
from gpm.results import Solution, Tables, tables_of, tables_of_usage
from gpm.wording import sizes_text


class PartialUnion(Solution):
    """Of the variants that were searched before a timeout. Unlike other solutions it may lack matches."""

    def gather(self) -> Solution:
        whole = super().gather()
        whole.__class__ = PartialUnion
        return whole

    def describe(self) -> str:
        """In one line, for people."""
        return f"{sizes_text(self.sizes)}; only some variants, cut short by the timeout"


class Union:
    def __init__(self, pattern: Pattern, dataset: Dataset, edge_keys: int) -> None:
        self.pattern, self.dataset = pattern, dataset
        self._vertices, self._edges = Groups(1, (np.bitwise_or, np.minimum)), Groups(edge_keys)

    def _tables(self, positions: np.ndarray, plays: np.ndarray, edges: list[np.ndarray]) -> Tables:
        raise NotImplementedError

    def solution(self, with_levels: bool, complete: bool, phases: list[Phase]) -> Solution:
        """Collective. Searches may have given one vertex to different ranks."""
        comm = self.dataset.comm
        positions, plays, removed = self._vertices.shared(comm)
        vertices, edges = self._tables(positions, plays, self._edges.shared(comm))
        if with_levels:
            names = [
                free_name(name, vertices.column_names) if name == "removed" else name
                for name in vertices.column_names
            ]
            vertices = vertices.rename_columns(names).append_column("removed", [removed])
        roles = int(np.bitwise_count(plays.view(np.uint64)).sum())
        sizes = Sizes(*map(comm.sum, (len(vertices), len(edges), roles)))
        kind = Solution if complete else PartialUnion
        return kind(self.pattern, self.dataset, sizes, lambda: (vertices, edges), complete, complete, phases)


class ArcUnion(Union):
    """Of searches for a simple pattern's variants."""

    def __init__(self, query: Query) -> None:
        super().__init__(query.pattern, query.dataset, edge_keys=3)
        self._query = query

    def add(self, part: Part, members: list[Member]) -> None:
        """The solution of one representative, for all the variants that are isomorphic to it."""
        images = zip(*(member.mapping for member in members), strict=True)
        plays = np.zeros_like(part.plays)
        for vertex, mask in enumerate(as_masks([sum(1 << v for v in set(image)) for image in images])):
            plays |= -(part.plays >> vertex & 1) & mask
        self._vertices.add(part.positions, plays, np.full(len(plays), len(members[0].removed), np.int64))
        self._edges.add(part.sources, part.targets, part.arcs)

    def _tables(self, positions: np.ndarray, plays: np.ndarray, edges: list[np.ndarray]) -> Tables:
        return tables_of(Part(positions, plays, *edges), self._query)


class RowUnion(Union):
    """Of inquiries, which give the rows of the input."""

    def __init__(self, pattern: Pattern, columns: Columns) -> None:
        super().__init__(pattern, columns.dataset, edge_keys=1)
        self._columns = columns

    def add(self, variant: Pattern, usage: Usage, removed: int) -> None:
        """A variant without some path lacks its role, and so numbers the others anew."""
        names, plays = role_names(self.pattern), np.zeros_like(usage.of_vertices)
        for role, name in enumerate(role_names(variant)):
            plays |= (usage.of_vertices >> role & 1) << names.index(name)
        self._vertices.add(usage.positions, plays, np.full(len(plays), removed, np.int64))
        self._edges.add(usage.numbers)

    def _tables(self, positions: np.ndarray, plays: np.ndarray, edges: list[np.ndarray]) -> Tables:
        return tables_of_usage(Usage(positions, plays, edges[0], edges[0]), self._columns, self.pattern)
