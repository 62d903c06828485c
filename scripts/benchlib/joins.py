"""Small directed queries in a graph with hundreds of edge labels, against DuckDB's joins.

The graph is generated, with the sizes of the knowledge graph FB15k-237. Each label joins two of some dozens
of classes of vertices, and both labels and vertices are as skewed as Zipf's law.
"""

import functools
import itertools
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

import gpm
from benchlib.contests import Findings, mean_text, worst_text
from benchlib.graphs import load_kernels
from benchlib.report import figure
from benchlib.scenarios import timed
from benchlib.timing import Timing, best_of, compare

VERTICES, EDGES, LABELS, CLASSES = 14_500, 310_000, 237, 25
SIZES, QUERIES = (3, 4), 20  # of each size

Arcs = list[tuple[int, int, int]]  # source, target and label


def _zipf(random: np.random.Generator, choices: int, count: int, power: float) -> np.ndarray:
    weights = np.arange(1, choices + 1) ** -power
    return random.choice(choices, count, p=weights / weights.sum())


def _edges(random: np.random.Generator) -> np.ndarray:
    """(edges, 3), without loops or repeats."""
    drawn = 2 * EDGES
    labels, classes = (
        _zipf(random, LABELS, drawn, 0.9),
        _zipf(random, CLASSES, 2 * LABELS, 0.7).reshape(-1, 2),
    )
    ends = classes[labels] + CLASSES * _zipf(random, VERTICES // CLASSES, 2 * drawn, 0.7).reshape(-1, 2)
    edges = np.unique(np.column_stack([ends, labels])[ends[:, 0] != ends[:, 1]], axis=0)
    return random.permutation(edges)[:EDGES]


def _query(random: np.random.Generator, edges: np.ndarray, size: int) -> Arcs:
    """Grown from a random edge by random edges at its vertices, so that it has a match."""
    while True:
        chosen = [edges[random.integers(len(edges))].tolist()]
        vertices = chosen[0][:2]
        for _ in range(size - 2):
            touching = edges[(edges[:, :2] == random.choice(vertices)).any(axis=1)]
            chosen.append(touching[random.integers(len(touching))].tolist())
            vertices = list(dict.fromkeys(vertices + chosen[-1][:2]))
        if len(vertices) == size:
            break
    # Half of the queries get one more edge if the graph has one, which closes a cycle.
    joined = {frozenset(arc[:2]) for arc in chosen}
    among = edges[np.isin(edges[:, :2], vertices).all(axis=1)].tolist()
    chosen += [arc for arc in among if frozenset(arc[:2]) not in joined][: random.integers(2)]
    return [(vertices.index(source), vertices.index(target), label) for source, target, label in chosen]


def _sql(arcs: Arcs) -> str:
    columns: dict[int, list[str]] = {}
    for index, (source, target, _) in enumerate(arcs):
        columns.setdefault(source, []).append(f"e{index}.source")
        columns.setdefault(target, []).append(f"e{index}.target")
    conditions = [f"e{index}.label = {label}" for index, (_, _, label) in enumerate(arcs)]
    conditions += [f"{first} = {other}" for first, *others in columns.values() for other in others]
    conditions += [f"{one[0]} <> {other[0]}" for one, other in itertools.combinations(columns.values(), 2)]
    tables = ", ".join(f"edges e{index}" for index in range(len(arcs)))
    return f"SELECT count(*) FROM {tables} WHERE {' AND '.join(conditions)}"


def _race(graph: gpm.Graph, database: Any, arcs: Arcs, repeat: int) -> tuple[Timing, Timing]:
    text, sql = ", ".join(f"(v{s})-[:r{label}]->(v{t})" for s, t, label in arcs), _sql(arcs)
    (mappings,) = database.execute(sql).fetchone()

    def ours() -> Timing:
        count, seconds = timed(lambda: graph.count(text))
        return Timing(seconds, faults=compare(f"mappings of {text}", count.mappings, mappings))

    def theirs() -> Timing:
        return Timing(timed(lambda: database.execute(sql).fetchone())[1])

    return best_of(repeat, ours), best_of(repeat, theirs)


def joins(placing: dict[str, Any], threads: int, repeat: int, say: Callable[[str], None]) -> Findings:
    import duckdb

    random = np.random.default_rng(0)
    edges = _edges(random)
    sources, targets, labels = edges.T.astype(np.int32)
    graph = gpm.Graph.from_edges(
        sources, targets, None, np.char.add("r", labels.astype(str)), True, **placing
    )
    load_kernels(graph)
    database = duckdb.connect(config={"threads": threads})
    database.register("given", pa.table({"source": sources, "target": targets, "label": labels}))
    database.execute("CREATE TABLE edges AS SELECT * FROM given")
    header = ["Vertices", "Queries", "gpm, median (ms)", "DuckDB, median (ms)", "Geometric mean", "Worst"]
    found = Findings(f"Joins over {LABELS} edge labels", header)
    for size in SIZES:
        race = functools.partial(_race, graph, database, repeat=repeat)
        pairs = [race(_query(random, edges, size)) for _ in range(QUERIES)]
        medians = [
            figure(1000 * statistics.median(t.seconds for t in side)) for side in zip(*pairs, strict=True)
        ]
        ratios = [theirs.seconds / ours.seconds for ours, theirs in pairs]
        found.rows.append([str(size), str(QUERIES), *medians, mean_text(ratios), worst_text(ratios)])
        found.faults += [fault for ours, _ in pairs for fault in ours.faults]
        found.cases += [{"id": size, "gpm": ours.seconds, "DuckDB": theirs.seconds} for ours, theirs in pairs]
        say(f"joins of {size} vertices: gpm {medians[0]} ms, DuckDB {medians[1]} ms")
    return found
