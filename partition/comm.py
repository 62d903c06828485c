"""The one module that talks to MPI. Everything travels as a buffer; nothing is pickled.

`Comm` is a lone process and needs no MPI; `MpiComm` has the same methods, all collective.
"""

import contextlib
import ctypes
import functools
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import nvtx

from gpm.cuda_kernels import errors
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.errors import BackendError, GpmError, RunError
from gpm.cuda_kernels.jit import Array

ROUND_BYTES = 1 << 30  # MPI counts are 32-bit, so longer messages go in rounds
LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_HOST = Backend()

Columns = Any  # a list of flat arrays, or the rows of one 2-D array


class Route(NamedTuple):
    """By rank: where its rows start in the columns, how many go to it, and how many come from it."""

    starts: np.ndarray
    sending: np.ndarray
    receiving: np.ndarray


class Comm:
    """One rank that owns everything. Methods take host arrays, or those of the `backend` passed."""

    rank = 0
    size = 1
    node_rank = 0
    node_size = 1
    bytes_sent = 0

    def allreduce(self, array: Array, op: str = "sum", backend: Backend = _HOST) -> Array:
        """Combine arrays of one shape by `sum`, `max`, `min`, `or` or `and`. May overwrite `array`."""
        return array

    def transpose(self, counts: np.ndarray) -> np.ndarray:
        """Give `counts[q]` to rank q; return what each rank gave this one."""
        return counts

    def start_exchange(
        self, columns: Columns, route: Route, into: Columns, backend: Backend = _HOST
    ) -> Callable[[], None]:
        """Begin to send rows of flat columns, and to fill those of `into`. Call the result to wait."""
        start = int(route.starts[0])
        for source, target in zip(columns, into, strict=True):
            target[:] = source[start : start + len(target)]
        return lambda: None

    def allgather(self, array: Array, backend: Backend = _HOST) -> Array:
        """The ranks' flat arrays, joined in rank order."""
        return array

    def abort(self, status: int) -> NoReturn:
        """End every rank of the job at once."""
        sys.exit(status)

    def announce_end(self) -> None:
        """Not collective. Tell the other ranks that this one is about to say why the job ends."""

    def end_announced(self) -> bool:
        """Not collective."""
        return False

    def exchange(
        self, columns: Sequence[Array], counts: np.ndarray, backend: Backend = _HOST
    ) -> tuple[list[Array], np.ndarray]:
        """Send the first `counts[0]` rows of flat columns to rank 0, the next `counts[1]` to rank 1...

        Returns the columns that arrived, in rank order, and the rows from each rank.
        """
        if self.size == 1:
            return list(columns), counts
        route = Route(np.cumsum(counts) - counts, counts, self.transpose(counts))
        return self._exchanged(columns, route, backend), route.receiving

    def _exchanged(self, columns: Sequence[Array], route: Route, backend: Backend) -> list[Array]:
        arrived = [backend.xp.empty(int(route.receiving.sum()), column.dtype) for column in columns]
        self.start_exchange(columns, route, arrived, backend)()
        return arrived

    def sum(self, value: int) -> int:
        return int(self.allreduce(np.array([value], np.int64))[0]) if self.size > 1 else int(value)

    def max(self, value: int) -> int:
        return int(self.allreduce(np.array([value], np.int64), "max")[0]) if self.size > 1 else int(value)

    def any(self, flag: bool) -> bool:
        return self.max(int(flag)) > 0

    def barrier(self) -> None:
        self.any(False)

    def allgather_json(self, value: Any) -> list[Any]:
        """Every rank's small JSON value, such as a header or an integer of any size."""
        if self.size == 1:
            return [value]
        text = self.allgather(np.frombuffer(json.dumps(value).encode() + b"\n", np.uint8))
        return [json.loads(line) for line in text.tobytes().splitlines()]

    def sums(self, values: Sequence[int]) -> list[int]:
        """Each of a few integers of any size, added over the ranks."""
        return [sum(column) for column in zip(*self.allgather_json(list(values)), strict=True)]

    def require_same(self, value: Any, problem: str) -> None:
        """Refuse a small JSON value that differs between ranks. `{rank}` in `problem` is one that differs."""
        values = self.allgather_json(value)
        if (odd := next((rank for rank, other in enumerate(values) if other != values[0]), None)) is not None:
            with self.agreed():
                raise errors.InputError(problem.replace("{rank}", str(odd)))

    @contextlib.contextmanager
    def agreed(self) -> Iterator[None]:
        """Turn an error on any rank into the same error on all. The block itself must not communicate."""
        if self.size == 1:
            yield
            return
        failure: Exception | None = None
        report = None
        try:
            yield
        except GpmError as error:
            failure, report = error, (type(error).__name__, str(error))
        except Exception as error:
            failure, report = error, ("RunError", f"rank {self.rank}: {type(error).__name__}: {error}")
        if self.any(failure is not None):
            kind, message = next(filter(None, self.allgather_json(report)))
            shared = getattr(errors, kind, RunError)(message)
            shared.on_every_rank = True  # so the command line need not abort the job
            raise shared from failure


ALONE = Comm()


class MpiComm(Comm):
    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI

        self._mpi = MPI
        self._comm = communicator.Dup()  # our messages must not meet the caller's
        self._alarms = communicator.Dup()  # nor an announcement a pending exchange
        self.rank, self.size = self._comm.rank, self._comm.size
        node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_rank, self.node_size = node.rank, node.size
        node.Free()
        self._ops = {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN, "or": MPI.BOR, "and": MPI.BAND}

    def _direct(self, backend: Backend) -> bool:
        return not backend.on_device or cuda_aware()[0]

    def _outgoing(self, array: Array, backend: Backend) -> Array:
        array = backend.xp.ascontiguousarray(array).reshape(-1)
        return array if self._direct(backend) else backend.stage(array)

    def allreduce(self, array: Array, op: str = "sum", backend: Backend = _HOST) -> Array:
        buffer = self._outgoing(array, backend)
        backend.synchronize()  # mpi4py does not wait for the stream
        step = ROUND_BYTES // buffer.itemsize
        for start in range(0, len(buffer), step):
            self._comm.Allreduce(self._mpi.IN_PLACE, buffer[start : start + step], self._ops[op])
        self.bytes_sent += buffer.nbytes
        return (buffer if self._direct(backend) else backend.upload(buffer)).reshape(array.shape)

    def transpose(self, counts: np.ndarray) -> np.ndarray:
        received = np.empty(self.size, np.int64)
        self._comm.Alltoall(np.ascontiguousarray(counts, np.int64), received)
        return received

    def _post(self, post: Any, buffer: Array, start: int, length: int, peer: int) -> list[Any]:
        step, stop = ROUND_BYTES // buffer.itemsize, start + length
        cuts = range(start, stop, step)
        return [post([buffer[cut : min(cut + step, stop)], self._mpi.BYTE], peer) for cut in cuts]

    def start_exchange(
        self, columns: Columns, route: Route, into: Columns, backend: Backend = _HOST
    ) -> Callable[[], None]:
        """Messages between two ranks keep their order, so exchanges may overlap without tags."""
        with nvtx.annotate("exchange", domain="gpm"):
            starts, sending, receiving = (np.asarray(counts).tolist() for counts in route)
            places = np.cumsum([0, *receiving]).tolist()
            outgoing = [self._outgoing(column, backend) for column in columns]
            direct = self._direct(backend)
            incoming = [target if direct else backend.staging(len(target), target.dtype) for target in into]
            backend.synchronize()
            requests, me = [], self.rank
            for source, target in zip(outgoing, incoming, strict=True):
                for shift in range(1, self.size):
                    to, by = (me + shift) % self.size, (me - shift) % self.size
                    requests += self._post(self._comm.Irecv, target, places[by], receiving[by], by)
                    requests += self._post(self._comm.Isend, source, starts[to], sending[to], to)
                target[places[me] : places[me + 1]] = source[starts[me] : starts[me] + sending[me]]
                self.bytes_sent += (sum(sending) - sending[me]) * source.itemsize

        def wait() -> None:
            with nvtx.annotate("exchange wait", domain="gpm"):
                self._mpi.Request.Waitall(requests)
                outgoing.clear()
                if not direct:
                    for staged, target in zip(incoming, into, strict=True):
                        backend.unstage(staged, target)

        return wait

    def allgather(self, array: Array, backend: Backend = _HOST) -> Array:
        sending = np.full(self.size, len(array), np.int64)
        return self._exchanged([array], Route(sending * 0, sending, self.transpose(sending)), backend)[0]

    def announce_end(self) -> None:
        for rank in range(self.size):
            if rank != self.rank:
                self._alarms.Isend([b"", self._mpi.BYTE], rank).Free()

    def end_announced(self) -> bool:
        return self._alarms.Iprobe() or self._alarms.Iprobe()  # the first may only take the message in

    def abort(self, status: int) -> NoReturn:
        self._comm.Abort(status)
        sys.exit(status)


def launched_size() -> int:
    """How many processes a launcher says that it started."""
    sizes = (os.environ.get(name, "") for name in LAUNCHER_SIZES)
    return max((int(size) for size in sizes if size.isdigit()), default=1)


def _foreign_launcher(expected: int) -> BackendError:
    return BackendError(
        f"a launcher started {expected} processes, but MPI sees only one: "
        f"the launcher does not belong to {library_version()}, which mpi4py loaded"
    )


def _refuse_mpich_under_open_mpi(expected: int) -> None:
    """MPICH would abort while it starts, so look at the library before that."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ or "mpi4py.MPI" in sys.modules:
        return
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    version = MPI.Get_library_version().lower()
    if "mpich" in version and "pmix" not in version:
        raise _foreign_launcher(expected) if expected > 1 else ImportError("the launcher is another MPI's")
    MPI.Init_thread()


@functools.cache
def world() -> Comm:
    """All ranks of the job. MPI is not even imported unless a launcher started this process."""
    expected = launched_size()
    if expected == 1 and "mpi4py.MPI" not in sys.modules and "PMIX_RANK" not in os.environ:
        return ALONE
    try:
        _refuse_mpich_under_open_mpi(expected)
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        if expected == 1:
            return ALONE
        raise BackendError(
            f"a launcher started {expected} processes, but MPI cannot be loaded "
            f"({str(error).splitlines()[0]}): install gpm-match[mpi] or gpm-match[mpich]"
        ) from error
    if MPI.COMM_WORLD.size == 1 and expected > 1:
        raise _foreign_launcher(expected)
    return MpiComm(MPI.COMM_WORLD) if MPI.COMM_WORLD.size > 1 else ALONE


def as_comm(comm: Any) -> Comm:
    """Wrap the mpi4py communicator that a user passed. None means the whole job."""
    if comm is None:
        return world()
    if isinstance(comm, Comm):
        return comm
    if not hasattr(comm, "Dup"):
        raise errors.InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    if comm.size == 1:
        return ALONE
    # One duplicate per communicator, cached on it: MPI has only a few thousand to give.
    if comm.Get_attr(_wrapper_key()) is None:
        comm.Set_attr(_wrapper_key(), MpiComm(comm))
    return comm.Get_attr(_wrapper_key())


@functools.cache
def _wrapper_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, wrapper: None)


def library_version() -> str:
    """The name of the MPI library. Raises ImportError, RuntimeError or OSError if there is none."""
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split())


@functools.cache
def cuda_aware() -> tuple[bool, str]:
    """Whether MPI takes device buffers, and how that is known. When unsure, it does not."""
    override = os.environ.get("GPM_CUDA_AWARE_MPI", "")
    if override in ("0", "1"):
        return override == "1", f"GPM_CUDA_AWARE_MPI={override}"
    from mpi4py import MPI

    if "CRAY" in library_version().upper():
        return os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1", "MPICH_GPU_SUPPORT_ENABLED"
    library = ctypes.CDLL(MPI.__file__)
    if hasattr(library, "MPIX_Query_cuda_support"):
        return bool(library.MPIX_Query_cuda_support()), "MPIX_Query_cuda_support"
    if hasattr(library, "MPIX_GPU_query_support"):
        supported, cuda = ctypes.c_int(0), 0
        library.MPIX_GPU_query_support(cuda, ctypes.byref(supported))
        return bool(supported.value), "MPIX_GPU_query_support"
    return False, "the library does not say"
