"""Writes the oracle's patterns as text, choosing at random among the spellings that mean the same."""

import datetime
import decimal

from logic import Attribute, Constant, Operation

# An operand that binds less tightly than its place asks for gets parentheses.
BINDING = {"OR": 1, "AND": 2, "NOT": 3, "+": 5, "-": 5, "*": 6}
COMPARING = 4


def literal(value):
    match value:
        case None:
            return "null"
        case bool():
            return str(value).lower()
        case str():
            return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        case decimal.Decimal():
            return f"{value:f}"
        case datetime.datetime():
            return f'datetime("{value.isoformat()}")'
        case datetime.date():
            return f'date("{value.isoformat()}")'
        case datetime.timedelta(days=days, seconds=0):
            return f'duration("P{days}D")'
        case datetime.timedelta(days=days, seconds=seconds):
            return f'duration("P{days}DT{seconds // 3600}H{seconds % 3600 // 60}M")'
    return repr(value)


def fits_braces(condition):
    """Whether it can be written `{name: value}`. An id in braces is a pin instead."""
    match condition:
        case Operation("=", (Attribute(_, name), Constant(value))):
            return name != "id" and value is not None
    return False


def column_name(column):
    if column.alias or column.value is None:
        return column.alias or "count(*)"
    return ".".join(filter(None, (column.value.element, column.value.name)))


class Writer:
    def __init__(self, pattern, rng):
        self.pattern, self.rng = pattern, rng
        self.parameters = {}
        self._spelled = {}  # a constant is spelled one way throughout, so equal conditions look equal
        self._left = list(pattern.conditions)  # not yet written in braces
        self._undescribed = {vertex.name: vertex for vertex in pattern.vertices}

    def constant(self, constant):
        if constant not in self._spelled:
            self._spelled[constant] = literal(constant.value)
            if self.rng.random() < 0.25:
                name = f"given{len(self.parameters)}"
                self.parameters[name], self._spelled[constant] = constant.value, f"${name}"
        return self._spelled[constant]

    def expression(self, expression, place=0):
        if isinstance(expression, Constant):
            return self.constant(expression)
        if isinstance(expression, Attribute):
            return ".".join(filter(None, (expression.element, expression.name)))
        binding = BINDING.get(expression.operator, COMPARING)
        match expression:
            case Operation("NOT", (Operation("IS NULL", (subject,)),)):
                text = f"{self.expression(subject, COMPARING + 1)} IS NOT NULL"
            case Operation("NOT", (operand,)):
                text = f"NOT {self.expression(operand, binding + 1)}"
            case Operation("IS NULL", (subject,)):
                text = f"{self.expression(subject, binding + 1)} IS NULL"
            case Operation("IN", (subject, *items)):
                text = (
                    f"{self.expression(subject, binding + 1)} IN [{', '.join(map(self.expression, items))}]"
                )
            case Operation(operator, (first, *others)):
                texts = [
                    self.expression(first, binding),
                    *(self.expression(one, binding + 1) for one in others),
                ]
                text = f" {operator} ".join(texts)
        return f"({text})" if binding < place else text

    def braces(self, name, always=False, pin=None):
        entries = {} if pin is None else {"id": literal(pin)}
        for condition in filter(fits_braces, self.pattern.own[name]):
            attribute, constant = condition.operands
            if attribute.name not in entries and (always or self.rng.random() < 0.6):
                entries[attribute.name] = self.constant(constant)
                self._left.remove(condition)
        inside = ", ".join(f"{key}: {value}" for key, value in entries.items())
        return f" {{{inside}}}" if entries else ""

    def vertex(self, name):
        vertex = self._undescribed.pop(name, None)
        if vertex is None:
            return f"({name})"
        labels = "|".join(sorted(vertex.any_label or ())) or ":".join(sorted(vertex.all_labels))
        return f"({name}{labels and ':'}{labels}{self.braces(name, pin=vertex.pin)})"

    def link(self, edge, backwards):
        inside = "" if edge.anonymous else edge.name
        if edge.labels:
            inside += ":" + "|".join(sorted(edge.labels))
        if edge.lengths:
            inside += "*{}..{}".format(*edge.lengths)
        inside = (inside + self.braces(edge.name, always=edge.anonymous or edge.lengths)).strip()
        line = f"-[{inside}]-" if inside else "--"
        if not edge.directed:
            return line
        return f"<{line}" if backwards else f"{line}>"

    def chains(self, edges):
        chains, last = [], None
        for edge in edges:
            if last not in (edge.source, edge.target):
                last = self.rng.choice([edge.source, edge.target])
                chains.append(self.vertex(last))
            backwards = last == edge.target
            last = edge.source if backwards else edge.target
            chains[-1] += self.link(edge, backwards) + self.vertex(last)
        return chains

    def returning(self):
        columns, distinct, limit = self.pattern.returning
        texts = [
            column_name(column._replace(alias=None)) + (f" AS {column.alias}" if column.alias else "")
            for column in columns
        ]
        return (
            f"RETURN {'DISTINCT ' * distinct}{', '.join(texts)}{'' if limit is None else f' LIMIT {limit}'}"
        )

    def text(self):
        pattern = self.pattern
        chains = self.chains(pattern.edges) or [self.vertex(pattern.names[0])]
        text = self.rng.choice(["", "MATCH "]) + ", ".join(chains)
        if self.rng.random() < 0.2:
            text = " ".join(f"MATCH {chain}" for chain in chains)
        demands = [f"NOT {self.chains([edge])[0]}" for edge in pattern.forbidden]
        if demands and self.rng.random() < 0.4:
            text += f", {demands.pop()}"
        demands += [self.expression(condition, BINDING["AND"]) for condition in self._left]
        self.rng.shuffle(demands)
        if demands:
            text += f" WHERE {' AND '.join(demands)}"
        return f"{text} {self.returning()}" if pattern.returning else text


def written(pattern, rng):
    """The text, and its parameters."""
    writer = Writer(pattern, rng)
    return writer.text(), writer.parameters
