"""What a query costs through RETURN or WHERE, beside the command that does the same work."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpm
from benchlib.lab import Lab, best_of_three
from benchlib.suite import BenchError
from gpm.partition.comm import world

SPOKES = 500_000
LONG, SHORT = "(a)--(b)--(c)--(d)--(e)", "(a)--(b)--(c)--(d)"


def doors(path: str, consolidate: str) -> list[list[Any]]:
    warnings.simplefilter("ignore", gpm.GpmWarning)
    graph, route = gpm.generate_rmat(13), {"consolidate": consolidate}

    def rows(ending: str) -> Any:
        return lambda: graph.match(f"{path} {ending}", **route).read_all()

    (_, ranking), (groups, grouping) = map(
        best_of_three, (lambda: graph.rank(path, edges=False, **route), rows("RETURN a, count(*)"))
    )
    (_, pruning), (distinct, listing) = map(
        best_of_three, (lambda: graph.prune(path, **route), rows("RETURN DISTINCT a"))
    )
    (plain, counting), (implied, checking) = (
        best_of_three(lambda text=text: graph.count(text, **route)) for text in (path, f"{path} WHERE a <> d")
    )
    totals = world().sums([sum(groups["count(*)"].to_pylist()), len(groups), len(distinct)])
    if not totals[0] == plain.mappings == implied.mappings or totals[1] != totals[2]:
        raise BenchError(f"{path}: the groups, the distinct vertices and the counts disagree")
    return [
        ["`RETURN a, count(*)`, and `rank`", grouping, ranking],
        ["`RETURN DISTINCT a`, and `prune`", listing, pruning],
        ["`WHERE a <> d`, and the plain count", checking, counting],
    ]


def at_a_hub() -> float:
    hub, spokes = np.zeros(SPOKES, np.int64), np.arange(1, SPOKES + 1)
    graph = gpm.Graph.from_edges(np.r_[spokes, hub], np.r_[hub, spokes + SPOKES], directed=True)
    rows, seconds = best_of_three(lambda: graph.match("(a)-->(b)-->(c) RETURN DISTINCT b").read_all())
    if rows.to_pylist() != [{"b": 0}]:
        raise BenchError("the hub alone is in the middle of a path")
    return seconds


def rewrites(lab: Lab) -> Iterator[list[Any]]:
    """A path of 5 vertices in a whole graph, and one of 4 on two ranks with --consolidate never"""
    yield ["Work", "Whole (s)", "The command (s)", "Partitioned (s)", "The command (s)"]
    for (name, *whole), (_, *parted) in zip(
        lab.call(doors, LONG, "auto"), lab.call(doors, SHORT, "never", ranks=2), strict=True
    ):
        yield [name, *(f"{seconds:.3f}" for seconds in (*whole, *parted))]
    yield ["`DISTINCT` at a hub of a million edges", f"{lab.call(at_a_hub):.3f}", "", "", ""]


STUDIES = (rewrites,)
