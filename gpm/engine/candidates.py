"""What is left of the graph during one query: a partition, and the roles that each vertex may still play."""

import functools
from collections.abc import Iterable

import numpy as np

from cuda_kernels.edges import Sieve, flag_passing
from cuda_kernels.jit import Array
from cuda_kernels.survey import Survey, survey_roles
from gpm.engine.cuts import Cuts
from gpm.engine.query import Query, as_masks
from gpm.engine.run import Run
from gpm.pattern.template import Link
from gpm.pattern.walks import Statistics
from partition.compact import compact
from partition.csr import Partition
from partition.redistribute import rebalance, replicate

FEWEST_SAMPLES, MOST_SAMPLES = 16, 256
SLOTS_PER_SAMPLE = 4096
CUTS_SHARE = 0.25  # of the budget
FIXED_POINT = 1024  # sums cross ranks as integers, so that every rank gets the very same plan


class Candidates:
    """Either partitioned like the graph, or *replicated*: the same whole graph on every rank of the run.

    `confirmed` and `used` exist during certification: the roles, and the slots by kind, with a witness.
    """

    def __init__(self, query: Query, run: Run, graph: Partition, roles: Array | None = None) -> None:
        self.query, self.run, self.backend, self.xp = query, run, run.backend, run.backend.xp
        self.confirmed: Array | None = None
        self.used: Array | None = None
        self.tight = False  # no role was lost since the last compaction
        self._move(graph, self.xp.zeros(graph.size, np.int64) if roles is None else roles)
        if roles is None:
            by_span: dict[tuple[int, int], int] = {}
            for role, spans in enumerate(self.spans if not query.impossible else ()):
                for span in spans:
                    by_span[span] = by_span.get(span, 0) | 1 << role
            for (start, stop), mask in zip(by_span, as_masks(list(by_span.values())).tolist(), strict=True):
                self.roles[start:stop] |= mask

    def _move(self, graph: Partition, roles: Array) -> None:
        self.graph, self.roles, self.cuts = graph, roles, Cuts(graph, int(self.run.memory * CUTS_SHARE))
        ends = iter(
            graph.first_at(np.array([span for spans in self.query.spans for span in spans]).ravel()).tolist()
        )
        self.spans = [[(next(ends), next(ends)) for _ in spans] for spans in self.query.spans]
        # By role, the local vertices [low, high) that hold all its candidates.
        self.low = [spans[0][0] if spans else 0 for spans in self.spans]
        self.high = [spans[-1][1] if spans else 0 for spans in self.spans]
        self.__dict__.pop("statistics", None)

    def changed(self) -> None:
        """Call after taking roles away."""
        self.tight = False
        self.__dict__.pop("statistics", None)

    @property
    def replicated(self) -> bool:
        return self.graph.comm.size < self.run.comm.size

    def alive(self) -> Array:
        """The local vertices that have a role."""
        low, high = min(self.low), max(self.high)
        return self.xp.flatnonzero(self.roles[low:high] != 0) + low

    def playing(self, roles: int, values: Array | None = None) -> Array:
        """The local vertices that have all these roles, in `values` if given."""
        low, high = self.hull(roles)
        mask = as_masks([roles]).item()
        return (
            self.xp.flatnonzero(((self.roles if values is None else values)[low:high] & mask) == mask) + low
        )

    def hull(self, roles: int) -> tuple[int, int]:
        """A range that holds every vertex with all these roles."""
        role = roles.bit_length() - 1
        low, high = self.low[role], self.high[role]
        if roles != 1 << role:
            other_low, other_high = self.hull(roles ^ 1 << role)
            low, high = max(low, other_low), min(high, other_high)
        return low, max(low, high)

    def sizes(self) -> tuple[int, int]:
        """This rank's share of the vertices with a role, and of the slots not yet eliminated."""
        if self.replicated and self.run.comm.rank:
            return 0, 0
        alive = self.roles != 0 if self.graph.comm.size == 1 else (self.roles != 0) & self.graph.owned
        slots = self.graph.slots if self.used is None or not self.exact_edges else self.used_slots()
        return int(self.xp.count_nonzero(alive)), slots

    exact_edges = False  # `used` is complete

    def used_slots(self) -> int:
        assert self.used is not None
        return int(self.xp.count_nonzero(self.used[0] if len(self.used) == 1 else self.used.any(axis=0)))

    def sieve(self, links: Iterable[Link], roles: Array | None = None) -> Sieve:
        """Passes the slots that could carry, or violate, one of these links."""
        links = list(links)
        low, high = [self.graph.size] * len(self.low), [0] * len(self.low)
        for _, _, source, target in links:
            low[source], high[source] = (
                min(low[source], self.low[target]),
                max(high[source], self.high[target]),
            )
        tables = self.query.partners(links), np.array(low, np.int64), np.array(high, np.int64)
        return Sieve(self.roles if roles is None else roles, *map(self.backend.upload, tables))

    def flag_slots(self, links: Iterable[Link], vertices: Array, flags: Array) -> None:
        """Flag the slots of these vertices that could carry one of these links."""
        pieces, cost = self.graph.pieces(vertices), 4 + self.graph.slots / max(1, self.graph.size)
        arguments = self.graph.rows, self.sieve(links), vertices, pieces, flags
        self.backend.launch(flag_passing, pieces.total, *arguments, cost=cost)

    def compact(self, kept: Array | None = None) -> None:
        """Drop the vertices without roles, and the slots that matter to no pair of roles."""
        if self.tight or not self.run.tuning.eliminate_edges:
            return
        kept = self.alive() if kept is None else kept
        graph, used = compact(self.graph, kept, self.sieve(self.query.links), self.used)
        if self.confirmed is not None:
            self.confirmed, self.used = self.confirmed[kept], used
        self._move(graph, self.roles[kept])
        self.tight = True

    def redistribute(self, whole: bool) -> None:
        """Copy the graph to every rank if `whole`, else deal it out anew. Slots lose their witnesses."""
        values = [self.roles] if self.confirmed is None else [self.roles, self.confirmed]
        graph, (roles, *confirmed) = (replicate if whole else rebalance)(self.graph, values)
        self._move(graph, roles)
        if confirmed:
            self.confirmed, self.used = confirmed[0], self.no_slots()

    def no_slots(self) -> Array:
        return self.xp.zeros((self.query.required_kinds, self.graph.slots), np.uint8)

    @functools.cached_property
    def statistics(self) -> Statistics:
        """Collective. Exact counts of candidates, and sampled degrees between roles."""
        backend, xp, graph, roles = self.backend, self.xp, self.graph, len(self.low)
        samples = min(MOST_SAMPLES, max(FEWEST_SAMPLES, graph.slots // (SLOTS_PER_SAMPLE * roles)))
        longest = max(high - low for low, high in zip(self.low, self.high, strict=True))
        block = min(backend.grain, longest // samples + 1)
        partners = self.query.partners(link for link in self.query.links if link.required)
        tables = np.array(self.low, np.int64), np.array(self.high, np.int64), partners
        sums = xp.zeros(roles, np.int64), xp.zeros((roles, samples)), xp.zeros((roles, samples, roles))
        out = Survey(*map(backend.upload, tables), *sums)
        items = roles * max(samples, longest // block + 1)
        backend.launch(survey_roles, items, graph.rows, self.roles, graph.owned, block, out, cost=block + 16)

        counts, weights, degrees = map(backend.download, sums)
        reach = weights * degrees.sum(axis=2)
        moments = np.stack([weights, reach], axis=1)
        scale = FIXED_POINT / max(1.0, self.query.dataset.slots / 2**20)
        totals = np.concatenate([moments @ degrees, moments.sum(axis=2, keepdims=True)], axis=2)
        if graph.comm.size > 1:
            counts = graph.comm.allreduce(counts)
            totals = graph.comm.allreduce(np.minimum(totals * scale, 2.0**52).astype(np.int64)) / scale
        # A role with few candidates may go unsampled, or a pair unseen: assume a little.
        fans = (totals[:, :, :-1] + 0.1) / (totals[:, :, -1:] + 0.1)
        counts = counts.tolist()
        effort = self.run.tuning.effort
        self.exact_counts = counts
        return Statistics([count * effort for count in counts], fans[:, 0].tolist(), fans[:, 1].tolist())

    @property
    def counts(self) -> list[int]:
        """Collective. The candidates of each role."""
        _ = self.statistics
        return self.exact_counts

    def certain(self) -> int:
        """Collective. The roles that every vertex in their range has, so that no search need look."""
        if self.graph.comm.size > 1:
            return 0
        sizes = zip(self.counts, self.low, self.high, strict=True)
        return sum(1 << role for role, (count, low, high) in enumerate(sizes) if count == high - low)
