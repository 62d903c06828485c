#!/usr/bin/env python3
"""Time gpm on a suite, check every answer, and compare it with the peers that it is pointed at.

Sections (all by default): labelled, or one of its halves count and prune; unlabelled; queries; scenarios;
census; workloads, if --workloads is given; and joins and transfers, which need DuckDB and run only if they
are named. The section transfers also runs Kuzu, if that is installed.

gpm's time is the wall time of one call with the pattern as text, on a loaded graph with its kernels warm.
A peer's is the query time that it prints. Each side gets the best of --repeat runs, but no further run
once its runs have taken a second in all. A query set repeats as a whole. Under mpiexec the slowest rank's
time counts, and peers are not run.

Tables go to stdout and progress to stderr. The exit status is 1 if an answer is wrong or missing, and 2
for bad usage or input. A missed speed target does not change it.

A suite is a JSON object with up to five lists. Every entry has:

  id            its name in the tables
  graph         a path under --data, read as undirected; or PARAMETERS-SCALE, such as g500-20, for an
                R-MAT graph: WORK/NAME.npz or WORK/NAME.graph, generated with seed 0 if neither exists
  labels, label_column      optional, as for gpm.load; a file lies under --data

An entry of "labelled" adds pattern (text) and its answers: matches, mappings, vertices, edges and roles.
An entry of "unlabelled" adds pattern, matches, and optionally graphminer ("PROGRAM ARGUMENT").
An entry of "census" adds nothing.
An entry of "queries" adds the first two of these, and optionally the rest:

  archive       a tar file of pattern files, under --data
  answers       a file under --data; each line starts with a query's name and ends with its mappings
  sizes         [least, most]: keep the queries with that many vertices
  max_mappings  keep the queries with at most that many
  limit         seconds after which either side's query is stopped; that is reported, and is no failure
  peer          false to run gpm alone
  target_seconds, target_ratio      the mean time of a query to meet; the ratio of total times to meet

An entry of "scenarios" adds pattern, optionally target_ratio, and one of these:

  edits         such as ["add a c", "remove a b"], against a fresh prune of each pattern that they make
  removed       after how many removals exploring first matches, against a prune of every variant up to there
"""

import argparse
import importlib.util
import json
import os
import platform
import re
import sys
import traceback
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # time this checkout, not an installed gpm

from benchlib import report
from benchlib.census import census
from benchlib.contests import Findings
from benchlib.graphs import Graphs
from benchlib.joins import joins
from benchlib.peers import Daf, Escape, GraphMiner, PruneJuice, SubgraphMatching
from benchlib.sections import Bench, Row
from benchlib.suite import WORK, BenchError, Entry, read_suite
from benchlib.transfer_queries import QUERIES
from benchlib.transfers import Rules, transfers
from benchlib.workloads import Workloads, workloads_in

import gpm
from gpm.partition.comm import world

LISTS = {"count": "labelled", "prune": "labelled"} | {s: s for s in ("unlabelled", "queries", "scenarios")}
AGAINST_DUCKDB = ["joins", "transfers"]
SECTIONS = ["labelled", *LISTS, "census", "workloads", *AGAINST_DUCKDB]


def existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return Path(text).resolve()


def to_write(text: str) -> Path:
    return existing(str(Path(text).parent)) / Path(text).name


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    add("--suite", type=existing, default=Path(__file__).with_name("suite.json"), metavar="FILE")
    add(
        "--data", type=existing, default=os.environ.get("GPM_DATA") or None, metavar="DIR", help="or GPM_DATA"
    )
    add("--work", type=Path, default=WORK, metavar="DIR", help="keeps generated and converted graphs")
    add("--workloads", type=existing, metavar="DIR", help="graphs NAME.graph and patterns NAME-*.graph")
    add("--transfers", type=int, default=10_000_000, metavar="N", help="to generate (10,000,000)")
    add("--only", action="append", default=[], metavar="SUBSTRING", help="of the ids to run; repeatable")
    add("--skip", action="append", default=[], metavar="SUBSTRING", help="of ids to leave out; repeatable")
    add("--repeat", type=int, default=3, metavar="N", help="the most runs of a case (3)")
    add("--threads", type=int, metavar="N", help="of each gpm rank and of GraphMiner; PruneJuice's ranks")
    add("--backend", choices=["auto", "cpu", "cuda"], default="auto")
    add("--consolidate", choices=["auto", "never"], default="auto")
    add("--timeout", type=float, default=120, metavar="SECONDS", help="of gpm and SubgraphMatching (120)")
    add("--json", type=to_write, metavar="FILE", help="write every run's time")
    add("--plot", type=to_write, metavar="FILE", help="draw the ratios")
    add = parser.add_argument_group("peers").add_argument
    add("--subgraph-matching", type=existing, metavar="PROG", help="its build without failing sets")
    add("--subgraph-matching-failing-sets", type=existing, metavar="PROG", help="for 16 vertices and more")
    add("--daf", type=existing, metavar="PROG", help="for the workloads")
    add("--escape", type=existing, metavar="PROG", help="for the census; see benchlib/peers.py")
    add("--graphminer", type=existing, metavar="DIR", help="the folder of the programs that the suite names")
    programs = "run_pattern_matching, ingest_edge_list and setup_application_edit_distance"
    add("--prunejuice", type=existing, metavar="DIR", help=f"the folder of {programs}; R-MAT cases only")
    add("--prunejuice-mpiexec", default="mpiexec", metavar="PROG", help="the launcher of its MPI")
    add("--prunejuice-limit", type=float, default=60, metavar="SECONDS", help="when it is stopped (60)")
    add("--database-limit", type=float, default=20, metavar="SECONDS", help="of a query on transfers (20)")
    options = parser.parse_args()
    if unknown := set(options.sections).difference(SECTIONS):
        parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    for name in ("repeat", "threads", "timeout", "prunejuice_limit", "transfers", "database_limit"):
        if (value := getattr(options, name)) is not None and not value > 0:
            parser.error(f"--{name.replace('_', '-')} must be positive")
    builds = options.subgraph_matching or options.subgraph_matching_failing_sets
    peers = builds or options.graphminer or options.prunejuice
    if "workloads" in options.sections and not options.workloads:
        parser.error("the section workloads needs --workloads DIR")
    databases = [section for section in options.sections if section in AGAINST_DUCKDB]
    if databases and not importlib.util.find_spec("duckdb"):
        parser.error(f"the section {databases[0]} needs DuckDB: pip install duckdb")
    if (peers or options.daf or options.escape or databases) and world().size > 1:
        parser.error("time the peers without mpiexec: waiting ranks would spin on their cores")
    if options.plot and not (peers and importlib.util.find_spec("matplotlib")):
        parser.error("--plot needs a peer to compare with, and matplotlib")
    return options


def say(text: str) -> None:
    if world().rank == 0:
        print(text, file=sys.stderr, flush=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def conditions(options: argparse.Namespace) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": cores(),
        "ranks": world().size,
        "threads": options.threads or "default",
        "backend": options.backend,
        "consolidate": options.consolidate,
        "repeat": options.repeat,
    }


def is_chosen(name: str, options: argparse.Namespace) -> bool:
    return any(part in name for part in options.only or [""]) and not any(
        part in name for part in options.skip
    )


def at_hand(entries: list[Entry], options: argparse.Namespace) -> Iterator[Entry]:
    for entry in filter(lambda entry: is_chosen(entry.id, options), entries):
        if missing := [f for f in entry.files() if not (options.data and (options.data / f).exists())]:
            say(f"{entry.id}: skipped, as {missing[0]} is not in {options.data or '--data or GPM_DATA'}")
        else:
            yield entry


def chosen(suite: dict[str, list[Entry]], options: argparse.Namespace) -> list[tuple[str, Entry]]:
    """The sections and entries to run, grouped by graph so that each is loaded once."""
    by_graph: dict[Any, list[tuple[str, Entry]]] = {}
    for name, entries in suite.items():
        wanted = [s for s in LISTS if LISTS[s] == name and {s, name} & set(options.sections or SECTIONS)]
        for entry in at_hand(entries, options) if wanted else ():
            by_graph.setdefault(entry.source, []).extend((section, entry) for section in wanted)
    return [job for jobs in by_graph.values() for job in jobs]


def contests(suite: dict[str, list[Entry]], bench: Bench, options: argparse.Namespace) -> Iterator[Findings]:
    sections, graphs = options.sections or ["census", "workloads"], bench.graphs
    if "census" in sections and (entries := list(at_hand(suite["census"], options))):
        escape = options.escape and Escape(graphs, options.escape)
        yield census(entries, graphs, options.repeat, options.consolidate, escape, say)
    if "workloads" in sections and options.workloads:
        workloads = {
            graph: [path for path in patterns if is_chosen(path.stem, options)]
            for graph, patterns in workloads_in(options.workloads).items()
        }
        if any(workloads.values()):
            daf = options.daf and Daf(graphs, options.daf)
            yield Workloads(graphs, options.repeat, options.consolidate, daf).run(workloads, say)
    if "joins" in sections:
        yield joins(graphs.placing, options.threads or cores(), options.repeat, say)
    if "transfers" in sections and (queries := [q for q in QUERIES if is_chosen(q.id, options)]):
        rules = Rules(options.threads or cores(), options.repeat, options.timeout, options.database_limit)
        yield transfers(queries, options.transfers, options.backend, rules, say)


def make_bench(options: argparse.Namespace) -> Bench:
    graphs = Graphs(options.data or Path(), options.work.resolve(), options.threads, options.backend)
    width = options.threads or cores()
    return Bench(
        graphs,
        options.repeat,
        options.consolidate,
        options.timeout,
        SubgraphMatching(graphs, options.subgraph_matching, options.subgraph_matching_failing_sets),
        options.graphminer and GraphMiner(graphs, options.graphminer, width),
        options.prunejuice and PruneJuice(graphs, options.prunejuice, options.prunejuice_mpiexec, width),
        options.prunejuice_limit,
    )


def publish(
    rows: list[Row], findings: list[Findings], suite: dict[str, list[Entry]], options: argparse.Namespace
) -> None:
    compared = (report.summary(c, rows, suite[LISTS[c.section]]) for c in report.COMPARISONS)
    summaries, context = list(filter(None, compared)), conditions(options)
    print(", ".join(f"{name}: {value}" for name, value in context.items()), end="\n\n")
    tables = [report.table(found.title, found.header, found.rows) for found in findings]
    print("\n\n".join(filter(None, [report.markdown(rows, summaries), *tables])), flush=True)
    if options.json:
        whole = {**context, "rows": list(map(report.record, rows)), "summaries": summaries}
        whole["findings"] = list(map(asdict, findings))
        options.json.write_text(json.dumps(whole, indent=1) + "\n")
    if options.plot and summaries:
        report.plot(options.plot, rows, summaries)
    elif options.plot:
        say("no plot: no case has a ratio that counts")


def run(options: argparse.Namespace) -> int:
    suite, bench, rows = read_suite(options.suite), make_bench(options), []
    for section, entry in chosen(suite, options):
        rows.append(row := getattr(bench, section)(entry))
        times = ", ".join(f"{name} {report.seconds_text(timing)} s" for name, timing in row.timings.items())
        say(f"{entry.id} ({section}): {times}")
        for fault in row.faults:
            say(f"FAILED {entry.id} ({section}), {fault}")
    findings = list(contests(suite, bench, options))
    if not rows and not findings:
        raise BenchError("no case is left to run")
    for fault in (fault for found in findings for fault in found.faults):
        say(f"FAILED {fault}")
    if world().rank == 0:
        rows.sort(key=lambda row: suite[LISTS[row.section]].index(row.entry))
        publish(rows, findings, suite, options)
    return int(any(row.faults for row in rows) or any(found.faults for found in findings))


def main() -> int:
    os.environ["GPM_COMPILE"] = "always"  # so that the tiny cases that warm gpm up do compile
    try:
        return run(parse_options())
    except (gpm.GpmError, OSError) as error:
        print(f"bench.py: {error}", file=sys.stderr, flush=True)
        status = 2
    except Exception:
        traceback.print_exc()
        status = 4
    if world().size > 1:
        world().abort(status)  # the other ranks may be waiting for this one
    return status


if __name__ == "__main__":
    sys.exit(main())
