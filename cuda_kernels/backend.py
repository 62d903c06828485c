"""What the rest of gpm knows of a back end, and the one place that chooses between them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cuda_kernels.errors import BackendError, InputError
from cuda_kernels.jit import Array

BACKENDS = ("auto", "cpu", "cuda")


class Backend:
    """Keeps arrays and launches kernels. The defaults are those of arrays in host memory."""

    name: str
    reason = ""  # why this back end was taken
    xp: Any = np  # the array module
    threads = 1  # host threads
    workers = 1  # depth-first searches that run side by side
    grain = 1  # the most slots of a row that one work item should scan
    fuel = 1  # search steps per launch: a fraction of a second, so that a stop takes effect soon
    batch = 1  # the most tokens worth having in one batch
    devices = 1  # on this node
    on_device = False  # whether MPI needs CUDA awareness, or staging, to send the arrays

    def launch(self, body: Callable[..., None], items: int, *arguments: Any, cost: float = 1) -> None:
        """Run `body(i, *arguments)` for every i below `items`. `cost` is roughly the steps per item."""
        raise NotImplementedError

    def free_memory(self) -> int | None:
        """Bytes left for arrays, or None if they live in host memory."""
        return None

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def staging(self, length: int, dtype: Any) -> np.ndarray:
        """A host buffer that is quick to copy to and from the back end's arrays."""
        return np.empty(length, dtype)

    def stage(self, array: Array) -> np.ndarray:
        """A copy of a flat array in a staging buffer; the array itself if it is in host memory."""
        return array

    def unstage(self, staged: np.ndarray, target: Array) -> None:
        """Copy a staging buffer into an array of the same length."""
        target[:] = staged

    def synchronize(self) -> None:
        """Wait until every launch has finished."""

    def release(self) -> None:
        """Hand cached memory back, after running out."""


def choose_backend(name: str, threads: int, node_rank: int = 0) -> Backend:
    """The back end called `name`. Only `auto` falls back to the CPU, and then says why."""
    from cuda_kernels.cpu import CpuBackend

    if name not in BACKENDS:
        raise InputError(f"unknown back end {name!r}: choose from {', '.join(BACKENDS)}")
    if name == "cpu":
        return CpuBackend(threads, "asked for")
    from cuda_kernels.device import open_device

    try:
        return open_device(threads, node_rank, simulate=name == "cuda")
    except BackendError as error:
        if name == "cuda":
            raise BackendError(f"--backend cuda cannot be used: {error}; see `gpm doctor`") from error
        return CpuBackend(threads, str(error))
