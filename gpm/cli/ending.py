"""How a command ends: one message and one exit status, on any number of ranks, and never a hang."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
import traceback
from typing import TYPE_CHECKING, NoReturn

from gpm.cli.terminal import terminal
from gpm.cuda_kernels.errors import GpmError, InputError, RunError, SearchTimeout

if TYPE_CHECKING:
    from gpm.partition.comm import Comm

DONE, NONE_FOUND, BAD_INPUT, CUT_SHORT, FAILED, INTERRUPTED = 0, 1, 2, 3, 4, 130

LAUNCHER_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
FIRST_TURN_SECONDS = 2.0  # that the others leave to rank 0, whose message is the one to prefer
TURN_SECONDS, TURNS = 0.4, 16
SILENT_SECONDS = 30.0  # after which a rank that was to end the job is given up
POLL_SECONDS = 0.02
FORWARDING_SECONDS = 0.1  # for a message to pass the launcher before the job is torn down
UNWINDING_SECONDS = 0.7

_ending = threading.Lock()


class UsageError(InputError):
    """Bad arguments, which all ranks have alike."""

    on_every_rank = True


def launcher_rank() -> int | None:
    """This process's rank according to its launcher, which is known without loading MPI."""
    ranks = (os.environ.get(name, "") for name in LAUNCHER_RANKS)
    return next((int(rank) for rank in ranks if rank.isdigit()), None)


def _job() -> "Comm | None":
    """The ranks, if there are several and this process has joined them."""
    world = getattr(sys.modules.get("gpm.partition.comm"), "world", None)
    return world() if world and world.cache_info().currsize and world().size > 1 else None


def _verdict(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt) or watchdog.rang:  # libraries turn an interrupt into other errors
        return INTERRUPTED, "interrupted"
    if isinstance(error, SearchTimeout):
        return CUT_SHORT, str(error)
    if isinstance(error, GpmError):
        return FAILED if isinstance(error, RunError) else BAD_INPUT, f"error: {error}"
    job = _job()
    where = f"error: rank {job.rank}: " if job else "error: "
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return FAILED, f"{where}out of memory{detail}: try a smaller --memory, or more nodes"
    if isinstance(error, OSError):
        return FAILED, f"{where}{error}"
    return FAILED, f"{where}{type(error).__name__}: {error} (GPM_TRACEBACK=1 shows where)"


def after(error: BaseException) -> int:
    """Report what ended a command, and return the status; or abort the job, if other ranks may be waiting."""
    if os.environ.get("GPM_TRACEBACK"):
        traceback.print_exception(error)
    status, message = _verdict(error)
    if isinstance(error, UsageError) and launcher_rank() is not None:
        from gpm.partition.comm import world

        with contextlib.suppress(GpmError):
            world()  # or a launcher may kill rank 0, before it has spoken, for another rank's exit
    job = _job()
    if job and (status == INTERRUPTED or not getattr(error, "on_every_rank", False)):
        _abort(job, status, message)
    if not (job.rank if job else launcher_rank()):
        terminal.last_words(message)
    elif job is None:
        time.sleep(FIRST_TURN_SECONDS)  # without MPI to wait by; an early exit would have rank 0 killed
    if job:
        job.barrier()
    return status


def _abort(job: "Comm", status: int, message: str) -> NoReturn:
    """Ranks that fail apart cannot agree on a speaker. They take turns, and who speaks tells the rest."""
    _ending.acquire()  # the watchdog and the main thread may both come here
    turn = time.monotonic() + (
        FIRST_TURN_SECONDS + TURN_SECONDS * ((job.rank - 1) % TURNS) if job.rank else 0
    )
    while not job.end_announced() and time.monotonic() < turn:
        time.sleep(POLL_SECONDS)
    if job.end_announced():
        time.sleep(SILENT_SECONDS)
    else:
        job.announce_end()
        terminal.last_words(message)
        time.sleep(FORWARDING_SECONDS)
    _drop(2)  # MPI would add a message of its own
    job.abort(status)


def _drop(descriptor: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def flush_or_drop_output() -> None:
    """Python would complain at exit of output that a closed pipe or a full disk did not take."""
    for descriptor, stream in enumerate((sys.stdout, sys.stderr), 1):
        try:
            if stream is not None:
                stream.flush()
        except OSError:
            _drop(descriptor)


class Watchdog:
    """Ends the process after Ctrl-C if the main thread does not, being inside the compiler, MPI or a sort."""

    rang = False
    _armed = False

    def start(self) -> None:
        self._bell, self._rope = socket.socketpair()
        self._rope.setblocking(False)
        signal.set_wakeup_fd(self._rope.fileno(), warn_on_full_buffer=False)
        self._armed = True
        threading.Thread(target=self._watch, name="gpm-watchdog", daemon=True).start()

    def stop(self) -> None:
        """For a command that survives Ctrl-C."""
        if self._armed:
            signal.set_wakeup_fd(-1)
            self._armed = False

    def _watch(self) -> None:
        while self._bell.recv(1) != bytes([signal.SIGINT]):
            pass
        self.rang = True
        time.sleep(UNWINDING_SECONDS)
        if job := _job():
            _abort(job, INTERRUPTED, "interrupted")
        if not launcher_rank():
            terminal.last_words("interrupted")
        os._exit(INTERRUPTED)


watchdog = Watchdog()
