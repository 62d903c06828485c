"""From where matches put the pattern's edges to the rows of the input that lie there. All collective."""

from collections.abc import Callable, Sequence

import numpy as np

from gpm.engine.attributes.columns import Columns, flags_of
from gpm.engine.attributes.filters import Filters
from gpm.engine.encoding.query import Query
from gpm.engine.rows.grouping import Groups, sent_by, stable_order
from gpm.partition.dataset import expand
from gpm.partition.loading.routing import by_rank
from gpm.partition.loading.sorting import inverse, run_starts
from gpm.partition.tables import offsets_of
from gpm.planner.joins.edges import EdgeTest, JoinEdge

TESTS_PER_WORD = 31  # each has two bits


def at_rows(
    columns: Columns, numbers: np.ndarray, answer: Callable[[np.ndarray], list[np.ndarray]]
) -> list[np.ndarray]:
    """For any edges, what `answer` says on the rank that holds each, given indices into its own rows."""
    comm = columns.comm
    if comm.size == 1:
        return answer(numbers)
    starts = offsets_of(comm.allgather(np.array([len(columns.rows.sources)], np.int64)))
    order, counts = by_rank(np.searchsorted(starts, numbers, "right") - 1, comm.size)
    (asked,), asking = comm.exchange([numbers[order]], counts)
    answers, _ = comm.exchange(answer(asked - starts[comm.rank]), asking)
    return [column[inverse(order)] for column in answers]


def rows_between(columns: Columns, low: np.ndarray, high: np.ndarray, *more: np.ndarray) -> list[np.ndarray]:
    """For each row between each of some pairs of positions: its number, and then the pair's `more`."""
    comm, rows, vertices = columns.comm, columns.rows, columns.dataset.vertices
    if comm.size == 1:
        touched = np.zeros(vertices, np.bool_)
        touched[low] = touched[high] = True
        own = np.flatnonzero(touched[rows.sources])
        own = own[touched[rows.targets[own]]]
    else:
        own = np.arange(len(rows.sources))
    ends = rows.sources[own], rows.targets[own]
    lower, higher = np.minimum(*ends), np.maximum(*ends)
    keys, numbers = sent_by(lower, [lower // comm.size * vertices + higher, own + columns.first_row], comm)
    wanted, *carried = sent_by(low, [low // comm.size * vertices + high, *more], comm)
    order = stable_order([keys])
    starts = np.flatnonzero(run_starts(keys[order]))
    by_key = stable_order([wanted])  # sorted keys are found many times faster
    pairs, places = expand(np.append(starts, len(keys)), np.searchsorted(keys[order[starts]], wanted[by_key]))
    return [numbers[order[places]], *(column[by_key[pairs]] for column in carried)]


def rows_of_arcs(
    query: Query, sources: np.ndarray, targets: np.ndarray, arcs: np.ndarray, *more: np.ndarray
) -> list[np.ndarray]:
    """Likewise for each row that an arc of the searched graph stands for. An arc is seen from its source."""
    columns = query.columns
    directions, classes = query.dataset.arcs[arcs].T
    ascends = np.where(sources < targets, directions, -directions)
    low, high = np.minimum(sources, targets), np.maximum(sources, targets)
    numbers, ascends, classes, *carried = rows_between(
        columns, low, high, ascends, np.ascontiguousarray(classes), *more
    )
    rows = columns.rows
    labels = query.refinement.row_classes if query.refinement else rows.labels
    own_classes, own_ascends = at_rows(
        columns, numbers, lambda own: [labels[own], np.sign(rows.targets[own] - rows.sources[own])]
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
        self._filters, self._tests = filters, list(tests)
        self._words = max(1, -(-len(tests) // TESTS_PER_WORD))
        self._pairs, self._rows = Groups(2 + self._words, [np.add]), Groups(1 + self._words, [np.add])

    def _masks(self, edge: JoinEdge, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """int64[words, matches], of an edge that is not bound."""
        outward, inward = edge.selection
        assert outward is not None
        word, place = divmod(self._tests.index(outward.tests[0]), TESTS_PER_WORD)
        masks = np.zeros((self._words, len(sources)), np.int64)
        masks[word] = (3 if inward else np.where(sources < targets, 1, 2)) << 2 * place
        return masks

    def add_rows(self, numbers: np.ndarray) -> None:
        self._rows.add(numbers, *np.zeros((self._words, len(numbers)), np.int64), np.ones_like(numbers))

    def add_pairs(self, edge: JoinEdge, sources: np.ndarray, targets: np.ndarray) -> None:
        ends = np.minimum(sources, targets), np.maximum(sources, targets)
        self._pairs.add(*ends, *self._masks(edge, sources, targets), np.ones_like(sources))

    def add_matches(self, edges: Sequence[JoinEdge], batch: np.ndarray, homomorphic: bool) -> None:
        """`edges` are the required ones."""
        ends = [
            (np.minimum(batch[e.source], batch[e.target]), np.maximum(batch[e.source], batch[e.target]))
            for e in edges
        ]
        free = {
            i: self._masks(e, batch[e.source], batch[e.target])
            for i, e in enumerate(edges)
            if e.element is None
        }
        ones = np.ones(batch.shape[1], np.int64)
        for index, (edge, (low, high)) in enumerate(zip(edges, ends, strict=True)):
            masks, first = np.zeros((self._words, len(ones)), np.int64), np.ones(len(ones), np.bool_)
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

    def _fitting(self, numbers: np.ndarray, masks: list[np.ndarray]) -> np.ndarray:
        """Whether each row passes a test of its mask."""
        rows, passing = self._filters.columns.rows, [self._filters.rows(test) for test in self._tests]

        def own_masks(own: np.ndarray) -> list[np.ndarray]:
            found, way = (
                np.zeros((self._words, len(own)), np.int64),
                np.where(rows.sources[own] < rows.targets[own], 1, 2),
            )
            for index, flags in enumerate(passing):
                word, place = divmod(index, TESTS_PER_WORD)
                found[word] |= (way if flags is None else way * flags_of(flags.take(own))) << 2 * place
            return list(found)

        return (np.array(at_rows(self._filters.columns, numbers, own_masks)) & np.array(masks)).any(axis=0)

    def totals(self) -> list[np.ndarray]:
        """This rank's share: ascending numbers, and their matches."""
        columns, totals = self._filters.columns, Groups(1, [np.add])
        numbers, *masks, counts = self._rows.merged()
        alone = ~self._fitting(numbers, masks)
        totals.add(numbers[alone], counts[alone])
        pairs = self._pairs.merged()
        if columns.comm.any(len(pairs[0]) > 0):
            numbers, *masks, counts = rows_between(columns, *pairs)
            fitting = self._fitting(numbers, masks)
            totals.add(numbers[fitting], counts[fitting])
        return totals.shared(columns.comm)
