"""One question about one pattern: prunes as far as pays for it, then answers it. All collective."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from cuda_kernels.csr import POSITION_SHIFT
from gpm.engine.candidates import Candidates
from gpm.engine.checkpoint import Checkpoint
from gpm.engine.cliques import clique_matches, is_clique
from gpm.engine.depth_first import DepthFirst
from gpm.engine.exact import count_terms
from gpm.engine.neighbourhood import near_rarest
from gpm.engine.pruning import Pruner
from gpm.engine.query import Query
from gpm.engine.run import Expired, Run
from gpm.pattern.counting import cost_of
from gpm.pattern.walks import Walk
from partition.csr import Partition
from partition.redistribute import replicate

T = TypeVar("T")

SMALL_GRAPH = 200_000  # slots; pruning it costs less than deciding whether to
VERTEX_COST, SLOT_COST = 60.0, 12.0  # of local checking and compaction, in nanoseconds
PRUNING_MARGIN = 3.0
RICH_ROWS = 4.0  # with this many fitting neighbours on average, local checking removes next to nothing


class Resident:
    """A graph that outlives queries, and its copy on every rank once some query has wanted one."""

    def __init__(self, graph: Partition) -> None:
        self.graph = graph

    @functools.cached_property
    def replica(self) -> Partition:
        return replicate(self.graph, [])[0]


class Search:
    def __init__(
        self, query: Query, run: Run, resident: Resident, checkpoint: Checkpoint | None = None
    ) -> None:
        self.query, self.run, self.resident = query, run, resident
        candidates = checkpoint.restore(query, run, resident.graph) if checkpoint else None
        candidates = (
            candidates or near_rarest(query, run, resident.graph) or Candidates(query, run, resident.graph)
        )
        self.pruner = Pruner(candidates, checkpoint)

    @property
    def candidates(self) -> Candidates:
        return self.pruner.candidates

    def prune(self, until: str = "exact") -> tuple[bool, bool]:
        """Returns whether `candidates` is exactly the solution, and whether the run was complete."""
        try:
            return self.pruner.prune(until), True
        except Expired:
            self.pruner.keep_plausible_edges()
            return False, False

    def _pruning_pays(self, stake: float) -> bool:
        counts, mean, reached = self.candidates.statistics
        query, links = self.query, [link for link in self.query.links if link.required]
        everything_fits = all(spans == [(0, query.dataset.vertices)] for spans in query.spans) and all(
            query.plain
        )
        if everything_fits and all(
            reached[link.source_role][link.target_role] >= RICH_ROWS for link in links
        ):
            return False
        cost = sum(
            count * (VERTEX_COST + SLOT_COST * sum(fans)) for count, fans in zip(counts, mean, strict=True)
        )
        return stake > cost * PRUNING_MARGIN

    def prepared(self, plan: Callable[[], T], cost: Callable[[T], float]) -> T | None:
        """Prune if that pays, place the graph, and return a plan for it; or None if nothing can match."""
        pruner, choice, graph = self.pruner, self.run.tuning.prune_first, self.candidates.graph
        if self.query.impossible:
            return None
        if choice == "never" or (choice == "auto" and graph.comm.sum(graph.slots) > SMALL_GRAPH):
            if pruner.empty:
                return None
            planned = plan()
            if choice == "never" or not self._pruning_pays(cost(planned)):
                if graph is self.resident.graph and graph.comm.size > 1 and pruner.fits_every_rank():
                    with self.run.phase("consolidate", lambda: self.candidates.sizes()):
                        pruner.candidates = Candidates(self.query, self.run, self.resident.replica)
                pruner.place()
                return planned if self.candidates.graph is graph else plan()
        pruner.local(tight=True)
        if pruner.empty:
            return None
        pruner.place()
        planned, graph = plan(), self.candidates.graph
        if not pruner.constrain(cost(planned)) and self.candidates.graph is graph:
            return planned
        pruner.shrink(always=True)
        return None if pruner.empty else plan()

    def count(self) -> tuple[int, bool]:
        """The matches, and whether that is all of them."""
        pruner, symmetries = self.pruner, self.query.symmetry.order
        try:
            terms = self.prepared(lambda: pruner.searcher.terms(self.query.template), cost_of)
        except Expired:
            return 0, False
        if terms is None:
            return 0, True
        searcher, divisor = pruner.searcher, 1
        try:
            with self.run.phase("count", self.candidates.sizes):
                suits = isinstance(searcher, DepthFirst) and is_clique(self.query)
                found = clique_matches(self.candidates) if suits else None
                if found is None:
                    divisor = symmetries
                    found = count_terms(searcher, terms)
        except Expired as expired:
            return -(-expired.found // divisor), False
        return found // divisor, True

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
