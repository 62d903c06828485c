"""The order of a join's edges, from made-up statistics and without a graph."""

import pytest

from gpm import Pattern
from gpm.language.expressions import Attribute
from gpm.planner.joins.edges import join_edges
from gpm.planner.joins.hops import JoinStatistics, Problem, best_plan
from gpm.planner.joins.rules import Field, Formula, Word, rule_of

TIME = Word(Attribute("", "time"))


def plan_of(text, rows, formulas=()):
    """In a graph of a thousand vertices. `rows` pass each of the pattern's edges, in their sorted order."""
    pattern = Pattern(text)
    statistics = JoinStatistics(
        rows, lambda edge, vertex: 1.0, lambda _, near, edge: rows[edge] / 1000, lambda _: 1e6
    )
    problem = Problem(
        len(pattern), join_edges(pattern, False, {}), [*map(rule_of, formulas)], {}, statistics, True
    )
    return best_plan(problem, lambda: None)


def hops_of(plan):
    return [hop for _, hop in plan.likeliest()]


@pytest.mark.parametrize("rare", range(3))
def test_the_rarest_edge_goes_first(rare):
    rows = [10 if edge == rare else 100_000 for edge in range(3)]
    hops = hops_of(plan_of("(a)-->(b)-->(c)-->(d)", rows))
    assert hops[0].edge == rare and sorted(hop.edge for hop in hops) == [0, 1, 2]


def test_a_cycle_is_closed_before_a_tail_is_followed():
    hops = hops_of(plan_of("(a)-->(b)-->(c)-->(a), (c)-->(d)", [50_000] * 4))
    assert [hop.closes for hop in hops] == [False, False, True, False] and hops[-1].far == 3
    assert hops[2].by_far


def test_a_forbidden_edge_is_ruled_out_once_its_ends_are_known():
    plan = plan_of("(a)-->(b)-->(c)-->(d), NOT (a)-->(c)", [10, 5000, 900_000, 5000])
    assert [hop.edge for hop in hops_of(plan)] == [0, 1, 3, 2]


def test_an_order_of_edges_is_a_slice_and_the_token_carries_its_bound():
    earlier = Formula("<", (Field(3, TIME), Field(4, TIME)))
    plan = plan_of("(a)-[x]->(b)-[y]->(c) WHERE x.time < y.time", [10, 100_000], [earlier])
    first, second = hops_of(plan)
    assert (first.bounds, first.tests) == ((), ())
    assert second.order == TIME and [bound.field for bound in second.bounds] == [Field(4, TIME)]
    assert Field(3, TIME) in plan.layout(first.after) and Field(3, TIME) not in plan.layout(second.after)
