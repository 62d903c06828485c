"""Merges the rows that have equal keys, within the memory budget and across the ranks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.errors import RunError
from gpm.engine.execution import Execution
from gpm.engine.rows.frames import Frame, in_step, joined, room_of, sent
from gpm.engine.rows.keys import groups_of, hashes_of, lists_of, valid_of
from gpm.engine.rows.spilling import Spill
from gpm.partition.arrays.sorting import stable_order
from gpm.partition.arrays.vectors import unwrap, wrap
from gpm.partition.comm import Comm
from gpm.partition.tables import offsets_of

FAN_OUT = 64  # the parts into which rows are spilled, each of which may be spilled again
# Bytes of rows that are merged even if more would fit: few while merging pays, so that they stay in cache.
FEW_PENDING, MOST_PENDING = 1 << 22, 1 << 26
SHRUNK = 0.75  # it pays if it leaves fewer than this share of the rows
LARGEST_GROUP = 1 << 28  # bytes that one group's values may always take

# By name, Arrow's function and its options.
MERGES = {
    "sum": ("sum", pc.ScalarAggregateOptions(min_count=0)),
    "min": ("min", None),
    "max": ("max", None),
    "list": ("list", None),
    "sample deviation": ("stddev", pc.VarianceOptions(ddof=1)),
    "deviation": ("stddev", pc.VarianceOptions(ddof=0)),
}
REPEATABLE = {"sum": np.add, "min": np.minimum, "max": np.maximum}  # they can take their own results


def _combined(values: pa.Array, merge: str, groups: np.ndarray, count: int) -> pa.Array:
    """For each group. Given their numbers, NumPy is several times as fast as Arrow, which would hash them."""
    if merge == "list":
        offsets = offsets_of(np.bincount(groups, minlength=count))
        return lists_of(values.take(wrap(stable_order([groups]))), offsets)
    if merge not in REPEATABLE or values.type not in (pa.int64(), pa.float64()):
        table = pa.table([wrap(groups), values], names=["group", "value"])
        table = table.group_by("group", use_threads=False).aggregate([("value", *MERGES[merge])])
        return table.sort_by("group")[f"value_{MERGES[merge][0]}"].combine_chunks()
    numbers, present, found = unwrap(values), None, np.zeros(count, unwrap(values).dtype)
    if values.null_count:
        valid = np.flatnonzero(valid_of(values))
        numbers, groups = numbers.take(valid), groups.take(valid)
    if merge != "sum" and len(numbers):
        found.fill(numbers.min() if merge == "max" else numbers.max())
    if merge != "sum" and values.null_count:
        present = np.zeros(count, np.bool_)
        present[groups] = True
    with np.errstate(all="ignore"):
        REPEATABLE[merge].at(found, groups, numbers)
    return wrap(found, present)


def merged(frame: Frame, keys: Sequence[str], merges: Mapping[str, str]) -> Frame:
    """The groups in the order of their first rows."""
    firsts, groups = groups_of([frame[key] for key in keys], frame.size)
    found = frame.select(keys) if len(firsts) == frame.size else frame.select(keys).take(firsts)
    return found | {
        name: _combined(frame[name], merge, groups, len(firsts)) for name, merge in merges.items()
    }


class _OwnGroups:
    """Those of one rank. If they outgrow their room they are spilled by hash, and merged a part at a time."""

    def __init__(
        self, keys: Sequence[str], merges: Mapping[str, str], execution: Execution, depth: int = 0
    ) -> None:
        self._keys, self._merges, self._execution, self._depth = keys, merges, execution, depth
        self._room, self._spill = room_of(execution), Spill()
        self.can_repeat = set(merges.values()) <= REPEATABLE.keys()
        self._pending: list[Frame] = []
        self._bytes, self._merge_at = 0, FEW_PENDING if self.can_repeat else MOST_PENDING

    def add(self, frame: Frame) -> None:
        self._pending.append(frame)
        self._bytes += frame.nbytes + 8 * frame.size
        if self._bytes <= min(self._room, self._merge_at):
            return
        held = self.compacted()
        if self._bytes > self._room // 2:
            hashes = hashes_of((held[key] for key in self._keys), held.size, salt=self._depth + 1)
            if self._spill.parts or (hashes != hashes[0]).any():
                self._spill_all(held, hashes)
            elif self._bytes > max(LARGEST_GROUP, self._execution.memory // 4):
                raise RunError(
                    "the values of one group outgrow the memory budget: collect fewer, or raise --memory"
                )
            else:
                self._room = 2 * self._bytes

    def _spill_all(self, held: Frame, hashes: np.ndarray) -> None:
        self._spill.deal(held, (hashes % FAN_OUT).astype(np.int64))
        self._pending, self._bytes, self._merge_at = [held.emptied()], 0, MOST_PENDING

    def compacted(self) -> Frame:
        """What it holds in memory."""
        held = joined(self._pending)
        self._pending, rows = [], held.size
        self._pending = [held := merged(held, self._keys, self._merges) if self.can_repeat else held]
        self._bytes = held.nbytes + 8 * held.size
        pays = held.size < rows * SHRUNK
        self._merge_at = max(FEW_PENDING, 4 * self._bytes) if pays else max(MOST_PENDING, 2 * self._bytes)
        return held

    def frames(self) -> Iterator[Frame]:
        held, self._pending = joined(self._pending), []
        if not self._spill.parts:
            yield merged(held, self._keys, self._merges)
            return
        self._spill_all(held, hashes_of((held[key] for key in self._keys), held.size, salt=self._depth + 1))
        del held
        for part in self._spill.parts:
            groups = _OwnGroups(self._keys, self._merges, self._execution, self._depth + 1)
            for frame in self._spill.read(part):
                groups.add(frame)
            yield from groups.frames()


class Grouper:
    """Every method is collective. Call `add` at least once. Equal keys meet among the ranks of `comm`.

    If the rows are `ordered`, they all meet on rank 0, where the groups keep that order unless they spill.
    """

    def __init__(
        self,
        keys: Sequence[str],
        merges: Mapping[str, str],
        execution: Execution,
        comm: Comm,
        ordered: bool = False,
    ) -> None:
        self._keys, self._merges, self._execution, self._comm, self._ordered = (
            keys,
            merges,
            execution,
            comm,
            ordered,
        )
        self._own = _OwnGroups(keys, merges, execution)
        self._merges_first = self._own.can_repeat and not ordered  # so that fewer rows travel

    def _met(self, frame: Frame) -> Frame:
        if self._comm.size == 1:
            return frame
        hashes = hashes_of((frame[key] for key in self._keys if not self._ordered), frame.size)
        return sent(frame, hashes % self._comm.size, self._comm)

    def _add_to(self, groups: _OwnGroups, frame: Frame) -> None:
        with self._execution.comm.agreed():
            groups.add(frame)

    def add(self, frame: Frame) -> None:
        frame = frame.select([*self._keys, *self._merges])
        self._add_to(self._own, frame if self._merges_first else self._met(frame))

    def has(self, groups: int | None) -> bool:
        """Whether there are surely so many."""
        return groups is not None and self._execution.comm.any(self._own.compacted().size >= groups)

    def frames(self) -> Iterator[Frame]:
        groups = self._own
        if self._merges_first and self._comm.size > 1:
            groups = _OwnGroups(self._keys, self._merges, self._execution)
            for frame in in_step(self._own.frames(), self._execution):
                self._add_to(groups, self._met(frame))
        return in_step(groups.frames(), self._execution)
