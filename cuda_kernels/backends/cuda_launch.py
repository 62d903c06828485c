"""Compiles kernels for the GPU, and launches them.

Numba's own launch works out the type of every argument each time, which takes milliseconds. Here the types
are worked out once, and a launch only checks them and packs the values (see packing.py).
"""

import collections
import contextlib
import functools
import threading
from typing import Any

import numba
from cuda.bindings import driver
from numba import cuda

from gpm.cuda_kernels.backends.cache import (
    caching,
    compiling,
    gpu_cache_root,
    harden,
    source_digest,
    starting_up,
)
from gpm.cuda_kernels.backends.cuda_primitives import LANES, WARPS_PER_BLOCK, grid_around, register_helpers
from gpm.cuda_kernels.backends.layout import contiguous
from gpm.cuda_kernels.backends.packing import BOOLEANS, INTEGERS, WORD_BYTES, Packer
from gpm.cuda_kernels.errors import RunError
from gpm.cuda_kernels.jit import WARP_KERNELS, Kernel

THREADS_PER_BLOCK = LANES * WARPS_PER_BLOCK
MOST_REGISTERS = 128  # of a thread; with more, not all workers would be resident
SUCCESS = driver.CUresult.CUDA_SUCCESS


@functools.cache
def dispatcher_of(body: Kernel) -> Any:
    """Numba's kernel around one body. It compiles, or loads from the cache, when asked to."""
    register_helpers()
    grid = grid_around(body, f"{body.__name__}_{source_digest(body.__module__)}")
    dispatcher = cuda.jit(grid, max_registers=MOST_REGISTERS)
    with caching(cuda.config, gpu_cache_root()):
        dispatcher.enable_caching()
        harden(dispatcher)
    return dispatcher


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """The types of a grid's parameters, for arguments on the host or on the device."""

    def type_of(argument: Any) -> Any:
        if isinstance(argument, tuple):
            return numba.types.BaseTuple.from_types([type_of(field) for field in argument], type(argument))
        if type(argument) in INTEGERS:
            return numba.int64
        if type(argument) in BOOLEANS:
            return numba.boolean
        return numba.types.Array(numba.from_dtype(argument.dtype), argument.ndim, "C")

    return numba.int64, type_of(arguments)


class Launcher:
    """For the device that is current whenever it launches."""

    def __init__(self, array_type: type, most_blocks: int) -> None:
        self._array_type, self._most_blocks = array_type, most_blocks
        self._loaded: dict[Kernel, list[tuple[Packer, Any]]] = collections.defaultdict(list)
        self._packing = threading.RLock()

    def launch(self, body: Kernel, items: int, arguments: tuple[Any, ...], on_chip: int, stream: Any) -> None:
        with self._packing:
            if self._launched(body, items, arguments, on_chip, stream):
                return
            with contiguous(arguments) as laid_out:
                if not self._launched(body, items, laid_out, on_chip, stream):
                    self._loaded[body].append(
                        (Packer(laid_out, self._array_type), self._load(body, laid_out))
                    )
                    if not self._launched(body, items, laid_out, on_chip, stream):
                        raise TypeError(f"the arguments of {body.__name__} cannot be packed")

    def _launched(
        self, body: Kernel, items: int, arguments: tuple[Any, ...], on_chip: int, stream: Any
    ) -> bool:
        """Launch, if the kernel has been loaded for such arguments."""
        for packer, function in self._loaded[body]:  # noqa: B007
            if packer.pack(items, arguments):
                break
        else:
            return False
        per_block = WARPS_PER_BLOCK if body in WARP_KERNELS else THREADS_PER_BLOCK
        blocks = min(self._most_blocks, -(-items // per_block))
        shared_bytes = on_chip * WORD_BYTES * WARPS_PER_BLOCK
        (status,) = driver.cuLaunchKernel(
            function, blocks, 1, 1, THREADS_PER_BLOCK, 1, 1, shared_bytes, stream, packer.address, 0
        )
        if status == SUCCESS:
            return True
        if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
            raise MemoryError(f"the GPU has no room to launch {body.__name__}")
        raise RunError(f"the GPU failed in {body.__name__} or before it: {status.name}")

    def _load(self, body: Kernel, arguments: tuple[Any, ...]) -> Any:
        with starting_up(), contextlib.ExitStack() as turn:
            dispatcher = dispatcher_of(body)
            if not any(gpu_cache_root().glob(f"*/*.{dispatcher.py_func.__name__}-*.nbc")):
                turn.enter_context(compiling(f"cuda_{body.__name__}"))
            compiled = dispatcher.compile(signature_of(arguments))
            return driver.CUfunction(int(compiled.library.get_cufunc().handle))
