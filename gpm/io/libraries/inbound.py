"""Shares from columns, data frames, and the graphs of NetworkX, igraph and SciPy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST, Backend
from gpm.cuda_kernels.errors import InputError
from gpm.io.libraries.frames import (
    Frame,
    Nodes,
    VertexRows,
    filtered,
    find_ends,
    has_both_ends,
    read_nodes,
    unpadded,
)
from gpm.io.libraries.objects import as_column, attribute_column, id_columns, label_column, record_columns
from gpm.io.libraries.outbound import import_library
from gpm.io.tables.arrays import (
    is_text,
    join,
    join_vertices,
)
from gpm.io.tables.columns import listing
from gpm.io.tables.ends import Remarks
from gpm.io.tables.headings import id_space
from gpm.io.tables.kept import kept_columns
from gpm.io.tables.resident import resident
from gpm.io.tables.spaces import in_space
from gpm.partition.arrays.vectors import Vector, wrap
from gpm.partition.attributes import Wanted, wanted_by
from gpm.partition.loading.share import Columns, Share, VertexTable
from gpm.partition.loading.values import normalised

NO_NODES = Nodes()


def _labelled(labels: Any, backend: Backend) -> tuple[Any, Any]:
    """The ids and the labels in a dictionary, a Series, or a sequence indexed by id."""
    if isinstance(labels, Mapping):
        return list(labels), list(labels.values())
    if hasattr(labels, "index") and not callable(labels.index):
        return resident(labels.index, backend), resident(labels, backend)
    column = as_column(resident(labels, backend), "labels")
    if isinstance(column, Vector):
        return Vector.of_numbers(backend.xp.arange(len(column), dtype=np.int64), backend), column
    return np.arange(len(column)), column


def _with_labels(nodes: list[VertexRows], labels: Any, backend: Backend) -> list[VertexRows]:
    """`labels` replace those of the nodes."""
    if labels is None:
        return nodes
    return [VertexRows(*_labelled(labels, backend), {}), *(rows._replace(labels=None) for rows in nodes)]


def _share(
    sources: Any,
    targets: Any,
    vertices: Sequence[VertexRows],
    edge_labels: Any,
    directed: bool,
    spaces: Sequence[str | None] = (None, None),
) -> Share:
    """`spaces` are the id spaces of the two ends."""
    columns = {"sources": sources, "targets": targets}
    columns |= {
        f"vertices of table {i + 1}" if i else "vertices": rows.ids for i, rows in enumerate(vertices)
    }
    ids = id_columns(columns)
    if spaces[0] != spaces[1] or len({*spaces, *(rows.space for rows in vertices)} - {None}) > 1:
        ids = list(map(in_space, ids, [*spaces, *(rows.space for rows in vertices)]))
    sources, targets, *declared = ids
    if len(sources) != len(targets):
        raise InputError(f"there are {len(sources):,} sources, but {len(targets):,} targets")
    share = Share(sources, targets, directed=bool(directed))
    if edge_labels is not None:
        share.edge_labels = label_column(edge_labels, "edge labels", len(sources), "edges")
    tables = []
    for rows, some in zip(vertices, declared, strict=True):
        labels = None if rows.labels is None else label_column(rows.labels, "labels", len(some), "vertices")
        tables.append(VertexTable(some, labels, columns=rows.columns))
    if tables:
        share.vertices = join_vertices(tables)
        share.vertices.origin = "nodes" if any(rows.columns for rows in vertices) else "labels"
    return share


def share_from_edges(
    sources: Any,
    targets: Any,
    labels: Any = None,
    edge_labels: Any = None,
    directed: bool = False,
    nodes: Nodes = NO_NODES,
    attributes: Any = None,
    backend: Backend = HOST,
) -> Share:
    """Edges from two columns. `labels` maps ids to labels, and its ids are vertices even without an edge.

    `attributes` may also map names to further columns of the edges, and then keeps all columns.
    """
    given = attributes if isinstance(attributes, Mapping) else {}
    wanted = Wanted() if given is attributes else wanted_by(attributes)
    columns = {
        str(name): [attribute_column(resident(values, backend), str(name))] for name, values in given.items()
    }
    remarks, offered = Remarks([], []), list(columns)
    vertices = _with_labels(read_nodes(nodes, wanted, remarks, offered, backend), labels, backend)
    sources, targets, edge_labels = (resident(column, backend) for column in (sources, targets, edge_labels))
    share = _share(sources, targets, vertices, edge_labels, directed)
    share.wanted, share.columns, share.offered, share.notes = wanted, columns, offered, remarks.notes
    return share


def _expect(thing: Any, attribute: str, what: str) -> None:
    if not hasattr(thing, attribute):
        raise InputError(f"expected {what}, not {type(thing).__name__}")


def _check_attribute(name: Any, known: Any, owner: str) -> None:
    if name not in known:
        others = f"; there are {listing(sorted(map(str, known)))}" if known else ""
        raise InputError(f"no {owner} has the attribute {name!r}{others}")


def share_from_networkx(g: Any, label: Any = None, edge_label: Any = None, attributes: Any = None) -> Share:
    """`label` and `edge_label` name attributes."""
    _expect(g, "adj", "a NetworkX graph")

    def attribute(name: Any, records: list[Any], owner: str) -> list[Any] | None:
        if name is None:
            return None
        if records:
            _check_attribute(name, set().union(*records), owner)
        return [record.get(name) for record in records]

    edges = list(g.edges(data=True))
    sources, targets, records = ([edge[part] for edge in edges] for part in range(3))
    wanted, nodes = wanted_by(attributes), list(g.nodes.values())
    vertex_columns, vertex_names = record_columns(nodes, [label], wanted, of_vertices=True)
    vertices = VertexRows(list(g), attribute(label, nodes, "vertex"), vertex_columns)
    share = _share(sources, targets, [vertices], attribute(edge_label, records, "edge"), g.is_directed())
    share.columns, edge_names = record_columns(records, [edge_label], wanted, of_vertices=False)
    share.wanted, share.offered, share.label_attributes = (
        wanted,
        edge_names + vertex_names,
        (label, edge_label),
    )
    return share


def share_from_igraph(
    g: Any, label: str | None = None, edge_label: str | None = None, attributes: Any = None
) -> Share:
    """Vertices are known by their `name` attribute if they have one, and else by their index."""
    _expect(g, "get_edgelist", "an igraph graph")

    def attribute(name: str | None, items: Any, owner: str) -> list[Any] | None:
        if name is None or not len(items):
            return None
        _check_attribute(name, items.attributes(), owner)
        return items[name]

    def columns(items: Any, used: list[str | None]) -> Columns:
        names = items.attributes()
        places = [place for place, name in enumerate(names) if name in used]
        kept, found = kept_columns(names, places, wanted, of_vertices=items is nodes)
        offered.extend(found)
        return {name: [attribute_column(items[names[place]], name)] for name, place, _ in kept}

    wanted, offered, nodes = wanted_by(attributes), list[str](), g.vs
    (ids,) = id_columns({"names": g.vs["name"] if "name" in g.vs.attributes() else range(g.vcount())})
    if len(ids.unique()) < len(ids):
        raise InputError("two vertices have the same `name`, which is their id: rename or delete it")
    ends = np.array(g.get_edgelist(), np.int64).reshape(-1, 2)
    sources, targets = (ids.take(wrap(end)) for end in ends.T)
    labels, edge_labels = attribute(label, g.vs, "vertex"), attribute(edge_label, g.es, "edge")
    kept, vertices = columns(g.es, [edge_label]), VertexRows(ids, labels, columns(nodes, ["name", label]))
    share = _share(sources, targets, [vertices], edge_labels, g.is_directed())
    share.label_attributes = label, edge_label
    share.wanted, share.columns, share.offered = wanted, kept, offered
    return share


def share_from_scipy(
    matrix: Any, labels: Any = None, directed: bool | None = None, attributes: Any = None
) -> Share:
    """Each nonzero entry is an edge, with a `weight`. By default an asymmetric matrix is directed."""
    if hasattr(matrix, "get") and not isinstance(matrix, Mapping):  # CuPy's
        matrix = matrix.get()
    if not isinstance(matrix, np.ndarray):
        _expect(matrix, "tocoo", "a SciPy sparse matrix")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a graph's matrix is square, but this one has the shape {matrix.shape}")
    weights, wanted = import_library("scipy.sparse").csr_array(matrix, copy=True), wanted_by(attributes)
    entries = weights != 0
    symmetric = (entries != entries.T).nnz == 0
    notes = (
        ["the matrix is not symmetric, so the graph is directed"]
        if directed is None and not symmetric
        else []
    )
    directed = not symmetric if directed is None else directed
    rows, columns = entries.nonzero()
    size = matrix.shape[0]
    share = share_from_edges(rows, columns, labels, directed=directed)
    everyone = VertexTable(wrap(np.arange(size)))
    if share.vertices is not None:
        ids: Any = share.vertices.ids
        given = share.vertices.labels
        if is_text(ids.type) or not np.isin(ids.to_numpy(zero_copy_only=False), np.arange(size)).all():
            raise InputError(f"the labels must belong to the matrix's rows, 0 to {size - 1}")
        if len(ids) != size and not isinstance(labels, Mapping) and callable(getattr(labels, "index", len)):
            raise InputError(f"the matrix has {size:,} rows, but there are {len(ids):,} labels")
        rest = np.setdiff1d(np.arange(size), ids.to_numpy(zero_copy_only=False))
        everyone = VertexTable(join([ids, wrap(rest)]), join([given, pa.nulls(len(rest))]), "labels")
    share.vertices, share.mirrored, share.notes = everyone, symmetric and not directed, notes
    share.wanted, share.offered = wanted, ["weight"]
    if wanted is not None and wanted.keeps("weight"):
        values = np.asarray(weights[rows, columns]).ravel() if len(rows) else np.empty(0, weights.dtype)
        share.columns = {"weight": [attribute_column(values, "weight")]}
        if share.mirrored and (weights != weights.T).nnz:
            share.mirrored = False
            notes.append("the weights are not symmetric, so an edge is kept once for each of its two entries")
    return share


def share_from_dataframe(
    frame: Any,
    source: Any = None,
    target: Any = None,
    edge_label: Any = None,
    labels: Any = None,
    directed: bool = False,
    skip_incomplete: bool = False,
    nodes: Nodes = NO_NODES,
    attributes: Any = None,
    backend: Backend = HOST,
) -> Share:
    """Edges from a pandas, Polars, Arrow or cuDF table. Columns go by name or position, or are found."""
    table = Frame(frame, HOST if skip_incomplete else backend)
    wanted, remarks, offered = wanted_by(attributes), Remarks([], [], {}), list[str]()
    chosen = find_ends(table, source, target, edge_label, directed, remarks)
    columns = [table.typed(column) for column in chosen]
    columns[:2] = [unpadded(column, remarks) for column in columns[:2]]
    kept = table.attributes(chosen, wanted, False, offered)
    input_rows, skipped = None, 0
    if skip_incomplete and not (present := has_both_ends(*columns[:2])).all():
        input_rows, skipped = np.flatnonzero(present), int(np.count_nonzero(~present))
        remarks.notes.append(f"incomplete rows skipped: {skipped:,}")
        columns = [filtered(column, present) for column in columns]
        kept = {name: [filtered(normalised(values), present)] for name, (values,) in kept.items()}
    vertices = _with_labels(read_nodes(nodes, wanted, remarks, offered, backend), labels, backend)
    spaces = [id_space(table.names[column]) for column in chosen[:2]]
    share = _share(columns[0], columns[1], vertices, columns[2] if columns[2:] else None, directed, spaces)
    share.input_rows, share.skipped, share.end_columns = input_rows, skipped, remarks.ends or {}
    share.notes, share.warnings = list(dict.fromkeys(remarks.notes)), remarks.warnings
    share.wanted, share.columns, share.offered = wanted, kept, offered
    return share
