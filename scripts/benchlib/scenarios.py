"""Incremental and exploratory search, against searching for each of their patterns afresh."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import gpm
from benchlib.suite import BenchError, Scenario
from benchlib.timing import Timing
from gpm.partition.comm import world
from gpm.pattern.variants import levels

AFRESH = "afresh"

Sizes = dict[gpm.Pattern, Any]  # of the solutions, by pattern


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The slowest rank's time, so that all ranks also agree on whether to repeat."""
    world().barrier()
    start = time.perf_counter_ns()
    result = work()
    return result, world().max(time.perf_counter_ns() - start) / 1e9


def _edited(graph: gpm.Graph, entry: Scenario, options: dict[str, Any]) -> tuple[Sizes, float]:
    search = graph.incremental(entry.pattern, **options)  # the first search is no edit

    def edit() -> Sizes:
        solutions = (getattr(search, f"{verb}_edge")(a, b) for verb, a, b in map(str.split, entry.edits))
        return {solution.pattern: solution.sizes for solution in solutions}

    sizes, seconds = timed(edit)
    if len(sizes) < len(entry.edits):
        raise BenchError(f"{entry.id}: an edit returns to an earlier pattern, which costs nothing")
    return sizes, seconds


def _explored(graph: gpm.Graph, entry: Scenario, options: dict[str, Any]) -> tuple[Sizes, float]:
    found, seconds = timed(lambda: graph.explore(entry.pattern, **options))
    if found.removed != entry.removed:
        raise BenchError(f"{entry.id}: first matches after {found.removed} removals, not {entry.removed}")
    classes = itertools.chain(*levels(found.pattern, found.removed))
    variants = (found.pattern.without_edges(removed) for alike in classes for removed, _ in alike.members)
    return dict.fromkeys(variants, (0, 0, 0)) | {v.pattern: v.sizes for v in found.variants}, seconds


class Contest:
    """The two sides of one scenario. `shared` must run first: it learns which patterns there are."""

    def __init__(self, graph: gpm.Graph, entry: Scenario, **options: Any) -> None:
        self.graph, self.entry, self.options = graph, entry, options
        self.sizes: Sizes = {}

    def shared(self) -> Timing:
        self.sizes, seconds = (_edited if self.entry.edits else _explored)(
            self.graph, self.entry, self.options
        )
        return Timing(seconds)

    def afresh(self) -> Timing:
        sizes, seconds = timed(lambda: {p: self.graph.prune(p, **self.options).sizes for p in self.sizes})
        return Timing(
            seconds, faults=[f"another solution of {p}" for p in sizes if sizes[p] != self.sizes[p]]
        )
