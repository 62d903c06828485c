"""Once all the text is read: what each name in a condition stands for, and whether it may stand there."""

import itertools

from gpm.pattern.conditions import (
    NO_CONDITIONS,
    SELF,
    Attribute,
    Conditions,
    EdgeDetail,
    Element,
    Expression,
    Operation,
    Parameter,
    Returning,
    bound_by,
    elements_of,
    referenced,
    with_leaves,
)
from gpm.pattern.syntax import Extras, Link, shown
from gpm.pattern.text.chains import ChainReader, EdgeNote, Stated


def _said_of(expression: Expression, name: str) -> Expression:
    """With a name in the place of SELF, and all other elements as they are."""

    def named(leaf: Expression) -> Expression:
        if isinstance(leaf, Attribute) and leaf.element == SELF:
            return Attribute(name, leaf.name)
        return Element(name) if leaf == Element(SELF) else leaf

    return with_leaves(expression, named)


class _Resolver:
    def __init__(self, reader: ChainReader) -> None:
        self.reader = reader
        self.conjuncts: list[Stated] = []  # in terms of real names

    def check_name(self, name: str, at: int, may_be_path: bool = False) -> None:
        reader = self.reader
        notes = [note for note in reader.notes.values() if note.name == name]
        forbidden = any(note.name == name for note in reader.forbidden_notes.values())
        if len(notes) + (name in reader.index) > 1:
            reader.fail(f"{shown(name)} names more than one vertex or edge: give each its own name", at)
        if notes and notes[0].lengths and not may_be_path:
            advice = "a condition on each of its edges goes in its brackets, as in -[*1..3 {kind: 1}]->"
            reader.fail(f"the path {shown(name)} cannot be named in WHERE or RETURN: {advice}", at)
        if not notes and name not in reader.index:
            if forbidden:
                advice = "its conditions go in its brackets, as in NOT (a)-[{kind: 1}]->(b)"
                reader.fail(f"the forbidden edge {shown(name)} cannot be named elsewhere: {advice}", at)
            reader.fail(f"no vertex or edge is named {shown(name)} (text goes in quotes)", at)

    def check_elements(self, expression: Expression, at: int) -> None:
        """A vertex or an edge itself can only be compared with another of its kind."""
        reader = self.reader
        match expression:
            case Operation("=" | "<>", (Element(one), Element(other))):
                if one == other:
                    reader.fail("this compares a vertex or an edge with itself", at)
                if (one in reader.index) != (other in reader.index):
                    reader.fail(f"{shown(one)} and {shown(other)} are a vertex and an edge, never equal", at)
            case Operation(_, operands):
                for operand in operands:
                    self.check_elements(operand, at)
            case Element(name):
                reader.fail(
                    "a vertex or an edge itself can only be compared with another, by = or <>: "
                    f"name an attribute, such as {shown((name or 'a') + '.id')}",
                    at,
                )

    def own_conditions(self, note: EdgeNote, may_relate: bool) -> Conditions:
        """Those in an edge's brackets that are on it alone. The others join the conjuncts."""
        own = []
        for condition, at in note.stated:
            if elements_of(condition) <= {SELF}:
                self.check_elements(condition, at)
                own.append(condition)
            elif not may_relate:
                self.reader.fail("a condition on a path or a forbidden edge cannot name other elements", at)
            elif note.name is None:
                self.reader.fail("an edge needs a name for a condition that names another element", at)
            else:
                self.check_name(note.name, at)
                self.conjuncts.append(Stated(_said_of(condition, note.name), at))
        return frozenset(own)

    def extras(self, returning: Returning | None) -> Extras:
        reader = self.reader
        for name, at in reader.mentions.items():
            self.check_name(name, at)
        for vertex, (condition, at) in reader.stated:
            named = condition if vertex is None else _said_of(condition, reader.names[vertex])
            self.conjuncts.append(Stated(named, at))
        own = {i: self.own_conditions(note, not note.lengths) for i, note in reader.notes.items()}
        forbidden_conditions = [NO_CONDITIONS] * len(reader.forbidden)
        for index, note in reader.forbidden_notes.items():
            forbidden_conditions[index] = self.own_conditions(note, may_relate=False)

        for condition, at in self.conjuncts:
            bound = bound_by(condition)
            if bound is None or bound in reader.names:
                self.check_elements(condition, at)
        conjuncts = [stated.condition for stated in self.conjuncts]
        named_edges = referenced(conjuncts, returning).difference(reader.names)
        details = [EdgeDetail()] * len(reader.edges)
        for index, note in reader.notes.items():
            if note.lengths and note.name:
                self.check_name(note.name, note.at, may_be_path=True)
            name_matters = note.lengths or note.name in named_edges
            details[index] = EdgeDetail(own[index], note.name if name_matters else None, False, note.lengths)
        vertices = range(len(reader.names))
        more_labels = [reader.more_labels.get(vertex, frozenset()) for vertex in vertices]
        conditions = [NO_CONDITIONS for _ in vertices]
        return Extras(more_labels, conditions, details, forbidden_conditions, conjuncts, returning)


def extras_of(reader: ChainReader, returning: Returning | None) -> Extras | None:
    """None for a simple pattern. All conjuncts are among the relations, for `normalised` to hand out."""
    if returning or reader.stated or reader.more_labels:
        return _Resolver(reader).extras(returning)
    for note in (*reader.notes.values(), *reader.forbidden_notes.values()):
        if note.lengths or note.stated:
            return _Resolver(reader).extras(returning)
    return _Resolver(reader).extras(returning) if Parameter in map(type, reader.pins) else None


def _may_share(one: Link, other: Link) -> bool:
    """Whether one graph edge could fit both, given that they join the same vertices."""
    opposed = one[2] and other[2] and one[0] != other[0]
    return not opposed and (one[3] is None or other[3] is None or not one[3].isdisjoint(other[3]))


def warnings_of(reader: ChainReader, extras: Extras | None) -> tuple[str, ...]:
    """Cypher would give two named edges a graph edge each. gpm does so only if both are bound."""
    by_pair: dict[int, dict[str, Link]] = {}
    for index, note in reader.notes.items():
        if note.name and not note.lengths:
            link = reader.edges[index]
            by_pair.setdefault(1 << link[0] | 1 << link[1], {})[note.name] = link
    if len(by_pair) == len(reader.notes):
        return ()
    bound: set[str] = set()
    if extras:
        relations = [one for one in extras.relations if len(elements_of(one)) > 1 or bound_by(one)]
        bound = referenced(relations, extras.returning)
    warnings = []
    for links in by_pair.values():
        for one, other in itertools.combinations(links, 2):
            if not {one, other} <= bound and _may_share(links[one], links[other]):
                warnings.append(
                    f"the edges {shown(one)} and {shown(other)} may share one graph edge; "
                    "to ask for two, compare them in WHERE with <>"
                )
                break
    return tuple(warnings)
