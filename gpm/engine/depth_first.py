"""Searches a graph that every rank holds whole. The ranks share out the roots, and talk only at the end."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from cuda_kernels import plan as P
from cuda_kernels import search as K
from cuda_kernels import steps as S
from cuda_kernels.edges import mirror_flags
from cuda_kernels.jit import Array
from cuda_kernels.pieces import Pieces, cut, offsets_of, uncut
from gpm.engine.candidates import Candidates
from gpm.engine.encode import Aids, Encoder
from gpm.engine.run import Expired, Impatient, Overflow, Run
from gpm.pattern.counting import Term, depth_first_terms
from gpm.pattern.template import Template
from gpm.pattern.walks import Goal, Planner, Walk
from partition.csr import Partition

FIRST_FUEL = 1 << 15  # most small queries end within one launch on one thread
FUEL_GROWTH = 8
LASTING_FUEL = 1 << 18  # a search that is given more has proved long enough to prepare for
PIECES_PER_WORKER = 64
MARK_BYTES, TABLE_BYTES, SIZE_BYTES = 1, 8, 8  # per vertex and worker
SCRATCH_SHARE = 0.5  # of the budget
LISTED_BYTES = 32  # per vertex of a listed match, through to its id
CACHE_LINE = 16  # words of padding that keep two workers' state apart


class Crew:
    """Workers of a kernel that pauses when its fuel runs out."""

    def __init__(self, run: Run, workers: int, pieces: int) -> None:
        self.run, self.workers, self.pieces = run, workers, pieces
        self.control = run.backend.xp.zeros(K.CONTROL_LENGTH, np.int64)
        self.status = run.backend.xp.zeros((workers, S.STATUS_COLUMNS), np.int64)
        self.finished, self.overflowed = pieces == 0, False
        self.fuel, self._drawn = min(run.backend.fuel, FIRST_FUEL), 0

    def launch(self, kernel: Callable[..., None], *arguments: object) -> None:
        backend, control = self.run.backend, np.zeros(K.CONTROL_LENGTH, np.int64)
        self.fuel = int(min(self.fuel, max(FIRST_FUEL, self.run.patience)))
        control[K.FUEL], control[K.DRAWN] = self.fuel, self._drawn
        backend.unstage(control, self.control)
        backend.launch(kernel, self.workers, *arguments, cost=self.fuel / self.workers)
        control = backend.download(self.control)
        self.run.patience -= self.fuel - int(control[K.FUEL])
        self.fuel, self._drawn = min(backend.fuel, self.fuel * FUEL_GROWTH), int(control[K.DRAWN])
        self.finished, self.overflowed = not control[K.UNFINISHED], bool(control[K.OVERFLOWED])
        self.run.report(min(1.0, self._drawn / self.pieces))

    def total(self) -> int:
        """This rank's count so far."""
        totals = self.status[:, S.TOTAL]
        parts = [(totals & 0xFFFFFFFF).sum(), (totals >> 32).sum(), self.status[:, S.CARRY].sum()]
        low, high, carry = map(int, parts)
        return low + (high << 32) + carry * P.WEIGHT_LIMIT

    def finish(self, step: Callable[[], None], enough: Callable[[], bool] = lambda: False) -> int | None:
        """Collective. Call `step` until done. Returns all ranks' total, or None if one had `enough`."""
        run, stopped, tired = self.run, False, False
        while not (self.finished or self.overflowed or stopped or tired or run.expired):
            tired = run.patience <= 0
            if not tired:
                step()
                stopped = not self.finished and enough()
        mine = [self.total(), self.overflowed, tired, not (self.finished or stopped), stopped]
        total, overflowed, impatient, expired, halted = run.comm.sums(mine)
        if overflowed:
            raise Overflow
        if impatient:
            raise Impatient
        if expired:
            cut_short = Expired()
            cut_short.found = total
            raise cut_short
        return None if halted else total


class DepthFirst:
    """Every method is collective."""

    slowness = 1.0  # real over estimated cost
    matches_per_slot = 2.0  # up to this many, recording all matches is cheaper than a witness for each slot

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.run = candidates, candidates.run
        self.backend, self.xp = candidates.backend, candidates.xp

    @property
    def _whole(self) -> Partition:
        assert self.candidates.graph.comm.size == 1, "the graph has not been placed"
        return self.candidates.graph

    def _scratch_fits(self, bytes_per_vertex: int) -> bool:
        graph = self.candidates.graph  # which may not have been copied to every rank yet
        needed = bytes_per_vertex * graph.total_vertices * self.run.most_workers
        return self.run.tuning.scratch and needed <= self.run.memory * SCRATCH_SHARE

    def walk(self, template: Template, wanted: float = np.inf) -> Walk:
        planner = Planner(template, self.candidates.statistics, Goal.LIST, self._tables, marks=True)
        return planner.best(wanted=wanted)

    def terms(self, template: Template) -> list[Term]:
        symmetry, statistics = self.candidates.query.symmetry, self.candidates.statistics
        return depth_first_terms(template, symmetry, statistics, self._tables)

    @property
    def _tables(self) -> bool:
        return self._scratch_fits(MARK_BYTES + TABLE_BYTES)

    def _share(self, roots: Array, split: bool) -> tuple[Array, Pieces]:
        """This rank's roots, the costliest first, with long rows in pieces that several workers can draw."""
        graph, comm, xp = self.candidates.graph, self.run.comm, self.xp
        roots = xp.ascontiguousarray(roots[::-1])
        pieces = uncut(self.backend, len(roots))
        if split and len(roots) and self.run.most_workers * comm.size > 1:
            degrees = graph.degrees(roots)
            fair = int(degrees.sum()) // (self.run.most_workers * comm.size * PIECES_PER_WORKER)
            pieces = cut(self.backend, degrees, max(1, min(fair, self.backend.grain)))
        if comm.size == 1:
            return roots, pieces
        if len(pieces.items) == 0:
            roots = xp.ascontiguousarray(roots[comm.rank :: comm.size])
            return roots, uncut(self.backend, len(roots))
        items, parts = (xp.ascontiguousarray(column[comm.rank :: comm.size]) for column in pieces[:2])
        return roots, Pieces(items, parts, pieces.grain, len(items))

    def _start(
        self,
        encoder: Encoder,
        mode: int,
        roots: Array,
        results: Array | None = None,
        used: Array | None = None,
    ) -> tuple[Crew, K.Job, Callable[[], None]]:
        walk, graph, xp = encoder.walk, self._whole, self.xp
        levels, seeds = len(walk.levels), len(walk.template.seeds)
        marks, table = bool(encoder.tested) and self._scratch_fits(MARK_BYTES), walk.wedge is not None
        delay = 0
        if walk.wedge and mode == K.WITNESS and seeds:  # most witnesses come sooner than a table would
            statistics, root = self.candidates.statistics, self.candidates.query.role_of[walk.levels[0]]
            delay = int(min(1e6, walk.wedges / max(1.0, sum(statistics.mean[root]))))
        sizes = encoder.repeated is not None and self._scratch_fits(MARK_BYTES + TABLE_BYTES + SIZE_BYTES)
        plan = functools.cache(functools.partial(encoder.plan, Aids(marks, table, delay, sizes)))
        everyone = self.candidates.counts[self.candidates.query.role_of[walk.levels[0]]]
        share = len(roots) / max(1, everyone) / self.run.comm.size * self.run.tuning.scratch
        roots, pieces = self._share(roots, split=levels > 1)
        frame_words = (levels + 2) * S.FRAME_COLUMNS + 2 * (encoder.registers + CACHE_LINE)
        affordable = max(1, int(self.run.memory * SCRATCH_SHARE) // (16 * frame_words))

        def allocate(workers: int) -> tuple[Crew, S.Scratch, Array]:
            crew = Crew(self.run, workers, pieces.total)
            rows = min(self.backend.batch, self.run.memory // (LISTED_BYTES * levels)) // workers
            scratch = S.Scratch(
                xp.zeros((workers, levels + 2, S.FRAME_COLUMNS), np.int64),
                crew.status,
                xp.zeros((workers, encoder.registers + CACHE_LINE, 2), np.int64),
                xp.zeros((workers, graph.size * marks), np.uint8),
                xp.zeros((workers, graph.size * table), np.int32),
                xp.empty((workers, (graph.size + 1) * table), np.int32),
                xp.zeros((workers, graph.size * sizes), np.int64),
            )
            return crew, scratch, xp.empty((workers, max(1, rows) * (mode == K.LIST), levels), np.int32)

        workers = max(1, min(self.backend.workers, pieces.total, affordable))
        crew, scratch, listed = self.run.shrinking(allocate, workers)
        results = xp.zeros(0, np.int64) if results is None else results
        used = xp.zeros((0, 0), np.uint8) if used is None else used
        job = K.Job(mode, seeds, roots, pieces, crew.control, results, used, listed)

        def step() -> None:
            lasting = crew.fuel * self.run.tuning.effort > LASTING_FUEL
            crew.launch(K.search, graph.rows, self.candidates.roles, plan(share * lasting), job, scratch)

        return crew, job, step

    def _roots(self, walk: Walk, confirmed: Array | None = None) -> Array:
        return self.candidates.playing(walk.template.roles[walk.levels[0]], confirmed)

    def count(self, walk: Walk, modulus: int) -> int:
        crew, _, step = self._start(Encoder(walk, self.candidates, modulus), K.COUNT, self._roots(walk))
        return crew.finish(step) or 0

    def tally(self, walk: Walk, modulus: int) -> Array:
        """The count for each vertex if the walk has one seed, and for each slot if it has two."""
        graph = self.candidates.graph
        tallies = self.xp.zeros(graph.size if len(walk.template.seeds) == 1 else graph.slots, np.int64)
        crew, _, launch = self._start(
            Encoder(walk, self.candidates, modulus), K.TALLY, self._roots(walk), tallies
        )

        def step() -> None:
            launch()
            if modulus:  # one launch adds too few residues to overflow
                tallies[...] %= modulus

        if (crew.finish(step) or 0) >= P.WEIGHT_LIMIT and not modulus:
            raise Overflow
        return self.run.comm.allreduce(tallies, "sum", self.backend)

    def confirm(self, walk: Walk, confirmed: Array, used: Array | None, most: float = np.inf) -> bool:
        """Find a witness for each seed that lacks one, or without seeds visit up to `most` matches.

        With `used`, a witness confirms all its roles and slots; otherwise only its root's role. Returns
        whether the search was exhaustive.
        """
        template, graph = walk.template, self.candidates.graph
        confirms = template.vertices if used is not None else 1 << walk.levels[0]
        confirms *= len(template.seeds) < 2  # edges come after all roles
        roots = self._roots(walk, confirmed if len(template.seeds) == 1 else None)
        if len(template.seeds) == 2:
            self.mirror(used)
        encoder = Encoder(walk, self.candidates, confirms=confirms)
        crew, _, step = self._start(encoder, K.WITNESS, roots, confirmed, used)
        total = crew.finish(step, lambda: most < np.inf and crew.total() * self.run.comm.size > most)
        if self.run.comm.size > 1:
            confirmed[...] = self.run.comm.allreduce(confirmed, "or", self.backend)
            if used is not None and graph.slots:
                used[...] = self.run.comm.allreduce(used, "max", self.backend)
        return total is not None

    def mirror(self, used: Array) -> None:
        """A witness marks each of its edges from one end only: mark the other."""
        graph = self._whole
        vertices, reverse = self.candidates.alive(), self.backend.upload(self.candidates.query.reverse)
        pieces, cost = graph.pieces(vertices), 1 + graph.slots / max(1, graph.size)
        self.backend.launch(
            mirror_flags, pieces.total, graph.rows, vertices, pieces, reverse, used, cost=cost
        )

    def rows(self, walk: Walk) -> Iterator[Array]:
        """Batches of addresses, int64[levels, matches]. Every rank gets the same number of batches."""
        crew, job, step = self._start(Encoder(walk, self.candidates), K.LIST, self._roots(walk))
        backend, levels = self.backend, len(walk.levels)
        while self.run.comm.any(not crew.finished):
            self.run.check()
            if crew.finished:
                yield self.xp.empty((levels, 0), np.int64)
                continue
            step()
            counts = self.xp.ascontiguousarray(crew.status[:, S.LISTED])
            places, pieces = offsets_of(backend, counts), cut(backend, counts, backend.grain)
            batch = self.xp.empty((levels, int(places[-1])), np.int64)
            arguments = job.listed, pieces, places, self.candidates.graph.addresses, batch
            backend.launch(K.collect_listed, pieces.total, *arguments, cost=batch.size / pieces.total)
            yield batch
