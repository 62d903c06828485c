"""Holds graphs that were changed step by step against brute force on their edges as they then are."""

import contextlib
import itertools
import random
import warnings
from collections import Counter
from dataclasses import replace
from unittest import mock

import brute
import compare
import pyarrow as pa
import rich_brute
import rich_compare
from rich_cases import random_case, tables_of
from rich_compare import own_slice
from rich_text import written

import gpm
from gpm.api.graph import version_of
from gpm.changes import difference, recounting, segments, versions, vicinity
from gpm.partition.comm import world


@contextlib.contextmanager
def at_any_size(rng):
    """So that tiny graphs have several segments, indexes and zones."""
    choices = (
        (versions, "SMALL", [0, 0, 0, 1000]),
        (versions, "GROWTH", [0, 0, 1, 3]),
        (segments, "ZONE", [2, 4096]),
        (segments, "MOST_SCANNED", [0, 1000]),
        (segments, "SCANNED_PER_KEY", [0]),
        (vicinity, "MOST_STEPS", [0, 100, 400, 400]),
        (difference, "LEAST_HELD", [8, 32]),
        (versions, "MOST_WAITING", [0, 1, 64]),
        (recounting, "WORTH_SIEVING", [0, 2]),
        (recounting, "LONGEST_TRY", [0, 60, 60]),
    )
    with contextlib.ExitStack() as patches, warnings.catch_warnings():
        warnings.simplefilter("ignore", gpm.GpmWarning)
        for module, name, values in choices:
            patches.enter_context(mock.patch.object(module, name, rng.choice(values)))
        yield


class _Holed(rich_brute.RichGraph):
    """Its rows go by their numbers, of which it has only some."""

    def __init__(self, vertices, all_rows, alive, directed):
        super().__init__(vertices, [row for row in all_rows if row["row"] in alive], directed)
        self.rows = [row if row["row"] in alive else row | {"target": row["source"]} for row in all_rows]


def rich_history(small, rng, backend):
    """Graphs, each with its oracle's. Some vertices get their rows only after their first edges."""
    nodes, edges = tables_of(small, rng)
    cuts = sorted([rng.randint(len(edges) // 2, len(edges)) for _ in range(rng.randint(1, 3))] + [len(edges)])
    told = [0 if rng.random() < 0.85 else rng.randrange(len(cuts)) for _ in small.vertices]
    alive, seen, graph = set(), set(), None

    def oracle(step):
        vertices = [
            vertex if when <= step else dict.fromkeys(vertex) | {"id": vertex["id"], "label": []}
            for vertex, when in zip(small.vertices.values(), told, strict=True)
            if when <= step or vertex["id"] in seen
        ]
        return _Holed(vertices, small.rows, alive, small.directed)

    for step, (start, stop) in enumerate(zip([0, *cuts], cuts, strict=False)):
        listed = nodes.filter(
            pa.array([when == step or (when < step and rng.random() < 0.1) for when in told])
        )
        batch = own_slice(edges[start:stop])
        if graph is None:
            with compare.loading_anywhere(len(edges)):
                label = "kind" if "kind" in edges.column_names else None
                options = {"nodes": own_slice(listed), "attributes": True, "backend": backend}
                graph = gpm.Graph.from_dataframe(
                    batch, "source", "target", label, None, small.directed, **options
                )
            compare.shake(graph, rng)
        else:
            graph = graph.add(batch, own_slice(listed) if len(listed) else None)
        alive |= set(range(start, stop))
        seen |= {row[end] for row in small.rows[start:stop] for end in ("source", "target")}
        yield graph, oracle(step)
        if rng.random() < 0.25:
            gone = rng.sample(range(stop), rng.randint(0, stop * rng.choice([1, 3]) // 4))
            graph, alive = graph.drop("row IN $gone", {"gone": gone}), alive - set(gone)
            yield graph, oracle(step)
        elif rng.random() < 0.25:
            ends = tuple if small.directed else frozenset
            pairs = [(row["source"], row["target"]) for row in rng.sample(small.rows, 2)]
            graph = graph.drop(
                edges=own_slice(pa.table(list(map(list, zip(*pairs, strict=True))), names=["u", "v"]))
            )
            alive -= {r["row"] for r in small.rows if ends((r["source"], r["target"])) in map(ends, pairs)}
            yield graph, oracle(step)


def _identity(mapping):
    rows = {name: record["row"] for name, record in mapping.records.items() if name not in mapping.at}
    return frozenset(mapping.at.items()), frozenset(rows.items())


def check_rich_difference(case, graph, other, other_small, text, rng, options):
    """Returns the matches."""
    theirs = set(map(_identity, replace(case, graph=other_small).answer().mappings))
    ours = [mapping for mapping in case.answer().mappings if _identity(mapping) not in theirs]
    with mock.patch.object(rich_brute.Search, "mappings", return_value=ours):
        answer = case.answer()
    options = options | {"not_in": other}
    assert graph.count(text, **options) == gpm.Count(answer.matches, len(ours))
    match rng.randrange(5):
        case 0 | 1:
            whole = graph.prune(text, **options).gather()
            assert rich_compare.roles_in(case.graph, whole.vertices) == answer.roles
            assert sorted(whole.edges["row"].to_pylist()) == sorted(answer.row_rank)
        case 2:
            assert graph.exists(text, **options) == bool(ours)
            rich_compare.check_listing(graph, text, answer, rng.randint(0, 3), rng.random() < 0.5, options)
        case _:
            rich_compare.check_listing(graph, text, answer, None, rng.random() < 0.5, options)
    return answer.matches


def rich_case(seed, backend):
    rng = random.Random(seed)
    case = random_case(rng)
    text, parameters = written(case.pattern, rng)
    options = {"induced": case.induced, "homomorphic": case.homomorphic, "parameters": parameters}
    options |= {"consolidate": rng.choice(["auto", "never"]), "memory": rng.choice([None, None, None, 8000])}
    with at_any_size(rng):
        history = list(rich_history(case.graph, rng, backend))
        (graph, small), differing = rng.choice(history), 0
        for pair in (history[-1], rng.choice(history[:-1])), rng.sample(history, 2):
            if rng.random() < 0.3:  # which merges its segments
                own = replace(case, graph=small)
                assert graph.count(text, **options).matches == own.answer().matches
                rich_compare.check_listing(graph, text, own.answer(), None, False, options)
                assert graph.num_vertices == len(small.vertices)
            (one, its_small), (other, other_small) = pair
            own = replace(case, graph=its_small)
            differing += check_rich_difference(own, one, other, other_small, text, rng, options) > 0
    return differing


def plain_case(seed, backend):
    """Without rows, so that repeats merge."""
    rng = random.Random(seed)
    small, pattern, induced = brute.random_case(rng, plain=seed % 3 == 0)
    arcs, options = list(small.arcs), {"induced": induced, "consolidate": rng.choice(["auto", "never"])}
    first, gone = (
        rng.randint(len(arcs) // 2, len(arcs)),
        [arc[:2] for arc in rng.sample(arcs, min(2, len(arcs)))],
    )
    ends = tuple if small.directed else set
    states = arcs[:first], arcs, [arc for arc in arcs if ends(arc[:2]) not in list(map(ends, gone))]
    smalls = [brute.SmallGraph(small.vertices, some, directed=small.directed) for some in states]

    def table(some, names):
        return {name: [arc[i] for arc in some[world().rank :: world().size]] for i, name in enumerate(names)}

    with at_any_size(rng):
        graphs = [compare.shaken(smalls[0], rng, backend)]
        names = ["source", "target", "label"][: 2 + any(arc[2] is not None for arc in arcs)]
        graphs.append(graphs[0].add(table(arcs[first:], names), columns=names))
        graphs.append(graphs[1].drop(edges=table(gone, names[:2])))
        answers, differing = [brute.solve(one, pattern, induced) for one in smalls], 0
        for one, other in (1, 0), *rng.sample([(0, 1), (1, 2), (2, 1), (2, 0), (0, 2)], 2):
            expected = Counter(set(answers[one].mappings) - set(answers[other].mappings))
            given = options | {"not_in": graphs[other]}
            assert graphs[one].count(pattern, **given).mappings == len(expected)
            assert Counter(compare.listed(graphs[one], pattern, mappings=True, **given)) == expected
            solution = graphs[one].prune(pattern, **given).gather()
            assert set(solution.vertices["id"].to_pylist()) == {v for mapping in expected for v in mapping}
            differing += bool(expected)
        which = rng.randrange(3)
        compare.check_everything(smalls[which], graphs[which], pattern, rng, **options)
    return differing


def stream_case(seed, backend):
    """Batches of edges, each counted at once. Returns how many gained a match and were counted in a view."""
    rng = random.Random(seed)
    small, pattern, _ = brute.random_case(rng, plain=seed % 3 == 0)
    arcs = list(small.arcs) + rng.choices(list(small.arcs), k=3 if small.arcs else 0)
    rng.shuffle(arcs)
    cuts = [*sorted(rng.randint(len(arcs) // 3, len(arcs)) for _ in range(4)), len(arcs)]
    names = ["source", "target", "label"][: 2 + any(arc[2] is not None for arc in arcs)]
    late = {vertex for vertex, label in small.vertices.items() if label is None and rng.random() < 0.2}

    def until(cut):
        met = {end for arc in arcs[:cut] for end in arc[:2]}
        vertices = {v: label for v, label in small.vertices.items() if v not in late or v in met}
        return brute.SmallGraph(vertices, arcs[:cut], directed=small.directed)

    with at_any_size(rng):
        graph, recounted = compare.shaken(until(cuts[0]), rng, backend), 0
        known = [set(brute.solve(until(cut), pattern, False).mappings) for cut in cuts]
        counts = list(map(len, known))
        for step, (start, stop) in enumerate(itertools.pairwise(cuts)):
            own = arcs[start:stop][world().rank :: world().size]
            batch = {name: [arc[index] for arc in own] for index, name in enumerate(names)}
            graph, before = graph.add(batch, columns=names), graph
            for _ in range(rng.choice([1, 1, 2])):
                assert graph.count(pattern, not_in=before).mappings == len(known[step + 1] - known[step])
            recounted += any(version_of(graph).views.values()) and counts[step + 1] > counts[step]
            if rng.random() < 0.2:
                assert graph.count(pattern).mappings == counts[step + 1]
        assert before.count(pattern).mappings == counts[-2]
    return recounted


def streams(first, count, backend="cpu"):
    recounted = 0
    for seed in range(first, first + count):
        try:
            recounted += stream_case(seed, backend)
        except Exception as error:
            error.add_note(f"seed {seed} of stream_case")
            raise
    assert recounted > count // 8 or world().size > 1


def random_cases(first, count, backend="cpu"):
    """Empty differences prove little, so it takes more seeds until some were not."""
    differing = 0
    for done, seed in enumerate(range(first, first + count + 5), 1):
        for case in (rich_case, plain_case)[: 1 + seed % 2]:
            try:
                differing += case(seed, backend)
            except Exception as error:
                error.add_note(f"seed {seed} of {case.__name__}")
                raise
        if done >= count and differing > count // 4:
            return
    raise AssertionError(f"only {differing} differences had a match")
