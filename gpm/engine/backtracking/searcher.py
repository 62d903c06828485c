"""Searches a graph that every rank holds whole, or whose parts each lie on one. Ranks talk at the end."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import search as K
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.sharing import share_searches
from gpm.cuda_kernels.backtracking.witnesses import Restart, find_witnesses
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels, offsets_of
from gpm.cuda_kernels.pruning.edges import mirror_flags
from gpm.engine.backtracking import roots as R
from gpm.engine.backtracking.lots import Lots, unite
from gpm.engine.backtracking.restarts import Trial, restart_of
from gpm.engine.backtracking.workers import (
    CACHE_LINE,
    SCRATCH_SHARE,
    RootBatch,
    Workers,
    has_private_scratch,
    pool_words,
)
from gpm.engine.encoding.encode import Aids, Encoder
from gpm.engine.execution import IDLE, Overflow
from gpm.engine.pruning.candidates import Candidates
from gpm.planner import costs
from gpm.planner.orders.matching_order import MatchingOrder

MARK_BYTES, TABLE_BYTES, SIZE_BYTES = 1, 8, 8  # of private scratch, per vertex
LARGEST_TABLE_BYTES = 32  # per vertex, of one hashed wedge table
LISTED_BYTES = 32  # per vertex of a listed match, through to its id
LONGEST_TABLE_DELAY = 1e6
NO_NAMES = np.frombuffer(b"", np.int64)  # read-only as ids are, so that one kernel serves both


def _vertices(candidates: Candidates) -> int:
    """The most that a rank would search. The graph need not have been copied to every rank yet."""
    return candidates.graph.most_vertices if candidates.apart else candidates.graph.total_vertices


def _fits_privately(candidates: Candidates, bytes_per_vertex: int) -> bool:
    return has_private_scratch(candidates.execution, bytes_per_vertex * _vertices(candidates))


def has_marks(candidates: Candidates) -> bool:
    return _fits_privately(candidates, MARK_BYTES)


def has_tables(candidates: Candidates) -> bool:
    """Of wedges: each worker's own, or in a pool that has room for the largest."""
    largest = LARGEST_TABLE_BYTES * _vertices(candidates)
    return largest <= candidates.execution.memory * SCRATCH_SHARE or _fits_privately(
        candidates, MARK_BYTES + TABLE_BYTES
    )


class _KernelRun:
    """One run of the search kernel, with all its memory."""

    def __init__(
        self,
        encoder: Encoder,
        mode: int,
        roots: Array,
        results: Array | None = None,
        used: Array | None = None,
        most: float = math.inf,
        trial: Trial | None = None,
    ) -> None:
        """A listing is read for `most` rows. A search for the witnesses of seeds may be a `trial`."""
        self.encoder, self.order, self.candidates = encoder, encoder.order, encoder.candidates
        self.execution, self.backend, self.xp = (
            self.candidates.execution,
            self.candidates.backend,
            self.candidates.xp,
        )
        assert self.candidates.graph.comm.size == 1 or self.candidates.apart, "the graph has not been placed"
        self.sharing = not has_marks(self.candidates)
        self.own_tables = _fits_privately(self.candidates, MARK_BYTES + TABLE_BYTES)
        self.own_sizes = _fits_privately(self.candidates, MARK_BYTES + TABLE_BYTES + SIZE_BYTES)
        self.aids = Aids(
            marks=bool(encoder.tested) and not self.sharing,
            table=self.order.wedge is not None,
            table_delay=self._table_delay() if mode == K.WITNESS else 0,
            sizes=encoder.repeated is not None,
        )
        everyone = self.candidates.counts[self.candidates.query.role_of[self.order.vertices[0]]]
        self._share_of_order = len(roots) / max(1, everyone) / self.candidates.holders.size
        self._most = most
        self._plans = functools.cache(functools.partial(encoder.plan, self.aids))

        # Before the scratch, which can make do with whatever memory is left.
        self._roots, self._lots = R.costliest_first(roots), Lots(self.candidates.holders, self.backend)
        self._cut = None  # with pooled tables a rank takes whole roots, so that only it builds their tables
        if self.own_tables or not self.aids.table:
            plan = self._plan(self.backend.first_time_slice)
            self._cut = R.by_weight(self.candidates, plan, self._roots, self.sharing)
        seeking = mode == K.WITNESS and bool(self.order.subpattern.seeds)
        self._columns = S.WITNESS_FRAME_COLUMNS if seeking else S.FRAME_COLUMNS
        allocate = functools.partial(self._allocate, mode == K.LIST)
        self.scratch, listed, self._collected = self.execution.shrinking(allocate, self._affordable_workers())
        self._restart: Restart | None = None
        if seeking:
            self._restart = restart_of(self.candidates, self.order, len(self.scratch.frames), trial)
        self.job = K.Job(
            mode=mode,
            seeds=len(self.order.subpattern.seeds),
            results=self.xp.empty(0, np.int64) if results is None else results,
            used=self.xp.empty((0, 0), np.uint8) if used is None else used,
            listed=listed,
            wanted=0,
            table_starts=self.xp.empty(0, np.int64),
            postponed=self.xp.empty(0, np.uint8),
            twins=self.candidates.twins if self.order.twins else self.xp.empty(0, np.int64),
        )

    @property
    def _roles(self) -> Array:
        """Filling them could take longer than a search that never looks."""
        candidates = self.candidates
        looks = self._restart is not None or self.encoder.certain != (1 << len(candidates.low)) - 1
        return candidates.roles if looks else self.xp.empty(0, np.int64)

    def workers(self) -> Workers:
        share = self._share_searches if self.sharing else None
        expected = costs.STEPS_PER_ROW * self._most if self._most < math.inf else 0
        return Workers(self.execution, len(self.scratch.frames), self._batches(), share, int(expected))

    def _table_delay(self) -> int:
        """Most witnesses come sooner than a table would, so one is built only after as much work."""
        if not (self.order.wedge and self.order.subpattern.seeds):
            return 0
        root = self.candidates.query.role_of[self.order.vertices[0]]
        wedges_per_slot = self.order.wedges / max(1.0, sum(self.candidates.statistics.mean[root]))
        return -(-int(min(LONGEST_TABLE_DELAY, wedges_per_slot)) // self.backend.lanes)

    def _affordable_workers(self) -> int:
        words = (len(self.order.vertices) + 1) * self._columns + 2 * (self.encoder.registers + CACHE_LINE)
        return max(1, min(self.backend.workers, int(self.execution.memory * SCRATCH_SHARE) // (16 * words)))

    def _allocate(self, listing: bool, workers: int) -> tuple[S.Scratch, Array, Array]:
        """The scratch, each worker's listed matches, and on a device room for those as one batch."""
        xp, depths, aids = self.xp, len(self.order.vertices), self.aids
        own_table = aids.table and self.own_tables
        own_sizes = aids.sizes and self.own_sizes

        def by_vertex(wanted: bool, dtype: type) -> Array:
            return xp.zeros((workers, self.candidates.graph.size + 1 if wanted else 0), dtype)

        memo_words = min(pool_words(self.execution) // 2, 8 * self.candidates.graph.slots) or 1
        scratch = S.Scratch(
            frames=xp.zeros((workers, depths + 1, self._columns), np.int64),
            registers=xp.zeros((workers, self.encoder.registers + CACHE_LINE, 2), np.int64),
            marks=by_vertex(aids.marks, np.uint8),
            table=by_vertex(own_table, np.int32),
            touched=by_vertex(own_table, np.int32),
            sizes=by_vertex(own_sizes, np.int64),
            pool=xp.empty(0, np.int64),
            memo=xp.zeros(1 << memo_words.bit_length() - 1 if aids.sizes and not own_sizes else 0, np.int64),
        )
        rows = self.execution.memory // (LISTED_BYTES * depths)
        if self.backend.lanes > 1 or self._most > self.backend.batch:  # or else one thread may list them all
            rows = min(rows, self.backend.batch)
        rows //= self._affordable_workers()  # so that fewer workers also take less room
        rows = max(1, int(min(rows, self._most))) if listing else 0
        listed = xp.empty((workers, depths, rows), np.int32)
        return scratch, listed, xp.empty(listed.size if self.backend.on_device else 0, np.int64)

    def new_batch(self, rows: int) -> Array:
        """In host memory it is handed out as it is, so each must be its own."""
        shape = len(self.order.vertices), rows
        if self.backend.on_device:
            return self._collected[: math.prod(shape)].reshape(shape)
        # Arrow's pool keeps freed pages, where the system's would have to fault each in again.
        return np.frombuffer(pa.allocate_buffer(8 * math.prod(shape)), np.int64).reshape(shape)

    def _plan(self, time_slice: int) -> P.KernelPlan:
        """Slices are found in advance once the search has proved long. A first few rows seldom repay that."""
        brief = costs.LASTING_TIME_SLICE if self._most == math.inf else self.backend.time_slice - 1
        return self._plans(0 if time_slice * self.execution.tuning.effort <= brief else self._share_of_order)

    def _job(self, job: K.Job, time_slice: int) -> K.Job:
        """A search for witnesses may start to pass over twins at any time, and does once it is long."""
        choice, subpattern, graph = self.execution.tuning.twins, self.order.subpattern, self.candidates.graph
        job = job._replace(wanted=self.job.wanted)
        if self._restart is None or choice == "never" or subpattern.orders_beyond_seeds:
            return job
        long = time_slice > costs.finding_twins(graph.slots, graph.size, self.backend.small)
        return job._replace(twins=self.candidates.twins) if long or choice == "always" else job

    def _batch(self, roots: Array, morsels: Morsels, job: K.Job, scratch: S.Scratch) -> RootBatch:
        def launch(queue: W.Queue, time_slice: int) -> None:
            workers, frame_words = len(scratch.frames), scratch.frames.size // len(scratch.frames)
            arguments = (
                self.candidates.graph.rows,
                self._roles,
                self._plan(time_slice),
                queue,
                self._job(job, time_slice),
                scratch,
            )
            body, more = (K.search, ()) if self._restart is None else (find_witnesses, (self._restart,))
            self.backend.launch(
                body,
                workers,
                *arguments,
                *more,
                cost=time_slice / workers,
                on_chip=W.STATUS_COLUMNS + frame_words,
            )

        return RootBatch(roots, morsels, launch)

    def _split(self, roots: Array) -> Morsels:
        plan = self._plan(self.backend.first_time_slice)
        return R.split(self.candidates, plan, roots, self.execution.most_workers, self.sharing)

    def _batches(self) -> Iterator[RootBatch]:
        if self._cut is None:
            for roots in self._lots.of(self._roots):
                yield from self._with_pooled_tables(roots)
            return
        for whole in self._cut:
            for roots, morsels in self._lots.of_morsels(*whole):
                yield self._batch(roots, morsels, self.job, self.scratch)

    def _with_pooled_tables(self, roots: Array) -> Iterator[RootBatch]:
        plan, split = self._plan(self.backend.first_time_slice), self._split
        if self.aids.table_delay:
            postponed = self.xp.zeros(len(roots), np.uint8)
            yield self._batch(roots, split(roots), self.job._replace(postponed=postponed), self.scratch)
            roots = roots[self.xp.flatnonzero(postponed)]
        for tabled in R.with_tables(self.candidates, plan, roots):
            job, scratch = (
                self.job._replace(table_starts=tabled.starts),
                self.scratch._replace(pool=tabled.pool),
            )
            yield self._batch(tabled.roots, split(tabled.roots), job, scratch)._replace(
                progress=tabled.progress
            )

    def _share_searches(self, queue: W.Queue, paused: int, idle: int) -> None:
        self.backend.launch(share_searches, min(paused, idle), queue, self.scratch, paused, idle)


class DepthFirst:
    """With `Certifier`, which extends it, a `Searcher`."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.execution = candidates, candidates.execution
        self.backend, self.xp = candidates.backend, candidates.xp

    def _roots(self, order: MatchingOrder, confirmed: Array | None = None) -> Array:
        return self.candidates.playing(order.subpattern.roles[order.vertices[0]], confirmed)

    def count(self, order: MatchingOrder, modulus: int) -> int:
        search = _KernelRun(Encoder(order, self.candidates, modulus), K.COUNT, self._roots(order))
        return search.workers().finish() or 0

    def tally(self, order: MatchingOrder, modulus: int) -> Array:
        graph = self.candidates.graph
        tallies = self.xp.zeros(graph.size if len(order.subpattern.seeds) == 1 else graph.slots, np.int64)
        search = _KernelRun(Encoder(order, self.candidates, modulus), K.TALLY, self._roots(order), tallies)

        def reduce() -> None:  # one launch adds too few residues to overflow
            tallies[...] %= modulus

        total = search.workers().finish(after_step=reduce if modulus else None) or 0
        if total >= P.WEIGHT_LIMIT and not modulus:
            raise Overflow
        return self.candidates.holders.allreduce(tallies, "sum", self.backend)

    def sweep(self, order: MatchingOrder, confirmed: Array, used: Array, most: float) -> bool:
        return self._witness(order, confirmed, used, most)

    def confirm_within(
        self, order: MatchingOrder, confirmed: Array, used: Array | None, trial: Trial | None = None
    ) -> None:
        """Find a witness for each seed that lacks one. In a trial, seeds that take too long are put off.

        With `used`, a witness confirms all its roles and slots; otherwise only its root's role.
        """
        self.execution.check()
        self._witness(order, confirmed, used, trial=trial)
        if len(order.subpattern.seeds) == 2:
            self.mirror(used)

    def _witness(
        self,
        order: MatchingOrder,
        confirmed: Array,
        used: Array | None,
        most: float = np.inf,
        trial: Trial | None = None,
    ) -> bool:
        subpattern = order.subpattern
        confirms = subpattern.vertices if used is not None else 1 << order.vertices[0]
        roots = self._roots(order, confirmed if len(subpattern.seeds) == 1 else None)
        if len(subpattern.seeds) == 2:
            confirms = 0  # edges come after all roles
        search = _KernelRun(
            Encoder(order, self.candidates, confirms=confirms), K.WITNESS, roots, confirmed, used, trial=trial
        )
        found = [(confirmed, "or"), (used, "max"), (trial and trial.put_off, "max")]
        shared = [
            (one, one.copy(), how) for one, how in found if one is not None and self.candidates.replicated
        ]
        total = search.workers().finish(most / self.execution.comm.size)
        for array, before, how in shared:
            unite(self.candidates, array, before, how)
        return total is not None

    def mirror(self, used: Array) -> None:
        graph = self.candidates.graph
        vertices, reverse = self.candidates.alive(), self.backend.upload(self.candidates.query.reverse)
        morsels, cost = graph.morsels(vertices), 1 + graph.slots / max(1, graph.size)
        self.backend.launch(
            mirror_flags, morsels.total, graph.rows, vertices, morsels, reverse, used, cost=cost
        )

    def listing(self, order: MatchingOrder, most: float, names: Array | None) -> Iterator[Array]:
        """This rank lists no more than `most` rows. On a device each batch overwrites the last."""
        search = _KernelRun(Encoder(order, self.candidates), K.LIST, self._roots(order), most=most)
        workers, backend, columns = search.workers(), self.backend, len(order.vertices)
        depths = backend.upload(np.argsort(order.vertices))
        given = self.candidates.graph.addresses, backend.upload(NO_NAMES) if names is None else names
        while self.execution.goes_on(
            self.execution.comm.max(IDLE if workers.finished else self.execution.vote(busy=True))
        ):
            if workers.finished:
                yield self.xp.empty((columns, 0), np.int64)
                continue
            search.job = search.job._replace(wanted=int(min(most, search.job.listed.size)))
            workers.step()
            places = offsets_of(backend, workers.status[:, S.LISTED])
            batch = search.new_batch(int(min(most, int(places[-1]))))
            items, most = len(workers.status) * columns, most - batch.shape[1]
            arguments = search.job.listed, places, depths, *given, batch
            backend.launch(K.collect_listed, items, *arguments, cost=batch.size / items / 8)
            yield batch
