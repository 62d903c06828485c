"""Reads conditions, by precedence climbing."""

import decimal
import json
import math
import re
from collections.abc import Callable, Iterator
from typing import NoReturn, TypeVar

from gpm.cuda_kernels.errors import PatternError
from gpm.language import refusals, times
from gpm.language.expression_text import AND, ATOM, COMPARISON, LEVELS, NOT, OR, SUM, WORD_VALUES
from gpm.language.expressions import (
    IN_PARAMETER,
    SELF,
    TIME_FUNCTIONS,
    Attribute,
    Constant,
    Element,
    Expression,
    Operation,
    Parameter,
    ValueList,
    membership,
)
from gpm.language.parameters import MOST_DIGITS, integer_of, number_of, plain_value, plain_values
from gpm.language.scanner import Scanner
from gpm.language.syntax import LETTERS, WORD

MAX_HEIGHT = 64  # of a tree, as all that works on one is recursive
MAX_NESTING = 2 * MAX_HEIGHT + 2  # a level of a tree may take an operator and a parenthesis

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# A list that JSON reads as this parser would, and far quicker, once its quotes are all double.
_SHORT_NUMBER = r"-?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]+)?(?:[eE][-+]?[0-9][0-9]?)?"
_ITEM = _SHORT_NUMBER + r"""|"[^"'\\\x00-\x1f]*+"|'[^"'\\\x00-\x1f]*+'"""
_PLAIN_LIST = re.compile(rf"\[[ \n]*+(?:{_ITEM})(?:[ \n]*+,[ \n]*+(?:{_ITEM}))*+[ \n]*+\]")
_NEGATIVE_INFINITY = re.compile(rf"-infinity(?!{LETTERS}|\.)", re.IGNORECASE)
_SIGN = re.compile(r"<>|!=|<=|>=|=~|==|\|\||[=<>+\-*/%^]")
_CALL = re.compile(r"(?:\.\w+)*[ \t]*\(")  # on one line, as a new line may open a chain
_WORD_OPERATORS = {
    "or": "OR",
    "xor": "XOR",
    "and": "AND",
    "in": "IN",
    "is": "IS NULL",
    "starts": "STARTS WITH",
    "ends": "ENDS WITH",
    "contains": "CONTAINS",
}
_TOO_DEEP = f"this condition is nested more than {MAX_HEIGHT} levels deep"

_Made = TypeVar("_Made")
# Reads a pattern or a label test if one is next, given whether it is under NOT, and whether it is a conjunct
# outside all brackets.
PredicateReader = Callable[[bool, bool], Expression | None]


def operator_at(scanner: Scanner) -> str | None:
    """The operator that follows an operand here, left unread."""
    if word := scanner.next_word():
        return _WORD_OPERATORS.get(word)
    found = _SIGN.match(scanner.text, scanner.at)
    return ("<>" if found[0] == "!=" else found[0]) if found else None


def _fraction(text: str) -> float | decimal.Decimal:
    nearest = float(text) + 0.0
    return nearest if not nearest or repr(nearest) == text else number_of(decimal.Decimal(text))


def _height(expression: Expression) -> int:
    height, level = 0, [expression]
    while level:
        height += 1
        level = [one for node in level if isinstance(node, Operation) for one in node.operands]
    return height


def map_keys(scanner: Scanner) -> Iterator[tuple[str, int]]:
    """Each key of `{key: value, ...}` with its position. The caller reads the value."""
    scanner.need("{")
    if scanner.take("}"):
        return
    while True:
        start = scanner.position()
        key = scanner.atom()
        if key is None:
            scanner.expected("an attribute's name")
        scanner.need(":")
        yield key, start
        if not scanner.take(","):
            scanner.need("}", "put a value with signs or spaces in quotes")
            return


def read_parameter(scanner: Scanner) -> Parameter:
    scanner.need("$")
    name = scanner.atom()
    if not name:
        scanner.expected("a parameter's name")
    return Parameter(name)


class ExpressionReader:
    """`mentions` gets the position at which each vertex or edge is first named.

    `own_name` is that of the element within whose brackets the expression stands. It is read as SELF.
    """

    def __init__(
        self,
        scanner: Scanner,
        mentions: dict[str, int],
        own_name: str | None = None,
        predicate: PredicateReader | None = None,
    ) -> None:
        self.scanner, self.mentions, self.own_name, self.predicate = scanner, mentions, own_name, predicate
        self.nesting = 0
        self.negated = False
        self.chains = 0  # how many such as `a < b < c` have been read

    def read(self) -> Expression:
        start = self.scanner.position()
        expression = self.expression(OR)
        # The outermost ANDs are taken apart, and are not counted so that a pattern's own text always fits.
        is_conjunction = isinstance(expression, Operation) and expression.operator == "AND"
        if _height(expression) - is_conjunction > MAX_HEIGHT:
            self.scanner.fail(_TOO_DEEP, start)
        return expression

    def expression(self, least: int) -> Expression:
        """As far as its operators bind at least as tightly as the level `least`."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.scanner.fail(_TOO_DEEP)
        left = self.operand(least)
        while (operator := self.next_operator()) and (level := LEVELS[operator]) >= least:
            if level <= AND:
                left = self.junction(operator, left)
            elif level == COMPARISON:
                left = self.comparisons(left)
            elif level < SUM:
                left = self.test(operator, left)
            else:
                self.scanner.scan(_SIGN)
                left = Operation(operator, (left, self.expression(level + 1)))
        self.nesting -= 1
        return left

    def next_operator(self) -> str | None:
        scanner = self.scanner
        operator = operator_at(scanner)
        if operator in refusals.OPERATORS:
            scanner.fail(refusals.operator(operator))
        if scanner.peek() == "[":
            scanner.fail("subscripts are not supported: an attribute is a.name, and holds one value")
        start = scanner.at
        if scanner.keyword("not") and scanner.keyword("in"):
            scanner.fail("NOT goes first, as in NOT a.x IN [1, 2]", start)
        scanner.at = start
        return operator

    def junction(self, operator: str, first: Expression) -> Expression:
        operands = [first]
        while self.scanner.keyword(operator.lower()):
            operands.append(self.expression(LEVELS[operator] + 1))
        return Operation(operator, tuple(operands))

    def comparisons(self, left: Expression) -> Expression:
        """`a < b < c` is `a < b AND b < c`."""
        links: list[Expression] = []
        chains_before = self.chains
        while (operator := self.next_operator()) and LEVELS[operator] == COMPARISON:
            if self.chains > chains_before:  # each such level would double the tree
                self.scanner.fail("a chain of comparisons cannot be within another: write it with AND")
            self.scanner.scan(_SIGN)
            right = self.expression(COMPARISON + 1)
            links.append(Operation(operator, (left, right)))
            left = right
        if len(links) == 1:
            return links[0]
        self.chains += 1
        return Operation("AND", tuple(links))

    def test(self, operator: str, subject: Expression) -> Expression:
        scanner = self.scanner
        scanner.scan(WORD)
        if operator == "IN":
            return self.membership(subject)
        if operator == "IS NULL":
            negated = scanner.keyword("not")
            if not scanner.keyword("null"):
                scanner.expected("NULL or NOT NULL")
            test = Operation(operator, (subject,))
            return Operation("NOT", (test,)) if negated else test
        if operator != "CONTAINS" and not scanner.keyword("with"):
            scanner.expected("WITH")
        return Operation(operator, (subject, self.expression(SUM)))

    def membership(self, subject: Expression) -> Expression:
        scanner = self.scanner
        if scanner.peek() == "$":
            return Operation(IN_PARAMETER, (subject, read_parameter(scanner)))
        if plain := scanner.scan(_PLAIN_LIST):
            values = json.loads(plain[0].replace("'", '"'), parse_float=_fraction)
            return Operation(
                "IN", (subject, ValueList(self.checked(lambda: plain_values(values), plain.start())))
            )
        if not scanner.take("["):
            self.refuse_call()
            scanner.expected("a list", "IN takes [1, 2] or a $parameter")
        items: list[Expression] = []
        while not scanner.take("]"):
            if items and not scanner.take(","):
                scanner.expected("',' or ']'")
            items.append(self.expression(OR))
        return membership(subject, items)

    def operand(self, least: int) -> Expression:
        scanner = self.scanner
        if least <= NOT and scanner.keyword("not"):
            before, self.negated = self.negated, True
            operand = self.expression(NOT)
            self.negated = before
            return Operation("NOT", (operand,))
        outermost = self.nesting == 1 or (self.nesting == 2 and least == NOT and not self.negated)
        if self.predicate and (predicate := self.predicate(self.negated, outermost)):
            return predicate
        if number := self.number():
            return number
        sign = scanner.peek()
        if scanner.take("("):
            inner = self.expression(OR)
            scanner.need(")")
            return inner
        if scanner.take("-"):
            return Operation("-", (Constant(0), self.expression(ATOM)))
        if sign == "$":
            return read_parameter(scanner)
        if sign in ("'", '"'):
            start = scanner.at
            text = scanner.atom()
            return self.checked(lambda: Constant(plain_value(text)), start)
        if sign in ("[", "{"):
            scanner.fail("a list can only follow IN" if sign == "[" else "maps are not values: write $name")
        return self.named()

    def number(self) -> Constant | None:
        scanner = self.scanner
        if scanner.scan(_NEGATIVE_INFINITY):
            return Constant(-math.inf)
        if not (found := scanner.scan(_NUMBER)):
            return None
        text, start = found[0], found.start()
        digits = text.lstrip("+-").replace("_", "")
        if WORD.match(scanner.text, scanner.at) or (digits[0] == "0" and digits[1:2].isdigit()):
            scanner.fail("this is not a decimal number: put text such as '007' in quotes", start)
        if not digits.isdigit():
            if math.isinf(float(text)):
                scanner.fail("this number is too large", start)
            return Constant(_fraction(text))
        if len(digits) > MOST_DIGITS:
            scanner.fail(f"an integer has at most {MOST_DIGITS} digits", start)
        return Constant(integer_of(int(text)))

    def named(self) -> Expression:
        """What opens with a word: a constant, a call, an element or its attribute."""
        scanner = self.scanner
        start, word = scanner.position(), scanner.next_word()
        function = "datetime" if word == "localdatetime" else word
        name = scanner.atom()
        if not name:
            scanner.expected("a value")
        if function in TIME_FUNCTIONS and scanner.take("("):
            return self.time(function, start)
        end, scanner.at = scanner.at, start
        self.refuse_call()
        scanner.at = end
        if scanner.peek() != ".":
            if word in WORD_VALUES:
                return Constant(WORD_VALUES[word])
            if word == "case":
                scanner.fail(refusals.operator("CASE"), start)
            if scanner.peek() == "{":
                self.refuse_braces(word, start)
        if name == self.own_name:
            name = SELF
        else:
            self.mentions.setdefault(name, start)
        if not scanner.take("."):
            return Element(name)
        attribute = scanner.atom()
        if attribute is None:
            scanner.expected("an attribute's name")
        if scanner.peek() == ".":
            scanner.fail('parts of a value are not supported: compare it whole, as with date("2024-01-31")')
        return Attribute(name, attribute)

    def refuse_call(self) -> None:
        scanner = self.scanner
        word = WORD.match(scanner.text, scanner.position())
        if word and (call := _CALL.match(scanner.text, word.end())):
            scanner.fail(refusals.function(scanner.text[word.start() : call.end() - 1].rstrip()))

    def refuse_braces(self, word: str, start: int) -> NoReturn:
        if word in ("count", "collect", "exists"):
            self.scanner.fail(f"{word.upper()} subqueries are not supported: write one pattern", start)
        self.scanner.fail("map projections are not supported: name each attribute, as in a.name", start)

    def time(self, function: str, start: int) -> Expression:
        scanner = self.scanner
        if scanner.peek() == ")":
            scanner.fail(f"{function}() of the present is not supported: pass it as a $parameter", start)
        operands: list[Expression] = []
        if scanner.peek() == "{":
            keys = []
            for key, _ in map_keys(scanner):
                keys.append(key.lower())
                operands += [Constant(key.lower()), self.expression(OR)]
            self.checked(lambda: times.check_keys(function, keys), start)
        else:
            operands.append(self.expression(OR))
        if not all(isinstance(operand, Constant | Parameter) for operand in operands):
            advice = "a column of times is compared as it is"
            scanner.fail(f"{function}() takes only literals and $parameters: {advice}", start)
        scanner.need(")")
        return self.checked(lambda: times.call(function, tuple(operands)), start)

    def checked(self, make: Callable[[], _Made], start: int) -> _Made:
        """Gives what is wrong with a value its place in the text."""
        try:
            return make()
        except PatternError as error:
            problem = str(error)
        self.scanner.fail(problem, start)
