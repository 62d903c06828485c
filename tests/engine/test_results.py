"""Results and patterns as Python programs use them."""

import itertools
import pickle

import igraph
import networkx as nx
import pandas as pd
import pytest

import gpm
from gpm.engine.execution import Expired
from gpm.pattern.variants import levels


@pytest.fixture
def kite():
    return gpm.Graph.from_edges([0, 1, 2, 2], [1, 2, 0, 3], labels=["gov", "org", "org", "edu"])


def test_results_can_be_pickled(kite, tmp_path):
    solution, found = pickle.loads(pickle.dumps((kite.prune("triangle"), kite.explore("cycle:4"))))
    assert sorted(solution.vertices["id"].to_pylist()) == [0, 1, 2] and solution.pattern == gpm.Pattern(
        "triangle"
    )
    assert (found.removed, found.solution.edges.num_rows) == (1, 4)
    solution.write(tmp_path / "out")
    solution.plot(tmp_path / "out.png")
    assert pd.read_parquet(tmp_path / "out" / "edges.parquet").shape == (3, 2)


def test_an_empty_result_is_false(kite):
    for ask in (kite.count, kite.prune, lambda pattern: kite.explore(pattern, 0)):
        assert ask("triangle") and not ask("clique:4")


def test_a_solution_can_be_written_as_graphml(kite, tmp_path):
    nx.write_graphml(kite.prune("(a:gov)--(b)--(c)--(a)").to_networkx(roles="text"), tmp_path / "s.graphml")
    assert dict(nx.read_graphml(tmp_path / "s.graphml").nodes("roles")) == {"0": "a", "1": "b,c", "2": "b,c"}


def test_other_libraries_graphs_are_patterns(kite):
    assert kite.count(nx.cycle_graph(3)) == kite.count(igraph.Graph.Ring(3)) == kite.count("triangle")
    edge = nx.Graph([("x", "y")])
    nx.set_node_attributes(edge, {"x": "gov", "y": "org"}, "label")
    assert gpm.Pattern.from_networkx(edge, label="label") == gpm.Pattern("(x:gov)--(y:org)")
    with pytest.warns(gpm.GpmWarning, match="from_networkx"):
        assert kite.count(edge).matches == 4


def test_labels_may_be_intervals():
    graph = gpm.Graph.from_edges([0, 1], [1, 2], labels=pd.cut(pd.Series([1, 2, 9]), [0, 5, 10]))
    assert graph.labels == {"(0, 5]": 2, "(5, 10]": 1}


def test_load_says_where_objects_go():
    with pytest.raises(gpm.InputError, match="from_dataframe"):
        gpm.load(pd.DataFrame({"source": [1], "target": [2]}))
    with pytest.raises(gpm.InputError, match="not a Series"):
        gpm.load("edges.csv", labels=pd.Series(["gov"]))


def test_listing_variants_watches_the_clock():
    ticks = itertools.count()

    def check_clock():
        if next(ticks) > 200:
            raise Expired

    with pytest.raises(Expired):
        list(levels(gpm.Pattern("clique:12"), check_clock=check_clock))
