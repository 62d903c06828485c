"""The emulator itself: it must compute as a GPU does, and object to what a GPU would get wrong."""

import pytest
from launch import emulated

PRELUDE = """
import threading, cupy, numpy as np
from emulator.counters import counters
def run(source, array, threads=32):
    source = 'extern "C" __global__ void k(long long* a) { int t = threadIdx.x; %s }' % source
    cupy.RawKernel(source, "k")((1,), (threads,), (array,))
    return array.get()
"""
ON_ANOTHER_DEVICE = """
first = cupy.zeros(1, np.int64)
cupy.cuda.Device(1).use()
run("*(long long*)a[0] = 1;", cupy.asarray([first.data.ptr]))
"""
NEIGHBOUR = "volatile __shared__ long long s[32]; s[t] = 0; __syncwarp(); s[t] = 1; %s a[t] = s[t ^ 1];"


def output(code, **machine):
    result = emulated("-c", PRELUDE + code, env=machine)
    return result.stdout.strip() if result.returncode == 0 else result.stderr


def test_arithmetic_agrees_with_numpy():
    code = """
rng = np.random.default_rng(0)
def mixed(xp, a, b):
    return (a * b - a // b + (a % b ^ a >> (b & 31)) | a << (b & 7)) + xp.minimum(a, b) + (a < b) * abs(b)
for dtype in (np.int64, np.int32, np.uint32):
    a, b = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (2, 3000), dtype)
    assert (mixed(cupy, cupy.asarray(a), cupy.asarray(b)).get() == mixed(np, a, b)).all()
assert (cupy.asarray(a).cumsum().get() == a.cumsum()).all()
print(np.allclose((cupy.asarray(a) / 7 + 0.5).get(), a / 7 + 0.5))
"""
    assert output(code) == "True"


def test_cub_is_off_and_cannot_be_turned_on():
    code = "print(int(cupy.arange(5000).sum()), flush=True)"
    assert output(code, CUPY_ACCELERATORS="cub") == "12497500"
    assert "cannot run CuPy's accelerators" in output("cupy._core.set_reduction_accelerators(['cub'])")


def test_a_saturated_float_lies_between_0_and_1():
    code = """
source = 'double x; asm("cvt.sat.f64.f64 %0, %1;" : "=d"(x) : "d"(a[t] / 4.0)); a[t] = x * 4;'
print(run(source, cupy.asarray([-9, 0, 3, 4, 70]), 5))
"""
    assert output(code) == "[0 0 3 4 4]"


def test_counters_follow_lanes_and_sectors():
    code = """
for stride in (1, 4):
    array = cupy.zeros(128, np.int64)
    counters.reset()
    run(f"a[t * {stride}] = t;", array, 16)
    work = counters.kernels["CuPy's"]
    print(work.active_lanes, work.sectors_per_request, counters.reads)
"""
    assert output(code).splitlines() == ["16.0 4.0 1", "16.0 16.0 1"]


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("cupy.cuda.set_allocator(None); run('a[t] = 1;', cupy.zeros(31, np.int64))", "bad address"),
        (ON_ANOTHER_DEVICE, "other device"),
        (
            "run('if (t) __syncwarp(); else a[0] = __ballot_sync(~0u, 1);', cupy.zeros(1, np.int64))",
            "deadlock",
        ),
    ],
)
def test_faults_are_found(code, fault):
    assert f"emulator: {fault}" in output(code, GPM_EMULATOR_DEVICES="2")


def test_drifting_lanes_show_a_missing_synchronisation():
    code = "".join(
        f"print(run('{NEIGHBOUR % sync}', cupy.zeros(32, np.int64)).all())\n"
        for sync in ("", "__syncwarp();")
    )
    assert output(code).split() == ["True", "True"]
    assert output(code, GPM_EMULATOR_DRIFT="1").split() == ["False", "True"]


def test_each_thread_has_its_device_and_streams_can_race():
    code = """
cupy.cuda.Device(1).use()
thread = threading.Thread(target=lambda: print(cupy.cuda.Device().id))
thread.start(), thread.join()
array = cupy.arange(3)
print(array.device.id, counters.races)
with cupy.cuda.Stream(non_blocking=True):
    array.get()
print(counters.races)
"""
    assert output(code, GPM_EMULATOR_DEVICES="2").split() == ["0", "1", "0", "1"]
