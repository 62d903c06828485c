"""Splits a block of text into rows and fields, and reads the fields that are plain integers.

This one kernel serves every text format: the readers work on its arrays. A table gives each byte a kind,
so the delimiter is data and costs no compilation. The block must end with a line break, which stops every
inner loop without a bounds check.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.jit import Array, helper, host_kernel
from gpm.cuda_kernels.primitives import load

# Kinds of byte. A field runs over the first two, and over spaces too if there is a delimiter.
PLAIN, QUOTE, SPACE, DELIMITER, BRACKET, BREAK = range(6)
# Which lines that start with `#` or `%` are comments. `SPACED` leaves ids such as `#tag` alone.
NO_COMMENTS, SPACED_COMMENTS, ALL_COMMENTS = range(3)
# Slots of `Tokens.summary`, and the faults that it reports.
ROWS, COMMENTS, FAULT, FAULT_AT = range(4)
OPEN_QUOTE, STRAY_QUOTE = 1, 2

NOT_INTEGER = -(1 << 63)
SAFE_DIGITS = 18  # cannot overflow an int64
_TENTH_OF_LARGEST, _LAST_OF_LARGEST = divmod((1 << 63) - 1, 10)
_LF, _CR, _HASH, _PERCENT, _MINUS, _ZERO = b"\n\r#%-0"


class Rules(NamedTuple):
    kinds: Array  # uint8, by byte
    delimited: bool  # else runs of spaces part the fields
    long_quotes: bool  # a quoted field may hold line breaks
    blank_rows: bool  # rows without a field count
    comments: int


class Tokens(NamedTuple):
    starts: Array  # by field
    stops: Array
    values: Array  # NOT_INTEGER unless the field is an integer as Python would print it
    firsts: Array  # by row: its first field; one more entry ends the last row
    places: Array  # by row: its first byte
    summary: Array


@helper
def _kind(text: Array, rules: Rules, at: Any) -> Any:
    return load(rules.kinds, load(text, at))


@helper
def _skip_spaces(text: Array, rules: Rules, at: Any) -> Any:
    while True:
        if _kind(text, rules, at) == SPACE:
            at += 1
        elif load(text, at) == 0xC2 and load(text, at + 1) == 0xA0:  # a no-break space
            at += 2
        elif load(text, at) == 0xEF and load(text, at + 1) == 0xBB and load(text, at + 2) == 0xBF:
            at += 3  # the byte-order mark of a file that was appended to another
        else:
            return at


@helper
def _trim(text: Array, rules: Rules, start: Any, stop: Any) -> Any:
    while stop > start:
        if _kind(text, rules, stop - 1) == SPACE:
            stop -= 1
        elif stop - start > 1 and load(text, stop - 1) == 0xA0 and load(text, stop - 2) == 0xC2:
            stop -= 2
        else:
            break
    return stop


@helper
def _integer(text: Array, start: Any, stop: Any) -> Any:
    negative = load(text, start) == _MINUS
    first = start + 1 if negative else start
    if first >= stop or (load(text, first) == _ZERO and stop - start > 1):
        return NOT_INTEGER
    value = 0
    for at in range(first, stop):
        digit = load(text, at) - _ZERO
        largest_before = _TENTH_OF_LARGEST - 1 if digit > _LAST_OF_LARGEST else _TENTH_OF_LARGEST
        if digit < 0 or digit > 9 or value > largest_before:
            return NOT_INTEGER
        value = value * 10 + digit
    return -value if negative else value


@helper
def _closing_quote(text: Array, rules: Rules, at: Any) -> Any:
    """Where the field that opens at `at` closes, -1 if it is not quoted after all, or -1 - fault."""
    broken = False
    at += 1
    while at < len(text):
        kind = _kind(text, rules, at)
        if kind == BREAK:
            if not rules.long_quotes:
                return -1
            broken = True
        elif kind == QUOTE:
            if _kind(text, rules, at + 1) != QUOTE:
                after = _skip_spaces(text, rules, at + 1)
                if _kind(text, rules, after) > SPACE or (after > at + 1 and not rules.delimited):
                    return at
                return -1 - STRAY_QUOTE if broken else -1
            at += 1
        at += 1
    return -1 - OPEN_QUOTE


@helper
def _unquote(text: Array, rules: Rules, start: Any, close: Any) -> Any:
    """Turn doubled quotes into single ones, in place, and return the new end."""
    stop = start
    while start < close:
        text[stop] = text[start]
        start += 2 if _kind(text, rules, start) == QUOTE else 1
        stop += 1
    return stop


@helper
def _opens_comment(text: Array, rules: Rules, at: Any, comments: Any) -> Any:
    byte = load(text, at)
    if comments == NO_COMMENTS or (byte != _HASH and byte != _PERCENT):
        return False
    following = _kind(text, rules, at + 1)
    return comments == ALL_COMMENTS or following in (SPACE, BREAK) or load(text, at + 1) == byte


@helper
def _field(text: Array, rules: Rules, at: Any) -> tuple[Any, Any, Any, Any]:
    """The field's start, stop and integer value; then where the text goes on, or minus a fault."""
    inside = SPACE if rules.delimited else QUOTE
    start, value = at, 0
    digit = load(text, at) - _ZERO
    while 0 <= digit <= 9:
        value = value * 10 + digit
        at += 1
        digit = load(text, at) - _ZERO
    stop, kind = at, _kind(text, rules, at)
    if kind > inside and 0 < at - start <= SAFE_DIGITS and load(text, start) != _ZERO:
        return start, stop, value, at  # a plain number, as most are
    close = _closing_quote(text, rules, at) if kind == QUOTE and at == start else -1
    if close < -1:
        return start, stop, value, close + 1
    if close >= 0:
        start, at = start + 1, close + 1
        stop = _unquote(text, rules, start, close)
    elif kind == BRACKET and at == start:
        at = stop = at + 1
    else:
        while _kind(text, rules, at) <= inside:
            at += 1
        stop = _trim(text, rules, start, at)
    return start, stop, _integer(text, start, stop), at


@host_kernel
def split_fields(_: int, text: Array, rules: Rules, tokens: Tokens) -> None:
    """Fill `tokens` from the whole of `text`, or from the rows before a fault."""
    trailing = NO_COMMENTS if rules.delimited else min(rules.comments, SPACED_COMMENTS)
    at = rows = fields = 0
    tokens.firsts[0] = 0
    while at < len(text):
        tokens.places[rows] = at
        first, filled = fields, False
        at = _skip_spaces(text, rules, at)
        comment = _opens_comment(text, rules, at, rules.comments)
        more = not comment and _kind(text, rules, at) != BREAK
        while more:
            start, stop, value, after = _field(text, rules, at)
            if after < 0:
                tokens.summary[FAULT], tokens.summary[FAULT_AT] = -after, at
                return
            slot = np.uint64(fields)
            tokens.starts[slot], tokens.stops[slot], tokens.values[slot] = start, stop, value
            fields += 1
            filled = filled or stop > start
            at = _skip_spaces(text, rules, after)
            kind = _kind(text, rules, at)
            if kind == DELIMITER:
                at = _skip_spaces(text, rules, at + 1)
            else:
                more = kind != BREAK and not _opens_comment(text, rules, at, trailing)
        while _kind(text, rules, at) != BREAK:
            at += 1
        at += 2 if load(text, at) == _CR and load(text, at + 1) == _LF else 1
        if comment:
            tokens.summary[COMMENTS] += 1
        elif filled or rules.blank_rows:
            rows += 1
            tokens.firsts[rows] = fields
            tokens.summary[ROWS] = rows
        else:
            fields = first
