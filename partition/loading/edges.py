"""Merges the edges that the ranks have read into distinct pairs of vertices, each with its set of arcs.

A pair goes to a rank chosen by a hash of both ends, so repeats meet and no hub crowds one rank.
On the way an edge is a pair with the smaller end as ROW, and a *tag*: twice (its label's index + 1),
plus 1 if it was listed from the larger end.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.partition.comm import Comm
from gpm.partition.dataset import PLAIN, ArcSet
from gpm.partition.loading.routing import RoutedEdges, deliver
from gpm.partition.loading.share import Column
from gpm.partition.loading.sorting import (
    NEIGHBOUR,
    ROW,
    blocks,
    compress,
    ends_of,
    index_type,
    keys_of,
    mix,
    renumber,
    run_starts,
    sort_ends,
)
from gpm.partition.tables import from_buffers, offsets_of


def mirror_image(arcs: ArcSet) -> ArcSet:
    """The same arcs as seen from the other vertex."""
    return tuple(sorted((-direction, label) for direction, label in arcs))


@dataclass
class Edges:
    """This rank's pairs, as they pass through `scatter`, `localise` and `merge`."""

    ends: np.ndarray
    tags: np.ndarray | None  # after `merge`, the codes
    looped: np.ndarray  # the ids that had a loop, once per loop

    @classmethod
    def scatter(
        cls, sources: Column, targets: Column, labels: np.ndarray, tagged: bool, comm: Comm, threads: int
    ) -> "Edges":
        """Send edges between integer ids to their ranks. Collective."""
        bounds = [pc.min_max(column).as_py() for column in (sources, targets) if len(column)]
        narrow = all(index_type(bound["min"], bound["max"]) is np.uint32 for bound in bounds)
        dtype: Any = np.int64 if comm.any(not narrow) else np.uint32
        looped = [np.empty(0, np.int64)]

        def piece(block: slice) -> RoutedEdges:
            source, target = (np.asarray(column[block]).astype(dtype) for column in (sources, targets))
            ends = np.empty((len(source), 2), dtype)
            ends[:, ROW], ends[:, NEIGHBOUR] = np.minimum(source, target), np.maximum(source, target)
            tags = 2 * (labels[block] + 1) + (source > target) if tagged else None
            if (loops := source == target).any():
                looped.append(source[loops])
                ends, tags = ends.compress(~loops, axis=0), None if tags is None else tags[~loops]
            return RoutedEdges(ends, tags, _meeting_ranks(ends, comm.size) if comm.size > 1 else None)

        ends, tags = deliver(piece, len(sources), 1, comm, threads)
        return cls(ends, tags, np.concatenate(looped))

    def localise(self, others: list[np.ndarray], threads: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Turn the ends, and `others`, into indices into the ascending ids that are returned."""
        ids, (self.ends, *others) = renumber([self.ends, *others], threads, reuse=True)
        return ids, others

    def merge(self, vertices: int, directed: bool, mirrored: bool, threads: int) -> int:
        """Drop repeated edges, and say how many there were. Parallel edges with different labels stay."""
        if self.tags is not None and not directed and not mirrored:
            self.tags &= ~1
        sort_ends(self.ends, self.tags, vertices, threads)
        keys, tags = keys_of(self.ends), self.tags
        first = run_starts(keys) if tags is None else run_starts(keys, tags)
        repeats = len(keys) - int(np.count_nonzero(first))
        if tags is not None and mirrored and not directed:
            tags &= ~1
            listings, first = first, run_starts(keys, tags)
            if repeats:  # an edge counts as often as it is listed from the end that lists it more
                times = np.diff(np.flatnonzero(listings), append=len(keys))
                repeats = int((np.maximum.reduceat(times, np.flatnonzero(first[listings])) - 1).sum())
        if not first.all():
            self.ends = ends_of(compress(keys, first, threads))
            self.tags = None if tags is None else compress(tags, first, threads)
        return repeats

    def drop_unused_labels(self, names: list[str], comm: Comm) -> list[str]:
        """The labels that are left: some may have been on loops alone. Collective."""
        assert self.tags is not None
        used = np.zeros(2 * len(names) + 2, np.uint8)
        used[self.tags] = 1
        kept = comm.allreduce(used[2::2] | used[3::2], "max").astype(np.bool_)
        if not kept.all():
            self.tags -= np.repeat(2 * offsets_of(~kept), 2).astype(np.int32)[self.tags]
        return [name for name, keep in zip(names, kept, strict=True) if keep]

    def intern_arcs(self, directed: bool, comm: Comm) -> list[ArcSet]:
        """Leave one entry per pair, whose tag is the code of its arcs in the list returned. Collective."""
        assert self.tags is not None
        keys = keys_of(self.ends)
        first = run_starts(keys)
        # A pair's tags lie side by side, so Arrow can intern them as one string of bytes.
        bounds = np.flatnonzero(np.append(first, True))
        bounds *= self.tags.itemsize
        encoded = from_buffers(bounds, self.tags, pa.large_binary()).dictionary_encode()
        del bounds
        self.ends = ends_of(keys[first])

        def arcs(tags: list[int]) -> ArcSet:
            return tuple(sorted(((1 - 2 * (tag & 1)) * directed, (tag >> 1) - 1) for tag in tags))

        mine = [np.frombuffer(tags, np.int32).tolist() for tags in encoded.dictionary.to_pylist()]
        found = {arcs(tags) for some in comm.allgather_json(mine) for tags in some}
        found = found or {((1, -1),) if directed else PLAIN}
        arc_sets = sorted(found | set(map(mirror_image, found)))
        codes = {arc_set: code for code, arc_set in enumerate(arc_sets)}
        self.tags = np.array([codes[arcs(tags)] for tags in mine], np.int32)[encoded.indices.to_numpy()]
        return arc_sets

    def degrees(self, vertices: int) -> np.ndarray:
        degrees, flat = np.zeros(vertices, np.int32), self.ends.reshape(-1)  # narrow, to stay in cache
        for block in blocks(len(flat)):
            np.add.at(degrees, flat[block].astype(np.intp), np.int32(1))
        return degrees.astype(np.int64)


def _meeting_ranks(ends: np.ndarray, ranks: int) -> np.ndarray:
    words = keys_of(ends) if ends.dtype == np.uint32 else mix(ends[:, ROW]) ^ ends[:, NEIGHBOUR].view("u8")
    return (mix(words) >> 32) * ranks >> 32
