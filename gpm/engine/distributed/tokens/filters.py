"""Keeps each root's Bloom filter at its owner, and hands it to the ranks whose tokens would repay it.

So no rank handles the filters of all, and a filter is never sent to save less than its own size.
"""

import numpy as np

from gpm.cuda_kernels.bloom import HALF, LOW_HALF, Blooms, fill_filters
from gpm.cuda_kernels.csr import OWNER_MASK
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.compact import join_runs
from gpm.partition.csr import Partition
from gpm.planner import costs


class BloomFilters:
    """Of one batch of roots and one depth. `room` bounds the words that a rank sends or gets at once."""

    def __init__(self, graph: Partition, room: int) -> None:
        self.graph, self.backend, self.xp, self.room = graph, graph.backend, graph.backend.xp, room
        self._places = self.xp.zeros(graph.size, np.int64)  # as in `Blooms`, but by local vertex
        self._roots = self._words = self._places[:0]

    def begin(self, roots: Array, sizes: Array) -> None:
        """Give these owned vertices empty filters of so many words, and take away the last batch's."""
        starts = offsets_of(self.backend, sizes)
        self._places[self._roots] = 0
        self._places[roots] = starts[:-1] << HALF | sizes
        self._roots, self._words = roots, self.xp.zeros(int(starts[-1]), np.int64)

    def fill(self, pairs: Array) -> None:
        self.backend.launch(fill_filters, len(pairs), pairs, self._places, self._words, cost=8)

    def _sums(self, values: Array, counts: np.ndarray) -> np.ndarray:
        """Of values that are grouped by rank."""
        bounds = self.backend.upload(np.concatenate([[0], np.cumsum(counts)]))
        return np.diff(self.backend.download(offsets_of(self.backend, values)[bounds]))

    def _granted(self, roots: Array, worth: Array, counts: np.ndarray) -> tuple[Array, Array]:
        """The starts and sizes of the filters that other ranks ask for. A refused one has size 0."""
        xp, backend = self.xp, self.backend
        places = self._places[xp.searchsorted(self.graph.addresses, roots)]
        sizes = xp.where(places & LOW_HALF <= worth, places & LOW_HALF, 0)
        share = self.room // self.graph.comm.size
        if int(sizes.sum()) > share:
            ends, firsts = offsets_of(backend, sizes), backend.upload(np.cumsum(counts) - counts)
            its_first = firsts[xp.searchsorted(firsts, xp.arange(len(sizes)), side="right") - 1]
            sizes[ends[1:] - ends[its_first] > share] = 0
        return places >> HALF, sizes

    def blooms(self, roots: Array, slots: Array) -> Blooms:
        """Collective. For tokens with these roots, which are about to scan so many slots each."""
        xp, backend, comm = self.xp, self.backend, self.graph.comm
        heads = xp.ones(len(roots), np.bool_)  # tokens of one root mostly come in a run
        heads[1:] = roots[1:] != roots[:-1]
        distinct, of_run = xp.unique(roots[heads], return_inverse=True)
        of_token = of_run[xp.cumsum(heads) - 1]
        worth = xp.zeros(len(distinct), np.int64)
        xp.add.at(worth, of_token, slots * costs.FILTER_WORDS_PER_SLOT)
        wanted = xp.flatnonzero(worth >= costs.FEWEST_FILTER_WORDS)
        order, asking = by_rank(distinct[wanted] & OWNER_MASK, comm.size, backend)
        wanted = wanted[order]

        (theirs, their_worth), asked = comm.exchange([distinct[wanted], worth[wanted]], asking, backend)
        starts, granted = self._granted(theirs, their_worth, asked)
        (sizes,), _ = comm.exchange([granted.astype(np.int32)], asked, backend, receiving=asking)
        out, sending = join_runs(backend, self._words, starts, granted), self._sums(granted, asked)
        (words,), _ = comm.exchange([out], sending, backend, receiving=self._sums(sizes, asking))

        places = xp.zeros(len(distinct), np.int64)
        places[wanted] = xp.where(sizes > 0, offsets_of(backend, sizes)[:-1] << HALF | sizes, 0)
        return Blooms(words, places[of_token])
