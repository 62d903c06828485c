"""Merges the edges that the ranks have read into distinct pairs of vertices, each with its set of arcs.

A pair goes to a rank chosen by a hash of both ends, so repeats meet and no hub crowds one rank.
On the way an edge is a pair with the smaller end as ROW, and a *tag*: twice (its label's index + 1),
plus 1 if it was listed from the larger end.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array
from gpm.partition.arrays.basics import (
    compress,
    extremes,
    gather,
    index_type,
    largest,
    mix,
    occurrences,
    run_starts,
)
from gpm.partition.arrays.grouping import reduce_runs
from gpm.partition.arrays.numbering import renumber
from gpm.partition.arrays.vectors import Vector, array_of
from gpm.partition.comm import Comm
from gpm.partition.dataset import PLAIN, ArcSet
from gpm.partition.loading.ends import NEIGHBOUR, ROW, ends_of, keys_of, sort_ends
from gpm.partition.loading.routing import RoutedEdges, deliver
from gpm.partition.loading.share import Column
from gpm.partition.tables import offsets_of


def mirror_image(arcs: ArcSet) -> ArcSet:
    """The same arcs as seen from the other vertex."""
    return tuple(sorted((-direction, label) for direction, label in arcs))


@dataclass
class Edges:
    """This rank's pairs, as they pass through `scatter`, `localise` and `merge`."""

    ends: Array
    tags: Array | None  # after `intern_arcs`, the codes
    looped: Array  # the ids that had a loop, once per loop
    backend: Backend

    @classmethod
    def scatter(
        cls, sources: Column, targets: Column, labels: Array, tagged: bool, comm: Comm, backend: Backend
    ) -> "Edges":
        """Send edges between integer ids to their ranks. Collective."""
        narrow = all(
            index_type(*_bounds(column)) is np.uint32 for column in (sources, targets) if len(column)
        )
        dtype: Any = np.int64 if comm.any(not narrow) else np.uint32
        xp = backend.xp
        looped = [xp.empty(0, np.int64)]

        def piece(block: slice) -> RoutedEdges:
            source, target = (array_of(column[block], backend).astype(dtype) for column in (sources, targets))
            ends = xp.empty((len(source), 2), dtype)
            ends[:, ROW], ends[:, NEIGHBOUR] = xp.minimum(source, target), xp.maximum(source, target)
            tags = 2 * (labels[block] + 1) + (source > target) if tagged else None
            if len(loops := xp.flatnonzero(source == target)):
                looped.append(source[loops].astype(np.int64))
                others = xp.flatnonzero(source != target)
                ends, tags = backend.take(ends, others), None if tags is None else tags[others]
            return RoutedEdges(ends, tags, _meeting_ranks(ends, comm.size) if comm.size > 1 else None)

        ends, tags = deliver(piece, len(sources), 1, comm, backend)
        return cls(ends, tags, xp.concatenate(looped), backend)

    def localise(self, others: list[Array]) -> tuple[Array, list[Array]]:
        """Turn the ends, and `others`, into indices into the ascending ids that are returned."""
        ids, (self.ends, *others) = renumber([self.ends, *others], self.backend, reuse=True)
        return ids, others

    def merge(self, vertices: int, directed: bool, mirrored: bool) -> int:
        """Drop repeated edges, and say how many there were. Parallel edges with different labels stay."""
        backend, xp = self.backend, self.backend.xp
        if self.tags is not None and not directed and not mirrored:
            self.tags &= ~1
        sort_ends(self.ends, self.tags, vertices, backend)
        keys, tags = keys_of(self.ends), self.tags
        first = run_starts([keys] if tags is None else [keys, tags], backend)
        repeats = len(keys) - int(xp.count_nonzero(first))
        if tags is not None and mirrored and not directed:
            tags &= ~1
            listings, first = first, run_starts([keys, tags], backend)
            if repeats:  # an edge counts as often as it is listed from the end that lists it more
                times, heads = _run_lengths(xp.flatnonzero(listings), len(keys), backend), first[listings]
                repeats = int(
                    (reduce_runs(np.maximum, times, heads, xp.flatnonzero(heads), backend) - 1).sum()
                )
        if repeats or (mirrored and not directed):
            self.ends = ends_of(compress(keys, first, backend))
            self.tags = None if tags is None else compress(tags, first, backend)
        return repeats

    def drop_unused_labels(self, names: list[str], comm: Comm) -> list[str]:
        """The labels that are left: some may have been on loops alone. Collective."""
        assert self.tags is not None
        used = self.backend.xp.zeros(2 * len(names) + 2, np.bool_)
        used[self.tags] = True
        used = self.backend.download(used).view(np.uint8)
        kept = comm.allreduce(used[2::2] | used[3::2], "max").astype(np.bool_)
        if not kept.all():
            self.tags -= self.backend.upload(np.repeat(2 * offsets_of(~kept), 2).astype(np.int32))[self.tags]
        return [name for name, keep in zip(names, kept, strict=True) if keep]

    def intern_arcs(self, directed: bool, comm: Comm) -> list[ArcSet]:
        """Leave one entry per pair, whose tag is the code of its arcs in the list returned. Collective."""
        backend, keys = self.backend, keys_of(self.ends)
        first = run_starts([keys], backend)
        mine, indices = _distinct_runs(self.tags, first, backend)
        self.ends = ends_of(compress(keys, first, backend))

        def arcs(tags: list[int]) -> ArcSet:
            return tuple(sorted(((1 - 2 * (tag & 1)) * directed, (tag >> 1) - 1) for tag in tags))

        found = {arcs(tags) for some in comm.allgather_json(mine) for tags in some}
        found = found or {((1, -1),) if directed else PLAIN}
        arc_sets = sorted(found | set(map(mirror_image, found)))
        codes = {arc_set: code for code, arc_set in enumerate(arc_sets)}
        self.tags = gather(
            backend.upload(np.array([codes[arcs(tags)] for tags in mine], np.int32)), indices, backend
        )
        return arc_sets

    def degrees(self, vertices: int) -> Array:
        return occurrences(self.ends.reshape(-1), vertices, self.backend)


def _bounds(column: Column) -> list[int]:
    if isinstance(column, Vector):
        return extremes(column.values, column.backend)
    return list(pc.min_max(column).as_py().values())


def _run_lengths(starts: Array, total: int, backend: Backend) -> Array:
    return backend.xp.diff(backend.xp.concatenate([starts, backend.xp.full(1, total, np.int64)]))


def _distinct_runs(tags: Array, first: Array, backend: Backend) -> tuple[list[list[int]], Array]:
    """The different runs of tags, which begin where `first` is set, and each run's index among them.

    They are the paths of a trie, which grows by one level at a time. Few runs are longer than one.
    """
    xp, width = backend.xp, largest(tags) + 1
    paths, nodes = [[tag] for tag in range(width)], compress(tags, first, backend)
    later = xp.flatnonzero(~first)  # the tags that do not begin a run,
    runs = later - xp.arange(1, len(later) + 1)  # and their runs
    due = xp.flatnonzero(run_starts([runs], backend))
    while len(due):
        own = runs[due]
        branches, (which,) = renumber([nodes[own].astype(np.int64) * width + tags[later[due]]], backend)
        nodes[own] = which.astype(np.int32) + len(paths)
        paths += [[*paths[branch // width], branch % width] for branch in branches.tolist()]
        due = due[due + 1 < len(runs)] + 1
        due = due[runs[due] == runs[due - 1]]
    used, (indices,) = renumber([nodes.view(np.uint32)], backend, reuse=True)
    return [paths[node] for node in used.tolist()], indices


def _meeting_ranks(ends: Array, ranks: int) -> Array:
    words = keys_of(ends) if ends.dtype == np.uint32 else mix(ends[:, ROW]) ^ ends[:, NEIGHBOUR].astype("u8")
    return (mix(words) >> 32) * ranks >> 32
