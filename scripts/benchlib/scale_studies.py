"""Studies of loading, memory and many ranks. Each yields the rows of a table, the header first."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow.parquet

import gpm
from benchlib.lab import MB, Lab, checked, measured, search_of, warm
from benchlib.peers import write_rows
from benchlib.report import figure
from benchlib.suite import BenchError
from gpm.api.graph import engine_of
from gpm.cli import run
from gpm.partition.comm import world
from gpm.partition.ghosts import Halo
from gpm.planner.goals import Support

Rows = Iterator[list[str]]

BUDGET = "64M"


def load_and_check(source: str | int, pattern: str, until: str) -> list[Any]:
    """A number stands for the scale of an R-MAT graph."""
    warm()
    graph, loading = measured(lambda: gpm.generate_rmat(source) if type(source) is int else gpm.load(source))
    checking = measured(lambda: graph.prune(pattern, until="local"))[1]
    pruning = measured(lambda: graph.prune(pattern, until=until))[1]
    return [graph.num_edges, loading, checking, pruning]


def load_twice(path: str) -> list[Any]:
    """The first time loads the readers' code, and brings the file into the page cache."""
    return measured(lambda: gpm.load(path)) and measured(lambda: gpm.load(path))[1]


def loading(lab: Lab) -> Rows:
    """Loading chakrabarti-20"""
    yield ["From", "Ranks", "Bytes an edge", "Seconds", "Peak of a rank (MB)"]
    store = lab.store("chakrabarti-20")
    edges = gpm.load(store).to_arrow()[1]
    with tempfile.NamedTemporaryFile(dir=lab.work, suffix=".txt") as text:
        write_rows(text, *(edges[end].to_numpy() for end in ("source", "target")))  # type: ignore[arg-type]
        text.flush()
        for name, path, ranks in (("text", text.name, 1), ("text", text.name, 4), ("store", store, 1)):
            size = sum(file.stat().st_size for file in [Path(path), *Path(path).glob("*")] if file.is_file())
            seconds, growth, _ = lab.call(load_twice, path, ranks=ranks)
            yield [name, str(ranks), figure(size / len(edges)), figure(seconds), figure(growth / MB)]


def graphml(lab: Lab) -> Rows:
    """Loading GraphML with text ids, and a label and a weight on each edge"""
    yield ["Edges", "Edges a second"]
    vertices, edges = 50_000, 300_000
    ends = np.random.default_rng(0).integers(0, vertices, (edges, 2)).tolist()
    with tempfile.NamedTemporaryFile("w", suffix=".graphml") as file:
        file.write(
            '<graphml><key id="l" for="edge" attr.name="label"/><key id="w" for="edge" attr.name="weight"/>'
        )
        file.write('<graph edgedefault="undirected">\n')
        file.writelines(f'  <node id="n{vertex}"/>\n' for vertex in range(vertices))
        for source, target in ends:
            data = f'    <data key="l">kind {source % 5}</data>\n    <data key="w">{target / 7}</data>\n'
            file.write(f'  <edge source="n{source}" target="n{target}">\n{data}  </edge>\n')
        file.write("</graph></graphml>\n")
        file.flush()
        yield [f"{edges:,}", f"{round(edges / lab.call(load_twice, file.name)[0], -3):,.0f}"]


def growth(lab: Lab) -> Rows:
    """Generating and pruning g500 graphs, per edge"""
    costs = [f"{work} ({unit})" for work in ("Loading", "Local checking") for unit in ("ns", "bytes")]
    yield ["Scale", "Edges", *costs, "Exact prune (s)", "Peak (GB)"]
    for scale in (20, 23):
        edges, *parts = lab.call(load_and_check, scale, lab.case("g500-square-tail")["pattern"], "exact")
        each = [figure(cost / edges) for seconds, size, _ in parts[:2] for cost in (seconds * 1e9, size)]
        yield [str(scale), f"{edges:,}", *each, figure(parts[2][0]), figure(max(p[2] for p in parts) / 1e9)]


def within_budget(store: str, case: dict[str, Any], command: str) -> list[Any]:
    warm()
    graph, loading = measured(lambda: gpm.load(store))
    local = measured(lambda: search_of(graph, case["pattern"], BUDGET, "never").dry_run(Support("local")))[1]

    def query() -> None:
        checked(graph, case, command, memory=BUDGET, consolidate="never")

    return [loading, local, measured(query)[1]]


def budget(lab: Lab) -> Rows:
    """Peak memory of a rank, on 2 ranks with --consolidate never --memory 64M"""
    yield ["Case", "Command", "Opening the store (MB)", "Local checking alone (MB)", "Query (MB)", "Seconds"]
    for case in map(lab.case, ("chak-pentagon", "g500-tree-hubs")):
        for command in ("count", "prune"):
            costs = lab.call(within_budget, lab.store(case["graph"], 2), case, command, ranks=2)
            yield [case["id"], command, *(figure(cost[1] / MB) for cost in costs), figure(costs[2][0])]


def list_to_parquet(store: str, pattern: str, rows: int) -> Any:
    warm()
    with tempfile.TemporaryDirectory(dir=Path(store).parent) as folder:
        path = f"{folder}/matches.parquet"
        cost = measured(lambda: run(["match", store, pattern, "--limit", str(rows), "-o", path, "-q"]))[1]
        if pyarrow.parquet.read_metadata(path).num_rows != rows:
            raise BenchError(f"{path} does not have {rows} rows")
    return cost


def listing(lab: Lab) -> Rows:
    """Listing g500-tree-hubs to Parquet"""
    yield ["Matches", "Seconds", "Peak (MB)"]
    for rows in (10**7, 10**8):
        seconds, _, peak = lab.call(
            list_to_parquet, lab.store("g500-20"), lab.case("g500-tree-hubs")["pattern"], rows
        )
        yield [f"{rows:,}", figure(seconds), figure(peak / MB)]


def imbalance_with_a_hub() -> float:
    vertices, random = 500_000, np.random.default_rng(0)
    sources = np.concatenate([np.zeros(vertices, np.int64), random.integers(1, vertices, 2 * vertices)])
    targets = np.concatenate([np.arange(1, vertices + 1), random.integers(1, vertices, 2 * vertices)])
    slots = engine_of(gpm.Graph.from_edges(sources, targets)).dataset.partition.slots
    return world().max(slots) * world().size / world().sum(slots)


def hub(lab: Lab) -> Rows:
    """A hub with a third of 1.5 million edges"""
    yield ["Ranks", "Slots of the fullest rank, over the mean"]
    yield ["4", f"{lab.call(imbalance_with_a_hub, ranks=4):.3f}"]


def _arrays_in_local_checking(store: str, pattern: str) -> int:
    """The bytes of all this rank's NumPy arrays, the graph's too, after the first round."""
    held, refresh = list[int](), Halo.refresh_changed

    def noting(*arguments: Any, **options: Any) -> int:
        if tracemalloc.is_tracing():
            traces = tracemalloc.take_snapshot().traces
            held.append(sum(one.size for one in traces if one.domain == np.lib.tracemalloc_domain))
            tracemalloc.stop()
        return refresh(*arguments, **options)

    tracemalloc.start()
    with mock.patch.object(Halo, "refresh_changed", noting):
        gpm.load(store).prune(pattern, until="local", consolidate="never")
    return held[0]


def traffic_of(store: str, case: dict[str, Any]) -> list[int]:
    graph = gpm.load(store)
    partition, before = engine_of(graph).dataset.partition, world().collectives
    phases = checked(graph, case, "prune", consolidate="never").phases
    collectives = world().collectives - before
    sent = [sum(p.bytes_sent for p in phases if (p.name == "local") == local) for local in (True, False)]
    sizes = world().sums([_arrays_in_local_checking(store, case["pattern"]), partition.size])
    return [collectives, *sizes, *sent, sum(p.tokens for p in phases)]


def traffic(lab: Lab) -> Rows:
    """Pruning with --consolidate never: sums over all ranks"""
    sizes = [
        "Arrays in local checking (MB)",
        "Local vertices (M)",
        "Sent in local checking (MB)",
        "Sent after (MB)",
        "Tokens (M)",
    ]
    yield ["Case", "Ranks", *sizes, "Collectives"]
    for name, counts in ("g500-square-tail", (4, 8, 16, 32)), ("g500-tree-hubs", (4, 32)):
        for ranks in counts:
            collectives, *totals = lab.call(traffic_of, lab.store("g500-20"), lab.case(name), ranks=ranks)
            yield [name, str(ranks), *(figure(total / 1e6) for total in totals), str(collectives)]


STUDIES = (loading, graphml, growth, budget, listing, hub, traffic)
