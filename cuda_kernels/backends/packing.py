"""Packs a GPU kernel's arguments as Numba's calling convention has them.

Numba opens tuples. It passes an array as two null pointers, size, item size, address, shape and strides.
CUDA takes a pointer to each of those parameters, so the ones that never change need not be written again.
For the rest, each signature gets a generated function without loops, which would cost more than the launch:

    def pack(items, arguments):
        ((v0, v1), v2) = arguments
        if (v0.dtype, v0.ndim, v0._c_contiguous, ..., type(v2)) != form:
            return False
        write(items, v0.data.ptr, v0.size, v1.data.ptr, *extents(v1.shape, 8), int(v2))
        return True
"""

import functools
import math
import struct
from typing import Any

import numpy as np

WORD_BYTES = 8
INTEGERS = (int, np.int64, np.int32)
BOOLEANS = (bool, np.bool_)
CONSTANTS = range(WORD_BYTES + 1)  # the first words of a buffer: null, and every item size
NULL = 0


@functools.lru_cache(maxsize=1024)
def _extents(shape: tuple[int, ...], width: int) -> tuple[int, ...]:
    """The size, shape and outer strides. A view's own stride may be anything along an axis of length 1."""
    return math.prod(shape), *shape, *(width * math.prod(shape[axis:]) for axis in range(1, len(shape)))


class Packer:
    """For contiguous arguments of the same types as `sample`. `address` is what a launch passes to CUDA."""

    def __init__(self, sample: tuple[Any, ...], array_type: type) -> None:
        self._array_type = array_type
        self._names = 0
        self._form: list[tuple[str, Any]] = []  # expressions, and the values that they must have
        self._expressions, self._words = ["items"], 1
        self._places = [len(CONSTANTS)]  # by parameter, its word of the buffer
        target = self._add(sample)

        self._buffer = np.array([*CONSTANTS, *[0] * self._words], np.int64)
        self._pointers = np.array(self._places, np.int64) * WORD_BYTES + self._buffer.ctypes.data
        self.address = self._pointers.ctypes.data
        write = struct.Struct(f"{self._words}q").pack_into
        scope: dict[str, Any] = {
            "form": tuple(value for _, value in self._form),
            "write": functools.partial(write, self._buffer.data, len(CONSTANTS) * WORD_BYTES),
            "extents": _extents,
        }
        lines = (
            "def pack(items, arguments):",
            f"    {target} = arguments",
            f"    if ({''.join(f'{expression}, ' for expression, _ in self._form)}) != form:",
            "        return False",
            f"    write({', '.join(self._expressions)})",
            "    return True",
        )
        exec("\n".join(lines), scope)
        self._pack = scope["pack"]

    def pack(self, items: int, arguments: tuple[Any, ...]) -> bool:
        """Whether the arguments are of this signature, and so have been packed."""
        try:
            return self._pack(items, arguments)
        except (AttributeError, TypeError, ValueError):  # something else where an array or a tuple was
            return False

    def _written(self, expression: str, words: int = 1) -> range:
        """Have `pack` write an expression. Returns its words of the buffer."""
        first = len(CONSTANTS) + self._words
        self._expressions.append(expression)
        self._words += words
        return range(first, first + words)

    def _add(self, argument: Any) -> str:
        """Returns what to assign the argument to."""
        if isinstance(argument, tuple):
            return f"({''.join(f'{self._add(field)}, ' for field in argument)})"
        name, kind = f"v{self._names}", type(argument)
        self._names += 1
        if kind is self._array_type:
            self._add_array(name, argument)
        elif kind in INTEGERS or kind in BOOLEANS:
            self._form.append((f"type({name})", kind))
            self._places += self._written(f"int({name})")
        else:
            raise TypeError(f"a GPU kernel cannot take a {kind.__module__}.{kind.__name__}")
        return name

    def _add_array(self, name: str, array: Any) -> None:
        width = array.itemsize
        self._form += (
            (f"{name}.dtype", array.dtype),
            (f"{name}.ndim", array.ndim),
            (f"{name}._c_contiguous", True),
        )
        (address,) = self._written(f"{name}.data.ptr")
        if array.ndim == 1:
            (size,) = extents = self._written(f"{name}.size")
        else:
            words = self._written(f"*extents({name}.shape, {width})", 2 * array.ndim)
            size, extents = words[0], words[1:]
        self._places += NULL, NULL, size, width, address, *extents, width
