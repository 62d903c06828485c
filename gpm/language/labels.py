"""Reads labels such as `:a|b`, `:a:b` and `:(a|b)&c`, as sets of which a vertex must each have one."""

import re

from gpm.language.scanner import Scanner
from gpm.language.syntax import LabelSets

MAX_NESTING = 16
MAX_SETS = 256  # `|` between conjunctions multiplies them

_PLAIN = re.compile(r"\w++(?:\|\w++)*+(?=[)\]]| \{)")  # the commonest form, in one step


def read_labels(scanner: Scanner) -> LabelSets:
    """Empty if no colon follows. `&` binds more tightly than `|`, and that more than `:`."""
    sets: LabelSets = frozenset()
    while scanner.take(":"):
        plain = scanner.scan(_PLAIN)
        sets |= {frozenset(plain[0].split("|"))} if plain else _alternatives(scanner, 0)
    return sets


def _alternatives(scanner: Scanner, depth: int) -> LabelSets:
    sets = _conjunction(scanner, depth)
    while scanner.take("|"):
        scanner.take(":")
        others = _conjunction(scanner, depth)
        if len(sets) * len(others) > MAX_SETS:
            scanner.fail("these labels are too involved")
        sets = frozenset(one | other for one in sets for other in others)
    return sets


def _conjunction(scanner: Scanner, depth: int) -> LabelSets:
    sets = _label(scanner, depth)
    while scanner.take("&"):
        sets |= _label(scanner, depth)
    return sets


def _label(scanner: Scanner, depth: int) -> LabelSets:
    label = scanner.atom()
    if label is not None:
        return frozenset((frozenset((label,)),))
    if scanner.peek() in ("!", "%", "$"):
        scanner.fail(f"{scanner.peek()} in labels is not supported: list the labels that fit, as in :a|b")
    if not scanner.take("("):
        scanner.expected("a label", "put a label with signs or spaces in backticks")
    if depth == MAX_NESTING:
        scanner.fail("these labels are nested too deeply")
    sets = _alternatives(scanner, depth + 1)
    scanner.need(")")
    return sets
