"""Hands the seeds that lack a witness to `Rounds`, in groups that are neither too small nor too large."""

from collections.abc import Iterator, Sequence

from gpm.cuda_kernels.jit import Array
from gpm.engine.distributed.pulling.rounds import EffortLimit, Rounds, Seeded
from gpm.engine.encoding.seeds import first_slots, owned_roots
from gpm.engine.pruning.candidates import Candidates
from gpm.planner import costs
from gpm.planner.orders.matching_order import MatchingOrder

SEEDS_SHARE = 0.25  # of the budget
SEED_BYTES = 48  # while they are sorted


def _seeds(
    candidates: Candidates, order: MatchingOrder, confirmed: Array, used: Array | None
) -> Iterator[Array]:
    if len(order.subpattern.seeds) == 1:
        yield owned_roots(candidates, order, confirmed)
        return
    most = max(1, int(candidates.execution.memory * SEEDS_SHARE) // SEED_BYTES)
    for slots in first_slots(candidates, order, most, used):  # those to one neighbour need the same page
        yield slots[candidates.xp.argsort(candidates.graph.rows.neighbours[slots])]


def find_witnesses(
    candidates: Candidates,
    orders: Sequence[MatchingOrder],
    confirmed: Array,
    used: Array | None,
    limit: EffortLimit | None,
) -> Iterator[None]:
    """Collective. Yields after each order during which some were found, for the caller to pass them on.

    Matching orders with few seeds go together, as each round costs a latency.
    """
    group: list[Seeded] = []
    size = 0
    for order in orders:
        searched = False
        for seeds in _seeds(candidates, order, confirmed, used):
            candidates.execution.check()
            if most := candidates.graph.comm.max(len(seeds)):
                group.append(Seeded(order, seeds))
                size += most
            if size >= costs.SEEDS_TOGETHER:
                Rounds(candidates, group, confirmed, used, limit).finish()
                group, size, searched = [], 0, True
        if searched:
            yield
    if group:
        Rounds(candidates, group, confirmed, used, limit).finish()
        yield
