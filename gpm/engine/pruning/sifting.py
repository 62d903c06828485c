"""Gives roles only to the vertices whose neighbours have the labels for them, without reading a row.

That is most of what the first round of local checking does. See cuda_kernels/pruning/profiles.py.
"""

import bisect
import collections
import itertools
import weakref

import numpy as np

from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.profiles import ANYTHING, Demands, find_profiles, sift_roles
from gpm.engine.encoding.query import Query, as_mask
from gpm.partition.csr import Partition
from gpm.pattern.masks import bits
from gpm.pattern.shape import Span

WORD_BITS, WIDEST_BUCKET = 64, 16
VERTICES_PER_BLOCK = 2048


class Profiles:
    """Of one graph's local vertices. A label's are found when a query first names it. Collective."""

    def __init__(self, graph: Partition, label_starts: np.ndarray) -> None:
        self._positions, self._starts = label_starts.tolist(), graph.first_at(label_starts)
        labels = len(label_starts) - 1
        self._width = min(WIDEST_BUCKET, max(1, WORD_BITS // labels))
        self._lowest = np.arange(labels) % (WORD_BITS // self._width) * self._width  # by label
        self._buckets = graph.backend.upload(np.repeat(self._lowest.astype(np.uint8), np.diff(self._starts)))
        self._missing = np.ones(labels, np.bool_)
        self.words = graph.backend.xp.full(graph.size, ANYTHING, np.int64)

    def _labels(self, span: Span) -> slice:
        start, stop = span
        return slice(bisect.bisect(self._positions, start) - 1, bisect.bisect_left(self._positions, stop))

    def find(self, graph: Partition, spans: list[Span]) -> None:
        """For at least these positions."""
        found = False
        for labels in map(self._labels, spans):
            if self._missing[labels].any():
                first, stop = int(self._starts[labels.start]), int(self._starts[labels.stop])
                whole = graph.owned if graph.comm.size == 1 else graph.has_whole_row
                arguments = graph.rows, whole, self._buckets, self._width, first, self.words
                graph.backend.launch(find_profiles, stop - first, *arguments, cost=16)
                self._missing[labels], found = False, True
        if found and graph.comm.size > 1:
            graph.halo.refresh(self.words)

    def needed(self, neighbours: list[list[Span]], distinct: bool) -> int:
        """The least profile with neighbours among these positions. Only those of a single label count."""
        hulls = [self._labels((spans[0][0], spans[-1][1])) for spans in neighbours]
        buckets = collections.Counter(self._lowest.item(h.start) for h in hulls if h.stop == h.start + 1)
        most = self._width if distinct else 1
        return sum((1 << min(count, most)) - 1 << lowest for lowest, count in buckets.items())


_PROFILES: "weakref.WeakKeyDictionary[Partition, Profiles]" = weakref.WeakKeyDictionary()


def sifted_roles(query: Query, graph: Partition, spans: list[list[Span]]) -> Array:
    """Collective. `spans` are the roles' local vertices."""
    if graph not in _PROFILES:
        _PROFILES[graph] = Profiles(graph, query.dataset.label_starts)
    profiles, backend, runs = _PROFILES[graph], graph.backend, []
    for role, leader in enumerate(query.leaders):
        neighbours = [query.spans[query.role_of[other]] for other in bits(query.subpattern.adjacent[leader])]
        # A leaf is reached from the neighbour that it needs, and is quicker to count if all may play it.
        needed = profiles.needed(neighbours, not query.semantics.homomorphic) if len(neighbours) > 1 else 0
        if needed:
            profiles.find(graph, query.spans[role])
        runs += [(*span, as_mask(1 << role), as_mask(needed)) for span in spans[role]]
    ends = list(itertools.chain(*itertools.chain(*spans)))
    first, block = min(ends), min(backend.grain, VERTICES_PER_BLOCK)
    demands = Demands(*map(backend.upload, np.array(runs, np.int64).T.copy()))
    blocks, roles = -((first - max(ends)) // block), backend.xp.zeros(graph.size, np.int64)
    backend.launch(sift_roles, blocks, profiles.words, demands, first, block, roles, cost=block)
    return roles
