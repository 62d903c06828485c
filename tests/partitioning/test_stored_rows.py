"""Stores keep attributes, repeated edges and several labels, on any ranks."""

import json
from pathlib import Path

import pytest
from launch import on_ranks
from test_rows import VALUES, random_graph, whole

import gpm
from gpm.partition.attributes import IfPresent
from gpm.partition.comm import world

pytestmark = pytest.mark.filterwarnings("ignore:.*without a label")

SEEDS = (0, 1, 2)


def contents(graph):
    vertices, edges = whole(graph)
    return sorted(vertices, key=repr), edges


def prints(graph):
    return graph._dataset.fingerprint(), graph._dataset.attributes_fingerprint(VALUES, VALUES)


def write(folder):
    for seed in SEEDS:
        random_graph(seed)[0].save(f"{folder}/{seed}-{world().size}")


def check_opening(folder):
    for seed in SEEDS:
        expected = random_graph(seed)[0]
        vertices, edges = contents(expected)
        for path in sorted(Path(folder).glob(f"{seed}-*")):
            graph = gpm.load(path)
            assert contents(graph) == (vertices, edges) and prints(graph) == prints(expected)
            assert (graph.report, graph.labels) == (expected.report, expected.labels)

            other = gpm.load(path, labels="degree", directed=False)
            unlabelled = [[row | {"label": None} for row in rows] for rows in (contents(other)[0], vertices)]
            assert sorted(unlabelled[0], key=repr) == sorted(unlabelled[1], key=repr)
            assert contents(other)[1] == edges and len(edges) == other.num_edges + other.report.repeats_kept

            some = gpm.load(path, attributes=IfPresent(frozenset({"day", "other"})))
            assert list(some.edge_attributes) == ["day"] == list(some.vertex_attributes)
            assert [row["day"] for row in whole(some)[1]] == [row["day"] for row in edges]
            assert set(some._dataset.unkept_columns) == set(VALUES) - {"day"}
            none = gpm.load(path, attributes=False)
            assert none._dataset.attributes is None and none._dataset.fingerprint() == prints(graph)[0]
            assert (none.report.repeats_merged, none.report.repeats_kept) == (graph.report.repeats_kept, 0)
            with pytest.raises(gpm.InputError, match="no attribute 'other' to keep"):
                gpm.load(path, attributes=["other"])


def write_and_open(folder):
    write(folder)
    check_opening(folder)
    few = gpm.Graph.from_edges(
        [1][: world().rank == 0], [2][: world().rank == 0], attributes={"n": ["x"][: world().rank == 0]}
    )
    few.save(f"{folder}/few")
    for options in ({}, {"labels": "none"}):  # some ranks have no rows
        assert whole(gpm.load(f"{folder}/few", **options))[1] == [{"source": 1, "target": 2, "n": "x"}]


def test_stores_open_on_any_ranks(tmp_path):
    write(tmp_path)
    on_ranks(3, write_and_open, str(tmp_path))
    check_opening(tmp_path)


def test_only_what_needs_it_is_version_2(tmp_path):
    def version(**options):
        gpm.Graph.from_edges([0, 0], [1, 1], **options).save(tmp_path / "store")
        return json.loads((tmp_path / "store" / "manifest.json").read_text())["version"]

    assert [version(attributes=[]), version(labels=[["a", "b"], "a"]), version(labels=[["a"], "b"])] == [
        2,
        2,
        1,
    ]
    with pytest.warns(gpm.GpmWarning, match="built without attributes, so its repeated edges are merged"):
        assert gpm.load(tmp_path / "store", attributes=True).edge_attributes == {}
    with pytest.raises(gpm.InputError, match="is a store, which has its nodes"):
        gpm.load(tmp_path / "store", nodes="nodes.csv")


def test_damage_to_any_file_is_found(tmp_path):
    random_graph(1)[0].save(tmp_path / "store")
    for path in sorted((tmp_path / "store").glob("part-*")):
        data = path.read_bytes()
        for damaged in (data[:-1], data[:-1] + bytes([data[-1] ^ 1])):
            path.write_bytes(damaged)
            with pytest.raises(gpm.InputError, match=f"damaged: {path.name}"):
                gpm.load(tmp_path / "store")
        path.write_bytes(data)
