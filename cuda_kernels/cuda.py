"""The CUDA back end: CuPy arrays, and a grid-stride loop around each kernel body.

This is the only module that imports `numba.cuda`. Kernels and CuPy both use the default stream, so
they run in order without further synchronisation.
"""

import contextlib
import functools
import re
import types
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numba import cuda
from numba.extending import overload

from cuda_kernels import primitives
from cuda_kernels.backend import Backend
from cuda_kernels.cache import cache_root, caching, compiling, source_digest, starting_up
from cuda_kernels.device import simulating
from cuda_kernels.errors import BackendError
from cuda_kernels.jit import HELPERS, Array

THREADS_PER_BLOCK = 128
BLOCKS_PER_MULTIPROCESSOR = 32  # beyond this, threads stride
WORKERS_PER_MULTIPROCESSOR = 256  # as many as stay resident with the search kernel's registers
STEPS_PER_WORKER = 1 << 15

body: Any = None  # each kernel's copy of `_grid` sees its own


def _grid(items: int, arguments: tuple[Any, ...]) -> None:
    for i in range(cuda.grid(1), items, cuda.gridsize(1)):
        body(i, *arguments)


def _atomic_or(array: Array, index: Any, value: Any) -> None:
    cuda.atomic.or_(array, index, value)


_PRIMITIVES: dict[Any, Any] = {
    primitives.popcount: lambda word: np.int64(cuda.popc(np.int64(word))),
    primitives.lowest_bit: lambda word: np.int64(cuda.ffs(np.int64(word))) - 1,
    primitives.highest_bit: lambda word: 63 - np.int64(cuda.clz(np.int64(word))),
    primitives.atomic_add: lambda array, index, value: cuda.atomic.add(array, index, value),
    primitives.atomic_or: _atomic_or,
    primitives.load: lambda array, index: np.int64(array[np.uint64(index)]),
    primitives.peek: lambda array, index: np.int64(array[np.uint64(index)]),
    primitives.extract_bits: lambda word, mask: primitives.extract_bits_singly(word, mask),
    primitives.prefetch: lambda array, index: None,
}


@functools.cache
def _register(function: Any) -> None:
    version = _PRIMITIVES.get(function, function)
    overload(function, target="cuda", jit_options={"forceinline": True}, strict=False)(lambda *args: version)


@functools.cache
def _compiled(kernel: Callable[..., None]) -> Any:
    """The grid around one body. It compiles, or loads from the cache, at its first launch."""
    grid = types.FunctionType(_grid.__code__, {**globals(), "body": kernel})
    grid.__name__ = grid.__qualname__ = f"{kernel.__name__}_{source_digest(kernel.__module__)}"
    if simulating():
        return cuda.jit(grid)
    for function in (*_PRIMITIVES, *HELPERS):
        _register(function)
    with caching(cuda.config):
        return cuda.jit(cache=True)(grid)


class GridBackend(Backend):
    """What the GPU and its simulator share."""

    name = "cuda"
    block = THREADS_PER_BLOCK
    most_blocks = 1

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._launched: set[Callable[..., None]] = set()

    def launch(self, body: Callable[..., None], items: int, *arguments: Any, cost: float = 1) -> None:
        if items <= 0:
            return
        blocks = min(self.most_blocks, -(-int(items) // self.block))
        grid = _compiled(body)
        with contextlib.ExitStack() as first_launch:
            if body not in self._launched and not simulating():
                self._launched.add(body)
                first_launch.enter_context(starting_up())
                if not any(cache_root().glob(f"*/cuda.{grid.py_func.__name__}-*.nbc")):
                    first_launch.enter_context(compiling(f"cuda_{body.__name__}"))
            grid[blocks, self.block](int(items), arguments)


class CudaBackend(GridBackend):
    on_device = True
    grain = 64  # two cache lines of a row for each thread
    batch = 1 << 22

    def __init__(self, threads: int, node_rank: int) -> None:
        import cupy
        import cupyx

        super().__init__(threads)
        self.xp, self._pinned = cupy, cupyx.empty_pinned
        devices = cupy.cuda.runtime.getDeviceCount()
        if devices == 0:
            raise BackendError("no GPU is visible")
        index = node_rank % devices  # a scheduler that shows each rank only its own GPU makes this 0
        self._device = cupy.cuda.Device(index)
        self._device.use()
        cuda.select_device(index)
        # Small frontiers make small grids, and Numba would warn of each. CuPy shares our stream.
        cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = cuda.config.CUDA_ARRAY_INTERFACE_SYNC = False
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        multiprocessors = properties["multiProcessorCount"]
        self.most_blocks = multiprocessors * BLOCKS_PER_MULTIPROCESSOR
        self.workers = multiprocessors * WORKERS_PER_MULTIPROCESSOR
        self.fuel = self.workers * STEPS_PER_WORKER
        self.devices = devices
        self.reason = f"GPU {index} of {devices}, {properties['name'].decode()}"

    def free_memory(self) -> int:
        return self._device.mem_info[0] + self.xp.get_default_memory_pool().free_bytes()

    def upload(self, array: np.ndarray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array))

    def download(self, array: Array) -> np.ndarray:
        return array.get()

    def staging(self, length: int, dtype: Any) -> np.ndarray:
        return self._pinned(length, dtype) if length else np.empty(0, dtype)

    def stage(self, array: Array) -> np.ndarray:
        return array.get(out=self.staging(len(array), array.dtype))

    def unstage(self, staged: np.ndarray, target: Array) -> None:
        target.set(staged)
        self.synchronize()  # a copy from pinned memory is asynchronous, and the caller frees the buffer

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def release(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()


class SimulatedBackend(GridBackend):
    """Runs the GPU's launches in Numba's simulator, over host arrays. Slow: for checks, not for work."""

    reason = "NUMBA_ENABLE_CUDASIM is set, so this is the simulator and not a GPU"
    block = 2
    most_blocks = 2
    workers = 4
    grain = 64
    batch = 1 << 14
    fuel = 1 << 16

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        # Hashes wrap around on purpose, which NumPy scalars remark on.
        warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning, r"cuda_kernels\.")


class MachineCode(NamedTuple):
    registers: int
    spilled_bytes: int
    stack_bytes: int


def compile_for(
    kernel: Callable[..., None], arguments: tuple[Any, ...], architectures: list[int]
) -> list[MachineCode]:
    """Compile a kernel for arguments like these, without a GPU. An architecture is 90 for sm_90.

    PTX is made once, for the oldest, and assembled for each.
    """
    from cuda.core import Linker, LinkerOptions, ObjectCode

    dispatcher, capability = _compiled(kernel), divmod(min(architectures), 10)
    signature = tuple(dispatcher.typeof_pyval(argument) for argument in (0, arguments))
    device = types.SimpleNamespace(compute_capability=capability)
    with mock.patch("numba.cuda.dispatcher.get_current_device", lambda: device):
        ptx, _ = cuda.compile_ptx(dispatcher.py_func, signature, cc=capability)
    codes = []
    for architecture in architectures:
        options = LinkerOptions(arch=f"sm_{architecture}", ptxas_options=["-v"], verbose=True, no_cache=True)
        linker = Linker(ObjectCode.from_ptx(ptx.encode()), options=options)
        linker.link("cubin")
        log = linker.get_info_log()
        registers, spills, stack = (
            [int(number) for number in re.findall(figure, log)]
            for figure in (r"Used (\d+) registers", r"(\d+) bytes spill", r"(\d+) bytes stack frame")
        )
        codes.append(MachineCode(max(registers), sum(spills), max(stack)))
    return codes
