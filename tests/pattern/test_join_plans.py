"""The order of a join's edges, from made-up statistics and without a graph."""

import pytest

from gpm import Pattern
from gpm.language.expressions import Attribute
from gpm.planner.joins.edges import join_edges
from gpm.planner.joins.extensions import JoinStatistics, Problem, best_plan
from gpm.planner.joins.rules import Field, Formula, Key, rule_of

TIME = Key(Attribute("", "time"))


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


def extensions_of(plan):
    return [extension for _, extension in plan.likeliest()]


@pytest.mark.parametrize("rare", range(3))
def test_the_rarest_edge_goes_first(rare):
    rows = [10 if edge == rare else 100_000 for edge in range(3)]
    extensions = extensions_of(plan_of("(a)-->(b)-->(c)-->(d)", rows))
    assert extensions[0].edge == rare and sorted(extension.edge for extension in extensions) == [0, 1, 2]


def test_a_cycle_is_closed_before_a_tail_is_followed():
    extensions = extensions_of(plan_of("(a)-->(b)-->(c)-->(a), (c)-->(d)", [50_000] * 4))
    assert [extension.closes for extension in extensions] == [False, False, True, False] and extensions[
        -1
    ].far == 3
    assert extensions[2].by_far


def test_a_forbidden_edge_is_ruled_out_once_its_ends_are_known():
    plan = plan_of("(a)-->(b)-->(c)-->(d), NOT (a)-->(c)", [10, 5000, 900_000, 5000])
    assert [extension.edge for extension in extensions_of(plan)] == [0, 1, 3, 2]


def test_an_order_of_edges_is_a_slice_and_the_token_carries_its_bound():
    earlier = Formula("<", (Field(3, TIME), Field(4, TIME)))
    plan = plan_of("(a)-[x]->(b)-[y]->(c) WHERE x.time < y.time", [10, 100_000], [earlier])
    first, second = extensions_of(plan)
    assert (first.bounds, first.tests) == ((), ())
    assert second.order == TIME and [bound.field for bound in second.bounds] == [Field(4, TIME)]
    assert Field(3, TIME) in plan.layout(first.after) and Field(3, TIME) not in plan.layout(second.after)
