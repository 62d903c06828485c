"""How the time would fall with more ranks, if each had a core: a model, from measured work and bytes.

Between two collectives all ranks wait for the slowest. So the *critical path* is the sum, over those
stretches, of the most CPU time that any rank spends outside MPI's waits, and of the time on the network.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import gpm
from benchlib.file_jobs import RINGS
from benchlib.lab import Lab
from benchlib.report import figure
from benchlib.scale_studies import Rows
from benchlib.suite import BenchError
from gpm.cuda_kernels.backends.cache import Startup
from gpm.partition.comm import world

LATENCY, BANDWIDTH = 2e-6, 12.5e9  # seconds, and bytes a second for each rank
RANKS = (1, 2, 4, 8, 16, 32)
SCALE = 22  # of the strong runs, and of the weak ones on the most ranks
TRANSFERS_PER_VERTEX = 8  # a scale has as many transfers as its graph has vertices, times this
ROW_GROUP = 1 << 14
PATTERNS = {"tree": "chak-tree", "cycle": "chak-pentagon"}


class Stretch(NamedTuple):
    seconds: float
    bytes: int
    exchanges: int


def stretches_of(work: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """Collective. Its result, and float[ranks, stretches, 3]."""
    comm, own = world(), list[Stretch]()
    sent, since, seconds, exchanges = comm.bytes_sent, 0.0, 0.0, 0

    @contextlib.contextmanager
    def waiting(for_all: bool) -> Iterator[None]:
        nonlocal sent, since, seconds, exchanges
        seconds, exchanges = seconds + time.process_time() - since, exchanges + (not for_all)
        if for_all:
            own.append(Stretch(seconds, comm.bytes_sent - sent, exchanges))
            sent, seconds, exchanges = comm.bytes_sent, 0.0, 0
        yield
        since = time.process_time()

    with mock.patch.object(comm, "waiting", waiting, create=True):
        since = time.process_time()
        result = work()
        with waiting(for_all=True):
            pass
    return result, comm.allgather(np.array(own, np.float64).ravel()).reshape(comm.size, -1, 3)


def path_of(stretches: np.ndarray) -> float:
    seconds, sent, exchanges = stretches.max(axis=0).sum(axis=0)
    hops = math.log2(len(stretches))  # of one collective or exchange
    return seconds + sent / BANDWIDTH + (exchanges + stretches.shape[1]) * hops * LATENCY


def jobs_at(scale: int, folder: str, patterns: dict[str, str]) -> dict[str, list[Any]]:
    """By job: its answer, and the paths of loading and of the query."""

    def timed(
        load: Callable[[], gpm.Graph], queries: dict[str, Callable[[gpm.Graph], Any]]
    ) -> dict[str, Any]:
        graph, loading = stretches_of(load)
        found = {name: stretches_of(lambda query=query: query(graph)) for name, query in queries.items()}  # type: ignore[misc]
        return {name: [answer, path_of(loading), path_of(own)] for name, (answer, own) in found.items()}

    def pruning(pattern: str) -> Callable[[gpm.Graph], Any]:
        return lambda graph: list(graph.prune(pattern, consolidate="never").sizes)

    def rings(graph: gpm.Graph) -> int:
        return world().sum(len(graph.match(RINGS, consolidate="never").read_all()))

    files = [f"{folder}/{name}-{scale}.parquet" for name in ("transfers", "accounts")]
    prunes = {name: pruning(pattern) for name, pattern in patterns.items()}
    return timed(lambda: gpm.load(f"{folder}/edges-{scale}.parquet", "degree", threads=1), prunes) | timed(
        lambda: gpm.load(files[0], nodes=files[1], directed=True, attributes=True, threads=1),
        {"rings": rings},
    )


def run_scales(scales: list[int], folder: str, patterns: dict[str, str]) -> list[dict[str, list[Any]]]:
    """The first scale is there to load the kernels. A run that has to load another is made again."""
    found = []
    for scale in scales:
        for _ in range(2):
            before, jobs = Startup.seconds, jobs_at(scale, folder, patterns)
            if scale == scales[0] or not world().any(Startup.seconds > before):
                break
        found.append(jobs)
    return found[1:]


def _write_files(work: Path, scale: int) -> None:
    if not (work / f"transfers-{scale}.parquet").exists():
        _, edges = gpm.generate_rmat(scale, parameters="chakrabarti").to_arrow()
        edges = edges.take(np.random.default_rng(0).permutation(len(edges)))
        tables = edges, *gpm.generate_transfers(TRANSFERS_PER_VERTEX << scale)
        for name, table in zip(("edges", "accounts", "transfers"), tables, strict=True):
            pq.write_table(
                table, work / f"{name}-{scale}.parquet", row_group_size=ROW_GROUP, use_dictionary=False
            )


def _plot(path: Path, efficiencies: dict[tuple[str, str], list[float]]) -> None:
    from matplotlib.figure import Figure

    chart = Figure((9, 3.4), layout="constrained")
    for axes, kind in zip(chart.subplots(1, 2, sharey=True), ("strong", "weak"), strict=True):
        axes.plot(RANKS, RANKS, color="#888888", linestyle="--", label="linear, which the paper comes near")
        for (own, job), shares in efficiencies.items():
            if own == kind:
                axes.plot(RANKS, np.multiply(shares, RANKS), marker="o", label=job)
        axes.set(xscale="log", yscale="log", xlabel="Ranks", title=f"{kind.capitalize()} scaling (a model)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(RANKS, list(map(str, RANKS)))
        axes.minorticks_off()
    chart.axes[0].set_ylabel("Edges a second, over one rank's")
    chart.axes[0].legend(frameon=False)
    chart.savefig(path, dpi=110)


def scaling(lab: Lab) -> Rows:
    """The critical path in seconds, of loading + the query, with --consolidate never and a thread a rank"""
    patterns = {name: lab.case(case)["pattern"] for name, case in PATTERNS.items()}
    weak = [SCALE - int(math.log2(RANKS[-1] // ranks)) for ranks in RANKS]
    lab.work.mkdir(parents=True, exist_ok=True)
    for scale in weak:
        _write_files(lab.work, scale)
    runs = [
        lab.call(run_scales, [weak[0], *dict.fromkeys([SCALE, scale])], lab.work, patterns, ranks=ranks)
        for ranks, scale in zip(RANKS, weak, strict=True)
    ]
    yield ["Scaling", "Job", *(f"{ranks} ranks" for ranks in RANKS), "Efficiency", "From 2 ranks"]
    efficiencies = {}
    for kind, which, shrinks in ("strong", 0, RANKS), ("weak", -1, [1] * len(RANKS)):
        for job in runs[0][0]:
            answers, loading, query = zip(*(run[which][job] for run in runs), strict=True)
            if kind == "strong" and any(answer != answers[0] for answer in answers):
                raise BenchError(f"{job} gave {answers}")
            both = np.add(loading, query)
            efficiencies[kind, job] = list(both[0] / both / shrinks)
            shares = efficiencies[kind, job][-1], efficiencies[kind, job][-1] / efficiencies[kind, job][1]
            cells = [f"{figure(one)} + {figure(other)}" for one, other in zip(loading, query, strict=True)]
            yield [kind, job, *cells, *(f"{share:.0%}" for share in shares)]
    _plot(lab.work / "scaling.png", efficiencies)


def most_work(work: Callable[[], Any]) -> float:
    """Collective. The CPU time of the busiest rank, over the mean."""
    work()
    seconds = stretches_of(work)[1][:, :, 0].sum(axis=1)
    return float(seconds.max() / seconds.mean())


def imbalances() -> list[float]:
    random, edges, vertices = np.random.default_rng(0), 3_000_000, 300_000
    ends = random.integers(1, vertices, (2, edges))
    ends[0, : edges // 6] = ends[1, edges // 6 : edges // 3] = 0
    own = slice(world().rank, None, world().size)
    columns = {
        "source": ends[0, own],
        "target": ends[1, own],
        "time": random.integers(10**7, size=edges)[own],
    }
    timed = gpm.Graph.from_dataframe(pa.table(columns), directed=True, attributes=True, threads=1)
    relay = "(a)-[x]->(b)-[y]->(c) WHERE x.time < y.time AND y.time <= x.time + 10000"
    # Three vertices of a sparse graph are next to a dense part, and so are the roots of nearly all matches.
    dense, sparse = random.integers(3, 400, (2, 40_000)), random.integers(400, vertices, (2, edges // 3))
    spokes = np.stack([np.repeat(np.arange(3), 397), np.tile(np.arange(3, 400), 3)])
    labels = np.where(
        (np.arange(vertices) < 3) | (np.arange(vertices) % 2 == 1) & (np.arange(vertices) >= 400), 0, 1
    )
    plain = gpm.Graph.from_edges(*np.hstack([dense, sparse, spokes])[:, own], labels, threads=1)
    wheel = "(a:0)--(b:1)--(c:1)--(d:1)--(e:1)--(b), (a)--(c), (a)--(d), (a)--(e)"
    return [
        most_work(lambda: timed.count(relay, consolidate="never")),
        most_work(lambda: timed.count(relay)),
        most_work(lambda: plain.count(wheel, induced=True)),
    ]


def balance(lab: Lab) -> Rows:
    """The CPU time of the busiest of four ranks, over the mean"""
    yield ["Work", "Busiest"]
    cases = (
        "A join at a hub with a third of the edges",
        "The same, consolidated",
        "A search from three heavy roots",
    )
    yield from (
        [case, f"{ratio:.2f}"] for case, ratio in zip(cases, lab.call(imbalances, ranks=4), strict=True)
    )


STUDIES = (scaling, balance)
