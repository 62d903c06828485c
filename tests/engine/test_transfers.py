"""The generated transfers, and the benchmark's ten queries on them against DuckDB."""

import sys
import tempfile

import duckdb
import pyarrow.csv
import pytest
from launch import TESTS, python

import gpm

sys.path.append(str(TESTS.parent / "scripts"))

from benchlib import databases
from benchlib.transfer_queries import QUERIES
from benchlib.transfers import comparable, graph_of

SIZE = 100_000


@pytest.fixture(scope="module")
def tables():
    return gpm.generate_transfers(SIZE)


@pytest.fixture(scope="module")
def graph(tables):
    return graph_of(*tables, "cpu", 2)


@pytest.fixture(scope="module")
def ask_duckdb(tables, tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfers")
    databases.write_tables(folder, *tables)
    return databases.open_duckdb(folder, 2)


@pytest.mark.parametrize("query", QUERIES, ids=lambda query: query.id)
def test_queries_agree_with_duckdb_row_for_row(graph, ask_duckdb, query):
    expected = comparable(ask_duckdb(query.sql))
    assert len(expected) > 1
    assert comparable(graph.match(query.gpm).read_all()).to_pylist() == expected.to_pylist()


def test_there_are_hubs_and_repeats_but_no_loops(tables):
    accounts, transfers = tables
    assert (len(accounts), len(transfers)) == (SIZE // 10, SIZE)
    assert set(accounts["label"].to_pylist()) == {"bank", "firm", "person"}
    assert set(transfers["source"].to_pylist() + transfers["target"].to_pylist()) <= set(
        accounts["id"].to_pylist()
    )
    loops, pairs, busiest = duckdb.sql("""
        SELECT count_if(source = target), count(DISTINCT (source, target)), max(sent)
        FROM (SELECT *, count(*) OVER (PARTITION BY source) AS sent FROM transfers)""").fetchall()[0]
    assert loops == 0 and pairs < SIZE / 2 and busiest > SIZE / 100


def test_the_seed_decides():
    assert (
        gpm.generate_transfers(100, seed=1) == gpm.generate_transfers(100, 1) != gpm.generate_transfers(100)
    )


@pytest.mark.parametrize("size", [99, 1e6, None])
def test_a_bad_size_is_refused(size):
    with pytest.raises(gpm.InputError, match="transfers must be a whole number"):
        gpm.generate_transfers(size)


def test_the_files_hold_the_tables_and_are_never_replaced(tmp_path):
    command = "-m", "gpm.samples.transfers", tmp_path / "bank"
    assert python(*command, 500).returncode == 0
    again = python(*command, 600)
    assert again.returncode == 2 and "accounts.csv exists already" in again.stderr
    for name, table in zip(("accounts", "transfers"), gpm.generate_transfers(500), strict=True):
        assert pyarrow.csv.read_csv(tmp_path / "bank" / f"{name}.csv") == table


def test_tables_beyond_the_budget_lie_in_a_file(monkeypatch, tmp_path):
    accounts, transfers = gpm.generate_transfers(150_000)
    graph = gpm.Graph.from_dataframe(transfers, nodes=accounts, directed=True, attributes=True)
    text = "(a)-[x]->(b)-[y]->(a) WHERE x.time < y.time AND x.amount < y.amount RETURN x, y"

    def rows(**options):
        return sorted(zip(*graph.match(text, **options).read_all().to_pydict().values(), strict=True))

    spilled = rows(memory="2M")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(gpm.RunError, match=r"a join's tables beyond the memory budget.*TMPDIR"):
        rows(memory="2M")
    assert spilled and spilled == rows() == rows()
