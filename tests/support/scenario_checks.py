"""Holds ranking, early stopping, incremental and exploratory search against the oracle.

Each `check_` function suits `compare.random_cases`; `run` names one, so that other processes can call it.
"""

import itertools
import math
import random
from collections import defaultdict

import brute
import cases
import compare
import pytest
from compare import check_solution, check_superset, edge_list, rows_of

import gpm

MOST_VARIANTS = 60  # that the oracle tries in one case


def check_ranking(small, graph, pattern, rng, **options):
    answer = brute.solve(small, pattern, options.get("induced", False))
    with_edges = rng.random() < 0.85
    ranking = graph.rank(pattern, edges=with_edges, **options)
    whole, n = ranking.gather(), rng.randint(0, 4)
    top = ranking.top(n)
    expected = sorted(answer.vertex_rank.items(), key=lambda row: (-row[1], row[0]))
    assert rows_of(whole.vertices) == expected
    assert rows_of(top.vertices) == expected[:n]
    own = rows_of(ranking.vertices)
    assert own == [row for row in expected if row in own]
    assert whole.vertices["matches"].type == "int64" and ranking.complete
    if not with_edges:
        assert ranking.edges is whole.edges is top.edges is None
        return
    matches = whole.edges["matches"].to_pylist()
    assert dict(zip(edge_list(small, whole.edges), matches, strict=True)) == answer.edge_rank
    assert len(matches) == len(answer.edge_rank)
    keys = [(-row[-1], *row[:2]) for row in rows_of(whole.edges)]
    assert keys == sorted(keys)
    assert top.edges == whole.edges[:n]


def check_early_stops(small, graph, pattern, rng, **options):
    answer = brute.solve(small, pattern, options.get("induced", False))
    for stop in ({"until": "local"}, {"until": "cycles"}, {"timeout": 0}):
        check_superset(small, graph.prune(pattern, **stop, **options), answer)


def random_edit(small, pattern, rng):
    """The name and arguments of an edit, which may well be refused."""
    names = pattern.names
    if pattern.edges and rng.random() < 0.4:
        return "remove_edge", [names[end] for end in rng.choice(pattern.edges)[:2]]
    label = rng.choice([None, *sorted({label for _, _, label in small.edges if label})])
    directed = rng.random() < (0.5 if small.directed else 0.05)
    if len(names) > 1 and (len(names) > 5 or rng.random() < 0.75):
        return "add_edge", [*rng.sample(names, 2), directed, label]
    new = f"new{len(names)}"
    ends = rng.sample([rng.choice(names), new], 2)
    return "add_edge", [*ends, directed, label, {new: rng.choice([None, *small.vertices.values()])}]


def edited(small, pattern, name, arguments):
    """The pattern after an edit, or None if it must be refused."""
    try:
        if name == "remove_edge":
            return pattern.without_edge(*arguments)
        return pattern.with_edge(*arguments) if small.directed or not arguments[2] else None
    except gpm.PatternError:
        return None


def check_edits(small, graph, pattern, rng, **options):
    search, history = graph.incremental(pattern, **options), [pattern]
    for step in range(8):
        if step and len(history) > 1 and rng.random() < 0.25:
            history.pop()
            assert search.undo() is search.solution
        elif step:
            name, arguments = random_edit(small, history[-1], rng)
            if after := edited(small, history[-1], name, arguments):
                history.append(after)
                assert getattr(search, name)(*arguments) is search.solution
            else:
                with pytest.raises(gpm.PatternError):
                    getattr(search, name)(*arguments)
        assert search.pattern == search.solution.pattern == history[-1]
        answer = brute.solve(small, history[-1], options.get("induced", False))
        check_solution(small, search.solution, answer)
        if rng.random() < 0.3:
            assert search.count() == gpm.Count(answer.matches, len(answer.mappings))


def overconstrained(small, pattern, rng):
    for _ in range(rng.randint(0, 4) if len(pattern) > 1 else 0):
        arguments = [*rng.sample(pattern.names, 2), small.directed and rng.random() < 0.5]
        pattern = edited(small, pattern, "add_edge", arguments) or pattern
    return pattern


def connected_variants(pattern, removals):
    for removed in itertools.combinations(range(len(pattern.edges)), removals):
        try:
            yield removed, pattern.without_edges(removed)
        except gpm.PatternError:
            continue


def check_exploration(small, graph, pattern, rng, **options):
    pattern, all_levels = overconstrained(small, pattern, rng), rng.random() < 0.4
    most = rng.choice([None, None, None, 0, 1, 2])
    compare_exploration(small, graph, pattern, most, all_levels, MOST_VARIANTS, **options)


def compare_exploration(small, graph, pattern, most, all_levels, most_variants, **options):
    """Against trying every subset of the edges."""
    variants, roles, edges, fewest, tried = [], defaultdict(set), set(), {}, 0
    for removals in range(len(pattern.edges) + 1 if most is None else most + 1):
        level = list(connected_variants(pattern, removals))
        if (tried := tried + len(level)) > most_variants:
            most = removals - 1
            break
        for removed, variant in level:
            answer = brute.solve(small, variant, options.get("induced", False))
            if answer.matches:
                texts = tuple(pattern.edge_text(pattern.edges[index]) for index in removed)
                sizes = len(answer.vertices), len(answer.edges), sum(map(len, answer.roles.values()))
                variants.append((variant, texts, answer.matches, sizes))
                edges |= answer.edges
                for vertex, names in answer.roles.items():
                    roles[vertex] |= names
                    fewest.setdefault(vertex, removals)
        if variants and not all_levels:
            break

    found = graph.explore(pattern, most, all_levels, **options)
    assert found.complete and found.removed == min(fewest.values(), default=None)
    assert found.variants == variants
    whole = found.solution.gather()
    assert whole.exact and whole.complete and whole.pattern == pattern
    assert whole.vertices.column_names == ["id", "label", "roles"] + ["removed"] * all_levels
    rows = [(vertex, label, set(names), *rest) for vertex, label, names, *rest in rows_of(whole.vertices)]
    expected = [(v, small.vertices[v], roles[v], *[fewest[v]] * all_levels) for v in sorted(roles)]
    assert sorted(rows, key=lambda row: row[0]) == expected
    assert sorted(edge_list(small, whole.edges), key=repr) == sorted(edges, key=repr)
    assert whole.sizes == (len(roles), len(edges), sum(map(len, roles.values())))


def check_dense_exploration(seed, consolidate, backend="cpu"):
    """A 5-clique, whose variants share triangles and 4-cliques, in a graph that has only some of those."""
    rng = random.Random(seed)
    small = brute.random_graph(rng, 16, degree=6.5, vertex_labels=5, directed=seed % 4 == 3)
    labels = sorted(set(small.vertices.values()))
    labels = [labels[i % min(len(labels), 5 - seed % 3)] for i in range(5)]
    edges = [(*pair, small.directed and rng.random() < 0.3) for pair in itertools.combinations(range(5), 2)]
    graph, pattern = compare.shaken(small, rng, backend), gpm.Pattern.from_parts("vwxyz", labels, edges)
    compare_exploration(
        small, graph, pattern, None, False, 400, consolidate=consolidate, induced=seed % 5 == 2
    )


def check_wide_ranks(leaves, wanted, consolidate, backend="cpu"):
    """A star in two stars, one a little smaller, where ranks are binomials. Returns their type."""
    stars = {"v": leaves, "w": leaves * 3 // 4}
    small = cases.graph(" ".join(f"{s}0-{s}{leaf + 1}" for s, size in stars.items() for leaf in range(size)))
    ranking = compare.build(small, backend).rank(f"star:{wanted + 1}", consolidate=consolidate)
    whole, expected = ranking.gather(), {}
    for star, size in stars.items():
        expected |= dict.fromkeys(
            (f"{star}{leaf + 1}" for leaf in range(size)), math.comb(size - 1, wanted - 1)
        )
    edges = [(max(u, v), int(matches)) for u, v, matches in rows_of(whole.edges)]
    assert sorted(edges) == sorted(expected.items())
    expected |= {f"{star}0": math.comb(size, wanted) for star, size in stars.items()}
    vertices = [(vertex, int(matches)) for vertex, matches in rows_of(whole.vertices)]
    assert vertices == sorted(expected.items(), key=lambda row: (-row[1], row[0]))
    assert ranking.top(3).vertices == whole.vertices[:3]
    assert ranking.edges["matches"].type == ranking.vertices["matches"].type == whole.vertices["matches"].type
    return whole.vertices["matches"].type


CHECKS = {
    "ranking": check_ranking,
    "early stops": check_early_stops,
    "edits": check_edits,
    "exploration": check_exploration,
}


def run(name, first, count, backend="cpu"):
    compare.random_cases(first, count, backend, check=CHECKS[name])
