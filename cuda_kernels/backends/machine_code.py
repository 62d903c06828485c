"""Builds a kernel as a launch on some GPU would, but without one, to learn its registers and spills."""

import re
import types
from typing import Any, NamedTuple
from unittest import mock

from cuda.core import Linker, LinkerOptions, ObjectCode
from numba.cuda.dispatcher import _Kernel

from gpm.cuda_kernels.backends.cache import starting_up
from gpm.cuda_kernels.backends.cuda_launch import MOST_REGISTERS, dispatcher_of, signature_of
from gpm.cuda_kernels.jit import Kernel

FIRST_SPECIFIC_ARCHITECTURE = 90  # from here on, Numba builds for sm_90a and so on


class MachineCode(NamedTuple):
    registers: int
    spilled_bytes: int
    stack_bytes: int


def _library(body: Kernel, arguments: tuple[Any, ...], architecture: int) -> Any:
    dispatcher = dispatcher_of(body)
    device = types.SimpleNamespace(compute_capability=divmod(architecture, 10))
    with (
        mock.patch("numba.cuda.dispatcher.get_current_device", lambda: device),
        mock.patch("numba.cuda.codegen.devices.get_context", lambda: types.SimpleNamespace(device=device)),
    ):
        return _Kernel(dispatcher.py_func, signature_of(arguments), **dispatcher.targetoptions).library


def _link(library: Any, architecture: int) -> MachineCode:
    suffix = "a" if architecture >= FIRST_SPECIFIC_ARCHITECTURE else ""
    code = ObjectCode.from_ltoir(library.get_ltoir((*divmod(architecture, 10), suffix)))
    options = LinkerOptions(
        arch=f"sm_{architecture}{suffix}",
        link_time_optimization=True,
        ptxas_options=["-v"],
        verbose=True,
        no_cache=True,
        max_register_count=MOST_REGISTERS,
    )
    linker = Linker(code, options=options)
    linker.link("cubin")

    def figures(pattern: str) -> list[int]:
        return [int(number) for number in re.findall(pattern, linker.get_info_log())]

    return MachineCode(
        registers=max(figures(r"Used (\d+) registers")),
        spilled_bytes=sum(figures(r"(\d+) bytes spill")),
        stack_bytes=max(figures(r"(\d+) bytes stack frame")),
    )


def compile_for(body: Kernel, arguments: tuple[Any, ...], architectures: list[int]) -> list[MachineCode]:
    """For arguments like these, with link-time optimisation. An architecture is 90 for sm_90."""
    with starting_up():
        library = _library(body, arguments, min(architectures))
    return [_link(library, architecture) for architecture in architectures]
