"""Turns a bag's program into the instructions that cuda_kernels/decomposition/bags.py reads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.decomposition import bags as B
from gpm.cuda_kernels.decomposition.tables import UNLIMITED
from gpm.cuda_kernels.decomposition.weights import SlotWeight, Weights
from gpm.cuda_kernels.jit import Array
from gpm.planner.decomposition.programs import Program
from gpm.planner.decomposition.tables import TableOperation, TablePlan

Range = tuple[int, int]

FIXED: Range = (0, 1)
CODES = {
    TableOperation.SPREAD: B.SPREAD,
    TableOperation.REFINE: B.REFINE,
    TableOperation.MULTIPLY: B.MULTIPLY,
    TableOperation.WEIGH: B.WEIGH,
    TableOperation.TRIM: B.TRIM,
}


class Inputs(NamedTuple):
    """By the number of a part."""

    weights: Callable[[int], Weights]
    link: Callable[[int], SlotWeight]
    ends: Callable[[int], Range]  # where a link leads


class Assembly:
    """`fits` and `weights` are the arrays to join into those of a `Code`."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        self._inputs = inputs
        self.ranges: list[Range] = [FIXED]  # by table
        self.links: list[tuple[int, ...]] = []
        self._link_numbers: dict[int, int] = {}  # by part
        self.fits: list[Array] = []
        self.weights: list[Array] = []
        self._places: dict[int, tuple[int, int]] = {}  # by the id of an array, its slice once joined
        root = program.result.scope
        self._numbers: dict[TablePlan, int] = {root: B.ROOT_TABLE}
        self._bodies: dict[TablePlan, list[TablePlan]] = {
            root: []
        }  # by a loop's FIX, the tables to make in turn
        self._schedule(program.result)

        self._rows = [self._row(B.DRAW)]
        self._write(root, self._row(B.FINISH, program.result))
        self.instructions = np.array(self._rows, np.int64)
        last = self.instructions[-2]
        self.can_share = bool(last[B.SUMMED]) and last[B.OPERATION] in (B.SPREAD, B.REFINE, B.NEXT)
        last[B.SHARED] = self.can_share
        if last[B.OPERATION] == B.NEXT:
            self.instructions[last[B.JUMP] - 1, B.SHARED] = self.can_share

    @property
    def limits(self) -> list[tuple[int, int]]:
        """By table, the LIMIT and REACH of its layout."""
        return [
            (self._numbers[table.limit.loop], table.limit.ties) if table.limit else (B.ROOT_TABLE, UNLIMITED)
            for table in self._numbers
        ]

    def _schedule(self, table: TablePlan) -> int:
        """Give it a number and a place after its inputs. Returns the number."""
        if table not in self._numbers:
            inputs = [self._schedule(made) for made in (table.base, table.source) if made]
            if table.body:
                self._numbers[table.body.scope] = len(self.ranges)
                self.ranges.append(FIXED)
                self._bodies[table.body.scope] = []
                self._schedule(table.body)
            self._bodies[table.scope].append(table)
            self._numbers[table] = len(self.ranges)
            own = self.ranges[inputs[0]] if table.base else self._inputs.ends(table.parts[0])
            self.ranges.append(FIXED if table.summed else own)
        return self._numbers[table]

    def _row(self, operation: int, table: TablePlan | None = None) -> list[int]:
        row = [0] * B.INSTRUCTION_COLUMNS
        row[B.OPERATION] = operation
        if table:
            base, source = table.base or table.source, table.body.scope if table.body else table.source
            row[B.TARGET], row[B.SUMMED] = self._numbers[table], table.summed
            row[B.DOUBLES] = table.doubles
            row[B.BASE], row[B.SOURCE] = self._numbers[base or table], self._numbers[source or base or table]
        return row

    def _write(self, scope: TablePlan, last: list[int]) -> None:
        """The body of a loop, and then its `last` instruction."""
        own = []
        for table in self._bodies[scope]:
            if table.body:
                opening, row = self._row(B.LOOP, table), self._row(B.NEXT, table)
                self._rows.append(opening)
                row[B.JUMP] = len(self._rows)
                self._write(table.body.scope, row)
                opening[B.JUMP] = len(self._rows) - 1
            else:
                row = self._operation(table)
                self._rows.append(row)
            own.append(row)
        for row in own:
            row[B.END] = len(self._rows)
        last[B.COPIES] = scope.copies
        self._rows.append(last)

    def _operation(self, table: TablePlan) -> list[int]:
        row = self._row(CODES[table.operation], table)
        if table.operation is TableOperation.WEIGH:
            row[B.FORTH], row[B.BACK] = self._joined(
                self.weights, self._inputs.weights(table.parts[0]).values
            )
        else:
            for column, part in zip((B.FORTH, B.BACK), table.parts, strict=False):
                row[column] = self._link(part)
        return row

    def _link(self, part: int) -> int:
        if part not in self._link_numbers:
            link, self._link_numbers[part] = self._inputs.link(part), len(self.links)
            fits, values = self._joined(self.fits, link.fits), self._joined(self.weights, link.values)
            self.links.append((*fits, *values, link.offset))
        return self._link_numbers[part]

    def _joined(self, arrays: list[Array], array: Array) -> tuple[int, int]:
        if len(array) == 0:
            return 0, 0
        if id(array) not in self._places:
            start = sum(map(len, arrays))
            self._places[id(array)] = start, start + len(array)
            arrays.append(array)
        return self._places[id(array)]
