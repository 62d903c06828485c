"""Turns join predicates into rules over keys. Each largest part that names one element is a key."""

import functools
from collections.abc import Iterator

import numpy as np

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.joining import LARGEST, SMALLEST
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.attributes.evaluator import members_of
from gpm.engine.attributes.filters import Filters
from gpm.engine.attributes.scaled import scale_of
from gpm.engine.joining.calculator import Calculator
from gpm.engine.joining.keys import KeyColumn, Keys, floats_of_keys
from gpm.language.expressions import (
    ARITHMETIC,
    COMPARISONS,
    SELF,
    Attribute,
    Conditions,
    Constant,
    Element,
    Expression,
    Operation,
    ValueList,
    about,
    elements_of,
    leaves,
)
from gpm.language.types import EXACT, Type, described, type_of
from gpm.pattern.masks import mask_of
from gpm.pattern.query_graph import QueryGraph
from gpm.planner.joins import rules as R
from gpm.planner.joins import windows as W
from gpm.planner.joins.edges import element_names
from gpm.planner.joins.rules import IDENTITY, Field, Formula, Key, Members, Number, Term

MODEST = LARGEST // 4  # keys and gaps up to this size can be added without overflow
UNKNOWN = Number(None)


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


def _any_null(expression: Expression) -> Expression:
    """Where an exact number is null. It need not be worked out for that."""
    tests = [Operation("IS NULL", (leaf,)) for leaf in leaves(expression) if isinstance(leaf, Attribute)]
    return tests[0] if len(tests) == 1 else Operation("OR", tuple(tests))


class Lowering:
    """Collective to build.

    A comparison that must be true fails on any null. So its attributes are asked not to be null, in `extra`,
    which prunes, and spares tokens a flag. `strict` says that a null in some part fails the whole predicate.
    """

    def __init__(self, pattern: QueryGraph, filters: Filters, keys: Keys) -> None:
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
            self.impossible |= not Calculator(CpuBackend(1), 1, lambda field: None).passing(formula)[0]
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

    def _type_of(self, expression: Expression) -> Type:
        return type_of(expression, lambda attribute: self._filters.facts_of(attribute).type)

    def _scale_of(self, expression: Expression) -> int:
        return scale_of(expression, lambda attribute: self._filters.facts_of(attribute).scale)

    # From expressions to terms

    def _term(self, expression: Expression, strict: bool) -> Term:
        """Of anything but a number or a time."""
        elements, its_type = elements_of(expression), self._type_of(expression)
        if its_type is Type.NULL:
            return UNKNOWN
        if not elements:
            value = self._filters.evaluators[VERTEX].constant(expression)
            return UNKNOWN if value is None else Number(int(value))
        if isinstance(expression, Element):
            return Field(self._elements[expression.name])
        if not isinstance(expression, Operation) or len(elements) == 1:
            return self._field(expression, Key(about(expression, SELF)), strict)
        operator, (first, *others) = expression.operator, expression.operands
        if operator in COMPARISONS:
            return self._comparison(expression, strict)
        if operator == "IS NULL" and self._type_of(first) in EXACT:
            return self._term(_any_null(first), strict=False)
        if others and isinstance(others[0], ValueList):
            return self._membership(first, others[0], strict)
        if operator == "IS NULL" and self._type_of(first) is Type.FLOAT:
            return Formula(operator, (self._float(first, strict=False),))
        if operator not in ("AND", "OR", "NOT", "IS NULL"):
            return UNKNOWN  # a test of text against what is always null
        return Formula(operator, tuple(self._term(one, strict=False) for one in expression.operands))

    def _scaled(self, expression: Expression, strict: bool, scale: int) -> Term:
        if not elements_of(expression):
            return Number(self._filters.evaluators[VERTEX].constant(expression, scale))
        if not isinstance(expression, Operation):
            return self._field(expression, Key(about(expression, SELF), scale=scale), strict)
        left, right = expression.operands
        own = self._scale_of(left)
        scales = (own, scale - own) if expression.operator == "*" else (scale, scale)
        return Formula(
            expression.operator,
            (self._scaled(left, strict, scales[0]), self._scaled(right, strict, scales[1])),
        )

    def _float(self, expression: Expression, strict: bool) -> Term:
        if not elements_of(expression):
            return Number(self._filters.evaluators[VERTEX].constant(expression, float))
        is_integer = self._type_of(expression) is Type.INTEGER
        if not isinstance(expression, Operation) or (is_integer and len(elements_of(expression)) == 1):
            return self._field(expression, Key(about(expression, SELF), "float"), strict)
        if is_integer:  # it is exact, and becomes a float where it meets one
            return self._scaled(expression, strict, 0)
        return Formula(expression.operator, tuple(self._float(one, strict) for one in expression.operands))

    def _comparison(self, comparison: Operation, strict: bool) -> Term:
        operator, sides = comparison.operator, comparison.operands
        types = {self._type_of(side) for side in sides}
        if Type.NULL in types:
            return UNKNOWN
        if Type.TEXT in types:
            return self._numbered(operator, sides, strict)
        if not types <= EXACT:
            lower = self._float if Type.FLOAT in types else self._term
            return Formula(operator, tuple(lower(side, strict) for side in sides))
        scale = max(map(self._scale_of, sides))
        formula = Formula(operator, tuple(self._scaled(side, strict, scale) for side in sides))
        if types == {Type.INTEGER} or self._range_of(formula) is not None:
            return formula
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

    def _membership(self, subject: Expression, items: ValueList, strict: bool) -> Term:
        its_type = self._type_of(subject)
        if not items.values:
            return Number(0)
        scale = self._scale_of(subject) if its_type in EXACT else 0
        lower = functools.partial(self._scaled, scale=scale) if its_type in EXACT else self._term
        term = self._float(subject, strict) if its_type is Type.FLOAT else lower(subject, strict)
        if term == UNKNOWN:
            return UNKNOWN
        members = np.asarray(members_of(items, its_type, scale), np.float64 if R.is_float(term) else np.int64)
        return Formula("IN", (term, Members(np.sort(members), items.has_null)))

    def _element_of(self, expression: Expression) -> int:
        (name,) = elements_of(expression)
        return self._elements[name]

    def _field(self, expression: Expression, key: Key, strict: bool) -> Term:
        field = Field(self._element_of(expression), key)
        if not self.column(field).has_nulls:
            return field
        is_null = Operation("IS NULL", (key.expression,)) if key.scale is None else _any_null(key.expression)
        if not strict:
            return Formula("UNLESS", (field, Field(field.element, Key(is_null))))
        self.extra[field.element] = self.extra.get(field.element, frozenset()) | {
            Operation("NOT", (is_null,))
        }
        return field

    # Kernels cannot report an overflow, so a join predicate that could have one is refused

    def _range_of(self, term: Term) -> tuple[int, int] | None:
        """Of an integer; None if it, or some part of the term, could outgrow 64 bits."""
        ends = [0, 1]
        if isinstance(term, Formula):
            ranges = [found for found in map(self._range_of, term.operands) if found is not None]
            if len(ranges) < len(term.operands):
                return None
            if term.operator == "UNLESS":
                return ranges[0]
            if term.operator in ARITHMETIC and not R.is_float(term):
                ends = [
                    {"+": a + b, "-": a - b, "*": a * b}[term.operator] for a in ranges[0] for b in ranges[1]
                ]
        elif isinstance(term, Number) and not R.is_float(term):
            ends = [int(term.value or 0)]
        elif isinstance(term, Field) and not R.is_float(term) and term.key != IDENTITY:
            ends = [*self.column(term)[1:3]]
        return (min(ends), max(ends)) if min(ends) >= SMALLEST and max(ends) <= LARGEST else None

    def _overflow(self, expression: Expression) -> str:
        columns = {leaf: self._type_of(leaf) for leaf in leaves(expression) if isinstance(leaf, Attribute)}
        problem, remedy = f"{described(expression)} could outgrow 64 bits", "write a sum over two elements"
        if decimals := [column.name for column, its_type in columns.items() if its_type is Type.DECIMAL]:
            floats = f"reckon in floats with --type {decimals[0]}=float"
            return f"the decimals in {problem}, and so cannot be exact: {remedy}, or {floats}"
        if Type.TIME in columns.values():
            return f"the times in {problem}: {remedy}"
        return f"the integers in {problem}: multiply one by 1.0 to reckon in floats"
