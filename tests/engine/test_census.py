"""The census, against igraph's motifs and NetworkX's triads."""

import itertools
import math
import random
from unittest import mock

import brute
import compare
import igraph
import networkx as nx
import pytest
from launch import on_ranks

import gpm
from gpm.api.graph import engine_of
from gpm.engine.backtracking import five_vertices
from gpm.pattern.isomorphism import isomorphism
from gpm.planner.tuning import Tuning

PATTERNS = {(3, False): 2, (4, False): 6, (5, False): 21, (6, False): 112, (3, True): 13, (4, True): 199}


def host_of(directed):
    """Dense at its first vertices, and with labels, which must play no part."""
    rng = random.Random(5)
    pairs = {(int(20 * rng.random() ** 2), int(20 * rng.random() ** 2)) for _ in range(130)}
    host = (nx.DiGraph if directed else nx.Graph)(sorted((v, w) for v, w in pairs if v != w))
    edges = [(v, w, label) for v, w in host.edges for label in "pq"[: 1 + v % 2]]
    return host, brute.SmallGraph({v: "xy"[v % 2] for v in host}, edges, directed=directed)


def check_against_igraph(size, directed, decompose, backend="cpu", route="auto"):
    host, small = host_of(directed)
    graph = compare.build(small, backend, hub_degree=9)
    engine_of(graph).tuning = Tuning(decompose=decompose)
    rows = graph.census(size, induced=True, consolidate=route).to_pylist()
    found = {}
    for row in rows:
        edges = [edge[:2] for edge in gpm.Pattern(row["pattern"]).edges]
        found[igraph.Graph(edges, directed=directed).isoclass()] = row["matches"]
    motifs = igraph.Graph.from_networkx(host).motifs_randesu(size)
    assert found == {kind: count for kind, count in enumerate(motifs) if count == count}  # NaN if unconnected
    assert len(rows) == PATTERNS[size, directed]


@pytest.mark.parametrize("decompose", ["auto", "always"])
@pytest.mark.parametrize(("size", "directed"), PATTERNS)
def test_induced_counts_agree_with_igraph(size, directed, decompose):
    check_against_igraph(size, directed, decompose)


def check_both_routes():
    for route in ("auto", "never"):
        check_against_igraph(5, False, "always", route=route)
        check_against_igraph(5, False, "auto", route=route)
        check_against_igraph(3, True, "always", route=route)
        for size, directed in itertools.product((3, 4), (False, True)):
            check_against_igraph(size, directed, "auto", route=route)


@pytest.mark.parametrize("ranks", [1, 2])
def test_on_both_routes(ranks):
    on_ranks(ranks, check_both_routes)


def census_of_five(graph, **options):
    """And whether the kernel for 5 vertices took it."""
    found, sums = [], five_vertices._sums
    with mock.patch.object(five_vertices, "_sums", lambda *given: found.append(sums(*given)) or found[0]):
        return graph.census(5, **options), any(found)


def check_five_vertices(seeds, backend="cpu", vertices=30):
    """With hubs and ties in degree. The workers pause as often as they can."""
    for seed in seeds:
        rng = random.Random(seed)
        ends = [
            int(vertices * rng.random() ** (4 - seed % 4)) for _ in range(2 * rng.randint(2, 8) * vertices)
        ]
        host = igraph.Graph(list(zip(ends[::2], ends[1::2], strict=True))).simplify()
        graph = gpm.Graph.from_igraph(host, backend=backend)
        pausing = (
            {"interval": 1, "first_time_slice": 500, "time_slice": 500} if seed % 2 else {"interval": 99}
        )
        with mock.patch.multiple(engine_of(graph).backend, **pausing):
            table, by_kernel = census_of_five(graph, induced=True)
        motifs = host.motifs_randesu(5)
        kinds = [
            igraph.Graph([edge[:2] for edge in gpm.Pattern(text).edges]).isoclass()
            for text in table["pattern"].to_pylist()
        ]
        assert by_kernel and table["matches"].to_pylist() == [motifs[kind] for kind in kinds], seed


def test_the_kernel_for_five_vertices_agrees_with_igraph():
    check_five_vertices(range(24))


def test_the_census_of_a_clique_is_exact_also_where_its_triangles_are_too_many_to_list():
    graph = gpm.Graph.from_igraph(igraph.Graph.Full(110))
    table, by_kernel = census_of_five(graph)
    symmetries = [gpm.Pattern(text).symmetry.order for text in table["pattern"].to_pylist()]
    assert by_kernel and table["matches"].to_pylist() == [math.perm(110, 5) // order for order in symmetries]
    with mock.patch.object(five_vertices, "MOST_ENTRIES", 3 * math.comb(20, 3) - 1):
        table, by_kernel = census_of_five(gpm.Graph.from_igraph(igraph.Graph.Full(20)))
    assert not by_kernel and table["matches"].to_pylist() == [math.perm(20, 5) // one for one in symmetries]


def test_triads_have_their_usual_names():
    host, small = host_of(directed=True)
    table = compare.build(small).census(3, True)
    connected = {
        name: count for name, count in nx.triadic_census(host).items() if name not in ("003", "012", "102")
    }
    assert dict(compare.rows_of(table.select(["name", "matches"]))) == connected


def test_each_row_is_its_patterns_count_and_a_name_is_its_shape():
    graph = compare.build(host_of(directed=False)[1])
    rows = graph.census(5).to_pylist()
    assert [row["matches"] for row in rows] == [graph.count(row["pattern"]).matches for row in rows]
    named = [row for row in rows if row["name"]]
    assert {row["name"] for row in named} == {"star:5", "path:5", "cycle:5", "house", "clique:5"}
    assert all(isomorphism(gpm.Pattern(row["name"]), gpm.Pattern(row["pattern"])) for row in named)


@pytest.mark.parametrize("size", [2, 7, None, "4", 4.0])
def test_other_sizes_are_refused(size):
    with pytest.raises(gpm.InputError, match=r"size must be|3 to 6 vertices"):
        gpm.Graph.from_edges([0], [1]).census(size)
