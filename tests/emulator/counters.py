"""What the emulated GPU did, by kernel, and a model of how long a real one would take.

The model is optimistic: it knows no cache misses, bank conflicts or launch latency. It serves to compare
kernels with each other, and is never a timing.
"""

import functools
import re
import time
from collections import defaultdict
from dataclasses import astuple, dataclass, field

CYCLES_PER_MILLISECOND = 1.7e6
ISSUES_PER_MULTIPROCESSOR = 4  # warp instructions a cycle; it also moves one sector a cycle
CYCLES_PER_INSTRUCTION = 4  # within one warp
CYCLES_PER_WAIT = 30
CUPY = "CuPy's"


@dataclass
class Work:
    launches: int = 0
    warp_instructions: int = 0
    lane_instructions: int = 0
    requests: int = 0
    sectors: int = 0
    milliseconds: float = 0.0
    busy_milliseconds: float = 0.0  # in which at least half of an H100's workers have work

    def __add__(self, other):
        return Work(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def active_lanes(self):
        return self.lane_instructions / max(1, self.warp_instructions)

    @property
    def busy_share(self):
        return self.busy_milliseconds / self.milliseconds if self.milliseconds else 0.0

    @property
    def sectors_per_request(self):
        return self.sectors / max(1, self.requests)


@dataclass
class Counters:
    kernels: dict[str, Work] = field(default_factory=lambda: defaultdict(Work))
    reads: int = 0  # copies to the host, each of which waits for the device
    largest_copy: int = 0  # bytes, in either direction
    copied: int = 0  # likewise, in all
    allocations: int = 0
    refusals: int = 0  # allocations for which there was no room
    races: int = 0  # operations on one stream while another, which it does not wait for, had work
    seconds: float = 0.0  # that the emulator itself took

    def reset(self):
        self.__init__()

    @property
    def launches(self):
        return sum(work.launches for work in self.kernels.values())

    def timing(self, function):
        """A stand-in for work on the device, whose time is the emulator's and whose copies are none."""

        @functools.wraps(function)
        def timed(*arguments, **options):
            began, before = time.perf_counter(), (self.seconds, self.reads, self.largest_copy, self.copied)
            try:
                return function(*arguments, **options)
            finally:
                self.seconds, self.reads, self.largest_copy, self.copied = before
                self.seconds += time.perf_counter() - began

        return timed

    def record(self, kernel, report, multiprocessors):
        """A launch lasts as long as the slowest of issuing, memory and its longest warp."""
        cycles = max(
            report.warp_instructions / (ISSUES_PER_MULTIPROCESSOR * multiprocessors),
            report.sectors / multiprocessors,
            report.longest_instructions * CYCLES_PER_INSTRUCTION + report.longest_waits * CYCLES_PER_WAIT,
        )
        work = self.kernels[kernel]
        work.launches += 1
        work.warp_instructions += report.warp_instructions
        work.lane_instructions += report.lane_instructions
        work.requests += report.requests
        work.sectors += report.sectors
        milliseconds = cycles / CYCLES_PER_MILLISECOND
        work.milliseconds += milliseconds
        work.busy_milliseconds += milliseconds * report.half_busy / max(1, report.longest_instructions)


def short_name(symbol):
    """The function's own name in a symbol that Numba has mangled, without gpm's digest of the source."""
    if not symbol.startswith("_ZN"):
        return CUPY
    name, rest = symbol, symbol.removeprefix("_ZN")
    while length := re.match(r"\d+", rest):
        end = length.end() + int(length[0])
        name, rest = rest[length.end() : end], rest[end:]
    return re.sub(r"_[0-9a-f]{16}$", "", name)


counters = Counters()
