"""Output that appears whole or not at all: it is written under a hidden name beside its place, then renamed.

All that takes a `comm` is collective. Only a job that is killed outright leaves its `.NAME.partial-...`.
"""

import contextlib
import ctypes
import errno
import os
import secrets
import shutil
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from gpm.cuda_kernels.errors import InputError, RunError
from gpm.partition.comm import Comm

StrPath = str | os.PathLike[str]
Replaceable = Callable[[Path], bool]

_CURRENT_FOLDER, _RENAME_EXCHANGE = -100, 2  # Linux
_MOST_LINKS = 40
_USERS_FAULTS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG)

_drafts: set[Path] = set()  # that this process has made, and not yet put in place
_placing = threading.Lock()


def _remove(draft: Path) -> None:
    shutil.rmtree(draft, ignore_errors=True)
    with contextlib.suppress(OSError):
        draft.unlink()


def abandon_drafts() -> None:
    """For a thread that is about to end the process. No output is put in place afterwards."""
    _placing.acquire()
    for draft in list(_drafts):
        _remove(draft)


@contextlib.contextmanager
def _explained(path: StrPath) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        kind = InputError if error.errno in _USERS_FAULTS else RunError
        raise kind(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from error


@contextlib.contextmanager
def writing(path: StrPath, comm: Comm) -> Iterator[None]:
    """Make a failure, such as a full disk, one error on all ranks. The block must not communicate."""
    with comm.agreed(), _explained(path):
        yield


def _refuse_folder(path: StrPath, replaceable: Replaceable, what: str) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and not (target.is_dir() and (not any(target.iterdir()) or replaceable(target))):
        raise InputError(f"{path} exists and is not {what}, or holds other files too: it is left as it is")
    if os.path.ismount(target) or target == Path.cwd():
        raise InputError(f"{path} is the current folder or a mount point: name a new folder inside it")


def check_folder(path: StrPath, comm: Comm, replaceable: Replaceable, what: str) -> None:
    """Refuse now, before long work, a path that `atomic_folder` would refuse."""
    with writing(path, comm):
        if comm.rank == 0:
            _refuse_folder(path, replaceable, what)


def shared_token(comm: Comm) -> str:
    """For a name that no other run has."""
    return comm.allgather_json(secrets.token_hex(6))[0]


def check_shared(folder: Path, comm: Comm, what: str) -> None:
    """Refuse a folder that is not one and the same for all ranks."""
    if comm.size == 1:
        return
    probe = folder / f".probe-{shared_token(comm)}"
    with writing(folder, comm):
        if comm.rank == 0:
            probe.touch()
    try:
        problem = f"{folder}: {what} needs a folder that all ranks share, and rank {{rank}} sees another"
        comm.require_same(probe.exists(), problem)
    finally:
        if comm.rank == 0:
            probe.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Not collective. Keep other runs out of a folder, if it exists and its file system has locks."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def descriptor_of(path: StrPath) -> int | None:
    """The open file of this process that a path such as /dev/stdout stands for."""
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(os.path.abspath(path))
        if name.isdigit() and os.path.realpath(folder) == os.path.realpath("/dev/fd"):
            return int(name)
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return None


def is_stream(path: StrPath) -> bool:
    """Whether a path must be written as it is: a pipe, a device, or a file that the caller holds open."""
    return os.path.exists(path) and (not os.path.isfile(path) or descriptor_of(path) is not None)


@contextlib.contextmanager
def atomic_folder(path: StrPath, comm: Comm, replaceable: Replaceable, what: str) -> Iterator[Path]:
    """Yield an empty folder, the same on all ranks, that becomes `path` when the block ends well.

    It replaces only an empty folder or one that `replaceable` accepts; `what` names those, as in "a store".
    The block may communicate, and should do its writing inside `writing`.
    """
    check_folder(path, comm, replaceable, what)
    with _draft(path, comm, Path.mkdir, lambda: _refuse_folder(path, replaceable, what)) as draft:
        yield draft


@contextlib.contextmanager
def atomic_file(path: StrPath, comm: Comm) -> Iterator[Path]:
    """Yield an empty file, the same on all ranks, that becomes `path` when the block ends well.

    A stream cannot be replaced, and is yielded itself.
    """
    with writing(path, comm):
        if comm.rank == 0 and os.path.isdir(path):
            raise InputError(f"cannot write {path}: it is a folder")
    if comm.any(comm.rank == 0 and is_stream(path)):
        with _explained(path):
            yield Path(path)
        return
    with _draft(path, comm, Path.touch, lambda: None) as draft:
        yield draft


@contextlib.contextmanager
def _draft(
    path: StrPath, comm: Comm, create: Callable[[Path], None], recheck: Callable[[], None]
) -> Iterator[Path]:
    place, token = comm.allgather_json([os.path.realpath(path), secrets.token_hex(6)])[0]
    target = Path(place)
    draft = target.with_name(f".{target.name[:50]}.partial-{token}")
    written = False
    try:
        with writing(path, comm):
            if comm.rank == 0:
                target.parent.mkdir(parents=True, exist_ok=True)
                with _placing:
                    _drafts.add(draft)
                    create(draft)
        with _explained(path):
            yield draft
        written = True
        comm.barrier()
        with writing(path, comm):
            if comm.rank == 0:
                for entry in [*(draft.rglob("*") if draft.is_dir() else []), draft]:
                    _flush(entry)
                recheck()  # what is in the way may have changed meanwhile
                with _placing:
                    _take_place(draft, target)
    finally:
        # A rank that fails alone aborts the job, so it cleans up itself; but not while rank 0 may rename.
        if comm.rank == 0 or not written:
            _remove(draft)
        _drafts.discard(draft)


def _flush(path: Path) -> None:
    """Some file systems report a full disk only here."""
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, if the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    names = (_CURRENT_FOLDER, os.fsencode(first), _CURRENT_FOLDER, os.fsencode(second))
    return rename is not None and rename(*names, _RENAME_EXCHANGE) == 0


def _take_place(draft: Path, target: Path) -> None:
    """Rename the draft. A folder that it replaces gets the draft's name, to be removed."""
    if target.exists():
        shutil.copymode(target, draft)
    if not target.is_dir() or not draft.is_dir():
        draft.replace(target)
    elif not _exchange(draft, target):
        earlier = draft.with_name(".earlier-".join(draft.name.rsplit(".partial-", 1)))
        target.rename(earlier)
        try:
            draft.rename(target)
        except BaseException:
            earlier.rename(target)
            raise
        earlier.rename(draft)
    with contextlib.suppress(OSError):  # the output is in place, so this is no failure any more
        _flush(target.parent)
