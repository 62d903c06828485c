"""Compiles kernels for the GPU, and launches them.

Numba's own launch works out the type of every argument each time, which takes milliseconds. Here the types
are worked out once, and a launch only packs the arguments into words, as Numba's calling convention has them.
"""

import array
import contextlib
import functools
from typing import Any

import numba
import numpy as np
from cuda.bindings import driver
from numba import cuda

from cuda_kernels.cache import cache_root, caching, compiling, source_digest, starting_up
from cuda_kernels.cuda_primitives import LANES, WARPS_PER_BLOCK, grid_around, register_helpers
from cuda_kernels.errors import RunError
from cuda_kernels.jit import WARP_KERNELS, Kernel
from cuda_kernels.layout import Strided, contiguous

THREADS_PER_BLOCK = LANES * WARPS_PER_BLOCK
WORD_BYTES = 8
INTEGERS = {int, np.int64, np.int32}
BOOLEANS = {bool, np.bool_}


@functools.cache
def dispatcher_of(body: Kernel) -> Any:
    """Numba's kernel around one body. It compiles, or loads from the cache, when asked to."""
    register_helpers()
    with caching(cuda.config):
        return cuda.jit(cache=True)(grid_around(body, f"{body.__name__}_{source_digest(body.__module__)}"))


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


@functools.cache
def _word_offsets(words: int) -> np.ndarray:
    return np.arange(words, dtype=np.int64) * WORD_BYTES


class Launcher:
    """For the device that is current whenever it launches."""

    def __init__(self, array_type: type, most_blocks: int) -> None:
        self._array_type, self._most_blocks = array_type, most_blocks
        self._functions: dict[tuple[Any, ...], int] = {}

    def launch(self, body: Kernel, items: int, arguments: tuple[Any, ...], on_chip: int, stream: int) -> None:
        words: list[Any] = [items]
        key: list[Any] = [body]
        try:
            self._pack(arguments, words, key)
        except Strided:
            with contiguous(arguments) as copies:
                self.launch(body, items, copies, on_chip, stream)
            return
        function = self._functions.get(tuple(key))
        if function is None:
            function = self._functions[tuple(key)] = self._load(body, arguments)
        per_block = WARPS_PER_BLOCK if body in WARP_KERNELS else THREADS_PER_BLOCK
        blocks = min(self._most_blocks, -(-items // per_block))
        shared_bytes = on_chip * WORD_BYTES * WARPS_PER_BLOCK
        values = array.array("q", words)
        pointers = _word_offsets(len(words)) + values.buffer_info()[0]
        (status,) = driver.cuLaunchKernel(
            function, blocks, 1, 1, THREADS_PER_BLOCK, 1, 1, shared_bytes, stream, pointers.ctypes.data, 0
        )
        if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
            raise MemoryError(f"the GPU has no room to launch {body.__name__}")
        if status != driver.CUresult.CUDA_SUCCESS:
            raise RunError(f"the GPU failed in {body.__name__} or before it: {status.name}")

    def _pack(self, arguments: tuple[Any, ...], words: list[Any], key: list[Any]) -> None:
        """Append the arguments' words, and to `key` all that decides their types."""
        for argument in arguments:
            kind = type(argument)
            if kind is self._array_type:
                if not argument._c_contiguous:
                    raise Strided
                # The strides come from the shape: along an axis of length 1, a view may keep any stride.
                shape, width = argument.shape, argument.itemsize
                if len(shape) == 1:
                    words += 0, 0, shape[0], width, argument.data.ptr, shape[0], width
                else:
                    strides = [width]
                    for length in shape[:0:-1]:
                        strides.append(strides[-1] * length)
                    words += 0, 0, argument.size, width, argument.data.ptr, *shape, *strides[::-1]
                key += argument.dtype, len(shape)
            elif kind in INTEGERS or kind in BOOLEANS:
                words.append(int(argument))
                key.append(kind in BOOLEANS)
            elif isinstance(argument, tuple):
                key.append(kind)
                self._pack(argument, words, key)
            else:
                raise TypeError(f"a GPU kernel cannot take a {kind.__module__}.{kind.__name__}")

    def _load(self, body: Kernel, arguments: tuple[Any, ...]) -> int:
        with starting_up(), contextlib.ExitStack() as turn:
            dispatcher = dispatcher_of(body)
            if not any(cache_root().glob(f"*/*.{dispatcher.py_func.__name__}-*.nbc")):
                turn.enter_context(compiling(f"cuda_{body.__name__}"))
            return int(dispatcher.compile(signature_of(arguments)).library.get_cufunc().handle)
