"""Searches that pause, and whose workers keep tables from one root or batch to the next."""

import compare
import networkx as nx
import numpy as np
import pytest
from launch import on_ranks
from test_engine import ROUTES, small_graph

from gpm.api.graph import engine_of
from gpm.engine.backtracking.lots import Lots
from gpm.planner.tuning import Tuning


def check_long_searches(backend="cpu", vertices=700):
    """Long enough to pause and resume, to cut rows in advance and to remember sizes. Matrices check them."""
    host = nx.powerlaw_cluster_graph(vertices, 14, 0.5, seed=1)
    a = nx.to_numpy_array(host, dtype=np.int64)
    degrees, a2 = a.sum(axis=1), a @ a
    a3, shared, edges = a2 @ a, a2 * a, host.number_of_edges()
    squares = (a3 - degrees - degrees[:, None] + 1) * a  # through each edge
    expected = {
        "triangle": a3.trace() // 6,
        "diamond": (shared * (shared - 1)).sum() // 4,
        "cycle:4": squares.sum() // 8,
        "cycle:5": ((a3 * a2).sum() - 5 * a3.trace() - 5 * ((degrees - 2) * a3.diagonal()).sum()) // 10,
        "house": (shared * squares).sum() // 2 - (shared * (shared - 1)).sum(),
        "path:4": ((degrees - 1) @ a @ (degrees - 1)) // 2 - a3.trace() // 2,
    }
    graph = compare.build(small_graph(host, lambda vertex: vertex % 2), backend)
    assert graph.num_edges == edges
    for tuning in (Tuning(), Tuning(scratch=False, work_limit_factor=0)):
        engine_of(graph).tuning = tuning
        assert {shape: graph.count(shape).matches for shape in expected} == expected
    even, odd = (np.diag(np.arange(vertices) % 2 == label).astype(np.int64) for label in (0, 1))
    across = even @ a @ odd @ a @ even
    bipartite = (across * (across - 1)).sum() - (across.diagonal() * (across.diagonal() - 1)).sum()
    engine_of(graph).tuning = Tuning()
    for route in ROUTES:
        assert graph.count("(a:0)--(b:1)--(c:0)--(d:1)--(a)", consolidate=route).mappings == bipartite
        assert graph.prune("diamond", consolidate=route).sizes.edges == sum(
            shared[u, v] > 1 or ((a[u] & a[v]) * np.maximum(shared[u], shared[v]) > 1).any()
            for u, v in host.edges
        )


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_long_searches(ranks):
    on_ranks(ranks, check_long_searches)


@pytest.mark.slow
def test_a_worker_may_come_back_to_a_root_in_a_later_lot(monkeypatch):
    """One process draws every lot, so no race decides what is tested."""
    make = Lots.__init__

    def as_if_shared(self, *arguments):
        make(self, *arguments)
        self.ranks = 8

    monkeypatch.setattr(Lots, "__init__", as_if_shared)
    check_long_searches()
    graph = compare.build(small_graph(host := nx.barabasi_albert_graph(400, 2, seed=3)), "cpu")
    on_cycles = {vertex for cycle in nx.simple_cycles(host, 4) if len(cycle) == 4 for vertex in cycle}
    engine_of(graph).tuning = Tuning(scratch=False, effort=1e7, sweep="never")
    assert graph.prune("cycle:4").sizes.vertices == len(on_cycles)
