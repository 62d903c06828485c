"""The paper's ablations, each on a generated graph of the kind on which the paper finds its gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import gpm
from benchlib.lab import Lab, measured, warm
from benchlib.scale_studies import Rows
from benchlib.speed_studies import ENOUGH_SECONDS, LIMIT, REPEATS, seconds_text
from benchlib.suite import BenchError
from gpm.api.graph import engine_of
from gpm.partition.comm import world
from gpm.planner.tuning import Tuning


class Layers:
    """Builds a graph from groups of vertices with one label each."""

    def __init__(self, **sizes: int) -> None:
        self.random = np.random.default_rng(0)
        self._labels = np.repeat(list(sizes), list(sizes.values()))
        self._edges: list[np.ndarray] = []

    def __getitem__(self, label: str) -> np.ndarray:
        return np.flatnonzero(self._labels == label)

    def join(self, sources: np.ndarray, targets: np.ndarray) -> None:
        self._edges.append(np.stack([sources, targets]))

    def scatter(self, sources: np.ndarray, label: str, each: int = 1) -> None:
        """Join every source to so many random vertices with this label."""
        self.join(np.repeat(sources, each), self.random.choice(self[label], len(sources) * each))

    def graph(self) -> gpm.Graph:
        sources, targets = np.concatenate(self._edges, axis=1)[:, world().rank :: world().size]
        return gpm.Graph.from_edges(sources, targets, self._labels, threads=1)


def dying_hub_edges() -> gpm.Graph:
    """Only one in fifty of a hub's neighbours has the leaf that the pattern asks for."""
    layers = Layers(g=40, h=40, x=500_000, y=500_000, leaf=1000)
    for label in "xy":
        layers.scatter(layers[label], "g")
        layers.scatter(layers[label], "h")
        layers.scatter(layers[label][::50], "leaf")
    return layers.graph()


def rare_late_cycle() -> gpm.Graph:
    """Every s passes local checking and lies on many squares. One in 200 is on a triangle of rare labels."""
    layers = Layers(s=20_000, p=20_000, q=20_000, t=20_000, u=200, v=200)
    for source, target in ("sp", "pq", "qt", "ts"):
        layers.scatter(layers[source], target, each=20)
    layers.join(layers["u"], layers["v"])
    for label in "uv":
        layers.scatter(layers["s"], label)
    return layers.graph()


def crowded_matches() -> gpm.Graph:
    """Two copies of a graph, whose vertices alternate between two ranks. Only one copy can match."""
    edges = gpm.generate_rmat(16, parameters="chakrabarti").to_arrow()[1]
    ends = [np.concatenate([2 * end.to_numpy(), 2 * end.to_numpy() + 1]) for end in edges.columns]
    return gpm.Graph.from_edges(*ends, edge_labels=pa.array(np.repeat(["p", "q"], len(edges))), threads=1)


def hubs_on_a_tree() -> gpm.Graph:
    return gpm.generate_rmat(18, threads=1)


class Ablation(NamedTuple):
    graph: Callable[[], gpm.Graph]
    pattern: str
    off: dict[str, Any]  # the tuning that turns it off,
    common: dict[str, Any]  # and that of both runs


ABLATIONS = {
    "edge elimination": Ablation(
        dying_hub_edges,
        "(:leaf)--(x:x)--(g:g)--(y:y)--(:leaf), (x)--(:h)--(y)",
        {"eliminate_edges": False},
        {},
    ),
    "work aggregation": Ablation(hubs_on_a_tree, "(:5)--(:9)--(:10)--(:8)--(:6)", {"aggregate": False}, {}),
    "constraint order": Ablation(
        rare_late_cycle,
        "(s:s)--(:p)--(:q)--(:t)--(s)--(:u)--(:v)--(s)",
        {"order_constraints": False},
        {"constraints": "always", "prune_first": "always"},
    ),
    "rebalancing": Ablation(
        crowded_matches,
        "(a)-[:p]-(b)-[:p]-(c)-[:p]-(a)-[:p]-(d)-[:p]-(b)",
        {"rebalance": "never"},
        {"prune_first": "always"},
    ),
}


def on_and_off(name: str) -> list[list[Any]]:
    """For each, the best seconds to count, and the tokens."""
    warm(1)
    make, pattern, off, common = ABLATIONS[name]
    graph, results, answers = make(), [], set()
    for tuning in common, common | off:
        engine_of(graph).tuning, times = Tuning(decompose="never", **tuning), list[float]()
        while len(times) < REPEATS and sum(times) < ENOUGH_SECONDS:
            count, cost = measured(lambda: graph.count(pattern, consolidate="never", timeout=LIMIT))
            times.append(cost.seconds)
        answers |= {count.matches} if count.complete else set()
        results.append([min(times), sum(phase.tokens for phase in count.phases)])
    if len(answers) != 1 or 0 in answers:
        raise BenchError(f"with and without {name}, the counts are {answers}")
    return results


def ablations(lab: Lab) -> Rows:
    """Ablations: counting on 2 ranks with --consolidate never"""
    yield ["Switch", "On (s)", "Off (s)", "On (tokens)", "Off (tokens)"]
    for name in ABLATIONS:
        results = lab.call(on_and_off, name, ranks=2)
        yield [name, *(seconds_text(r[0]) for r in results), *(f"{r[1]:,}" for r in results)]


STUDIES = (ablations,)
