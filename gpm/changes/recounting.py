"""Counts the matches that a batch brings by counting all, where that is quicker than finding its vicinity.

A pattern's *view* of a graph has all its vertices, and the slots between labels that the pattern joins. It
moves on from each version to the next, and takes in the batch's slots in one pass. Its count for one batch
is what the next one subtracts.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gpm.changes.difference import Difference
from gpm.changes.merging import engine_like
from gpm.changes.segments import PATTERNS_KEPT, Segment
from gpm.changes.versions import Version
from gpm.changes.vicinity import keeps_all
from gpm.cuda_kernels.csr import Rows
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.pruning.edges import Sieve
from gpm.engine.encoding.labelling import Labelling
from gpm.engine.encoding.query import as_mask, as_masks
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution
from gpm.engine.executor import Executor
from gpm.engine.matching.outcomes import Counted
from gpm.partition.compact import compact
from gpm.partition.csr import Partition
from gpm.partition.dataset import Dataset
from gpm.partition.insertion import with_rows, with_slots
from gpm.pattern.model import Pattern
from gpm.pattern.semantics import Semantics
from gpm.planner import logical as L
from gpm.planner.goals import Total

SLOTS_PER_ROW, SLOTS_ANYWAY = 400, 1 << 21  # are copied and searched in the time that a vicinity takes
BYTES_PER_SLOT = 32  # of two views at once, and of a search's copy
WORTH_SIEVING = 0.5  # the share of the slots that is expected to stay
LONGEST_TRY = 0.25  # seconds for a count of all, where a vicinity would be smaller


@dataclasses.dataclass
class Tally:
    """A graph, and its mappings once they have been counted."""

    engine: Engine
    mappings: int | None = None


class View(NamedTuple):
    base: Segment  # which has its vertices
    roles: Array  # int64[vertices + 1]: the pattern vertices that each one's label allows; and last 0
    now: Tally
    before: Tally  # without the last batch


def _plays(pattern: Pattern, dataset: Dataset) -> np.ndarray:
    labelling, masks = Labelling(pattern, dataset), [0] * len(dataset.label_names)
    for vertex, labels in enumerate(pattern.labels):
        for index in range(len(masks)) if labels is None else labelling.span(labels).classes:
            masks[index] |= 1 << vertex
    return as_masks(masks)


def _expected_slots(pattern: Pattern, plays: np.ndarray, dataset: Dataset) -> float:
    """If edges took no notice of labels."""
    slots = [int(dataset.label_slots[plays & as_mask(1 << v) != 0].sum()) for v in range(len(pattern))]
    pairs = {frozenset(pattern.labels[end] for end in edge[:2]): edge[:2] for edge in pattern.edges}
    return min(dataset.slots, sum(2 * slots[v] * slots[w] for v, w in pairs.values()) / max(1, dataset.slots))


def _sieved(graph: Partition, roles: Array, pattern: Pattern, codes: int) -> tuple[Partition, Array]:
    """The slots between adjacent roles, whatever their arcs, as a batch may add more. And the vertices."""
    backend, size = graph.backend, len(pattern)
    tables = (
        np.tile(as_masks(pattern.adjacency), (codes, 1)),
        np.zeros(size, np.int64),
        np.full(size, graph.size),
    )
    kept = backend.xp.flatnonzero(roles != 0)
    return compact(graph, kept, Sieve(roles, *map(backend.upload, tables)))[0], kept


def _first_view(version: Version, pattern: Pattern, most_slots: float) -> View | None:
    """Of a whole graph."""
    dataset = version.first.dataset
    plays, backend, xp = _plays(pattern, dataset), dataset.backend, dataset.backend.xp
    expected, rows = _expected_slots(pattern, plays, dataset), dataset.partition.rows
    if expected + dataset.vertices > most_slots:
        return None
    roles = xp.repeat(
        *map(backend.upload, (np.append(plays, 0), np.append(np.diff(dataset.label_starts), 1)))
    )
    if expected < WORTH_SIEVING * dataset.slots:
        sieved, kept = _sieved(dataset.partition, roles, pattern, len(dataset.arc_sets))
        offsets = xp.zeros(dataset.vertices + 1, np.int64)
        offsets[kept + 1] = sieved.degrees()
        rows = Rows(xp.cumsum(offsets), kept.astype(np.int32)[sieved.rows.neighbours], sieved.rows.codes)
    report = dataclasses.replace(dataset.report)
    tally = Tally(engine_like(version.first, with_rows(dataset, rows, report=report)))
    return View(version.parts[0].segment, roles, tally, tally)


def _with_batch(view: View, batch: Segment, pattern: Pattern) -> View | None:
    """None if it brings vertices that could be in a match."""
    dataset, positions = view.now.engine.dataset, view.base.positions_of(batch)
    if positions is None or (not all(pattern.labels) and bool((positions < 0).any())):
        return None
    graph, codes = batch.dataset.partition.on(dataset.backend), len(batch.dataset.arc_sets)
    slots, kept = _sieved(graph, view.roles[positions], pattern, codes)
    grown = with_slots(dataset, batch.dataset, slots, positions[kept])
    return view._replace(now=Tally(engine_like(view.now.engine, grown)), before=view.now)


def _view_of(
    version: Version, other: Version, pattern: Pattern, semantics: Semantics, memory: int
) -> View | None:
    batch, key = version.last_batch, (pattern, semantics)
    if batch is None or version.step != other.step + 1 or not version.stems_from(other):
        return None
    if key not in version.views:
        most_slots = min(max(SLOTS_ANYWAY, SLOTS_PER_ROW * batch.total), memory / BYTES_PER_SLOT)
        if key in other.views:
            view = other.views.pop(key)
        else:
            view = _first_view(other, pattern, most_slots) if other.is_whole else None
        if view is None or view.now.engine.dataset.slots > most_slots or len(version.views) >= PATTERNS_KEPT:
            return None
        version.views[key] = _with_batch(view, batch, pattern)
    return version.views[key]


class Recount(Executor):
    """Only counts. Its engine is that of the view."""

    def __init__(
        self, version: Version, other: Version, pattern: Pattern, semantics: Semantics, execution: Execution
    ) -> None:
        self._version, self._other, self._view = version, other, version.views[pattern, semantics]
        super().__init__(self._view.now.engine, pattern, semantics, execution)
        version.warn(self.checked.warnings)

    def _gain(self, node: L.Node) -> int | None:
        """None if the time runs out."""
        _, _, now, before = self._view
        if before.mappings is None:
            mappings, complete = Executor(before.engine, self.pattern, self.semantics, self.execution).total(
                node
            )
            if not complete:
                return None
            before.mappings = mappings
        mappings, complete = super().total(node)
        now.mappings = mappings if complete else now.mappings
        return mappings - before.mappings if complete else None

    def total(self, node: L.Node) -> Counted:
        execution = self.execution
        is_only_way = (
            keeps_all(self.pattern, self.engine.dataset.edges) or execution.seconds_left <= LONGEST_TRY
        )
        self.execution = execution if is_only_way else dataclasses.replace(execution, timeout=LONGEST_TRY)
        if (gain := self._gain(node)) is not None or is_only_way:
            return Counted(gain or 0, complete=gain is not None)
        self._version.views[self.pattern, self.semantics] = None  # for this version's successors too
        difference = Difference(self._version, self._other, self.pattern, self.semantics, execution)
        return difference.total(difference.plan(Total()))


def counter_of(
    version: Version, other: Version, pattern: Pattern, semantics: Semantics, execution: Execution
) -> Executor:
    """Collective. For the matches that the other version lacks."""
    only_gains = pattern.is_simple and pattern.edges and not (pattern.forbidden or semantics.induced)
    with execution.backend.active():
        if (
            only_gains
            and version.comm.size == 1
            and _view_of(version, other, pattern, semantics, execution.memory)
        ):
            return Recount(version, other, pattern, semantics, execution)
    return Difference(version, other, pattern, semantics, execution)
