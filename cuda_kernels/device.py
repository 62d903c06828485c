"""Finds the GPU."""

from cuda_kernels.backend import Backend
from cuda_kernels.errors import BackendError


def open_device(threads: int, node_rank: int, simulate: bool) -> Backend:
    raise BackendError("the CUDA back end is not built yet")
