"""From what the user named to each rank's share: finds the files, deals them out and unites the pieces."""

import contextlib
import functools
import glob
import importlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.errors import InputError
from gpm.io.detect import binary_format, detect_format
from gpm.io.formats.labels import LabelFile, LabelLines, is_one_column
from gpm.io.names import ALIASES, FORMATS, READERS
from gpm.io.reader import Options, Piece, Reader, is_count, read_file
from gpm.io.sameness import check_same_files
from gpm.io.tables.arrays import join
from gpm.io.text.sheet import is_workbook, write_first_sheet
from gpm.io.text.source import File, shown
from gpm.partition.comm import ALONE, Comm
from gpm.partition.loading.share import Column, Share, VertexTable

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Opener = Callable[[File, Options, Comm], Reader]
STDIN = "-"
PIPE = -1  # the size of what can be read only once
MOST_NOTES = 12


def read_graph(
    source: Source,
    comm: Comm,
    backend: Backend,
    *,
    format: str | None = None,
    directed: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    label_column: str | int | None = None,
    max_vertices: int | None = None,
    id_column: str | int | None = None,
    skip_incomplete: bool = False,
) -> Share:
    """This rank's share of a graph in a file, a folder, glob or list of shards, or "-". Collective.

    Edge labels, vertices and vertex labels are None on all ranks or on none; the notes are the same on all.
    """
    with comm.agreed():
        options = Options(_format(format), directed, _columns(columns), label_column, max_vertices)
        options = replace(options, id_column=id_column, skip_incomplete=bool(skip_incomplete))
    pieces, facts = _read(source, comm, backend, options, _open_graph)
    with comm.agreed():
        if not any(fact["filled"] or fact["names"] for fact in facts):
            raise InputError(f"{_origin(source)}: there are no edges and no vertices")
        declared = {fact["directed"]: fact["name"] for fact in facts}
        if directed is None and True in declared and False in declared:
            raise InputError(
                f"{declared[True]} is directed and {declared[False]} is not: say --directed or --undirected"
            )
        directed = True in declared if directed is None else bool(directed)
        edges = [piece for piece in pieces if piece.sources is not None]
        return Share(
            join([piece.sources for piece in edges]),
            join([piece.targets for piece in edges]),
            _labels(edges, "edge_labels", "sources", facts),
            _vertices(pieces, facts, source) if any("ids" in fact["has"] for fact in facts) else None,
            directed,
            not directed and all(fact["mirrored"] for fact in facts),
            _notes(facts),
            _gathered(facts, "warnings")[:MOST_NOTES],
            _gathered(facts, "spaces"),
        )


def read_labels(
    source: Source,
    comm: Comm,
    backend: Backend,
    *,
    label_column: str | int | None = None,
    notes: list[str] | None = None,
    id_column: str | int | None = None,
) -> VertexTable:
    """This rank's share of a table of ids and labels. Collective. Decisions are added to `notes`."""
    pieces, facts = _read(
        source, comm, backend, Options(label_column=label_column, id_column=id_column), _open_labels
    )
    with comm.agreed():
        if not any(fact["filled"] for fact in facts):
            raise InputError(f"{_origin(source)}: there are no labels")
        if notes is not None:
            notes += [f"{_origin(source)}: {note}" for note in _notes(facts)]
        return _vertices(pieces, facts, source)


def _format(name: str | None) -> str | None:
    if name is None or name == "auto":
        return None
    known = ALIASES.get(str(name).lower(), str(name).lower())
    if known not in READERS:
        raise InputError(f"unknown format {name!r}: choose from {', '.join(FORMATS)}")
    return known


def _columns(columns: Any) -> tuple[str | int, ...] | None:
    if columns is None:
        return None
    items = columns.split(",") if isinstance(columns, str) else columns
    words = [str(item).strip() for item in items] if hasattr(items, "__iter__") else []
    if len(words) not in (2, 3) or not all(words):
        raise InputError(f"--columns takes SRC,DST or SRC,DST,LABEL, not {shown(str(columns))}")
    return tuple(int(word) if is_count(word) else word for word in words)


def _reader(module: str, name: str) -> Opener:
    return getattr(importlib.import_module(f"gpm.io.formats.{module}"), name)


def _open_graph(file: File, options: Options, comm: Comm) -> Reader:
    return _reader(*READERS[options.format or detect_format(file, options)])(file, options, comm)


def _open_labels(file: File, options: Options, comm: Comm) -> Reader:
    kind = binary_format(file)
    if kind not in (None, "parquet"):
        raise InputError(f"{file.name}: a label file is a text, CSV or Parquet table of ids and labels")
    if kind:
        return _reader("parquet", "ParquetLabels")(file, options, comm)
    by_line = is_one_column(file) and not options.sharded and options.label_column is None
    return (LabelLines if by_line else LabelFile)(file, options, comm)


def _names(source: Source) -> list[str]:
    try:
        items = [source] if isinstance(source, str | bytes | os.PathLike) else list(source)
        return [os.fsdecode(item) for item in items]
    except TypeError as error:
        raise InputError(f"expected a path or a list of paths, not {type(source).__name__}") from error


def _origin(source: Source) -> str:
    names = ["standard input" if name == STDIN else name for name in _names(source)]
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def _is_shard(name: str) -> bool:
    """Spark and Hadoop leave `_SUCCESS` and `.crc` files beside their output."""
    return not name.startswith((".", "_")) and not name.lower().startswith(("readme", "license"))


def _expand(name: str) -> list[str]:
    if name == STDIN:
        return [name]
    if not os.path.exists(name):
        name = os.path.expanduser(name)
    if os.path.isdir(name):
        entries = sorted(filter(_is_shard, os.listdir(name)))
        return [path for entry in entries for path in _expand(os.path.join(name, entry))]
    if os.path.exists(name):
        return [name]
    matches = [match for match in sorted(glob.glob(name, recursive=True)) if os.path.exists(match)]
    if not matches:
        raise InputError(f"{name}: no such file or folder")
    kept = [match for match in matches if _is_shard(os.path.basename(match))] or matches
    return [path for match in kept for path in _expand(match)]


def _list_files(source: Source) -> list[tuple[str, int]]:
    names = _names(source)
    try:
        paths = dict.fromkeys(path for name in names for path in _expand(name))
        files = [(p, os.path.getsize(p) if p != STDIN and os.path.isfile(p) else PIPE) for p in paths]
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from error
    if not files:
        raise InputError(f"{_origin(source)}: there are no files in it" if names else "no file was named")
    return files


def files_in(source: Source) -> list[str]:
    """The files that reading `source` would read; none if it names nothing."""
    with contextlib.suppress(InputError):
        return [path for path, size in _list_files(source) if size != PIPE]
    return []


def _only_for_rank_0(path: str, size: int) -> bool:
    """Other ranks see something else there."""
    return size == PIPE or path.startswith(("/dev/", "/proc/"))


def _owners(files: list[tuple[str, int]], ranks: int) -> list[int | None]:
    """The rank that reads each file, or None for one so large that all ranks share it."""
    fair, loads = sum(max(size, 0) for _, size in files) / ranks, [0] * ranks
    owners: list[int | None] = [None] * len(files)
    for index, (path, size) in sorted(enumerate(files), key=lambda item: -item[1][1]):
        if _only_for_rank_0(path, size):
            owners[index] = 0
        elif size <= fair:
            owners[index] = owner = loads.index(min(loads))
            loads[owner] += size
    return owners


@contextlib.contextmanager
def _opened(path: str, size: int) -> Iterator[File]:
    """The file, or for a workbook its sheet."""
    with _rereadable(path, size) as file:
        if not is_workbook(file):
            yield file
            return
        with tempfile.NamedTemporaryFile(prefix="gpm-") as copy:
            note = write_first_sheet(file, copy.file)
            sheet = File(copy.name, file.name)
            sheet.suffix, sheet.notes = ".csv", [note]
            yield sheet


@contextlib.contextmanager
def _rereadable(path: str, size: int) -> Iterator[File]:
    """A file that can be read more than once: a pipe is first copied to a temporary one."""
    if size != PIPE:
        yield File(path)
        return
    name = "standard input" if path == STDIN else path
    with tempfile.NamedTemporaryFile(prefix="gpm-") as copy:
        try:
            with contextlib.nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as pipe:
                shutil.copyfileobj(pipe, copy)
            copy.flush()
        except OSError as error:
            raise InputError(f"{name}: {error.strerror or error}") from error
        yield File(copy.name, name)


def _read(
    source: Source, comm: Comm, backend: Backend, options: Options, opener: Opener
) -> tuple[list[Piece], list[dict[str, Any]]]:
    """This rank's pieces, and what all ranks found out about the files."""
    with comm.agreed():
        files = _list_files(source) if comm.rank == 0 else []
    files = comm.allgather_json(files)[0]

    def regular(listing: list[tuple[str, int]]) -> list[tuple[str, int]]:
        return [(path, size) for path, size in listing if not _only_for_rank_0(path, size)]

    named = [name for name in _names(source) if not _only_for_rank_0(name, PIPE if name == STDIN else 0)]
    check_same_files(regular(files), lambda: regular(_list_files(named)), comm)
    device = backend if backend.on_device else None
    options = replace(options, threads=backend.threads, device=device, sharded=len(files) > 1)
    pieces, facts = list[Piece](), []

    def read(index: int, team: Comm) -> None:
        with contextlib.ExitStack() as stack:
            with team.agreed():
                file = stack.enter_context(_opened(*files[index]))
            reader, found = read_file(functools.partial(opener, file, options, team), team)
        pieces.extend(found)
        facts.append({"index": index, **_facts(reader, found)})

    owners = _owners(files, comm.size)
    for index, owner in enumerate(owners):
        if owner is None:
            read(index, comm)
    with comm.agreed():
        for index, owner in enumerate(owners):
            if owner == comm.rank:
                read(index, ALONE)
    facts = sorted((fact for part in comm.allgather_json(facts) for fact in part), key=lambda f: f["index"])
    with comm.agreed():
        headers = list({tuple(fact["names"]): fact["name"] for fact in facts if fact["names"]}.values())
        if len(headers) > 1:
            raise InputError(f"{headers[0]} and {headers[1]} have different columns, so they are not shards")
        tables = list({tuple(fact["columns"]): fact["name"] for fact in facts if fact["columns"]}.values())
        if len(tables) > 1:
            raise InputError(f"{tables[0]} and {tables[1]} are laid out differently: choose with --columns")
    return pieces, facts


def _facts(reader: Reader, pieces: list[Piece]) -> dict[str, Any]:
    kinds = ("edge_labels", "ids", "labels")
    columns = (column for piece in pieces for column in (piece.sources, piece.ids))
    return {
        "name": reader.file.name,
        "names": [re.sub(r"(_id|:id)\(.*\)", r"\1", name.casefold()) for name in reader.names or ()],
        "columns": reader.columns,
        "notes": reader.notes,
        "warnings": reader.warnings,
        "spaces": [space for space in reader.spaces if space],
        "directed": reader.directed,
        "mirrored": reader.mirrored,
        "filled": any(column is not None and len(column) for column in columns),
        "has": [kind for kind in kinds if any(getattr(piece, kind) is not None for piece in pieces)],
    }


def _labels(pieces: list[Piece], kind: str, beside: str, facts: list[dict[str, Any]]) -> Column | None:
    if not any(kind in fact["has"] for fact in facts):
        return None
    pairs = ((getattr(piece, kind), getattr(piece, beside)) for piece in pieces)
    return join([pa.nulls(len(other)) if labels is None else labels for labels, other in pairs])


def _vertices(pieces: list[Piece], facts: list[dict[str, Any]], source: Source) -> VertexTable:
    pieces = [piece for piece in pieces if piece.ids is not None]
    ids = join([piece.ids for piece in pieces])
    return VertexTable(
        ids, _labels(pieces, "labels", "ids", facts), _origin(source), _gathered(facts, "spaces")
    )


def _gathered(facts: list[dict[str, Any]], key: str) -> list[str]:
    return list(dict.fromkeys(item for fact in facts for item in fact[key]))


def _notes(facts: list[dict[str, Any]]) -> list[str]:
    """Each note once, with its file's name unless it holds for all files."""
    files: dict[str, dict[str, None]] = {}
    for fact in facts:
        for note in fact["notes"]:
            files.setdefault(note, {})[fact["name"]] = None
    count = len({fact["name"] for fact in facts})
    notes = [note if len(of) == count else f"{_origin(list(of))}: {note}" for note, of in files.items()]
    return (
        notes if len(notes) <= MOST_NOTES else [*notes[:MOST_NOTES], f"{len(notes) - MOST_NOTES} more notes"]
    )
