"""What queries return."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.engine.outcome import Part, Sizes
from gpm.engine.run import Phase
from gpm.pattern.model import Pattern
from partition.dataset import Dataset
from partition.tables import allgather_table, offsets_of

Tables = tuple[pa.Table, pa.Table]


@dataclass(frozen=True)
class Count:
    """`mappings` is `matches` times the pattern's symmetries. Both are lower bounds unless `complete`."""

    matches: int
    mappings: int
    complete: bool = True
    phases: list[Phase] = field(default_factory=list, repr=False, compare=False)


def role_lists(plays: np.ndarray, pattern: Pattern) -> pa.Array:
    """For each mask of pattern vertices, the list of their names."""
    masks, index = np.unique(plays, return_inverse=True)
    played = np.unpackbits(masks.astype("<i8").view(np.uint8).reshape(-1, 8), axis=1, bitorder="little")
    names = pa.array(pattern.names, pa.string()).take(np.nonzero(played)[1])
    return pa.ListArray.from_arrays(offsets_of(played.sum(axis=1)).astype(np.int32), names).take(index)


def tables_of(part: Part, dataset: Dataset, pattern: Pattern) -> Tables:
    """Collective."""
    vertices = dataset.vertex_table(part.positions).append_column("roles", role_lists(part.plays, pattern))
    return vertices, dataset.arc_table(part.sources, part.targets, part.arcs)


class Solution:
    """The vertices and edges that some match uses, and the roles that each vertex plays.

    If `exact` is false it may hold more than that, but has lost no match. `complete` is false after a
    timeout. `sizes` are those of the whole solution; under MPI the tables hold this rank's share.
    """

    def __init__(
        self,
        pattern: Pattern,
        dataset: Dataset,
        sizes: Sizes,
        tables: Callable[[], Tables],
        exact: bool = True,
        complete: bool = True,
        phases: list[Phase] | None = None,
    ) -> None:
        self.pattern, self.sizes, self.exact, self.complete = pattern, sizes, exact, complete
        self.phases, self.directed = phases or [], dataset.directed
        self._dataset, self._make_tables = dataset, tables
        self._whole = dataset.comm.size == 1

    @functools.cached_property
    def _tables(self) -> Tables:
        tables = self._make_tables()
        del self._make_tables  # and with it the pruned graph
        return tables

    @property
    def vertices(self) -> pa.Table:
        """id, label and roles."""
        return self._tables[0]

    @property
    def edges(self) -> pa.Table:
        """source, target, and label if the graph has edge labels."""
        return self._tables[1]

    def gather(self) -> "Solution":
        """The whole solution, on every rank. Collective."""
        if self._whole:
            return self
        vertices, edges = (allgather_table(table, self._dataset.comm) for table in self._tables)
        arguments = self.exact, self.complete, self.phases
        whole = Solution(self.pattern, self._dataset, self.sizes, lambda: (vertices, edges), *arguments)
        whole._whole = True
        return whole

    def _convert(self, library: str) -> Any:
        from gpm.io import convert

        return getattr(convert, f"to_{library}")(*self.gather()._tables, self.directed)

    def to_networkx(self) -> Any:
        """The whole solution as a NetworkX graph, with `label` and `roles` attributes. Collective."""
        return self._convert("networkx")

    def to_igraph(self) -> Any:
        return self._convert("igraph")

    def to_scipy(self) -> Any:
        """The adjacency matrix, its rows in the order of `gather().vertices`. Collective."""
        return self._convert("scipy")

    def __repr__(self) -> str:
        vertices, edges, roles = self.sizes
        kind = "exact" if self.exact else "a superset" if self.complete else "a superset, cut short"
        return (
            f"<Solution of {self.pattern}: {vertices:,} vertices, {edges:,} edges, {roles:,} roles; {kind}>"
        )
