"""Finds the GPU, or says why there is none. Imports nothing heavy until a driver is known to be there."""

import ctypes
import importlib.util
import os
import sys

from cuda_kernels.backend import Backend
from cuda_kernels.errors import BackendError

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
        from cuda_kernels.simulator import SimulatedBackend

        return SimulatedBackend(threads)
    if not has_driver():
        raise BackendError("no NVIDIA driver was found")
    require_compiler()
    try:
        from cuda_kernels.cuda import CudaBackend

        return CudaBackend(threads, node_rank)
    except ImportError as error:
        raise BackendError(f"{error.name or 'CuPy'} cannot be imported: {INSTALL}") from error
    except (RuntimeError, OSError) as error:
        raise BackendError(f"no usable GPU: {str(error).strip().splitlines()[0]}") from error
