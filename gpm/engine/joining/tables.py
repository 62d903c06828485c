"""Builds the sorted tables of edges that a join scans, and keeps those without a query's constants."""

import weakref
from collections import OrderedDict
from collections.abc import Iterable, MutableMapping
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import joining as K
from gpm.cuda_kernels.jit import Array
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.keys import Keys, is_plain
from gpm.engine.execution import Execution
from gpm.engine.joining.hubs import KeyRanges, among, find_hubs
from gpm.engine.rows.frames import LEAST_ROOM
from gpm.engine.rows.spilling import mapped
from gpm.memo import memoized
from gpm.partition.arrays.exchanging import sent_by
from gpm.partition.arrays.records import Gathered, records_by_row
from gpm.planner.joins.edges import Choice, EdgeTest, Selection
from gpm.planner.joins.rules import Key

KEPT_SHARE = 0.5  # of the budget
WORTH_COPYING = 1 / 24  # if more of the rows pass, sorting them costs more than skipping the others,
WORTH_COPYING_ONCE = 1 / 3  # and if more than these, nearly as much as sorting all for later queries


class TableContents(NamedTuple):
    """What a table holds. A record is the far end, any number and keys of the edge, and the far end's."""

    selection: Selection
    numbered: bool  # otherwise there is one record for each pair of ends
    by_far: bool
    order: Key | None
    edge_keys: tuple[Key, ...]
    far_keys: tuple[Key, ...]

    @property
    def is_plain(self) -> bool:
        tests = [test for choice in self.selection.choices for test in choice.tests]
        return not any(test.conditions for test in tests) and all(
            map(is_plain, self.edge_keys + self.far_keys)
        )

    def serves(self, wanted: "TableContents") -> bool:
        """Whether it has all that the other has, in an order that will do."""
        in_order = self.by_far == wanted.by_far and self.order == wanted.order
        return (
            (self.selection, self.numbered) == (wanted.selection, wanted.numbered)
            and (in_order or (wanted.order is None and self.by_far >= wanted.by_far))
            and {*wanted.edge_keys} <= {*self.edge_keys}
            and self.far_keys == wanted.far_keys
        )


Identity = tuple[TableContents, bool, bool]  # with whether the table is whole, and has loops


class Table(NamedTuple):
    edges: K.EdgeTable
    ranges: KeyRanges | None = None  # of the hubs' records, unless those are with their far ends


class Indexes:
    """What one graph keeps between joins. Tables that were unused for longest make room."""

    def __init__(self) -> None:
        self.own: MutableMapping[Filters, dict[Identity, Table]] = weakref.WeakKeyDictionary()  # by query
        self.hubs: np.ndarray | None = None
        self._first_wanted: dict[int, weakref.ref[Filters]] = {}  # hashes hold on to no query's constants
        self._tables: OrderedDict[Identity, tuple[Table, int]] = OrderedDict()

    def wanted_before(self, identity: Identity, query: Filters) -> bool:
        """Notes that a query could use this table. Returns whether another could, earlier."""
        return self._first_wanted.setdefault(hash(identity), weakref.ref(query))() is not query

    def kept(self) -> list[Identity]:
        return list(self._tables)

    def get(self, identity: Identity) -> Table | None:
        if identity not in self._tables:
            return None
        self._tables.move_to_end(identity)
        return self._tables[identity][0]

    def put(self, identity: Identity, table: Table, execution: Execution) -> None:
        """Collective, so that all ranks keep the same."""
        self._tables[identity] = (
            table,
            execution.comm.max(table.edges.offsets.nbytes + table.edges.records.nbytes),
        )
        while self._tables and sum(size for _, size in self._tables.values()) > execution.memory * KEPT_SHARE:
            self._tables.popitem(last=False)


class Tables:
    """Collective. If `whole`, every rank gets all of a table; otherwise its own rows, and some of hubs'."""

    def __init__(
        self, filters: Filters, keys: Keys, indexes: Indexes, execution: Execution, whole: bool
    ) -> None:
        self._filters, self._keys, self._indexes, self._execution = filters, keys, indexes, execution
        self._rows, self._comm, self._whole = filters.columns.rows, execution.comm, whole
        self._backend, self._xp = filters.backend, filters.xp  # where they are built
        self._own, self._bytes = indexes.own.setdefault(filters, {}), 0
        self.no_flags = execution.backend.xp.zeros(0, np.uint8)

    def chosen(self, wanted: TableContents, every_far_end: bool) -> TableContents:
        """What to ask `table` for: the layout of a kept table that will do, or else the narrowest."""
        contents = self._narrowed(wanted)
        widest = self._unconditional(contents) or contents
        identities = self._indexes.kept() if every_far_end else []
        kept = [one[0] for one in identities if one == self._identity(one[0]) and one[0].serves(widest)]
        if not kept or widest in kept:
            return contents
        return kept[-1]._replace(selection=contents.selection, numbered=contents.numbered)

    def _narrowed(self, contents: TableContents) -> TableContents:
        """Without the keys that the kernels are to look up, where all are at hand. That spares a CPU a sort.

        It misses the cache for each edge, though, so edges' keys that a second query wants get a table.
        """
        execution, order = self._execution, () if contents.order is None else (contents.order,)
        if self._comm.size > 1 or execution.backend.on_device or not execution.tuning.looking_up:
            return contents
        can_keep = contents.edge_keys != order and all(map(is_plain, contents.edge_keys + contents.far_keys))
        if can_keep and self._indexes.wanted_before(self._identity(contents), self._filters):
            return contents
        return contents._replace(edge_keys=order, far_keys=())

    @memoized
    def columns(self, owner: str, keys: tuple[Key, ...]) -> Array:
        """int64[keys, any]."""
        columns = [self._keys.column(owner, key).values for key in keys]
        if len(columns) == 1 and columns[0].flags.writeable:  # or the kernels would be compiled again
            return columns[0][None]
        return np.stack(columns) if columns else self._execution.backend.xp.empty((0, 0), np.int64)

    def _room_for(self, words: int) -> Array:
        """The tables that outgrow their share of the budget lie in files, or a GPU's in host memory."""
        if 8 * words <= max(LEAST_ROOM, self._execution.memory * KEPT_SHARE - self._bytes):
            self._bytes += 8 * words
            return self._xp.empty(words, np.int64)
        return self._backend.off_device(words) if self._backend.on_device else mapped(words)

    def table(self, contents: TableContents, far_ends: Array | None = None) -> tuple[Table, Array]:
        """With a bit for each number that counts, if not all do. `far_ends` flags this rank's vertices."""
        if far_ends is not None:
            return self._build(contents, far_ends), self.no_flags
        if self._identity(contents) not in self._own and (wider := self._wider(contents)):
            return self._found(wider), self._bits(contents.selection.choices[0])
        return self._found(contents), self.no_flags

    def _identity(self, contents: TableContents) -> Identity:
        return contents, self._whole, self._filters.semantics.loops

    def _found(self, contents: TableContents) -> Table:
        identity = self._identity(contents)
        if contents.is_plain:
            self._indexes.wanted_before(identity, self._filters)
            if (kept := self._indexes.get(identity)) is not None:
                return kept
        if identity not in self._own:
            self._own[identity] = self._build(contents)
        if contents.is_plain:
            self._indexes.put(identity, self._own[identity], self._execution)
        return self._own[identity]

    def _share(self, choice: Choice) -> float:
        """Of the rows that pass."""
        rows = max(1, self._filters.columns.length(EDGE))
        return self._filters.count(choice) / rows * self._execution.tuning.effort

    def _unconditional(self, contents: TableContents) -> TableContents | None:
        """The same without its conditions, if so many rows pass that skipping the others may pay."""
        choice, *others = contents.selection.choices
        if self._comm.size > 1 or others or not any(test.conditions for test in choice.tests):
            return None
        if self._filters.chosen(choice) is None or self._share(choice) <= WORTH_COPYING:
            return None
        unconditional = Choice((EdgeTest(None if choice.negated else choice.tests[0].labels),))
        selection = Selection(*(side and unconditional for side in contents.selection))
        return contents._replace(selection=selection, numbered=True)

    def _wider(self, contents: TableContents) -> TableContents | None:
        """That, if it is there or worth sorting. Only a second use shows that there may be many."""
        if (wider := self._unconditional(contents)) is None:
            return None
        again = wider.is_plain and self._indexes.wanted_before(self._identity(wider), self._filters)
        is_there = self._identity(wider) in self._indexes.kept()
        most_pass = self._share(contents.selection.choices[0]) > WORTH_COPYING_ONCE
        return wider if again or is_there or most_pass else None

    @memoized
    def _bits(self, choice: Choice) -> Array:
        return self._execution.backend.asarray(
            self._xp.packbits(self._filters.chosen(choice), bitorder="little")
        )

    def _entries(self, contents: TableContents) -> list[Gathered]:
        """This rank's: the near ends, the far ends, and any numbers and keys."""
        rows, first, parts = self._rows, self._filters.columns.first_row, list[list[Gathered]]()
        keys = [self._keys.column(EDGE, key).values for key in contents.edge_keys]
        both_ways = [rows.sources, rows.targets], [rows.targets, rows.sources]
        for choice, ends in zip(contents.selection, both_ways, strict=True):
            if choice is not None:
                chosen = self._filters.chosen_rows(choice)
                if parts and self._filters.semantics.loops:  # a loop is the same edge either way
                    chosen = self._filters.without_loops(chosen)
                indices = Gathered(chosen) if len(chosen) < len(rows.sources) else None
                columns = [Gathered(column, indices) for column in ends + keys]
                numbers = [Gathered(chosen + first if first else chosen)] if contents.numbered else []
                parts.append([*columns[:2], *numbers, *columns[2:]])
        if len(parts) == 1:
            return parts[0]
        return [Gathered(self._xp.concatenate(self._made(pair))) for pair in zip(*parts, strict=True)]

    def _made(self, columns: Iterable[Gathered]) -> list[Array]:
        return [column.whole(self._backend) for column in columns]

    def _placed(self, contents: TableContents, far_ends: Array | None) -> list[Gathered]:
        """The near ends and the words of the records: of all ranks, if the table is whole."""
        comm, held, entries = self._comm, self._filters.columns, self._entries(contents)
        far_keys = [self._keys.column(VERTEX, key).values for key in contents.far_keys]
        if comm.size == 1 and far_ends is None:
            return entries + [Gathered(keys, entries[1]) for keys in far_keys]
        columns = self._made(entries)
        if far_ends is not None:
            kept = self._xp.flatnonzero(held.at_positions(far_ends, columns[1]))
            columns = [column[kept] for column in columns]
        columns += [held.at_positions(keys, columns[1]) for keys in far_keys]
        return [
            Gathered(comm.allgather(column, self._backend) if self._whole else column) for column in columns
        ]

    def _dealt(self, entries: list[Gathered], by_far: bool, key: int | None) -> tuple[list[Gathered], Table]:
        """Send the records to their ranks. Returns their rows and words, and the rest of their table."""
        comm, backend, (near, *words), ranges = self._comm, self._backend, self._made(entries), None
        if self._indexes.hubs is None:
            self._indexes.hubs = find_hubs(self._filters.columns)
        hubs = backend.upload(self._indexes.hubs)
        (rows, homes), (at_hubs, which) = divmod(near, comm.size), among(hubs, near, backend)
        rows[at_hubs] = which + -(-self._filters.dataset.vertices // comm.size)
        if by_far:
            homes[at_hubs] = words[K.FAR][at_hubs] % comm.size
        elif len(hubs):
            keys = which * 0 if key is None else words[key][at_hubs]
            ranges = KeyRanges.even(keys, comm, backend)
            homes[at_hubs] = ranges.homes(keys, backend)
        arrived = sent_by(homes, [rows, *words], comm, backend)
        return list(map(Gathered, arrived)), Table(
            K.EdgeTable(None, None, len(words), comm.size, hubs), ranges
        )

    def _build(self, contents: TableContents, far_ends: Array | None = None) -> Table:
        backend, entries = self._backend, self._placed(contents, far_ends)
        key = None if contents.order is None else K.NUMBER + 1 + contents.edge_keys.index(contents.order)
        edges, ranges = K.EdgeTable(None, None, len(entries) - 1, 1, self._xp.zeros(0, np.int64)), None
        if self._comm.size > 1 and not self._whole:
            entries, (edges, ranges) = self._dealt(entries, contents.by_far, key)
        sorted_by = [K.FAR] * contents.by_far + ([] if key is None else [key])
        size = -(-self._filters.dataset.vertices // edges.ranks) + len(edges.hubs)
        with self._comm.agreed():  # a disk may be full
            offsets, records = records_by_row(
                entries[0], size, entries[1:], sorted_by, backend, self._room_for, not contents.numbered
            )
        offsets, records, hubs = map(self._execution.backend.asarray, (offsets, records, edges.hubs))
        return Table(edges._replace(offsets=offsets, records=records.reshape(-1), hubs=hubs), ranges)
