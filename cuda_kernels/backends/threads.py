"""Pools of threads, made at first use and kept."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


@functools.cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "gpm")


def blocks(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def each(work: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    """`work(item)` for every item. Threads pay because NumPy, Arrow and zlib release the GIL."""
    items = list(items)
    return list((thread_pool(threads).map if threads > 1 and len(items) > 1 else map)(work, items))


class Team:
    """Threads that work beside the calling one."""

    def __init__(self, helpers: int) -> None:
        self._ids: list[int] = []
        self._avoided = -1, 0  # the core, and by how many threads
        self._pool = ThreadPoolExecutor(helpers, "gpm", lambda: self._ids.append(threading.get_native_id()))

    def _avoid_this_core(self) -> None:
        """Linux may wake a thread on its waker's core, and take longer to move it than a launch lasts."""
        if _LIBC is not None and self._avoided != (avoided := (_LIBC.sched_getcpu(), len(self._ids))):
            self._avoided, cores = avoided, os.sched_getaffinity(0)
            for thread in self._ids:
                with contextlib.suppress(OSError):
                    os.sched_setaffinity(
                        thread, cores - {avoided[0]} if len(cores) > len(self._ids) else cores
                    )

    def run(self, work: Callable[[], None], threads: int) -> None:
        """Call `work` on so many threads at once, this one included."""
        self._avoid_this_core()
        others = [self._pool.submit(work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()


@functools.cache
def team(threads: int) -> Team:
    return Team(threads - 1)


if hasattr(os, "register_at_fork"):  # a forked child has none of the threads, and would wait for them forever
    os.register_at_fork(after_in_child=thread_pool.cache_clear)
    os.register_at_fork(after_in_child=team.cache_clear)
