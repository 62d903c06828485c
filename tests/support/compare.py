"""Holds gpm's answers against the oracle's, under any route, budget and tuning."""

import contextlib
import random
import warnings
from collections import Counter
from unittest import mock

import brute

import gpm
from gpm.api import placement
from gpm.api.graph import engine_of
from gpm.api.placement import place
from gpm.cuda_kernels.backends.backend import Backend
from gpm.engine import entry
from gpm.io.libraries.inbound import share_from_edges
from gpm.partition.comm import world
from gpm.partition.loading.assemble import assemble
from gpm.partition.tables import allgather_table
from gpm.planner.tuning import Tuning


@contextlib.contextmanager
def loading_anywhere(edges):
    """Most tiny graphs are then built on the GPU, if there is one, and some in many blocks."""
    small = mock.Mock(return_value=edges % 4 == 0)
    with (
        mock.patch.object(placement, "is_small", small),
        mock.patch.object(entry, "is_small", small),
        mock.patch.object(Backend, "block", Backend.block if edges % 3 else 5),
    ):
        yield


def build(small, backend="cpu", hub_degree=None):
    """A gpm graph. Under MPI each rank passes every `size`-th edge, and they differ in threads."""
    threads = 2 + world().rank % 2
    comm, chosen = place(backend, threads)
    arguments = small.arguments()
    for name in ("sources", "targets", "edge_labels"):
        if arguments[name] is not None:
            arguments[name] = arguments[name][comm.rank :: comm.size]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpm.GpmWarning)
        return gpm.Graph(assemble(share_from_edges(**arguments), comm, chosen, hub_degree=hub_degree), chosen)


def shaken(small, rng, backend="cpu"):
    """A graph whose thresholds are so low, and switches so random, that a tiny case takes every path."""
    return shake(build(small, backend, hub_degree=rng.choice([None, 0, 2, 3, 4])), rng)


def shake(graph, rng):
    """Throws the switches of any graph, and returns it."""
    choices = ["auto", "always", "never"]
    engine_of(graph).tuning = Tuning(
        prune_first=rng.choice(choices),
        constraints=rng.choice(choices),
        decompose=rng.choice(choices),
        twins=rng.choice(choices),
        sweep=rng.choice([*choices, "never"]),
        rebalance=rng.choice(choices),
        separate=rng.choice(choices),
        neighbourhood=rng.choice(choices),
        narrow=rng.choice(choices),
        filter_by_neighbours=rng.choice(choices),
        join=rng.choice(choices),
        effort=rng.choice([1, 1e7]),
        work_limit_factor=rng.choice([0, 1]),
        lucky_tries=rng.choice([0, 1, 3]),
        easy_steps=rng.choice([1, 20, 200]),
        eliminate_edges=rng.random() < 0.85,
        aggregate=rng.random() < 0.85,
        order_constraints=rng.random() < 0.7,
        scratch=(share := rng.random()) < 0.5,
        looking_up=share % 0.5 < 0.3,
        tally_rows=choices[int(share * 300) % 3],
        classes=choices[int(share * 9000) % 3],
    )
    if rng.random() < 0.5:
        engine_of(graph).backend.grain = rng.choice([1, 2, 3])
        engine_of(graph).backend.batch = rng.choice([5, 16, 64])
        engine_of(graph).backend.block = 1 + engine_of(graph).backend.batch
    if rng.random() < 0.5:  # so that workers pause, and share their searches
        engine_of(graph).backend.interval = rng.choice([20, 60, 200])
        engine_of(graph).backend.first_time_slice = rng.choice([1, 1000, 100_000])
    if rng.random() < 0.5:  # the shortcuts for small graphs: off where they were on, or on for one rank
        engine_of(graph).backend.small = 0 if engine_of(graph).backend.small or world().rank else 1000
    return graph


def search_of(graph, pattern, **options):
    engine = engine_of(graph)
    return engine.search(gpm.Pattern(pattern), engine.execution(**options))


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def edge_list(small, table):
    labelled = "label" in table.column_names
    columns = ["source", "target"] + ["label"] * labelled
    return [small.edge(*row) for row in rows_of(table.select(columns))]


def check_solution(small, solution, answer):
    whole = solution.gather()
    assert solution.exact and solution.complete
    assert sorted(rows_of(whole.vertices.select(["id", "label"])), key=repr) == sorted(
        ((vertex, small.vertices[vertex]) for vertex in answer.vertices), key=repr
    )
    assert {vertex: sorted(roles) for vertex, _, roles in rows_of(whole.vertices)} == {
        vertex: sorted(roles) for vertex, roles in answer.roles.items()
    }
    assert Counter(edge_list(small, whole.edges)) == Counter(answer.edges)
    assert solution.sizes == (len(answer.vertices), len(answer.edges), sum(map(len, answer.roles.values())))


def check_superset(small, solution, answer):
    if solution.exact:
        check_solution(small, solution, answer)
    whole = solution.gather()
    roles = {vertex: set(names) for vertex, _, names in rows_of(whole.vertices)}
    edges = edge_list(small, whole.edges)
    assert all(names <= roles.get(vertex, set()) for vertex, names in answer.roles.items())
    assert answer.edges <= set(edges) <= small.edges
    assert {end for edge in edges for end in edge[:2]} <= roles.keys()
    assert solution.sizes == (len(roles), len(edges), sum(map(len, roles.values())))


def listed(graph, pattern, **options):
    return rows_of(allgather_table(graph.match(pattern, **options).read_all(), engine_of(graph).comm))


def check_everything(small, graph, pattern, rng, **options):
    answer = brute.solve(small, pattern, options.get("induced", False))
    count = graph.count(pattern, **options)
    assert (count.matches, count.mappings, count.complete) == (answer.matches, len(answer.mappings), True)
    check_solution(small, graph.prune(pattern, **options), answer)
    matches = [answer.canonical(row) for row in listed(graph, pattern, **options)]
    assert len(matches) == len(set(matches)) == answer.matches
    extra = rng.randrange(4)
    if extra == 0:
        assert Counter(listed(graph, pattern, mappings=True, **options)) == Counter(answer.mappings)
    elif extra == 1:
        limit = rng.randint(0, 5)
        some = {answer.canonical(row) for row in listed(graph, pattern, limit=limit, **options)}
        assert len(some) == min(limit, answer.matches)
    elif extra == 2:
        assert graph.exists(pattern, **options) == (answer.matches > 0)
    else:
        check_superset(small, graph.prune(pattern, until=rng.choice(["local", "cycles"]), **options), answer)


def random_cases(first, count, backend="cpu", check=check_everything):
    """Seeded cases with every option thrown at random. A failure names its seed."""
    for seed in range(first, first + count):
        rng = random.Random(seed)
        small, pattern, induced = brute.random_case(rng, plain=seed % 3 == 0)
        options = {"induced": induced, "consolidate": rng.choice(["auto", "never"])}
        options["memory"] = rng.choice([None, None, "1M", 600, rng.randrange(600, 6000)])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", gpm.GpmWarning)
                check(small, shaken(small, rng, backend), pattern, rng, **options)
        except Exception as error:
            error.add_note(f"seed {seed}: {pattern} with {options} in {small}")
            raise
