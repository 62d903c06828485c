"""Turns join predicates into rules over keys. Each largest part that names one element is a key."""

from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.joining import LARGEST
from gpm.engine.attributes.calculator import Calculator, Value
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.keys import KeyColumn, Keys, floats_of_keys
from gpm.engine.attributes.terms import Terms, any_null
from gpm.language.expressions import (
    SELF,
    Attribute,
    Conditions,
    Constant,
    Expression,
    Operation,
    about,
    elements_of,
    leaves,
)
from gpm.language.types import Type, described
from gpm.pattern.masks import mask_of
from gpm.pattern.query_graph import QueryGraph
from gpm.planner.joins import rules as R
from gpm.planner.joins import windows as W
from gpm.planner.joins.edges import element_names
from gpm.planner.joins.rules import IDENTITY, Field, Formula, Key, Term

MODEST = LARGEST // 4  # keys and gaps up to this size can be added without overflow


def _summands(expression: Expression, sign: int) -> Iterator[tuple[int, Expression]]:
    if (
        isinstance(expression, Operation)
        and expression.operator in ("+", "-")
        and len(elements_of(expression)) > 1
    ):
        yield from _summands(expression.operands[0], sign)
        yield from _summands(expression.operands[1], sign if expression.operator == "+" else -sign)
    else:
        yield sign, expression


def _sum(summands: list[tuple[int, Expression]]) -> Expression:
    (sign, total), *others = sorted(summands, key=lambda summand: -summand[0])
    total = total if sign > 0 else Operation("-", (Constant(0), total))
    for sign, other in others:
        total = Operation("+" if sign > 0 else "-", (total, other))
    return total


class Lowering(Terms):
    """Collective to build.

    A comparison that must be true fails on any null. So its attributes are asked not to be null, in `extra`,
    which prunes, and spares tokens a flag.
    """

    def __init__(self, pattern: QueryGraph, filters: Filters, keys: Keys) -> None:
        super().__init__(filters.facts_of, filters.elements[VERTEX].arrow)
        self._filters, self._keys, self._vertices = filters, keys, len(pattern)
        self._elements = {name: index for index, name in enumerate(element_names(pattern))}
        self.extra: dict[int, Conditions] = {}  # by element
        self.rules: list[R.Rule] = []
        self.impossible = False
        self._gaps: R.Gaps = {}
        self._windows: W.Windows = {}
        for predicate in pattern.relations:
            self._add(predicate)
        gaps, windows = R.chained(self._gaps), W.chained_windows(self._windows)
        self.rules += R.rules_of_gaps(self._gaps, gaps, MODEST)
        self.rules += W.rules_of_windows({pair: one for pair, one in windows.items() if one.links > 1}, None)
        self.gaps: dict[tuple[Field, Field], float] = {
            **gaps,
            **{pair: one.gap for pair, one in windows.items()},
        }

    def _add(self, predicate: Expression) -> None:
        formula = self._term(self._filters.bound(predicate), strict=True)
        gaps, windows = R.gaps_in(formula), W.windows_in(formula)
        if gaps and all(self._is_modest(pair, gap) for pair, gap in gaps.items()):
            self._gaps |= {pair: min(gap, self._gaps.get(pair, gap)) for pair, gap in gaps.items()}
            return
        if next(R.fields_of(formula), None) is None:  # nulls have left none
            self.impossible |= not Calculator(HOST, 1, Value).passing(formula)[0]
            return
        if self._range_of(formula) is None:
            raise PatternError(self._overflow(predicate))
        self._windows |= {
            pair: one for pair, one in windows.items() if one.gap <= self._windows.get(pair, one).gap
        }
        # Beside an infinity the bounds of a window let too much pass, and the formula decides.
        exact = bool(windows) and all(
            max(map(abs, self.range_of_field(one))) < W.MODERATE for one in R.fields_of(formula)
        )
        self.rules += W.rules_of_windows(windows, formula if exact else None)
        if not exact:
            named = mask_of(self._elements[name] for name in elements_of(predicate))
            self.rules.append(R.rule_of(formula)._replace(elements=named))  # nulls may have left only one

    def owner_of(self, element: int) -> str:
        return VERTEX if element < self._vertices else EDGE

    def column(self, field: Field) -> KeyColumn:
        return self._keys.column(self.owner_of(field.element), field.key)

    def range_of_field(self, field: Field) -> tuple[float, float]:
        _, low, high, _ = self.column(field)
        return tuple(floats_of_keys(np.array([low, high])).tolist()) if R.is_float(field) else (low, high)

    def _is_modest(self, fields: tuple[Field, Field], gap: int) -> bool:
        columns = [self.column(field) for field in fields if field.key != IDENTITY]
        return abs(gap) <= MODEST and all(max(-one.low, one.high) <= MODEST for one in columns)

    def _is_field(self, expression: Operation) -> bool:
        return len(elements_of(expression)) == 1

    def _by_order(self, comparison: Operation, strict: bool, scale: int | None) -> Term:
        operator, sides = comparison.operator, comparison.operands
        if scale is None:
            return self._numbered(operator, sides, strict)
        # Beyond 64 bits, each element's part is worked out on its own side, and only their order is kept.
        summands, names = [*_summands(sides[0], 1), *_summands(sides[1], -1)], sorted(elements_of(comparison))
        if len(names) > 2 or any(len(elements_of(part)) > 1 for _, part in summands):
            raise PatternError(self._overflow(comparison))
        left = [(sign, part) for sign, part in summands if names[1] not in elements_of(part)]
        right = [(-sign, part) for sign, part in summands if names[1] in elements_of(part)]
        return self._numbered(operator, (_sum(left), _sum(right)), strict, scale)

    def _numbered(
        self, operator: str, sides: tuple[Expression, ...], strict: bool, scale: int | None = None
    ) -> Term:
        owners = [self.owner_of(self._element_of(side)) for side in sides]
        peers = tuple(sorted({*zip(owners, (about(side, SELF) for side in sides), strict=True)}, key=repr))
        keys = (Key(about(side, SELF), "numbered", scale, peers) for side in sides)
        return Formula(
            operator, tuple(self._field(side, key, strict) for side, key in zip(sides, keys, strict=True))
        )

    def _element_of(self, expression: Expression) -> int:
        (name,) = elements_of(expression)
        return self._elements[name]

    def _field(self, expression: Expression, key: Key, strict: bool) -> Term:
        field = Field(self._element_of(expression), key)
        if key == IDENTITY or not self.column(field).has_nulls:
            return field
        is_null = Operation("IS NULL", (key.expression,)) if key.scale is None else any_null(key.expression)
        if not strict:
            return Formula("UNLESS", (field, Field(field.element, Key(is_null))))
        self.extra[field.element] = self.extra.get(field.element, frozenset()) | {
            Operation("NOT", (is_null,))
        }
        return field

    def _overflow(self, expression: Expression) -> str:
        """Kernels cannot report an overflow, so a join predicate that could have one is refused."""
        columns = {leaf: self._type_of(leaf) for leaf in leaves(expression) if isinstance(leaf, Attribute)}
        problem, remedy = f"{described(expression)} could outgrow 64 bits", "write a sum over two elements"
        if decimals := [column.name for column, its_type in columns.items() if its_type is Type.DECIMAL]:
            floats = f"reckon in floats with --type {decimals[0]}=float"
            return f"the decimals in {problem}, and so cannot be exact: {remedy}, or {floats}"
        if Type.TIME in columns.values():
            return f"the times in {problem}: {remedy}"
        return f"the integers in {problem}: multiply one by 1.0 to reckon in floats"
