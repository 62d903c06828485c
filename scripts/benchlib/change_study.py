"""A stream of transfers: what a batch costs beside reloading, and what the graph costs afterwards."""

import functools
import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

import gpm
from benchlib.graphs import Plain
from benchlib.lab import MB, Lab, measured, warm
from benchlib.peers import LABEL_NAMES, plain_pattern, write_rows
from benchlib.report import figure
from benchlib.scale_studies import Rows
from benchlib.suite import BenchError
from benchlib.timing import run_program
from benchlib.workloads import workloads_in
from gpm import cli

BATCH, BATCHES = 1000, 200
STREAM_LIMIT, SAMPLED = 10.0, 500  # a peer's seconds; and the edges of a stream that come in small batches


class StreamPeer(NamedTuple):
    options: list[str]
    began: str  # the text that starts its clock
    time: str  # where it prints that, and its count
    count: str
    unit: float = 1.0  # of its time, in seconds


STREAM_PEERS = {
    "rapidflow": StreamPeer(
        ["-num", "MAX"], "performance of search", r"Query time \(seconds\): (\S+)", r"Result count: (\d+)"
    ),
    "symbi": StreamPeer(
        ["-a", "symbi", "--report-initial", "off", "--print-prep", "off"],
        "Incremental Matching --",
        r"Incremental Matching: ([0-9.e+]+)",
        r"(\d+) positive matches",
        unit=1e-3,
    ),
}
WINDOW, WINDOW_ROWS = "P15D", 1_000_000 * 15 // 365
RING = """(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time AND y.time < z.time
          AND z.time - x.time <= duration("P3D") RETURN x, y, z"""


def _rings(graph: gpm.Graph, **options: Any) -> set[tuple[int, ...]]:
    return set(zip(*graph.match(RING, **options).read_all().to_pydict().values(), strict=True))


def stream_of(size: int) -> list[float]:
    """Seconds: for a batch, to reload and ask, and for a first and a second whole query on either graph."""
    warm()
    accounts, transfers = gpm.generate_transfers(size + BATCH * BATCHES)

    def loaded(edges: pa.Table) -> gpm.Graph:
        return gpm.Graph.from_dataframe(edges, nodes=accounts, directed=True, attributes=True)

    def follow(graph: gpm.Graph, edges: pa.Table, found: set[tuple[int, ...]]) -> gpm.Graph:
        for start in range(0, len(edges), BATCH):
            graph, before = graph.add(edges[start : start + BATCH]), graph
            found |= _rings(graph, not_in=before)
        return graph

    follow(loaded(transfers[:300_000]), transfers[300_000:310_000], set())  # loads the kernels
    fresh, loading = measured(lambda: loaded(transfers))
    (expected, first), (_, second) = (measured(lambda: _rings(fresh)) for _ in range(2))
    fresh = base = loaded(transfers[:size])
    found = {ring for ring in expected if max(ring) < size}
    changed, following = measured(lambda: follow(base, transfers[size:], found))
    (whole, merging), (_, again) = (measured(lambda: _rings(changed)) for _ in range(2))
    if not expected == found == whole:
        raise BenchError("the changed graph has other rings than the fresh one")
    times = first, merging, second, again
    return [following.seconds / BATCHES, loading.seconds + first.seconds, *(cost.seconds for cost in times)]


def changes(lab: Lab) -> Rows:
    """Adding 1,000 transfers and listing the new rings, over 200 batches"""
    whole = [f"{query}, {graph} (s)" for query in ("First query", "Second") for graph in ("fresh", "changed")]
    yield ["Transfers", "A batch (ms)", "Reloading and asking (s)", "Ratio", *whole]
    for size in (10**6, 10**7):
        batch, reloading, *others = lab.call(stream_of, size)
        yield [
            f"{size:,}",
            figure(1000 * batch),
            figure(reloading),
            f"{reloading / batch:.0f}x",
            *map(figure, others),
        ]


def watched(folder: str, stream: str) -> list[float]:
    warm()
    words = ["watch", f"{folder}/first.csv", RING, "--directed", "-q", "--keep", f"time={WINDOW}", "--stream"]
    began = time.perf_counter()
    status, cost = measured(lambda: cli.run([*words, f"{folder}/{stream}"]))
    if status:
        raise BenchError(f"gpm watch ended with {status}")
    return [time.perf_counter() - began, cost.growth]


def watching(lab: Lab) -> Rows:
    """`gpm watch --keep`, with a window of about 41,000 transfers"""
    yield ["Stream, in windows", "Seconds", "Growth of the peak memory (MB)"]
    transfers = gpm.generate_transfers(10**6)[1]
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(transfers[:WINDOW_ROWS], Path(folder, "first.csv"))
        for windows in (2, 10, 20):
            pyarrow.csv.write_csv(transfers[WINDOW_ROWS:][: windows * WINDOW_ROWS], Path(folder, "next.csv"))
            seconds, growth = lab.call(watched, folder, "next.csv")
            yield [str(windows), figure(seconds), figure(growth / MB)]


def _peers_files(folder: Path, plain: Plain, cut: int) -> list[Path]:
    """The graph with its first edges, and the stream of the others."""
    files = [folder / "graph", folder / "stream"]
    with files[0].open("wb") as graph, files[1].open("wb") as stream:
        write_rows(graph, np.arange(len(plain.labels)), plain.labels, tag="v")
        for file, edges in (graph, plain.edges[:cut]), (stream, plain.edges[cut:]):
            write_rows(file, *edges.T, edges[:, 0] * 0, tag="e")
    return files


def _peer(name: str, program: Path, graph: Path, stream: Path, query: Path) -> tuple[float, int | None]:
    """Its seconds for the updates, and its count if it finished."""
    options, began, seconds, mappings, unit = STREAM_PEERS[name]
    command = ["stdbuf", "-oL", program, "-d", graph, "-u", stream, "-q", query, *options]
    output = run_program(command, loaded=began, limit=STREAM_LIMIT)
    if output.stopped_after is not None:
        return STREAM_LIMIT, None
    return float(output.value(seconds)) * unit, int(output.value(mappings))


def _followed(base: gpm.Graph, pattern: gpm.Pattern, edges: np.ndarray, batch: int) -> int:
    graph, mappings = base, 0
    for start in range(0, len(edges), batch):
        sources, targets = edges[start : start + batch].T
        graph, before = graph.add({"source": sources, "target": targets}), graph
        mappings += graph.count(pattern, not_in=before).mappings
    return mappings


def streams(lab: Lab) -> Rows:
    """Counting the new matches while a tenth of the edges arrive, over the better peer's time"""
    yield [
        "Graph",
        "Patterns",
        "Both peers stopped",
        "gpm (s)",
        "Batches of 10,000",
        "Where a peer finished",
        "Of 100",
    ]
    found = workloads_in(lab.workloads) if lab.workloads else {}
    warm()
    for path in sorted(found, key=lambda path: path.stat().st_size)[-2:]:
        plain = Plain.from_arrow(*gpm.load(path).to_arrow())
        plain = Plain(np.random.default_rng(0).permutation(plain.edges), plain.labels, plain.label_names)
        cut, runs = len(plain.edges) * 9 // 10, []
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            files = _peers_files(folder, plain, cut)
            (folder / LABEL_NAMES).write_text(json.dumps(plain.label_names))
            base = gpm.Graph.from_edges(*plain.edges[:cut].T, np.array(plain.label_names)[plain.labels])
            for pattern in map(gpm.Pattern.read, found[path]):
                stream, shape = plain.edges[cut:], plain_pattern(pattern, folder)
                (folder / "query").mkdir(exist_ok=True)
                query, _ = _peers_files(folder / "query", shape, len(shape.edges))
                mappings, cost = measured(functools.partial(_followed, base, pattern, stream, 10_000))
                _, small = measured(functools.partial(_followed, base, pattern, stream[:SAMPLED], 100))
                peers = [
                    _peer(one, lab.peers[one], *files, query) for one in STREAM_PEERS if one in lab.peers
                ]
                if any(count not in (None, mappings) for _, count in peers):
                    raise BenchError(f"{pattern} has {mappings} new mappings, but for the peers {peers}")
                theirs = min((seconds for seconds, _ in peers), default=STREAM_LIMIT)
                runs.append((cost.seconds, small.seconds * len(stream) / SAMPLED, theirs))
        large, small, theirs = np.array(runs).T
        finished, mean = theirs < STREAM_LIMIT, statistics.geometric_mean
        ratios = theirs / large, (theirs / large)[finished], theirs / small
        compared = bool(STREAM_PEERS.keys() & lab.peers.keys())
        cells = [f"{figure(mean(own))}x" if len(own) and compared else "" for own in ratios]
        stopped = str(int((~finished).sum())) if compared else ""
        yield [path.stem, str(len(runs)), stopped, figure(mean(large)), *cells]


STUDIES = (changes, watching, streams)
