"""The CPU back end: threads that draw chunks of items from a shared counter, outside the GIL."""

import functools
import types
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cache import caching, compiling, harden, source_digest, starting_up
from gpm.cuda_kernels.backends.layout import Strided, contiguous
from gpm.cuda_kernels.backends.threads import team
from gpm.cuda_kernels.jit import CPU_OPTIONS, Array, Kernel
from gpm.cuda_kernels.primitives import atomic_add

STEPS_WORTH_A_THREAD = 20_000  # below this, waking a thread costs more than it saves
CHUNKS_PER_THREAD = 256

body: Any = None  # each kernel's copy of `_loop` sees its own


def _loop(counter: Array, items: int, chunk: int, arguments: tuple[Any, ...]) -> None:
    while True:
        start = atomic_add(counter, 0, chunk)
        if start >= items:
            return
        for i in range(start, min(start + chunk, items)):
            body(i, *arguments)


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that Numba needs to compile, which takes a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _is_strided(kind: Any) -> bool:
    if isinstance(kind, tuple | numba.types.BaseTuple):
        return any(map(_is_strided, kind))
    return isinstance(kind, numba.types.Array) and kind.layout != "C"


@functools.cache
def _compiled(kernel: Kernel) -> Any:
    """The loop around one body. It loads from the cache, or else compiles, at its first call."""
    loop = types.FunctionType(_loop.__code__, {**globals(), "body": kernel})
    loop.__name__ = loop.__qualname__ = f"{kernel.__name__}_{source_digest(kernel.__module__)}"
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **CPU_OPTIONS)(loop)
    with caching(numba.config):
        dispatcher._cache = _QuickCache(loop)
        harden(dispatcher._cache)
    load_or_compile = dispatcher.compile

    def obtain(signature: Any) -> Any:
        if _is_strided(signature):
            raise Strided
        with starting_up():
            if (cached := dispatcher._cache.load_overload(signature, dispatcher.targetctx)) is not None:
                dispatcher.add_overload(cached)
                return cached.entry_point
            with compiling(kernel.__name__):  # another rank may have finished it by the time we may start
                return load_or_compile(signature)

    dispatcher.compile = obtain
    return dispatcher


class CpuBackend(Backend):
    name = "cpu"
    grain = 1 << 16
    batch = 1 << 17

    def __init__(self, threads: int, reason: str = "") -> None:
        self.threads = self.workers = threads
        self.fuel = threads << 24
        self.reason = reason

    def launch(self, body: Kernel, items: int, *arguments: Any, cost: float = 1, on_chip: int = 0) -> None:
        if items <= 0:
            return
        try:
            self._run(body, int(items), arguments, cost)
        except Strided:
            with contiguous(arguments) as copies:
                self._run(body, int(items), copies, cost)

    def _run(self, body: Kernel, items: int, arguments: tuple[Any, ...], cost: float) -> None:
        loop, counter = _compiled(body), np.zeros(1, np.int64)
        threads = min(self.threads, items, int(items * cost) // STEPS_WORTH_A_THREAD)
        if threads <= 1:
            loop(counter, items, items, arguments)
            return
        chunk = max(1, items // (threads * CHUNKS_PER_THREAD))
        loop(counter, 0, chunk, arguments)  # compile here, not in every thread
        counter[0] = 0
        team(self.threads).run(functools.partial(loop, counter, items, chunk, arguments), threads)
