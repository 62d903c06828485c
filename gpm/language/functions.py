"""The aggregate functions that RETURN knows. engine/rows/aggregates.py computes them."""

from typing import NamedTuple


class Signature(NamedTuple):
    takes_value: bool  # a vertex, an edge or an attribute; otherwise it takes `*`


AGGREGATES = {"count": Signature(takes_value=False)}
AGGREGATES_TEXT = ", ".join(
    f"{name}({'a.x' if one.takes_value else '*'})" for name, one in AGGREGATES.items()
)
