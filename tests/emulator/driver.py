"""Answers the calls of CUDA's driver (cu...) and runtime (cuda...) that CuPy and Numba-CUDA make.

Every argument arrives as a 64-bit word. One that is annotated `int` is a C int, whose upper half is garbage.
"""

import ctypes
import functools
import inspect
import itertools
import re
import sys
import time
import traceback

from emulator import machine
from emulator.counters import counters
from emulator.library import EVERY_DEVICE, library
from emulator.machine import CudaError, contexts, memory, streams
from emulator.replay import tape

VERSION = 13050
CONTEXT = 0x100  # the handle of device 0's context; the others follow
HOST_TO_DEVICE, DEVICE_TO_HOST = 1, 2
NON_BLOCKING = 1
NAME = b"emulated GPU\0"

# By their numbers in CUdevice_attribute. All others are 0.
ATTRIBUTES = {
    1: machine.MOST_THREADS,  # in a block, and then along each of its axes
    2: 1024,
    3: 1024,
    4: 64,
    5: 2**31 - 1,  # blocks along each axis of a grid
    6: 65535,
    7: 65535,
    8: machine.MOST_SHARED_BYTES,
    10: 32,  # lanes
    12: 65536,  # registers of a block
    16: machine.MULTIPROCESSORS,
    39: 2048,  # threads on a multiprocessor
    41: 1,  # unified addressing
    75: 9,  # the major compute capability
}
NOTHING_TO_DO = re.compile(r"cuInit|.*(EventRecord|EventQuery|Destroy|Unload|CtxRelease|GetLastError)")

_calls = {}
_objects = {}  # modules' text and kernels' programs, by handle
_handles = itertools.count(0x10000, 16)


def answers(*names):
    def register(function):
        narrow = [
            parameter.annotation is int for parameter in inspect.signature(function).parameters.values()
        ]
        _calls.update(dict.fromkeys(names, (function, narrow)))
        return function

    return register


def put_int(address, value):
    ctypes.c_int.from_address(address).value = value


def put_word(address, value):
    ctypes.c_uint64.from_address(address).value = value


def put_handle(address, value=None):
    handle = next(_handles)
    _objects[handle] = value
    put_word(address, handle)
    return handle


# Versions and devices


@answers("cuGetProcAddress")
def find_function(name, out):
    function = getattr(library, ctypes.string_at(name).decode(), None)
    put_word(out, ctypes.cast(function, ctypes.c_void_p).value or 0)


@answers("cuGetExportTable")
def find_private_functions():
    raise CudaError(machine.NOT_SUPPORTED)  # the compiler and the linker ask, and go on without


@answers("cuDriverGetVersion", "cudaDriverGetVersion", "cudaRuntimeGetVersion")
def version(out):
    put_int(out, VERSION)


@answers("cuGetErrorName", "cuGetErrorString")
def error_text(error: int, out):
    put_word(out, library.emulator_error_text(error))


@answers("cuDeviceGetCount", "cudaGetDeviceCount")
def count_devices(out):
    if not machine.visible_devices():
        raise CudaError(machine.NO_DEVICE)
    put_int(out, len(machine.visible_devices()))


@answers("cuDeviceGet")
def find_device(out, device: int):
    put_int(out, device)


@answers("cuDeviceGetAttribute", "cudaDeviceGetAttribute")
def device_attribute(out, attribute: int):
    put_int(out, ATTRIBUTES.get(attribute, 0))


@answers("cuDeviceGetName")
def device_name(out):
    ctypes.memmove(out, NAME, len(NAME))


@answers("cuDeviceGetUuid")
def device_uuid(out, device: int):
    # Real ones may hold a zero byte anywhere, so these start with one.
    ctypes.memmove(out, (machine.visible_devices()[device] + 1).to_bytes(16, "big"), 16)


@answers("cudaGetDeviceProperties")
def device_properties(out, device: int):
    def layout(name):
        return ctypes.c_size_t.in_dll(library, f"emulator_property_{name}").value

    ctypes.memset(out, 0, layout("bytes"))
    device_name(out + layout("name"))
    device_uuid(out + layout("uuid"), device)
    put_word(out + layout("totalGlobalMem"), machine.MEMORY)
    for name, attribute in (("major", 75), ("warpSize", 10), ("multiProcessorCount", 16)):
        device_attribute(out + layout(name), attribute)


# The current device


@answers("cuDevicePrimaryCtxRetain")
def context_of(out, device: int):
    put_word(out, CONTEXT + device)


@answers("cuCtxGetCurrent")
def current_context(out):
    put_word(out, 0 if contexts.stack[-1] is None else CONTEXT + contexts.stack[-1])


@answers("cuStreamGetCtx")
def context_of_stream(stream, out):
    current_context(out)


@answers("cuCtxSetCurrent")
def set_context(context):
    contexts.stack[-1] = context - CONTEXT if context else None


@answers("cuCtxPushCurrent")
def push_context(context):
    contexts.stack.append(context - CONTEXT)


@answers("cuCtxPopCurrent")
def pop_context(out):
    if out:
        current_context(out)
    contexts.stack = contexts.stack[:-1] or [None]


@answers("cuCtxGetDevice")
def device_of_context(out):
    if contexts.stack[-1] is None:
        raise CudaError(machine.INVALID_CONTEXT)
    put_int(out, contexts.device)


@answers("cudaGetDevice")
def current_device(out):
    put_int(out, contexts.stack[-1] or 0)


@answers("cudaSetDevice")
def set_device(device: int):
    if device >= len(machine.visible_devices()):
        raise CudaError(machine.INVALID_DEVICE)
    contexts.stack[-1] = device


# Memory


@answers("cuMemGetInfo", "cudaMemGetInfo")
def memory_left(free, total):
    put_word(free, machine.MEMORY - memory.used[contexts.device])
    put_word(total, machine.MEMORY)


@answers("cudaMalloc")
def allocate(out, size):
    put_word(out, memory.allocate(size, contexts.device))


@answers("cudaHostAlloc")
def allocate_pinned(out, size):
    put_word(out, memory.allocate(size))


@answers("cudaFree", "cudaFreeHost")
def free(address):
    contexts.stack[-1] = contexts.device  # freeing nothing is the usual way to make a context
    memory.free(address)


@answers("cudaPointerGetAttributes")
def describe_pointer(out, address):
    device = library.emulator_device_of(address)
    put_int(out, 0 if device == EVERY_DEVICE else 2)
    put_int(out + 4, max(0, device))
    put_word(out + 8, address)
    put_word(out + 16, 0)


@answers("cudaMemcpyAsync")
def copy_later(target, source, size, direction: int, stream):
    streams.use(stream)
    if direction == DEVICE_TO_HOST:
        counters.reads += 1
        tape.read(target, source, size)
    elif not tape.replaying:
        ctypes.memmove(target, source, size)
    if direction in (HOST_TO_DEVICE, DEVICE_TO_HOST):
        counters.largest_copy = max(counters.largest_copy, size)
        counters.copied += size


@answers("cudaMemcpy")
def copy(target, source, size, direction: int):
    copy_later(target, source, size, direction, machine.DEFAULT_STREAM)
    streams.wait(machine.DEFAULT_STREAM)


@answers("cudaMemsetAsync")
def fill_later(address, value: int, size, stream):
    streams.use(stream)
    if not tape.replaying:
        ctypes.memset(address, value, size)


@answers("cudaMemset")
def fill(address, value: int, size):
    fill_later(address, value, size, machine.DEFAULT_STREAM)


# Streams and events


@answers("cudaStreamCreate", "cuEventCreate", "cudaEventCreate", "cudaEventCreateWithFlags")
def create(out):
    put_handle(out)


@answers("cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority")
def create_stream(out, flags: int):
    stream = put_handle(out)
    if flags & NON_BLOCKING:
        streams.non_blocking.add(stream)


@answers("cudaStreamIsCapturing")
def is_capturing(stream, out):
    put_int(out, 0)


@answers("cuStreamSynchronize", "cudaStreamSynchronize")
def wait_for_stream(stream):
    streams.wait(stream)


@answers("cuCtxSynchronize", "cudaDeviceSynchronize", "cudaEventSynchronize")
def wait_for_all():
    streams.wait()


# Kernels


@answers("cuModuleLoadData", "cuLibraryLoadData")
def load_module(out, text):
    put_handle(out, ctypes.string_at(text).decode("latin-1"))


@answers("cuModuleGetFunction", "cuLibraryGetKernel")
def find_kernel(out, module, name):
    from emulator.decode import decode  # most processes on the emulator launch nothing

    put_handle(out, decode(_objects[module], ctypes.string_at(name).decode(), memory.constant))


@answers("cuKernelGetFunction")
def function_of(out, kernel):
    put_word(out, kernel)


@answers("cuFuncGetAttribute", "cuKernelGetAttribute")
def kernel_attribute(out, attribute: int):
    put_int(out, machine.MOST_THREADS if attribute == 0 else 0)


@answers("cuLaunchKernel")
def launch(kernel, x: int, y: int, z: int, bx: int, by: int, bz: int, shared: int, stream, arguments):
    streams.use(stream if stream > 2 else machine.DEFAULT_STREAM)  # 1 and 2 also name default streams
    if not tape.replaying:
        machine.launch(_objects[kernel], (x, y, z), (bx, by, bz), shared, arguments)


@answers("cuLaunchKernelEx")
def launch_configured(configuration, kernel, arguments):
    sizes = (ctypes.c_uint * 7).from_address(configuration)
    launch(kernel, *sizes, ctypes.c_uint64.from_address(configuration + 32).value, arguments)


@functools.cache
def _plain(name):
    """Without the suffixes for versions and for per-thread streams."""
    return re.sub(r"_v\d|_pt(ds|sz)", "", name.decode())


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_uint64))
def answer(symbol, words):
    began, name = time.perf_counter(), _plain(symbol)
    try:
        if name in _calls:
            function, narrow = _calls[name]
            function(*(words[i] & 0xFFFFFFFF if is_int else words[i] for i, is_int in enumerate(narrow)))
        elif not NOTHING_TO_DO.fullmatch(name):
            print(f"emulator: {name} is not emulated", file=sys.stderr)
            return machine.NOT_SUPPORTED
        return 0
    except CudaError as error:
        return error.args[0]
    except BaseException:  # it cannot cross the C frames above
        traceback.print_exc()
        return machine.NOT_SUPPORTED
    finally:
        counters.seconds += time.perf_counter() - began
