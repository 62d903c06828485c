"""What is left of the graph during one query: a partition, and the roles that each vertex may still play."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from cuda_kernels.edges import Sieve, flag_passing
from cuda_kernels.jit import Array
from cuda_kernels.selection import Wanted, select_vertices
from gpm.engine.census import Census, take_census
from gpm.engine.cuts import Cuts
from gpm.engine.query import Query, as_masks
from gpm.engine.run import Run
from gpm.pattern.template import Link
from gpm.pattern.walks import Statistics
from partition.compact import compact, worth_extracting
from partition.csr import Partition
from partition.redistribute import rebalance, replicate

CUTS_SHARE = 0.25  # of the budget


class Candidates:
    """Either partitioned like the graph, or *replicated*: the same whole graph on every rank of the run.

    `confirmed` and `used` exist during certification: the roles, and the slots by kind, with a witness.
    """

    def __init__(self, query: Query, run: Run, graph: Partition, roles: Array | None = None) -> None:
        self.query, self.run, self.backend, self.xp = query, run, run.backend, run.backend.xp
        self.confirmed: Array | None = None
        self.used: Array | None = None
        self._used_slots: int | None = None  # once `used` is complete
        self._horizon = math.inf
        self.tight = False  # no role was lost since the last compaction
        self._move(graph, roles)
        self.pristine = roles is None  # the labels alone decide the roles, in the graph as it was given

    def _roles_by_label(self) -> Array:
        by_span: dict[tuple[int, int], int] = {}
        for role, spans in enumerate(self.spans if not self.query.impossible else ()):
            for span in spans:
                by_span[span] = by_span.get(span, 0) | 1 << role
        on_host = self.small  # one copy costs less than a launch for each label
        roles = (np if on_host else self.xp).zeros(self.graph.size, np.int64)
        for (start, stop), mask in zip(by_span, as_masks(list(by_span.values())).tolist(), strict=True):
            roles[start:stop] |= mask
        return self.backend.upload(roles) if on_host else roles

    def _move(self, graph: Partition, roles: Array | None) -> None:
        self.pristine = False
        self.graph, self.cuts = graph, Cuts(graph, int(self.run.memory * CUTS_SHARE))
        self.spans = self.query.spans
        if graph.size < self.query.dataset.vertices:  # else a vertex's index is its position
            positions = np.array([span for spans in self.query.spans for span in spans]).ravel()
            ends = iter(graph.first_at(positions).tolist())
            self.spans = [[(next(ends), next(ends)) for _ in spans] for spans in self.query.spans]
        # By role, the local vertices [low, high) that hold all its candidates.
        self.low = [spans[0][0] if spans else 0 for spans in self.spans]
        self.high = [spans[-1][1] if spans else 0 for spans in self.spans]
        self.roles = self._roles_by_label() if roles is None else roles
        self._forget()

    def _forget(self) -> None:
        self.__dict__.pop("_census", None)
        self._alive: Array | None = None

    def changed(self) -> None:
        """Call after taking roles away."""
        self.tight = self.pristine = False
        self._forget()

    @property
    def replicated(self) -> bool:
        return self.graph.comm.size < self.run.comm.size

    @property
    def small(self) -> bool:
        """Whether this rank has a whole graph so small that launches cost more than the work in them."""
        size = max(self.graph.size, self.graph.slots) * self.run.tuning.effort
        return self.graph.comm.size == 1 and size < self.backend.small

    def alive(self) -> Array:
        """The local vertices that have a role."""
        if self._alive is None:
            wanted = Wanted(self.roles, self.roles[:0], 0, min(self.low), max(self.high))
            self._alive = select_vertices(self.backend, wanted)
        return self._alive

    def playing(self, roles: int, confirmed: Array | None = None) -> Array:
        """The local vertices that have all these roles, and none of them `confirmed`."""
        confirmed = self.roles[:0] if confirmed is None else confirmed
        wanted = Wanted(self.roles, confirmed, as_masks([roles]).item(), *self.hull(roles))
        return select_vertices(self.backend, wanted)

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
        slots = self.graph.slots if self._used_slots is None else self._used_slots
        if self.graph.comm.size == 1 and (self.small or self._alive is not None):
            return len(self.alive()), slots
        low, high = min(self.low), max(self.high)
        alive = self.roles[low:high] != 0
        if self.graph.comm.size > 1:
            alive &= self.graph.owned[low:high]
        return int(self.xp.count_nonzero(alive)), slots

    def settle_edges(self) -> None:
        """Call when `used` flags all the slots of the solution."""
        assert self.used is not None
        used = self.used[0] if len(self.used) == 1 else self.used.any(axis=0)
        self._used_slots = int(self.xp.count_nonzero(used))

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
        if self.tight or self.small or not self.run.tuning.eliminate_edges:
            return
        kept = self.alive() if kept is None else kept
        graph, used = compact(self.graph, kept, self.sieve(self.query.links), self.used)
        if self.confirmed is not None:
            self.confirmed, self.used = self.confirmed[kept], used
        self._move(graph, self.roles[kept])
        self.tight = True

    def extract(self) -> None:
        """Collective. Compact, if the rows of the vertices that are left are a small part of the graph."""
        if not self.small and worth_extracting(self.graph, alive := self.alive()):
            self.compact(alive)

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
    def _census(self) -> Census:
        return take_census(self.query, self.run, self.graph, self.roles, self.low, self.high)

    @property
    def statistics(self) -> Statistics:
        """Collective, as are `counts` and `certain`."""
        return self._census.statistics._replace(horizon=self._horizon)

    @contextlib.contextmanager
    def planning_up_to(self, cost: float) -> Iterator[None]:
        self._horizon = cost
        try:
            yield
        finally:
            self._horizon = math.inf

    @property
    def counts(self) -> list[int]:
        """The candidates of each role."""
        return self._census.counts

    @property
    def certain(self) -> int:
        """The roles that every vertex in their range has, so that no search need look."""
        if self.pristine and not self.query.impossible and "_census" not in self.__dict__:
            return sum(1 << role for role, spans in enumerate(self.query.spans) if len(spans) == 1)
        return self._census.certain
