"""Answers on the emulated GPU, against brute force and the CPU.

Each imports the other tests that it needs, since importing them all would take longer than most checks.
"""

import contextlib
import tarfile
import tempfile
from pathlib import Path

import cupy
import numpy as np
from emulator.counters import counters

import gpm
from gpm import cli
from gpm.api.graph import engine_of
from gpm.cuda_kernels.backends.choice import choose_backend
from gpm.cuda_kernels.backends.cuda import CudaBackend
from gpm.cuda_kernels.backends.cuda_launch import Launcher
from gpm.cuda_kernels.morsels import uncut
from gpm.cuda_kernels.pruning.edges import copy_runs
from gpm.partition.comm import world
from gpm.planner.tuning import Tuning
from gpm.samples import selftest
from on_emulator.shared import say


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
    from test_classes import check_blown_up_cases
    from test_engine import check_diamonds, check_planned_shapes, check_wide_cliques
    from test_guessing import check_plain_counts
    from test_long_searches import check_long_searches

    check_plain_counts(12, "cuda")
    check_blown_up_cases(8, "cuda")
    check_planned_shapes(1, "cuda")
    check_long_searches("cuda", vertices=130)
    check_wide_cliques("cuda", False)
    check_diamonds("cuda")
    scenario_checks.check_wide_ranks(200, 12, "auto", "cuda")
    assert {"fill_tables", "fill_matrices", "count_triangles", "share_searches"} <= counters.kernels.keys()


def decompositions():
    from test_census import check_against_igraph, check_five_vertices
    from test_decomposition import (
        SYMMETRIC,
        check_a_weight_that_differs_by_direction,
        check_beyond_64_bits,
        check_roots_that_overfill_their_tables,
        check_shared_roots,
        check_symmetric_bags,
    )

    check_against_igraph(5, False, "always", "cuda")
    check_five_vertices(range(2), "cuda", vertices=70)
    check_beyond_64_bits("auto", "cuda")
    check_a_weight_that_differs_by_direction("cuda")
    check_roots_that_overfill_their_tables("cuda")
    check_symmetric_bags(SYMMETRIC[::3], "cuda")
    check_shared_roots("cuda")
    assert {"count_bags", "sum_rows", "mirror_weights", "sum_five_vertices"} <= counters.kernels.keys()
    assert counters.races == 0


def filters_and_restarts():
    from test_neighbour_labels import check_stars
    from test_restarts import tight_cases

    check_stars(63, "cuda")
    tight_cases(9200, 12, "cuda")
    assert {"filter_roles", "find_signatures", "find_witnesses"} <= counters.kernels.keys()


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
