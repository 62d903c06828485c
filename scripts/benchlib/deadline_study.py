"""By how much hard queries overrun their timeouts."""

import contextlib
import os
import random
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx

import gpm
from benchlib.lab import Lab, measured
from benchlib.report import figure
from benchlib.scale_studies import Rows

TIMEOUT = 0.4
WALKED_PATTERNS = 22
SHAPES = ("clique:12", "clique:40", "cycle:30", "path:64", "star:64")

COMMANDS: dict[str, Callable[..., Any]] = {
    "count": gpm.Graph.count,
    "prune": lambda graph, *query, **options: graph.prune(*query, **options).sizes,
    "exists": gpm.Graph.exists,
    "match": lambda graph, *query, **options: sum(map(len, graph.match(*query, **options))),
    "rank": gpm.Graph.rank,
    "explore": lambda graph, *query, **options: graph.explore(*query, all_levels=True, **options),
    "incremental": lambda graph, *query, **options: graph.incremental(*query, **options).solution,
}


def _graph() -> gpm.Graph:
    """WordNet, whose few labels make long patterns hard, or else a generated graph."""
    wordnet = Path(os.environ.get("GPM_DATA", "."), "labelled", "wordnet.graph")
    return gpm.load(wordnet, backend="cpu") if wordnet.exists() else gpm.generate_rmat(14, backend="cpu")


def _patterns(graph: gpm.Graph) -> list[gpm.Pattern]:
    """Parts of the graph with 20 vertices, and shapes with many symmetries or variants."""
    vertices, edges = (table.to_pydict() for table in graph.to_arrow())
    host = nx.Graph(zip(edges["source"], edges["target"], strict=True))
    nx.set_node_attributes(host, dict(zip(vertices["id"], vertices["label"], strict=True)), "label")
    connected, draw, patterns = sorted(max(nx.connected_components(host), key=len)), random.Random(0), []
    for _ in range(WALKED_PATTERNS):
        order = [draw.choice(connected)]
        while len(set(order)) < 20:
            order.append(draw.choice(sorted(host[order[-1]])))
        patterns.append(gpm.Pattern.from_networkx(host.subgraph(order), "label"))
    spider = nx.Graph(edge for leg in range(1, 32) for edge in ((0, leg), (leg, 31 + leg)))
    shapes = spider, nx.grid_2d_graph(6, 6), nx.hypercube_graph(6), nx.balanced_tree(2, 5)
    numbered = map(nx.convert_node_labels_to_integers, shapes)
    return [*patterns, *map(gpm.Pattern.from_networkx, numbered), *map(gpm.Pattern, SHAPES)]


def overruns() -> dict[str, list[float]]:
    """By command, the seconds beyond the timeout. Every other query passes tokens."""
    warnings.simplefilter("ignore", gpm.GpmWarning)
    graph, found = _graph(), {name: list[float]() for name in COMMANDS}

    def ask(command: Callable[..., Any], pattern: gpm.Pattern, route: str) -> float:
        def work() -> None:
            with contextlib.suppress(gpm.SearchTimeout):
                command(graph, pattern, consolidate=route, timeout=TIMEOUT)

        return measured(work)[1].seconds - TIMEOUT

    for index, pattern in enumerate(_patterns(graph)):
        for turn, (name, command) in enumerate(COMMANDS.items(), index):
            found[name].append(ask(command, pattern, ("auto", "never")[turn % 2]))
    return found


def deadlines(lab: Lab) -> Rows:
    """Hard queries with a timeout of 0.4 s, on both routes"""
    yield ["Command", "Queries", "Cut short", "Longest overrun (s)"]
    for name, late in lab.call(overruns).items():
        yield [name, str(len(late)), str(sum(1 for seconds in late if seconds > 0)), figure(max(0, *late))]


STUDIES = (deadlines,)
