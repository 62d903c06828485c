"""Checkpoints: killed in every phase, resumed on other ranks, and refused when they do not fit."""

import json
import os
import signal

import networkx as nx
import pyarrow as pa
import pytest
from launch import on_ranks, python

import gpm
from gpm.api.graph import engine_of
from gpm.planner.tuning import Tuning

PATTERN = "(a:0)--(b:1)--(c:2)--(a)--(d:1)"
BIG = 2**53 + 1  # no float holds these ids


def graph_of(seed=3):
    edges = [(BIG + u, BIG + v) for u, v in nx.gnm_random_graph(90, 330, seed).edges]
    graph = gpm.Graph.from_edges(*zip(*edges, strict=True), labels={BIG + v: v % 3 for v in range(90)})
    engine_of(graph).tuning = Tuning(constraints="always", sweep="never")
    return graph


def contents(solution):
    whole = solution.gather()
    return [sorted(map(repr, table.to_pylist())) for table in (whole.vertices, whole.edges)]


def die_in_phase(folder, phase):
    graph = graph_of()

    def progress(name, done):
        if name == phase and graph.rank_index == graph.ranks - 1:
            os.kill(os.getpid(), signal.SIGKILL)

    engine_of(graph).progress = progress
    graph.prune(PATTERN, checkpoint=folder, consolidate="never")


def resume_all(folders, phases):
    graph = graph_of()
    expected = contents(graph.prune(PATTERN))
    for folder, killed in zip(folders, phases, strict=True):
        solution = graph.prune(PATTERN, checkpoint=folder, resume=True)
        assert solution.exact and contents(solution) == expected
        assert not {phase.name for phase in solution.phases} & set(phases[1 : phases.index(killed)])


@pytest.mark.mpi
def test_a_rank_killed_in_each_phase_in_turn(tmp_path):
    solution = graph_of().prune(PATTERN, consolidate="never")
    phases = [phase.name for phase in solution.phases]
    assert len(phases) > 6 and solution.phases[0].vertices > solution.sizes.vertices > 0
    assert min(solution.vertices["id"].to_pylist()) >= BIG
    folders = [str(tmp_path / str(index)) for index in range(len(phases))]
    for folder, phase in zip(folders, phases, strict=True):
        call = f"import test_checkpoint as t; t.die_in_phase({folder!r}, {phase!r})"
        assert python("-c", call, ranks=2).returncode != 0
    on_ranks(3, resume_all, folders, phases)
    on_ranks(1, resume_all, folders, phases)


@pytest.fixture
def saved(tmp_path):
    graph_of().prune(PATTERN, until="cycles", checkpoint=tmp_path)
    return tmp_path


@pytest.mark.parametrize("resume", [True, False])
def test_a_checkpoint_of_another_question_is_refused_and_kept(saved, resume):
    before = {path.name: path.read_bytes() for path in saved.iterdir()}
    for graph, pattern, induced, cause in (
        (graph_of(seed=4), PATTERN, False, "another graph"),
        (graph_of(), "triangle", False, "another pattern"),
        (graph_of(), PATTERN, True, "--induced"),
    ):
        with pytest.raises(gpm.InputError, match=cause):
            graph.prune(pattern, induced=induced, checkpoint=saved, resume=resume)
    assert {path.name: path.read_bytes() for path in saved.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("roles-*", lambda data: data[:-16], "damaged"),
        ("roles-*", lambda data: bytes([data[0] ^ 1]) + data[1:], "damaged"),
        ("checkpoint.json", lambda data: data[:40], "damaged"),
        ("checkpoint.json", lambda data: data.replace(b'"local"', b'"certify a"'), "damaged"),
        ("checkpoint.json", lambda data: json.dumps({**json.loads(data), "version": 3}).encode(), "newer"),
    ],
)
def test_a_spoilt_checkpoint_is_refused_by_name(saved, name, spoil, cause):
    (path,) = saved.glob(name)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(gpm.InputError, match=f"{path.name}.*{cause}"):
        graph_of().prune(PATTERN, checkpoint=saved, resume=True)


def test_resume_needs_a_folder_but_not_a_checkpoint_in_it(tmp_path):
    graph = graph_of()
    with pytest.raises(gpm.InputError, match="--checkpoint"):
        graph.prune(PATTERN, resume=True)
    with pytest.warns(gpm.GpmWarning, match="no checkpoint yet"):
        assert (
            graph.prune(PATTERN, checkpoint=tmp_path / "new", resume=True).sizes == graph.prune(PATTERN).sizes
        )


TIMED = "(a)-[x]->(b)-[y]->(c)-->(a) WHERE x.time < y.time AND x.amount > $least"


def timed_graph(**changed):
    sources, targets = zip(*nx.gnm_random_graph(60, 240, 3, directed=True).edges, strict=True)
    columns = {"time": range(240), "amount": [7 * row % 11 for row in range(240)], "memo": [""] * 240}
    table = pa.table({"source": sources, "target": targets} | columns | changed)
    return gpm.Graph.from_dataframe(table, directed=True, attributes=True)


@pytest.mark.parametrize("pattern", [TIMED, "(a)-[x*1..2 WHERE x.amount > $least]->(b)-->(a)"])
def test_a_checkpoint_knows_its_conditions_parameters_and_attributes(tmp_path, pattern):
    graph, options = timed_graph(), {"parameters": {"least": 5}}
    expected = graph.prune(pattern, **options)
    options["checkpoint"] = tmp_path
    assert graph.prune(pattern, until="local", **options).sizes.edges > expected.sizes.edges > 0
    for other, text, changes, cause in (
        (graph, pattern, {"parameters": {"least": 4}}, "another pattern"),
        (graph, pattern.replace("amount >", "amount >="), {}, "another pattern"),
        (graph, pattern, {"homomorphic": True}, "without --homomorphic"),
        (timed_graph(amount=[9] * 240), pattern, {}, "other attributes"),
    ):
        with pytest.raises(gpm.InputError, match=cause):
            other.prune(text, resume=True, **options | changes)
    resumed = timed_graph(memo=["not named"] * 240).prune(pattern, resume=True, **options)
    assert resumed.exact and contents(resumed)[0] == contents(expected)[0] and resumed.sizes == expected.sizes
