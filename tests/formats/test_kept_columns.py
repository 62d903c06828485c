"""Attributes, tables of nodes and Neo4j import folders, from files and libraries."""

import collections
import datetime
import gzip
import json
import os
import tarfile
from pathlib import Path
from unittest import mock

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from files import parquet, save
from launch import on_ranks

import gpm
from gpm.io.text import source
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table

pytestmark = pytest.mark.filterwarnings("ignore:.*without a label")

TEXT, NOON = pa.large_string(), datetime.datetime(2024, 1, 2, 12)
UTC_NOON = NOON.replace(tzinfo=datetime.UTC)
INFERRED = {  # name: the cell of most rows, that of the last, the type, and their values
    "whole": ("7", "-8", pa.int64(), 7, -8),
    "gaps": ("", "3", pa.int64(), None, 3),
    "real": ("7", "1.5e3", pa.float64(), 7.0, 1500.0),
    "code": ("7", "007", TEXT, "7", "007"),
    "price": ("1.50", "NA", pa.float64(), 1.5, None),
    "spoiled": ("1.50", "ask", TEXT, "1.50", "ask"),
    "phone": ("4412", "+4412", TEXT, "4412", "+4412"),
    "huge": ("1", "9" * 20, TEXT, "1", "9" * 20),
    "inexact": ("0.5", "9007199254740993", TEXT, "0.5", "9007199254740993"),
    "hex": ("1", "0x1F", TEXT, "1", "0x1F"),
    "flag": ("true", "FALSE", pa.bool_(), True, False),
    "not_flag": ("1", "true", TEXT, "1", "true"),
    "day": ("2024-01-02", "", pa.date32(), NOON.date(), None),
    "no_day": ("2024-01-02", "2024-02-30", TEXT, "2024-01-02", "2024-02-30"),
    "time": ("2024-01-02", "2024-01-02 12:00", pa.timestamp("us"), NOON.replace(hour=0), NOON),
    "zoned": (
        "2024-01-02T12:00:00Z",
        "2024-01-02T13:00:00+01:00",
        pa.timestamp("us", "UTC"),
        UTC_NOON,
        UTC_NOON,
    ),
    "nothing": ("", "", TEXT, None, None),
    "quoted": ("x", '"=a,""b""\nc"', TEXT, "x", '=a,"b"\nc'),
}


def tables(graph):
    vertices, edges = (allgather_table(table, world()) for table in graph.to_arrow())
    return vertices.sort_by("id").to_pydict(), edges.to_pydict()


def check_inference(folder):
    lines = [f"{i % 5},{5 + i}," + ",".join(cells[i == 59] for cells in INFERRED.values()) for i in range(60)]
    header = ",".join(["source", "target", *INFERRED])
    text = "\n".join([header, *lines[:30], header, ",9,1", *lines[30:]])
    for name, content in (("a.csv", text), ("a.csv.gz", gzip.compress(text.encode()))):
        with mock.patch.object(source, "BLOCK_BYTES", 500):
            graph = gpm.load(save(folder, name, content), attributes=True, skip_incomplete=True)
        assert graph.edge_attributes == {name: case[2] for name, case in INFERRED.items()}
        edges = tables(graph)[1]
        assert edges["target"] == list(range(5, 65))
        for column, (*_, usual, last) in INFERRED.items():
            assert edges[column] == [usual] * 59 + [last], column
        assert any("'spoiled' is text, because 'ask'" in note for note in graph.report.notes)


def check_shards_and_nodes(folder):
    # The large shard is read first, and by all ranks.
    save(
        folder, "shards/0.parquet", parquet(source=[1], target=[2], n=pa.array([1], pa.int8()), t=pa.nulls(1))
    )
    many = {"source": [2] * 900, "target": [1] * 900, "n": np.arange(900) + 0.5, "t": ["x"] * 900}
    save(folder, "shards/1.parquet", parquet(group=100, **many))
    nodes = [
        save(folder, "people.csv", "name,id,label,zip\nAnn,1,person,10115\nBo,3,,\n"),
        save(folder, "firms.parquet", parquet(id=[2], labels=[["firm", "bank"]], zip=["01067"], size=[9])),
        save(folder, "others.txt", "id\n4\n"),
    ]
    graph = gpm.load(f"{folder}/shards", nodes=nodes, directed=True, attributes=True)
    vertices, edges = tables(graph)
    assert (edges["n"], edges["t"]) == ([1, *many["n"]], [None, *many["t"]])
    assert vertices == {
        "id": [1, 2, 3, 4],
        "label": ["person", "bank;firm", None, None],
        "name": ["Ann", None, "Bo", None],
        "zip": ["10115", "01067", None, None],
        "size": [None, 9, None, None],
    }
    assert (graph.num_edges, graph.report.repeats_kept, graph.report.repeats_merged) == (2, 899, 0)
    plain = gpm.load(f"{folder}/shards", nodes=nodes, directed=True)
    assert plain._dataset.attributes is None and plain.labels == {"bank": 1, "firm": 1, "person": 1}
    assert plain._dataset.unkept_columns == ("n", "t", "name", "zip", "size")
    assert {str(path) for path in nodes} < set(plain._dataset.inputs)
    with pytest.raises(gpm.InputError, match="no attribute 'age' to keep: there are 'n', 't', 'name'"):
        gpm.load(f"{folder}/shards", nodes=nodes, attributes=["n", "age"])


def example_network():
    network = nx.MultiDiGraph()
    network.add_nodes_from([(0, {"type": "a", "zip": "007", "age": 3}), (1, {"type": "b", "zip": "12"})])
    network.add_node(2, type="a", age=4)
    for amount in range(12):
        network.add_edge(0, 1 + amount // 9, amount=amount / 2, **({"note": 'é"<'} if amount == 5 else {}))
    return network


def check_example(graph):
    vertices, edges = tables(graph)
    assert vertices["label"] == ["a", "b", "a"]
    assert (vertices["zip"], vertices["age"]) == (["007", "12", None], [3, None, 4])
    assert (edges["target"], edges["amount"]) == ([1] * 9 + [2] * 3, [amount / 2 for amount in range(12)])
    assert edges["note"] == [None] * 5 + ['é"<'] + [None] * 6


def check_documents(folder):
    network = example_network()
    texts = {
        "graphml": "\n".join(nx.generate_graphml(network)),
        "gml": "\n".join(nx.generate_gml(network)),
        "gexf": "\n".join(nx.generate_gexf(network)),
        "json": json.dumps(nx.node_link_data(network, edges="links")),
    }
    for suffix, text in texts.items():
        with mock.patch.object(source, "BLOCK_BYTES", 300):
            check_example(gpm.load(save(folder, f"a.{suffix}", text), label_column="type", attributes=True))
    mixed = """<graphml><key id="k" for="edge" attr.name="ok" attr.type="boolean">
        <default>false</default></key><graph edgedefault="undirected">
        <edge source="1" target="2"><data key="k">true</data></edge>
        <edge source="3" target="2" directed="true"/></graph></graphml>"""
    edges = tables(gpm.load(save(folder, "mixed.graphml", mixed), attributes=True))[1]
    assert edges == {"source": [1, 3, 2], "target": [2, 2, 1], "ok": [True, False, True]}


def check_listed_from_both_ends(folder):
    path = save(folder, "a.adj", "0 a 1 1 2\n1 a 0 0 2\n2 b 0 1 1\n")
    graph = gpm.load(path, format="adjacency", attributes=[])
    assert tables(graph)[1] == {"source": [0, 0, 0, 2, 2], "target": [1, 1, 2, 1, 1]}
    assert (graph.num_edges, graph.report.repeats_kept) == (3, 2)


def check_neo4j(folder):
    people = "id:ID(Person),zip:string,age:int,tags:int[],x:IGNORE,:LABEL\n"
    people += "1,10,30,1;2,x,Person;Admin\n2,,,,,Person\n"
    save(folder, "import/people.csv", people)
    save(folder, "import/City.csv", ":ID(City)\n1\n2\n")
    save(folder, "import/Person_lives_in_City_0.csv", ":START_ID(Person)|:END_ID(City)|type\n1|1|a;b\n")
    save(folder, "import/is_fan_of.csv", "sep=,\n:START_ID(Person),:END_ID(Person)\n1,2\n")
    save(
        folder,
        "import/other.csv",
        ":START_ID(Person),since:date,:END_ID(Person),:TYPE\n2,2024-01-02,1,KNOWS\n",
    )
    graph = gpm.load(f"{folder}/import", attributes=True)
    vertices, edges = tables(graph)
    assert graph.directed and graph.labels == {"Admin": 1, "City": 2, "Person": 2}
    assert vertices == {
        "id": ["City:1", "City:2", "Person:1", "Person:2"],
        "label": ["City", "City", "Admin;Person", "Person"],
        "zip": [None, None, "10", None],
        "age": [None, None, 30, None],
        "tags": [None, None, [1, 2], None],
    }
    assert edges == {
        "source": ["Person:1", "Person:1", "Person:2"],
        "target": ["City:1", "Person:2", "Person:1"],
        "label": ["lives_in", "is_fan_of", "KNOWS"],
        "type": ["a;b", None, None],
        "since": [None, None, NOON.date()],
    }
    one_space = gpm.load([f"{folder}/import/{name}.csv" for name in ("people", "other")], directed=False)
    assert tables(one_space)[0]["id"] == [1, 2] and not one_space.directed
    save(folder, "import/people.csv", people.replace("30", "old"))
    with pytest.raises(gpm.InputError, match=r"people.csv: column 'age' is declared as int.*'old'"):
        gpm.load(f"{folder}/import", attributes=True)
    save(folder, "import/rest.csv", "3,4\n")
    with pytest.raises(gpm.InputError, match=r"rest\.csv is among Neo4j import files"):
        gpm.load(f"{folder}/import")


CHECKS = [check_inference, check_shards_and_nodes, check_documents, check_listed_from_both_ends, check_neo4j]


@pytest.mark.parametrize("check", CHECKS)
def test_files(tmp_path, check):
    check(tmp_path)


def check_all(folder):
    for check in CHECKS:
        check(folder)


def test_files_on_three_ranks(tmp_path):
    on_ranks(3, check_all, str(tmp_path))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("account,type\na,x;y\nb,z\n", {}, {"label": [None, None], "type": ["x;y", "z"]}),
        ("account,type\na,x;y\nb,z\n", {"label_column": "type"}, {"label": ["x;y", "z"]}),
        ("Accounts\n\niban,city\na,Bonn\nb,Rom\n", {}, {"label": [None, None], "city": ["Bonn", "Rom"]}),
        (
            ",city,key\n0,Bonn,a\n1,Rom,b\n",
            {"id_column": "key"},
            {"label": [None, None], "city": ["Bonn", "Rom"]},
        ),
        ("id;n;m\na;1,25;1,250\nb;2;2\n", {}, {"label": [None, None], "n": [1.25, 2], "m": ["1,250", "2"]}),
        ("id,n,n\na,1,2\nb,3\n", {}, {"label": [None, None], "n": [1, 3], "n_": [2, None]}),
        (
            'id;n;"m "\na;1.25;1.250\nb;2;2\n',
            {},
            {"label": [None, None], "n": [1.25, 2], "m": ["1.250", "2"]},
        ),
        ("sum,account\n1.5,a\n2.5,b\n", {}, {"label": [None, None], "sum": [1.5, 2.5]}),
        ("id,n:int\na,3.0\nb,\n,4\n", {"skip_incomplete": True}, {"label": [None, None], "n": [3, None]}),
        ("a 5\nb 6\n", {}, {"label": [None, None], "column1": [5, 6]}),
        ("a\nb\n", {}, {"label": [None, None]}),
    ],
)
def test_tables_of_nodes(tmp_path, text, options, expected):
    edges, nodes = save(tmp_path, "edges.csv", "source,target\na,b\n"), save(tmp_path, "nodes.csv", text)
    assert tables(gpm.load(edges, nodes=nodes, attributes=True, **options))[0] == {
        "id": ["a", "b"],
        **expected,
    }


def test_bad_nodes(tmp_path):
    edges = save(tmp_path, "edges.csv", "source,target\na,b\n")
    for nodes, problem in (
        (save(tmp_path, "empty.csv", ""), "empty.csv: there are no nodes"),
        (save(tmp_path, "twice.csv", "id,n\na,1\na,2\n"), "vertex 'a' has two values of 'n'"),
        (pa.table({"id": ["a"]}), "pass it as `nodes` to Graph.from_dataframe"),
    ):
        with pytest.raises(gpm.InputError, match=problem):
            gpm.load(edges, nodes=nodes, attributes=True)


def test_the_label_is_an_attribute_only_by_name(tmp_path):
    path = save(tmp_path, "a.csv", "source,target,type,n\n1,2,x,5\n")
    assert list(gpm.load(path, attributes=True).edge_attributes) == ["n"]
    assert tables(gpm.load(path, attributes=["type"]))[1] == {
        "source": [1],
        "target": [2],
        "label": ["x"],
        "type": ["x"],
    }


def test_libraries():
    network = example_network()
    check_example(gpm.Graph.from_networkx(network, "type", attributes=True))
    check_example(gpm.Graph.from_igraph(igraph.Graph.from_networkx(network), "type", attributes=True))
    matrix = scipy.sparse.csr_array([[0, 2.5, 0], [2.5, 0, 1], [0, 1, 0]])
    edges = tables(gpm.Graph.from_scipy(matrix, attributes=True))[1]
    assert edges == {"source": [0, 1], "target": [1, 2], "weight": [2.5, 1]}

    frame = pd.DataFrame({"a": [1, None, 2], "b": [2, 3, 3], "n": [0.5, 1, None], "mixed": [1, 2, True]})
    frame["kind"], frame["time"] = pd.Categorical(["x", "y", "z"]), pd.Series([NOON] * 3)
    nodes = pd.DataFrame({"label": [["p", "q"], "p"], "age": [3, 4]}, pd.Index([1, 2], name="key"))
    graph = gpm.Graph.from_dataframe(frame, "a", "b", nodes=nodes, attributes=True, skip_incomplete=True)
    vertices, edges = tables(graph)
    assert vertices == {"id": [1, 2, 3], "label": ["p;q", "p", None], "age": [3, 4, None]}
    assert list(edges.values())[2:] == [[0.5, None], ["1", "True"], ["x", "z"], [NOON, NOON]]
    nodes = pl.DataFrame({"id": [1, 2], "label": [["p", "q"], []], "name": ["x", None]}).lazy()
    vertices, _ = tables(gpm.Graph.from_edges([1], [2], nodes=nodes, attributes=["name"]))
    assert vertices == {"id": [1, 2], "label": ["p;q", None], "name": ["x", None]}


def test_lsqb_example_loads_as_it_is(tmp_path):
    archive = Path(os.environ.get("GPM_DATA", "")) / "lsqb" / "example.tar.gz"
    if not archive.is_file():
        pytest.skip("no LSQB example under GPM_DATA")
    with tarfile.open(archive) as tar:
        tar.extractall(tmp_path, filter="data")
    vertices, edges = collections.Counter(), collections.Counter()
    for path in tmp_path.rglob("*.csv"):
        words = path.stem.split("_")
        (edges if words[1:] else vertices)[words[len(words) // 2]] += len(path.read_text().split()) - 1
    graph = gpm.load(tmp_path)
    assert graph.directed and graph.labels == vertices and not graph.report.warnings
    assert collections.Counter(tables(graph)[1]["label"]) == edges
