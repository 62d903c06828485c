"""Shares from columns, data frames, and the graphs of NetworkX, igraph and SciPy."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import InputError
from gpm.io.libraries.outbound import import_library
from gpm.io.tables.arrays import (
    EXACT_IN_FLOAT,
    as_ids,
    as_labels,
    complete_rows,
    decoded,
    is_text,
    join,
    wrap,
)
from gpm.io.tables.columns import listing
from gpm.io.tables.ends import SAMPLE_ROWS, Remarks, Sample, cells_of, edge_columns
from gpm.io.tables.headings import id_space
from gpm.io.tables.spaces import in_space
from gpm.partition.loading.share import Column, Share, VertexTable

_INT64 = np.iinfo(np.int64)


def _on_host(values: Any, what: str) -> Column | list[Any]:
    """One column as Arrow if it has a type, and else as a list of Python objects."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if hasattr(values, "to_arrow"):  # Polars, cuDF
        return _on_host(values.to_arrow(), what)
    if hasattr(values, "get") and hasattr(values, "shape") and not hasattr(values, "index"):  # CuPy
        values = values.get()
    if isinstance(values, str | bytes | Mapping | set | pa.Table) or not hasattr(values, "__iter__"):
        raise InputError(f"{what} must be a sequence or an array, not {type(values).__name__}")
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"{what} must be one column, not an array of shape {tuple(values.shape)}")
    if isinstance(values, range):
        values = np.array(values)
    if type(values) is np.ndarray and values.dtype.kind in "iuf":
        return wrap(values.astype(values.dtype.newbyteorder("="), copy=False))
    kind = getattr(values, "dtype", None)
    if str(getattr(getattr(kind, "categories", None), "dtype", kind)).startswith(("interval", "period")):
        return [None if _is_missing(value) else str(value) for value in values]  # as pandas prints them
    if hasattr(values, "dtype") and values.dtype != object:
        try:
            return pa.array(values)
        except (pa.ArrowException, TypeError):
            pass  # categories of mixed types, or another library's array
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _is_missing(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ in ("NAType", "NaTType")
        or (_is_float(value) and value != value)
    )


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _simple(value: Any) -> Any:
    """NumPy's scalars as Python's, and whole floats as the integers that they equal."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return tuple(map(_simple, value))
    return (
        int(value) if _is_float(value) and value.is_integer() and abs(value) < EXACT_IN_FLOAT[64] else value
    )


def _uniform(values: list[Any]) -> pa.Array | None:
    """Python objects as Arrow, if all are text or all are integers that fit."""
    kinds = set(map(type, values)) - {type(None)}
    try:
        if all(issubclass(kind, numbers.Integral) and kind is not bool for kind in kinds):
            return pa.array(values, pa.int64())
        if all(issubclass(kind, str) for kind in kinds):
            return pa.array(values, pa.string())
    except (OverflowError, pa.ArrowInvalid):
        return None
    except UnicodeError as error:
        raise InputError(f"{error.object!r} is not valid Unicode text") from error  # type: ignore[attr-defined]
    return None


def _id_columns(columns: dict[str, Any]) -> list[Column]:
    """The id columns of one graph. They are taken together, because two ids must not share a text."""
    hosted = {what: _on_host(values, what) for what, values in columns.items()}
    typed: dict[str, Any] = {what: _uniform(c) if isinstance(c, list) else c for what, c in hosted.items()}
    if all(column is not None and not pa.types.is_nested(column.type) for column in typed.values()):
        ids = [as_ids(column, what) for what, column in typed.items()]
        filled = [decoded(column).type for column in typed.values() if len(column)]
        if any(map(is_text, filled)) and not all(map(is_text, filled)):
            _refuse_shared_text(list(typed.values()), ids)
        return ids
    objects = {what: c if isinstance(c, list) else c.to_pylist() for what, c in hosted.items()}
    return _objects_as_ids(objects)


def _refuse_shared_text(originals: list[Any], ids: list[Column]) -> None:
    import pyarrow.compute as pc

    was_text = [is_text(decoded(column).type) for column in originals]
    texts, others = (
        join([column for column, text in zip(ids, was_text, strict=True) if text == wanted]).cast(pa.string())
        for wanted in (True, False)
    )
    shared = texts.filter(pc.is_in(texts, others.unique()))
    if len(shared):
        raise InputError(_shared_text(shared[0].as_py(), repr(shared[0].as_py())))


def _shared_text(one: str, other: str) -> str:
    return f"the ids {one} and {other} are different but have the same text: give all ids one type"


def _objects_as_ids(columns: dict[str, list[Any]]) -> list[Column]:
    simple: dict[Any, Any] = {}
    for what, values in columns.items():
        try:
            distinct = dict.fromkeys(values)
        except TypeError as error:
            raise InputError(f"{what}: ids must be hashable ({error})") from error
        for value in distinct:
            if _is_missing(value):
                raise InputError(f"{what}: an id is missing")
            if _is_float(simple.setdefault(value, _simple(value))):
                raise InputError(f"{what}: {value} is not an id: use integers or text")
    if not all(type(value) is int and _INT64.min <= value <= _INT64.max for value in simple.values()):
        owners: dict[str, Any] = {}
        for value, plain in simple.items():
            if owners.setdefault(str(plain), value) is not value:
                raise InputError(_shared_text(repr(owners[str(plain)]), repr(value)))
        simple = {value: text for text, value in owners.items()}
    return [_uniform(list(map(simple.__getitem__, values))) for values in columns.values()]


def _label_column(values: Any, what: str, length: int, of: str) -> Column:
    column = _on_host(values, what)
    if len(column) != length:
        raise InputError(f"there are {length:,} {of}, but {len(column):,} {what}")
    if isinstance(column, list):
        uniform = _uniform(column)
        if uniform is None:
            uniform = pa.array([None if _is_missing(v) else str(_simple(v)) for v in column], pa.string())
        column = uniform
    return as_labels(column, what)


def _labelled(labels: Any) -> tuple[Any, Any]:
    """The ids and the labels in a dictionary, a Series, or a sequence indexed by id."""
    if isinstance(labels, Mapping):
        return list(labels), list(labels.values())
    if hasattr(labels, "index") and not callable(labels.index):
        return labels.index, labels
    column = _on_host(labels, "labels")
    return np.arange(len(column)), column


def _share(sources: Any, targets: Any, ids: Any, labels: Any, edge_labels: Any, directed: bool) -> Share:
    columns = {"sources": sources, "targets": targets} | ({} if ids is None else {"vertices": ids})
    sources, targets, *declared = _id_columns(columns)
    if len(sources) != len(targets):
        raise InputError(f"there are {len(sources):,} sources, but {len(targets):,} targets")
    share = Share(sources, targets, directed=bool(directed))
    if edge_labels is not None:
        share.edge_labels = _label_column(edge_labels, "edge labels", len(sources), "edges")
    if declared:
        column = None if labels is None else _label_column(labels, "labels", len(declared[0]), "vertices")
        share.vertices = VertexTable(declared[0], column, "labels")
    return share


def share_from_edges(
    sources: Any, targets: Any, labels: Any = None, edge_labels: Any = None, directed: bool = False
) -> Share:
    """Edges from two columns. `labels` maps ids to labels, and its ids are vertices even without an edge."""
    ids, labels = (None, None) if labels is None else _labelled(labels)
    return _share(sources, targets, ids, labels, edge_labels, directed)


def _expect(thing: Any, attribute: str, what: str) -> None:
    if not hasattr(thing, attribute):
        raise InputError(f"expected {what}, not {type(thing).__name__}")


def _check_attribute(name: Any, known: Any, owner: str) -> None:
    if name not in known:
        others = f"; there are {listing(sorted(map(str, known)))}" if known else ""
        raise InputError(f"no {owner} has the attribute {name!r}{others}")


def share_from_networkx(g: Any, label: Any = None, edge_label: Any = None) -> Share:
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
    labels = attribute(label, list(g.nodes.values()), "vertex")
    return _share(sources, targets, list(g), labels, attribute(edge_label, records, "edge"), g.is_directed())


def share_from_igraph(g: Any, label: str | None = None, edge_label: str | None = None) -> Share:
    """Vertices are known by their `name` attribute if they have one, and else by their index."""
    _expect(g, "get_edgelist", "an igraph graph")

    def attribute(name: str | None, items: Any, owner: str) -> list[Any] | None:
        if name is None or not len(items):
            return None
        _check_attribute(name, items.attributes(), owner)
        return items[name]

    (ids,) = _id_columns({"names": g.vs["name"] if "name" in g.vs.attributes() else range(g.vcount())})
    if len(ids.unique()) < len(ids):
        raise InputError("two vertices have the same `name`, which is their id: rename or delete it")
    ends = np.array(g.get_edgelist(), np.int64).reshape(-1, 2)
    sources, targets = (ids.take(wrap(end)) for end in ends.T)
    labels, edge_labels = attribute(label, g.vs, "vertex"), attribute(edge_label, g.es, "edge")
    return _share(sources, targets, ids, labels, edge_labels, g.is_directed())


def share_from_scipy(matrix: Any, labels: Any = None, directed: bool | None = None) -> Share:
    """Each nonzero entry is an edge. Unless `directed` says, a matrix that is not symmetric is directed."""
    if hasattr(matrix, "get") and not isinstance(matrix, Mapping):  # CuPy's
        matrix = matrix.get()
    if not isinstance(matrix, np.ndarray):
        _expect(matrix, "tocoo", "a SciPy sparse matrix")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a graph's matrix is square, but this one has the shape {matrix.shape}")
    entries = import_library("scipy.sparse").csr_array(matrix, copy=True) != 0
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
    return share


def share_from_dataframe(
    frame: Any,
    source: Any = None,
    target: Any = None,
    edge_label: Any = None,
    labels: Any = None,
    directed: bool = False,
    skip_incomplete: bool = False,
) -> Share:
    """Edges from a pandas, Polars, Arrow or cuDF table. Columns go by name or position, or are found."""
    if hasattr(frame, "collect"):  # a lazy Polars frame
        frame = frame.collect()
    _expect(frame, "columns", "a pandas, Polars, Arrow or cuDF table")
    keys = list(frame.column_names if isinstance(frame, pa.Table | pa.RecordBatch) else frame.columns)
    names, remarks = [str(key) for key in keys], Remarks([], [])
    if (source is None) != (target is None):
        raise InputError("name both `source` and `target`, or neither")
    sample = Sample("the table", names, [], [True] * len(names), is_frame=True)
    wanted = [
        keys.index(key) if key in keys else key for key in (source, target, edge_label) if key is not None
    ]
    if source is None:
        cells = [
            _sample_of(_column_at(frame, column)) if len(names) > 2 else [] for column in range(len(names))
        ]
        wanted[:0] = edge_columns(None, sample._replace(cells=cells), Remarks([], remarks.warnings))
        remarks.notes.append(f"columns: source {names[wanted[0]]!r}, target {names[wanted[1]]!r}")
        if not directed and any(
            name.casefold() == "type" and "Directed" in its for name, its in zip(names, cells, strict=True)
        ):
            remarks.warnings.append("the table's Type column says Directed, but that takes directed=True")
    chosen = edge_columns(wanted, sample, remarks)
    columns = [_on_host(_column_at(frame, column), names[column]) for column in chosen]
    columns[:2] = [_unpadded(column, remarks) for column in columns[:2]]
    if skip_incomplete:
        columns = _complete(columns, remarks)
    share = share_from_edges(columns[0], columns[1], labels, columns[2] if columns[2:] else None, directed)
    spaces = [id_space(names[column]) for column in chosen[:2]]
    if spaces[0] != spaces[1]:
        share.sources, share.targets = map(in_space, (share.sources, share.targets), spaces)
    share.notes, share.warnings = list(dict.fromkeys(remarks.notes)), remarks.warnings
    return share


def _column_at(frame: Any, place: int) -> Any:
    """By place, since names may repeat."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return frame.column(place)
    return frame.iloc[:, place] if hasattr(frame, "iloc") else frame[frame.columns[place]]


def _sample_of(column: Any) -> list[str]:
    some = _on_host((column.iloc if hasattr(column, "iloc") else column)[:SAMPLE_ROWS], "a column")
    values = (
        [None if _is_missing(value) else value for value in some]
        if isinstance(some, list)
        else some.to_pylist()
    )
    return [cell.strip() for cell in cells_of(values)]


def _unpadded(column: Column | list[Any], remarks: Remarks) -> Column | list[Any]:
    """As in a text file, spaces around an id are no part of it."""
    import pyarrow.compute as pc

    if isinstance(column, list):
        bare: Any = [value.strip(" \t") if isinstance(value, str) else value for value in column]
        changed = any(
            isinstance(value, str) and value != other for value, other in zip(column, bare, strict=True)
        )
    elif is_text(decoded(column).type):
        column = decoded(column).cast(pa.large_string())
        bare = pc.utf8_trim(column, " \t")
        changed = not bare.equals(column)
    else:
        return column
    if changed:
        remarks.notes.append("spaces around ids were dropped")
    return bare


def _complete(columns: list[Any], remarks: Remarks) -> list[Any]:
    """Without the rows that lack an end."""
    present = np.ones(len(columns[0]), np.bool_)
    for column in columns[:2]:
        if isinstance(column, list):
            present &= np.array([not _is_missing(value) and value != "" for value in column], np.bool_)
        else:
            present &= complete_rows([column]).to_numpy(zero_copy_only=False)
    if not present.all():
        remarks.notes.append(f"incomplete rows skipped: {np.count_nonzero(~present):,}")
    return [
        list(itertools.compress(column, present))
        if isinstance(column, list)
        else column.filter(pa.array(present))
        for column in columns
    ]
