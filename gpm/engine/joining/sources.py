"""Says where each extension of a join finds its edges: in which table, and in which of its words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import joining as K
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.keys import Keys
from gpm.engine.execution import Execution
from gpm.engine.joining.hubs import KeyRanges
from gpm.engine.joining.tables import Indexes, TableContents, Tables
from gpm.memo import memoized
from gpm.pattern.shape import IdRange
from gpm.planner.joins.extensions import Extension, Problem
from gpm.planner.joins.rules import IDENTITY, Field, Key


class Source(NamedTuple):
    table: K.EdgeTable
    words: dict[Field, int]  # of a record
    vertices: Array  # see `K.ExtensionCode`
    edges: Array
    far_range: tuple[int, int]
    order_range: tuple[int, int]
    key_ranges: KeyRanges | None
    edge_keys: Array
    far_keys: Array


class Sources:
    """Collective at first use. `allowed` and `ranges` are by pattern vertex, as in a `Joiner`."""

    def __init__(
        self,
        problem: Problem,
        filters: Filters,
        keys: Keys,
        indexes: Indexes,
        execution: Execution,
        allowed: Sequence[Array | None],
        ranges: Sequence[list[IdRange]],
    ) -> None:
        self._problem, self._filters, self._keys, self._execution = problem, filters, keys, execution
        self._tables = Tables(filters, keys, indexes, execution, problem.whole)
        self._allowed, self._ranges = allowed, ranges

    @memoized
    def _flags(self, vertex: int) -> Array:
        """uint8[all positions]."""
        comm, allowed = self._execution.comm, self._allowed[vertex]
        assert allowed is not None
        flags = allowed.view(np.uint8)
        if comm.size > 1:
            flags = self._filters.xp.zeros(self._filters.dataset.vertices, np.uint8)
            flags[comm.rank :: comm.size] = allowed
            flags = comm.allreduce(flags, "max", self._filters.backend)
        return self._execution.backend.asarray(flags)

    def of(self, extension: Extension) -> Source:
        return self._source(
            extension.edge, extension.near, extension.closes, extension.by_far, extension.order
        )

    @memoized
    def _source(self, index: int, near: int, closes: bool, by_far: bool, order: Key | None) -> Source:
        problem, edge = self._problem, self._problem.edges[index]
        far, bound = edge.other(near), edge.element is not None
        edge_keys, far_keys = problem.keys_of(edge.element), [] if closes else problem.keys_of(far)
        allowed = None if closes else self._allowed[far]
        # On partitions no rank has a flag for every far end, so the table itself leaves the others out.
        far_ends = None if problem.whole else allowed
        wanted = edge.selection_from(near), bound, by_far, order, tuple(edge_keys), tuple(far_keys)
        contents = self._tables.chosen(TableContents(*wanted), far_ends is None)
        beside = (
            [key for key in edge_keys if key not in contents.edge_keys],
            far_keys[len(contents.far_keys) :],
        )
        edge_keys, far_keys = list(contents.edge_keys), list(contents.far_keys)
        (table, key_ranges), edges = self._tables.table(contents, far_ends)
        vertices = self._flags(far) if problem.whole and allowed is not None else self._tables.no_flags
        words = {Field(far): K.FAR}
        if edge.element is not None:
            words |= {
                Field(edge.element, word): at for at, word in enumerate((IDENTITY, *edge_keys), K.NUMBER)
            }
        words |= {Field(far, word): at for at, word in enumerate(far_keys, table.width - len(far_keys))}
        fields = [
            Field(one, key)
            for one, keys in zip((edge.element or 0, far), beside, strict=True)
            for key in keys
        ]
        words |= {field: at for at, field in enumerate(fields, table.width)}
        ranges = self._ranges[far] if by_far and len(vertices) else []
        far_range = (ranges[0][0], ranges[-1][1]) if ranges else (0, 0)
        order_range = (0, 0) if order is None else self._keys.column(EDGE, order)[1:3]
        columns = map(self._tables.columns, (EDGE, VERTEX), map(tuple, beside))
        return Source(table, words, vertices, edges, far_range, order_range, key_ranges, *columns)
