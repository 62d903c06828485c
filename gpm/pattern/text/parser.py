"""Reads the clauses of a pattern: MATCH, WHERE and RETURN."""

import re

from gpm.pattern.conditions import (
    Attribute,
    Column,
    Constant,
    Element,
    Expression,
    Operation,
    Parameter,
    Returning,
    conjuncts,
)
from gpm.pattern.parameters import INTEGERS
from gpm.pattern.syntax import SPACE, LabelSets, Parts, shown
from gpm.pattern.text import refusals
from gpm.pattern.text.chains import ChainReader, Stated
from gpm.pattern.text.expressions import ExpressionReader, operator_at, read_parameter
from gpm.pattern.text.formulas import WORD_VALUES, column_name
from gpm.pattern.text.labels import read_labels
from gpm.pattern.text.resolving import extras_of, warnings_of

_GAP = SPACE.pattern
_FLAGS = re.IGNORECASE | re.DOTALL
_EDGE_OPENING = re.compile(rf"<?{_GAP}-{_GAP}(?:\[|-{_GAP}[>(])", _FLAGS)
_EXISTS = re.compile(rf"exists{_GAP}(?:(\{{){_GAP}(?:match{_GAP})?|\({_GAP})(?=\()", _FLAGS)
_COUNT = re.compile(rf"count{_GAP}\({_GAP}\*{_GAP}\)", _FLAGS)
_ROWS = re.compile(r"[0-9]{1,19}(?![\w.])")
# What is left of the text is forbidden edges alone, which need no expressions.
_ONLY_NEGATIONS = re.compile(
    r"(?:\s*not\s*\(\w+\)<?-(?:\[[\w:|]*\])?->?\(\w+\)\s*(?:and\b|,|;?\s*\Z))++\Z", re.IGNORECASE
)
# A pattern or a label test in WHERE takes effect as it is read. These stand for it in the expression.
_PATTERN, _LABEL_TEST = "pattern", "label test"


class _Parser(ChainReader):
    returning: Returning | None = None
    label_tests: tuple[tuple[str, LabelSets, int], ...] = ()  # name, labels, position

    def parse(self) -> Parts:
        self.keyword("match")
        self.clause()
        while self.peek():
            if self.take(";"):
                if self.peek():
                    self.expected("the end", "give one pattern at a time")
            elif self.returning:
                self.refuse_clause()
                self.expected("the end", "RETURN comes last")
            elif self.take(","):
                self.clause()
            else:
                self.worded_clause()
        return self.parts()

    def clause(self) -> None:
        if self.peek() != "(" and self.keyword("not"):
            self.negation()
        else:
            self.chains()

    def worded_clause(self) -> None:
        word = self.next_word()
        if word not in ("where", "and", "match", "return"):
            self.refuse_clause()
            if not self.opens_line():
                self.expected("an edge or ','")
            self.clause()
            return
        self.at += len(word)
        if word == "return":
            self.returning = self.return_clause()
        elif word == "match" or _ONLY_NEGATIONS.match(self.text, self.at):
            self.clause()
        else:
            self.where()

    def refuse_clause(self) -> None:
        word = self.next_word()
        if refusal := refusals.clause(word):
            self.fail(refusal)
        if word == "limit" and not self.returning:
            self.fail("LIMIT needs a RETURN before it, such as RETURN *")
        if word in ("or", "xor") and not self.returning:
            self.fail(refusals.BURIED_PATTERN)

    def opens_line(self) -> bool:
        before = self.text[self.text.rfind(")", 0, self.at) : self.at]
        return "\n" in before or "\r" in before

    # WHERE

    def where(self) -> None:
        start = self.position()
        for conjunct in conjuncts(ExpressionReader(self, self.mentions, predicate=self.predicate).read()):
            match conjunct:
                case Operation("NOT", (Operation(operator),)) if operator == _PATTERN:
                    continue
                case Operation(operator) if operator in (_PATTERN, _LABEL_TEST):
                    continue
            self.refuse_buried(conjunct)
            self.stated.append((None, Stated(conjunct, start)))

    def refuse_buried(self, expression: Expression) -> None:
        match expression:
            case Operation(operator, (Constant(int(at)),)) if operator in (_PATTERN, _LABEL_TEST):
                self.fail(refusals.BURIED_PATTERN if operator == _PATTERN else refusals.BURIED_LABEL, at)
            case Operation(_, operands):
                for operand in operands:
                    self.refuse_buried(operand)

    def predicate(self, negated: bool, outermost: bool) -> Expression | None:
        """Reads a pattern or a label test, if one is next."""
        start = self.position()
        if exists := _EXISTS.match(self.text, start):
            self.at = exists.end()
            self.existence(negated, closing="}" if exists[1] else ")")
        elif self.opens_pattern(outermost):
            self.pattern_in_where(negated)
        else:
            name = self.atom()
            if not (name and self.peek() == ":"):
                self.at = start
                return None
            self.label_tests += ((name, read_labels(self), start),)
            return Operation(_LABEL_TEST, (Constant(start),))
        return Operation(_PATTERN, (Constant(start),))

    def opens_pattern(self, outermost: bool) -> bool:
        """Whether a parenthesis is next that opens a vertex, and not an expression."""
        start = self.at
        try:
            if not self.take("("):
                return False
            word = self.next_word()
            self.atom()
            labelled = bool(read_labels(self))
            if self.peek() == "{":
                return word not in ("exists", "count", "collect") or word in self.index
            if not self.take(")"):
                return self.keyword("where")
            if self.scan(_EDGE_OPENING):
                return True
            # A lone vertex is a chain too, unless it is an operand.
            is_value = word in WORD_VALUES and not labelled
            return outermost and not is_value and operator_at(self) in (None, "AND")
        finally:
            self.at = start

    def pattern_in_where(self, negated: bool) -> None:
        known = len(self.edges)
        if negated:
            self.negation()
        else:
            self.chains(commas=False)
        for index, note in self.notes.items():
            if index >= known and note.lengths:
                self.fail("a path belongs in MATCH, where each such path is a match", note.at)

    def existence(self, negated: bool, closing: str) -> None:
        start, known = self.at, len(self.names)
        self.pattern_in_where(negated)
        if len(self.names) > known or not self.take(closing):
            advice = "move the rest into MATCH, and use RETURN DISTINCT"
            self.fail(f"EXISTS takes only edges between the pattern's vertices: {advice}", start)

    # RETURN

    def return_clause(self) -> Returning:
        distinct = self.keyword("distinct")
        columns: dict[str, Column] = {}
        while not columns or self.take(","):
            start = self.position()
            for column in self.every_vertex() if self.take("*") else [self.column()]:
                if column.name in columns:
                    self.fail(f"two columns are named {shown(column.name)}: rename one with AS", start)
                columns[column.name] = column
        return Returning(tuple(columns.values()), distinct, self.limit() if self.keyword("limit") else None)

    def every_vertex(self) -> list[Column]:
        if not self.index:
            self.fail("RETURN * needs a vertex with a name", self.at - 1)
        return [Column(name, Element(name)) for name in self.index]

    def column(self) -> Column:
        start = self.at
        value = None if self.scan(_COUNT) else ExpressionReader(self, self.mentions).read()
        if not (value is None or isinstance(value, Element | Attribute)) or operator_at(self):
            advice = "compute the rest from the table"
            self.fail(f"RETURN takes only vertices, edges, their attributes and count(*): {advice}", start)
        if not self.keyword("as"):
            return Column(column_name(value), value)
        name = self.atom()
        if not name:
            self.expected("a column's name")
        return Column(name, value)

    def limit(self) -> int | Parameter:
        if self.peek() == "$":
            return read_parameter(self)
        if not (rows := self.scan(_ROWS)):
            self.expected("a number of rows")
        return min(int(rows[0]), INTEGERS.stop - 1)

    # The whole

    def parts(self) -> Parts:
        for name, labels, start in self.label_tests:
            if name not in self.index:
                self.fail(f"no vertex is named {shown(name)}; an edge's label goes in its brackets", start)
            for alternatives in labels:
                self.add_labels(self.index[name], alternatives)
        for start, vertex, labels, pin in self.negated:
            # Cypher would read it as a condition on the edge, so neither reading can be taken silently.
            given = {self.labels[vertex], *self.more_labels.get(vertex, ())}
            if not labels <= given or pin not in (None, self.pins[vertex]):
                self.fail("a vertex takes its label and id outside NOT", start)
        if "" in self.names:
            self.name_the_unnamed()
        extras = extras_of(self, self.returning)
        warnings = warnings_of(self, extras) if len(self.notes) > 1 else ()
        return Parts(self.names, self.labels, self.edges, self.forbidden, self.pins, extras, warnings)

    def name_the_unnamed(self) -> None:
        taken = {*self.index, *self.mentions, *(note.name for note in self.notes.values() if note.lengths)}
        number = 1
        for vertex, name in enumerate(self.names):
            if not name:
                while f"_{number}" in taken:
                    number += 1
                self.names[vertex] = f"_{number}"
                number += 1


def parse(text: str) -> Parts:
    """Vertices are numbered as they appear. Unnamed ones become `_1`, `_2`..., skipping names in use."""
    return _Parser(text).parse()
