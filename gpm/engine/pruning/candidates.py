"""What is left of the graph during one query: a partition, and the roles that each vertex may still play."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.edges import Sieve, flag_passing
from gpm.cuda_kernels.pruning.selection import RoleRange, select_vertices
from gpm.cuda_kernels.shard import Shard
from gpm.engine.encoding.cuts import Cuts
from gpm.engine.encoding.query import Query, as_mask
from gpm.engine.execution import Execution
from gpm.engine.pruning.neighbour_labels import filtered_roles
from gpm.engine.pruning.sampling import RoleSample, take_sample
from gpm.engine.pruning.twins import find_twins, slots_of_firsts
from gpm.partition.comm import ALONE, Comm
from gpm.partition.compact import compact, with_codes
from gpm.partition.csr import Partition
from gpm.partition.pages import PageCache
from gpm.partition.parts import addresses_by_part
from gpm.partition.redistribute import dealt_evenly, move, replicate
from gpm.pattern.masks import bits, mask_of
from gpm.pattern.shape import IdRange, covered
from gpm.pattern.subpattern import Link
from gpm.planner import costs
from gpm.planner.estimates import Statistics

CUTS_SHARE = PAGES_SHARE = 0.25  # of the budget


class Witnessed(NamedTuple):
    """What some whole match is known to use."""

    roles: Array  # int64[vertices]
    slots: Array  # uint8[kinds, slots]


def worth_extracting(graph: Partition, vertices: Array) -> bool:
    """Collective. Whether the rows of these vertices are a small enough part of the graph to copy out."""
    rows = graph.comm.sum(int(graph.degrees(vertices).sum()))
    return rows <= max(costs.FEW_SLOTS, costs.WORTH_EXTRACTING * graph.total_slots)


class Candidates:
    """Either partitioned like the graph, or *replicated*: the same whole graph on every rank of the query.

    Only these methods replace its fields. Local checking clears bits of `roles`, and then calls `changed`.
    """

    ranges: list[list[IdRange]]  # by role, the local vertices that its labels allow
    low: list[int]  # by role, the local vertices [low, high) that hold all its candidates
    high: list[int]
    _roles: Array | None
    _alive: Array | None
    _mirror: np.ndarray | None
    _sampled: RoleSample | None
    _pages: PageCache | None
    _twins: Array | None

    def __init__(
        self, query: Query, execution: Execution, graph: Partition, roles: Array | None = None
    ) -> None:
        """Without `roles`, the labels and conditions decide them. Collective."""
        self.query, self.execution, self.backend, self.xp = (
            query,
            execution,
            execution.backend,
            execution.backend.xp,
        )
        self.witnessed: Witnessed | None = None  # during certification
        self.used: Array | None = (
            None  # after pruning: uint8[kinds, slots], the slots that stay; see `mirrored`
        )
        self._used_slots: int | None = None
        self.compacted = False  # no role was lost since the last compaction
        self.ever_compacted = self.narrowed = False
        self.apart = False  # it is partitioned, but no slot leads to another rank
        self.separated_at = math.inf  # the slots that were left at the last try to make it so
        self._move(graph, roles)
        if query.filtered and roles is None:
            positions = graph.addresses >> POSITION_SHIFT
            self._roles = self.roles & ~self.backend.asarray(query.denied(positions))
            self.changed()
        if query.semantics.homomorphic:  # twins stand in for one another only while each is used at most once
            execution.tuning = dataclasses.replace(execution.tuning, twins="never")

    def copy(self) -> "Candidates":
        """The same graph and roles, to prune apart."""
        return Candidates(
            self.query, self.execution, self.graph, None if self.unpruned else self.roles.copy()
        )

    # What is left

    @property
    def roles(self) -> Array:
        """int64[vertices]: a mask for each."""
        if self._roles is None:
            self._roles = self._roles_by_label()
        return self._roles

    def _roles_by_label(self) -> Array:
        by_span: dict[tuple[int, int], int] = {}
        for role, ranges in enumerate(() if self.query.impossible else self.ranges):
            for id_range in ranges:
                by_span[id_range] = by_span.get(id_range, 0) | 1 << role
        on_host = self.small  # one copy costs less than a launch for each label
        roles = (np if on_host else self.xp).zeros(self.graph.size, np.int64)
        for (start, stop), mask in by_span.items():
            roles[start:stop] |= as_mask(mask)
        self._mirror = roles if self.mirrored else None
        return self.backend.upload(roles) if on_host else roles

    @property
    def replicated(self) -> bool:
        return self.graph.comm.size < self.execution.comm.size

    @property
    def holders(self) -> Comm:
        """The ranks that hold these very vertices, and so share out a depth-first search of them."""
        return self.execution.comm if self.replicated else ALONE

    def is_below(self, size: int) -> bool:
        """Whether this rank has a whole graph with fewer vertices and slots."""
        graph = self.graph
        return graph.comm.size == 1 and max(graph.size, graph.slots) * self.execution.tuning.effort < size

    @property
    def small(self) -> bool:
        """Whether launches cost more than the work in them."""
        return self.is_below(self.execution.small)

    @property
    def mirrored(self) -> bool:
        """Whether it is small and the host has it too, so that one copy of the roles spares many launches."""
        return self.graph.on_host is not None and self.small

    @property
    def host_roles(self) -> np.ndarray:
        roles = self.roles
        if self._mirror is None:
            self._mirror = self.backend.download(roles)
        return self._mirror

    @property
    def shard(self) -> Shard:
        return self.graph.shard(self.roles)

    @property
    def pages(self) -> PageCache:
        """Collective. The cache of other ranks' rows."""
        if self._pages is None:
            coded = len(self.query.dataset.arc_sets) > 1
            self._pages = PageCache(self.graph, int(self.execution.memory * PAGES_SHARE), coded)
        return self._pages

    @property
    def twins(self) -> Array:
        """Of a graph that this rank has whole."""
        if self._twins is None:
            self._twins = find_twins(self.graph, self.roles, self.alive())
        return self._twins

    def twins_gains(self) -> list[float]:
        """Collective. By role, how many times fewer slots lead to its candidates if twins count as one."""
        roles = range(len(self.low))
        if self.graph.comm.size > 1 and not self.apart:
            return [1.0 for _ in roles]
        slots = [slots_of_firsts(self.graph, self.twins, self.playing(1 << role)) for role in roles]
        sums = self.graph.comm.sums([count for pair in slots for count in pair])
        return [max(1, every) / max(1, firsts) for every, firsts in zip(sums[::2], sums[1::2], strict=True)]

    def alive(self) -> Array:
        """The local vertices that have a role."""
        if self._alive is None and self.mirrored:
            self._alive = self.backend.upload(np.flatnonzero(self.host_roles))
        if self._alive is None:
            wanted = RoleRange(self.roles, self.roles[:0], mask=0, low=min(self.low), high=max(self.high))
            self._alive = select_vertices(self.backend, wanted)
        return self._alive

    def playing(self, roles: int, confirmed: Array | None = None) -> Array:
        """The local vertices that have all these roles, and none of them `confirmed`."""
        by_label = self.unpruned and not self.query.impossible
        if confirmed is None and by_label and all(len(self.ranges[role]) == 1 for role in bits(roles)):
            return self.xp.arange(*self.range_of(roles))
        if confirmed is None and self.mirrored:
            return self.backend.upload(np.flatnonzero(self.host_roles & as_mask(roles) == as_mask(roles)))
        confirmed = self.roles[:0] if confirmed is None else confirmed
        return select_vertices(
            self.backend, RoleRange(self.roles, confirmed, as_mask(roles), *self.range_of(roles))
        )

    def without_witness(self, role: int) -> int:
        """Collective. How many vertices have the role, and no witness for it."""
        vertices = self.playing(1 << role, self.witnessed.roles if self.witnessed else None)
        if self.graph.comm.size == 1:
            return len(vertices)
        return self.graph.comm.sum(int(self.xp.count_nonzero(self.graph.owned[vertices])))

    def range_of(self, roles: int) -> tuple[int, int]:
        """A range that holds every vertex with all these roles."""
        if roles.bit_count() == 1:
            return self.low[roles.bit_length() - 1], self.high[roles.bit_length() - 1]
        low, high = max(self.low[role] for role in bits(roles)), min(self.high[role] for role in bits(roles))
        return low, max(low, high)

    def sizes(self) -> tuple[int, int]:
        """This rank's share of the vertices with a role, and of the slots not yet eliminated."""
        if self.replicated and self.execution.comm.rank:
            return 0, 0
        slots = self.graph.slots if self._used_slots is None else self._used_slots
        if self.graph.comm.size == 1 and self.unpruned and not self.query.impossible:
            return covered([id_range for ranges in self.ranges for id_range in ranges]), slots
        if self.graph.comm.size == 1 and (self.small or self._alive is not None):
            return len(self.alive()), slots
        low, high = min(self.low), max(self.high)
        alive = self.roles[low:high] != 0
        if self.graph.comm.size > 1:
            alive &= self.graph.owned[low:high]
        return int(self.xp.count_nonzero(alive)), slots

    @property
    def _sample(self) -> RoleSample:
        if self._sampled is None:
            self._sampled = take_sample(
                self.query, self.execution, self.graph, self.roles, self.low, self.high
            )
        return self._sampled

    @property
    def statistics(self) -> Statistics:
        """Collective, as are `counts` and `certain`."""
        return self._sample.statistics

    @property
    def counts(self) -> list[int]:
        """The candidates of each role."""
        if (
            self.unpruned
            and self.execution.comm.size == 1
            and self.graph.size == self.query.dataset.vertices
            and not self.query.impossible
        ):
            return self.query.populations  # spare a sample
        if self.mirrored:
            return [int(np.count_nonzero(self.host_roles >> role & 1)) for role in range(len(self.low))]
        return self._sample.counts

    @property
    def certain(self) -> int:
        """The roles that every vertex in their range has, so that no search need look."""
        if self.unpruned and not self.query.impossible and self._sampled is None:  # spare a sample
            return mask_of(role for role, ranges in enumerate(self.query.ranges) if len(ranges) == 1)
        return self._sample.certain

    def sieve(self, links: Iterable[Link]) -> Sieve:
        """Passes the slots that could carry, or violate, one of these links."""
        links = list(links)
        low, high = [self.graph.size] * len(self.low), [0] * len(self.low)
        for link in links:
            low[link.source_role] = min(low[link.source_role], self.low[link.target_role])
            high[link.source_role] = max(high[link.source_role], self.high[link.target_role])
        tables = self.query.partners(links), np.array(low, np.int64), np.array(high, np.int64)
        return Sieve(self.roles, *map(self.backend.upload, tables))

    def flag_slots(self, links: Iterable[Link], vertices: Array, flags: Array) -> None:
        """Flag the slots of these vertices that could carry one of these links."""
        morsels, cost = self.graph.morsels(vertices), 4 + self.graph.slots / max(1, self.graph.size)
        arguments = self.graph.rows, self.sieve(links), vertices, morsels, flags
        self.backend.launch(flag_passing, morsels.total, *arguments, cost=cost)

    def no_roles(self) -> Array:
        return self.xp.zeros(self.graph.size, np.int64)

    def _no_slots(self) -> Array:
        return self.xp.zeros((self.query.required_kinds, self.graph.slots), np.uint8)

    def no_witnesses(self) -> Witnessed:
        return Witnessed(self.no_roles(), self._no_slots())

    # Taking roles away

    def changed(self) -> None:
        """Call after clearing bits of `roles`."""
        self.compacted = self.unpruned = self.filtered = False
        self._forget()

    def _forget(self) -> None:
        self._sampled = self._alive = self._twins = self._mirror = None
        if self._pages is not None:
            self._pages.forget()

    def restrict(self, players: Mapping[int, Array]) -> None:
        """Leave each role, if it is a key, to only these local vertices; before any other pruning."""
        allowed, self._roles = self._roles, self.no_roles()
        for role, ranges in enumerate(self.ranges):
            for vertices in [players[role]] if role in players else [slice(*id_range) for id_range in ranges]:
                self._roles[vertices] |= as_mask(1 << role)
        if self.query.filtered:
            self._roles &= allowed
        self.changed()

    def revoke(self, roles: Sequence[int], confirmed: Array) -> Array | None:
        """Collective. Take roles from the vertices where they are not confirmed.

        Returns those that are local, or None if no rank has any.
        """
        graph, xp = self.graph, self.xp
        doubted = [self.playing(1 << role, confirmed) for role in roles]
        lost = doubted[0] if len(roles) == 1 else xp.unique(xp.concatenate(doubted))
        before = self.roles[lost]
        own = lost[graph.owned[lost]]
        self.roles[own] &= confirmed[own] | ~as_mask(mask_of(roles))
        losses = len(own)
        if graph.comm.size > 1:
            flags = xp.zeros(graph.size, np.bool_)
            flags[own] = True
            losses = graph.halo.refresh_changed(self.roles, flags, note=losses, bits=len(self.low))
            lost = lost[self.roles[lost] != before]  # ghosts too: each rank wakes its part of a hub
        if not losses:
            return None
        self.changed()
        return lost

    def unite_replicas(self) -> None:
        """Collective. Replicas that have stopped at different points keep only the roles that all have."""
        if self.replicated:
            self._roles = self.execution.comm.allreduce(self.roles, "and", self.backend)
            self.changed()

    # Certifying

    def begin_certifying(self, witnessed: Witnessed | None = None) -> Witnessed:
        """What has a witness: that given, or else what is known already, which at first is nothing."""
        self.witnessed = witnessed or self.witnessed or self.no_witnesses()
        self.unpruned = self.filtered = False
        return self.witnessed

    def keep_witnessed_roles(self) -> None:
        """Collective. For when every match has been seen."""
        self._roles = self.begin_certifying().roles
        if self.graph.comm.size > 1:
            playing = self._roles != 0  # a ghost has had no role
            self.graph.halo.refresh_changed(self._roles, playing, bits=len(self.low))
        self.changed()
        self.extract()

    def use_slots(self, slots: Array) -> None:
        """End the pruning with these slots."""
        backend = HOST if self.mirrored else self.backend
        self.used = slots = backend.asarray(slots)
        self._used_slots = int(backend.xp.count_nonzero(slots[0] if len(slots) == 1 else slots.any(axis=0)))

    def use_plausible_slots(self) -> None:
        """Collective. End with every slot that its ends' roles allow: in a tree, just the solution's."""
        self.unite_replicas()
        slots = self._no_slots()
        for kind in range(self.query.required_kinds):
            self.flag_slots(
                [link for link in self.query.links if link.kind == kind], self.alive(), slots[kind]
            )
        self.use_slots(slots)

    def clear(self) -> None:
        """End with nothing."""
        self._roles = self.no_roles()
        self.changed()
        self.used, self._used_slots = self._no_slots(), 0

    # Moving to another graph

    def _move(self, graph: Partition, roles: Array | None) -> None:
        self.graph, self._roles, self._pages = graph, roles, None
        self.unpruned = roles is None  # the labels alone decide the roles, in the graph as it was given
        self.filtered = False  # or else only `filter_by_neighbours` has changed them since
        self.cuts = Cuts(graph, int(self.execution.memory * CUTS_SHARE))
        self.ranges = self.query.ranges
        if graph.size < self.query.dataset.vertices:  # else a vertex's index is its position
            positions = np.array([id_range for ranges in self.query.ranges for id_range in ranges]).ravel()
            ends = iter(graph.first_at(positions).tolist())
            self.ranges = [[(next(ends), next(ends)) for _ in ranges] for ranges in self.query.ranges]
        self.low = [ranges[0][0] if ranges else 0 for ranges in self.ranges]
        self.high = [ranges[-1][1] if ranges else 0 for ranges in self.ranges]
        self._forget()

    def start_over(self, graph: Partition) -> None:
        """In another copy of the same graph, with the roles that the labels give."""
        self._move(graph, None)

    def narrow(self) -> None:
        """Drop the slots whose arcs matter to no pair. The labels still decide the roles."""
        self.start_over(with_codes(self.graph, self.backend.upload(self.query.relevant_codes)))
        self.narrowed = True

    def filter_by_neighbours(self) -> None:
        """Collective. While the labels still decide the roles, let the neighbours' labels too."""
        self._roles = filtered_roles(self.query, self.graph, self.ranges)
        self.changed()
        self.filtered = True

    def compact(self) -> None:
        """Drop the vertices without roles, and the slots that matter to no pair of roles."""
        if self.compacted or self.small or not self.execution.tuning.eliminate_edges:
            return
        kept, witnessed = self.alive(), self.witnessed
        graph, slots, kept = compact(
            self.graph, kept, self.sieve(self.query.links), witnessed and witnessed.slots
        )
        if witnessed:
            self.witnessed = Witnessed(witnessed.roles[kept], slots)
        self._move(graph, self.roles[kept])
        self.compacted = self.ever_compacted = True

    def extract(self) -> None:
        """Collective. Compact, if the rows of the vertices that are left are a small part of the graph."""
        if not self.small and worth_extracting(self.graph, self.alive()):
            self.compact()

    def _redistribute(self, mover: Callable[[Partition, list[Array]], tuple[Partition, list[Array]]]) -> None:
        """Collective. Slots lose their witnesses."""
        graph, values = mover(
            self.graph, [self.roles, self.witnessed.roles] if self.witnessed else [self.roles]
        )
        self._move(graph, values[0])
        if self.witnessed:
            self.witnessed = Witnessed(values[1], self._no_slots())

    def consolidate(self) -> None:
        """Collective. Copy the graph to every rank."""
        self._redistribute(replicate)

    def rebalance(self) -> None:
        """Collective. Deal the vertices out anew."""
        self._redistribute(functools.partial(move, dealt=dealt_evenly(self.graph)))

    def separate(self, largest: int) -> None:
        """Collective. Give each connected part of up to so many slots and vertices to one rank."""
        self.compact()
        self.separated_at = self.graph.total_slots
        addresses = addresses_by_part(self.graph, largest, self.execution.check)
        if addresses is not None:
            self._redistribute(functools.partial(move, dealt=addresses))
            self.apart = not self.graph.comm.any(not self.graph.has_whole_row().all())
