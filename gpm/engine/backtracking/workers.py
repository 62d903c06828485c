"""Launches a kernel whose workers pause until it is done. See cuda_kernels/backtracking/workers.py."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import Morsels
from gpm.cuda_kernels.plan import WEIGHT_LIMIT
from gpm.engine.execution import Execution, Expired, Impatient, Overflow

TIME_SLICE_GROWTH = 8
SCRATCH_SHARE = 0.5  # of the budget
POOL_SHARE = 0.25  # of the budget, for the tables or matrices of one batch of roots
POOL_WORDS_PER_TOKEN = 4  # filling so many takes about as long as a batch of tokens does
CACHE_LINE = 16  # words of padding that keep two workers' state apart


class RootBatch(NamedTuple):
    """Roots that are searched together, since their tables fit the pool together."""

    roots: Array
    morsels: Morsels
    launch: Callable[[W.Queue, int], None]  # given the queue and the time slice
    progress: tuple[float, float] = (0.0, 1.0)  # the share of the search that is done before and after


def pool_bytes(execution: Execution) -> int:
    return int(execution.memory * POOL_SHARE)


def pool_words(execution: Execution) -> int:
    """For a pool that one launch fills. That cannot pause, so it is bounded in time too."""
    return max(1, min(execution.backend.batch * POOL_WORDS_PER_TOKEN, pool_bytes(execution) // 8))


def has_private_scratch(execution: Execution, bytes_per_worker: int) -> bool:
    """Whether each worker may have so much scratch. All ranks answer alike."""
    fits = bytes_per_worker * execution.most_workers <= execution.memory * SCRATCH_SHARE
    return fits and execution.backend.private_scratch and execution.tuning.scratch


class Workers:
    """`batches` is read lazily, so making a batch may overwrite the pool of the one before.

    `share(queue, paused, idle)`, if given, splits the searches of paused workers among idle ones. The first
    launch gets time slice for the steps that are `expected`.
    """

    def __init__(
        self,
        execution: Execution,
        count: int,
        batches: Iterator[RootBatch],
        share: Callable[[W.Queue, int, int], None] | None = None,
        expected: int = 0,
    ) -> None:
        self.execution, self._batches, self._share = execution, batches, share
        self.status = execution.backend.xp.zeros((count, W.STATUS_COLUMNS), np.int64)
        self.total = 0  # this rank's count so far
        self.overflowed = False
        self._paused, self._idle = execution.backend.xp.empty((2, count), np.int64)
        self._time_slice = min(
            execution.backend.time_slice, max(execution.backend.first_time_slice, expected)
        )
        self._batch: RootBatch | None = None
        self._drawn = 0
        self.finished = False

    def _next_batch(self) -> None:
        self._batch = next((batch for batch in self._batches if batch.morsels.total), None)
        self._drawn = 0
        self.finished = self._batch is None

    def step(self) -> None:
        """Launch once. Afterwards `status` is as the kernel left it, or all 0 if it had nothing to do."""
        if self._batch is None:
            self._next_batch()
        if (batch := self._batch) is None:
            return
        execution, backend = self.execution, self.execution.backend
        time_slice = int(min(self._time_slice, max(backend.first_time_slice, execution.work_limit)))
        control = np.zeros(W.CONTROL_LENGTH, np.int64)
        control[W.TIME_SLICE], control[W.DRAWN] = time_slice, self._drawn
        queue = W.Queue(
            roots=batch.roots,
            morsels=batch.morsels,
            control=backend.upload(control),
            status=self.status,
            paused=self._paused,
            idle=self._idle,
            interval=backend.interval,
            shares=self._share is not None,
        )
        batch.launch(queue, time_slice)
        after = backend.download(queue.control).tolist()

        self.total += after[W.TOTAL_LOW] + (after[W.TOTAL_HIGH] << 32) + after[W.TOTAL_CARRY] * WEIGHT_LIMIT
        self.overflowed, self._drawn = bool(after[W.OVERFLOWED]), after[W.DRAWN]
        execution.work_limit -= time_slice - after[W.TIME_SLICE]
        if self._share is None or after[W.TIME_SLICE] <= 0:  # a pause to share says nothing of its length
            self._time_slice = min(backend.time_slice, time_slice * TIME_SLICE_GROWTH)
        before, end = batch.progress
        execution.report(before + (end - before) * min(1.0, self._drawn / batch.morsels.total))
        if not after[W.PAUSED]:
            self._next_batch()
        elif after[W.IDLE] and self._share is not None and not self.overflowed:
            self._share(queue, after[W.PAUSED], after[W.IDLE])

    def finish(self, most: float = np.inf, after_step: Callable[[], None] | None = None) -> int | None:
        """Collective. Returns all ranks' total; or None if one stopped, having counted more than `most`."""
        execution, stopped, impatient = self.execution, False, False
        while not (self.finished or self.overflowed or stopped or impatient or execution.expired):
            impatient = execution.work_limit <= 0
            if not impatient:
                self.step()
                stopped = not self.finished and self.total > most
                if after_step is not None:
                    after_step()
        unfinished = not (self.finished or stopped)  # for want of time, unless another reason is given
        reasons = map(int, (self.overflowed, impatient, unfinished, stopped))
        total, any_overflowed, any_impatient, any_unfinished, any_stopped = execution.comm.sums(
            [self.total, *reasons]
        )
        if any_overflowed:
            raise Overflow
        if any_impatient or any_unfinished:
            cut_short = Impatient() if any_impatient else Expired()
            cut_short.found = total
            raise cut_short
        return None if any_stopped else total
