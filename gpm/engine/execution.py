"""One query's circumstances: its ranks, budget and deadline, and the record of its phases."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import nvtx

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cache import Startup
from gpm.partition.comm import Comm
from gpm.planner.tuning import Tuning

T = TypeVar("T")

IDLE, BUSY, IMPATIENT, EXPIRED = range(4)  # a rank's vote on another round; the greatest wins


@dataclass
class Phase:
    """What was left after a phase, and what it took. Sums over all ranks."""

    name: str
    vertices: int = 0
    edges: int = 0
    tokens: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0


class Stopped(Exception):
    """Raised on all ranks at once."""

    found = 0  # the part of a count that was finished


class Expired(Stopped):
    """The deadline has passed."""


class Impatient(Stopped):
    """A search has used up its `Execution.work_limit`."""


class Overflow(Exception):
    """A weight outgrew 64 bits. Raised on all ranks at once; the count is redone modulo primes."""


@dataclass
class Execution:
    comm: Comm
    backend: Backend
    memory: int
    consolidate: bool = True
    timeout: float | None = None
    tuning: Tuning = field(default_factory=Tuning)
    progress: Callable[[str, float | None], None] | None = None  # the phase, and the share of it done
    phases: list[Phase] = field(default_factory=list)
    work_limit: float = math.inf  # the steps of a search that this rank may still take
    tokens: int = 0  # made by this rank in the current phase

    def __post_init__(self) -> None:
        self._deadline = _working_time() + (math.inf if self.timeout is None else self.timeout)
        self._phase = ""
        # Ranks may differ in threads or GPUs, but must make the same plans and compact and cut alike.
        sizes = np.array([self.backend.workers, self.backend.small])
        self.most_workers, self.small = self.comm.allreduce(sizes, "max").tolist()

    @property
    def expired(self) -> bool:
        """By this rank's clock, which leaves out the compiling of kernels."""
        return self.timeout is not None and _working_time() >= self._deadline

    @property
    def seconds_left(self) -> float:
        return self._deadline - _working_time()

    @contextlib.contextmanager
    def allowing(self, seconds: float) -> Iterator[None]:
        """In the block, the time is up after so long."""
        deadline, self._deadline = self._deadline, _working_time() + seconds
        try:
            yield
        finally:
            self._deadline = deadline

    def check(self) -> None:
        """Collective: raise Expired if any rank's time is up."""
        if self.timeout is not None and self.comm.any(self.expired):
            raise Expired

    def vote(self, busy: bool) -> int:
        if self.expired:
            return EXPIRED
        if busy:
            return BUSY if self.work_limit > 0 else IMPATIENT
        return IDLE

    def goes_on(self, greatest_vote: int) -> bool:
        """Whether some rank is busy. Raises if the time or the work limit of one has run out."""
        if greatest_vote == EXPIRED:
            raise Expired
        if greatest_vote == IMPATIENT:
            raise Impatient
        return greatest_vote == BUSY

    def report(self, done: float | None) -> None:
        if self.progress is not None:
            self.progress(self._phase, done)

    @contextlib.contextmanager
    def phase(self, name: str, sizes: Callable[[], tuple[int, int]]) -> Iterator[None]:
        """Collective: time a block and record it. `sizes` gives this rank's vertices and slots after it."""
        began, sent, self.tokens, self._phase = _working_time(), self.comm.bytes_sent, 0, name
        self.report(None)

        def record(title: str) -> None:
            mine = [*sizes(), self.tokens, self.comm.bytes_sent - sent]
            vertices, slots, tokens, bytes_sent = self.comm.sums(mine)
            self.phases.append(
                Phase(title, vertices, slots // 2, tokens, bytes_sent, _working_time() - began)
            )

        try:
            with nvtx.annotate(name, domain="gpm"):
                yield
        except Expired:
            record(f"{name} (cut short)")
            raise
        except Impatient:
            record(f"{name} (put off)")
            raise
        record(name)

    @contextlib.contextmanager
    def within(self, steps: float) -> Iterator[None]:
        """Searches in the block raise Impatient after so many steps, over all ranks."""
        self.work_limit = steps / self.comm.size
        try:
            yield
        finally:
            self.work_limit = math.inf

    def shrinking(self, allocate: Callable[[int], T], size: int) -> T:
        """Call `allocate(size)`. If memory runs out, take half of the most that fits, to leave some room."""
        short = False
        while True:
            try:
                if not short or size <= 1:
                    return allocate(size)
                allocate(size)
                short = False
            except MemoryError:
                if size <= 1:
                    raise
                short = True
            size //= 2
            self.backend.release()


def _working_time() -> float:
    return time.perf_counter() - Startup.seconds
