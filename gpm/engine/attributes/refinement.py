"""Turns conditions on edges into slot codes, so that they prune and search just as edge labels do.

The rows that pass the same tests of a pattern form a *class*. The refined graph has the vertices of the
loaded one, and classes in place of its edge labels.
"""

import dataclasses
import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.engine.attributes.columns import flags_of
from gpm.engine.attributes.filters import Filters
from gpm.partition.dataset import Dataset
from gpm.partition.loading.edges import Edges
from gpm.partition.loading.slots import build_partition, send_slots
from gpm.partition.loading.sorting import compress
from gpm.planner.joins.edges import EdgeTest

NO_CLASS = -2  # of a row that was left out


class Refinement:
    """Collective to build. Rows that pass no test are left out, unless the search is `induced`."""

    def __init__(self, filters: Filters, tests: list[EdgeTest], induced: bool, threads: int) -> None:
        self._rows, comm = filters.columns.rows, filters.comm
        passing = [filters.rows(test) for test in tests]
        if induced or any(flags is None for flags in passing):
            self._chosen = np.ones(len(self._rows.sources), np.bool_)
        else:
            self._chosen = flags_of(functools.reduce(pc.or_, passing))
        self._classes = np.zeros(np.count_nonzero(self._chosen), np.int32)
        self._tests_passed = [frozenset[EdgeTest]()]  # by class
        for test, flags in zip(tests, passing, strict=True):
            if flags is None or comm.sum(len(self._classes) - flags.true_count) == 0:  # it splits no class
                self._tests_passed = [passed | {test} for passed in self._tests_passed]
                continue
            split = 2 * self._classes + compress(flags_of(flags), self._chosen, threads)
            present = comm.allreduce(np.bincount(split, minlength=2 * len(self._tests_passed))) > 0
            self._classes = (np.cumsum(present, dtype=np.int32) - 1)[split]
            halves = [half for passed in self._tests_passed for half in (passed, passed | {test})]
            self._tests_passed = [halves[index] for index in np.flatnonzero(present)]
        self.dataset = self._refined(filters.dataset, threads)

    def _refined(self, loaded: Dataset, threads: int) -> Dataset:
        comm, rows, addresses = loaded.comm, self._rows, loaded.partition.addresses
        ends = [pa.array(compress(end, self._chosen, threads)) for end in (rows.sources, rows.targets)]
        edges = Edges.scatter(ends[0], ends[1], self._classes, True, comm, threads)
        positions, _ = edges.localise([], threads)
        edges.merge(len(positions), loaded.directed, False, threads)
        count, arc_sets = comm.sum(len(edges.ends)), edges.intern_arcs(loaded.directed, comm)
        label_slots = np.diff(
            np.append(0, edges.degrees(len(positions)).cumsum())[
                np.searchsorted(positions, loaded.label_starts)
            ]
        )
        hubs = addresses[loaded.partition.hubs] >> POSITION_SHIFT
        send_slots(
            edges,
            positions.astype(np.uint32 if loaded.vertices <= 1 << 32 else np.int64),
            hubs,
            arc_sets,
            comm,
            threads,
        )
        with comm.agreed():
            partition = build_partition(edges, loaded.vertices, hubs, comm, threads)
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
    def row_classes(self) -> np.ndarray:
        """Of all this rank's rows."""
        classes = np.full(len(self._rows.sources), NO_CLASS, np.int32)
        classes[self._chosen] = self._classes
        return classes
