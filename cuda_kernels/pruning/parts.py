"""Names each connected part of a graph by spreading its least address."""

from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.jit import Array, kernel
from gpm.cuda_kernels.primitives import load


@kernel
def take_least_name(i: int, rows: Rows, names: Array, flags: Array) -> None:
    """Flags a change. The race is harmless: the old name of a neighbour is of the same part as its new."""
    least = load(names, i)
    for slot in range(load(rows.offsets, i), load(rows.offsets, i + 1)):
        least = min(least, load(names, load(rows.neighbours, slot)))
    flags[i] = least < load(names, i)
    names[i] = least
