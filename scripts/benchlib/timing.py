"""The one rule by which gpm and its peers are repeated, and the running of a peer's program."""

import os
import re
import resource
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from benchlib.suite import BenchError

ENOUGH_SECONDS = 1.0  # noise matters little beyond this


@dataclass
class Timing:
    seconds: float
    stopped: int = 0  # queries that did not finish: `seconds` is then a lower bound
    faults: list[str] = field(default_factory=list)
    runs: list[float] = field(default_factory=list)


def total(timings: Iterable[Timing]) -> Timing:
    whole = Timing(0.0)
    for timing in timings:
        whole.seconds += timing.seconds
        whole.stopped += timing.stopped
        whole.faults += timing.faults
    return whole


def best_of(repeat: int, run: Callable[[], Timing]) -> Timing:
    """The fastest of up to `repeat` runs, with the faults of all."""
    timings = [run()]
    while len(timings) < repeat and total(timings).seconds < ENOUGH_SECONDS:
        timings.append(run())
    best = min(timings, key=lambda timing: (timing.stopped, timing.seconds))
    faults = list(dict.fromkeys(total(timings).faults))
    return Timing(best.seconds, best.stopped, faults, [timing.seconds for timing in timings])


def compare(what: str, found: int, expected: int | None, *, finished: bool = True) -> list[str]:
    """The fault in an answer, if any. An unfinished count may fall short, but not exceed."""
    if expected is None or found == expected or (not finished and found < expected):
        return []
    return [f"{what}: {found:,}, expected {expected:,}"]


class Output(NamedTuple):
    program: str
    text: str
    stopped_after: float | None  # seconds of query time, if it met the limit of time or memory

    def value(self, pattern: str) -> str:
        if found := re.search(pattern, self.text):
            return found[1]
        raise BenchError(f"{self.program} printed nothing like `{pattern}`")


def run_program(
    command: Sequence[object],
    *,
    loaded: str | None = None,
    limit: float = 0.0,
    threads: int = 1,
    memory: int | None = None,
) -> Output:
    """Run a peer, and stop it `limit` seconds after it prints `loaded`. `memory` is bytes per process."""
    words = [str(word) for word in command]
    expired, lines, start = threading.Event(), [], None

    def bound_memory() -> None:
        if memory:
            resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def stop() -> None:
        expired.set()
        process.terminate()  # not kill: a launcher has to pass it on to its ranks

    timer = threading.Timer(limit, stop)
    with subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        env={**os.environ, "OMP_NUM_THREADS": str(threads)},
        preexec_fn=bound_memory if memory else None,
    ) as process:
        try:
            for line in process.stdout or ():
                lines.append(line)
                if loaded and start is None and loaded in line:
                    start = time.perf_counter()
                    timer.start()
                if start is not None and "bad_alloc" in line and not expired.is_set():
                    limit = time.perf_counter() - start
                    stop()
            process.wait()
        finally:
            timer.cancel()
            process.terminate()
    if process.returncode and not expired.is_set():
        last = next((line.strip() for line in reversed(lines) if line.strip()), "")
        raise BenchError(f"{words[0]} ended with status {process.returncode}: {last!r}")
    return Output(words[0], "".join(lines), limit if expired.is_set() else None)
