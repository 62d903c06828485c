"""Connects a process to the emulator. The libraries are patched only if and when they are imported."""

import atexit
import ctypes
import importlib.util
import math
import mmap
import sys

from emulator import driver
from emulator.counters import counters
from emulator.library import FOLDER, library
from emulator.replay import tape

ERROR_TEXTS = ("cudaGetErrorString", "cudaGetErrorName")


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _ours(name):
    return _address(
        library.emulator_error_text if name in ERROR_TEXTS else getattr(library, f"emulator_{name}")
    )


def _redirect_bindings(cyruntime):
    """From 14.3 on, CuPy takes the runtime's functions from these capsules when it is imported."""
    point = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
        ("PyCapsule_SetPointer", ctypes.pythonapi)
    )
    for name, capsule in cyruntime.__pyx_capi__.items():
        if name.startswith("cuda"):
            point(capsule, _ours(name))


def _redirect_runtime(spec):
    """An earlier CuPy links the runtime statically. Overwrite each function's start with a jump to ours."""
    lines = (FOLDER / "runtime-symbols.txt").read_text().splitlines()
    places = {name: int(place, 16) for name, place in map(str.split, lines)}
    loaded_at = _address(ctypes.CDLL(spec.origin).PyInit_runtime) - places.pop("PyInit_runtime")
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]
    for name, place in places.items():
        jump = b"\x48\xb8" + _ours(name).to_bytes(8, "little") + b"\xff\xe0"  # mov rax, ours; jmp rax
        start = loaded_at + place
        page = start - start % mmap.PAGESIZE
        protect(page, start + len(jump) - page, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
        ctypes.memmove(start, jump, len(jump))


def _sort_on_the_host(cupy):
    """Thrust comes as machine code only."""
    import numpy as np

    def view(address, shape, dtype):
        buffer = (ctypes.c_char * (math.prod(shape) * np.dtype(dtype).itemsize)).from_address(address)
        return np.frombuffer(buffer, dtype).reshape(shape)

    @counters.timing
    def sort(dtype, data, keys, shape, descending=False):
        assert not descending, "the emulator sorts only upwards"
        if not tape.replaying:
            view(data, shape, dtype).sort()

    @counters.timing
    def argsort(dtype, order, data, keys, shape, descending=False):
        assert not descending, "the emulator sorts only upwards"
        if not tape.replaying:
            view(order, shape, np.int64)[:] = view(data, shape, dtype).argsort(kind="stable")

    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = sort, argsort


def _refuse_cub(cupy):
    """So does CUB, whose kernels would do nothing here and leave wrong sums. CuPy has its own for each."""

    def refuse(accelerators):
        if accelerators:
            raise RuntimeError(f"the emulator cannot run CuPy's accelerators {accelerators}")

    for kind in ("elementwise", "reduction", "routine"):
        getattr(cupy._core, f"set_{kind}_accelerators")([])
        for module in (cupy._core, cupy._core._accelerator):
            setattr(module, f"set_{kind}_accelerators", refuse)


def _without_machine_code(cupy):
    _sort_on_the_host(cupy)
    _refuse_cub(cupy)


def _link_to_ptx(codegen):
    """Stop Numba's link after its optimisation, where there is still PTX to interpret."""

    def get_cubin(code, cc=None):
        from cuda.core import ObjectCode

        cc = code._ensure_cc(cc)
        if cc not in code._cubin_cache:
            text = code.get_lto_ptx(cc) if code._lto else code.get_asm_str(cc)
            code._cubin_cache[cc] = ObjectCode.from_ptx(text.encode())
        return code._cubin_cache[cc]

    codegen.CUDACodeLibrary.get_cubin = get_cubin


BEFORE_IMPORT = {"cupy_backends.cuda.api.runtime": _redirect_runtime}
AFTER_IMPORT = {
    "cuda.bindings.cyruntime": _redirect_bindings,
    "cupy": _without_machine_code,
    "numba.cuda.codegen": _link_to_ptx,
}


class _Patcher:
    """A finder of modules that leaves the finding to the others."""

    def __init__(self):
        self._finding = set()

    def find_spec(self, name, path=None, target=None):
        if name in self._finding or not (name in BEFORE_IMPORT or name in AFTER_IMPORT):
            return None
        self._finding.add(name)
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._finding.remove(name)
        if spec is not None and name in BEFORE_IMPORT:
            BEFORE_IMPORT[name](spec)
        elif spec is not None:
            execute = spec.loader.exec_module

            def execute_and_patch(module):
                execute(module)
                AFTER_IMPORT[name](module)

            spec.loader.exec_module = execute_and_patch
        return spec


def install():
    callback = ctypes.c_void_p.in_dll(library, "emulator_callback")
    callback.value = _address(driver.answer)
    # The libraries' destructors call the driver after the interpreter has gone.
    atexit.register(setattr, callback, "value", None)
    sys.meta_path.insert(0, _Patcher())
