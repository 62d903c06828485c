"""Carries out the steps of a plan that shrink or move the graph. Every method is collective."""

import contextlib
from collections.abc import Callable, Iterator

from gpm.cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.checkpoint import Checkpoint
from gpm.engine.exact import Searcher
from gpm.engine.local import check_locally
from gpm.engine.run import Impatient
from gpm.partition.csr import Partition
from gpm.pattern.plans import costs, steps


class Pruner:
    def __init__(
        self, candidates: Candidates, checkpoint: Checkpoint | None, replica: Callable[[], Partition] | None
    ) -> None:
        self.candidates, self.run = candidates, candidates.run
        self.checkpoint, self._replica = checkpoint, replica
        self.done = set(checkpoint.done if checkpoint else ())  # phases, by name

    @contextlib.contextmanager
    def _saved_phase(self, name: str) -> Iterator[None]:
        with self.run.phase(name, self.candidates.sizes):
            yield
        self.done.add(name)
        if self.checkpoint is not None:
            self.checkpoint.save(self.candidates, self.done)

    def _shrink(self, share: float = costs.WORTH_COMPACTING) -> None:
        """Compact if less than this share of some rank's vertices is left."""
        candidates, graph = self.candidates, self.candidates.graph
        if candidates.tight:
            return
        # The first time, the slots between roles that are not adjacent go even if no vertex does.
        first = not candidates.ever_compacted and len(candidates.query.members) > 1
        if first or graph.comm.any(len(candidates.alive()) < graph.size * share):
            candidates.compact()

    def check_locally(self, step: steps.CheckLocally) -> None:
        with self._saved_phase("local"):
            check_locally(self.candidates, to_the_end=step.to_the_end)
            self._shrink(1.0 if step.compacts else costs.WORTH_COMPACTING)

    def consolidate(self) -> None:
        with self.run.phase("consolidate", self.candidates.sizes):
            if self.candidates.pristine and self._replica is not None:
                self.candidates.start_over(self._replica())
            else:
                self.candidates.redistribute(whole=True)

    def rebalance(self) -> None:
        with self.run.phase("rebalance", self.candidates.sizes):
            self.candidates.redistribute(whole=False)

    def _eliminate(self, role: int, confirmed: Array) -> None:
        """Take a role from the vertices where it is not confirmed, and follow that up locally."""
        lost = self.candidates.revoke(role, confirmed)
        if lost is not None:
            check_locally(self.candidates, lost)
            self._shrink()

    def check_constraint(self, step: steps.CheckConstraint, searcher: Searcher) -> None:
        with self._saved_phase(step.name):
            confirmed = self.candidates.no_roles()
            searcher.confirm(step.walk, confirmed, None)
            self._eliminate(self.candidates.query.role_of[step.walk.levels[0]], confirmed)

    def sweep(self, step: steps.Sweep, searcher: Searcher) -> bool:
        """Whether it saw every match, and so has left the solution."""
        candidates = self.candidates
        witnessed = candidates.no_witnesses()
        try:
            with self.run.within(step.patience), self._saved_phase(steps.SWEEP_PHASE):
                finished = searcher.confirm(step.walk, witnessed.roles, witnessed.slots, step.most_matches)
                if finished or step.keeps_witnesses:
                    candidates.begin_certifying(witnessed)
                if finished:
                    candidates.keep_witnessed_roles()
                    self._settle_slots(searcher)
        except Impatient:
            return False
        return finished

    def certify_role(self, step: steps.CertifyRole, searcher: Searcher) -> None:
        witnessed = self.candidates.begin_certifying()
        with self._saved_phase(step.name):
            if step.search is not None:
                searcher.confirm(step.search.walk, witnessed.roles, witnessed.slots)
                self._eliminate(step.role, witnessed.roles)

    def certify_edges(self, step: steps.CertifyEdges, searcher: Searcher) -> None:
        witnessed = self.candidates.begin_certifying()
        with self._saved_phase(steps.EDGES_PHASE):
            for search in step.orbits:
                self.run.check()
                searcher.confirm(search.walk, witnessed.roles, witnessed.slots)
            self._settle_slots(searcher)

    def _settle_slots(self, searcher: Searcher) -> None:
        slots = self.candidates.begin_certifying().slots
        searcher.mirror(slots)
        self.candidates.use_slots(slots)
