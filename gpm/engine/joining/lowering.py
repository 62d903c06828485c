"""Turns a pattern's relations into rules over words. Each largest part that names one element is a word."""

import numpy as np

from gpm.cuda_kernels.errors import PatternError
from gpm.cuda_kernels.joining import LARGEST
from gpm.engine.attributes.columns import EDGE, VERTEX
from gpm.engine.attributes.filters import Filters
from gpm.engine.joining.words import Calculator, WordColumn, Words
from gpm.pattern.conditions import (
    ARITHMETIC,
    COMPARISONS,
    SELF,
    Conditions,
    Element,
    Expression,
    Operation,
    about,
    elements_of,
)
from gpm.pattern.model import Pattern
from gpm.pattern.plans.joining import rules as R
from gpm.pattern.plans.joining.edges import element_names
from gpm.pattern.plans.joining.rules import IDENTITY, Field, Formula, Number, Term, Word
from gpm.pattern.types import Type, described, type_of

MODEST = LARGEST // 4  # words and gaps up to this size can be added without overflow
UNKNOWN = Number(None)


class Lowering:
    """Collective to build.

    A comparison that must be true fails on any null. So its attributes are asked not to be null, in `extra`,
    which prunes, and spares tokens a flag.
    """

    def __init__(self, pattern: Pattern, filters: Filters, words: Words) -> None:
        self._filters, self._words, self._vertices = filters, words, len(pattern)
        self._elements = {name: index for index, name in enumerate(element_names(pattern))}
        self.extra: dict[int, Conditions] = {}  # by element
        self.rules: list[R.Rule] = []
        self.impossible = False
        stated: R.Gaps = {}
        for relation in pattern.relations:
            formula = self._term(relation, strict=True)
            gaps = R.gaps_in(formula)
            if gaps and all(self._is_modest(pair, gap) for pair, gap in gaps.items()):
                stated |= {pair: min(gap, stated.get(pair, gap)) for pair, gap in gaps.items()}
            elif next(R.fields_of(formula), None) is not None:
                self._range_of(formula, relation)
                self.rules.append(R.rule_of(formula))
            else:
                self.impossible |= not self._is_true(formula)
        self.gaps = R.chained(stated)
        self.rules += R.rules_of_gaps(stated, self.gaps, MODEST)

    def owner_of(self, element: int) -> str:
        return VERTEX if element < self._vertices else EDGE

    def column(self, field: Field) -> WordColumn:
        return self._words.column(self.owner_of(field.element), field.word)

    def _is_modest(self, fields: tuple[Field, Field], gap: int) -> bool:
        columns = [self.column(field) for field in fields if field.word != IDENTITY]
        return abs(gap) <= MODEST and all(max(-one.low, one.high) <= MODEST for one in columns)

    @staticmethod
    def _is_true(formula: Term) -> bool:
        """Of a formula in which nulls have left no field."""
        return bool(Calculator(np, 1, lambda field: None).passing(formula)[0])

    def _type_of(self, expression: Expression) -> Type:
        return type_of(expression, self._filters.type_of)

    def _term(self, expression: Expression, strict: bool, as_float: bool = False) -> Term:
        """`strict` says that a null here fails the whole relation."""
        elements, its_type = elements_of(expression), self._type_of(expression)
        if its_type is Type.NULL:
            return UNKNOWN
        if not elements:
            value = self._filters.evaluators[VERTEX].constant(expression)
            return Number(int(value) if isinstance(value, bool) else value)
        if isinstance(expression, Element):
            return Field(self._elements[expression.name])
        if not isinstance(expression, Operation) or (
            len(elements) == 1 and expression.operator not in ARITHMETIC
        ):
            return self._field(
                expression,
                Word(about(expression, SELF), "float" if as_float or its_type is Type.FLOAT else "integer"),
                strict,
            )
        operator, operands = expression.operator, expression.operands
        if operator == "IN":
            options = [self._term(Operation("=", (operands[0], item)), strict=False) for item in operands[1:]]
            return Formula("OR", (Number(0), *options))
        if operator in COMPARISONS:
            return self._comparison(expression, strict)
        types = [self._type_of(operand) for operand in operands]
        if operator not in (*ARITHMETIC, "AND", "OR", "NOT", "IS NULL") or Type.TEXT in types:
            return UNKNOWN  # a test of text against what is always null
        return Formula(
            operator, tuple(self._term(one, strict and operator in ARITHMETIC) for one in operands)
        )

    def _comparison(self, comparison: Operation, strict: bool) -> Term:
        sides = comparison.operands
        types = {self._type_of(side) for side in sides}
        if Type.NULL in types:
            return UNKNOWN
        if Type.TEXT not in types:
            return Formula(
                comparison.operator, tuple(self._term(side, strict, Type.FLOAT in types) for side in sides)
            )
        owners = [self.owner_of(self._element_of(side)) for side in sides]
        peers = tuple(sorted({*zip(owners, (about(side, SELF) for side in sides), strict=True)}, key=repr))
        fields = (self._field(side, Word(about(side, SELF), "text", peers), strict) for side in sides)
        return Formula(comparison.operator, tuple(fields))

    def _element_of(self, expression: Expression) -> int:
        (name,) = elements_of(expression)
        return self._elements[name]

    def _field(self, expression: Expression, word: Word, strict: bool) -> Term:
        field = Field(self._element_of(expression), word)
        if not self.column(field).has_nulls:
            return field
        if not strict:
            return Formula("UNLESS", (field, Field(field.element, Word(word.expression, "null"))))
        present = Operation("NOT", (Operation("IS NULL", (word.expression,)),))
        self.extra[field.element] = self.extra.get(field.element, frozenset()) | {present}
        return field

    def _range_of(self, term: Term, relation: Expression) -> tuple[int, int]:
        """Of an integer. Kernels cannot report an overflow, so a relation that could have one is refused."""
        if isinstance(term, Number):
            return (0, 0) if R.is_float(term) else (int(term.value or 0),) * 2
        if isinstance(term, Field):
            return (0, 0) if R.is_float(term) or term.word == IDENTITY else self.column(term)[1:3]
        ranges = [self._range_of(operand, relation) for operand in term.operands]
        if term.operator == "UNLESS":
            return ranges[0]
        if term.operator not in ARITHMETIC or R.is_float(term):
            return 0, 1
        ends = [{"+": a + b, "-": a - b, "*": a * b}[term.operator] for a in ranges[0] for b in ranges[1]]
        if max(ends) > LARGEST or min(ends) < -LARGEST - 1:
            raise PatternError(
                f"the integers in {described(relation)} could outgrow 64 bits: "
                "multiply one by 1.0 to reckon in floats"
            )
        return min(ends), max(ends)
