"""How many threads and how much memory a rank may really use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from gpm.cuda_kernels.backends.backend import Backend
from gpm.partition.comm import Comm

SEARCH_SHARE = 0.5  # of the free memory; the rest is for copies of the graph and for results
MOST_OF_A_DEVICE = 0.75
UNKNOWN_MEMORY = 4 << 30
CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control groups and their ancestors, of both versions: any may set a limit."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (group, *group.parents))


def _reclaimable(folder: Path) -> int:
    """Cached file pages count as used, but give way."""
    with contextlib.suppress(OSError, ValueError):
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int(stats.get("inactive_file", 0)) + int(stats.get("active_file", 0))
    return 0


def available_memory() -> int:
    """Bytes that processes on this node may still take, within their control groups' limits."""
    rooms = []
    with contextlib.suppress(OSError, ValueError, StopIteration), open("/proc/meminfo") as info:
        rooms.append(1024 * int(next(line for line in info if line.startswith("MemAvailable")).split()[1]))
    for folder in _cgroup_folders("memory"):
        for limit, usage in (("max", "current"), ("limit_in_bytes", "usage_in_bytes")):
            with contextlib.suppress(OSError, ValueError):  # no such file, or the limit is "max"
                room = int((folder / f"memory.{limit}").read_text()) - int(
                    (folder / f"memory.{usage}").read_text()
                )
                rooms.append(room + _reclaimable(folder))
    if not rooms:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return max(0, min(rooms, default=UNKNOWN_MEMORY))


def is_small(edges: int, comm: Comm, backend: Backend) -> bool:
    """Whether so many edges, over all ranks, are too few to be worth a device's launches."""
    return edges < backend.few_edges * comm.size


class Budget:
    """Each rank's memory for search state: the same on all, so that they take the same route. Collective."""

    def __init__(self, comm: Comm, backend: Backend) -> None:
        self._comm, self._backend = comm, backend
        self._sharers = comm.node_size
        if backend.on_device:
            self._sharers = comm.allgather_json(backend.device_id).count(backend.device_id)
        self.default = self.share_of_free_memory(SEARCH_SHARE)

    def share_of_free_memory(self, share: float) -> int:
        free = self._backend.free_memory()
        own = (available_memory() if free is None else free) // self._sharers
        return -self._comm.max(-int(own * share))

    def for_query(self, wanted: int | None) -> int:
        """A GPU cannot swap, so there the budget is never more than is free now."""
        wanted = self.default if wanted is None else wanted
        if not self._backend.on_device:
            return wanted
        return max(1, min(wanted, self.share_of_free_memory(MOST_OF_A_DEVICE)))


def default_threads(comm: Comm) -> int:
    """The cores that this rank may run on, shared with the node's other ranks unless each is pinned."""
    machine = os.cpu_count() or 1
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(machine))
    place = [os.uname().nodename if hasattr(os, "uname") else "", allowed]
    threads = len(allowed) // comm.allgather_json(place).count(place)
    for folder in _cgroup_folders("cpu"):
        with contextlib.suppress(OSError, ValueError):
            quota, period = (folder / "cpu.max").read_text().split()
            threads = min(threads, math.ceil(int(quota) / int(period) / comm.node_size))
    return max(1, threads)
