"""Turns conditions on edges into slot codes, so that they prune and search just as edge labels do.

The rows that pass the same tests of a pattern form a *class*. The refined graph has the vertices of the
loaded one, and classes in place of its edge labels.
"""

import dataclasses
import functools
import operator

import numpy as np

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.jit import Array
from gpm.cuda_kernels.morsels import offsets_of
from gpm.engine.attributes.filters import Filters
from gpm.partition.arrays.basics import compress, index_type, occurrences
from gpm.partition.arrays.vectors import Vector
from gpm.partition.dataset import Dataset
from gpm.partition.loading.edges import Edges
from gpm.partition.loading.slots import build_partition, send_slots
from gpm.planner.joins.edges import EdgeTest

NO_CLASS = -2  # of a row that was left out


class Refinement:
    """Collective to build. Rows that pass no test are left out, unless the search is `induced`."""

    def __init__(self, filters: Filters, tests: list[EdgeTest], induced: bool) -> None:
        self._rows, self._backend, comm, xp = filters.columns.rows, filters.backend, filters.comm, filters.xp
        passing = [filters.rows(test) for test in tests]
        if induced or any(flags is None for flags in passing):
            self._chosen = xp.ones(len(self._rows.sources), np.bool_)
        else:
            self._chosen = functools.reduce(operator.or_, passing)  # type: ignore[arg-type]
        self._classes = xp.zeros(int(xp.count_nonzero(self._chosen)), np.int32)
        self._tests_passed = [frozenset[EdgeTest]()]  # by class
        for test, flags in zip(tests, passing, strict=True):
            if (
                flags is None or comm.sum(len(self._classes) - int(xp.count_nonzero(flags))) == 0
            ):  # no class splits
                self._tests_passed = [passed | {test} for passed in self._tests_passed]
                continue
            split = 2 * self._classes + compress(flags, self._chosen, self._backend)
            sizes = self._backend.download(occurrences(split, 2 * len(self._tests_passed), self._backend))
            present = comm.allreduce(sizes) > 0
            self._classes = self._backend.upload(np.cumsum(present, dtype=np.int32) - 1)[split]
            halves = [half for passed in self._tests_passed for half in (passed, passed | {test})]
            self._tests_passed = [halves[index] for index in np.flatnonzero(present)]
        self.dataset = self._refined(filters.dataset)

    def _refined(self, loaded: Dataset) -> Dataset:
        comm, backend, xp = loaded.comm, self._backend, self._backend.xp
        sources, targets = (
            Vector.of_numbers(compress(ends, self._chosen, backend), backend)
            for ends in (self._rows.sources, self._rows.targets)
        )
        edges = Edges.scatter(sources, targets, self._classes, True, comm, backend)
        del sources, targets
        positions, _ = edges.localise([])
        edges.merge(len(positions), loaded.directed, False)
        count, arc_sets = comm.sum(len(edges.ends)), edges.intern_arcs(loaded.directed, comm)
        firsts = xp.searchsorted(positions, backend.upload(loaded.label_starts))
        label_slots = np.diff(backend.download(offsets_of(backend, edges.degrees(len(positions)))[firsts]))
        hubs = loaded.partition.addresses[loaded.partition.hubs] >> POSITION_SHIFT
        send_slots(edges, positions.astype(index_type(0, loaded.vertices)), hubs, arc_sets, comm)
        with comm.agreed():
            partition = build_partition(edges, loaded.vertices, hubs, comm)
        label_slots = comm.allreduce(label_slots)
        return dataclasses.replace(
            loaded,
            partition=partition,
            edges=count,
            slots=int(label_slots.sum()),
            label_slots=label_slots,
            edge_label_names=[f"class {index}" for index in range(len(self._tests_passed))],
            arc_sets=arc_sets,
        )

    def arcs_passing(self, test: EdgeTest) -> np.ndarray:
        """The refined graph's flattened arcs whose rows pass a test."""
        passes = np.array([*(test in passed for passed in self._tests_passed), False])
        return np.flatnonzero(passes[self.dataset.arcs[:, 1]])

    @functools.cached_property
    def row_classes(self) -> Array:
        """Of all this rank's rows."""
        classes = self._backend.xp.full(len(self._rows.sources), NO_CLASS, np.int32)
        classes[self._chosen] = self._classes
        return classes
