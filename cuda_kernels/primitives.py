"""The few operations that differ by target: their plain bodies serve the simulator.

The CPU versions are below; `backends/cuda_primitives.py` has those of the GPU. Masks are int64 throughout,
because Numba turns uint64 mixed with a plain int into a float.
"""

import threading
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpm.cuda_kernels.jit import Array, helper, on_cpu

unsigned = np.uint64  # for an index known not to be negative, which saves the test for wrapping around

_WORD = (1 << 64) - 1
_simulated_atomics = threading.Lock()


def popcount(word: Any) -> Any:
    return (int(word) & _WORD).bit_count()


def lowest_bit(word: Any) -> Any:
    """The index of the lowest set bit of a word that is not zero."""
    return (int(word) & -int(word)).bit_length() - 1


def highest_bit(word: Any) -> Any:
    """The index of the highest set bit of a word that is not zero."""
    return (int(word) & _WORD).bit_length() - 1


def atomic_add(array: Array, index: Any, value: Any) -> Any:
    """Add to one element of an int64 array, and return what it held before."""
    with _simulated_atomics:
        old = array[index]
        array[index] = old + value
        return old


def atomic_or(array: Array, index: Any, value: Any) -> None:
    """Set bits in one element of an int64 array."""
    with _simulated_atomics:
        array[index] |= value


def atomic_claim(array: Array, index: Any, value: Any) -> Any:
    """Store a value in one element of an int64 array if that is 0, and return what it held before."""
    with _simulated_atomics:
        old = array[index]
        if old == 0:
            array[index] = value
        return old


def load(array: Array, index: Any) -> Any:
    """`array[index]` as an int64, for an index known not to be negative: hot loops skip the wraparound."""
    return np.int64(array[index])


def peek(array: Array, index: Any) -> Any:
    """As `load`, but the CPU's compiler may not vectorise it: vector gathers lose to plain loads."""
    return np.int64(array[index])


def extract_bits(word: Any, mask: Any) -> Any:
    """The bits of `word` at the set bits of `mask`, closed up from bit 0."""
    return extract_bits_singly(word, mask)


def prefetch(array: Array, index: Any) -> None:
    """Hint that an element will soon be read. Only the CPU takes the hint."""


def _bit_intrinsic(name: str) -> Any:
    @intrinsic
    def operation(context: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            flags = [] if name == "ctpop" else [cgutils.true_bit]
            return getattr(builder, name)(args[0], *flags)

        return types.int64(types.int64), generate

    return operation


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _atomic_intrinsic(name: str) -> Any:
    @intrinsic
    def operation(context: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(name, _element(context, builder, signature, args), args[2], "monotonic")

        return types.int64(array, types.int64, types.int64), generate

    return operation


@intrinsic
def _claim(context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = _element(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(element, args[2].type(0), args[2], "monotonic"), 0)

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def _peek(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = _element(context, builder, signature, args)
        return builder.load_atomic(element, "unordered", array.dtype.bitwidth // 8)

    return array.dtype(array, types.int64), generate


@intrinsic
def _extract(context: Any, word: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+bmi2" not in context.codegen().magic_tuple()[2]:
            return context.compile_internal(builder, extract_bits_singly, signature, args)
        kind = ir.FunctionType(args[0].type, [args[0].type] * 2)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.bmi.pext.64"), args
        )

    return types.int64(types.int64, types.int64), generate


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_element(context, builder, signature, args), cgutils.voidptr_t)
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep in cache, data
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


_ctpop, _cttz, _ctlz = (_bit_intrinsic(name) for name in ("ctpop", "cttz", "ctlz"))
_add, _or = (_atomic_intrinsic(name) for name in ("add", "or"))


on_cpu(popcount, lambda word: _ctpop(word))
on_cpu(lowest_bit, lambda word: _cttz(word))
on_cpu(highest_bit, lambda word: 63 - _ctlz(word))
on_cpu(atomic_add, lambda array, index, value: _add(array, index, value))
on_cpu(atomic_or, lambda array, index, value: _or(array, index, value))
on_cpu(atomic_claim, lambda array, index, value: _claim(array, index, value))
on_cpu(load, lambda array, index: np.int64(array[np.uint64(index)]))
on_cpu(peek, lambda array, index: np.int64(_peek(array, index)))
on_cpu(extract_bits, lambda word, mask: _extract(word, mask))
on_cpu(prefetch, lambda array, index: _prefetch(array, index))


@helper
def bit(index: Any) -> Any:
    return np.int64(1) << np.int64(index)


@helper
def bits_below(index: Any) -> Any:
    return ~(np.int64(-1) << np.int64(index))


@helper
def extract_bits_singly(word: Any, mask: Any) -> Any:
    extracted, left = np.int64(0), word & mask
    while left:
        extracted |= bit(popcount(mask & bits_below(lowest_bit(left))))
        left ^= bit(lowest_bit(left))
    return extracted


@helper
def lower_bound(values: Array, start: Any, stop: Any, key: Any) -> Any:
    """The first index in [start, stop) of a sorted array whose value is at least `key`, or `stop`."""
    length = stop - start
    if length <= 0:
        return start
    while length > 1:  # written so that the choice compiles to a conditional move
        half = length >> 1
        start = start + half if load(values, start + half - 1) < key else start
        length -= half
    return start + 1 if load(values, start) < key else start


@helper
def find_in(values: Array, start: Any, stop: Any, key: Any) -> Any:
    """The index of `key` in [start, stop) of a sorted int32 array, or -1."""
    length, wanted = stop - start, np.int32(key)
    if length <= 0:
        return np.int64(-1)
    while length > 1:
        half = length >> 1
        middle = start + half
        start = middle if values[unsigned(middle)] <= wanted else start
        length -= half
    return start if values[unsigned(start)] == wanted else np.int64(-1)
