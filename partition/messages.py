"""Lays the rows of an exchange out as one message for each peer, whatever the number of columns.

A message holds its rows one after another. All messages of one direction lie in one buffer, so that
staging them through the host takes one copy.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.jit import Array

Columns = Any  # a list of flat arrays, or the rows of one 2-D array
Counts = Sequence[int] | np.ndarray

LEAST_WORD = 4  # bytes. Narrower columns are widened, as copying by the byte is slow
FEW_ROWS = 1 << 10  # are transposed in one call, as any number are on a device
MOST_RUNS = 2  # that are copied one by one: the rows before this rank's own, and those after


class Route(NamedTuple):
    """By rank: where its rows start in the columns, how many go to it, and how many come from it."""

    starts: Counts
    sending: Counts
    receiving: Counts
    places: Counts | None = None  # where those that come are put; by default end to end

    def spans(self) -> tuple[dict[int, slice], dict[int, slice]]:
        """Of the rows that go and of those that come, by rank, for the ranks that have any."""
        places = list(itertools.accumulate(self.receiving, initial=0)) if self.places is None else self.places
        return _spans(self.starts, self.sending), _spans(places, self.receiving)


def _spans(starts: Counts, counts: Counts) -> dict[int, slice]:
    return {rank: slice(starts[rank], starts[rank] + count) for rank, count in enumerate(counts) if count}


def _words_of(columns: Sequence[Array]) -> tuple[list[Array], np.dtype]:
    """Views of the columns, each of which is one word of a row; and the type of those words."""
    size = max(min(column.itemsize for column in columns), LEAST_WORD if len(columns) > 1 else 1)
    words = []
    for column in columns:
        if column.itemsize <= size:
            words.append(column.view(f"u{column.itemsize}"))
        else:
            words += list(column[:, None].view(f"u{size}").T)
    return words, np.dtype(f"u{size}")


class Messages:
    """Those that go out, or those that come in. `staged` ones are in host memory, and the columns are not."""

    def __init__(self, columns: Columns, spans: dict[int, slice], backend: Backend, staged: bool) -> None:
        self._columns, self._spans, self._backend, self._staged = columns, spans, backend, staged
        self._in_place = not spans or (len(columns) == 1 and not staged)

    def _lay_out(self) -> None:
        """Adjacent spans make one run, and peers that get the same rows share them."""
        runs: list[list[int]] = []  # the first row, the first in the buffer, and their number
        self._places, filled = {}, 0
        for peer, span in sorted(self._spans.items(), key=lambda item: item[1].start):
            if not runs or span.start > runs[-1][0] + runs[-1][2]:
                runs.append([span.start, filled, 0])
            first, place, length = runs[-1]
            runs[-1][2] = max(length, span.stop - first)
            self._places[peer] = slice(span.start - first + place, span.stop - first + place)
            filled = place + runs[-1][2]
        self._runs: list[tuple[Any, slice]]
        if len(runs) <= MOST_RUNS:
            self._runs = [(slice(first, first + rows), slice(at, at + rows)) for first, at, rows in runs]
        else:
            xp, (firsts, places, lengths) = self._backend.xp, self._backend.upload(np.array(runs).T)
            self._runs = [(xp.arange(filled) + xp.repeat(firsts - places, lengths), slice(None))]
        if isinstance(self._columns, Sequence):
            self._words, word = _words_of(self._columns)
        else:
            self._words, word = self._columns, self._columns.dtype
        self._rows = self._backend.xp.empty((filled, len(self._words)), word)

    def _by_peer(self, buffer: Array) -> dict[int, Array]:
        width = len(self._words)
        return {peer: buffer[rows.start * width : rows.stop * width] for peer, rows in self._places.items()}

    def packed(self) -> dict[int, Array]:
        """By peer, a flat array to send."""
        if self._in_place:
            contiguous = self._backend.xp.ascontiguousarray
            return {peer: contiguous(self._columns[0][span]) for peer, span in self._spans.items()}
        self._lay_out()
        for rows, place in self._runs:
            if not isinstance(self._words, Sequence) and (
                self._backend.on_device or len(self._rows) < FEW_ROWS
            ):
                self._rows[place] = self._words[:, rows].T
                continue
            for index, word in enumerate(self._words):
                self._rows[place, index] = word[rows]
        flat = self._rows.reshape(-1)
        return self._by_peer(self._backend.stage(flat) if self._staged else flat)

    def room(self) -> dict[int, Array]:
        """By peer, a flat array to receive into. Call `unpack` once all are full."""
        if self._in_place:
            return {peer: self._columns[0][span] for peer, span in self._spans.items()}
        self._lay_out()
        flat = self._rows.reshape(-1)
        self._arrived = self._backend.staging(len(flat), flat.dtype) if self._staged else flat
        return self._by_peer(self._arrived)

    def unpack(self) -> None:
        if self._in_place:
            return
        if self._staged:
            self._backend.unstage(self._arrived, self._rows.reshape(-1))
        for rows, place in self._runs:
            if not isinstance(self._words, Sequence):
                self._words[:, rows] = self._rows[place].T
                continue
            for index, word in enumerate(self._words):
                word[rows] = self._rows[place, index].astype(word.dtype, copy=False)
