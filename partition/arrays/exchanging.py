"""Sends rows to the ranks that they name, and asks those for answers."""

from collections.abc import Callable, Sequence

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import inverse
from gpm.partition.comm import Comm


def by_rank(ranks: Array, size: int, backend: Backend = HOST) -> tuple[Array, np.ndarray]:
    """A stable order that groups items by destination rank, and how many go to each."""
    xp = backend.xp
    narrow = ranks.astype(np.uint8 if size < 1 << 8 else np.int16 if size < 1 << 15 else np.int32)
    order = xp.argsort(narrow, kind="stable")  # NumPy sorts up to 16 bits by radix, with a pass for each byte
    if not backend.on_device:
        return order, np.bincount(narrow, minlength=size)
    return order, np.diff(
        backend.download(xp.searchsorted(narrow[order], xp.arange(size + 1, dtype=narrow.dtype)))
    )


def sent_by(key: Array, columns: Sequence[Array], comm: Comm, backend: Backend = HOST) -> list[Array]:
    """Collective. Each row goes to the rank `key % ranks`."""
    if comm.size == 1:
        return list(columns)
    order, counts = by_rank(key % comm.size, comm.size, backend)
    return comm.exchange([column[order] for column in columns], counts, backend)[0]


def ask(
    ranks: Array,
    questions: Sequence[Array],
    answer: Callable[..., Sequence[Array]],
    comm: Comm,
    backend: Backend = HOST,
) -> list[Array]:
    """Collective. Each row goes to its rank, which gives `answer(*columns)` for all that it gets."""
    order, counts = by_rank(ranks, comm.size, backend)
    asked, asking = comm.exchange([column[order] for column in questions], counts, backend)
    answers, _ = comm.exchange(answer(*asked), asking, backend, receiving=counts)
    places = inverse(order, backend)
    return [column[places] for column in answers]
