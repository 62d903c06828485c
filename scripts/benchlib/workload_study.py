"""Pruning patterns that nobody chose, on a graph that stays partitioned, against one process."""

import hashlib
import statistics
from typing import Any, NamedTuple

import gpm
from benchlib.lab import Lab, measured, warm
from benchlib.report import figure
from benchlib.scale_studies import Rows
from benchlib.suite import BenchError
from benchlib.workloads import workloads_in

QUICK = 1.0  # seconds in one process, for a pattern to take part
LIMIT = 20.0
RUNS = 2
SMALL_BUDGET = "16M"


class Outcome(NamedTuple):
    seconds: float
    digest: str | None  # of the solution, if the time sufficed


def _digest(solution: gpm.Solution) -> str:
    whole, digest = solution.gather(), hashlib.sha256()
    vertices, edges = (
        whole.vertices.sort_by("id"),
        whole.edges.sort_by([("source", "ascending"), ("target", "ascending")]),
    )
    roles = vertices["roles"].combine_chunks()
    for column in (
        vertices["id"],
        roles.value_lengths(),
        roles.flatten().cast("int64"),
        edges["source"],
        edges["target"],
    ):
        digest.update(column.to_numpy().astype("int64").tobytes())
    return digest.hexdigest()


def prune_all(
    path: str, patterns: list[str], threads: int, runs: int, options: dict[str, Any]
) -> list[Outcome]:
    warm(threads)
    graph, outcomes = gpm.load(path, threads=threads), []
    for pattern in map(gpm.Pattern.read, patterns):
        times = list[float]()
        while len(times) < runs and sum(times) < QUICK:
            solution, cost = measured(lambda pattern=pattern: graph.prune(pattern, **options))  # type: ignore[misc]
            times.append(cost.seconds)
        outcomes.append(Outcome(min(times), _digest(solution) if solution.complete else None))
    return outcomes


def _row(name: str, patterns: int, times: list[tuple[float, float, float]]) -> list[str]:
    ratios = [[case[column] / case[0] for case in times] for column in (1, 2)]
    means = [f"{statistics.geometric_mean(column):.2f}x" for column in ratios]
    finished = [case[1] for case in times if case[1] < LIMIT]
    unfinished, slowest = str(len(times) - len(finished)), figure(max(finished)) if finished else ""
    return [name, f"{len(times)} of {patterns}", unfinished, means[0], slowest, means[1]]


def workloads(lab: Lab) -> Rows:
    """Pruning on 2 ranks with --consolidate never, over one process with two threads"""
    yield [
        "Graph",
        "Under 1 s in one process",
        f"Stopped at {LIMIT:g} s",
        "Geometric mean",
        "Slowest (s)",
        f"With --memory {SMALL_BUDGET}",
    ]
    every, total = [], 0
    for path, patterns in workloads_in(lab.workloads).items() if lab.workloads else ():
        alone = [
            Outcome(*found) for found in lab.call(prune_all, path, patterns, 2, RUNS, {"timeout": QUICK})
        ]
        quick = {
            name: one for name, one in zip(patterns, alone, strict=True) if one.digest and one.seconds < QUICK
        }
        columns = [[one.seconds for one in quick.values()]]
        for runs, memory in (RUNS, None), (1, SMALL_BUDGET):
            options = {"consolidate": "never", "timeout": LIMIT, "memory": memory}
            outcomes = lab.call(prune_all, path, list(quick), 1, runs, options, ranks=2)
            for (name, one), (_, digest) in zip(quick.items(), outcomes, strict=True):
                if digest is not None and digest != one.digest:
                    raise BenchError(f"{name}: the solutions differ")
            columns.append([seconds for seconds, _ in outcomes])
        times, total = list(zip(*columns, strict=True)), total + len(patterns)
        every += times
        if times:
            yield _row(path.stem, len(patterns), times)
    if every:
        yield _row("all", total, every)


STUDIES = (workloads,)
