"""Stretches of a text file for cuDF, whose bytes the host has looked over for what cuDF would misread."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpm.io.text import source
from gpm.io.text.source import Block, File

EXTENT_BYTES = 1 << 28


@dataclass
class Extent:
    """Whole lines. If the file holds them as cuDF needs them, cuDF reads them from there."""

    file: File
    position: int
    length: int = 0
    kept: bytes | None = None
    problem: str = ""  # why the host must parse them
    has_quotes: bool = False
    has_returns: bool = False
    first_line: bytes = b""
    final_breaks: int = 0

    def add(self, data: bytes) -> None:
        self.length += len(data)
        self.problem = self.problem or _problem_of(data)
        self.has_quotes = self.has_quotes or b'"' in data
        self.has_returns = self.has_returns or b"\r" in data
        self.first_line = self.first_line or data[: data.find(b"\n") + 1 or None]
        self.final_breaks = len(end := data[-64:].replace(b"\r\n", b"\n")) - len(end.rstrip(b"\n"))

    def block(self) -> Block:
        chunks = self.file.chunks(self.length, self.position, self.position + self.length)
        return Block(b"".join(chunks) if self.kept is None else self.kept, self.position)

    def for_cudf(self) -> tuple[Any, dict[str, Any], int]:
        """The source and the options of `read_csv`, and how many bytes it will find."""
        if self.kept is not None or self.has_returns:
            data = self.block().data.replace(b"\r\n", b"\n")
            return io.BytesIO(data), {}, len(data)
        # It takes the rows that begin after the range's first line feed, and before its end.
        start = max(0, self.position - 1)
        byte_range = start, self.position + self.length - 1 - start
        return self.file.path, {"byte_range": byte_range, "compression": None}, self.length


def _problem_of(data: bytes) -> str:
    if np.frombuffer(data, np.int8).min(initial=1) > 0:  # one pass finds both zeros and bytes beyond ASCII
        return ""
    if b"\0" in data or data.decode(errors="replace").encode() != data:
        return "they are not UTF-8"
    padded = any(mark.encode() in data for mark in "\u00a0\ufeff")  # to the host
    return "they have no-break spaces or byte-order marks" * padded


def extents(file: File, start: int, rank: int, ranks: int) -> Iterator[Extent]:
    """One rank's. A plain file is looked over in blocks that stay in the cache."""
    if file.compression or file.encoding:
        for data, position in file.blocks(start, rank, ranks, EXTENT_BYTES):
            (whole := Extent(file, position, kept=data)).add(data)
            yield whole
        return
    extent = None
    for data, position in file.blocks(start, rank, ranks, min(source.BLOCK_BYTES, EXTENT_BYTES)):
        if extent and (extent.length >= EXTENT_BYTES or extent.position + extent.length != position):
            yield extent
            extent = None
        extent = extent or Extent(file, position)
        extent.add(data)
    if extent:
        yield extent
