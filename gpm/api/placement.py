"""Settles the ranks, threads and back end that a graph lives on."""

import functools
from typing import Any, NamedTuple

from gpm.api.compilers import start_compilers
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cache import Startup
from gpm.cuda_kernels.backends.choice import choose_backend
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.backends.interpreter import compiles_at_once
from gpm.options import whole_number
from gpm.partition.comm import Comm, as_comm
from gpm.partition.resources import default_threads


class Placement(NamedTuple):
    comm: Comm
    backend: Backend


def place(backend: str = "auto", threads: int | None = None, comm: Any = None) -> Placement:
    """Collective. All ranks get the same kind of back end."""
    ranks = as_comm(comm)
    default = default_threads(ranks)
    with ranks.agreed():
        threads = whole_number("threads", threads, least=1) or default
        chosen = choose_backend(backend, threads, ranks.node_rank)
    choices = ranks.allgather_json([chosen.name, chosen.reason])
    if len({name for name, _ in choices}) > 1:
        rank = [name for name, _ in choices].index("cpu")
        chosen = CpuBackend(threads, f"rank {rank} has no GPU: {choices[rank][1]}")
    if ranks.size == 1 and chosen.name == "cpu" and not compiles_at_once():
        Startup.call_for_help = functools.partial(start_compilers, threads)
    return Placement(ranks, chosen)
