"""What floats cost beside integers in a condition, and marks beside plain cells in a file."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

import gpm
from benchlib.lab import Lab, best_of_three
from benchlib.suite import BenchError

EDGES, ITEMS, AMOUNTS = 1_000_000, 1_000_000, 10_000_000
CHAIN = "(a)-[x]->(b)-[y]->(c) WHERE x.T < y.T AND y.T - x.T <= $w"
RING = "(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.T < y.T < z.T AND z.T - x.T <= $w"


def conditions() -> list[list[Any]]:
    """The floats are the integers over 1024, so that both give the same matches."""
    random = np.random.default_rng(1)
    others, ticks = random.integers(1, EDGES // 10, (2, EDGES)), random.integers(EDGES * 1024, size=EDGES)
    at_hub = np.where(np.arange(EDGES) % 2 == [[0], [1]], 0, others)
    skewed = (random.random((2, EDGES)) ** 3 * EDGES / 10).astype(np.int64)
    items = random.integers(EDGES * 1024, size=ITEMS)
    rows = []
    for name, ends, pattern, value in (
        ("A window at a hub, 25 edges wide", at_hub, CHAIN, 50 * 1024),
        ("The same, mostly empty", at_hub, CHAIN, 512),
        ("Rings within a window", skewed, RING, 20_000 * 1024),
        ("`IN` a million items", skewed, "(a)-[x]->(b) WHERE x.T IN $w RETURN x", items),
    ):
        graph = gpm.Graph.from_edges(*ends, directed=True, attributes={"n": ticks, "f": ticks / 1024})
        (whole, quick), (real, slow) = (
            best_of_three(
                functools.partial(graph.count, pattern.replace(".T", f".{column}"), parameters={"w": w})
            )
            for column, w in (("n", value), ("f", value / 1024))
        )
        if whole != real:
            raise BenchError(f"{name}: {whole} with integers, and {real} with floats")
        rows.append([name, quick, slow])
    return rows


def amounts() -> list[Any]:
    random, seconds = np.random.default_rng(1), []
    sources, targets = random.integers(AMOUNTS // 10, size=(2, AMOUNTS))
    values = random.lognormal(8, 2, AMOUNTS // 10).round(2).tolist()
    for spelling, quotes in ("{:.2f}", "none"), ("{:,.2f}", "needed"):
        cells = pa.concat_arrays([pa.array(map(spelling.format, values))] * 10)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "amounts.csv")
            pyarrow.csv.write_csv(
                pa.table({"source": sources, "target": targets, "amount": cells}),
                path,
                pyarrow.csv.WriteOptions(quoting_style=quotes),
            )
            graph, best = best_of_three(functools.partial(gpm.load, path, directed=True, attributes=True))
        if graph.edge_attributes != {"amount": pa.float64()}:
            raise BenchError(f"amounts such as {cells[0]} were not read as numbers")
        seconds.append(best)
    return ["Loading 10 million amounts", *seconds]


def values(lab: Lab) -> Iterator[list[Any]]:
    """Floats beside integers on a million edges, and `1,234.50` beside `1234.50`"""
    yield ["Work", "Integers, or plain (s)", "Floats, or marked (s)", "Ratio"]
    for name, plain, other in [*lab.call(conditions), lab.call(amounts)]:
        yield [name, f"{plain:.3f}", f"{other:.3f}", f"{other / plain:.2f}x"]


STUDIES = (values,)
