"""The CUDA back end without a GPU: in the simulator over strict arrays, and compiled to machine code."""

import functools
import inspect
import json

import compare
import numpy as np
import pytest
import scenario_checks
import strict_cupy
from launch import on_ranks, python

import gpm
from cuda_kernels.device import has_driver
from cuda_kernels.jit import KERNELS
from gpm import selftest
from gpm.engine.outcome import sizes_of
from partition.comm import world

SIMULATOR = {"NUMBA_ENABLE_CUDASIM": "1"}


def transfers(route):
    return {**SIMULATOR, "GPM_CUDA_AWARE_MPI": {"direct": "1", "staged": "0"}[route]}


def simulate_random_cases(first, count):
    strict_cupy.install()
    compare.random_cases(first, count, "cuda")
    for name in scenario_checks.CHECKS:
        scenario_checks.run(name, first, max(1, count // 15), "cuda")
    assert strict_cupy.widest_grid[0] > 1
    compiled = {
        (body.__name__, selftest.signature_of(arguments)) for body, arguments in selftest.sample_calls()
    }
    launched = {(name, signature) for name, seen in strict_cupy.signatures.items() for signature in seen}
    assert launched <= compiled, "the engine passes types that the machine code test does not compile"


@pytest.mark.parametrize(
    ("ranks", "route", "first", "count"),
    [(1, "direct", 0, 30), (2, "direct", 100, 14), (2, "staged", 200, 14)],
)
def test_random_cases_in_the_simulator(ranks, route, first, count):
    pytest.importorskip("numba_cuda")
    on_ranks(ranks, simulate_random_cases, first, count, env=transfers(route))


def print_largest_copies():
    """Query a ring of triangles at two sizes, on both routes."""
    strict_cupy.install()
    largest = []
    for size in (30, 600):
        ring = np.arange(size)
        graph = gpm.Graph.from_edges(np.r_[ring, ring], np.r_[ring + 1, ring + 2] % size, backend="cuda")
        graph._tuning = selftest.Tuning(sweep="never")
        strict_cupy.copies.clear()
        for route in ("auto", "never"):
            assert graph.count("triangle", consolidate=route).matches == size
            search = graph._search("triangle", False, graph._run(consolidate=route))
            assert search.prune() == (True, True)  # short of the tables, which do come back
            assert sizes_of(search.candidates).edges == 2 * size
        largest.append(world().max(max(strict_cupy.copies)))
    if world().rank == 0:
        print(json.dumps(largest))


@pytest.mark.parametrize(("route", "grows"), [("direct", False), ("staged", True)])
@pytest.mark.mpi
def test_copies_grow_with_the_graph_only_when_mpi_needs_staging(route, grows):
    pytest.importorskip("numba_cuda")
    small, large = json.loads(on_ranks(2, print_largest_copies, env=transfers(route)))
    assert (large > small) == grows


def test_the_stand_in_offers_nothing_that_cupy_lacks():
    cupy = pytest.importorskip("cupy")
    names = [f"ndarray.{name}" for name in (*strict_cupy.METHODS, *strict_cupy.ATTRIBUTES)]
    for name in (*strict_cupy.FUNCTIONS, *strict_cupy.OTHERS, *names):
        assert functools.reduce(getattr, name.split("."), cupy) is not None
    for name, keywords in strict_cupy.FUNCTIONS.items():
        if keywords:
            assert keywords <= inspect.signature(getattr(cupy, name)).parameters.keys()
    assert {dtype.type for dtype in strict_cupy.DTYPES} <= {
        v for v in vars(cupy).values() if isinstance(v, type)
    }
    assert pytest.importorskip("cupyx").empty_pinned


@pytest.mark.parametrize(
    "misuse",
    [
        np.asarray,
        np.flatnonzero,
        list,
        lambda array: array + np.ones(3, np.int64),
        lambda array: np.ones(3, np.int64) + array,
        lambda array: array[np.zeros(1, np.int64)],
        lambda array: array.astype(object),
    ],
)
def test_the_stand_in_refuses(misuse):
    with pytest.raises(TypeError):
        misuse(strict_cupy.DeviceArray(np.arange(3)))


def test_every_kernel_compiles_to_machine_code_without_spills():
    pytest.importorskip("numba_cuda")
    result = python("-m", "gpm", "doctor", "--compile", "sm_80,sm_90,sm_100", "--json")
    assert result.returncode == 0, result.stderr
    kernels = json.loads(result.stdout)["kernels"]
    expected = {(body.__name__, f"sm_{number}") for body in KERNELS for number in (80, 90, 100)}
    assert {(kernel["name"], kernel["architecture"]) for kernel in kernels} == expected
    assert all(kernel["registers"] > 0 and kernel["spilled_bytes"] == 0 for kernel in kernels)


@pytest.mark.mpi
def test_the_self_test_passes_in_the_simulator_on_two_ranks():
    pytest.importorskip("numba_cuda")
    result = python(
        "-m", "gpm", "doctor", "--self-test", "--backend", "cuda", "--json", ranks=2, env=SIMULATOR
    )
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert (
        report["backend"] == "cuda"
        and report["self_test"]["failed"] == []
        and report["self_test"]["cases"] > 9
    )


@pytest.mark.skipif(has_driver(), reason="this machine has a GPU driver")
def test_cuda_never_falls_back_silently():
    with pytest.raises(gpm.BackendError, match="no NVIDIA driver"):
        gpm.Graph.from_edges([0], [1], backend="cuda")
    assert gpm.Graph.from_edges([0], [1]).backend == "cpu"


def run_on_gpu(first, count):
    compare.random_cases(first, count, "cuda")
    for name in scenario_checks.CHECKS:
        scenario_checks.run(name, first, count // 10, "cuda")


@pytest.mark.gpu
@pytest.mark.parametrize("ranks", [1, 2])
def test_random_cases_on_a_gpu(ranks):
    if gpm.Graph.from_edges([0], [1]).backend != "cuda":
        pytest.skip("no GPU")
    on_ranks(ranks, run_on_gpu, 0, 300)
