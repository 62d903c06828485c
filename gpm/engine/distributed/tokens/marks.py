"""Sends what witnesses have used to the ranks that hold it: roles to their vertices, and kinds to slots."""

from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.csr import HUB_FLAG, OWNER_MASK
from gpm.cuda_kernels.jit import Array
from gpm.engine.distributed.exchange import Exchange, batch_capacity
from gpm.engine.encoding.query import as_mask
from gpm.engine.pruning.candidates import Candidates
from gpm.pattern.masks import bits
from gpm.planner.orders.matching_order import MatchingOrder

MARK_COLUMNS = 3  # see `record_marks`


def _send(candidates: Candidates, batches: Iterator[Array], confirmed: Array, used: Array) -> None:
    def homes(batch: Array) -> Array:
        return candidates.xp.where((batch[0] & HUB_FLAG) != 0, batch[1], batch[0]) & OWNER_MASK

    exchange = Exchange(candidates, batch_capacity(candidates.execution, MARK_COLUMNS))
    for batch in exchange.send(batches, MARK_COLUMNS, homes):
        candidates.backend.launch(
            T.record_marks, batch.shape[1], candidates.shard, batch, confirmed, used, cost=30
        )


def record_matches(
    candidates: Candidates, order: MatchingOrder, matches: Array, confirmed: Array, used: Array
) -> None:
    """Collective. Confirm every role of the matches, and both slots of every edge."""
    xp, subpattern = candidates.xp, order.subpattern
    depth_of = {vertex: depth for depth, vertex in enumerate(order.vertices)}
    marks = [(depth, depth, as_mask(subpattern.roles[v])) for v, depth in depth_of.items()]
    marks += [
        (depth, depth_of[w], subpattern.links[v][w][0].kind)
        for v, depth in depth_of.items()
        for w in bits(subpattern.adjacent[v])
    ]
    sources, targets, values = candidates.backend.upload(np.array(marks, np.int64).T.copy())
    step = max(1, batch_capacity(candidates.execution, MARK_COLUMNS) // len(marks))

    def batches() -> Iterator[Array]:
        for start in range(0, matches.shape[1], step):
            part = matches[:, start : start + step]
            what = xp.repeat(values, part.shape[1])
            yield xp.stack([part[sources].reshape(-1), part[targets].reshape(-1), what])

    _send(candidates, batches(), confirmed, used)


def mirror_slots(candidates: Candidates, used: Array) -> None:
    """Collective. For each slot that is marked from one end only, with 1, mark the opposite one."""
    graph, xp, reverse = candidates.graph, candidates.xp, candidates.query.reverse.tolist()
    step = batch_capacity(candidates.execution, MARK_COLUMNS)

    def batches() -> Iterator[Array]:
        for kind, flags in enumerate(used):
            for start in range(0, graph.slots, step):
                slots = xp.flatnonzero(flags[start : start + step] == 1) + start
                flags[slots] = 2
                ends = graph.addresses[graph.rows.neighbours[slots]], graph.addresses[graph.sources(slots)]
                yield xp.stack([*ends, xp.full(len(slots), reverse[kind], np.int64)])

    _send(candidates, batches(), candidates.roles, used)
