"""A block of text split into rows and fields, with the checks and conversions that readers share."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from gpm.cuda_kernels.backends.cpu import ONE_THREAD
from gpm.cuda_kernels.loading import text as kernel
from gpm.cuda_kernels.loading.text import NOT_INTEGER
from gpm.io.tables.arrays import EXACT_IN_FLOAT, narrow, text_labels
from gpm.io.text.source import Block, Fault, File, count_breaks, from_code_page, shown, to_text
from gpm.partition.arrays.vectors import unwrap, wrap

LONG_QUOTES, CODE_PAGE = "long quotes", "code page"  # remedies


class Syntax(NamedTuple):
    delimiter: str = ""  # none: runs of spaces and tabs
    comments: int = kernel.ALL_COMMENTS
    blank_rows: bool = False
    brackets: bool = False  # `[` and `]` are fields of their own


@functools.cache
def _rules(syntax: Syntax) -> kernel.Rules:
    kinds = np.full(256, kernel.PLAIN, np.uint8)
    kinds[list(b" \t\v\f\x1a")] = kernel.SPACE
    kinds[list(b"\r\n")] = kernel.BREAK
    kinds[ord('"')] = kernel.QUOTE
    kinds[list(syntax.delimiter.encode())] = kernel.DELIMITER
    if syntax.brackets:
        kinds[list(b"[]")] = kernel.BRACKET
    delimited = bool(syntax.delimiter)
    return kernel.Rules(kinds, delimited, delimited or syntax.brackets, syntax.blank_rows, syntax.comments)


class Fields:
    """Row r has the fields numbered from `first[r]`, `count[r]` of them. Methods take such numbers."""

    def __init__(self, file: File, block: Block, syntax: Syntax, code_page: bool = False) -> None:
        self.file, self.position = file, block.position
        data = from_code_page(block.data).encode() if code_page else block.data
        self.data = data if data.endswith(b"\n") else data + b"\n"
        self.bytes = np.frombuffer(self.data, np.uint8).copy()  # quotes are undone in place
        room = len(self.data) + 1  # only the pages that get used cost memory
        kinds = (np.int32, np.int32, np.int64, np.int64, np.int32)
        tokens = kernel.Tokens._make([*(np.empty(room, kind) for kind in kinds), np.zeros(4, np.int64)])
        ONE_THREAD.launch(kernel.split_fields, 1, self.bytes, _rules(syntax), tokens)
        self.rows, self.comments, self.fault, self._fault_at = tokens.summary.tolist()
        fields = tokens.firsts[self.rows]
        self.starts, self.stops, self.values = (column[:fields] for column in tokens[:3])
        self.first, self.count = tokens.firsts[: self.rows], np.diff(tokens.firsts[: self.rows + 1])
        self.places = tokens.places[: self.rows]
        self.whole = int(tokens.places[self.rows]) if self.fault else len(block.data)  # bytes in whole rows

    def check_text(self) -> None:
        """Refuse what no text format allows."""
        if b"\0" in self.data:
            self.fail_at(self.data.index(b"\0"), "a zero byte: the file is damaged, or is not text")
        if self.fault:
            remedy = LONG_QUOTES if self.fault == kernel.OPEN_QUOTE else ""
            self.fail_at(self._fault_at, "a quote is opened and not closed", remedy)

    def line_at(self, place: int) -> int:
        return self.file.line_at(self.position) + count_breaks(self.data[:place])

    def placer(self, first: np.ndarray) -> Callable[[int], str]:
        """Tells the file and line of the rows with these first fields, without keeping the block."""
        raw, file, position = np.frombuffer(self.data, np.uint8), self.file, self.position
        breaks = np.flatnonzero((raw == ord("\n")) | ((raw == ord("\r")) & (np.roll(raw, -1) != ord("\n"))))
        lines = np.searchsorted(breaks, self.starts[first]).astype(np.int32)
        return lambda row: f"{file.name}, line {file.line_at(position) + lines[row]}"

    def fail_at(self, place: int, problem: str, remedy: str = "") -> NoReturn:
        raise Fault(self.file.name, self.line_at(place), problem, remedy)

    def fail(self, row: int, problem: str) -> NoReturn:
        place = int(self.places[row])
        line = to_text(self.data[place : place + 200].splitlines()[0]).strip()
        self.fail_at(place, f"{problem}: {shown(line)}")

    def require(self, good: np.ndarray, problem: str) -> None:
        """Fail at the first row that is not good."""
        if not good.all():
            self.fail(int(np.argmin(good)), problem)

    def require_fields(self, good: np.ndarray, index: np.ndarray, problem: str) -> None:
        """Fail at the row of the first of some fields that is not good."""
        if not good.all():
            self.fail(int(np.searchsorted(self.first, index[np.argmin(good)], "right")) - 1, problem)

    def word(self, field: Any) -> str:
        return to_text(self.bytes[self.starts[field] : self.stops[field]].tobytes())

    def row(self, row: int) -> list[str]:
        own = slice(first := int(self.first[row]), first + int(self.count[row]))
        view, spans = self.bytes.data, zip(self.starts[own].tolist(), self.stops[own].tolist(), strict=True)
        return [to_text(bytes(view[start:stop])) for start, stop in spans]

    def some_rows(self, rows: slice = slice(None)) -> list[list[str]]:
        """As `row` gives them, but quicker."""
        first, count, data = self.first[rows], self.count[rows], self.bytes.tobytes()
        index = np.repeat(first - (ends := np.cumsum(count)) + count, count) + np.arange(count.sum())
        spans = zip(self.starts[index].tolist(), self.stops[index].tolist(), strict=True)
        words = [to_text(data[start:stop]) for start, stop in spans]
        return [words[start:stop] for start, stop in itertools.pairwise([0, *ends.tolist()])]

    def lengths(self, index: Any) -> np.ndarray:
        return self.stops[index] - self.starts[index]

    def equal(self, index: np.ndarray, word: str, any_case: bool = False) -> np.ndarray:
        """Which of the fields are `word`."""
        same = self.lengths(index) == len(word.encode())
        left, case = np.flatnonzero(same), 0x20 * any_case
        for offset, byte in enumerate(word.encode()):
            fits = self.bytes[self.starts[index[left]] + offset] | case == byte | case
            same[left[~fits]], left = False, left[fits]
        return same

    def tags(self) -> np.ndarray:
        """The letter that is each row's first field, in lower case; 0 where that field is longer."""
        starts = self.starts[self.first]
        return (self.bytes.take(starts) | 0x20) * (self.stops[self.first] - starts == 1)

    def strings(self, index: np.ndarray) -> pa.Array:
        """Fields as text. `index` must not descend."""
        # Fields and the gaps between them make an Arrow array over the block; every other item is a field.
        bounds = np.zeros(2 * len(index) + 1, np.int32)
        bounds[1::2], bounds[2::2] = self.starts[index], self.stops[index]
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(self.bytes)]
        spans = pa.Array.from_buffers(pa.binary(), 2 * len(index), buffers)
        raw = spans.take(wrap(np.arange(1, len(spans), 2)))
        try:
            return raw.cast(pa.string())
        except pa.ArrowInvalid:
            items = enumerate(raw.to_pylist())
            bad = next(i for i, item in items if item.decode(errors="ignore").encode() != item)
            problem = "the text is neither UTF-8 nor Windows-1252 throughout: save the file as UTF-8"
            self.fail_at(self.starts[index[bad]], problem, CODE_PAGE)

    def ids(self, index: np.ndarray, empty: str = "an id is empty") -> pa.Array:
        values = self.values[index]
        if values.min(initial=0) != NOT_INTEGER:
            return narrow(values)
        ids = self.strings(index)
        offsets = np.frombuffer(ids.buffers()[1], np.int32, len(ids) + 1)
        self.require_fields(offsets[1:] > offsets[:-1], index, empty)
        return ids

    def whole_floats(self, index: np.ndarray) -> pa.Array:
        """Ids that a program wrote as `7.0` or `7.000e+00`."""
        import pyarrow.compute as pc

        texts, problem = self.strings(index), "expected ids that are whole numbers, as on the first lines"
        numeric = pc.match_substring_regex(texts, r"^-?\d+(\.\d*)?([eE]\+?\d+)?$")
        self.require_fields(unwrap(numeric.cast(pa.int8())) > 0, index, problem)
        values = unwrap(texts.cast(pa.float64()))
        self.require_fields((values == np.floor(values)) & (abs(values) < EXACT_IN_FLOAT[64]), index, problem)
        return narrow(values)

    def labels(self, index: np.ndarray) -> pa.Array:
        values = self.values[index]
        return text_labels(self.strings(index)) if values.min(initial=0) == NOT_INTEGER else narrow(values)

    def optional_labels(self, first: np.ndarray, count: np.ndarray, column: int) -> pa.Array | None:
        """The labels in one column of some rows: null where a row is too short, and None if all are."""
        present = count > column
        if not present.any():
            return None
        if present.all():
            return self.labels(first + column)
        labels = self.labels(first[present] + column)
        return labels.take(wrap(np.cumsum(present) - 1, present))

    def cells(self, first: np.ndarray, count: np.ndarray, column: int) -> pa.Array:
        """One column of some rows: integers if all are plain, and else text. An empty cell is null."""
        present = count > column
        index = first[present] + column
        filled = self.lengths(index) > 0
        present[present], index = filled, index[filled]
        values = self.values[index]
        cells = self.strings(index) if values.min(initial=0) == NOT_INTEGER else wrap(values)
        return cells if present.all() else cells.take(wrap(np.cumsum(present) - 1, present))

    def numbers(self, index: np.ndarray, low: int, high: int) -> np.ndarray:
        """Fields that must be vertex numbers from `low` to `high`."""
        values = self.values[index]
        if len(values) and (values.min() < low or values.max() > high):
            good = (values >= low) & (values <= high)
            self.require_fields(good, index, f"expected vertex numbers from {low} to {high}")
        return values


def head_fields(file: File, syntax: Syntax = Syntax()) -> Fields:  # noqa: B008
    return Fields(file, Block(file.head, 0), syntax)
