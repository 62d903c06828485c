"""Reads the clauses of a pattern into the syntax tree: MATCH, WHERE and RETURN."""

import re

from gpm.language import refusals
from gpm.language.chains import ChainReader
from gpm.language.expression_parser import ExpressionReader, operator_at, read_parameter
from gpm.language.expression_text import WORD_VALUES, column_name
from gpm.language.expressions import (
    Attribute,
    Column,
    Constant,
    Element,
    Expression,
    Operation,
    Parameter,
    conjuncts,
)
from gpm.language.labels import read_labels
from gpm.language.parameters import INTEGERS
from gpm.language.syntax import SPACE
from gpm.language.tree import Chain, Clause, LabelTest, ReturnSyntax, Stated, Statement

_GAP = SPACE.pattern
_FLAGS = re.IGNORECASE | re.DOTALL
_EDGE_OPENING = re.compile(rf"<?{_GAP}-{_GAP}(?:\[|-{_GAP}[>(])", _FLAGS)
_EXISTS = re.compile(rf"exists{_GAP}(?:(\{{){_GAP}(?:match{_GAP})?|\({_GAP})(?=\()", _FLAGS)
_CALL = re.compile(rf"(\w+){_GAP}\((?:{_GAP}(\*))?", _FLAGS)
_ROWS = re.compile(r"[0-9]{1,19}(?![\w.])")
# What is left of the text is forbidden edges alone, which need no expressions.
_ONLY_NEGATIONS = re.compile(
    r"(?:\s*not\s*\(\w+\)<?-(?:\[[\w:|]*\])?->?\(\w+\)\s*(?:and\b|,|;?\s*\Z))++\Z", re.IGNORECASE
)
# A pattern or a label test in WHERE is a clause of its own. These stand for it in the expression.
_PATTERN, _LABEL_TEST = "pattern", "label test"


class _Parser(ChainReader):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.clauses: list[Clause] = []

    @property
    def has_returned(self) -> bool:
        return isinstance(self.clauses[-1], ReturnSyntax)

    def statement(self) -> Statement:
        self.keyword("match")
        self.clause()
        while self.peek():
            if self.take(";"):
                if self.peek():
                    self.expected("the end", "give one pattern at a time")
            elif self.has_returned:
                self.refuse_clause()
                self.expected("the end", "RETURN comes last")
            elif self.take(","):
                self.clause()
            else:
                self.worded_clause()
        return Statement(self.clauses, self.mentions)

    def clause(self) -> None:
        self.clauses.append(self.negation() if self.peek() != "(" and self.keyword("not") else self.chain())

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
            self.clauses.append(self.return_clause())
        elif word == "match" or _ONLY_NEGATIONS.match(self.text, self.at):
            self.clause()
        else:
            self.where()

    def refuse_clause(self) -> None:
        word = self.next_word()
        if refusal := refusals.clause(word):
            self.fail(refusal)
        if word == "limit" and not self.has_returned:
            self.fail("LIMIT needs a RETURN before it, such as RETURN *")
        if word in ("or", "xor") and not self.has_returned:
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
            self.clauses.append(Stated(conjunct, start))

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
            self.clauses.append(self.chain_in_where(negated)._replace(exists_at=exists.end()))
            if not self.take("}" if exists[1] else ")"):
                self.fail(refusals.EXISTS, exists.end())
        elif self.opens_pattern(outermost):
            self.clauses.append(self.chain_in_where(negated))
        else:
            name = self.atom()
            if not (name and self.peek() == ":"):
                self.at = start
                return None
            self.clauses.append(LabelTest(start, name, read_labels(self)))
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
                chains = (clause for clause in self.clauses if isinstance(clause, Chain))
                names = (vertex.name for chain in chains for vertex in chain.vertices)
                return word not in ("exists", "count", "collect") or word in names
            if not self.take(")"):
                return self.keyword("where")
            if self.scan(_EDGE_OPENING):
                return True
            # A lone vertex is a chain too, unless it is an operand.
            is_value = word in WORD_VALUES and not labelled
            return outermost and not is_value and operator_at(self) in (None, "AND")
        finally:
            self.at = start

    def chain_in_where(self, negated: bool) -> Chain:
        chain = self.negation() if negated else self.chain()._replace(only_tests=True)
        for edge in chain.edges:
            if edge.lengths:
                self.fail("a path belongs in MATCH, where each such path is a match", edge.at)
        return chain

    # RETURN

    def return_clause(self) -> ReturnSyntax:
        distinct, items = self.keyword("distinct"), list[tuple[int, Column | None]]()
        while not items or self.take(","):
            items.append((self.position(), None if self.take("*") else self.column()))
        return ReturnSyntax(items, distinct, self.limit() if self.keyword("limit") else None)

    def column(self) -> Column:
        start, call = self.at, _CALL.match(self.text, self.at)
        function = call[1].lower() if call else ""
        if call and function == "count" and call[2]:
            self.at, value = call.end(), None
            self.need(")")
        else:
            function, value = "", ExpressionReader(self, self.mentions).read()
        if not (value is None or isinstance(value, Element | Attribute)) or operator_at(self):
            problem = "RETURN takes only vertices, edges, their attributes and count(*)"
            self.fail(f"{problem}; with more, {refusals.TO_QUERY}", start)
        name = self.atom() if self.keyword("as") else column_name(value, function)
        if not name:
            self.expected("a column's name")
        return Column(name, value, function)

    def limit(self) -> int | Parameter:
        if self.peek() == "$":
            return read_parameter(self)
        if not (rows := self.scan(_ROWS)):
            self.expected("a number of rows")
        return min(int(rows[0]), INTEGERS.stop - 1)


def parse(text: str) -> Statement:
    return _Parser(text).statement()
