"""Runs the GPU's algorithms in Numba's simulator, over host arrays and with workers of one lane.

It is very slow, but it checks every index against its own array.
"""

import functools
import warnings
from typing import Any

from numba import cuda

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cuda_primitives import grid_around
from gpm.cuda_kernels.backends.layout import contiguous
from gpm.cuda_kernels.jit import Kernel

BLOCKS = THREADS_PER_BLOCK = 2


@functools.cache
def _simulated(body: Kernel) -> Any:
    return cuda.jit(grid_around(body, body.__name__, warps=False))


class SimulatedBackend(Backend):
    name = "cuda"
    reason = "NUMBA_ENABLE_CUDASIM is set, so this is the simulator and not a GPU"
    workers = BLOCKS * THREADS_PER_BLOCK
    private_scratch = False
    grain = 64
    batch = 1 << 14
    time_slice = 1 << 16

    def __init__(self, threads: int) -> None:
        self.threads = threads
        # Hashes wrap around on purpose, which NumPy scalars remark on.
        warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning, r".*cuda_kernels\.")

    def launch(self, body: Kernel, items: int, *arguments: Any, cost: float = 1, on_chip: int = 0) -> None:
        if items > 0:
            with contiguous(arguments) as laid_out:
                _simulated(body)[BLOCKS, THREADS_PER_BLOCK](int(items), laid_out)
