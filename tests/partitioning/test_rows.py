"""Kept attributes and several labels, against the rows that went in."""

import datetime
import decimal
import random

import numpy as np
import pyarrow as pa
import pytest
from launch import on_ranks

import gpm
from gpm.partition.attributes import IfPresent
from gpm.partition.comm import ALONE, world
from gpm.partition.tables import allgather_table

pytestmark = pytest.mark.filterwarnings("ignore:.*without a label")

DAY = datetime.date(2024, 2, 29)
VALUES = {  # name: (type given, type kept, values)
    "count": (pa.int8(), pa.int64(), [1, -7, 100]),
    "share": (pa.float32(), pa.float32(), [0.5, -2.0]),
    "price": (pa.decimal128(9, 2), pa.decimal128(9, 2), [decimal.Decimal("123.45"), decimal.Decimal("0.07")]),
    "text": (pa.dictionary(pa.int8(), pa.string()), pa.large_string(), ["007", "", "é;=1"]),
    "flag": (pa.bool_(), pa.bool_(), [True, False]),
    "day": (pa.date64(), pa.date32(), [DAY]),
    "time": (pa.timestamp("ms"), pa.timestamp("ms"), [datetime.datetime(2024, 1, 2, 3, 4)]),
    "tags": (pa.list_(pa.int64()), pa.list_(pa.int64()), [[], [1, 2]]),
}


def random_values(rng):
    return {name: rng.choice([None, *values]) for name, (_, _, values) in VALUES.items()}


def table_of(rows, keys):
    """A column without values has no type, as a rank with few rows may find."""
    columns = {key: pa.array([row[key] for row in rows]) for key in keys}
    for name, (kind, _, _) in VALUES.items():
        values = [row[name] for row in rows]
        columns[name] = pa.array(values, kind if any(value is not None for value in values) else None)
    return pa.table(columns)


def whole(graph):
    return [allgather_table(table, world()).to_pylist() for table in graph.to_arrow()]


def random_graph(seed):
    """The graph from uneven slices, the same from all rows on one rank, and those rows."""
    rng, comm = random.Random(seed), world()
    pool = [f"v{i}" for i in range(9)] if seed % 2 else [2**40 * (seed % 4) + i for i in range(9)]
    edges = [
        {
            "source": rng.choice(pool[:7]),
            "target": rng.choice(pool[:7]),
            "label": rng.choice(["x", "y", None]),
        }
        | random_values(rng)
        for _ in range(rng.choice([30, 60]))
    ]
    edges.append({**edges[0], "target": edges[0]["source"], "label": "a loop alone"})
    labels = [None, [], ["b"], ["b", "a10", "a9", "b"], ["a;b"], ["b", "a"]]
    nodes = [{"id": v, "label": rng.choice(labels)} | random_values(rng) for v in pool[1:]]

    def mine(rows):
        cuts = [0, *sorted(rng.choice([0, 1, len(rows) // 2]) for _ in range(comm.size - 1)), len(rows)]
        return rows[cuts[comm.rank] : cuts[comm.rank + 1]]

    def make(edges, nodes, comm):
        frame, nodes = table_of(edges, ["source", "target", "label"]), table_of(nodes, ["id", "label"])
        options = {"directed": seed % 3 > 0, "nodes": nodes, "attributes": True, "comm": comm}
        return gpm.Graph.from_dataframe(frame, "source", "target", "label", **options)

    return make(mine(edges), mine(nodes), comm), make(edges, nodes, ALONE), edges, nodes


def check_random_rows():
    for seed in range(8):
        graph, alone, edges, nodes = random_graph(seed)
        dataset, comm = graph._dataset, world()
        kinds = {name: kind for name, (_, kind, _) in VALUES.items()}
        assert graph.edge_attributes == kinds == graph.vertex_attributes
        vertices, rows = whole(graph)
        assert rows == [edge for edge in edges if edge["source"] != edge["target"]]
        assert len(rows) == graph.num_edges + graph.report.repeats_kept and not graph.report.repeats_merged
        assert abs(len(dataset.attributes.sources) - len(edges) / comm.size) < 1

        by_id = {vertex["id"]: vertex for vertex in vertices}
        for node in nodes:
            label = ";".join(name for name in ("a", "a9", "a10", "a;b", "b") if name in (node["label"] or ()))
            assert by_id[node["id"]] == node | {"label": label or None}
        everyones = [name for node in nodes for name in set(node["label"] or ())]
        assert graph.labels == {name: everyones.count(name) for name in everyones}

        rng = np.random.default_rng([seed, comm.rank])
        numbers, positions = (
            rng.integers(size, size=7 * comm.rank + seed) for size in (len(edges), len(by_id))
        )
        ids = dataset.directory.lookup(positions).to_pylist()
        for name in VALUES:
            assert dataset.edge_values(name, numbers).to_pylist() == [edges[n][name] for n in numbers]
            assert dataset.vertex_values(name, positions).to_pylist() == [by_id[v][name] for v in ids]
        assert dataset.fingerprint() == alone._dataset.fingerprint()
        assert dataset.attributes_fingerprint(VALUES, VALUES) == alone._dataset.attributes_fingerprint(
            VALUES, VALUES
        )


def check_ranks_that_differ():
    comm = world()
    amount = [pa.array([1]), pa.array([2.5]), pa.array([None], pa.string())][comm.rank]
    graph = gpm.Graph.from_edges([comm.rank], [9], attributes={"amount": amount})
    assert [row["amount"] for row in whole(graph)[1]] == [1, 2.5, None][: comm.size]

    graph = gpm.Graph.from_edges([1, 1], [2, 2], attributes={"amount": [5, 6]})
    assert [row["amount"] for row in whole(graph)[1]] == [5, 6] and graph.report.repeats_kept == 1
    assert bool(graph.report.warnings) == (comm.size > 1)

    nodes = [pa.table({"id": [1], "age": [30]}), pa.table({"id": [1], "age": [31]})]
    with pytest.raises(gpm.InputError, match="vertex 1 has two values of 'age', 30 and 31"):
        gpm.Graph.from_edges([1], [2], nodes=nodes, attributes=True)


def check_all():
    check_random_rows()
    check_ranks_that_differ()


def test_rows_on_one_rank():
    check_all()


def test_rows_on_three_ranks():
    on_ranks(3, check_all)


def test_which_columns_are_kept():
    frame = pa.table({"a": [1, 1], "b": [2, 2], "source": ["web", "app"], "n": [1, 2]})
    nodes = pa.table({"key": [1, 2, 3], "id": ["x", "y", "z"], "roles": [7, 8, 9]})

    def make(attributes):
        return gpm.Graph.from_dataframe(frame, "a", "b", nodes=nodes, id_column="key", attributes=attributes)

    vertices, edges = make(True).to_arrow()
    assert vertices.column_names == ["id", "label", "id_", "roles_"] and len(vertices) == 3
    assert edges.to_pydict() == {"source": [1, 1], "target": [2, 2], "source_": ["web", "app"], "n": [1, 2]}
    assert make([]).to_arrow()[1].to_pydict() == {"source": [1, 1], "target": [2, 2]}
    some = make(IfPresent(frozenset({"n", "id", "other"})))
    assert list(some.edge_attributes) == ["n"] and some._dataset.unkept_columns == ("source", "id_", "roles")
    for nothing in (None, False):
        plain = make(nothing)
        assert (
            plain._dataset.attributes is None and plain.num_vertices == 3 and plain.report.repeats_merged == 1
        )
        assert plain._dataset.fingerprint() == some._dataset.fingerprint()
    with pytest.raises(gpm.InputError, match="no attribute 'm' to keep: there are 'source', 'n', 'id_'"):
        make(["m"])
    with pytest.raises(gpm.InputError, match="attributes must be True, False or a list"):
        make(3)


def test_tables_of_nodes_add_up():
    nodes = [
        pa.table({"id": [1, 2], "age": [30, None]}),
        pa.table({"id": [2, 1], "age": [4, 30], "x": ["a", "b"]}),
    ]
    graph = gpm.Graph.from_edges([1], [3], nodes=nodes, attributes=True)
    rows = graph.to_arrow()[0].sort_by("id").to_pydict()
    assert (rows["age"], rows["x"]) == ([30, 4, None], ["b", "a", None])
    assert graph.report.notes[-1].endswith("whose attributes are null: 1") and not graph.report.warnings
    with pytest.warns(gpm.GpmWarning, match="is the column of ids the right one"):
        gpm.Graph.from_edges([7], [8], nodes=nodes, attributes=True)


def test_fingerprints_tell_values_and_sets_apart():
    def of(values, names=("n",), ends=(2, 3)):
        graph = gpm.Graph.from_edges([1, 1], ends, attributes={"n": values})
        return graph._dataset.attributes_fingerprint([], names)

    assert len({of([0, 1]), of([1, 0]), of([None, 1]), of([0.0, 1.0]), of([0, 1], ends=(3, 2))}) == 5
    assert of([0, 1], []) == of([5, 6], [])
    single, several = (gpm.Graph.from_edges([0], [1], labels=[label, "c"]) for label in ("a;b", ["b", "a"]))
    assert single._dataset.label_names == several._dataset.label_names == ["a;b", "c"]
    assert single._dataset.fingerprint() != several._dataset.fingerprint()
    assert (single.labels, several.labels) == ({"a;b": 1, "c": 1}, {"a": 1, "b": 1, "c": 1})


def test_later_changes_to_an_array_do_not_reach_the_graph():
    amounts = np.array([5, 6])
    graph = gpm.Graph.from_edges([1, 2], [2, 3], attributes={"amount": amounts})
    amounts[:] = 0
    assert graph.to_arrow()[1]["amount"].to_pylist() == [5, 6]
