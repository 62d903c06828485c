"""A solution's tables as NetworkX, igraph and SciPy hold graphs."""

import importlib
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.errors import GpmError, InputError
from gpm.io.tables.arrays import decoded, is_text
from gpm.io.writers.text import as_texts
from gpm.partition.attributes import free_name


def import_library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise GpmError(f"this needs {package}: pip install {package}") from error


def with_simple_types(table: pa.Table) -> pa.Table:
    """Columns of other types than booleans, integers, floats and text become text."""
    simple = pa.types.is_boolean, pa.types.is_integer, pa.types.is_floating, is_text
    for place, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if not any(test(column.type) for test in simple):
            table = table.set_column(place, name, as_texts(column.combine_chunks()))
    return table


def _attributes(table: pa.Table, *keys: str) -> dict[str, list[Any]]:
    return {name: table[name].to_pylist() for name in table.column_names if name not in keys}


def _positions(vertices: pa.Table, edges: pa.Table) -> list[np.ndarray]:
    """The rows of `vertices` that hold each edge's source, and its target."""
    import pyarrow.compute as pc

    ids = decoded(vertices["id"]).combine_chunks()
    found = [pc.index_in(decoded(edges[end]).cast(ids.type), ids) for end in ("source", "target")]
    if any(column.null_count for column in found):
        raise InputError("an edge has an end that is not among the vertices: under MPI, call gather() first")
    return [column.to_numpy().astype(np.int64) for column in found]


def to_networkx(vertices: pa.Table, edges: pa.Table, directed: bool) -> Any:
    """Further columns become attributes. The result is a multigraph only if there are parallel edges."""
    nx = import_library("networkx")

    def records(table: pa.Table, *keys: str) -> list[dict[str, Any]]:
        rows = table.to_pylist()
        return [{k: v for k, v in row.items() if k not in keys and v is not None} for row in rows]

    pairs = list(zip(edges["source"].to_pylist(), edges["target"].to_pylist(), strict=True))
    parallel = len(set(pairs if directed else map(frozenset, pairs))) < len(pairs)
    kinds = (nx.MultiGraph, nx.MultiDiGraph) if parallel else (nx.Graph, nx.DiGraph)
    graph = kinds[bool(directed)]()
    graph.add_nodes_from(zip(vertices["id"].to_pylist(), records(vertices, "id"), strict=True))
    graph.add_edges_from(
        (*pair, r) for pair, r in zip(pairs, records(edges, "source", "target"), strict=True)
    )
    return graph


def to_igraph(vertices: pa.Table, edges: pa.Table, directed: bool) -> Any:
    """Vertex i is row i of `vertices`, and its id is the attribute `name`. A column so called gets a `_`."""
    columns = _attributes(vertices, "id")
    if "name" in columns:
        columns[free_name("name", columns)] = columns["name"]
    return import_library("igraph").Graph(
        n=len(vertices),
        edges=np.column_stack(_positions(vertices, edges)).tolist(),
        directed=directed,
        vertex_attrs={**columns, "name": vertices["id"].to_pylist()},
        edge_attrs=_attributes(edges, "source", "target"),
    )


def to_scipy(vertices: pa.Table, edges: pa.Table, directed: bool) -> Any:
    """A CSR array of ones. Row and column i belong to row i of `vertices`."""
    rows, columns = _positions(vertices, edges)
    if not directed:
        rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    entries = (np.ones(len(rows), bool), (rows, columns))
    return import_library("scipy.sparse").csr_array(entries, shape=(len(vertices),) * 2).astype(np.int64)
