"""From where matches put the pattern's edges to the rows of the input that lie there. All collective."""

from collections.abc import Sequence

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import Columns
from gpm.engine.attributes.filters import Filters
from gpm.engine.encoding.query import Query
from gpm.partition.arrays.basics import expand, run_starts
from gpm.partition.arrays.exchanging import sent_by
from gpm.partition.arrays.grouping import Groups
from gpm.partition.arrays.sorting import stable_order
from gpm.planner.joins.edges import EdgeTest, JoinEdge

TESTS_PER_WORD = 31  # each has two bits


def rows_between(columns: Columns, low: Array, high: Array, *more: Array) -> list[Array]:
    """For each row between each of some pairs of positions: its number, and then the pair's `more`."""
    comm, rows, vertices = columns.comm, columns.rows, columns.dataset.vertices
    backend, xp = columns.backend, columns.backend.xp
    if comm.size == 1:
        touched = xp.zeros(vertices, np.bool_)
        touched[low] = touched[high] = True
        own = xp.flatnonzero(touched[rows.sources])
        own = own[touched[rows.targets[own]]]
    else:
        own = xp.arange(len(rows.sources))
    ends = rows.sources[own], rows.targets[own]
    lower, higher = xp.minimum(*ends), xp.maximum(*ends)
    held = [lower // comm.size * vertices + higher, own + columns.first_row]
    keys, numbers = sent_by(lower, held, comm, backend)
    wanted, *carried = sent_by(low, [low // comm.size * vertices + high, *more], comm, backend)
    order = stable_order([keys], backend)
    starts = xp.flatnonzero(run_starts([keys[order]], backend))
    by_key = stable_order([wanted], backend)  # sorted keys are found many times faster
    groups = xp.searchsorted(keys[order[starts]], wanted[by_key])
    pairs, places = expand(xp.append(starts, len(keys)), groups, backend)
    return [numbers[order[places]], *(column[by_key[pairs]] for column in carried)]


def rows_of_arcs(query: Query, sources: Array, targets: Array, arcs: Array, *more: Array) -> list[Array]:
    """Likewise for each row that an arc of the searched graph stands for. An arc is seen from its source."""
    columns, xp = query.columns, query.columns.backend.xp
    directions, classes = (columns.backend.upload(column)[arcs] for column in query.dataset.arcs.T)
    ascends = xp.where(sources < targets, directions, -directions)
    low, high = xp.minimum(sources, targets), xp.maximum(sources, targets)
    numbers, ascends, classes, *carried = rows_between(columns, low, high, ascends, classes, *more)
    rows = columns.rows
    labels = query.refinement.row_classes if query.refinement else rows.labels
    own_classes, own_ascends = columns.at_rows(
        numbers, lambda own: [labels[own], xp.sign(rows.targets[own] - rows.sources[own])]
    )
    fitting = (own_classes == classes) & ((ascends == 0) | (ascends == own_ascends))
    return [column[fitting] for column in (numbers, *carried)]


class RowTally:
    """Counts the matches that use each row.

    A bound edge uses its own row, and another uses every row that fits it between its ends. A match counts
    once for a row, so a pair of ends comes with the *mask* of all tests that the match puts there. That has
    two bits for each test: for rows that lead to the higher position, and for those that lead to the lower.
    """

    def __init__(self, filters: Filters, tests: Sequence[EdgeTest]) -> None:
        self._filters, self._tests, self._xp = filters, list(tests), filters.xp
        self._words = max(1, -(-len(tests) // TESTS_PER_WORD))
        self._pairs, self._rows = (Groups(keys + self._words, [np.add], filters.backend) for keys in (2, 1))

    def _masks(self, edge: JoinEdge, sources: Array, targets: Array) -> Array:
        """int64[words, matches], of an edge that is not bound."""
        outward, inward = edge.selection
        assert outward is not None
        word, place = divmod(self._tests.index(outward.tests[0]), TESTS_PER_WORD)
        masks = self._xp.zeros((self._words, len(sources)), np.int64)
        masks[word] = (3 if inward else self._xp.where(sources < targets, 1, 2)) << 2 * place
        return masks

    def add_rows(self, numbers: Array) -> None:
        self._rows.add(
            numbers, *self._xp.zeros((self._words, len(numbers)), np.int64), self._xp.ones_like(numbers)
        )

    def add_pairs(self, edge: JoinEdge, sources: Array, targets: Array) -> None:
        ends = self._xp.minimum(sources, targets), self._xp.maximum(sources, targets)
        self._pairs.add(*ends, *self._masks(edge, sources, targets), self._xp.ones_like(sources))

    def add_matches(self, edges: Sequence[JoinEdge], batch: Array, homomorphic: bool) -> None:
        """`edges` are the required ones."""
        ends = [
            (
                self._xp.minimum(batch[e.source], batch[e.target]),
                self._xp.maximum(batch[e.source], batch[e.target]),
            )
            for e in edges
        ]
        free = {
            i: self._masks(e, batch[e.source], batch[e.target])
            for i, e in enumerate(edges)
            if e.element is None
        }
        ones = self._xp.ones(batch.shape[1], np.int64)
        for index, (edge, (low, high)) in enumerate(zip(edges, ends, strict=True)):
            masks, first = (
                self._xp.zeros((self._words, len(ones)), np.int64),
                self._xp.ones(len(ones), np.bool_),
            )
            for other, own in free.items():
                if homomorphic or {*edges[other][:2]} == {*edge[:2]}:
                    together = (low == ends[other][0]) & (high == ends[other][1])
                    masks |= own * together
                    if other < index:
                        first &= ~together
            if edge.element is None:
                self._pairs.add(low[first], high[first], *masks[:, first], ones[first])
            else:
                self._rows.add(batch[edge.element], *masks, ones)

    def _fitting(self, numbers: Array, masks: list[Array]) -> Array:
        """Whether each row passes a test of its mask."""
        rows, passing = self._filters.columns.rows, [self._filters.rows(test) for test in self._tests]

        def own_masks(own: Array) -> list[Array]:
            found, way = (
                self._xp.zeros((self._words, len(own)), np.int64),
                self._xp.where(rows.sources[own] < rows.targets[own], 1, 2),
            )
            for index, flags in enumerate(passing):
                word, place = divmod(index, TESTS_PER_WORD)
                found[word] |= (way if flags is None else way * flags[own]) << 2 * place
            return list(found)

        own = self._filters.columns.at_rows(numbers, own_masks)
        return (self._xp.stack(own) & self._xp.stack(masks)).any(axis=0)

    def totals(self) -> list[Array]:
        """This rank's share: ascending numbers, and their matches."""
        columns, totals = self._filters.columns, Groups(1, [np.add], self._filters.backend)
        numbers, *masks, counts = self._rows.merged()
        alone = ~self._fitting(numbers, masks)
        totals.add(numbers[alone], counts[alone])
        pairs = self._pairs.merged()
        if columns.comm.any(len(pairs[0]) > 0):
            numbers, *masks, counts = rows_between(columns, *pairs)
            fitting = self._fitting(numbers, masks)
            totals.add(numbers[fitting], counts[fitting])
        return totals.shared(columns.comm)
