"""A solution's folder: two tables and `summary.json`, which lists them and so marks them as ours."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gpm.cuda_kernels.errors import InputError
from gpm.io.contents import Contents
from gpm.io.writers.rows import OutgoingRows, check_not_input, check_writable, in_rounds
from gpm.io.writers.text import Formulas
from gpm.options import one_of
from gpm.partition.comm import Comm
from gpm.partition.disk.atomic import StrPath, atomic_folder, locked, shared_token, writing

FORMATS = ("parquet", "csv", "jsonl")
SUMMARY, MARK = "summary.json", "gpm-solution"
STAGE = ".solution.partial"


def _tables(format: str) -> list[str]:
    return [f"vertices.{format}", f"edges.{format}"]


def _ours(folder: Path) -> list[str]:
    """The files of an earlier solution in this folder, the summary first."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        summary = json.loads((folder / SUMMARY).read_bytes())
        if summary["format"] == MARK and summary["files"] in map(_tables, FORMATS):
            return [name for name in (SUMMARY, *summary["files"]) if (folder / name).is_file()]
    return []


def _only_ours(folder: Path) -> bool:
    return set(os.listdir(folder)) <= set(_ours(folder))


def _refuse_strangers(folder: Path, format: str) -> None:
    for name in (SUMMARY, *_tables(format)):
        if os.path.lexists(folder / name) and name not in _ours(folder):
            raise InputError(
                f"{folder / name} is not part of an earlier solution: "
                "it is left as it is, so name another folder"
            )


def check_solution_folder(path: StrPath, format: str, comm: Comm, inputs: Sequence[str | None] = ()) -> None:
    """Refuse a folder where writing would cost someone else's file, or one of the `inputs`. Collective."""
    one_of("format", format, FORMATS)
    with writing(path, comm):
        if comm.rank == 0:
            check_writable(path)
            with locked(Path(path)):
                _refuse_strangers(Path(path), format)
                for name in _ours(Path(path)):
                    check_not_input(Path(path, name), inputs)


def remove_solution(folder: Path, inputs: Sequence[str | None]) -> bool:
    """Whether there was an earlier solution to remove. One that is an input stays. Does not communicate."""
    with locked(folder):
        files = [folder / name for name in _ours(folder)]
        try:
            for file in files:
                check_not_input(file, inputs)
        except InputError:
            return False
        for file in files:
            file.unlink()
    if files and not any(folder.iterdir()) and not folder.is_symlink():
        folder.rmdir()
    return bool(files)


def _replaceable(folder: Path) -> bool:
    """Whether one rename can put a new folder in its place."""
    fixed = folder == Path.cwd() or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)
    return not folder.exists() or (_only_ours(folder) and not fixed)


@contextlib.contextmanager
def _draft(path: StrPath, format: str, comm: Comm, inputs: Sequence[str]) -> Iterator[Path]:
    check_solution_folder(path, format, comm, inputs)
    folder = Path(os.path.realpath(path))
    with writing(path, comm):
        whole = comm.rank == 0 and _replaceable(folder)
    if comm.any(whole):
        with atomic_folder(path, comm, _only_ours, "a solution") as draft:
            yield draft
        return
    # Beside other files, ours are moved in once all are written. The summary goes first and comes last.
    stage = Path(path, f"{STAGE}-{shared_token(comm)}")
    with atomic_folder(stage, comm, _only_ours, "a solution") as draft:
        yield draft
    with writing(path, comm):
        if comm.rank == 0:
            _move_in(stage, folder, format)


def _move_in(stage: Path, folder: Path, format: str) -> None:
    try:
        with locked(folder):
            _refuse_strangers(folder, format)
            for name in _ours(folder):
                (folder / name).unlink()
            for name in (*_tables(format), SUMMARY):
                (stage / name).rename(folder / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def write_solution(
    solution: Contents, path: StrPath, format: str, summary: Callable[[], dict[str, Any]], formulas: Formulas
) -> None:
    """Collective. `summary` is called, on every rank, once the tables are written."""
    comm, tables = solution.origin.comm, (solution.vertices, solution.edges)
    with _draft(path, format, comm, solution.origin.inputs) as draft:
        for name, table in zip(_tables(format), tables, strict=True):
            share = table.slice(0, 0) if solution.whole and comm.rank else table
            OutgoingRows(table.schema, in_rounds(share, comm), comm, (), formulas).into(
                draft / name, format, Path(path, name)
            )
        fields = {
            "format": MARK,
            "files": _tables(format),
            **summary(),
        }
        with writing(path, comm):
            if comm.rank == 0:
                (draft / SUMMARY).write_text(json.dumps(fields, indent=1) + "\n", encoding="ascii")
