"""Gives roles only to the vertices whose neighbours have the labels for them, without reading a row.

That is most of what the first round of local checking does. See cuda_kernels/pruning/neighbour_labels.py.
"""

import bisect
import collections
import itertools
import weakref

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.neighbour_labels import ANYTHING, Demands, filter_roles, find_signatures
from gpm.engine.encoding.query import Query, as_mask
from gpm.partition.csr import Partition
from gpm.pattern.masks import bits
from gpm.pattern.shape import IdRange

WORD_BITS, WIDEST_BUCKET = 64, 16
VERTICES_PER_BLOCK = 2048


class Signatures:
    """Of one graph's local vertices. A label's are found when a query first names it. Collective."""

    def __init__(self, graph: Partition, label_starts: np.ndarray) -> None:
        self._positions, self._starts = label_starts.tolist(), graph.first_at(label_starts)
        labels = len(label_starts) - 1
        self._width = min(WIDEST_BUCKET, max(1, WORD_BITS // labels))
        self._lowest = np.arange(labels) % (WORD_BITS // self._width) * self._width  # by label
        self._buckets = graph.backend.upload(np.repeat(self._lowest.astype(np.uint8), np.diff(self._starts)))
        self._missing = np.ones(labels, np.bool_)
        self.words = graph.backend.xp.full(graph.size, ANYTHING, np.int64)

    def _labels(self, id_range: IdRange) -> slice:
        start, stop = id_range
        return slice(bisect.bisect(self._positions, start) - 1, bisect.bisect_left(self._positions, stop))

    def find(self, graph: Partition, ranges: list[IdRange]) -> None:
        """For at least these positions."""
        found = False
        for labels in map(self._labels, ranges):
            if self._missing[labels].any():
                first, stop = int(self._starts[labels.start]), int(self._starts[labels.stop])
                whole = graph.owned if graph.comm.size == 1 else graph.has_whole_row()
                arguments = graph.rows, whole, self._buckets, self._width, first, self.words
                graph.backend.launch(find_signatures, stop - first, *arguments, cost=16)
                self._missing[labels], found = False, True
        if found and graph.comm.size > 1:
            graph.halo.refresh(self.words)

    def needed(self, neighbours: list[list[IdRange]], distinct: bool) -> int:
        """The least signature with neighbours among these positions. Only those of a single label count."""
        outer_ranges = [self._labels((ranges[0][0], ranges[-1][1])) for ranges in neighbours]
        buckets = collections.Counter(
            self._lowest.item(h.start) for h in outer_ranges if h.stop == h.start + 1
        )
        most = self._width if distinct else 1
        return sum((1 << min(count, most)) - 1 << lowest for lowest, count in buckets.items())


_SIGNATURES: "weakref.WeakKeyDictionary[Partition, Signatures]" = weakref.WeakKeyDictionary()


def filtered_roles(query: Query, graph: Partition, ranges: list[list[IdRange]]) -> Array:
    """Collective. `ranges` are the roles' local vertices."""
    if graph not in _SIGNATURES:
        _SIGNATURES[graph] = Signatures(graph, query.dataset.label_starts)
    signatures, backend, runs = _SIGNATURES[graph], graph.backend, []
    for role, leader in enumerate(query.leaders):
        neighbours = [query.ranges[query.role_of[other]] for other in bits(query.subpattern.adjacent[leader])]
        # A leaf is reached from the neighbour that it needs, and is quicker to count if all may play it.
        needed = signatures.needed(neighbours, not query.semantics.homomorphic) if len(neighbours) > 1 else 0
        if needed:
            signatures.find(graph, query.ranges[role])
        runs += [(*id_range, as_mask(1 << role), as_mask(needed)) for id_range in ranges[role]]
    ends = list(itertools.chain(*itertools.chain(*ranges)))
    first, block = min(ends), min(backend.grain, VERTICES_PER_BLOCK)
    demands = Demands(*map(backend.upload, np.array(runs, np.int64).T.copy()))
    blocks, roles = -((first - max(ends)) // block), backend.xp.zeros(graph.size, np.int64)
    backend.launch(filter_roles, blocks, signatures.words, demands, first, block, roles, cost=block)
    return roles
