"""The pruning pipeline: local checking, non-local constraints, then certification. All collective."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.checkpoint import Checkpoint
from gpm.engine.depth_first import DepthFirst
from gpm.engine.local import check_locally
from gpm.engine.query import as_masks
from gpm.engine.token_passing import TokenPassing
from gpm.pattern import constraints
from gpm.pattern.template import Template
from gpm.pattern.walks import Walk
from partition.redistribute import imbalance

Searcher = DepthFirst | TokenPassing

REPLICA_COPIES = 3  # while it is gathered
WORTH_COMPACTING = 0.8  # of the vertices left
WORTH_REBALANCING = 1.25  # the fullest rank over the mean
FEWEST_SLOTS_TO_REBALANCE = 1 << 14
CONSTRAINT_OVERHEAD = 1e6  # nanoseconds, as all costs: to plan a constraint and clean up after it
CONSTRAINT_MARGIN = 3.0
APPRAISING_SHARE = 0.04  # of a search's cost, to spend on constraints that turn out not to pay
MATCHES_PER_WITNESS = 16  # how much of a search a witness is assumed to take
SPARE_MATCHES = 1000


class Pruner:
    def __init__(self, candidates: Candidates, checkpoint: Checkpoint | None = None) -> None:
        self.candidates, self.checkpoint = candidates, checkpoint
        self.query, self.run = candidates.query, candidates.run
        self.done = set(checkpoint.done if checkpoint else ())
        self._compacted = candidates.tight

    @property
    def searches_whole(self) -> bool:
        """Whether every rank holds the whole graph, or will after `place`."""
        graph = self.candidates.graph
        return self.run.consolidate and (
            graph.comm.size == 1 or graph.total_bytes * REPLICA_COPIES <= self.run.memory
        )

    @property
    def searcher(self) -> Searcher:
        """It may plan at any time, but search only after `place`."""
        return (DepthFirst if self.searches_whole else TokenPassing)(self.candidates)

    @property
    def empty(self) -> bool:
        return not all(self.candidates.counts)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        with self.run.phase(name, self.candidates.sizes):
            yield
        self.done.add(name)
        if self.checkpoint is not None:
            self.checkpoint.save(self.candidates, self.done)

    def shrink(self, always: bool = False) -> None:
        """Eliminate edges, if enough has gone to repay the copy."""
        candidates = self.candidates
        if not candidates.tight:
            alive, graph = candidates.alive(), candidates.graph
            fresh = not self._compacted and len(self.query.members) > 1
            if always or fresh or graph.comm.any(len(alive) < graph.size * WORTH_COMPACTING):
                candidates.compact(alive)
                self._compacted = True

    def local(self, to_the_end: bool = False, tight: bool = False) -> None:
        with self.phase("local"):
            check_locally(self.candidates, to_the_end=to_the_end)
            graph = self.candidates.graph
            self.shrink(always=tight and graph.comm.any(len(self.candidates.alive()) < graph.size))

    def place(self, rebalanced: bool = False) -> None:
        """Consolidate what is left if it fits, or else even out its load."""
        graph, choice = self.candidates.graph, "never" if rebalanced else self.run.tuning.rebalance
        if graph.comm.size == 1:
            return
        whole = self.searches_whole
        worthwhile = choice == "auto" and graph.comm.sum(graph.slots) >= FEWEST_SLOTS_TO_REBALANCE
        if whole or choice == "always" or (worthwhile and imbalance(graph) > WORTH_REBALANCING):
            with self.run.phase("consolidate" if whole else "rebalance", self.candidates.sizes):
                self.candidates.redistribute(whole)
            self.place(rebalanced=True)  # with fewer ghosts, it may fit now

    def walk(self, template: Template, wanted: float = math.inf) -> Walk:
        """A walk that meets each match of the whole pattern once, for each way to match its seeds."""
        walk = self.searcher.walk(template, wanted)
        return walk._replace(template=walk.template.broken(self.query.symmetry, walk.levels)[0])

    def whole_walk(self) -> Walk:
        return self.walk(self.query.template, sum(self.candidates.statistics.counts) * MATCHES_PER_WITNESS)

    def _wanted(self, vertex: int) -> float:
        return MATCHES_PER_WITNESS * self.candidates.statistics.counts[self.query.role_of[vertex]]

    def _eliminate(self, role: int, confirmed: Array) -> bool:
        """Take a role from the vertices where it is not confirmed. Returns whether there were any."""
        candidates, graph, mask = self.candidates, self.candidates.graph, as_masks([1 << role]).item()
        lost = candidates.playing(1 << role, confirmed)
        own = lost[graph.owned[lost]]
        candidates.roles[own] ^= mask
        if graph.comm.size > 1:
            flags = candidates.xp.zeros(graph.size, np.bool_)
            flags[own] = True
            graph.halo.refresh(candidates.roles, flags)
            lost = lost[(candidates.roles[lost] & mask) == 0]  # ghosts too: each rank wakes its part of a hub
        if changed := graph.comm.any(len(lost) > 0):
            candidates.changed()
            check_locally(self.candidates, lost)
            self.shrink()
        return changed

    def checks(self) -> list[tuple[constraints.Constraint, int]]:
        """Each constraint with each vertex that issues its tokens, in order. The whole pattern is not one."""
        pattern, counts = self.query.pattern, self.candidates.counts
        pairs = sum(mask.bit_count() for mask in pattern.adjacency) // 2
        found = constraints.generate(pattern, [counts[role] for role in self.query.role_of])
        checks = [
            (c, source) for c in found if c.kind != "tds" or len(c.edges) < pairs for source in c.sources
        ]
        return checks if self.run.tuning.order_constraints else checks[::-1]

    def appraise(self, constraint: constraints.Constraint, source: int, stake: float) -> tuple[Walk, bool]:
        """A constraint's walk, and whether it promises to save more of `stake` than it costs."""
        wanted = self._wanted(source)
        with self.candidates.planning_up_to(stake * APPRAISING_SHARE or math.inf):
            walk = self.searcher.walk(self.query.template.part(constraint.edges).seeded([source]), wanted)
        failing = math.exp(-min(50.0, walk.matches * MATCHES_PER_WITNESS / max(1, wanted)))
        return walk, walk.cost_of(wanted) * CONSTRAINT_MARGIN + CONSTRAINT_OVERHEAD < failing * stake

    def constrain(self, stake: float, kinds: tuple[str, ...] = ()) -> bool:
        """Check the constraints that pay, given the cost of the search to come; or all of some `kinds`."""
        choice, changed = self.run.tuning.constraints, False
        forced = bool(kinds) or choice == "always"
        appraisals = stake * APPRAISING_SHARE // CONSTRAINT_OVERHEAD
        if not forced and (choice == "never" or appraisals < 1):
            return False
        for constraint, source in self.checks():
            pattern = self.query.pattern
            name = f"{constraints.describe(constraint, pattern)} from {pattern.names[source]}"
            if name in self.done or (kinds and constraint.kind not in kinds):
                continue
            if self.empty or not (forced or appraisals > 0):
                break
            self.run.check()
            walk, pays = self.appraise(constraint, source, stake)
            appraisals -= not pays
            if forced or pays:
                before = self.candidates.counts
                with self.phase(name):
                    confirmed = self.candidates.xp.zeros(self.candidates.graph.size, np.int64)
                    self.searcher.confirm(walk, confirmed, None)
                    changed |= self._eliminate(self.query.role_of[source], confirmed)
                stake *= min(now / then for now, then in zip(self.candidates.counts, before, strict=True))
                self.place()
        return changed

    def certify(self) -> None:
        """Keep only the roles and slots that have a witness: a whole match through them."""
        query = self.query
        walk = self.whole_walk()
        if self.constrain(walk.cost_of(self._wanted(walk.levels[0]))):
            walk = self.whole_walk()
        if not self.sweep(walk):
            for role in dict.fromkeys(query.role_of[vertex] for vertex in walk.levels):
                self._certify_role(role)
            with self.phase("certify edges"):
                for source, target, flips in self.edge_orbits():
                    self._certify_edges(source, target, flips)
                self._finish()

    def _finish(self) -> None:
        if self.run.consolidate and self.candidates.graph.comm.size == 1:  # tokens mark both slots of an edge
            DepthFirst(self.candidates).mirror(self.candidates.used)
        self.candidates.settle_edges()

    def most_swept(self) -> float:
        """The matches up to which recording them all is cheaper than a witness for each slot."""
        (counts, mean, *_), links = self.candidates.statistics, self.query.links
        slots = sum(counts[source] * mean[source][target] for _, needed, source, target in links if needed)
        slots = min(slots, self.candidates.graph.comm.sum(self.candidates.graph.slots))
        return slots * self.searcher.matches_per_slot + SPARE_MATCHES

    def worth_sweeping(self, walk: Walk) -> bool:
        choice = self.run.tuning.sweep
        few = walk.matches <= self.most_swept() * self.query.symmetry.order
        return choice == "always" or (choice == "auto" and few)

    def sweep(self, walk: Walk) -> bool:
        """Begin certification: if the matches seem few, record them all. Returns whether that ended it."""
        candidates = self.candidates
        candidates.confirmed = candidates.xp.zeros(candidates.graph.size, np.int64)
        candidates.used = candidates.no_slots()
        if not self.worth_sweeping(walk):
            return False
        with self.phase("certify all"):
            most = self.most_swept()
            if finished := self.searcher.confirm(walk, candidates.confirmed, candidates.used, most):
                candidates.roles = candidates.confirmed
                if candidates.graph.comm.size > 1:
                    candidates.graph.halo.refresh(candidates.roles)
                candidates.changed()
                candidates.extract()
                self._finish()
        return finished

    def _certify_role(self, role: int) -> None:
        candidates, vertex = self.candidates, self.query.leaders[role]
        name = f"certify {self.query.pattern.names[vertex]}"
        if name in self.done:
            return
        with self.phase(name):
            unconfirmed = candidates.playing(1 << role, candidates.confirmed)
            if candidates.graph.comm.any(len(unconfirmed) > 0):
                walk = self.walk(self.query.template.seeded([vertex]), self._wanted(vertex))
                self.searcher.confirm(walk, candidates.confirmed, candidates.used)
                self._eliminate(role, candidates.confirmed)
        self.place()

    def edge_orbits(self) -> Iterator[tuple[int, int, bool]]:
        """One pair for each orbit of the edges, from its rarer end, and whether a symmetry flips it."""
        query, counts, seen = self.query, self.candidates.counts, set[tuple[int, int]]()
        for orbit in query.symmetry.pair_orbits():
            source, target = orbit[0]
            if query.pattern.adjacency[source] >> target & 1 and (target, source) not in seen:
                seen.update(orbit)
                flips = (target, source) in orbit
                if counts[query.role_of[target]] < counts[query.role_of[source]]:
                    source, target = target, source
                yield source, target, flips

    def _certify_edges(self, source: int, target: int, flips: bool) -> None:
        self.run.check()
        if not self.empty:
            role, other = self.query.role_of[source], self.query.role_of[target]
            wanted = self._wanted(source) * self.candidates.statistics.mean[role][other]
            template = self.query.template.seeded([source, target]).ordered([(target, source)] * flips)
            self.searcher.confirm(
                self.walk(template, wanted), self.candidates.confirmed, self.candidates.used
            )

    def keep_plausible_edges(self) -> None:
        """Use every slot whose ends' roles allow it: all of the solution's, and exactly those in a tree."""
        candidates, links = self.candidates, self.query.links
        if candidates.replicated:  # a timeout may have stopped the replicas at different points
            candidates.roles = self.run.comm.allreduce(candidates.roles, "and", self.run.backend)
            candidates.changed()
        candidates.used, alive = candidates.no_slots(), candidates.alive()
        for kind in range(self.query.required_kinds):
            candidates.flag_slots([link for link in links if link.kind == kind], alive, candidates.used[kind])
        candidates.settle_edges()

    def prune(self, until: str) -> bool:
        """Returns whether what is left is known to be exactly the solution."""
        proved = self.query.local_is_exact
        self.local(to_the_end=proved or until != "exact")
        if not (proved or self.empty or until == "local"):
            self.place()
            if until == "exact":
                self.certify()
                return True
            self.constrain(0, kinds=("cycle", "path"))
        if self.empty:
            self.candidates.roles[...] = 0
            self.candidates.changed()
        self.keep_plausible_edges()
        return proved or self.empty
