"""Reads further edges and vertices as a graph's first were read, and checks that they fit it."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from gpm.changes.merging import engine_like
from gpm.changes.segments import Segment, by_owner
from gpm.changes.versions import Batch, Version
from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import InputError
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.io.libraries.frames import Frame, Nodes
from gpm.io.libraries.inbound import share_from_dataframe
from gpm.io.shards import column_choice, files_in, read_graph
from gpm.io.tables.cells import apply_hints
from gpm.io.tables.spaces import drop_only_space
from gpm.partition.arrays.vectors import TEXT, arrow_of
from gpm.partition.attributes import Doubt, Wanted, column_called
from gpm.partition.comm import Comm
from gpm.partition.dataset import Dataset, Layout
from gpm.partition.loading.assemble import assemble
from gpm.partition.loading.columns import NO_IDS, is_text, plain_integers
from gpm.partition.loading.share import Share, VertexTable
from gpm.partition.loading.values import common_type
from gpm.values.hints import Hints
from gpm.values.numbers import COMMA, POINT


def layout_of(share: Share, dataset: Dataset, node_columns: Sequence[Any], hints: Hints) -> Layout:
    """`node_columns` are what the user said of the ids' and the labels' columns."""
    ids, labels = (name if isinstance(name, str | int | None) else str(name) for name in node_columns)
    layout = Layout(id_column=ids, label_column=labels, nulls=hints.nulls, left_out=dataset.unkept_columns)
    return layout._replace(**share.end_columns)


def _is_blank(segment: Segment, owner: str, name: str) -> bool:
    return name not in by_owner(segment.dataset.attributes)[owner] or segment.is_blank(owner, name)


def _has_values(version: Version, owner: str, name: str) -> bool:
    return not all(_is_blank(segment, owner, name) for segment in version.segments)


def habits_of(version: Version) -> Hints:
    """Collective. Or a batch with the one date 03/04 would be read in another way than the graph."""
    types, marks = {}, set()
    for owner, columns in version.types.items():
        for name, kind in columns.items():
            reading = version.readings.get(owner, {}).get(name)
            if kind == TEXT and _has_values(version, owner, name):
                types[name] = "text"
            elif reading and (reading.style == "bool" or "%" in reading.style):
                types[name] = reading.style
            elif reading and reading.style in (POINT, COMMA) and kind != pa.int64():
                marks.add(reading.style)
    nulls = tuple((version.layout or Layout()).nulls)
    return Hints(nulls, marks.pop() if len(marks) == 1 else None, types, optional=True)


def _is_file(source: Any) -> bool:
    first = source[0] if isinstance(source, list | tuple) and source else source
    return isinstance(first, str | os.PathLike)


def _from_table(version: Version, edges: Any, nodes: Any, layout: Layout, hints: Hints, comm: Comm) -> Share:
    with comm.agreed():
        table, ends = Frame(edges, HOST), list(layout[:3])
        if layout.source not in table.names and {"source", "target"} <= {*table.names}:  # as gpm's own tables
            ends[:2] = "source", "target"
        if ends[2] not in table.names and "label" in table.names and "label" not in version.types[EDGE]:
            ends[2] = "label" if version.has_edge_labels else None
        vertices = Nodes() if nodes is None else Nodes(nodes, layout.id_column, layout.label_column)
        directed = version.first.dataset.directed
        share = share_from_dataframe(table.frame, *ends, directed=directed, nodes=vertices, attributes=True)  # type: ignore[misc]
    if hints.nulls:
        apply_hints(share, Hints(hints.nulls), comm, 1)
    return share


def _from_file(version: Version, edges: Any, nodes: Any, layout: Layout, hints: Hints, comm: Comm) -> Share:
    share = read_graph(
        edges,
        comm,
        CpuBackend(version.first.backend.threads),
        directed=version.first.dataset.directed,
        columns=None if layout.source is None else [one for one in layout[:3] if one is not None],
        id_column=None if nodes is None else layout.id_column,
        label_column=None if nodes is None else layout.label_column,
        nodes=nodes,
        attributes=Wanted(),
        hints=hints,
    )
    drop_only_space(share, None)
    return share


def _is_clear(share: Share, own: Layout, directed: bool) -> bool:
    """Two columns alone are clear under any names, unless taking them in order could turn arcs round."""
    found = Layout(**share.end_columns)
    may_turn = own.target_first or found.source == own.target or found.target == own.source
    return not share.columns and found.edge_label is None and not (directed and may_turn)


def read_share(version: Version, edges: Any, nodes: Any, layout: Layout, hints: Hints, comm: Comm) -> Share:
    """Collective over `comm`. With all its columns, on the host."""
    with comm.agreed():
        if nodes is not None and _is_file(nodes) != _is_file(edges):
            raise InputError("the edges and the nodes must both be files, or both be tables")
    read = _from_file if _is_file(edges) else _from_table
    try:
        return read(version, edges, nodes, layout, hints, comm)
    except InputError as error:
        own = version.layout or Layout()
        if layout.source is None or layout[:2] != own[:2]:
            raise
        with contextlib.suppress(InputError):
            unnamed = layout._replace(source=None, target=None, edge_label=None)
            share = read(version, edges, nodes, unnamed, hints, comm)
            if not comm.any(not _is_clear(share, own, version.first.dataset.directed)):
                return share
        raise error from None


def layout_with(version: Version, columns: Any, id_column: Any = None, label_column: Any = None) -> Layout:
    """Collective. The graph's own, but for what is given."""
    layout = version.layout or Layout()
    with version.comm.agreed():
        source, target, label = (*column_choice(columns), None)[:3] if columns is not None else layout[:3]  # type: ignore[misc]
    return layout._replace(
        source=source,
        target=target,
        edge_label=label,
        id_column=layout.id_column if id_column is None else id_column,
        label_column=layout.label_column if label_column is None else label_column,
    )


def segment_of(version: Version, share: Share) -> Segment:
    """Collective. Its ids are of the graph's kind."""
    like, textual = version.first, any(segment.dataset.directory.textual for segment in version.segments)
    has_vertices = any(segment.dataset.vertices for segment in version.segments)

    def conformed(ids: Any) -> Any:
        if textual and not is_text(ids) and pa.types.is_integer(ids.type):
            return arrow_of(ids).cast(TEXT)
        if not textual and has_vertices and is_text(ids) and not ids.null_count:
            _, ids, others = plain_integers(ids)
            if len(others):
                raise InputError(f"the graph's ids are integers, unlike {others[0].as_py()!r}")
        return ids

    with version.comm.agreed():
        share.sources, share.targets = conformed(share.sources), conformed(share.targets)
        if share.vertices is not None:
            share.vertices.ids = conformed(share.vertices.ids)
    share.directed, share.wanted = like.dataset.directed, Wanted()
    return Segment(engine_like(like, assemble(share, like.comm, CpuBackend(like.backend.threads))))


def _check_columns(version: Version, segment: Segment, has_labels: bool) -> None:
    given = by_owner(segment.rows)
    if segment.total and (missing := [name for name in version.types[EDGE] if name not in given[EDGE]]):
        others = ", ".join(map(repr, given[EDGE])) or "none"
        raise InputError(f"the new edges lack the graph's column {missing[0]!r} (their attributes: {others})")
    if segment.total and not has_labels and version.has_edge_labels:
        raise InputError("the new edges lack a column of labels: name it third in --columns (columns=)")
    for owner, names in given.items() if version.keeps_rows and version.layout else ():
        assert version.layout is not None
        if extra := [name for name in names if name not in (*version.types[owner], *version.layout.left_out)]:
            raise InputError(f"the graph has no {owner} attribute {extra[0]!r}, which the new rows have")


def _conform_columns(version: Version, share: Share) -> None:
    """A name may differ in letter case, and words for null alone are no text beside numbers."""
    for owner, table in (EDGE, share), (VERTEX, share.vertices or VertexTable(NO_IDS)):
        types, readings = version.types[owner], share.readings.get(owner, {})
        for given in list(table.columns):
            if (name := column_called(given, types)) and name not in table.columns:
                table.columns[name] = table.columns.pop(given)
        for given, reading in list(readings.items()):
            readings[name := column_called(given, types) or given] = reading
            if reading.doubt is Doubt.BLANK and types.get(name, TEXT) != TEXT and name in table.columns:
                table.columns[name] = [pa.nulls(len(part)) for part in table.columns[name]]


def batch_of(version: Version, share: Share) -> Batch:
    """Collective."""
    flags = share.edge_labels is not None, share.vertices is not None
    has_labels, has_nodes = map(bool, version.comm.sums(list(flags)))
    _conform_columns(version, share)
    segment = segment_of(version, share)
    with version.comm.alike():
        _check_columns(version, segment, has_labels)
    types = {owner: dict(columns) for owner, columns in version.types.items()}
    readings = {owner: dict(version.readings.get(owner, {})) for owner in types}
    given = by_owner(segment.rows)
    for owner, columns in given.items():
        for name, kind in version.types[owner].items():
            if name not in columns or columns[name].type == kind or segment.is_blank(owner, name):
                continue
            own, reading = columns[name].type, segment.columns.reading(owner, name)
            if not _has_values(version, owner, name):
                types[owner][name] = own
                readings[owner] |= {name: reading} if reading else {}
                continue
            with version.comm.alike():
                types[owner][name] = common_type(name, [kind, own])
                if kind != TEXT == types[owner][name]:
                    why = f": {reading.remark}" if reading and reading.remark else ""
                    held = "text" if own == TEXT else own
                    raise InputError(f"the column {name!r} holds {kind}, but {held} in the new rows{why}")
    layout = version.layout
    if layout is None:  # of a store that does not say, the first batch does
        ends = version.comm.allgather_json(share.end_columns)[0]
        others = [name for owner, names in given.items() for name in names if name not in types[owner]]
        layout = Layout(**ends, left_out=others)
    return Batch(segment, types, readings, layout, has_nodes)


def read_batch(version: Version, edges: Any, nodes: Any, layout: Layout) -> Batch:
    """Collective."""
    with version.first.backend.active():
        batch = batch_of(version, read_share(version, edges, nodes, layout, habits_of(version), version.comm))
    files = [path for source in (edges, nodes) if _is_file(source) for path in files_in(source)]
    batch.segment.dataset.inputs = tuple(map(os.path.abspath, files))
    return batch
