"""One question about one pattern: prunes as far as pays for it, then answers it. All collective."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from cuda_kernels.csr import POSITION_SHIFT
from cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.checkpoint import Checkpoint
from gpm.engine.cliques import clique_matches, is_clique
from gpm.engine.exact import count_terms
from gpm.engine.neighbourhood import near_rarest
from gpm.engine.pruning import Pruner
from gpm.engine.query import Query
from gpm.engine.run import Expired, Impatient, Run
from gpm.pattern.counting import Term, cost_of
from gpm.pattern.walks import Walk
from partition.csr import Partition
from partition.redistribute import replicate

T = TypeVar("T")

SMALL_GRAPH = 200_000  # slots; pruning it costs less than deciding whether to
VERTEX_COST, SLOT_COST = 60.0, 12.0  # of local checking and compaction, in nanoseconds
PRUNING_MARGIN = 2.0
ROLE_COST = 100_000.0  # to set them up
LEAST_SAVING = 0.02  # of a search, however sound the sampled vertices look


class Resident:
    """A graph that outlives queries, and its copy on every rank once some query has wanted one."""

    def __init__(self, graph: Partition) -> None:
        self.graph = graph

    @functools.cached_property
    def replica(self) -> Partition:
        return replicate(self.graph, [])[0]


class Search:
    def __init__(
        self,
        query: Query,
        run: Run,
        resident: Resident,
        checkpoint: Checkpoint | None = None,
        roles: Array | None = None,
    ) -> None:
        """It starts from the checkpoint or the `roles`, if there are any."""
        self.query, self.run, self.resident, graph = query, run, resident, resident.graph
        start = checkpoint.restore(query, run, graph) if checkpoint else None
        if start is None and roles is None:
            start = near_rarest(query, run, graph)
        self.pruner = Pruner(start or Candidates(query, run, graph, roles), checkpoint)

    @classmethod
    def among(cls, candidates: Candidates) -> "Search":
        """A new search that starts from these candidates, and leaves them as they are."""
        return cls(
            candidates.query, candidates.run, Resident(candidates.graph), roles=candidates.roles.copy()
        )

    @property
    def candidates(self) -> Candidates:
        return self.pruner.candidates

    def prune(self, until: str = "exact") -> tuple[bool, bool]:
        """Returns whether `candidates` is exactly the solution, and whether the run was complete."""
        try:
            return (until == "exact" and self._swept_at_once()) or self.pruner.prune(until), True
        except Expired:
            self.pruner.keep_plausible_edges()
            return False, False

    def _swept_at_once(self) -> bool:
        """In a large graph with few matches, try to record them all for less than local checking costs."""
        pruner, choice = self.pruner, self.run.tuning.prune_first
        if choice == "always" or (choice == "auto" and self._small) or pruner.checkpoint or pruner.empty:
            return False
        walk = pruner.whole_walk()
        if not (self.pruner.searches_whole and pruner.worth_sweeping(walk)) or self._pruning_pays(walk.cost):
            return False
        self._place_unpruned()
        with contextlib.suppress(Impatient), self._patiently():
            if pruner.sweep(walk):
                return True
        self.candidates.confirmed = self.candidates.used = None
        return False

    @property
    def _small(self) -> bool:
        graph = self.candidates.graph
        return graph.comm.sum(graph.slots) * self.run.tuning.effort <= SMALL_GRAPH

    def _break_even(self) -> float:
        """The cost of a search beyond which local checking is expected to save more than it takes."""
        counts, mean, _, _, viable, _ = self.candidates.statistics
        cost = sum(
            ROLE_COST + count * (VERTEX_COST + SLOT_COST * sum(fans))
            for count, fans in zip(counts, mean, strict=True)
        )
        return (
            cost * PRUNING_MARGIN / max(LEAST_SAVING, 1 - math.prod(viable)) / self.pruner.searcher.slowness
        )

    def _pruning_pays(self, stake: float) -> bool:
        return self.run.tuning.prune_first == "auto" and stake > self._break_even()

    @contextlib.contextmanager
    def _patiently(self) -> Iterator[None]:
        """Estimates can be far too low: let a search raise Impatient once pruning would have paid."""
        if self.run.tuning.prune_first == "auto":
            self.run.patience = self._break_even() * self.run.tuning.patience / self.run.comm.size
        try:
            yield
        finally:
            self.run.patience = math.inf

    def _place_unpruned(self) -> None:
        pruner, graph = self.pruner, self.candidates.graph
        if self.candidates.pristine and graph.comm.size > 1 and pruner.searches_whole:
            with self.run.phase("consolidate", lambda: self.candidates.sizes()):
                pruner.candidates = Candidates(self.query, self.run, self.resident.replica)
        pruner.place()

    def _unpruned(self, plan: Callable[[], T], cost: Callable[[T], float]) -> T | None:
        """A plan for the graph as it is, placed; or None if it should be pruned first."""
        if self.run.tuning.prune_first == "always" or self.pruner.empty:
            return None
        with self.candidates.planning_up_to(PRUNING_MARGIN * self._break_even()):
            planned, whole = plan(), self.pruner.searches_whole
        if self._pruning_pays(cost(planned)):
            return None
        self._place_unpruned()
        return planned if whole == self.pruner.searches_whole else plan()

    def _pruned(self, plan: Callable[[], T], cost: Callable[[T], float]) -> T | None:
        pruner = self.pruner
        if self.query.impossible:
            return None
        pruner.local(tight=True)
        if pruner.empty:
            return None
        pruner.place()
        planned, graph = plan(), self.candidates.graph
        if not pruner.constrain(cost(planned)) and self.candidates.graph is graph:
            return planned
        pruner.shrink(always=True)
        pruner.place()
        return None if pruner.empty else plan()

    def prepared(self, plan: Callable[[], T], cost: Callable[[T], float]) -> T | None:
        """Prune if that pays, place the graph, and return a plan for it; or None if nothing can match."""
        surely = self.run.tuning.prune_first == "auto" and self._small
        planned = None if surely else self._unpruned(plan, cost)
        return self._pruned(plan, cost) if planned is None else planned

    def count(self) -> tuple[int, bool]:
        """The matches, and whether that is all of them."""

        def plan() -> list[Term]:
            return self.pruner.searcher.terms(self.query.template)

        try:
            if (cliques := self._cliques()) is not None:
                return cliques, True
            if (self.pruner.searches_whole or not self._small) and (terms := self._unpruned(plan, cost_of)):
                with contextlib.suppress(Impatient), self._patiently():
                    return self._counted(terms), True
            try:
                if (terms := self._pruned(plan, cost_of)) is None:
                    return 0, True
            except Expired:  # what a constraint has found so far is no match
                return 0, False
            cliques = self._cliques()
            return self._counted(terms) if cliques is None else cliques, True
        except Expired as expired:
            return expired.found, False

    def _cliques(self) -> int | None:
        if not (is_clique(self.query) and self.pruner.searches_whole and self.candidates.certain):
            return None
        if self.candidates.graph.comm.size > 1:
            self._place_unpruned()
        with self.run.phase("count", self.candidates.sizes):
            return clique_matches(self.candidates)

    def _counted(self, terms: list[Term]) -> int:
        symmetries = self.query.symmetry.order
        try:
            with self.run.phase("count", self.candidates.sizes):
                return count_terms(self.pruner.searcher, terms) // symmetries
        except Expired as expired:
            expired.found = -(-expired.found // symmetries)
            raise

    def exists(self) -> bool:
        """May raise Expired."""
        return self.run.comm.any(sum(batch.shape[1] for batch in self.rows(limit=1)) > 0)

    def rows(self, limit: int | None = None, mappings: bool = False) -> Iterator[np.ndarray]:
        """Batches of positions, int64[pattern vertices, rows], as many on every rank. May raise Expired."""
        pruner, comm, template = self.pruner, self.run.comm, self.query.template
        left = math.inf if limit is None else limit
        wanted = left if mappings or limit is None else left * min(self.query.symmetry.order, 2**62)

        def plan() -> Walk:
            return (pruner.searcher.walk if mappings else pruner.walk)(template, wanted)

        walk = self.prepared(plan, lambda walk: walk.cost_of(wanted)) if left else None
        if walk is None:
            return
        columns = np.argsort(walk.levels)
        with self.run.phase("list", self.candidates.sizes):
            for batch in pruner.searcher.rows(walk):
                if limit is not None:
                    counts = comm.allgather(np.array([batch.shape[1]], np.int64))
                    batch = batch[:, : int(max(0, left - counts[: comm.rank].sum()))]
                    left -= int(counts.sum())
                yield self.run.backend.download(batch)[columns] >> POSITION_SHIFT
                if left <= 0:
                    break
