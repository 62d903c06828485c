"""Checks the checksums of Parquet's pages without decoding them, for cuDF, which does not look at them.

A page's header is a Thrift structure in the compact protocol.
"""

import mmap
import zlib
from collections.abc import Collection, Iterable

import pyarrow.parquet as pq

SIZE, CHECKSUM = 3, 4  # fields of a page's header
_TRUE, _FALSE, _I16, _I32, _I64, _BINARY, _STRUCT = 1, 2, 4, 5, 6, 8, 12  # all the types in one
UNCHECKED_PAGES = 2  # a dictionary and data: after so many without a checksum, the writer gave none


class _Cursor:
    def __init__(self, data: mmap.mmap, place: int) -> None:
        self.data, self.place = data, place

    def byte(self) -> int:
        self.place += 1
        return self.data[self.place - 1]

    def unsigned(self) -> int:
        value = shift = 0
        while (byte := self.byte()) & 0x80:
            value, shift = value | (byte & 0x7F) << shift, shift + 7
        return value | byte << shift

    def signed(self) -> int:
        value = self.unsigned()
        return value >> 1 ^ -(value & 1)

    def integers(self) -> dict[int, int]:
        """Those fields of a structure, by number. The others are skipped."""
        found, field = {}, 0
        while head := self.byte():
            field, kind = field + (head >> 4) if head >> 4 else self.signed(), head & 0xF
            if kind in (_I16, _I32, _I64):
                found[field] = self.signed()
            elif kind == _BINARY:
                length = self.unsigned()
                self.place += length
            elif kind == _STRUCT:
                self.integers()
            elif kind not in (_TRUE, _FALSE):
                raise ValueError("no page's header has such a field")
        return found


def _is_intact(data: mmap.mmap, chunk: pq.ColumnChunkMetaData) -> bool:
    start = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)))
    cursor, unchecked = _Cursor(data, start), 0
    while cursor.place < start + chunk.total_compressed_size and unchecked < UNCHECKED_PAGES:
        header = cursor.integers()
        begin, cursor.place = cursor.place, cursor.place + max(0, header[SIZE])
        if CHECKSUM not in header:
            unchecked += 1
        elif zlib.crc32(data[begin : cursor.place]) != header[CHECKSUM] & 0xFFFFFFFF:
            return False
    return True


def are_intact(path: str, metadata: pq.FileMetaData, groups: Iterable[int], names: Collection[str]) -> bool:
    """Whether every page of these columns in these row groups has its checksum, or none."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        chunks = (
            group.column(column)
            for group in map(metadata.row_group, groups)
            for column in range(group.num_columns)
        )
        try:
            return all(_is_intact(data, chunk) for chunk in chunks if chunk.path_in_schema in names)
        except (LookupError, ValueError, RecursionError):
            return False
