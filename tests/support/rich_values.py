"""The attributes of random graphs, and random conditions on them. Few values, so that many are equal."""

import datetime
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
from logic import COMPARISONS, TEXT_TESTS, Attribute, apply

START = datetime.datetime(2024, 2, 27)
VALUES = {
    "integer": [0, 1, 2, 3, 5, 100],
    "huge": [2**60 + offset for offset in range(4)],  # all the same as floats
    "float": [-1.5, 0.0, -0.0, 1.0, 2.0, 2.5],  # exact in 32 bits, and so are their products
    "boolean": [False, True],
    "text": ["a", "ab", "Ab", "bab", "007", "7", "a%", "é", '") OR (\\$x', "", "null"],
    "date": [START.date() + datetime.timedelta(days) for days in range(5)],
    "time": [START + datetime.timedelta(hours=hours) for hours in (0, 1, 12, 24, 25, 36, 48, 72)],
    "decimal": [*map(Decimal, ["-0.10", "0.10", "0.20", "0.30", "10000.00", "10000.10"])],
    "wide": [Decimal(10**30 + offset) for offset in (-1, 0, 1, 2)],  # beyond 64 bits
    "single": [-0.1, 0.1, 0.2, 0.3, 0.7, 0.8],  # none is a float32
    "seconds": [-0.1, 0.0, 0.1, 0.2, 0.3, 0.1 + 0.2, 0.4, 0.7, 0.8],  # whose differences round
}
ARROW_TYPES = {
    "integer": [pa.int64(), pa.int64(), pa.int32(), pa.int8(), pa.uint8()],
    "huge": [pa.int64()],
    "float": [pa.float64(), pa.float32()],
    "boolean": [pa.bool_()],
    "text": [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())],
    "date": [pa.date32()],
    "time": [pa.timestamp(unit) for unit in ("s", "ms", "us", "ns")],
    "decimal": [pa.decimal128(18, 2), pa.decimal128(9, 3), pa.decimal128(38, 18), pa.decimal256(50, 2)],
    "wide": [pa.decimal128(38, 0), pa.decimal256(60, 10)],
    "single": [pa.float32()],
    "seconds": [pa.float64()],
}
# By kind of value, the column that holds it.
_ON_BOTH = ["money", "wei", "risk", "clock"]
VERTEX_COLUMNS = dict(
    zip(VALUES, ["age", "serial", "score", "active", "name", "born", "seen", *_ON_BOTH], strict=True)
)
EDGE_COLUMNS = dict(
    zip(VALUES, ["amount", "ref", "score", "ok", "name", "due", "time", *_ON_BOTH], strict=True)
)

# Values that no column holds, and that some columns' types could not.
OTHER_VALUES = {
    "integer": [-1, 4, 1.5, 2.0, 1000],
    "float": [1, 2, 0.25],
    "decimal": [0, 10000, *map(Decimal, ["0.105", "0.1", "10000.1000000000000000001", "-0.095"])],
    "wide": [5, Decimal("1000000000000000000000000000000.5")],
    "text": ["b", "zz"],
    "time": [START + datetime.timedelta(minutes=30), START + datetime.timedelta(hours=24, microseconds=500)],
}
SPANS = {
    "date": [datetime.timedelta(days) for days in range(4)],
    "time": [datetime.timedelta(hours=hours) for hours in (0, 1, 1.5, 12, 24, 36, 48)],
    "huge": [0, 1, 2],
    "integer": [0, 1, 2, 1.5],
    "float": [0, 1, 0.5],
    "decimal": [0, *map(Decimal, ["0.1", "0.10", "0.2", "0.105", "9999.9"])],
    "wide": [0, 1, 2, Decimal("1.5")],
    "single": [0, 0.1, 0.2, 0.5, 0.6],
    "seconds": [0, 0.1, 0.2, 0.3, 0.5, 0.6],
}
FACTORS = {"decimal": [3, Decimal("1.5"), Decimal("0.1")], "single": [3, 0.1, 100], "seconds": [3, 0.1]}
ORDERS = ["<", "<=", ">", ">="]


def random_attributes(rng, columns, nulls):
    """`nulls` is the share of values that are missing."""
    record = {}
    for kind, name in columns.items():
        missing = [None, math.nan] if kind == "float" else [None]
        record[name] = rng.choice(missing if rng.random() < nulls else VALUES[kind])
        if kind == "single" and record[name] is not None:
            record[name] = np.float32(record[name])
    return record


class Conditions:
    """Draws conditions on the elements of one pattern, whether they hold or not."""

    def __init__(self, rng, vertex_names, ids):
        self.rng, self.vertex_names, self.ids = rng, vertex_names, ids
        self.id_kind = "text" if isinstance(ids[0], str) else "integer"

    def attribute(self, element, kind):
        if element not in self.vertex_names:
            return Attribute(element, EDGE_COLUMNS[kind])
        by_id = kind == self.id_kind and self.rng.random() < 0.3
        return Attribute(element, "id" if by_id else VERTEX_COLUMNS[kind])

    def number(self, element):
        return self.attribute(element, self.rng.choice(["integer", "float"]))

    def constant(self, attribute, kind):
        if self.rng.random() < 0.04:
            return None
        if attribute.name == "id":
            return self.rng.choice(self.ids)
        return self.rng.choice(VALUES[kind] * 2 + OTHER_VALUES.get(kind, []))

    def compared(self, left, right, operators=tuple(COMPARISONS)):
        return apply(self.rng.choice(operators), left, right)

    def equality(self, element):
        """One that braces can hold."""
        kind = self.rng.choice([*VALUES, "boolean", "integer"])
        columns = VERTEX_COLUMNS if element in self.vertex_names else EDGE_COLUMNS
        return apply("=", Attribute(element, columns[kind]), self.rng.choice(VALUES[kind]))

    def simple(self, element):
        rng, kind = self.rng, self.rng.choice([*VALUES, "integer", "text"])
        subject, form = self.attribute(element, kind), rng.randrange(10)
        if form == 0:
            return apply("IS NULL", subject)
        if form == 1:
            return apply("NOT", apply("IS NULL", subject))
        if form == 2:
            return apply("IN", subject, *(self.constant(subject, kind) for _ in range(rng.randrange(5))))
        if form == 3:
            return self.equality(element)
        if kind == "boolean":
            return subject if form < 6 else self.compared(subject, self.constant(subject, kind), ["=", "<>"])
        if kind == "text" and form < 8:
            return self.compared(subject, rng.choice(["a", "b", "ab", "%", "7", "v1", ""]), list(TEXT_TESTS))
        if kind in ("integer", "float") and form < 7:
            changed = apply(rng.choice("+-*"), subject, rng.choice([2, 3, 0.5, self.number(element)]))
            return self.compared(changed, rng.choice([0, 2, 3, self.number(element)]))
        if kind in FACTORS and form < 6:
            changed = apply(rng.choice("+-*"), subject, rng.choice(FACTORS[kind]))
            return self.compared(changed, rng.choice(VALUES[kind]))
        if kind in ("date", "time", "wide") and form < 6:
            moved = apply(rng.choice("+-"), subject, rng.choice(SPANS[kind]))
            return self.compared(moved, rng.choice(VALUES[kind]))
        return self.compared(*rng.sample([subject, self.constant(subject, kind)], 2))

    def combined(self, draw, depth=2):
        """What `draw` gives, or some of those under NOT, AND and OR."""
        if depth == 0 or self.rng.random() < 0.65:
            return draw()
        operator = self.rng.choice(["NOT", "NOT", "OR", "OR", "AND"])
        operands = 1 if operator == "NOT" else self.rng.choice([2, 2, 3])
        return apply(operator, *(self.combined(draw, depth - 1) for _ in range(operands)))

    def on_one(self, element):
        return self.combined(lambda: self.simple(element))

    def between(self, elements):
        """A comparison of two or three of the elements."""
        rng, kind = self.rng, self.rng.choice([*VALUES, "time", "time", "integer"])
        one, other = rng.sample(elements, 2)
        left, right, form = self.attribute(one, kind), self.attribute(other, kind), rng.randrange(10)
        if form < 2 and (one in self.vertex_names) == (other in self.vertex_names):
            return self.compared(Attribute(one, None), Attribute(other, None), ["<>", "<>", "="])
        if kind in ("text", "boolean"):
            return self.compared(left, right, ["=", "<>"])
        if form == 2:
            return apply("IS NULL", apply("-", left, right))
        if form == 3 or (form == 8 and kind == "wide"):
            return self.compared(apply("-", left, right), rng.choice(SPANS[kind]))
        if form == 8:
            return apply("IN", apply("-", left, right), *rng.sample([None, *SPANS[kind]], rng.randrange(4)))
        if kind in FACTORS and form == 5:
            return self.compared(left, apply("*", right, rng.choice(FACTORS[kind])))
        if kind in FACTORS and form == 6:
            return self.compared(apply("-", rng.choice(SPANS[kind]), left), apply("-", 0, right))
        if form == 4:
            return self.compared(left, apply(rng.choice("+-"), right, rng.choice(SPANS[kind])))
        if kind in ("integer", "float") and form < 8:
            third = rng.choice([2, 0.5, -1, self.number(rng.choice(elements))])
            inner = apply(rng.choice("+-*"), self.number(other), third)
            if form == 5:
                return self.compared(left, inner)
            return self.compared(apply(rng.choice("+-*"), left, inner), rng.choice([0, 1, 3]))
        return self.compared(left, right, [*ORDERS, *COMPARISONS])

    def on_several(self, elements):
        def draw():
            return (
                self.between(elements) if self.rng.random() < 0.7 else self.simple(self.rng.choice(elements))
            )

        return self.combined(draw) if self.rng.random() < 0.85 else apply("OR", *map(self.simple, elements))

    def in_order(self, edges):
        """Edges that follow each other, often within a window: the shape that gpm turns into slices."""
        rng, kind = (
            self.rng,
            self.rng.choice(
                ["time", "date", "integer", "float", "decimal", "wide", "single", "seconds", "seconds"]
            ),
        )
        keys = [self.attribute(edge, kind) for edge in edges]
        parts = [self.compared(keys[i - 1], keys[i], ["<", "<="]) for i in range(1, len(keys))]
        span = rng.choice(SPANS[kind])
        within = self.compared(apply("-", keys[-1], keys[0]), span, ["<", "<="])
        before = self.compared(apply("+", keys[0], span), keys[-1], [">", ">="])
        parts += rng.choice([[], [within], [within], [before]])
        return apply("AND", *parts) if len(parts) > 1 else parts[0]
