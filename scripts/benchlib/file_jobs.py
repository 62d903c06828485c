"""Four jobs from file to answer, on generated files."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import gpm

FORMATS = ("parquet", "csv")
EDGES_PER_VERTEX, LABELS = 16, 8
RINGS = """MATCH (a)-[x]->(b)-[y]->(c)-[z]->(a)
           WHERE x.amount > 10000 AND x.time < y.time AND y.time < z.time
             AND z.time - x.time <= duration("P3D") AND a.country <> b.country
           RETURN a.name, x.amount AS paid, z.amount AS returned"""


def write_files(work: Path, scale: int) -> Path:
    """A folder with an R-MAT graph of that scale, random labels for it, and as many transfers."""
    folder = work / f"files-{scale}"
    if not (folder / "transfers.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng(scale)
        _, edges = gpm.generate_rmat(scale, edge_factor=EDGES_PER_VERTEX, backend="cpu").to_arrow()
        ids = np.union1d(edges["source"], edges["target"])
        names = pa.array([f"l{label}" for label in range(LABELS)])
        labels = pa.table({"id": ids, "label": names.take(random.integers(LABELS, size=len(ids)))})
        edges = edges.select(["source", "target"]).take(random.permutation(len(edges)))
        tables = edges, labels, *gpm.generate_transfers(EDGES_PER_VERTEX << scale)
        for name, table in zip(("edges", "labels", "accounts", "transfers"), tables, strict=True):
            pq.write_table(table, folder / f"{name}.parquet")
            pyarrow.csv.write_csv(
                table, folder / f"{name}.csv", pyarrow.csv.WriteOptions(quoting_style="none")
            )
    return folder


def _prune(file: Callable[[str], str], **where: Any) -> Any:
    graph = gpm.load(file("edges"), file("labels"), **where)
    return list(graph.prune("(a:l0)--(b:l1)--(c:l2)--(d:l3)--(a)--(e:l4)").sizes)


def _triangles(file: Callable[[str], str], **where: Any) -> Any:
    return gpm.load(file("edges"), **where).count("triangle").matches


def _rings(file: Callable[[str], str], **where: Any) -> Any:
    graph = gpm.load(file("transfers"), nodes=file("accounts"), directed=True, attributes=True, **where)
    return len(graph.match(RINGS).read_all())


def _census(file: Callable[[str], str], **where: Any) -> Any:
    return gpm.load(file("edges"), **where).census(4)["matches"].cast(pa.string()).to_pylist()


JOBS = {"labelled prune": _prune, "triangles": _triangles, "rings": _rings, "census of 4": _census}


def run_job(
    job: str, folder: str, format: str, backend: str, threads: int | None, runs: int
) -> tuple[Any, float]:
    """The answer, and the least seconds. The first run also loads or compiles the kernels."""
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        answer = JOBS[job](lambda name: f"{folder}/{name}.{format}", backend=backend, threads=threads)
        seconds.append(time.perf_counter() - began)
    return answer, min(seconds)
