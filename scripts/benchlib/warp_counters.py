"""What runs on the emulated GPU for the `warps`, `launches` and `ceiling` studies."""

import importlib
import math
import statistics
import sys
import time
from collections import defaultdict
from typing import Any

import cupy
import numpy as np
from emulator.counters import CUPY, Work, counters
from emulator.machine import MULTIPROCESSORS
from emulator.replay import tape
from numba import cuda

import gpm
from benchlib import file_jobs
from benchlib.graphs import Plain
from benchlib.lab import SCRIPTS
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backends.cuda import CudaBackend
from gpm.engine.joining import turns

LANES, BLOCK, BLOCKS_PER_MULTIPROCESSOR = 32, 128, 16
SAMPLING = (CUPY, "sample_roles", "select_run", "scan_run")  # they prepare any search, and are no part of it
LOCAL_CHECKING = ("check_vertices", "tally_support", "judge_tallies", "wake_neighbours")
EXPANSION = ("slice_tokens", "count_children", "write_children")
COMPACTION = ("count_passing", "copy_passing")
JOINING = ("find_slices", "check_candidates", "write_tokens")
REPEATS, REPLAYS = 50, 5


@cuda.jit
def intersect_by_edge(offsets: Any, neighbours: Any, sources: Any, targets: Any, shared: Any) -> None:
    """The reference: a warp for each edge. Its lanes share out the shorter row, and search the longer."""
    lane = cuda.threadIdx.x % LANES
    for edge in range(cuda.grid(1) // LANES, len(sources), cuda.gridsize(1) // LANES):
        short, long = np.uint64(sources[edge]), np.uint64(targets[edge])
        if offsets[short + np.uint64(1)] - offsets[short] > offsets[long + np.uint64(1)] - offsets[long]:
            short, long = long, short
        slot, stop = offsets[short] + lane, offsets[short + np.uint64(1)]
        first, length = offsets[long], offsets[long + np.uint64(1)] - offsets[long]
        found = 0
        while slot < stop:
            wanted, at, left = neighbours[np.uint64(slot)], first, length
            while left > 1:
                middle = at + (left >> 1)
                at = middle if neighbours[np.uint64(middle)] <= wanted else at
                left -= left >> 1
            found += 1 if neighbours[np.uint64(at)] == wanted else 0
            slot += LANES
        for distance in (16, 8, 4, 2, 1):
            found += cuda.shfl_down_sync(0xFFFFFFFF, np.int32(found), distance)
        if lane == 0:
            shared[edge] = found


def reference_count(graph: gpm.Graph, pattern: str) -> int:
    """Triangles from the later neighbours in degree order, or diamonds from whole rows."""
    plain = Plain.from_arrow(*graph.to_arrow())
    position = np.argsort(np.argsort(plain.degrees(), kind="stable"))
    edges = np.unique(np.sort(position[plain.edges], axis=1), axis=0)
    slots = edges if pattern == "triangle" else np.unique(np.concatenate([edges, edges[:, ::-1]]), axis=0)
    offsets = np.searchsorted(slots[:, 0], np.arange(len(position) + 1))
    columns = [cupy.asarray(column.astype(np.int32)) for column in (slots[:, 1], *edges.T)]
    shared = cupy.zeros(len(edges), np.int64)
    intersect_by_edge[MULTIPROCESSORS * BLOCKS_PER_MULTIPROCESSOR, BLOCK](
        cupy.asarray(offsets), *columns, shared
    )
    shared = shared.get()
    return int(shared.sum() if pattern == "triangle" else (shared * (shared - 1) // 2).sum())


def _figures(kernels: Any) -> list[float]:
    work = sum((counters.kernels[name] for name in list(kernels)), Work())
    return [
        work.warp_instructions,
        work.active_lanes,
        work.sectors_per_request,
        work.milliseconds,
        work.busy_share,
    ]


def count_work(scale: int, pattern: str, route: str, with_reference: bool) -> dict[str, list[float]]:
    """By kind of kernel: warp instructions, active lanes, sectors a request, milliseconds, busy share."""
    graph = gpm.generate_rmat(scale, backend="cuda")
    expected = gpm.generate_rmat(scale, backend="cpu").count(pattern).matches
    found, figures = [], {}
    if with_reference:
        found.append(reference_count(graph, pattern))
        figures["reference"] = _figures([intersect_by_edge.py_func.__name__])
    counters.reset()
    found.append(graph.count(pattern, consolidate=route).matches)
    assert set(found) == {expected}, f"{pattern} has {expected} matches, not {found}"
    if route == "never":
        return {"token expansion": _figures(EXPANSION)}
    kind = "decomposition" if "count_bags" in counters.kernels else "search"
    figures[kind] = _figures(set(counters.kernels) - {*SAMPLING, *LOCAL_CHECKING, *COMPACTION})
    return figures


def local_work(scale: int, pattern: str) -> dict[str, list[float]]:
    graph = gpm.generate_rmat(scale, backend="cuda")
    counters.reset()
    graph.prune(pattern, until="local")
    return {"local checking": _figures(LOCAL_CHECKING)}


def _bank(transfers: int) -> gpm.Graph:
    accounts, edges = gpm.generate_transfers(transfers)
    return gpm.Graph.from_dataframe(edges, directed=True, nodes=accounts, attributes=True, backend="cuda")


def join_work(scale: int) -> dict[str, list[float]]:
    """As many transfers as the R-MAT graph has edges."""
    graph = _bank(file_jobs.EDGES_PER_VERTEX << scale)
    counters.reset()
    assert graph.count("(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time AND y.time < z.time").matches
    return {"join": _figures(JOINING)}


def host_time(job: str, folder: str, format: str) -> tuple[Any, float]:
    """The job's answer, and its seconds in a replay, without all that stands in for the device."""
    sys.path.append(str(SCRIPTS.parent / "tests" / "support"))
    sys.modules["cudf"] = importlib.import_module("cudf_stand_in").stand_in(cupy.asarray, counters.timing)
    CudaBackend.few_edges = 0  # a small size is to go the way of the large one
    turns.FIRST_TURN = turns.LONGEST_TURN = math.inf  # or the clock would cut a join otherwise in the replay
    with tape.recording():
        answer, _ = file_jobs.run_job(job, folder, format, "cuda", 1, 1)
    seconds = []
    for _ in range(REPLAYS):
        with tape.replay():
            emulating = counters.seconds
            replayed, taken = file_jobs.run_job(job, folder, format, "cuda", 1, 1)
        assert replayed == answer
        seconds.append(taken - (counters.seconds - emulating))
    return answer, min(seconds)


def readme_rings() -> dict[str, float]:
    graph = _bank(100_000)
    counters.reset()
    assert len(graph.match(file_jobs.RINGS).read_all()) == 8
    return {"launches": counters.launches, "reads": counters.reads}


def tiny_prune() -> dict[str, float]:
    """The README's first prune, with its tables."""
    labels = {"ann": "gov", "bob": "org", "cy": "edu", "dee": "org"}
    graph = gpm.Graph.from_edges(
        ["ann", "bob", "cy", "cy"], ["bob", "cy", "ann", "dee"], labels, backend="cuda"
    )
    backend, times = engine_of(graph).backend, defaultdict(list)
    launch = backend.launch

    def timed_launch(body: Any, *arguments: Any, **options: Any) -> None:
        began = time.perf_counter() - counters.seconds
        launch(body, *arguments, **options)
        times[body.__name__].append(time.perf_counter() - counters.seconds - began)

    backend.launch = timed_launch  # type: ignore[method-assign]
    for _ in range(REPEATS):
        counters.reset()
        assert graph.prune("(a:gov)--(b:org)--(c:edu)--(a)").edges.num_rows == 3
    slowest = max(map(statistics.median, times.values()))
    return {"launches": counters.launches, "reads": counters.reads, "microseconds": slowest * 1e6}
