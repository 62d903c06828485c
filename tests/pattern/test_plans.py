"""Plans, from made-up statistics and without a graph."""

import math
from dataclasses import replace

import pytest

from gpm import Pattern
from gpm.pattern.shape import Shape
from gpm.planner import steps
from gpm.planner.context import PlannerContext
from gpm.planner.estimates import Statistics
from gpm.planner.goals import Listing, Support, Total
from gpm.planner.stages.first import first_stage
from gpm.planner.tuning import Tuning

MILLION = 1_000_000
SPANS = {
    None: (0, MILLION),
    "rare": (0, 10),
    "x": (10, 300_000),
    "y": (300_000, 600_000),
    "z": (600_000, MILLION),
}
SEARCHING = Tuning(decompose="never")
SQUARE_WITH_TAILS = "(a:x)--(b:y)--(c:z)--(d:y)--(a)--(e:z)--(f:x)--(g:y)--(h:z)--(e)"


def facts_of(text, degree=10, viable=1.0, **more):
    """A graph in which every vertex has so many neighbours for every role."""
    pattern = Pattern(text)
    shape = Shape(pattern, lambda vertex: [SPANS[min(pattern.labels[vertex] or [None])]])
    roles = len(shape.members)
    fans = [[degree] * roles] * roles
    statistics = Statistics(shape.populations, fans, fans, [0.0] * roles, [viable] * roles)
    sizes = {"slots": MILLION * degree, "bytes": 4 * MILLION * degree, "memory": 1 << 32}
    return PlannerContext(shape, lambda: statistics, **(sizes | more))


def steps_of(goal, context, giving_up=()):
    """Follow the plans, as if no step changed the facts but for placing the graph."""
    stage, taken = first_stage(goal), []
    while stage is not None:
        plan = stage.plan(context)
        taken += plan.steps
        if steps.Consolidate() in plan.steps:
            context = replace(context, parts=1)
        stage = plan.otherwise if isinstance(plan.steps[-1], giving_up) and plan.otherwise else plan.then
    return taken


def names_of(goal, context, giving_up=()):
    return [type(step).__name__ for step in steps_of(goal, context, giving_up)]


def never_asked():
    raise AssertionError("the plan took statistics that it does not need")


def test_cliques_and_small_graphs_need_no_statistics_at_first():
    context = replace(facts_of("clique:5"), statistics=never_asked)
    assert first_stage(Total()).plan(context).steps == (steps.CountCliques(),)
    assert first_stage(Support()).plan(replace(context, slots=100)).steps == (steps.CheckLocally(),)


def test_a_count_that_gives_up_falls_back():
    context = facts_of("triangle")
    assert names_of(Total(), context, steps.CountCliques) == ["CountCliques", "CountTerms"]
    first, _, again = steps_of(Total(), facts_of("path:4", tuning=SEARCHING), steps.CountTerms)
    assert first.work_limit < math.inf == again.work_limit


def test_pruning_comes_first_only_where_it_pays():
    pattern = "(a:x)--(b:y)--(c:z)--(d:x)--(e:y)--(a)"
    assert names_of(Listing(), facts_of(pattern, degree=1)) == ["ListRows"]
    assert names_of(Listing(), facts_of(pattern, degree=30, viable=0.5))[0] == "CheckLocally"


def test_a_rare_label_is_the_start():
    surround, *_, count = steps_of(Total(), facts_of("(a:x)--(b:rare)--(c:y)--(a)"))
    assert isinstance(surround, steps.Surround) and surround.role == 1
    assert count.terms[0].order.vertices[0] == 1


@pytest.mark.parametrize(
    ("circumstances", "moves", "whole"),
    [
        ({}, ["Consolidate"], True),
        ({"memory": 1000}, [], False),
        ({"consolidate": False}, [], False),
        ({"memory": 1000, "imbalance": lambda: 2.0}, ["Rebalance"], False),
    ],
)
def test_the_route_follows_the_budget(circumstances, moves, whole):
    context = facts_of("path:3", parts=4, **circumstances)
    assert names_of(Listing(), context) == [*moves, "ListRows"]
    assert first_stage(Listing()).plan(context).depth_first == whole


def test_only_what_is_not_proved_is_certified():
    assert steps_of(Support(), facts_of("(a:x)--(b:y)--(c:z)"))[-1] == steps.KeepPlausible(exact=True)
    assert steps_of(Support("local"), facts_of("triangle"))[-1] == steps.KeepPlausible(exact=False)
    context = facts_of("house", tuning=Tuning(sweep="never", constraints="never"), done={"certify a"})
    local, *roles, edges = steps_of(Support(), context)
    assert local == steps.CheckLocally() and len(edges.orbits) == 4
    assert len(roles) == 2 and "certify a" not in [step.name for step in roles]


def test_a_sweep_that_gives_up_is_followed_by_witnesses():
    context = facts_of("triangle", degree=1, slots=1000)
    assert names_of(Support(), context) == ["CheckLocally", "Sweep"]
    assert names_of(Support(), context, steps.Sweep) == [
        "CheckLocally",
        "Sweep",
        "CertifyRole",
        "CertifyEdges",
    ]


def test_constraints_run_only_if_they_promise_to_pay():
    def checked(degree):
        context = facts_of(SQUARE_WITH_TAILS, degree, tuning=Tuning(prune_first="always"))
        return [step for step in steps_of(Listing(), context) if isinstance(step, steps.CheckConstraint)]

    assert checked(15)[0].constraint.kind == "cycle"  # most vertices are on no square
    assert checked(300) == []  # all are on many


def test_tables_are_planned_only_where_there_are_some():
    for tables in (True, False):
        terms = facts_of("cycle:4", degree=100, tables=tables).terms(facts_of("cycle:4").shape.subpattern)
        assert (terms[0].order.wedge is not None) == tables


def test_a_role_without_candidates_ends_the_plan():
    context = facts_of("(a:x)--(b:y)--(c:z)--(a)")
    nobody = context.statistics()._replace(counts=[5, 0, 5])
    for goal in (Total(), Listing(), Support()):
        assert names_of(goal, replace(context, statistics=lambda: nobody)) == ["CheckLocally", "NoMatch"]


def test_a_decomposition_takes_the_place_of_a_search_that_costs_more():
    (summing,) = steps_of(Total(), facts_of("path:5", degree=100, tuning=Tuning(prune_first="never")))
    (terms,) = summing.decomposition.sums
    # Of its 15 quotients, 8 differ: four paths, a star, a triangle with and without a tail, and a square.
    assert len(terms.summands) == 8 and terms.summands[0].coefficient == 1
    assert len(summing.decomposition.methods) == 3
    assert "SumParts" not in names_of(Total(), facts_of("path:16", degree=100))  # too many terms
    assert "SumParts" not in names_of(Total(), facts_of("path:5", degree=100, memory=1000))


def test_a_timeout_gets_a_lower_bound_before_a_decomposition():
    context = facts_of("path:5", degree=100, timeout=10, tuning=Tuning(prune_first="never"))
    brief, summing = steps_of(Total(), context, steps.CountTerms)
    assert brief.work_limit < summing.cost < brief.cost
    assert names_of(Total(), replace(context, timeout=1e4), steps.CountTerms) == ["SumParts"]


def test_rare_labels_are_counted_without_sampling():
    context = facts_of(
        "(a:rare)--(b:rare)--(c:rare)", role_slots=lambda: [50, 50], tuning=Tuning(neighbourhood="never")
    )
    plan = first_stage(Total()).plan(replace(context, statistics=never_asked))
    assert plan.steps[0].work_limit < math.inf and plan.otherwise


def test_rare_edge_labels_are_copied_out_first():
    for share, first in (0.1, "Narrow"), (0.9, "CheckLocally"):
        context = facts_of("path:3", slots=1000, vertices=MILLION, relevant_share=lambda share=share: share)
        assert names_of(Support(), context)[0] == first


def test_twins_are_used_only_where_they_gain():
    for gain in (1.0, 5.0):
        context = facts_of("clique:6", degree=3000, unpruned=False, twins_gains=lambda gain=gain: [gain])
        (term,) = context.terms(context.shape.subpattern)
        assert term.order.twins == (gain > 1)


def test_planning_looks_at_the_clock_for_every_quotient():
    """Its three forbidden pairs make eight of the one partition."""
    looks = []
    pattern = "(a:x)--(b:y)--(c:z)--(d:rare), NOT (a)--(c), NOT (b)--(d), NOT (a)--(d)"
    context = facts_of(pattern, check_clock=lambda: looks.append(1))
    (terms,) = context.decomposition([context.shape.subpattern], math.inf, 100).sums
    assert len(looks) >= len(terms.summands) == 8


def test_only_sparse_graphs_with_labels_are_filtered_by_neighbours():
    labelled = "(a:x)--(b:y)--(c:z)"
    for text, degree, filtered in (labelled, 4, True), (labelled, 30, False), ("path:3", 4, False):
        context = facts_of(text, degree, vertices=MILLION)
        assert ("FilterByNeighbours" in names_of(Total(), context)) == filtered
