"""Unites the solutions of a pattern's variants into one."""

from collections.abc import Callable, Sequence

import numpy as np

from gpm.engine.outcome import Part, Sizes
from gpm.engine.query import as_masks
from gpm.engine.run import Phase
from gpm.partition.dataset import Dataset
from gpm.partition.loading.routing import by_rank
from gpm.pattern.model import Pattern
from gpm.pattern.variants import Member
from gpm.results import Solution, tables_of
from gpm.wording import sizes_text

Columns = list[np.ndarray]


class PartialUnion(Solution):
    """Of the variants that were searched before a timeout. Unlike other solutions it may lack matches."""

    def gather(self) -> Solution:
        whole = super().gather()
        whole.__class__ = PartialUnion
        return whole

    def describe(self) -> str:
        """In one line, for people."""
        return f"{sizes_text(self.sizes)}; only some variants, cut short by the timeout"


def _merged(pieces: list[Columns], keys: int, combine: Sequence[np.ufunc] = ()) -> Columns:
    """One row for each value of the first `keys` columns, with the other columns combined."""
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    order = np.lexsort(columns[:keys][::-1])
    columns = [column[order] for column in columns]
    starts = np.flatnonzero(np.any([np.diff(column, prepend=-1) for column in columns[:keys]], axis=0))
    values = [how.reduceat(column, starts) for how, column in zip(combine, columns[keys:], strict=True)]
    return [column[starts] for column in columns[:keys]] + values


class _Rows:
    """Rows that are merged whenever they have doubled, so that repeats never fill the memory."""

    def __init__(self, merge: Callable[[list[Columns]], Columns]) -> None:
        self._merge, self._pending = merge, 0
        self._pieces = [[np.zeros(0, np.int64)] * 3]

    def add(self, *columns: np.ndarray) -> None:
        self._pieces.append(list(columns))
        self._pending += len(columns[0])
        if self._pending > len(self._pieces[0][0]):
            self._pieces, self._pending = [self._merge(self._pieces)], 0

    def share(self, dataset: Dataset) -> Columns:
        """Collective. Rows meet by their first key, as searches may give one vertex to different ranks."""
        comm, columns = dataset.comm, self._merge(self._pieces) if self._pending else self._pieces[0]
        if comm.size == 1:
            return columns
        order, counts = by_rank(columns[0] % comm.size, comm.size)
        return self._merge([comm.exchange([column[order] for column in columns], counts)[0]])


class Union:
    def __init__(self, pattern: Pattern, dataset: Dataset) -> None:
        self.pattern, self.dataset = pattern, dataset
        self._vertices = _Rows(lambda pieces: _merged(pieces, 1, (np.bitwise_or, np.minimum)))
        self._edges = _Rows(lambda pieces: _merged(pieces, 3))

    def add(self, part: Part, members: list[Member]) -> None:
        """The solution of one representative, for all the variants that are isomorphic to it."""
        images = zip(*(member.mapping for member in members), strict=True)
        plays = np.zeros_like(part.plays)
        for vertex, mask in enumerate(as_masks([sum(1 << v for v in set(image)) for image in images])):
            plays |= -(part.plays >> vertex & 1) & mask
        self._vertices.add(part.positions, plays, np.full(len(plays), len(members[0].removed), np.int64))
        self._edges.add(part.sources, part.targets, part.arcs)

    def solution(self, with_levels: bool, complete: bool, phases: list[Phase]) -> Solution:
        """Collective."""
        dataset = self.dataset
        positions, plays, removed = self._vertices.share(dataset)
        part = Part(positions, plays, *self._edges.share(dataset))
        vertices, edges = tables_of(part, dataset, self.pattern)
        if with_levels:
            vertices = vertices.append_column("removed", [removed])
        roles = int(np.bitwise_count(plays.view(np.uint64)).sum())
        sizes = Sizes(*map(dataset.comm.sum, (len(vertices), len(edges), roles)))
        kind = Solution if complete else PartialUnion
        return kind(self.pattern, dataset, sizes, lambda: (vertices, edges), complete, complete, phases)
