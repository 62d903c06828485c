"""Knows an adjacency matrix that cannot be read as one, so that it is not taken for a table of edges."""

from collections.abc import Sequence

import numpy as np

from gpm.io.tables.columns import plain
from gpm.io.text.layout import is_number

SMALLEST = 3
WIDE = 8  # no table of edges has so many columns of mostly zeros and nothing else

Cells = Sequence[Sequence[str]]  # by column


def _rows_named_like_columns(names: Sequence[str], firsts: Sequence[str]) -> bool:
    rows = set(map(plain, firsts))
    alike = rows.intersection(map(plain, names[1:]))
    return len(rows) == len(firsts) and len(alike) >= max(SMALLEST, len(rows) / 2)


def _are_entries(cells: Cells) -> bool:
    """A long table is only sampled, and so need not look square."""
    width = len(cells)
    if (
        width < SMALLEST
        or len(cells[0]) < SMALLEST
        or not all(all(map(is_number, column)) for column in cells)
    ):
        return False
    entries = np.array([[float(cell.replace(",", ".")) for cell in column] for column in cells])
    binary = bool(np.isin(entries, (0, 1)).all())
    if entries.shape == (width, width):
        hollow, symmetric = not entries.diagonal().any(), bool((entries == entries.T).all())
        if binary or (hollow and symmetric) or (width > SMALLEST + 1 and (hollow or symmetric)):
            return True
    return width >= WIDE and (binary or 2 * int(np.count_nonzero(entries[:2])) < entries[:2].size)


def looks_like_matrix(names: Sequence[str] | None, cells: Cells) -> bool:
    """Its names may be on one side only, or differ between the two."""
    if names and _rows_named_like_columns(names, cells[0]):
        return True
    if not names and [column[0] for column in cells if column] == [str(n) for n in range(len(cells))]:
        cells = [column[1:] for column in cells]  # pandas has numbered the columns
    rows_have_names = len(set(cells[0])) == len(cells[0]) == len(cells) - 1
    return _are_entries(cells) or (rows_have_names and _are_entries(cells[1:]))
