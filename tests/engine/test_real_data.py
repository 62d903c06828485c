"""Published counts and other programs' answers, on the real graphs in GPM_DATA."""

import csv
import itertools
import tarfile

import compare
import duckdb
import pytest
from launch import on_ranks

import gpm


def unpacked(archive, folder):
    with tarfile.open(archive) as members:
        members.extractall(folder, filter="data")
    return folder


def published(path):
    """Lines name a query first and its mappings last."""
    rows = (line.replace(":", " ").split() for line in path.read_text().splitlines())
    return {row[0].removesuffix(".graph"): int(row[-1]) for row in rows if row}


@pytest.mark.parametrize(
    ("name", "graph", "sizes", "queries"),
    [("hprd", "HPRD", ("16",), 200), ("yeast", "yeast", ("4", "8"), 600)],
)
def test_query_sets_give_their_published_counts(data, tmp_path, name, graph, sizes, queries):
    folder = unpacked(data / "labelled" / f"{name}-queries.tar.gz", tmp_path)
    expected = published(data / "labelled" / f"{name}-mappings.txt")
    expected = {query: count for query, count in expected.items() if query.split("_")[2] in sizes}
    assert len(expected) == queries
    graph = gpm.load(data / "labelled" / f"{graph}.graph")
    assert {query: graph.count(folder / f"{query}.graph").mappings for query in expected} == expected


def check_expected_rows(table):
    with open(table) as rows:
        for name, vertices, edges, triangles in list(csv.reader(rows, delimiter="\t"))[1:]:
            graph = gpm.load(table.removesuffix("expected.tsv") + name, directed=False)
            assert graph.num_vertices == int(vertices), name
            assert edges == "-" or graph.num_edges == int(edges), name
            assert graph.count("triangle").matches == int(triangles), name


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_file_has_its_expected_triangles(data, ranks):
    on_ranks(ranks, check_expected_rows, str(data / "expected.tsv"))


@pytest.mark.parametrize(
    "arcs",
    [
        [("a", "_hypernym", "b"), ("b", "_hypernym", "c"), ("a", "_derivationally_related_form", "d")],
        [("a", "_has_part", "b"), ("a", "_hypernym", "c"), ("b", "_hypernym", "c")],
        [
            ("a", "_hypernym", "b"),
            ("c", "_hypernym", "d"),
            ("a", "_derivationally_related_form", "c"),
            ("b", "_derivationally_related_form", "d"),
        ],
    ],
)
def test_directed_labelled_patterns_agree_with_sql_joins(data, tmp_path, arcs):
    triples = unpacked(data / "knowledge" / "WN18RR.tar.gz", tmp_path) / "train.txt"
    database = duckdb.connect()
    read = "read_csv(?, delim='\t', header=false, all_varchar=true, names=['s', 'r', 't'])"
    database.execute(f"CREATE TABLE arc AS SELECT DISTINCT * FROM {read}", [str(triples)])
    columns, conditions = {}, []
    for i, (source, relation, target) in enumerate(arcs):
        conditions.append(f"e{i}.r = '{relation}'")
        for name, column in ((source, f"e{i}.s"), (target, f"e{i}.t")):
            conditions.append(f"{column} = {columns.setdefault(name, column)}")
    conditions += [
        f"{one} <> {other}" for one in columns.values() for other in columns.values() if one < other
    ]
    tables = ", ".join(f"arc e{i}" for i in range(len(arcs)))
    rows = database.execute(
        f"SELECT {', '.join(columns.values())} FROM {tables} WHERE {' AND '.join(conditions)}"
    ).fetchall()
    assert rows

    graph = gpm.load(triples, directed=True, columns="0,2,1")
    pattern = ", ".join(f"({source})-[:{relation}]->({target})" for source, relation, target in arcs)
    place = list(columns).index
    edges = {
        (row[place(source)], row[place(target)], relation)
        for row in rows
        for source, relation, target in arcs
    }
    for route in ("auto", "never"):
        assert graph.count(pattern, consolidate=route).mappings == len(rows)
        solution = graph.prune(pattern, consolidate=route)
        assert {tuple(row.values()) for row in solution.edges.to_pylist()} == edges


def test_a_dense_pattern_looks_for_twins_although_its_estimate_is_low(data):
    """A clique of ten, and two more vertices at three of those. Without twins it takes seconds."""
    edges = [*itertools.combinations(range(10), 2), *itertools.product((3, 7, 8), (10, 11))]
    pattern = gpm.Pattern.from_parts(range(12), [13, 13, 7, 9, 7, 7, 7, 9, 9, 7, 33, 33], edges)
    search = compare.search_of(gpm.load(data / "labelled" / "human.graph"), pattern)
    assert search.count() == (8_894_156_308_632_000, True)
    assert search.plans[-1].steps[-1].terms[0].order.twins
