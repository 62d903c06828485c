"""The GPU's versions of primitives.py and warp.py, and the grids that go around a kernel body."""

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda
from numba.extending import intrinsic, overload
from numba.types import CPointer

from gpm.cuda_kernels import primitives, warp
from gpm.cuda_kernels.jit import HELPERS, WARP_KERNELS, Array, Kernel

LANES = 32
WARPS_PER_BLOCK = 4
ALL_LANES = 0xFFFFFFFF

body: Any = None  # each kernel's copy of a grid sees its own


def _thread_grid(items: int, arguments: tuple[Any, ...]) -> None:
    for i in range(cuda.grid(1), items, cuda.gridsize(1)):
        body(i, *arguments)


def _warp_grid(items: int, arguments: tuple[Any, ...]) -> None:
    i = np.int64(cuda.grid(1)) // LANES
    while i < items:
        body(i, *arguments)
        i += cuda.gridsize(1) // LANES


def grid_around(kernel: Kernel, name: str, warps: bool = True) -> Callable[..., None]:
    """A function for `cuda.jit` that runs the body for every item. Without `warps`, a worker is a thread."""
    template = _warp_grid if warps and kernel in WARP_KERNELS else _thread_grid
    grid = types.FunctionType(template.__code__, {**globals(), "body": kernel})
    grid.__name__ = grid.__qualname__ = name
    return grid


def _atomic_or(array: Array, index: Any, value: Any) -> None:
    cuda.atomic.or_(array, np.uint64(index), value)


def _warp_sum(value: Any) -> Any:
    total = np.int64(value)
    for distance in (16, 8, 4, 2, 1):
        total += cuda.shfl_xor_sync(ALL_LANES, total, distance)
    return total


def _sum_before(value: Any) -> Any:
    total = np.int32(value)
    for distance in (1, 2, 4, 8, 16):
        earlier = cuda.shfl_up_sync(ALL_LANES, total, distance)
        if warp.lane() >= distance:
            total = np.int32(total + earlier)
    return np.int64(total) - value


def _sync_lanes() -> None:
    cuda.syncwarp(ALL_LANES)


def _array_over(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array)


@intrinsic(target="cuda")
def _shaped_like(context: Any, words: Any, start: Any, model: Any) -> Any:
    """A view of `words[start:]` in the shape of `model`. Numba cannot cache a kernel that reshapes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = _array_over(context, builder, model, args[2])
        view.data = builder.gep(_array_over(context, builder, words, args[0]).data, [args[1]])
        return view._getvalue()

    return model(words, start, model), generate


@intrinsic(target="cuda")
def _flat(context: Any, array: Any) -> Any:
    """The elements of a contiguous array, as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _array_over(context, builder, array, args[0]).data

    return CPointer(array.dtype)(array), generate


def _copy_words(source: Array, target: Array) -> None:
    cuda.syncwarp(ALL_LANES)
    index = warp.lane()
    while index < source.size:
        _flat(target)[index] = _flat(source)[index]
        index += LANES
    cuda.syncwarp(ALL_LANES)


def _to_chip(status: Array, stack: Array) -> tuple[Array, Array]:
    shared = cuda.shared.array(0, np.int64)  # as long as the launch asks
    start = np.int64(cuda.threadIdx.x // LANES * (status.size + stack.size))
    copies = _shaped_like(shared, start, status), _shaped_like(shared, start + status.size, stack)
    _copy_words(status, copies[0])
    _copy_words(stack, copies[1])
    return copies


_VERSIONS: dict[Any, Any] = {
    primitives.popcount: lambda word: np.int64(cuda.popc(np.int64(word))),
    primitives.lowest_bit: lambda word: np.int64(cuda.popc(~np.int64(word) & (np.int64(word) - 1))),
    primitives.highest_bit: lambda word: 63 - np.int64(cuda.clz(np.int64(word))),
    primitives.atomic_add: lambda array, index, value: cuda.atomic.add(array, np.uint64(index), value),
    primitives.atomic_or: _atomic_or,
    primitives.atomic_claim: lambda array, index, value: cuda.atomic.cas(array, np.uint64(index), 0, value),
    primitives.load: lambda array, index: np.int64(array[np.uint64(index)]),
    primitives.peek: lambda array, index: np.int64(array[np.uint64(index)]),
    primitives.extract_bits: lambda word, mask: primitives.extract_bits_singly(word, mask),
    primitives.prefetch: lambda array, index: None,
    warp.lanes: lambda: LANES,
    warp.lane: lambda: np.int64(cuda.threadIdx.x & (LANES - 1)),
    warp.ballot: lambda condition: np.int64(cuda.ballot_sync(ALL_LANES, bool(condition))) & ALL_LANES,
    warp.shuffle: lambda value, source: np.int64(cuda.shfl_sync(ALL_LANES, value, np.int32(source))),
    warp.warp_sum: _warp_sum,
    warp.sum_before: _sum_before,
    warp.sync_lanes: _sync_lanes,
    warp.to_chip: _to_chip,
    warp.from_chip: _copy_words,
    _copy_words: _copy_words,
}


@functools.cache
def _register(function: Any) -> None:
    version = _VERSIONS.get(function, function)
    overload(function, target="cuda", jit_options={"forceinline": True}, strict=False)(lambda *args: version)


def register_helpers() -> None:
    """Let GPU kernels call every primitive, and every helper that has been imported so far."""
    for function in (*_VERSIONS, *HELPERS):
        _register(function)
