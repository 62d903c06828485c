"""The CPU back end: threads that draw chunks of items from a shared counter, outside the GIL."""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cache import cache_root, caching, compiling, harden, source_digest, starting_up
from gpm.cuda_kernels.backends.interpreter import interpreter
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


def _quick_cache(dispatcher: Any) -> Any:
    """Let its cache load machine code without first importing all that Numba needs to compile.

    That takes private members of Numba. Without them it keeps the plain cache, and this returns None.
    """
    try:
        from numba.core.runtime import rtsys

        cache, initialize = dispatcher._cache, rtsys.initialize
        guard, load = cache._guard_against_spurious_io_errors, cache._load_overload
    except (ImportError, AttributeError):
        return None

    def load_overload(signature: Any, context: Any) -> Any:
        initialize(context)
        with guard():
            return load(signature, context)

    cache.load_overload = load_overload
    harden(dispatcher)
    return cache


class Uncompiled(Exception):
    """The cache lacks the kernel for these types. `compile` makes it."""

    def __init__(self, compile: Callable[[], None]) -> None:
        self.compile = compile


def _is_strided(kind: Any) -> bool:
    if isinstance(kind, tuple | numba.types.BaseTuple):
        return any(map(_is_strided, kind))
    return isinstance(kind, numba.types.Array) and kind.layout != "C"


@functools.cache
def _compiled(kernel: Kernel) -> Any:
    """The loop around one body. At its first call it loads from the cache, or else raises Uncompiled."""
    loop = types.FunctionType(_loop.__code__, {**globals(), "body": kernel})
    loop.__name__ = loop.__qualname__ = f"{kernel.__name__}_{source_digest(kernel.__module__)}"
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **CPU_OPTIONS)(loop)
    cache = None
    with caching(numba.config, cache_root()):
        dispatcher.enable_caching()
        cache = _quick_cache(dispatcher)
    load_or_compile = dispatcher.compile

    def compile_now(signature: Any) -> None:
        # Another process may have finished it by the time that we may start.
        with starting_up(), compiling(kernel.__name__):
            load_or_compile(signature)

    def obtain(signature: Any) -> Any:
        if _is_strided(signature):
            raise Strided
        with starting_up():
            if signature in dispatcher.overloads:  # another thread was quicker
                return dispatcher.overloads[signature].entry_point
            if cache and (cached := cache.load_overload(signature, dispatcher.targetctx)) is not None:
                dispatcher.add_overload(cached)
                return cached.entry_point
        raise Uncompiled(functools.partial(compile_now, signature))

    dispatcher.compile = obtain
    return dispatcher


class CpuBackend(Backend):
    name = "cpu"
    grain = 1 << 16
    batch = 1 << 17

    def __init__(self, threads: int, reason: str = "") -> None:
        self.threads = self.workers = threads
        self.time_slice = threads << 24
        self.reason = reason

    def launch(self, body: Kernel, items: int, *arguments: Any, cost: float = 1, on_chip: int = 0) -> None:
        if items <= 0:
            return
        try:
            self._run(body, int(items), arguments, cost)
        except Strided:
            with contiguous(arguments) as copies:
                self.launch(body, items, *copies, cost=cost)
        except Uncompiled as missing:
            if not interpreter.try_launch(body, int(items), arguments, cost):
                missing.compile()
                self._run(body, int(items), arguments, cost)

    def strands(self) -> list[Backend]:
        alone = copy.copy(self)
        alone.threads = alone.workers = 1
        return [alone] * self.threads

    def _run(self, body: Kernel, items: int, arguments: tuple[Any, ...], cost: float) -> None:
        loop, counter = _compiled(body), np.zeros(1, np.int64)
        threads = min(self.threads, items, int(items * cost) // STEPS_WORTH_A_THREAD)
        if threads <= 1:
            loop(counter, items, items, arguments)
            return
        chunk = max(1, items // (threads * CHUNKS_PER_THREAD))
        loop(counter, 0, chunk, arguments)  # load here, not in every thread
        counter[0] = 0
        team(self.threads).run(functools.partial(loop, counter, items, chunk, arguments), threads)


ONE_THREAD = CpuBackend(1)  # for kernels of the host, whatever back end the graph is on
