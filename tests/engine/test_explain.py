"""`explain` prints the plan that runs."""

import compare
import pytest
from launch import on_ranks

import gpm
from gpm import explain
from gpm.graph import engine_of


def check_explained_plans():
    graph, compared = gpm.generate_rmat(9), set()
    patterns = (
        "clique:4",
        "cycle:4",
        "star:3",
        "(a:3)--(b:6)--(c:7)--(a)",
        "(a:2)--(b:2)--(c:2)--(d:2)--(a)",
    )
    for pattern in patterns:
        for route in ("auto", "never"):
            explained = explain.explanation(engine_of(graph), gpm.Pattern(pattern), consolidate=route)[
                "plans"
            ]
            for command, ask in (
                ("count", lambda s: s.count()),
                ("prune", lambda s: s.prune()),
                ("match", lambda s: next(s.rows(), None)),
            ):
                search = compare.search_of(graph, pattern, consolidate=route)
                ask(search)
                settled = [step for step in explained[command] if not step["provisional"]]
                assert explain.steps_of(search)[: len(settled)] == settled, (pattern, route, command)
                compared |= {step["step"] for step in settled}
    assert {"CountCliques", "CountTerms", "ListRows", "CheckLocally", "Sweep", "KeepPlausible"} <= compared


@pytest.mark.parametrize("ranks", [1, 2])
def test_explain_gives_the_steps_and_walks_that_run(ranks):
    on_ranks(ranks, check_explained_plans)
