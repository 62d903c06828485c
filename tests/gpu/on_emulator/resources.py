"""Memory, copies, launches and time on the emulated GPU."""

import time

import cupy
import numpy as np
from emulator.counters import counters

import gpm
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backends.choice import choose_backend
from gpm.cuda_kernels.backends.cuda import CudaBackend
from gpm.cuda_kernels.backtracking import workers
from gpm.engine.backtracking import lots
from gpm.engine.joining.tables import Tables
from gpm.engine.matching.usage import sizes_of
from gpm.partition.comm import world
from gpm.partition.resources import Budget
from gpm.partition.tables import allgather_table
from gpm.planner.tuning import Tuning
from on_emulator.shared import LABELLED_TRIANGLE, readme_graph, say


def with_too_little_memory():
    """The user promises far more than the device has, and then takes most of that during a query."""
    import compare

    compare.random_cases(300, 12, "cuda")
    on_gpu, on_cpu = (gpm.generate_rmat(8, backend=backend) for backend in ("cuda", "cpu"))
    for pattern in ("cycle:4", "clique:4"):
        for route in ("auto", "never"):
            assert on_gpu.count(pattern, consolidate=route, memory="1G") == on_cpu.count(pattern)
    rows = on_gpu.match("triangle")
    cupy.get_default_memory_pool().free_all_blocks()
    taken = cupy.empty(cupy.cuda.runtime.memGetInfo()[0] - 150_000, np.uint8)
    counters.reset()
    assert rows.read_all().num_rows == on_cpu.count("triangle").matches
    assert counters.refusals > 0 and taken.size


def tables_beyond_the_budget():
    CudaBackend.few_edges = 0
    accounts, transfers = gpm.generate_transfers(6000)
    ring = "MATCH (a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time AND y.time < z.time RETURN count(*)"
    on_gpu, on_cpu = (
        gpm.Graph.from_dataframe(transfers, nodes=accounts, directed=True, attributes=True, backend=backend)
        for backend in ("cuda", "cpu")
    )
    expected, held, build = on_cpu.query(ring).read_all(), [], Tables._build

    def noting(tables, *arguments):
        records = (table := build(tables, *arguments)).edges.records
        held[-1][cupy.cuda.runtime.pointerGetAttributes(records.data.ptr).type != 2] += records.nbytes
        return table

    Tables._build = noting
    for memory in (400_000, None):
        held.append([0, 0])  # on the device, and off it
        assert on_gpu.query(ring, memory=memory).read_all() == expected
    assert expected[0][0].as_py() > 0 and counters.races == 0
    assert 0 < held[0][0] <= 200_000 < sum(held[0]) and held[1][0] > 0 == held[1][1]


def tiny_prune():
    graph = readme_graph()
    counters.reset()
    assert graph.prune(LABELLED_TRIANGLE).vertices["id"].to_pylist() == ["cy", "ann", "bob"]
    say([counters.launches, counters.reads])


def readme_rings():
    accounts, transfers = gpm.generate_transfers(100_000)
    graph = gpm.Graph.from_dataframe(
        transfers, directed=True, nodes=accounts, attributes=True, backend="cuda"
    )
    counters.reset()
    ring = """MATCH (a)-[x]->(b)-[y]->(c)-[z]->(a)
              WHERE x.amount > 10000 AND x.time < y.time AND y.time < z.time
                AND z.time - x.time <= duration("P3D") AND a.country <> b.country
              RETURN a.name, x.amount AS paid, z.amount AS returned"""
    assert len(graph.match(ring).read_all()) == 8
    say([counters.launches, counters.reads])


def scratch_beside_a_graph(isolated):
    """The allocations of one search, in a graph that has so many more vertices without edges."""
    graph = gpm.Graph.from_edges(
        [0, 1, 2, 3, 0], [1, 2, 3, 0, 2], ["a"] * 4 + ["b"] * isolated, backend="cuda"
    )
    engine_of(graph).tuning = Tuning(prune_first="never", neighbourhood="never", effort=1e7)
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    before = pool.total_bytes()
    assert graph.count("(a:a)--(b:a)--(c:a)--(d:a)--(a)").matches == 1
    return pool.total_bytes() - before


def scratch_per_vertex():
    say((scratch_beside_a_graph(200_000) - scratch_beside_a_graph(100_000)) / 100_000)


def copies_from_cupy_columns():
    """The bytes that cross between host and device, for each job at two sizes.

    The searches' control arrays are left out: how often those cross depends on which rank draws which work.
    """
    CudaBackend.few_edges, comm, copied = 0, world(), {}
    lots.QUICK, controls, queue = 0, [], workers.Queue

    def noting(**fields):
        controls.append(2 * fields["control"].nbytes)
        return queue(**fields)

    workers.Queue = noting
    for size in (6000, 24_000):
        near = np.arange(size) // 2
        columns = {"source": near, "target": (near + 1 + np.arange(size) % 2) % (size // 2), "time": near % 5}
        columns = {name: cupy.asarray(one[comm.rank :: comm.size] * 7) for name, one in columns.items()}
        edges = columns["source"], columns["target"]

        def timed(columns=columns):
            return gpm.Graph.from_dataframe(columns, directed=True, attributes=True, backend="cuda")

        def plain(edges=edges):
            return gpm.Graph.from_edges(*edges, backend="cuda")

        rising = "MATCH (a)-[x]->(b)-[y]->(c)<-[z]-(a) WHERE x.time < y.time AND z.time > 0"
        groups = [{"x.time": time, "count(*)": size // 10} for time in (7, 14, 21)]
        jobs = {
            "count": (lambda: plain().count("triangle").matches, size // 2),
            "sizes": (lambda: plain().prune("triangle").sizes.vertices, size // 2),
            "count with conditions": (lambda rising=rising: timed().count(rising).matches, size // 10 * 3),
            "sizes with conditions": (lambda rising=rising: timed().prune(rising).sizes.vertices, size // 2),
            "groups": (lambda rising=rising: rows_of(timed(), f"{rising} RETURN x.time, count(*)"), groups),
        }
        for name, (job, expected) in jobs.items():
            counters.reset()
            controls.clear()
            assert (found := job()) == expected, (name, found)
            copied.setdefault(name, []).append(comm.sum(counters.copied - sum(controls)))
    say(copied)


def rows_of(graph, query):
    return sorted(
        allgather_table(graph.match(query).read_all(), world()).to_pylist(), key=lambda row: row["x.time"]
    )


def too_large_for_the_device():
    import pytest

    ring = np.arange(200_000)
    edges = np.r_[ring, ring], np.r_[ring + 1, ring + 2] % len(ring)
    with pytest.warns(gpm.GpmWarning, match="so the CPU takes it: on GPUs, searching it needs about"):
        graph = gpm.Graph.from_edges(*edges)
    assert graph.backend == "cpu" and graph.count("triangle").matches == len(ring)
    with pytest.raises(gpm.BackendError, match=r"MiB free: searching it needs about \d+ GPUs"):
        gpm.Graph.from_edges(*edges, backend="cuda")


def slow_compiling():
    """Each of CuPy's operations takes longer to compile than the whole query may run."""
    compile_module, compiled = cupy.cuda.compiler._compile_with_cache_cuda, []
    graph = readme_graph()

    def slowly(*arguments, **options):
        compiled.append(time.sleep(0 if compiled else 3))
        return compile_module(*arguments, **options)

    cupy.cuda.compiler._compile_with_cache_cuda = slowly
    assert graph.count("cycle:4", timeout=2.5, consolidate="never").complete and compiled


def budget():
    say(Budget(world(), choose_backend("cuda", 1, world().node_rank)).default)


def largest_copies():
    """Query a ring of triangles at two sizes, on both routes."""
    import compare

    largest = []
    for size in (30, 600):
        ring = np.arange(size)
        graph = gpm.Graph.from_edges(np.r_[ring, ring], np.r_[ring + 1, ring + 2] % size, backend="cuda")
        engine_of(graph).tuning, engine_of(graph).backend.small = Tuning(sweep="never"), 0
        counters.reset()
        for route in ("auto", "never"):
            assert graph.count("triangle", consolidate=route).matches == size
            search = compare.search_of(graph, "triangle", consolidate=route)
            assert search.prune() == (True, True)  # short of the tables, which do come back
            assert sizes_of(search.candidates).edges == 2 * size
        largest.append(world().max(counters.largest_copy))
    say(largest)
