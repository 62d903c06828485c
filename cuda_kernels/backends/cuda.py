"""The CUDA back end: one GPU, CuPy's arrays on it, and the sizes that suit it."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import cupy
import cupyx
import numpy as np
from cuda.bindings import driver

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cache import starting_up
from gpm.cuda_kernels.backends.cuda_launch import Launcher
from gpm.cuda_kernels.backends.cuda_primitives import LANES
from gpm.cuda_kernels.errors import BackendError
from gpm.cuda_kernels.jit import Array, Kernel

BLOCKS_PER_MULTIPROCESSOR = 32  # beyond this, a block takes several items in turn
WORKERS_PER_MULTIPROCESSOR = 16  # the search kernel's 128 registers let 512 threads stay resident
FIRST_STEPS_PER_WORKER, MOST_STEPS_PER_WORKER = 1 << 13, 1 << 18
SMALL_ITEMS_PER_WORKER = 64
SMALL_COPY_BYTES = 1 << 16  # CUDA queues such copies without waiting, so they need no pinned buffer


_stream = functools.lru_cache(maxsize=8)(driver.CUstream)


@functools.cache
def _launcher(index: int, multiprocessors: int) -> Launcher:
    """One for each device, so that a second graph finds its kernels loaded."""
    return Launcher(cupy.ndarray, multiprocessors * BLOCKS_PER_MULTIPROCESSOR)


def _uuid(index: int) -> str:
    """From the driver, since CuPy cuts its copy short at a zero byte."""
    _, device = driver.cuDeviceGet(index)
    _, uuid = driver.cuDeviceGetUuid(device)
    return bytes(uuid.bytes).hex()


def _pooled_allocator() -> Any:
    """Importing cuDF moves CuPy to RMM, which asks the driver for every array unless it was given a pool."""
    allocator, rmm = cupy.cuda.get_allocator(), sys.modules.get("rmm")
    if rmm is None or not str(getattr(allocator, "__module__", "")).startswith("rmm"):
        return allocator
    unpooled = isinstance(rmm.mr.get_current_device_resource(), rmm.mr.CudaMemoryResource)
    return cupy.get_default_memory_pool().malloc if unpooled else allocator


@functools.cache
def _count_compiling_as_startup() -> None:
    """CuPy compiles each of its operations at first use, and has no hook. A timeout must leave that out."""
    compile_module = getattr(cupy.cuda.compiler, "_compile_module_with_cache", None)
    if compile_module is not None:
        cupy.cuda.compiler._compile_module_with_cache = starting_up()(compile_module)


class CudaBackend(Backend):
    """Its sizes are reasoned and modelled, and have not been tuned on a real GPU."""

    name = "cuda"
    xp = cupy
    on_device = True
    lanes = LANES
    private_scratch = False
    grain = 64 * LANES
    interval = 1 << 10
    batch = 1 << 22
    block = 1 << 24
    few_edges = 1 << 17

    def __init__(self, threads: int, node_rank: int) -> None:
        devices = cupy.cuda.runtime.getDeviceCount()
        if devices == 0:
            raise BackendError("no GPU is visible")
        _count_compiling_as_startup()
        self._index = node_rank % devices  # a scheduler that shows each rank only its own GPU makes this 0
        # MPI libraries look for the current device whenever they are given a buffer on it.
        cupy.cuda.Device(self._index).use()
        properties = cupy.cuda.runtime.getDeviceProperties(self._index)
        multiprocessors = properties["multiProcessorCount"]
        self._launcher = _launcher(self._index, multiprocessors)
        self.threads = threads
        self.workers = multiprocessors * WORKERS_PER_MULTIPROCESSOR
        self.small = self.workers * SMALL_ITEMS_PER_WORKER
        self.first_time_slice = self.workers * FIRST_STEPS_PER_WORKER
        self.time_slice = self.workers * MOST_STEPS_PER_WORKER
        self.device_id = _uuid(self._index)
        self.reason = f"GPU {self._index} of {devices}, {properties['name'].decode()}"

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The current device, stream and allocator belong to the thread, and a caller may have its own."""
        allocator = cupy.cuda.using_allocator(_pooled_allocator())
        with cupy.cuda.Device(self._index) as device:
            device.use()  # a thread that was already on this device may still lack its context
            with cupy.cuda.Stream.null, allocator:
                yield

    def import_library(self, name: str) -> ModuleType:
        # cuDF sets CuPy's allocator, which CuPy refuses to a thread that is within `active`.
        with ThreadPoolExecutor(1) as other_thread:
            return other_thread.submit(self._imported, name).result()

    def _imported(self, name: str) -> ModuleType:
        allocator = cupy.cuda.get_allocator()
        try:
            with cupy.cuda.Device(self._index):
                return super().import_library(name)
        finally:
            if cupy.cuda.get_allocator() != allocator:
                cupy.cuda.set_allocator(allocator)

    def launch(self, body: Kernel, items: int, *arguments: Any, cost: float = 1, on_chip: int = 0) -> None:
        if items > 0:
            self._launcher.launch(
                body, int(items), arguments, on_chip, _stream(cupy.cuda.get_current_stream().ptr)
            )

    def free_memory(self) -> int:
        with self.active():
            return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def take(self, values: Array, indices: Array, out: Array | None = None) -> Array:
        return values.take(indices, 0, out)

    def asarray(self, array: Array) -> Array:
        return self.upload(array) if isinstance(array, np.ndarray) else cupy.asarray(array)

    def upload(self, array: np.ndarray) -> Array:
        array = np.ascontiguousarray(array)
        if array.nbytes > SMALL_COPY_BYTES or not array.dtype.isnative:
            return cupy.asarray(array)
        (copy := cupy.empty(array.shape, array.dtype)).set(array)
        return copy

    def download(self, array: Array) -> np.ndarray:
        return array.get()

    def off_device(self, words: int) -> Array:
        """Pinned memory has the same address on the device. It is not pooled, as it may be huge."""
        runtime = cupy.cuda.runtime
        try:
            pinned = cupy.cuda.PinnedMemory(8 * words, runtime.hostAllocPortable | runtime.hostAllocMapped)
        except runtime.CUDARuntimeError as error:
            raise MemoryError(f"the host cannot pin {8 * words:,} bytes for the GPU") from error
        memory = cupy.cuda.UnownedMemory(pinned.ptr, 8 * words, pinned, self._index)
        return cupy.ndarray(words, np.int64, cupy.cuda.MemoryPointer(memory, 0))

    def staging(self, length: int, dtype: Any) -> np.ndarray:
        return cupyx.empty_pinned(length, dtype) if length else np.empty(0, dtype)

    def stage(self, array: Array) -> np.ndarray:
        return array.get(out=self.staging(len(array), array.dtype))

    def unstage(self, staged: np.ndarray, target: Array) -> None:
        target.set(staged)
        self.synchronize()  # a copy from pinned memory is asynchronous, and the caller frees the buffer

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def release(self) -> None:
        cupy.get_default_memory_pool().free_all_blocks()
