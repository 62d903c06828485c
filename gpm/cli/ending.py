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

# By the signal that asks for it, how a command ends. As in a shell, the status is 128 plus its number.
SIGNALS = {
    int(getattr(signal, name)): word
    for name, word in (("SIGINT", "interrupted"), ("SIGTERM", "terminated"), ("SIGHUP", "hung up"))
    if hasattr(signal, name)
}

_ending = threading.Lock()


class Terminated(BaseException):
    """Unwinds the command as Ctrl-C does, but the shell does not survive it."""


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
        number = watchdog.rang or signal.SIGINT
        return 128 + number, SIGNALS[number]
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
    if job and (status > 128 or not getattr(error, "on_every_rank", False)):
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
        _abandon_output()
        job.announce_end()
        terminal.last_words(message)
        time.sleep(FORWARDING_SECONDS)
    _drop(2)  # MPI would add a message of its own
    job.abort(status)


def _abandon_output() -> None:
    if atomic := sys.modules.get("gpm.partition.disk.atomic"):
        atomic.abandon_drafts()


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
    """Ends the process after a signal if the main thread does not, being in the compiler, MPI or a sort."""

    rang = 0  # the signal
    _ignores_interrupts = False

    def start(self) -> None:
        self._bell, self._rope = socket.socketpair()
        self._rope.setblocking(False)
        signal.set_wakeup_fd(self._rope.fileno(), warn_on_full_buffer=False)
        for number in SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:  # and not ignored, as under nohup
                signal.signal(number, self._unwind)
        sys.unraisablehook = self._unraisable
        threading.Thread(target=self._watch, name="gpm-watchdog", daemon=True).start()

    def stop(self) -> None:
        """For a command that survives Ctrl-C."""
        self._ignores_interrupts = True

    def _unraisable(self, lost: "sys.UnraisableHookArgs") -> None:
        """A signal that struck in a finalizer unwinds nothing. `_watch` then ends the process."""
        if not isinstance(lost.exc_value, KeyboardInterrupt | Terminated):
            sys.__unraisablehook__(lost)

    def _unwind(self, number: int, frame: object) -> None:
        if _ending.locked():  # Open MPI 5 sends SIGTERM to the ranks that wait for the job's end
            return
        self.rang = number
        raise Terminated

    def _watch(self) -> None:
        number = 0
        while number not in SIGNALS or (number == signal.SIGINT and self._ignores_interrupts):
            (number,) = self._bell.recv(1)
        self.rang = number
        time.sleep(UNWINDING_SECONDS)
        if job := _job():
            _abort(job, 128 + number, SIGNALS[number])
        _abandon_output()
        if not launcher_rank():
            terminal.last_words(SIGNALS[number])
        os._exit(128 + number)


watchdog = Watchdog()
