"""What the rest of gpm knows of a back end."""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from gpm.cuda_kernels.backends.threads import blocks, each
from gpm.cuda_kernels.jit import Array, Kernel


class Backend:
    """Keeps arrays and launches kernels. The defaults are those of arrays in host memory."""

    name: str
    reason = ""  # why this back end was taken
    required = False  # the user asked for it, so no other may take its place
    xp: Any = np  # the array module
    threads = 1  # host threads
    workers = 1  # depth-first searches that run side by side: threads on the CPU, and warps on the GPU
    lanes = 1  # of one worker
    private_scratch = True  # whether the workers are few enough for each to have some bytes per vertex
    grain = 1  # the most slots of a row that one worker should scan at a time
    small = 0  # work on so many vertices or slots costs less than the launches that would save it
    few_edges = 0  # the host loads a graph of fewer on each rank, and keeps its rows
    # A search's *time slice* is the steps that all its workers may take in one launch.
    first_time_slice = 1 << 15  # most small queries end within it
    time_slice = 1  # the most: a fraction of a second, so that a stop takes effect soon
    interval = 1 << 13  # a worker's steps between two looks at the time slice
    batch = 1  # the most tokens worth having in one batch
    block = 1 << 16  # the items of one step of array code; on the host, its temporaries then stay in cache
    device_id = ""  # the same for ranks that share a GPU
    on_device = False  # whether MPI needs CUDA awareness, or staging, to send the arrays

    def launch(self, body: Kernel, items: int, *arguments: Any, cost: float = 1, on_chip: int = 0) -> None:
        """Run `body(i, *arguments)` for every i below `items`. The body sees every array C-contiguous.

        `cost` is roughly the steps per item, and `on_chip` the words that an item passes to `warp.to_chip`.
        """
        raise NotImplementedError

    @property
    def array_threads(self) -> int:
        """The host threads that share array code. A device needs only one."""
        return 1 if self.on_device else self.threads

    def in_blocks(self, work: Callable[[slice], Any], items: int) -> list[Any]:
        """`work(block)` for consecutive slices of so many items, side by side where that pays."""
        return each(work, blocks(items, self.block), self.array_threads)

    def take(self, values: Array, indices: Array, out: Array | None = None) -> Array:
        """`values[indices]`, for indices that are known to be in range and not negative."""
        return values.take(indices, 0, out, "clip") if len(values) else values[indices]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Any thread may use the back end's arrays within this block, whatever its caller has set up."""
        yield

    def strands(self) -> list["Backend"]:
        """Back ends on which host threads may each make their own launches, and not share every one."""
        return [self]

    def import_library(self, name: str) -> ModuleType:
        """Import a library that computes on the device, and undo what it changes for other arrays."""
        return importlib.import_module(name)

    def free_memory(self) -> int | None:
        """Bytes left for arrays, or None if they live in host memory."""
        return None

    def asarray(self, array: Array) -> Array:
        """An array of the host or of the device in this back end's memory, copied only if it is not there."""
        return array if isinstance(array, np.ndarray) else array.get()

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def off_device(self, words: int) -> Array:
        """For a back end that is `on_device`: an int64 array that its kernels can use, in host memory."""
        raise NotImplementedError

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


HOST = Backend()  # for array code on one thread, whatever back end the graph is on
