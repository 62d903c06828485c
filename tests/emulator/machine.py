"""The emulated devices: their memory, their streams, and which of them is current in each thread."""

import ctypes
import os
import sys
import threading
from collections import Counter

from emulator.counters import counters
from emulator.library import EVERY_DEVICE, Launch, Report, enum, library

MULTIPROCESSORS = int(os.environ.get("GPM_EMULATOR_MULTIPROCESSORS", "2"))
MEMORY = int(os.environ.get("GPM_EMULATOR_MEMORY", str(1 << 30)))  # of each device, for each process
INSTALLED = int(os.environ.get("GPM_EMULATOR_DEVICES", "1"))
DRIFT = os.environ.get("GPM_EMULATOR_DRIFT", "0") != "0"

MOST_THREADS, MOST_SHARED_BYTES, MOST_PARAMETER_BYTES = 1024, 48 << 10, 4096
DEFAULT_STREAM = 0
FAULTS = {number: name.lower().replace("_", " ") for name, number in enum("Fault").items()}

# CUDA's codes.
INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE, INVALID_DEVICE, INVALID_CONTEXT = 1, 2, 100, 101, 201
ILLEGAL_ADDRESS, NOT_SUPPORTED = 700, 801


class CudaError(Exception):
    """Its argument is the code that the call returns."""


def visible_devices():
    """The installed devices that this process sees, in its own order."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return list(range(INSTALLED))
    return [int(number) for number in listed.split(",") if number.isdigit() and int(number) < INSTALLED]


class Contexts(threading.local):
    """Each thread's stack of current devices. None means that it has not chosen one."""

    def __init__(self):
        self.stack = [None]

    @property
    def device(self):
        """As in the runtime, a thread that has not chosen gets device 0."""
        if self.stack[-1] is None:
            self.stack[-1] = 0
        return self.stack[-1]


class Memory:
    def __init__(self):
        self._blocks = {}
        self.used = Counter()  # by device

    def allocate(self, size, device=EVERY_DEVICE):
        """Fresh memory is not zero. Pinned host memory belongs to every device, and has no limit."""
        fits = device == EVERY_DEVICE or self.used[device] + size <= MEMORY
        address = library.emulator_allocate(max(1, size), device) if fits else 0
        if not address:
            counters.refusals += 1
            raise CudaError(OUT_OF_MEMORY)
        counters.allocations += 1
        self._blocks[address] = device, size
        self.used[device] += size
        return address

    def free(self, address):
        if address:
            device, size = self._blocks.pop(address)
            self.used[device] -= size
            library.emulator_free(address)

    def constant(self, data):
        address = self.allocate(len(data))
        ctypes.memmove(address, data, len(data))
        return address


class Streams:
    """All work is done at once, but counts as pending until its stream is waited for, to find races."""

    def __init__(self):
        self.non_blocking = set()
        self._pending = set()

    def use(self, stream):
        others = self._pending - {stream}
        if others and (stream in self.non_blocking or others & self.non_blocking):
            counters.races += 1
        self._pending.add(stream)

    def wait(self, stream=None):
        """For one stream, or for all."""
        self._pending -= set(self._pending) if stream is None else {stream}


contexts, memory, streams = Contexts(), Memory(), Streams()


def launch(program, grid, block, shared_bytes, arguments):
    """Run a kernel to its end. `arguments` is the address of the pointers to its parameters."""
    too_large = (
        block[0] * block[1] * block[2] > MOST_THREADS
        or program.shared_bytes + shared_bytes > MOST_SHARED_BYTES
        or program.parameter_bytes > MOST_PARAMETER_BYTES
    )
    if too_large or 0 in (*grid, *block):
        raise CudaError(INVALID_VALUE)
    parameters = (ctypes.c_uint64 * (program.parameter_bytes // 8 + 1))()
    pointers = (ctypes.c_uint64 * len(program.parameters)).from_address(arguments)
    for (offset, size), pointer in zip(program.parameters, pointers, strict=True):
        ctypes.memmove(ctypes.addressof(parameters) + offset, pointer, size)
    description = Launch(
        code=program.code.buffer_info()[0],
        constants=program.constants.buffer_info()[0],
        parameters=ctypes.addressof(parameters),
        parameter_bytes=program.parameter_bytes,
        registers=program.registers,
        static_shared_bytes=program.shared_bytes,
        dynamic_shared_bytes=shared_bytes,
        local_bytes=program.local_bytes,
        grid=tuple(grid),
        block=tuple(block),
        device=contexts.device,
        drift=DRIFT,
    )
    report = Report()
    library.emulator_run(ctypes.byref(description), ctypes.byref(report))
    if report.fault:
        place = f"{program.name} at `{program.lines[report.fault_at]}`, address {report.fault_address:#x}"
        print(f"emulator: {FAULTS[report.fault]} in {place}", file=sys.stderr)
        raise CudaError(ILLEGAL_ADDRESS)
    counters.record(program.name, report, MULTIPROCESSORS)
