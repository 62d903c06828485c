"""The compiled half of the emulator, as ctypes sees it. The structures mirror native/program.h."""

import ctypes
import os
import re
from pathlib import Path

FOLDER = Path(os.environ["GPM_EMULATOR_DRIVER"])
HEADER = Path(__file__).parent / "native" / "program.h"
EVERY_DEVICE = -1

# PyDLL keeps the GIL, so that no thread allocates while another's kernel runs.
library = ctypes.PyDLL(str(FOLDER / "libcuda.so.1"), ctypes.RTLD_GLOBAL)
library.emulator_allocate.argtypes = [ctypes.c_uint64, ctypes.c_int64]
library.emulator_allocate.restype = library.emulator_error_text.restype = ctypes.c_uint64
library.emulator_free.argtypes = library.emulator_device_of.argtypes = [ctypes.c_uint64]
library.emulator_device_of.restype = ctypes.c_int64


def enum(name):
    """The members of an enum of program.h, with their numbers."""
    members = re.search(rf"enum {name} {{([^}}]*)}}", HEADER.read_text())[1]
    return {member.strip(): number for number, member in enumerate(members.split(","))}


def _integers(names):
    return [(name, ctypes.c_int64) for name in names.split()]


class Launch(ctypes.Structure):
    _fields_ = (
        *_integers("code constants parameters parameter_bytes registers"),
        *_integers("static_shared_bytes dynamic_shared_bytes local_bytes"),
        ("grid", ctypes.c_int64 * 3),
        ("block", ctypes.c_int64 * 3),
        *_integers("device drift"),
    )


class Report(ctypes.Structure):
    _fields_ = (
        *_integers("warp_instructions lane_instructions requests sectors"),
        *_integers("longest_instructions longest_waits half_busy fault fault_at fault_address"),
    )
