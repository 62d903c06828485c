"""Studies of parallel speed-up, start-up, memory bandwidth and the paper's ablations."""

import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import gpm
from benchlib.lab import ENVIRONMENT, Lab, checked, measured, search_of, warm
from benchlib.report import figure
from benchlib.scale_studies import Rows
from benchlib.suite import BenchError
from gpm.cuda_kernels.pruning.local import check_vertices
from gpm.engine.local import CHECK_COST, needs_of
from gpm.graph import engine_of
from gpm.pattern.plans.tuning import Tuning

REPEATS = 3
ENOUGH_SECONDS = 3  # no further run after so long
LIMIT = 20
LONG_CASES = ("g500-tree-hubs", "g500-bowtie", "g500-clique4", "chak-square", "chak-pentagon")


def best_time(store: str, case: dict[str, Any], command: str, threads: int, route: str, tuning: Any) -> Any:
    """Seconds, and the tokens made."""
    warm(threads)
    graph, times = gpm.load(store, threads=threads), list[float]()
    engine_of(graph).tuning = Tuning(**tuning)
    while len(times) < REPEATS and sum(times) < ENOUGH_SECONDS:
        result, cost = measured(lambda: checked(graph, case, command, consolidate=route, timeout=LIMIT))
        times.append(cost.seconds)
    return min(times), sum(phase.tokens for phase in result.phases)


def seconds_text(seconds: float) -> str:
    return figure(seconds) if seconds < LIMIT else f">{LIMIT}"


def parallel(lab: Lab) -> Rows:
    """Seconds to count, and the speed-up over one rank of one thread on the same route"""
    yield ["Case", "1 thread", "2 threads", "2 ranks", "1 rank, never", "2 ranks, never"]
    setups = ((1, 1, "auto"), (1, 2, "auto"), (2, 1, "auto"), (1, 1, "never"), (2, 1, "never"))
    speed_ups = []
    for case in map(lab.case, LONG_CASES):
        times = [
            lab.call(best_time, lab.store(case["graph"], ranks), case, "count", *setup, {}, ranks=ranks)[0]
            for ranks, *setup in setups
        ]
        speed_ups.append([times[0 if i < 3 else 3] / seconds for i, seconds in enumerate(times)])
        ratios = [f" ({ratio:.2f}x)" * (i not in (0, 3)) for i, ratio in enumerate(speed_ups[-1])]
        yield [case["id"], *(seconds_text(t) + ratio for t, ratio in zip(times, ratios, strict=True))]
    means = map(statistics.geometric_mean, zip(*speed_ups, strict=True))
    yield ["geometric mean", *(f"{mean:.2f}x" * (i not in (0, 3)) for i, mean in enumerate(means))]


def startup(lab: Lab) -> Rows:
    """Whole commands"""
    yield ["Command", "Seconds"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "edges.txt").write_text(
            "".join(f"{v} {v * k % 999}\n" for v in range(999) for k in (2, 3))
        )
        count = ["count", f"{folder}/edges.txt", "cycle:4"]

        def seconds(arguments: list[str]) -> float:
            began, environment = time.perf_counter(), {**ENVIRONMENT, "GPM_CACHE_DIR": f"{folder}/cache"}
            subprocess.run(
                [sys.executable, "-m", "gpm", *arguments], env=environment, check=True, capture_output=True
            )
            return time.perf_counter() - began

        yield ["`gpm count` of 2,000 edges, empty cache", figure(seconds(count))]
        yield ["the same, warm cache", figure(min(seconds(count) for _ in range(REPEATS)))]
        yield ["`gpm --help`", figure(min(seconds(["--help"]) for _ in range(REPEATS)))]


def first_sweep(store: str, pattern: str) -> list[float]:
    """Seconds, and the bytes of the rows and roles that the sweep covers."""
    warm()
    graph, times = gpm.load(store), []
    for _ in range(REPEATS):
        candidates = search_of(graph, pattern).candidates
        partition, vertices = candidates.graph, candidates.alive()
        arguments = (
            partition.rows,
            candidates.roles,
            needs_of(candidates),
            vertices,
            np.zeros(partition.size, bool),
        )
        began = time.perf_counter()
        engine_of(graph).backend.launch(check_vertices, len(vertices), *arguments, cost=CHECK_COST)
        times.append(time.perf_counter() - began)
    per_vertex = vertices.itemsize + candidates.roles.itemsize + partition.rows.offsets.itemsize
    return [min(times), 4 * int(partition.degrees(vertices).sum()) + per_vertex * len(vertices)]


def bandwidth(lab: Lab) -> Rows:
    """The first sweep of local checking, against reading memory on two threads"""
    yield ["Work", "Seconds", "GB/s", "Share"]
    halves, times = np.ones((2, 1 << 26), np.int64), []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(REPEATS):
            began = time.perf_counter()
            list(pool.map(np.max, halves))
            times.append(time.perf_counter() - began)
    most = halves.nbytes / min(times)
    yield ["the maximum of 1 GiB of integers", figure(min(times)), figure(most / 1e9), ""]
    for case in map(lab.case, ("g500-square-tail", "chak-pentagon")):
        seconds, size = lab.call(first_sweep, lab.store(case["graph"]), case["pattern"])
        yield [case["id"], figure(seconds), figure(size / seconds / 1e9), f"{size / seconds / most:.0%}"]


def crowded(rebalance: str) -> list[Any]:
    """Two copies of a graph, whose vertices alternate between two ranks. Only one copy can match."""
    warm(1)
    edges = gpm.generate_rmat(17, parameters="chakrabarti").to_arrow()[1]
    ends = [np.concatenate([2 * end.to_numpy(), 2 * end.to_numpy() + 1]) for end in edges.columns]
    kinds = pa.array(np.repeat(["p", "q"], len(edges)))
    graph = gpm.Graph.from_edges(*ends, edge_labels=kinds, threads=1)
    engine_of(graph).tuning = Tuning(rebalance=rebalance, prune_first="always")  # type: ignore[arg-type]
    triangle = "(a)-[:p]-(b)-[:p]-(c)-[:p]-(a)"
    count, cost = measured(lambda: graph.count(triangle, consolidate="never"))
    return [cost.seconds, sum(phase.tokens for phase in count.phases), count.matches]


def ablations(lab: Lab) -> Rows:
    """Ablations, on 2 ranks with --consolidate never"""
    yield ["Switch", "Work", "On (s)", "Off (s)", "On (tokens)", "Off (tokens)"]

    def row(name: str, work: str, results: list[Any]) -> list[str]:
        return [name, work, *(seconds_text(r[0]) for r in results), *(f"{r[1]:,}" for r in results)]

    for name, switch, case, command, common in (
        ("edge elimination", "eliminate_edges", "g500-square-tail", "prune", {}),
        ("edge elimination", "eliminate_edges", "chak-pentagon", "prune", {}),
        ("work aggregation", "aggregate", "g500-tree-hubs", "count", {}),
        ("constraint order", "order_constraints", "g500-square-tail", "prune", {"constraints": "always"}),
        ("constraint order", "order_constraints", "g500-clique4", "prune", {"constraints": "always"}),
    ):
        facts = lab.case(case)
        work = lab.store(facts["graph"], 2), facts, command, 1, "never"
        results = [lab.call(best_time, *work, {**common, switch: on}, ranks=2) for on in (True, False)]
        yield row(name, f"{command} {case}", results)
    results = [lab.call(crowded, mode, ranks=2) for mode in ("auto", "never")]
    if results[0][2] != results[1][2]:
        raise BenchError("rebalancing changed a count")
    yield row("rebalancing", "count triangles that crowd on one rank", results)


STUDIES = (parallel, startup, bandwidth, ablations)
