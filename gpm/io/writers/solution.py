"""A solution's folder: two tables and `summary.json`, which lists them and so marks them as ours."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gpm.cuda_kernels.errors import InputError
from gpm.io.contents import Contents
from gpm.io.writers.rows import Rows, check_writable, in_rounds
from gpm.options import one_of
from gpm.partition.comm import Comm
from gpm.partition.disk.atomic import StrPath, atomic_folder, writing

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


def check_solution_folder(path: StrPath, format: str, comm: Comm) -> None:
    """Refuse a folder that cannot be written without overwriting someone else's file. Collective."""
    one_of("format", format, FORMATS)
    with writing(path, comm):
        if comm.rank == 0:
            check_writable(path)
            for name in (SUMMARY, *_tables(format)):
                if os.path.lexists(Path(path, name)) and name not in _ours(Path(path)):
                    raise InputError(
                        f"{Path(path, name)} is not part of an earlier solution: "
                        "it is left as it is, so name another folder"
                    )


def _replaceable(folder: Path) -> bool:
    """Whether one rename can put a new folder in its place."""
    fixed = folder == Path.cwd() or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)
    return not folder.exists() or (_only_ours(folder) and not fixed)


@contextlib.contextmanager
def _draft(path: StrPath, format: str, comm: Comm) -> Iterator[Path]:
    check_solution_folder(path, format, comm)
    folder = Path(os.path.realpath(path))
    with writing(path, comm):
        whole = comm.rank == 0 and _replaceable(folder)
    if comm.any(whole):
        with atomic_folder(path, comm, _only_ours, "a solution") as draft:
            yield draft
        return
    # Beside other files, ours are moved in once all are written. The summary goes first and comes last.
    with atomic_folder(Path(path, STAGE), comm, _only_ours, "a solution") as draft:
        yield draft
    with writing(path, comm):
        if comm.rank == 0:
            for name in _ours(folder):
                (folder / name).unlink()
            for name in (*_tables(format), SUMMARY):
                (folder / STAGE / name).rename(folder / name)
            (folder / STAGE).rmdir()


def write_solution(
    solution: Contents, path: StrPath, format: str, summary: Callable[[], dict[str, Any]]
) -> None:
    """Collective. `summary` is called, on every rank, once the tables are written."""
    comm, tables = solution.dataset.comm, (solution.vertices, solution.edges)
    with _draft(path, format, comm) as draft:
        for name, table in zip(_tables(format), tables, strict=True):
            share = table.slice(0, 0) if solution.whole and comm.rank else table
            Rows(table.schema, in_rounds(share, comm), comm).into(draft / name, format, Path(path, name))
        fields = {
            "format": MARK,
            "files": _tables(format),
            **summary(),
        }
        with writing(path, comm):
            if comm.rank == 0:
                (draft / SUMMARY).write_text(json.dumps(fields, indent=1) + "\n", encoding="ascii")
