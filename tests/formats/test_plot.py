"""What the pictures hold."""

import sys
from xml.etree import ElementTree

import networkx as nx
import pytest

import gpm
from gpm.plot.figure import colours_of
from gpm.plot.sample import sample_of

matplotlib = pytest.importorskip("matplotlib")


def texts(axes):
    return [text.get_text() for text in axes.texts]


def patches(axes, kind):
    return [patch for patch in axes.patches if type(patch).__name__ == kind]


def test_colours_arrows_and_sizes(tmp_path):
    graph = gpm.Graph.from_edges([1, 2, 2, 4], [2, 1, 3, 5], directed=True)
    solution = graph.prune("(a)-->(b)-->(c)")
    pattern, drawn, vertices, pairs = solution.plot(tmp_path / "p.png").axes
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    colours = colours_of(solution.pattern)
    for axes in (pattern, drawn):
        fills = [matplotlib.colors.to_hex(wedge.get_facecolor()) for wedge in patches(axes, "Wedge")]
        assert sorted(fills) == sorted(colours.values()) and len(set(fills)) == 3
        assert [arrow.get_arrowstyle().arrow for arrow in patches(axes, "FancyArrowPatch")] == ["-|>"] * 2
    assert {"1", "2", "3"} <= set(texts(drawn))
    assert (texts(vertices)[0], texts(vertices)[-1], texts(pairs)[0], texts(pairs)[-1]) == (
        "5",
        "3",
        "3",
        "2",
    )


def test_text_is_never_typeset(tmp_path):
    ids = ["$\\nope$", "<b>&\x1b"]
    solution = gpm.Graph.from_edges(ids[:1], ids[1:], edge_labels=["$x^$"]).prune("(`$\\no$`)--(b)")
    with matplotlib.rc_context({"text.usetex": True}):
        figure = solution.plot(tmp_path / "p.svg")
    assert {"$\\nope$", "<b>&\\x1b", "$x^$"} <= set(
        ElementTree.parse(tmp_path / "p.svg").getroot().itertext()
    )
    figure.savefig(tmp_path / "later.png")  # outside our style, too


@pytest.mark.parametrize("name", ["diamond", "cycle:5", "star:4"])
def test_a_sample_is_connected_and_made_of_matches(name):
    solution = gpm.Graph.from_networkx(nx.powerlaw_cluster_graph(300, 3, 0.5, seed=1)).prune(name)
    sample = sample_of(solution.pattern, solution.vertices, solution.edges, 30)
    drawn = nx.Graph(sample.ends)
    assert 15 <= len(drawn) == len(sample.vertices) <= 30 and nx.is_connected(drawn)
    assert gpm.Graph.from_networkx(drawn).prune(name).sizes[:2] == (len(drawn), len(sample.edges))
    ids, rows = solution.vertices["id"].take(sample.vertices).to_pylist(), solution.edges.take(sample.edges)
    assert [(ids[u], ids[v]) for u, v in sample.ends] == [tuple(row.values()) for row in rows.to_pylist()]


def test_scattered_empty_and_inexact_solutions(tmp_path):
    def captions(graph, pattern, **options):
        solution = gpm.Graph.from_networkx(graph).prune(pattern, **options)
        axes = solution.plot(tmp_path / "p.svg", max_vertices=12).axes[1]
        return " ".join([axes.get_title("left"), *texts(axes)])

    triangles = nx.disjoint_union_all([nx.cycle_graph(3)] * 20)
    assert "60 vertices, 60 edges; showing a sample of 6 vertices and 6 edges" in captions(
        triangles, "triangle"
    )
    assert "no match" in captions(triangles, "diamond")
    assert "showing a sample" in captions(triangles, "(a)")
    assert "superset" in captions(nx.cycle_graph(30), "triangle", until="local")


def test_the_missing_extra_is_named(monkeypatch):
    solution = gpm.Graph.from_edges([1], [2]).prune("path:2")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(gpm.GpmError, match=r"gpm-match\[plot\]"):
        solution.plot()


def test_labels_of_crossing_edges_stay_apart():
    sources, targets = zip(*nx.complete_graph(4).edges, strict=True)
    graph = gpm.Graph.from_edges(
        sources + targets, targets + sources, edge_labels=["pays"] * 12, directed=True
    )
    figure = graph.prune("(a)-[:pays]->(b)").plot()
    figure.draw_without_rendering()
    boxes = [
        text.get_window_extent() for axes in figure.axes for text in axes.texts if text.get_text() == "pays"
    ]
    assert len(boxes) == 13 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_sample_holds_whole_paths():
    # Twenty paths of two edges and twenty of three, each from an s to a t.
    chains = [[f"s{i}", *(f"m{i}.{j}" for j in range(1 + i % 2)), f"t{i}"] for i in range(40)]
    graph = nx.DiGraph(pair for chain in chains for pair in nx.utils.pairwise(chain))
    nx.set_node_attributes(graph, {vertex: vertex[0] for vertex in graph}, "kind")
    solution = gpm.Graph.from_networkx(graph, "kind").prune("(a:s)-[*1..3]->(b:t)")
    sample = sample_of(solution.pattern, solution.vertices, solution.edges, 30)
    assert set(map(len, nx.connected_components(nx.Graph(sample.ends)))) == {3, 4}
    assert len(sample.vertices) <= 30 and set(colours_of(solution.pattern)) == {"a", "b", "_"}


def test_repeated_edges_are_drawn_once(tmp_path):
    graph = gpm.Graph.from_edges([1, 2, 2], [2, 1, 3], attributes={"kind": [[1], None, []]})
    pattern, drawn, *_ = graph.prune("(a)-[x]-(b) WHERE a.id < b.id").plot(tmp_path / "p.png").axes
    assert len(patches(drawn, "FancyArrowPatch")) == 2 and "\N{MULTIPLICATION SIGN}2" in texts(drawn)
    assert "a.id < b.id" in texts(pattern) and "3 vertices, 3 edges" in texts(drawn)
