"""Counts every connected pattern of one size, in all or at each vertex. They have many parts in common."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.errors import InputError
from gpm.engine.backtracking.five_vertices import five_vertex_matches
from gpm.engine.backtracking.motifs import Found, MotifCounter
from gpm.engine.decomposition.parts import Cache
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution, Expired
from gpm.engine.matching.answerer import Common
from gpm.engine.rows.counts import Tally, count_column, largest_of, summed
from gpm.language.syntax import quoted
from gpm.partition.arrays.basics import expand, largest
from gpm.partition.tables import offsets_of
from gpm.pattern import graphlets
from gpm.pattern.census import Counts, Labelled, Motifs, check_size, merged, pairs_in
from gpm.pattern.model import Pattern
from gpm.planner.decomposition.sums import Memo
from gpm.planner.goals import CountBy

T = TypeVar("T")

BY_THE_KERNEL = 8, 12, 14  # the orbits of a cycle, of a diamond's tip, and of a clique


def _sharing(execution: Execution) -> Common:
    if execution.tuning.prune_first == "auto":  # a graph that is pruned for one pattern serves no other
        execution.tuning = replace(execution.tuning, prune_first="never")
    return Common(Memo(), Cache())


def _in_turn(items: Sequence[T], noun: str, execution: Execution) -> Iterator[T]:
    """They report the progress, in place of their searches."""
    progress, execution.progress = execution.progress, None
    for done, item in enumerate(items):
        if progress is not None:
            progress(f"{noun} {done + 1} of {len(items)}", done / len(items))
        execution.check()
        yield item


def census(engine: Engine, execution: Execution, size: int, induced: bool, labelled: bool) -> pa.Table:
    """Collective. May raise Expired."""
    check_size(size, engine.dataset.directed, labelled)
    motifs, classes = Motifs(size, engine.dataset.directed), _classes(engine) if labelled else []
    met = list(dict.fromkeys(label for labels in classes for label in labels))
    names = sorted(met)
    counter = MotifCounter(engine, execution, size, labelled, engine.dataset.directed)
    may_choose = execution.tuning.decompose == "auto"
    # The few plain patterns of a whole graph are counted as quickly one by one.
    pays = may_choose and (engine.dataset.directed or not counter.is_whole)
    if size <= 4 and (labelled or pays) and counter.suits:
        parts = [_matches_in(found, motifs, classes, names) for found in counter.subgraphs()]
        if not labelled:  # each pattern has a row
            every = range(len(motifs.patterns))
            parts.append(motifs.counts_of(every, np.zeros((0, len(every)), np.int64), [0] * len(every)))
        matches = merged(parts)
    else:
        by_kernel = five_vertex_matches(engine, execution) if size == 5 and may_choose else ()
        known: dict[Labelled, int] = {
            (motifs.kind_with(pairs_in(edges)), ()): count for edges, count in by_kernel
        }
        matches = _one_by_one(engine, execution, motifs, classes, names, known)
    execution.check()
    matches = motifs.induced(matches) if induced else matches
    matches = matches.at(matches.counts != 0) if labelled else matches
    places = np.array(sorted(range(len(met)), key=met.__getitem__), np.int64)
    matches = matches.at(np.lexsort([*places[matches.labels[::-1]], motifs.kinds_of(matches)]))
    kinds = motifs.kinds_of(matches)
    return pa.table(
        {
            "pattern": _texts(motifs, kinds, matches.labels, names),
            "name": pa.array(motifs.names, pa.string()).take(kinds),
            "matches": count_column(matches.counts, largest(matches.counts)),
        }
    )


def _classes(engine: Engine) -> list[tuple[str, ...]]:
    """The labels of each."""
    classes = [engine.dataset.labels_of(index) for index in range(len(engine.dataset.label_names))]
    if not any(classes):
        raise InputError("the graph has no labels to take a census by: load it with --labels (labels=)")
    if not all(classes):
        engine.warn(["the vertices without a label are in no pattern of a labelled census"])
    return classes


def _texts(motifs: Motifs, kinds: np.ndarray, labels: np.ndarray, names: list[str]) -> pa.Array:
    """Writing each pattern anew would take longer than counting it."""
    written = np.array([f":{quoted(name)}" for name in names], object)[labels].T.tolist()
    forms = [str(pattern) for pattern in motifs.patterns]
    for vertex, name in enumerate(motifs.patterns[0].names[: len(labels)]):
        forms = [form.replace(f"({name})", f"({name}{{{vertex}}})", 1) for form in forms]
    return pa.array([forms[kind].format(*own) for kind, own in zip(kinds, written, strict=True)], pa.string())


def _matches_in(found: Found, motifs: Motifs, classes: list[tuple[str, ...]], names: list[str]) -> Counts:
    """A vertex counts under each label of its class."""
    if not classes:
        unlabelled = Counts(
            motifs.graphs_of(found.states), np.zeros((0, len(found.counts)), np.int64), found.counts
        )
        return motifs.matches_in(unlabelled, found.at_edges)
    starts = offsets_of([len(labels) for labels in classes])
    numbers = np.array([bisect.bisect_left(names, label) for labels in classes for label in labels])
    counts = Counts(motifs.graphs_of(found.states), np.array(found.classes), found.counts)
    for vertex in range(len(found.classes)):
        rows, places = expand(starts, counts.labels[vertex])
        counts = counts.at(rows)
        counts.labels[vertex] = numbers[places]
    return motifs.matches_in(counts, found.at_edges)


def _one_by_one(
    engine: Engine,
    execution: Execution,
    motifs: Motifs,
    classes: list[tuple[str, ...]],
    names: list[str],
    known: dict[Labelled, int],
) -> Counts:
    common, matches = _sharing(execution), dict(known)
    neighbours = _neighbouring_labels(engine, classes) if classes else {}
    left = [(kind, bare) for kind, bare in enumerate(motifs.patterns) if (kind, ()) not in matches]
    for kind, bare in _in_turn(left, "pattern", execution):
        for labels in (
            motifs.labellings(kind, neighbours, lambda key: bool(matches.get(key))) if classes else [()]
        ):
            execution.check()
            pattern = Pattern.from_parts(bare.names, labels, bare.edges) if labels else bare
            counted = engine.search(pattern, execution).count(common)
            if not counted.complete:
                raise Expired
            matches[kind, labels] = counted.mappings // pattern.symmetry.order
    numbers = [bisect.bisect_left(names, label) for _, labels in matches for label in labels]
    shape = len(matches), len(motifs.patterns[0]) if classes else 0
    by_vertex = np.array(numbers, np.int64).reshape(shape).T
    return motifs.counts_of([kind for kind, _ in matches], by_vertex, list(matches.values()))


def _neighbouring_labels(engine: Engine, classes: list[tuple[str, ...]]) -> dict[str, set[str]]:
    dataset, backend, rows = engine.dataset, engine.dataset.backend, engine.dataset.rows
    with backend.active():
        starts = backend.upload(dataset.label_starts[1:])
        sources, targets = (
            backend.xp.searchsorted(starts, end, "right") for end in (rows.sources, rows.targets)
        )
        own = backend.download(backend.xp.unique(sources * len(classes) + targets))
    neighbours = {label: set[str]() for labels in classes for label in labels}
    for pair in np.unique(engine.comm.allgather(own)).tolist():
        ends = [classes[end] for end in divmod(pair, len(classes))]
        for near, far in [ends] if dataset.directed else [ends, ends[::-1]]:
            for label in near:
                neighbours[label].update(far)
    return neighbours


def orbits(engine: Engine, execution: Execution, size: int) -> pa.Table:
    """Collective. For the vertices that are dealt to this rank. May raise Expired."""
    wanted, common, comm = graphlets.orbits_of(size), _sharing(execution), execution.comm
    ids, columns = engine.dataset.directory.host_ids, []
    counter, known = MotifCounter(engine, execution, 4), {}
    if size >= 4 and counter.suits:
        known = dict(zip(BY_THE_KERNEL, counter.by_vertex(), strict=True))
    for index, orbit in enumerate(_in_turn(wanted, "orbit", execution)):
        if index in known:
            columns.append(known[index])
            continue
        usage = engine.search(orbit.pattern, execution).tally(CountBy(orbit.vertex), common=common).on_host()
        tally = Tally(usage.positions, usage.of_vertices)
        positions, counts = tally if comm.size == 1 else summed([tally], comm, HOST)
        columns.append(np.zeros(len(ids), counts.dtype))
        columns[-1][positions // comm.size] = counts // orbit.stabiliser
    if any(column.dtype == object for column in columns):
        columns = [column.astype(object) for column in columns]
    for index, contained in reversed(list(enumerate(graphlets.containments(wanted)))):
        for smaller, times in contained.items():
            columns[smaller] -= times * columns[index]
    counts = {f"orbit_{i}": count_column(one, largest_of(one, comm)) for i, one in enumerate(columns)}
    return pa.table({"id": ids.cast(engine.dataset.directory.type), **counts}).sort_by("id")
