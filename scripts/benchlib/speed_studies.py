"""Studies of parallel speed-up, start-up and memory bandwidth."""

import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import gpm
from benchlib.lab import ENVIRONMENT, Lab, checked, measured, search_of, warm
from benchlib.report import figure
from benchlib.scale_studies import Rows
from gpm.api.graph import engine_of
from gpm.cuda_kernels.pruning.local import check_vertices
from gpm.engine.pruning.local import CHECK_COST, needs_of

REPEATS = 3
ENOUGH_SECONDS = 3  # no further run after so long
LIMIT = 20
LONG_CASES = ("g500-tree-hubs", "g500-bowtie", "g500-clique4", "chak-square", "chak-pentagon")


def best_time(store: str, case: dict[str, Any], threads: int, route: str) -> float:
    warm(threads)
    graph, times = gpm.load(store, threads=threads), list[float]()
    while len(times) < REPEATS and sum(times) < ENOUGH_SECONDS:
        _, cost = measured(lambda: checked(graph, case, "count", consolidate=route, timeout=LIMIT))
        times.append(cost.seconds)
    return min(times)


def seconds_text(seconds: float) -> str:
    return figure(seconds) if seconds < LIMIT else f">{LIMIT}"


def parallel(lab: Lab) -> Rows:
    """Seconds to count, and the speed-up over one rank of one thread on the same route"""
    yield ["Case", "1 thread", "2 threads", "2 ranks", "1 rank, never", "2 ranks, never"]
    setups = ((1, 1, "auto"), (1, 2, "auto"), (2, 1, "auto"), (1, 1, "never"), (2, 1, "never"))
    speed_ups = []
    for case in map(lab.case, LONG_CASES):
        times = [
            lab.call(best_time, lab.store(case["graph"], ranks), case, *setup, ranks=ranks)
            for ranks, *setup in setups
        ]
        speed_ups.append([times[0 if i < 3 else 3] / seconds for i, seconds in enumerate(times)])
        ratios = [f" ({ratio:.2f}x)" * (i not in (0, 3)) for i, ratio in enumerate(speed_ups[-1])]
        yield [case["id"], *(seconds_text(t) + ratio for t, ratio in zip(times, ratios, strict=True))]
    means = map(statistics.geometric_mean, zip(*speed_ups, strict=True))
    yield ["geometric mean", *(f"{mean:.2f}x" * (i not in (0, 3)) for i, mean in enumerate(means))]


def _command_seconds(arguments: list[str], environment: dict[str, str]) -> float:
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "gpm", *arguments], env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - began


def startup(lab: Lab) -> Rows:
    """Whole commands"""
    yield ["Command", "Empty cache (s)", "Warm (s)", "Ratio"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.csv").write_text("ann,bob\nbob,cy\ncy,ann\ncy,dee\n")
        tiny = ["prune", f"{folder}/tiny.csv", "triangle"]
        commands = {
            "`gpm --help`": (["--help"], "auto"),
            "`gpm prune` of 4 edges": (tiny, "auto"),
            "the same with `GPM_COMPILE=always`": (tiny, "always"),
        }
        if (votes := lab.data / "social" / "wiki-Vote.txt").exists():
            for shape in ("triangle", "cycle:4", "house"):
                commands[f"`gpm count` of wiki-Vote, `{shape}`"] = ["count", str(votes), shape], "auto"
        for index, (name, (arguments, compiling)) in enumerate(commands.items()):
            environment = {**ENVIRONMENT, "GPM_CACHE_DIR": f"{folder}/{index}", "GPM_COMPILE": compiling}
            first, *later = (_command_seconds(arguments, environment) for _ in range(1 + REPEATS))
            yield [name, figure(first), figure(min(later)), f"{first / min(later):.1f}x"]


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


STUDIES = (parallel, startup, bandwidth)
