"""`explain` prints the plan that runs."""

import functools
import itertools
import re
from unittest import mock

import numpy as np
import pytest
from launch import on_ranks

import gpm
from gpm.api.explain import explanation
from gpm.api.explain_steps import steps_of
from gpm.api.graph import engine_of
from gpm.cli.explanation import explanation_lines
from gpm.engine.executor import Executor
from gpm.partition.comm import world
from gpm.planner.tuning import Tuning


def steps_run_by(ask):
    """Those of the last search that a query made."""
    made, make = [], Executor.search

    def noting(executor, match, *rest):
        made.append((make(executor, match, *rest), match))
        return made[-1][0]

    with mock.patch.object(Executor, "search", noting):
        ask()
    return steps_of(*made[-1])


def compared_steps(graph, patterns):
    compared = set()
    for pattern, route in itertools.product(patterns, ("auto", "never")):
        explained = explanation(engine_of(graph), gpm.Pattern(pattern), consolidate=route)["plans"]
        for command, ask in (
            ("count", graph.count),
            ("prune", graph.prune),
            ("match", lambda *given, **options: next(graph.match(*given, **options), None)),
        ):
            settled = [step for step in explained[command] if not step["provisional"]]
            ran = steps_run_by(functools.partial(ask, pattern, consolidate=route))
            assert ran[: len(settled)] == settled, (pattern, route, command)
            compared |= {step["step"] for step in settled}
    return compared


RING = "(a)-[x]->(b)-[y]->(c)-[z]->(a) WHERE x.time < y.time < z.time"


def payments():
    ends = np.random.default_rng(world().rank).integers(60, size=(2, 900))
    return gpm.Graph.from_edges(*ends, directed=True, attributes={"time": range(900)})


def check_explained_plans():
    labelled = "(a:3)--(b:6)--(c:7)--(a)", "(a:2)--(b:2)--(c:2)--(d:2)--(a)"
    compared = compared_steps(gpm.generate_rmat(9), ["clique:4", "cycle:4", "star:3", *labelled])
    assert {"CountCliques", "CountTerms", "ListRows", "CheckLocally", "Sweep", "KeepPlausible"} <= compared
    graph = payments()
    engine_of(graph).tuning = Tuning(prune_first="always")
    patterns = [RING, f"{RING} RETURN a, count(*)", "(a)-->(b)-->(c)-->(a) WHERE a <> c RETURN DISTINCT b"]
    assert {"Hop", "Join", "CheckLocally"} <= compared_steps(graph, patterns)


def test_a_join_is_explained_extension_by_extension_under_its_operators():
    record = explanation(engine_of(payments()), gpm.Pattern(f"{RING} RETURN a, x.time, count(*) LIMIT 3"))
    kinds = [line.split(":")[0] for line in record["operators"]["match"]]
    assert kinds == ["Limit", "  Aggregate", "    Project", "      Merge", "        Match"]
    *extensions, last = record["plans"]["match"]
    assert (record["route"], last["text"]) == ("join", "list the matches") and last["estimated_seconds"] > 0
    assert [extension["text"].split()[0] for extension in extensions] == ["go", "go", "close"]
    assert sorted(re.search(r"(\w) in \(", extension["text"])[1] for extension in extensions) == [
        "x",
        "y",
        "z",
    ]
    assert all("in a slice of the edges sorted by time" in extension["text"] for extension in extensions[1:])
    assert "  Limit: 3 rows" in explanation_lines(record)


@pytest.mark.parametrize("ranks", [1, 2])
def test_explain_gives_the_steps_and_orders_that_run(ranks):
    on_ranks(ranks, check_explained_plans)
