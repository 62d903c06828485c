"""The parts of test_emulated.py that run on the emulated GPU, in a process of their own.

Each imports the other tests that it needs, since importing them all would take longer than most checks.
"""

import contextlib
import json
import sys
import tarfile
import tempfile
import threading
import time
import types
from pathlib import Path

import cupy
import numpy as np
from cudf_stand_in import stand_in
from emulator.counters import counters

import gpm
from gpm import cli
from gpm.api.graph import engine_of
from gpm.cli import doctor
from gpm.cuda_kernels.backends.choice import choose_backend
from gpm.cuda_kernels.backends.cuda import CudaBackend
from gpm.cuda_kernels.backends.cuda_launch import Launcher
from gpm.cuda_kernels.backtracking import workers
from gpm.cuda_kernels.morsels import uncut
from gpm.cuda_kernels.pruning.edges import copy_runs
from gpm.engine.backtracking import lots
from gpm.engine.joining.tables import Tables
from gpm.engine.matching.usage import sizes_of
from gpm.partition.comm import world
from gpm.partition.resources import Budget
from gpm.partition.tables import allgather_table
from gpm.planner.tuning import Tuning
from gpm.samples import selftest

LABELLED_TRIANGLE = "(a:gov)--(b:org)--(c:edu)--(a)"


def say(value):
    if world().rank == 0:
        print(json.dumps(value))


def readme_graph():
    labels = {"ann": "gov", "bob": "org", "cy": "edu", "dee": "org"}
    return gpm.Graph.from_edges(
        ["ann", "bob", "cy", "cy"], ["bob", "cy", "ann", "dee"], labels, backend="cuda"
    )


@contextlib.contextmanager
def watched(pooled):
    """Without CuPy's pool every array is an allocation of its own, so its bounds are checked to the byte.

    It says which kernels were launched, and with what types.
    """
    if not pooled:
        cupy.cuda.set_allocator(None)
    launched, load = set(), Launcher._load

    def noting(launcher, body, arguments):
        launched.add(f"{body.__name__} {selftest.signature_of(arguments)}")
        return load(launcher, body, arguments)

    Launcher._load = noting
    yield
    say(sorted({kernel for some in world().allgather_json(sorted(launched)) for kernel in some}))
    assert counters.races == 0


def random_cases(first, count, pooled):
    import compare
    import scenario_checks

    with watched(pooled):
        compare.random_cases(first, count, "cuda")
        for name in scenario_checks.CHECKS:
            scenario_checks.run(name, first, max(1, count // 12), "cuda")


def float_windows():
    import test_exact

    test_exact.check_windows(np.float64, [], "cuda", every=3)
    CudaBackend.few_edges = 0  # so that the device widens the column too
    test_exact.check_windows(np.float32, test_exact.SUBNORMAL, "cuda", every=3)
    columns = {
        "source": cupy.arange(3),
        "target": cupy.arange(1, 4),
        "t": cupy.array([1e-40, 0, -1e-45], "f4"),
    }
    graph = gpm.Graph.from_dataframe(columns, directed=True, attributes=True, backend="cuda")
    assert [graph.count(f"(a)-[x]->(b) WHERE x.t {sign} 0").matches for sign in "<=>"] == [1, 1, 1]


def rich_cases(first, count, pooled):
    import query_cases
    import rich_compare
    from test_rewrites import check_rewritten_cases

    with watched(pooled):
        check_rewritten_cases(first, count // 5, "cuda")
        rich_compare.random_cases("queries", first, count, "cuda")
        query_cases.random_cases(first, max(1, count // 8), "cuda")
        for name in ("edits", "exploration"):
            rich_compare.random_cases(name, first, max(1, count // 12), "cuda")


def motifs_and_changes(first, count):
    import change_checks
    import test_motifs

    with watched(pooled=True):
        test_motifs.random_cases(first, 2 * count, "cuda")
        change_checks.random_cases(first, count, "cuda")
        change_checks.streams(first, 3 * count, "cuda")
        if count > 2:
            test_motifs.check_both_routes("cuda")


def special_plans():
    import scenario_checks
    from test_engine import check_diamonds, check_planned_shapes, check_wide_cliques
    from test_guessing import check_plain_counts
    from test_long_searches import check_long_searches

    check_plain_counts(12, "cuda")
    check_planned_shapes(1, "cuda")
    check_long_searches("cuda", vertices=130)
    check_wide_cliques("cuda", False)
    check_diamonds("cuda")
    scenario_checks.check_wide_ranks(200, 12, "auto", "cuda")
    assert {"fill_tables", "fill_matrices", "count_triangles", "share_searches"} <= counters.kernels.keys()


def decompositions():
    from test_census import check_against_igraph
    from test_decomposition import (
        SYMMETRIC,
        check_a_weight_that_differs_by_direction,
        check_beyond_64_bits,
        check_roots_that_overfill_their_tables,
        check_shared_roots,
        check_symmetric_bags,
    )

    check_against_igraph(5, False, "always", "cuda")
    check_beyond_64_bits("auto", "cuda")
    check_a_weight_that_differs_by_direction("cuda")
    check_roots_that_overfill_their_tables("cuda")
    check_symmetric_bags(SYMMETRIC[::3], "cuda")
    check_shared_roots("cuda")
    assert {"count_bags", "sum_rows", "mirror_weights"} <= counters.kernels.keys()


def filters_and_restarts():
    from test_neighbour_labels import check_stars
    from test_restarts import tight_cases

    check_stars(63, "cuda")
    tight_cases(9200, 12, "cuda")
    assert {"filter_roles", "find_signatures", "find_witnesses"} <= counters.kernels.keys()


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


def commands():
    """Those that no other check reaches on a GPU."""
    CudaBackend.few_edges = 0
    ring = "MATCH (a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time AND y.time < z.time RETURN x"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):

        def printed(*words):
            with open("out", "w") as out, contextlib.redirect_stdout(out):
                assert cli.run([*words, "--backend", "cuda", "-q"]) == 0
            return Path("out").read_text()

        Path("past.csv").write_text("source,target,time\n1,2,1\n2,3,2\n7,8,0\n")
        Path("today.csv").write_text("source,target,time\n3,4,3\n3,1,4\n")
        printed("build", "past.csv", "--directed", "--attributes", "all", "-o", "store")
        assert printed("watch", "store", ring, "--stream", "today.csv", "--keep", "time=1").split() == [
            "x",
            "0",
        ]
        assert printed("query", "store", ring).split() == ["x"]
        printed("build", "store", "--add", "today.csv")
        assert printed("query", "store", ring).split() == ["x", "0"]
        assert "x.time < y.time" in printed("query", "store", ring, "--explain")


def real_graphs(data):
    from test_real_data import published

    data = Path(data)
    assert (
        gpm.load(data / "social" / "wiki-Vote.txt", directed=False, backend="cuda").count("triangle").matches
        == 608_389
    )
    on_gpu, on_cpu = (gpm.load(data / "labelled" / "HPRD.graph", backend=name) for name in ("cuda", "cpu"))
    expected = published(data / "labelled" / "hprd-mappings.txt")
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(data / "labelled" / "hprd-queries.tar.gz") as queries,
    ):
        queries.extractall(folder, filter="data")
        for name in sorted(expected)[::10]:
            query = Path(folder, f"{name}.graph")
            assert on_gpu.count(query).mappings == expected[name], name
            ours, theirs = on_gpu.prune(query), on_cpu.prune(query)
            assert ours.vertices.equals(theirs.vertices) and ours.edges.equals(theirs.edges), name
    say(len(sorted(expected)[::10]))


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


def one_heavy_root():
    """All the work is below a pinned vertex with one neighbour."""
    sources, targets = np.triu_indices(40, 1)
    graph = gpm.Graph.from_edges(np.r_[sources, 99], np.r_[targets, 0], backend="cuda")
    engine_of(graph).tuning = Tuning(prune_first="never")
    pattern = "(p {id: 99})--(a)--(b)--(c)--(d)--(e)--(a)--(c), (a)--(d)--(b)--(e)"
    assert graph.count(pattern).mappings == 39 * 38 * 37 * 36
    say(counters.kernels["share_searches"].launches)


def any_layout():
    backend = choose_backend("cuda", 1)
    source, target = cupy.arange(10), cupy.zeros(8, np.int64)
    starts = cupy.arange(1, 2)[::-1]  # one element, and a negative stride
    backend.launch(copy_runs, 1, source[::-2], starts, cupy.asarray([0, 4]), uncut(backend, 1), target[::2])
    assert target.get().tolist() == [7, 0, 5, 0, 3, 0, 1, 0]
    try:
        backend.launch(copy_runs, 1, np.arange(10), starts, cupy.asarray([0, 4]), uncut(backend, 1), target)
    except TypeError as error:
        say(str(error))


def ask_everything(graph):
    rows = graph.match("path:2")
    search = graph.incremental("(a)--(b)--(c)")
    return (
        graph.count("triangle").matches,
        graph.prune(LABELLED_TRIANGLE).edges.num_rows,
        rows.read_all().num_rows,
        graph.rank("triangle").vertices.num_rows,
        search.add_edge("a", "c").vertices.num_rows,
        search.count().matches,
        graph.explore("clique:4").removed,
    )


EVERYTHING = (1, 3, 4, 3, 3, 1, 2)


def under_a_callers_stream():
    graph = readme_graph()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        assert ask_everything(graph) == ask_everything(readme_graph()) == EVERYTHING
        assert cupy.cuda.get_current_stream() == stream
    assert counters.races == 0


def from_another_thread_and_device():
    graph, answers = readme_graph(), []

    def ask():
        cupy.cuda.Device(1).use()
        answers.append((ask_everything(graph), cupy.cuda.Device().id))

    thread = threading.Thread(target=ask)
    thread.start()
    thread.join()
    assert answers == [(EVERYTHING, 1)]


def install_rmm():
    """What importing cuDF does to CuPy."""

    def rmm_cupy_allocator(size):
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)

    rmm_cupy_allocator.__module__ = "rmm.allocators.cupy"
    unpooled = type("CudaMemoryResource", (), {})
    resources = types.SimpleNamespace(CudaMemoryResource=unpooled, get_current_device_resource=unpooled)
    sys.modules["rmm"] = types.SimpleNamespace(mr=resources)
    cupy.cuda.set_allocator(rmm_cupy_allocator)


def after_the_caller_imported_cudf():
    install_rmm()
    graph = readme_graph()
    for _ in range(3):
        counters.reset()
        assert ask_everything(graph) == EVERYTHING
    assert counters.allocations < 10 < counters.launches


def parsing_with_cudf(folder):
    """Each rank has a GPU of its own. The stand-in for cuDF notes where it is called."""
    devices, allocator = set(), cupy.cuda.get_allocator()

    def to_device(values):
        devices.add(cupy.cuda.Device().id)
        return cupy.asarray(values)

    parsing_with_cudf.cudf = cudf = stand_in(to_device)
    Path(folder, f"{world().rank}").mkdir()
    Path(folder, f"{world().rank}", "cudf.py").write_text(
        "import on_emulator, sys\non_emulator.install_rmm()\n"
        "sys.modules['cudf'] = on_emulator.parsing_with_cudf.cudf\n"
    )
    sys.path.append(f"{folder}/{world().rank}")
    CudaBackend.few_edges = 0
    graph = gpm.load(f"{folder}/edges.csv", backend="cuda", threads=2)
    assert "rmm" in sys.modules and cupy.cuda.get_allocator() == allocator
    assert graph.report.notes == [], graph.report.notes
    assert graph.num_edges == 20_000 == world().sum(cudf.rows) and devices == {world().rank}


def self_test_with_cudf():
    sys.modules["cudf"] = cudf = stand_in(cupy.asarray)
    assert doctor.run_doctor(None, True, "cuda", True) == 0
    assert cudf.rows > 20_000 and {"tally_support", "scan_run"} <= counters.kernels.keys()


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
