"""Kernels index their arrays as C-contiguous ones. A launcher hands them a copy of any that is not."""

import contextlib
from collections.abc import Iterator
from typing import Any


class Strided(Exception):
    """An argument is not contiguous. Raised before the kernel starts."""


@contextlib.contextmanager
def contiguous(arguments: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    """The arguments with such copies. What the kernel writes to one is copied back after the block."""
    copied = []

    def laid_out(argument: Any) -> Any:
        if isinstance(argument, tuple):
            fields = map(laid_out, argument)
            return type(argument)(*fields) if hasattr(argument, "_fields") else tuple(fields)
        if not hasattr(argument, "flags") or argument.flags.c_contiguous:
            return argument
        copied.append((argument, argument.copy(order="C")))
        return copied[-1][1]

    yield laid_out(arguments)
    for original, copy in copied:
        if getattr(original.flags, "writeable", True):
            original[...] = copy
