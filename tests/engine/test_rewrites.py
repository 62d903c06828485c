"""Each rewrite of the logical plan is chosen where it should be, and changes no answer."""

import collections
import itertools
import math
from dataclasses import replace
from decimal import Decimal
from unittest import mock

import compare
import numpy as np
import pyarrow as pa
import pytest
import rich_compare
from launch import on_ranks
from logic import Attribute, apply, elements_of
from rich_brute import Column, Returning
from rich_cases import random_case
from rich_values import VERTEX_COLUMNS

import gpm
from gpm.api.graph import engine_of
from gpm.engine.executor import Executor
from gpm.engine.joining import joiner
from gpm.engine.matching.answerer import Answerer
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table
from gpm.pattern.semantics import Semantics
from gpm.planner import logical as L
from gpm.planner import rewrites
from gpm.planner.goals import Ranks, Total
from gpm.planner.tuning import Tuning


def rewritable(rng):
    """A case whose relations are mostly `a <> b`, and whose RETURN is mostly of one vertex."""
    while True:
        case = random_case(rng)
        names, where = case.pattern.names, case.pattern.conditions
        where = [one for one in where if len(elements_of(one)) < 2 or rng.random() < 0.2]
        for _ in range(rng.choice([0, 1, 1, 2, 3]) if len(names) > 1 else 0):
            name = rng.choice([None, "id"])
            sides = [Attribute(vertex, name) for vertex in rng.sample(names, 2)]
            where.append(rng.choice([apply("<>", *sides), apply("NOT", apply("=", *sides))]))
        vertex, attributes = rng.choice(names), [None, None, "id", *VERTEX_COLUMNS.values()]
        values = [*{Attribute(vertex, name): 0 for name in rng.choices(attributes, k=rng.choice([1, 1, 2]))}]
        counts = rng.random() < 0.5
        columns = tuple(map(Column, values + [None] * counts))
        returning = Returning(columns, not counts, rng.choice([None, None, 1, 3]))
        pattern = replace(
            case.pattern, where=tuple(where), returning=rng.choice([None, returning, returning])
        )
        case = replace(case, pattern=pattern, homomorphic=rng.random() < 0.5)
        if case.is_small():
            return case


def check_rewritten_cases(first, count, backend="cpu"):
    with (
        mock.patch.object(rich_compare, "random_case", rewritable),
        mock.patch.multiple(rewrites, TRIED_ANYWAY=1, TRIED_PER_GROUP=0, LISTED_PER_QUOTIENT=1),
        mock.patch.object(joiner, "SPARE_MATCHES", 0),
    ):
        rich_compare.random_cases("queries", first, count, backend)


@pytest.mark.parametrize(("ranks", "first", "count"), [(1, 0, 150), (2, 1000, 25)])
def test_random_cases(ranks, first, count):
    on_ranks(ranks, check_rewritten_cases, first, count)


def outline(node):
    if isinstance(node, L.Match):
        return type(node.goal).__name__ + "+join" * node.needs_join
    if isinstance(node, L.Union):
        return [(one.copies, outline(one.node)) for one in node.branches]
    return type(node).__name__, outline(node.input)


PATH = "(a)--(b)--(c)"


@pytest.mark.parametrize(
    ("text", "goal", "homomorphic", "expected"),
    [
        (f"{PATH} RETURN count(*)", None, False, ("Project", "Total")),
        (f"{PATH} RETURN c, count(*)", None, True, ("Project", "CountBy")),
        (f"{PATH} RETURN c.age, count(*)", None, False, ("Aggregate", ("Project", ("Merge", "CountBy")))),
        (f"{PATH} WHERE a <> c RETURN DISTINCT a.id", None, False, ("Project", "Support")),
        (f"{PATH} RETURN DISTINCT a, b", None, True, ("Aggregate", ("Project", ("Merge", "Listing")))),
        (f"{PATH} RETURN a", None, False, ("Project", ("Permute", "Listing"))),
        (f"{PATH} WHERE a <> c", Total(), False, "Total"),
        (f"{PATH} WHERE a.age <> c.age", Total(), False, "Total+join"),
        (f"{PATH} WHERE a <> c AND a <> b", Total(), True, [(1, "Total"), (-1, "Total")]),
        ("(a)-[*1..2]-(b)", None, False, ("Project", ("OnePerMatch", [(1, "Listing"), (1, "Listing")]))),
        ("star:4", Ranks(), True, [(1, "Ranks"), (3, "Ranks"), (1, "Ranks")]),
    ],
)
def test_the_plan(text, goal, homomorphic, expected):
    nodes = pa.table({"id": [0, 1, 2], "age": [5, 6, 7]})
    graph = gpm.Graph.from_edges([0, 1], [1, 2], nodes=nodes, attributes=True)
    engine, pattern, semantics = engine_of(graph), gpm.Pattern(text), Semantics(homomorphic=homomorphic)
    engine.tuning = Tuning(decompose="always")
    executor = Executor(engine, pattern, semantics, engine.execution())
    assert outline(executor.plan(goal or L.listing(pattern, semantics, None, False))) == expected


def check_counts_that_no_listing_could_reach():
    leaves, own = 300, slice(world().rank, None, world().size)
    graph = gpm.Graph.from_edges(([0] * leaves)[own], range(1, leaves + 1)[own])

    def rows(text, **options):
        return dict(compare.rows_of(allgather_table(graph.match(text, **options).read_all(), world())))

    star = ", ".join(f"(hub)--(leaf{number})" for number in range(9))
    assert rows(f"{star} RETURN hub, count(*)") == {0: Decimal(math.perm(leaves, 9))}
    assert rows(f"{star} RETURN leaf3, count(*)") == dict.fromkeys(
        range(1, leaves + 1), math.perm(leaves - 1, 8)
    )
    assert rows(f"{star} RETURN DISTINCT hub, hub.id") == {0: 0}
    count = graph.count(f"{star} WHERE leaf0 <> leaf1", homomorphic=True, timeout=600)
    assert count.mappings == leaves**9 - leaves**8
    ranking = graph.rank("star:9", homomorphic=True).gather()
    with_leaf = leaves**8 - (leaves - 1) ** 8 + 1
    assert ranking.vertices["matches"].to_pylist() == [leaves**8 + leaves] + [with_leaf] * leaves
    assert ranking.edges["matches"].to_pylist() == [with_leaf] * leaves
    assert not any("join" in phase.name for phase in ranking.phases)


def test_paths_are_ranked_and_grouped_without_listing():
    graph = gpm.Graph.from_edges(*zip(*itertools.permutations(range(40), 2), strict=True), directed=True)
    paths = {length: math.perm(39, length) for length in range(1, 10)}  # from one vertex
    groups = graph.match("(a)-[*1..9]->(b) RETURN a, count(*)").read_all()
    assert groups["count(*)"].to_pylist() == [sum(paths.values())] * 40
    ranks = graph.rank("(a)-[*1..9]->(b)", edges=False).vertices["matches"].to_pylist()
    assert ranks == [sum(count * (length + 1) for length, count in paths.items())] * 40


@pytest.mark.parametrize("ranks", [1, 2])
def test_counts_that_no_listing_could_reach(ranks):
    on_ranks(ranks, check_counts_that_no_listing_could_reach)


@pytest.mark.parametrize(
    "ending", ["count(*)", "a, count(*)", "DISTINCT a", "DISTINCT a LIMIT 5", "a, b, count(*)"]
)
def test_a_timeout_gives_no_rows_but_an_error_to_the_reader(ending):
    reader = gpm.generate_rmat(8).match(f"(a)--(b)--(c)--(d)--(a) RETURN {ending}", timeout=0)
    with pytest.raises(gpm.SearchTimeout):
        reader.read_all()


def check_symmetric_vertices_are_counted_from_a_listing():
    ends = np.random.default_rng(0).integers(12, size=(2, 60))
    graph = gpm.Graph.from_edges(*ends[:, world().rank :: world().size])
    engine_of(graph).tuning = Tuning(tally_rows="always", decompose="never")
    edges = {pair for one in ends.T.tolist() for pair in itertools.permutations(one)}
    diamond = (0, 1), (0, 2), (1, 2), (1, 3), (2, 3)
    mappings = [
        one
        for one in itertools.permutations(range(12), 4)
        if all((one[v], one[w]) in edges for v, w in diamond)
    ]
    for consolidate, vertex in itertools.product(("auto", "never"), range(4)):
        text = ", ".join(f"(v{v})--(v{w})" for v, w in diamond) + f" RETURN v{vertex}, count(*)"
        with mock.patch.object(Answerer, "tally", None):
            table = allgather_table(graph.match(text, consolidate=consolidate).read_all(), world())
        assert dict(compare.rows_of(table)) == collections.Counter(one[vertex] for one in mappings) != {}


@pytest.mark.parametrize("ranks", [1, 2])
def test_symmetric_vertices_are_counted_from_a_listing(ranks):
    on_ranks(ranks, check_symmetric_vertices_are_counted_from_a_listing)
