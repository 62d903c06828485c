"""Written files: text survives, output is whole or absent, and other files are left alone."""

import csv
import datetime
import decimal
import errno
import json
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpm
from gpm.io.libraries import outbound
from gpm.io.writers import rows as write
from gpm.io.writers import text as write_text
from gpm.partition.comm import ALONE
from gpm.wording import printable, table_lines

TEXTS = [
    "007",
    "7",
    'say "hi"',
    "a,b",
    "two\nlines",
    "cr\r",
    " pad ",
    "=1+1",
    "#x",
    "\\n",
    "\x1b[2J",
    "é漢\u2028",
]


def written(path, table, numbers=()):
    batches = [table.slice(0, 1), table.slice(0, 0), table.slice(1)]
    write.OutgoingRows(table.schema, batches, ALONE, numbers).to_file(path, write.format_of(path))
    return path


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def solution():
    return gpm.Graph.from_edges(TEXTS[1:], TEXTS[:-1], dict.fromkeys(TEXTS, "<b>$x$")).prune(
        "(`a|b`)--(`<i>`)"
    )


def test_text_survives_every_format(tmp_path):
    table = pa.table({'odd, "name"': [*TEXTS, ""], "n": [2**63 - 1 - i for i in range(len(TEXTS) + 1)]})
    assert pq.read_table(written(tmp_path / "t.parquet", table)) == table
    lines = written(tmp_path / "t.jsonl", table).read_text(encoding="utf-8").splitlines()
    assert list(map(json.loads, lines)) == table.to_pylist()
    expected = [{name: str(value) for name, value in row.items()} for row in table.to_pylist()]
    assert read_csv(written(tmp_path / "t.csv", table)) == expected


def test_nulls_lists_and_large_numbers(tmp_path):
    table = pa.table(
        {
            "label": [None, ""],
            "roles": [["a", "b|c"], ["x`y"]],
            "wide": pa.array([decimal.Decimal(10**30), decimal.Decimal(1)], pa.decimal128(38, 0)),
            "matches": [str(10**90), "2"],
        }
    )
    lines = written(tmp_path / "t.csv", table).read_text().splitlines()
    assert lines[1:] == [f",a|`b|c`,{10**30},{10**90}", '"",`x``y`,1,2']
    lines = written(tmp_path / "t.jsonl", table, ["matches"]).read_text().splitlines()
    assert [list(json.loads(line).values()) for line in lines] == [
        [None, ["a", "b|c"], 10**30, 10**90],
        ["", ["x`y"], 1, 2],
    ]


NOON = datetime.datetime(2024, 2, 29, 12)
# A column, and its cells in CSV and in JSON. A null follows each.
TYPED = [
    (pa.array([2.0, -0.1, 1e300]), ["2.0", "-0.1", "1e+300"], [2.0, -0.1, 1e300]),
    (pa.array([float("nan"), float("-inf")]), ["nan", "-inf"], [None, "-Infinity"]),
    (pa.array([True, False]), ["true", "false"], [True, False]),
    (pa.array([NOON.date()]), ["2024-02-29"], None),
    (pa.array([NOON], pa.timestamp("s", "UTC")), ["2024-02-29 12:00:00Z"], None),
    (pa.array([1], pa.timestamp("ns")), ["1970-01-01 00:00:00.000000001"], None),
    (pa.array([NOON.time()], pa.time32("s")), ["12:00:00"], None),
    (pa.array([-1500, 100_000], pa.duration("ms")), ["PT-1.5S", "PT100S"], None),
    (pa.array([b"\xff\n"]), ["ff0a"], None),
    (pa.array(["nan", 'a,"b"']).dictionary_encode(), ["nan", 'a,"b"'], None),
    (pa.array([["a", None], []], pa.large_list(pa.large_string())), ["a|", ""], [["a", None], []]),
    (pa.array([[1.0, None]], pa.list_(pa.float64(), 2)), ["[1.0, null]"], [[1.0, None]]),
    (pa.array([{"k": ['"']}]), ['{"k": ["\\""]}'], [{"k": ['"']}]),
    (
        pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8())),
        ['[{"key": "k", "value": 1}]'],
        [[{"key": "k", "value": 1}]],
    ),
    (pa.nulls(1), [""], [None]),
]


@pytest.mark.parametrize(("column", "in_csv", "in_json"), TYPED, ids=[str(case[0].type) for case in TYPED])
def test_columns_of_any_type(tmp_path, column, in_csv, in_json):
    table = pa.table({"x": pa.concat_arrays([column, pa.nulls(1, column.type)])})
    assert [row["x"] for row in read_csv(written(tmp_path / "t.csv", table))] == [*in_csv, ""]
    lines = written(tmp_path / "t.jsonl", table).read_text().splitlines()
    assert [json.loads(line)["x"] for line in lines] == [*(in_json or in_csv), None]
    assert pq.read_table(written(tmp_path / "t.parquet", table)).num_rows == table.num_rows
    assert write_text.shown_rows(table)[-1] == [None]


def test_libraries_get_attributes_and_repeated_edges():
    vertices = pa.table({"id": [1, 2], "name": ["<b>", None]})
    edges = pa.table({"source": [1, 2], "target": [2, 1], "key": [NOON, NOON]})
    graph = outbound.to_networkx(vertices, edges, directed=False)
    assert dict(graph.nodes(data=True)) == {1: {"name": "<b>"}, 2: {}}
    assert list(graph.edges(data=True)) == [(1, 2, {"key": NOON})] * 2
    assert outbound.to_scipy(vertices, edges, directed=False).toarray().tolist() == [[0, 1], [1, 0]]
    pytest.importorskip("igraph")
    graph = outbound.to_igraph(vertices, edges, directed=False)
    assert (graph.vs["name"], graph.vs["name_"], graph.es["key"]) == ([1, 2], ["<b>", None], [NOON] * 2)


def test_parquet_is_written_as_it_comes(tmp_path, monkeypatch):
    monkeypatch.setattr(write, "ROW_GROUP_BYTES", 1600)
    table = pa.table({"a": range(1000)})
    batches = (table.slice(start, 100) for start in range(0, 1000, 100))
    write.OutgoingRows(table.schema, batches, ALONE).to_file(tmp_path / "t.parquet", "parquet")
    file = pq.ParquetFile(tmp_path / "t.parquet")
    assert file.num_row_groups == 5 and file.read() == table


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_failed_listing_leaves_the_earlier_file(tmp_path, name):
    table = pa.table({"a": [1, 2]})
    written(tmp_path / name, table)
    before = contents(tmp_path)

    def batches():
        yield table.slice(1)
        raise gpm.SearchTimeout

    with pytest.raises(gpm.SearchTimeout):
        write.OutgoingRows(table.schema, batches(), ALONE).to_file(tmp_path / name, write.format_of(name))
    assert contents(tmp_path) == before


def test_a_solution_replaces_only_a_solution(tmp_path, solution):
    solution.write(tmp_path)
    assert pq.read_table(tmp_path / "vertices.parquet").to_pylist() == solution.vertices.to_pylist()
    (tmp_path / "notes.txt").write_text("mine")
    solution.write(tmp_path, format="csv")
    assert sorted(os.listdir(tmp_path)) == ["edges.csv", "notes.txt", "summary.json", "vertices.csv"]
    assert read_csv(tmp_path / "edges.csv") == solution.edges.to_pylist()
    assert {row["roles"] for row in read_csv(tmp_path / "vertices.csv")} == {"`a|b`|<i>"}


@pytest.mark.parametrize("name", ["edges.csv", "summary.json"])
def test_a_namesake_that_is_not_ours_is_refused(tmp_path, solution, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(gpm.InputError, match=name):
        solution.write(tmp_path, format="csv")
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize("shared", [False, True])
def test_a_full_disk_leaves_the_earlier_solution(tmp_path, solution, monkeypatch, shared):
    solution.write(tmp_path / "out")
    if shared:
        (tmp_path / "out" / "notes.txt").write_text("mine")
    before, rows = contents(tmp_path), write_text.csv_rows

    def full_at_the_edges(batch, *options):
        if "source" in batch.schema.names:
            raise OSError(errno.ENOSPC, "full")
        return rows(batch, *options)

    monkeypatch.setattr(write_text, "csv_rows", full_at_the_edges)
    with pytest.raises(gpm.RunError, match=r"edges\.csv: No space"):
        solution.write(tmp_path / "out", format="csv")
    assert contents(tmp_path) == before


def test_notebooks_get_text_and_no_markup(solution):
    page = solution._repr_html_()
    assert "12 vertices, 11 edges" in page and "and 2 more" in page and "&lt;i&gt;" in page
    assert not any(markup in page for markup in ("<i>", "$x$", "\x1b"))
    assert "at least 1,200 matches" in gpm.Count(1200, 2400, complete=False)._repr_html_()


def test_tables_for_terminals():
    assert printable("a\x1b[0m\n\x9b\u202eé") == "a\\x1b[0m\\n\\x9b\\u202eé"
    lines = table_lines(("id", "n"), [("漢字", 1200), ("12345", 3)])
    assert lines == ["id         n", "漢字   1,200", "12345      3"]
