"""One query's circumstances: its ranks, budget and deadline, and the record of its phases."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import nvtx

from cuda_kernels.backend import Backend
from cuda_kernels.cache import Startup
from partition.comm import Comm

T = TypeVar("T")
Choice = Literal["auto", "always", "never"]


@dataclass(frozen=True)
class Tuning:
    """Switches for tests and ablations. None changes an answer; `auto` leaves it to the cost model."""

    prune_first: Choice = "auto"  # before counting or listing
    constraints: Choice = "auto"
    sweep: Choice = "auto"  # try to certify by listing every match
    rebalance: Choice = "auto"
    neighbourhood: Choice = "auto"  # start from the rarest role's surroundings
    effort: float = 1.0  # scales estimated costs, so that small graphs get the plans of large ones
    patience: float = 0.5  # steps that a search may take unpruned, per nanosecond that pruning must save
    eliminate_edges: bool = True
    aggregate: bool = True
    order_constraints: bool = True
    scratch: bool = True  # private scratch, where the back end has it and it fits


@dataclass
class Phase:
    """What was left after a phase, and what it took. Sums over all ranks."""

    name: str
    vertices: int = 0
    edges: int = 0
    tokens: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0


class Expired(Exception):
    """The deadline has passed. Raised on all ranks at once."""

    found = 0  # the part of a count that was finished


class Impatient(Exception):
    """A search that skipped pruning has used up its `Run.patience`. Raised on all ranks at once."""


class Overflow(Exception):
    """A weight outgrew 64 bits. Raised on all ranks at once; the count is redone modulo primes."""


@dataclass
class Run:
    comm: Comm
    backend: Backend
    memory: int
    consolidate: bool = True
    timeout: float | None = None
    tuning: Tuning = Tuning()
    progress: Callable[[str, float | None], None] | None = None  # the phase, and the share of it done
    phases: list[Phase] = field(default_factory=list)
    patience: float = math.inf  # the depth-first steps that this rank may still take
    tokens: int = 0  # made by this rank in the current phase

    def __post_init__(self) -> None:
        self._began = _working_time()
        self._phase = ""
        # Ranks may differ in threads, but must make the same plans and cut the roots alike.
        self.most_workers = self.comm.max(self.backend.workers)

    @property
    def expired(self) -> bool:
        """By this rank's clock, which leaves out the compiling of kernels."""
        return self.timeout is not None and _working_time() - self._began >= self.timeout

    def check(self) -> None:
        """Collective: raise Expired if any rank's time is up."""
        if self.timeout is not None and self.comm.any(self.expired):
            raise Expired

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

    def shrinking(self, allocate: Callable[[int], T], size: int) -> T:
        """Call `allocate(size)`, and again with half the size for as long as memory runs out."""
        while True:
            try:
                return allocate(size)
            except MemoryError:
                if size <= 1:
                    raise
                size //= 2
                self.backend.release()


def _working_time() -> float:
    return time.perf_counter() - Startup.seconds
