"""Sorts records of int64 words by radix, for a CPU. A GPU has Thrust.

One pass deals the records into buckets by the high bits of their row. A bucket then fits the cache, where
further passes sort it. No pass writes to more places at once than the cache has lines for.
"""

from typing import Any

from gpm.cuda_kernels.jit import Array, helper, host_kernel
from gpm.cuda_kernels.primitives import load, unsigned

# Columns of a digit: its bits are MASK & (a record's WORD - LOW) >> SHIFT.
WORD, LOW, SHIFT, MASK = range(4)
ROW_SHIFT = 44  # while they are sorted, the first word has the row's low bits from here on


@helper
def copy_record(source: Array, record: Any, target: Array, place: Any, width: int) -> None:
    for word in range(width):
        target[unsigned(place * width + word)] = load(source, record * width + word)


@host_kernel
def deal_records(i: int, rows: Array, columns: Array, low_bits: int, cursors: Array, records: Array) -> None:
    """Write each record of `columns[words, records]` at the cursor of its row's bucket."""
    width = len(columns)
    for record in range(len(rows)):
        row = load(rows, record)
        place = load(cursors, row >> low_bits) * width
        cursors[unsigned(row >> low_bits)] += 1
        records[unsigned(place)] = columns[0, unsigned(record)] | (row & (1 << low_bits) - 1) << ROW_SHIFT
        for word in range(1, width):
            records[unsigned(place + word)] = columns[unsigned(word), unsigned(record)]


@helper
def sort_by_digit(source: Array, target: Array, count: Any, width: int, digit: Array, ends: Array) -> None:
    """Stable. Afterwards `ends` has where the records with each value of the digit end."""
    word, low, shift, mask = digit[WORD], digit[LOW], digit[SHIFT], digit[MASK]
    for value in range(mask + 1):
        ends[unsigned(value)] = 0
    for record in range(count):
        ends[unsigned((load(source, record * width + word) - low) >> shift & mask)] += 1
    total = 0
    for value in range(mask + 1):
        total, ends[unsigned(value)] = total + load(ends, value), total
    for record in range(count):
        value = (load(source, record * width + word) - low) >> shift & mask
        copy_record(source, record, target, load(ends, value), width)
        ends[unsigned(value)] += 1


@host_kernel
def sort_buckets(
    i: int,
    records: Array,
    width: int,
    starts: Array,
    digits: Array,
    spare: Array,
    ends: Array,
    offsets: Array,
) -> None:
    """Sort consecutive buckets by each digit in turn. The last is the row, whose ends go to `offsets`."""
    rows = digits[len(digits) - 1, MASK] + 1
    for bucket in range(len(starts) - 1):
        start, count = load(starts, bucket), load(starts, bucket + 1) - load(starts, bucket)
        own = records[unsigned(start * width) :]
        for index in range(len(digits)):
            source, target = (spare, own) if index & 1 else (own, spare)
            sort_by_digit(source, target, count, width, digits[unsigned(index)], ends)
        for word in range(count * width if len(digits) & 1 else 0):
            own[unsigned(word)] = load(spare, word)
        for record in range(count):
            own[unsigned(record * width)] &= (1 << ROW_SHIFT) - 1
        for row in range(rows):
            offsets[unsigned(bucket * rows + row)] = start + load(ends, row)
