"""gpm beside its caller's streams, threads and cuDF, on the emulated GPU."""

import sys
import threading
import types
from pathlib import Path

import cupy
from cudf_stand_in import stand_in
from emulator.counters import counters

import gpm
from gpm.cli import doctor
from gpm.cuda_kernels.backends.cuda import CudaBackend
from gpm.partition.comm import world
from on_emulator.shared import LABELLED_TRIANGLE, readme_graph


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
        "import sys\nfrom on_emulator import callers\ncallers.install_rmm()\n"
        "sys.modules['cudf'] = callers.parsing_with_cudf.cudf\n"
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
