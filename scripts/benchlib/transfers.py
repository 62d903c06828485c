"""Queries with conditions on generated transfers, against DuckDB and, if it is installed, Kuzu.

Every side has the same threads and is timed from the query's text to an Arrow table of its rows. gpm keeps
the indexes that a query builds, so both its first run and its best are given. The queries run in order on one
graph, so a first run may find an index that an earlier query built.
"""

import importlib.util
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

import gpm
from benchlib import databases
from benchlib.contests import Findings, mean_text, worst_text
from benchlib.graphs import load_kernels
from benchlib.lab import PYTHON_PATH
from benchlib.report import figure, seconds_text
from benchlib.scenarios import timed
from benchlib.timing import Timing, best_of, run_program
from benchlib.transfer_queries import Query

WARM_UP_TRANSFERS = 20_000


class Rules(NamedTuple):
    threads: int
    repeat: int
    timeout: float  # of gpm, in seconds
    limit: float  # of a peer


class Result(NamedTuple):
    timing: Timing
    rows: pa.Table | None  # None if it was stopped


def graph_of(accounts: pa.Table, transfers: pa.Table, backend: str, threads: int) -> gpm.Graph:
    return gpm.Graph.from_dataframe(
        transfers,
        "source",
        "target",
        directed=True,
        nodes=accounts,
        attributes=True,
        backend=backend,
        threads=threads,
    )


def comparable(rows: pa.Table) -> pa.Table:
    """Sorted, and without what may differ between programs: the columns' names and widths."""
    columns = {
        str(index): column.cast(pa.int64() if pa.types.is_integer(column.type) else pa.large_string())
        for index, column in enumerate(rows.columns)
    }
    return pa.table(columns).sort_by([(name, "ascending") for name in columns])


def run_peer(name: str, folder: Path, query: Query, rules: Rules) -> Result:
    """One that is out of time counts as its limit, and one that is out of memory as the time until then."""
    code = (
        f"import sys; sys.path[:0] = {PYTHON_PATH}; from benchlib.databases import main; main(*sys.argv[1:])"
    )
    text = query.sql if name == "DuckDB" else query.cypher
    command = [sys.executable, "-c", code, name, folder, rules.threads, rules.repeat, text]
    output = run_program(command, loaded=databases.LOADED, limit=rules.limit, threads=rules.threads)
    if output.stopped_after is not None:
        return Result(Timing(output.stopped_after, stopped=1), None)
    timing = Timing(float(output.value(r"seconds (\S+)")), int(output.value(r"stopped (\d)")))
    return Result(timing, None if timing.stopped else comparable(pq.read_table(folder / databases.ANSWER)))


def run_gpm(graph: gpm.Graph, query: Query, rules: Rules) -> tuple[Timing, Result]:
    """The first run, and the best."""
    answers: list[pa.Table] = []

    def run() -> Timing:
        try:
            rows, seconds = timed(lambda: graph.match(query.gpm, timeout=rules.timeout).read_all())
        except gpm.SearchTimeout:
            return Timing(rules.timeout, 1, [f"no answer within {rules.timeout:g} s"])
        answers.append(comparable(rows))
        return Timing(seconds, faults=[] if answers[-1].equals(answers[0]) else ["its runs differ"])

    first = run()
    if first.stopped:
        return first, Result(first, None)
    later = best_of(max(1, rules.repeat - 1), run)
    runs = [first.seconds, *later.runs]
    return first, Result(Timing(min(runs), 0, later.faults, runs), answers[0])


def _warm_up(queries: list[Query], backend: str, threads: int) -> None:
    """Compiling and loading kernels is not query time."""
    # The SQL is written to have a pattern's meaning, so Cypher's does not matter here.
    warnings.filterwarnings("ignore", "this is matched as a pattern", gpm.GpmWarning)
    graph = graph_of(*gpm.generate_transfers(WARM_UP_TRANSFERS), backend, threads)
    load_kernels(graph)
    for query in queries:
        graph.match(query.gpm).read_all()


def faults_of(ours: Result, peers: dict[str, Result]) -> list[str]:
    faults = [f"gpm: {fault}" for fault in ours.timing.faults]
    for name, theirs in peers.items():
        if ours.rows is not None and theirs.rows is not None and not ours.rows.equals(theirs.rows):
            faults.append(f"gpm's {len(ours.rows):,} rows are not {name}'s {len(theirs.rows):,}")
    return faults


def line_of(query: Query, first: Timing, ours: Result, peers: dict[str, Result], failed: bool) -> list[str]:
    cells = [query.id, "" if ours.rows is None else f"{len(ours.rows):,}"]
    cells += [seconds_text(first), seconds_text(ours.timing)]
    for theirs in peers.values():
        cells.append(seconds_text(theirs.timing))
        for timing in (first, ours.timing):
            ratio = figure(theirs.timing.seconds / timing.seconds)
            cells.append("" if failed else f"{'>' * theirs.timing.stopped}{ratio}x")
    checked = any(theirs.rows is not None for theirs in peers.values())
    return [*cells, "FAILED" if failed else "ok" if checked else "unchecked"]


def _summaries(cases: list[dict], names: list[str]) -> list[list[str]]:
    lines = []
    for title, summary in (("geometric mean", mean_text), ("worst", worst_text)):
        cells = [title, "", "", ""]
        for name in names:
            cells.append("")
            for run in ("gpm, first", "gpm"):
                cells.append(summary(case[name]["seconds"] / case[run]["seconds"] for case in cases))
        lines.append([*cells, ""])
    return lines


def transfers(
    queries: list[Query], size: int, backend: str, rules: Rules, say: Callable[[str], None]
) -> Findings:
    names = [name for name in databases.OPENERS if importlib.util.find_spec(name.lower())]
    header = ["Query", "Rows", "gpm, first (s)", "gpm, best (s)"]
    header += [cell for name in names for cell in (f"{name} (s)", "Ratio, first", "Ratio, best")]
    found = Findings(f"Conditions on {size:,} transfers", [*header, "Answers"])
    tables = gpm.generate_transfers(size)
    _warm_up(queries, backend, rules.threads)
    graph = graph_of(*tables, backend, rules.threads)
    with tempfile.TemporaryDirectory(prefix="gpm-transfers-") as folder:
        databases.write_tables(Path(folder), *tables)
        for query in queries:
            first, ours = run_gpm(graph, query, rules)
            peers = {name: run_peer(name, Path(folder), query, rules) for name in names}
            faults = faults_of(ours, peers)
            found.faults += [f"{query.id}, {fault}" for fault in faults]
            found.rows.append(line_of(query, first, ours, peers, bool(faults)))
            timings = {"gpm, first": first, "gpm": ours.timing} | {
                n: peer.timing for n, peer in peers.items()
            }
            found.cases.append({"id": query.id} | {name: asdict(timing) for name, timing in timings.items()})
            say(f"{query.id}: " + "; ".join(f"{name} {seconds_text(t)} s" for name, t in timings.items()))
    if not found.faults:  # a wrong or unfinished answer earns no ratio
        found.rows += _summaries(found.cases, names)
    return found
