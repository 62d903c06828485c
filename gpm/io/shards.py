"""From what the user named to each rank's share: has the files read, and unites their pieces."""

import contextlib
import importlib
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.errors import InputError
from gpm.io import neo4j
from gpm.io.detect import binary_format, detect_format
from gpm.io.formats.labels import LabelFile, LabelLines, is_one_column
from gpm.io.formats.nodes import NodeFile
from gpm.io.listing import PIPE, Files, Source, agreed_files, files_in, opened, origin_of, owners_of
from gpm.io.names import ALIASES, FORMATS, READERS
from gpm.io.reader import Options, Piece, Reader, is_count, read_file
from gpm.io.tables.arrays import join
from gpm.io.tables.cells import typed_tables
from gpm.io.tables.device import device_for
from gpm.io.text.source import File, shown
from gpm.partition.attributes import Wanted
from gpm.partition.comm import ALONE, Comm
from gpm.partition.loading.share import Column, EdgeRun, Share, VertexTable
from gpm.partition.tables import offsets_of
from gpm.values.hints import Hints

__all__ = ["files_in", "read_graph", "read_labels"]

Opener = Callable[[File, Options, Comm], Reader]
Facts = list[dict[str, Any]]  # what each rank found out about each file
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
    nodes: Source | None = None,
    attributes: Wanted | None = None,
    hints: Hints | None = None,
) -> Share:
    """This rank's share of a graph in a file, a folder, glob or list of shards, or "-". Collective.

    Edge labels, vertices and vertex labels are None on all ranks or on none; the notes are the same on all.
    With tables of `nodes`, or Neo4j's among the files, `label_column` and `id_column` name columns of those.
    """
    with comm.agreed():
        options = Options(_format(format), directed, column_choice(columns), label_column, max_vertices)
        options = replace(options, id_column=id_column, skip_incomplete=bool(skip_incomplete))
    options = replace(options, attributes=attributes, hints=hints or Hints())
    with (
        backend.active(),
        contextlib.ExitStack() as held,
    ):  # a message about a cell reads its file again, for the line
        return _share_of(source, nodes, options, comm, backend, held)


def _share_of(
    source: Source,
    nodes: Source | None,
    options: Options,
    comm: Comm,
    backend: Backend,
    held: contextlib.ExitStack,
) -> Share:
    directed, attributes = options.directed, options.attributes
    files = agreed_files(source, comm)
    node_files = _imported_nodes(files, comm)
    if node_files:
        files, directed = [file for file in files if file not in node_files], directed is None or directed
        options = replace(options, imported=tuple(neo4j.stem_of(path) for path, _ in node_files))
    node_files += [] if nodes is None else agreed_files(nodes, comm)
    edge_options = replace(options, label_column=None, id_column=None) if node_files else options
    pieces, facts = _read(files, comm, backend, edge_options, _open_graph, held)
    if options.imported is None:
        _check_shards(facts, comm)
    share = _edges(pieces, facts, source, directed, comm)
    if node_files:
        node_options = replace(options, format=None, columns=None)
        node_pieces, node_facts = _read(node_files, comm, backend, node_options, _open_nodes, held)
        with comm.alike():
            if not any(fact["filled"] or fact["names"] for fact in node_facts):
                raise InputError(f"{node_facts[0]['name']}: there are no nodes")
        if any("labels" in fact["has"] for fact in node_facts):
            pieces = [replace(piece, labels=None) for piece in pieces]
        pieces, facts = pieces + node_pieces, facts + node_facts
        share.notes += _notes(node_facts, named=True)
    if options.imported is not None:
        share.notes.insert(
            0, f"Neo4j import files: {len(node_files):,} of nodes, {len(files):,} of relationships"
        )
    if any("ids" in fact["has"] for fact in facts):
        with comm.agreed():
            share.vertices = _vertices(pieces, facts, source if nodes is None else nodes)
    share.offered = _gathered(facts, "offered")
    share.end_columns = next((fact["end_columns"] for fact in facts if fact["end_columns"]), {})
    if options.hints.types:
        with comm.alike():
            options.hints.check(share.offered)
    if attributes is not None:
        share.wanted = attributes
        _add_attributes(share, pieces, facts, options.hints, comm, backend)
    return share


def _imported_nodes(files: Files, comm: Comm) -> Files:
    """Among Neo4j import files, those of nodes. Collective."""
    if len(files) < 2:
        return []
    with comm.gathering() as paths:
        paths.own = neo4j.node_files([path for path, size in files if size != PIPE]) if comm.rank == 0 else []
    return [file for file in files if file[0] in paths.all[0]]


def _add_attributes(
    share: Share, pieces: list[Piece], facts: Facts, hints: Hints, comm: Comm, backend: Backend
) -> None:
    """Collective."""
    edges = [(len(piece.sources), piece) for piece in pieces if piece.sources is not None]
    share.runs = [
        EdgeRun((piece.file, piece.is_opposite, piece.position), rows, piece.tally.get("incomplete", 0))
        for rows, piece in edges
    ]
    if any(run.skipped for run in share.runs):
        starts = offsets_of([run.rows + run.skipped for run in share.runs])
        own = (np.arange(rows) if piece.input_rows is None else piece.input_rows for rows, piece in edges)
        share.input_rows = np.concatenate([start + rows for start, rows in zip(starts, own, strict=False)])
    tables = [([(rows, piece.edge_columns) for rows, piece in edges], _gathered(facts, "edge_columns"))]
    if share.vertices is not None:
        parts = [(len(piece.ids), piece.vertex_columns) for piece in pieces if piece.ids is not None]
        tables.append((parts, _gathered(facts, "vertex_columns")))
    of_edges, *of_vertices = typed_tables(tables, hints, comm, backend, share.notes)
    share.columns, share.readings["edge"] = of_edges
    if share.vertices is not None:
        share.vertices.columns, share.readings["vertex"] = of_vertices[0]


def _edges(pieces: list[Piece], facts: Facts, source: Source, directed: bool | None, comm: Comm) -> Share:
    with comm.agreed():
        if not any(fact["filled"] or fact["names"] for fact in facts):
            raise InputError(f"{origin_of(source)}: there are no edges and no vertices")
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
            None,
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
    options = Options(label_column=label_column, id_column=id_column)
    with backend.active():
        pieces, facts = _read(agreed_files(source, comm), comm, backend, options, _open_labels)
    _check_shards(facts, comm)
    with backend.active(), comm.agreed():
        if not any(fact["filled"] for fact in facts):
            raise InputError(f"{origin_of(source)}: there are no labels")
        if notes is not None:
            notes += [f"{origin_of(source)}: {note}" for note in _notes(facts)]
        return _vertices(pieces, facts, source)


def _format(name: str | None) -> str | None:
    if name is None or name == "auto":
        return None
    known = ALIASES.get(str(name).lower(), str(name).lower())
    if known not in READERS:
        raise InputError(f"unknown format {name!r}: choose from {', '.join(FORMATS)}")
    return known


def column_choice(columns: Any) -> tuple[str | int, ...] | None:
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


def _open_nodes(file: File, options: Options, comm: Comm) -> Reader:
    kind = binary_format(file)
    if kind not in (None, "parquet"):
        raise InputError(f"{file.name}: a table of nodes is text, CSV, Parquet or a workbook")
    return _reader("parquet", "ParquetNodes")(file, options, comm) if kind else NodeFile(file, options, comm)


def _read(
    files: Files,
    comm: Comm,
    backend: Backend,
    options: Options,
    opener: Opener,
    held: contextlib.ExitStack | None = None,
) -> tuple[list[Piece], Facts]:
    """This rank's pieces, and what all ranks found out about the files. Those are `held` open if need be."""
    notes: list[str] = []
    device = device_for(sum(size for _, size in files), backend, comm, notes)
    options = replace(options, threads=backend.threads, device=device, sharded=len(files) > 1)
    pieces, facts = list[Piece](), []

    def read(index: int, team: Comm) -> None:
        with contextlib.ExitStack() as stack:
            holder = held if held and options.hints.types else stack
            reader, found = read_file(
                lambda: opener(holder.enter_context(opened(*files[index])), options, team), team
            )
        reader.notes += notes
        for piece in found:
            piece.file = index
        pieces.extend(found)
        facts.append({"index": index, **_facts(reader, found)})

    owners = owners_of(files, comm.size)
    for index, owner in enumerate(owners):
        if owner is None:
            read(index, comm)
    with comm.gathering() as told:
        for index, owner in enumerate(owners):
            if owner == comm.rank:
                read(index, ALONE)
        told.own = facts
    facts = sorted((fact for part in told.all for fact in part), key=lambda fact: fact["index"])
    return pieces, facts


def _check_shards(facts: Facts, comm: Comm) -> None:
    with comm.alike():
        headers = list({tuple(fact["names"]): fact["name"] for fact in facts if fact["names"]}.values())
        if len(headers) > 1:
            raise InputError(f"{headers[0]} and {headers[1]} have different columns, so they are not shards")
        tables = list({tuple(fact["columns"]): fact["name"] for fact in facts if fact["columns"]}.values())
        if len(tables) > 1:
            raise InputError(f"{tables[0]} and {tables[1]} are laid out differently: choose with --columns")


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
        "offered": reader.offered,
        "end_columns": reader.end_columns,
        "edge_columns": reader.edge_columns,
        "vertex_columns": reader.vertex_columns,
        "filled": any(column is not None and len(column) for column in columns),
        "has": [kind for kind in kinds if any(getattr(piece, kind) is not None for piece in pieces)],
    }


def _labels(pieces: list[Piece], kind: str, beside: str, facts: Facts) -> Column | None:
    if not any(kind in fact["has"] for fact in facts):
        return None
    pairs = ((getattr(piece, kind), getattr(piece, beside)) for piece in pieces)
    return join([pa.nulls(len(other)) if labels is None else labels for labels, other in pairs])


def _vertices(pieces: list[Piece], facts: Facts, source: Source) -> VertexTable:
    pieces = [piece for piece in pieces if piece.ids is not None]
    ids = join([piece.ids for piece in pieces])
    return VertexTable(
        ids, _labels(pieces, "labels", "ids", facts), origin_of(source), _gathered(facts, "spaces")
    )


def _gathered(facts: Facts, key: str) -> list[str]:
    return list(dict.fromkeys(item for fact in facts for item in fact[key]))


def _notes(facts: Facts, named: bool = False) -> list[str]:
    """Each note once, with its file's name if it is to be `named`, or does not hold for all files."""
    files: dict[str, dict[str, None]] = {}
    for fact in facts:
        for note in fact["notes"]:
            files.setdefault(note, {})[fact["name"]] = None
    count = len({fact["name"] for fact in facts})
    notes = [
        note if len(of) == count and not named else f"{origin_of(list(of))}: {note}"
        for note, of in files.items()
    ]
    return (
        notes if len(notes) <= MOST_NOTES else [*notes[:MOST_NOTES], f"{len(notes) - MOST_NOTES} more notes"]
    )
