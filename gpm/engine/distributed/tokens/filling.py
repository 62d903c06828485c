"""Short paths from a root that reach all of a depth's candidates, to fill its Bloom filters."""

import itertools

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.bloom import MOST_WORDS, pack_pairs
from gpm.cuda_kernels.csr import OWNER_MASK, POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.engine.distributed.tokens.filters import BloomFilters
from gpm.engine.distributed.tokens.flow import TokenFlow
from gpm.engine.distributed.tokens.stages import Payload
from gpm.engine.encoding.encode import Encoder
from gpm.pattern.masks import mask_of
from gpm.planner import costs
from gpm.planner.orders.matching_order import TABLE, MatchingOrder

FILTERS_SHARE = 1 / 16  # of the budget: for a batch's own filters, those sent, and those received
MOST_ROOM = 1 << 30  # words, so that a place fits in half a word
PAIRS_PER_WORD = 5


class FilterFiller:
    """Every method is collective."""

    def __init__(self, encoder: Encoder, path: tuple[int, ...], room: int) -> None:
        self.candidates, self.depth = encoder.candidates, encoder.depth_of[path[-1]]
        self.backend, self.xp = self.candidates.backend, self.candidates.xp
        edges = list(itertools.pairwise(path))
        arm = encoder.subpattern.part(edges).within(mask_of(path)).seeded(path[:1])
        pivots = {vertex: pivot for pivot, vertex in edges}
        visits = dict.fromkeys(path[2:], encoder.order.visits.get(TABLE, 0.0))
        its_encoder = Encoder(MatchingOrder(arm, path, pivots, visits), self.candidates)
        self._counting = TokenFlow(its_encoder, Payload(T.WAYS))
        self._reaching = TokenFlow(its_encoder, Payload(T.NOTHING, outputs=1 << len(edges)))
        self.filters = BloomFilters(self.candidates.graph, room)
        self.sizes = self.xp.zeros(self.candidates.graph.size, np.int64)  # the words that a root needs

    def measure(self, roots: Array) -> None:
        """Find the `sizes` of these owned vertices."""
        flow = self._counting
        for turn in range(turns := flow.batches_for(len(roots))):
            for weights, seeds in flow.at_home(flow.from_seeds(roots[turn::turns])):
                self.xp.add.at(self.sizes, seeds, weights)
        self.sizes[roots] = self.xp.clip(self.sizes[roots] // PAIRS_PER_WORD + 1, 1, MOST_WORDS)

    def fill(self, roots: Array) -> None:
        """Make the filters of these roots. If they do not fit, they are made smaller and so pass more."""
        sizes, flow = self.sizes[roots], self._reaching
        excess = -(-int(sizes.sum()) // self.filters.room)
        self.filters.begin(roots, -(-sizes // max(1, excess)))
        for ends, seeds in flow.from_seeds(roots):
            pairs = self.xp.empty((1, len(ends)), np.int64)
            self.backend.launch(pack_pairs, len(ends), seeds >> POSITION_SHIFT, ends, pairs[0])
            for (arrived,) in flow.exchange.send_to(pairs, seeds & OWNER_MASK):
                self.filters.fill(arrived)


def fillers_of(encoder: Encoder) -> list[FilterFiller]:
    """For the depths that close a cycle at the root, if filters are worth their cost."""
    order, root = encoder.order, encoder.order.vertices[0]
    if order.cost < costs.BLOOM_WORTHY_COST:
        return []
    paths: list[tuple[int, ...]] = [
        (root, vertex)
        for vertex, step in zip(order.vertices, encoder.steps, strict=True)
        if step[P.PARENTS] & 1 and step[P.PIVOT]
    ]
    if order.wedge:
        paths.append((root, order.wedge.middle, order.wedge.far))
    words = min(MOST_ROOM, int(encoder.candidates.execution.memory * FILTERS_SHARE) // 8)
    return [FilterFiller(encoder, path, max(1, words // len(paths))) for path in paths]
