"""The order in which a count tries a search, the classes of twins and a decomposition."""

from unittest import mock

import compare
import networkx as nx
import pytest

import gpm
from gpm.api.graph import engine_of
from gpm.engine.execution import Expired
from gpm.planner import costs, steps
from gpm.planner.decomposition import sums
from gpm.planner.stages.rivals import Surprised
from gpm.planner.tuning import Tuning

TRIPLED = nx.lexicographic_product(nx.gnp_random_graph(24, 0.4, seed=1), nx.complete_graph(3))
MANY_TERMS = "path:8"


def search_in(host, pattern, **tuning):
    graph = gpm.Graph.from_networkx(nx.convert_node_labels_to_integers(host))
    engine_of(graph).tuning = Tuning(prune_first="always", **tuning)
    return compare.search_of(graph, pattern)


@pytest.fixture(scope="module")
def paths():
    return search_in(TRIPLED, MANY_TERMS, classes="never").count().mappings


def test_classes_spare_the_planning_of_many_terms(paths):
    search = search_in(TRIPLED, MANY_TERMS, effort=100, work_limit_factor=1e-2)
    with mock.patch.object(sums.Decomposer, "plan") as plan, mock.patch.object(costs, "CLASS_STEPS", 100):
        assert search.count() == (paths, True)
    assert not plan.called and isinstance(search.plans[-1].steps[-1], steps.CountByClasses)


def test_a_lower_bound_is_left_if_the_time_runs_out_in_planning(paths):
    search = search_in(TRIPLED, MANY_TERMS, classes="never", effort=100, work_limit_factor=1e-2)
    with mock.patch.object(sums.Decomposer, "plan", side_effect=Expired):
        mappings, complete = search.count()
    assert not complete and 0 < mappings < paths


def test_a_search_that_overruns_its_estimate_may_give_way_to_classes():
    """Local checking removes nothing here."""
    expected = search_in(TRIPLED, "cycle:6", decompose="always").count()
    search = search_in(TRIPLED, "cycle:6", effort=1e-6, work_limit_factor=1e-7)
    with mock.patch.object(sums.Decomposer, "plan", return_value=None):
        assert search.count() == expected
    assert isinstance(search.plans[1].otherwise, Surprised)
    assert isinstance(search.plans[-1].steps[-1], steps.CountByClasses)


def test_a_large_bag_is_not_planned_for_longer_than_the_limit(monkeypatch):
    """Its best program has few loops, and the others many."""
    ring = "(a)--(b)--(c)--(d)--(e)--(f)--(g)--(h)--(i)--(j)--(k)--(a)"
    pattern = f"{ring}, (a)--(l)--(f), (a)--(m)--(h), (c)--(n)--(f)"
    graph, most_tables = gpm.generate_rmat(12), 5000
    monkeypatch.setattr(costs, "MOST_PLANNING", most_tables * costs.PROGRAMMING_COST)
    programmed, explored = sums.Decomposer._programmed, []

    def watched(*arguments):
        program, tables = programmed(*arguments)
        explored.append(tables)
        return program, tables

    stop = mock.patch.object(sums.Decomposer, "_room_for", side_effect=Expired)  # once the bag is planned
    with mock.patch.object(sums.Decomposer, "_programmed", watched), stop:
        graph.count(pattern, homomorphic=True)
    assert len(explored) > 1 and max(explored) <= most_tables
