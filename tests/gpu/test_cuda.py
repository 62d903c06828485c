"""The CUDA back end in Numba's simulator, as machine code, and on a real GPU. See also test_emulated.py."""

import json

import compare
import pytest
import scenario_checks
from launch import on_ranks, python

import gpm
from gpm.cuda_kernels.backends.choice import has_driver
from gpm.cuda_kernels.jit import KERNELS

MOST_REGISTERS = 128  # with more, fewer workers would be resident than are launched


def test_the_simulator_finds_no_index_outside_its_array():
    """The emulator knows only allocations, and a worker's row or a view is part of a larger one."""
    pytest.importorskip("numba_cuda")
    on_ranks(1, compare.random_cases, 0, 30, "cuda", env={"NUMBA_ENABLE_CUDASIM": "1"})


def test_every_kernel_compiles_to_machine_code_without_spills():
    pytest.importorskip("numba_cuda")
    result = python("-m", "gpm", "doctor", "--compile", "sm_80,sm_90,sm_100", "--json")
    assert result.returncode == 0, result.stderr
    kernels = json.loads(result.stdout)["kernels"]
    expected = {(body.__name__, f"sm_{number}") for body in KERNELS for number in (80, 90, 100)}
    assert {(kernel["name"], kernel["architecture"]) for kernel in kernels} == expected
    assert all(
        0 < kernel["registers"] <= MOST_REGISTERS and kernel["spilled_bytes"] == 0 for kernel in kernels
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
