"""The one place that chooses a back end. Imports nothing heavy until a driver is known to be there."""

import ctypes
import importlib.util
import os
import sys

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import BackendError, InputError

BACKENDS = ("auto", "cpu", "cuda")
INSTALL = "install gpm-match[cu13], or gpm-match[cu12] for an older driver or a V100"


def simulating() -> bool:
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0")


def has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def require_compiler() -> None:
    if importlib.util.find_spec("numba_cuda") is None:
        raise BackendError(f"numba-cuda is not installed: {INSTALL}")


def open_device(threads: int, node_rank: int, simulate: bool) -> Backend:
    """The GPU that falls to this rank of the node. The simulator stands in only with `simulate`."""
    if simulating():
        if not simulate:
            raise BackendError("the CUDA simulator runs only with --backend cuda")
        from gpm.cuda_kernels.backends.simulator import SimulatedBackend

        return SimulatedBackend(threads)
    if not has_driver():
        raise BackendError("no NVIDIA driver was found")
    require_compiler()
    try:
        from gpm.cuda_kernels.backends.cuda import CudaBackend

        return CudaBackend(threads, node_rank)
    except ImportError as error:
        raise BackendError(f"{error.name or 'CuPy'} cannot be imported: {INSTALL}") from error
    except (RuntimeError, OSError) as error:
        raise BackendError(f"no usable GPU: {str(error).strip().splitlines()[0]}") from error


def choose_backend(name: str, threads: int, node_rank: int = 0) -> Backend:
    """The back end called `name`. Only `auto` falls back to the CPU, and then says why."""
    if name not in BACKENDS:
        raise InputError(f"unknown back end {name!r}: choose from {', '.join(BACKENDS)}")
    if name == "cpu":
        return CpuBackend(threads, "asked for")
    try:
        device = open_device(threads, node_rank, simulate=name == "cuda")
    except BackendError as error:
        if name == "cuda":
            raise BackendError(f"--backend cuda cannot be used: {error}; see `gpm doctor`") from error
        return CpuBackend(threads, str(error))
    device.required = name == "cuda"
    return device
