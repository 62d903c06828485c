"""Runs the flows of one join side by side, and keeps the ranks in step while they do."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.threads import team
from gpm.cuda_kernels.jit import Array
from gpm.engine.execution import IDLE, Execution
from gpm.engine.joining.flow import JoinFlow

T = TypeVar("T")

FIRST_TURN, LONGEST_TURN = 1e-4, 0.05  # seconds for which flows work between two votes
TURN_GROWTH = 16  # at the end of each, threads wait for one another


class SharedIterator(Generic[T]):
    """An iterator from which several threads draw."""

    def __init__(self, items: Iterator[T]) -> None:
        self._items, self._lock = items, threading.Lock()

    def __iter__(self) -> "SharedIterator[T]":
        return self

    def __next__(self) -> T:
        with self._lock:
            return next(self._items)


def in_step(
    execution: Execution,
    flows: Sequence[JoinFlow],
    search: Callable[[JoinFlow], Iterator[Array | None]],
    words: int,
    home: Backend,
) -> Iterator[Array]:
    """The first words of what each flow finds, in `home`'s memory and as many batches on every rank.

    May raise Expired.
    """
    searches = {flow: search(flow) for flow in flows}  # those that are not finished
    turn = FIRST_TURN if flows[0].comm.size == 1 else 0  # on partitions every step is collective

    def work(flow: JoinFlow, until: float, found: list[Array]) -> None:
        rows = 0
        for batch in searches[flow]:
            if batch is not None and batch.shape[1]:
                found.append(home.asarray(batch[:words]))
                rows += batch.shape[1]
            if rows >= flow.most_tokens or time.perf_counter() >= until:
                return
        del searches[flow]

    while execution.goes_on(execution.comm.max(execution.vote(busy=True) if searches else IDLE)):
        found: list[Array] = []
        turns = [(flow, time.perf_counter() + turn, found) for flow in searches]
        with execution.backend.active():
            _side_by_side(work, turns, execution.backend.threads)
            found = found or [home.xp.empty((words, 0), np.int64)]
            batch = found[0] if len(found) == 1 else home.xp.concatenate(found, axis=1)
        execution.tokens, turn = sum(flow.tokens for flow in flows), min(LONGEST_TURN, TURN_GROWTH * turn)
        yield batch


def _side_by_side(work: Callable[..., None], arguments: list[tuple], threads: int) -> None:
    if len(arguments) == 1:
        work(*arguments[0])
    elif arguments:
        indices = itertools.count()
        team(threads).run(lambda: work(*arguments[next(indices)]), len(arguments))
