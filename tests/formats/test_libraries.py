import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from test_read import edges_of, parse, rows

from gpm.cuda_kernels.errors import InputError
from gpm.io.libraries import inbound, outbound


class FakeCupy:
    def __init__(self, values):
        self._values, self.shape = np.array(values), (len(values),)

    def get(self):
        return self._values


def labels_of(share):
    return rows(share.vertices.ids, share.vertices.labels)


def categorical(values):
    return pd.Series(values, dtype="category")


@pytest.mark.parametrize(
    "kind", [list, tuple, np.array, pa.array, pd.Series, categorical, pl.Series, FakeCupy]
)
def test_columns_of_any_library_keep_their_type(kind):
    for sources, targets in (([1, 2**53 + 1], [2, 3]), (["7", "007"], ["a", "7"]), ([1.0, 2.0], [3, 4])):
        share = inbound.share_from_edges(kind(sources), kind(targets), edge_labels=kind(["x", "y"]))
        assert (share.sources.to_pylist(), share.targets.to_pylist()) == (sources, targets)
        assert not pa.types.is_floating(share.sources.type)
        assert share.edge_labels.to_pylist() == ["x", "y"]


@pytest.mark.parametrize(
    "labels",
    [
        {2: None, 0: "a", 1: 5},
        ["a", 5, np.nan],
        pd.Series(["5", None, "a"], [1, 2, 0]),
        pl.Series(["a", "5", None]),
    ],
)
def test_labels_declare_vertices(labels):
    assert labels_of(inbound.share_from_edges([0], [1], labels)) == parse("0-a 1-5 2-")


def test_other_ids_become_text():
    share = inbound.share_from_edges([2**70, (1, np.int64(2)), 1], ["a", 1.0, 2**70])
    assert share.sources.to_pylist() == [str(2**70), "(1, 2)", "1"]
    assert share.targets.to_pylist() == ["a", "1", str(2**70)]
    assert edges_of(inbound.share_from_edges(np.array([2**64 - 1], np.uint64), [1])) == [
        (str(2**64 - 1), "1")
    ]
    assert edges_of(inbound.share_from_edges([], [])) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, "1"], [2, 3]), "same text"),
        (([1], ["1"]), "same text"),
        ((np.array([1]), np.array([2]), {"1": "a"}), "same text"),
        (([1, None], [2, 3]), "missing"),
        ((pd.Series([1, None]), [2, 3]), "missing"),
        (([1.5], [2]), "1.5 is not an id"),
        ((np.array([1.5]), [2]), "1.5 in row 0"),
        ((np.array([2.0**60]), [2]), "not an id"),
        (([[1]], [2]), "hashable"),
        (([1], [2, 3]), "1 sources, but 2 targets"),
        (([1], [2], None, ["a", "b"]), "2 edge labels"),
        (("ab", "cd"), "must be a sequence"),
        ((np.eye(2), [1, 2]), "one column"),
    ],
)
def test_bad_columns(arguments, message):
    with pytest.raises(InputError, match=message):
        inbound.share_from_edges(*arguments)


def test_from_networkx_and_igraph():
    graph = nx.MultiDiGraph([("a", "b", {"r": "x"}), ("a", "b", {"r": "y"}), ("b", "a", {})])
    graph.add_node("c", kind=7)
    other = igraph.Graph.from_networkx(graph, vertex_attr_hashable="name")
    for function, g in ((inbound.share_from_networkx, graph), (inbound.share_from_igraph, other)):
        share = function(g, "kind", "r")
        assert edges_of(share) == parse("a-b-x a-b-y b-a-")
        assert labels_of(share) == parse("a- b- c-7")
        assert share.directed
        with pytest.raises(InputError, match="no vertex has the attribute 'type'"):
            function(g, "type")
    assert edges_of(inbound.share_from_igraph(igraph.Graph(3, [(0, 2)]))) == [("0", "2")]


def test_from_scipy():
    matrix = scipy.sparse.coo_array(([1, 0, 5], ([0, 1, 1], [1, 2, 0])), shape=(4, 4))
    share = inbound.share_from_scipy(matrix, {3: "a"})
    assert edges_of(share) == parse("0-1 1-0")
    assert labels_of(share) == parse("0- 1- 2- 3-a")
    assert (share.directed, share.mirrored) == (False, True)
    assert inbound.share_from_scipy(scipy.sparse.triu(matrix)).directed
    for arguments in ((matrix, ["a"]), (matrix, {4: "a"}), (matrix.tocsr()[:2],)):
        with pytest.raises(InputError):
            inbound.share_from_scipy(*arguments)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_from_dataframe(kind):
    frame = kind({"kind": ["x", "y"], "To": [2, 3], "From": [1, 2]})
    assert edges_of(inbound.share_from_dataframe(frame)) == parse("1-2 2-3")
    assert edges_of(inbound.share_from_dataframe(frame, "to", 2, "kind")) == parse("2-1-x 3-2-y")
    with pytest.raises(InputError, match="no column is called 'a'"):
        inbound.share_from_dataframe(frame, "a", "To")


def test_the_way_back():
    vertices = pa.table({"id": ["c", "a", "b"], "label": ["x", None, "y"], "roles": [["p"], ["q"], []]})
    edges = pa.table({"source": ["a", "b"], "target": ["b", "a"], "label": ["r", "s"]})
    arcs, multi = (outbound.to_networkx(vertices, edges, directed) for directed in (True, False))
    assert (type(arcs), type(multi)) == (nx.DiGraph, nx.MultiGraph)
    assert arcs.nodes["c"] == {"label": "x", "roles": ["p"]}
    assert sorted(multi.edges(data="label")) == [("a", "b", "r"), ("a", "b", "s")]
    other = outbound.to_igraph(vertices, edges, True)
    assert (other.vs["name"], other.es["label"]) == (["c", "a", "b"], ["r", "s"])
    assert other.get_edgelist() == [(1, 2), (2, 1)]
    assert outbound.to_scipy(vertices, edges, False).toarray().tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    assert outbound.to_scipy(vertices, edges[:1], True).nnz == 1
    assert outbound.to_scipy(vertices[:0], edges[:0], False).shape == (0, 0)
    assert outbound.to_igraph(vertices[:0], edges[:0], False).vcount() == 0
