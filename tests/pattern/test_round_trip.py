"""Random patterns are written as text that parses back to them."""

import random

from launch import python
from test_conditions import RING

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern.model import Pattern

NAMES = [
    "a",
    "e",
    "`0`",
    "`not`",
    "`null`",
    "`a b`",
    "`x\ny`",
    "date",
    "_1",
    "_",
    "`and`",
    "é",
    "`case`",
    "count",
]
VALUES = ["1", "-2", "1e-7", "1e22", "'it\\'s\\n'", "true", "null", "$p", "$`q r`", "-Infinity", "date($p)"]
VALUES += [
    "datetime('2024-01-01T00:00:00.5')",
    "duration('-PT36H')",
    "duration({days: $p})",
    "duration('PT0S')",
]
OPERATORS = ["AND", "OR", "=", "<>", "<", ">=", "+", "-", "*", "STARTS WITH", "CONTAINS"]


def random_expression(rng, names, depth):
    if not depth or rng.random() < 0.2:
        attribute = rng.choice(["k", "id", "ID", "`a b`", "1", "and"])
        return f"{rng.choice(names)}.{attribute}" if names and rng.random() < 0.6 else rng.choice(VALUES)
    one, other = (f"({random_expression(rng, names, depth - 1)})" for _ in range(2))
    forms = [
        f"NOT {one}",
        f"-{one}",
        f"{one} IS NULL",
        f"{one} IN [{other}, 1]",
        f"{one} IN $list",
        f"{one} IN []",
    ]
    return rng.choice(forms + [f"{one} {operator} {other}" for operator in OPERATORS])


def random_text(rng):
    names = rng.sample(NAMES, len(NAMES))
    vertices, edges = [names.pop() for _ in range(rng.randint(2, 4))], []

    def brackets(name, labels):
        entry = f"{{k: {random_expression(rng, [], 1)}}}"
        return (
            name
            + rng.choice(labels)
            + rng.choice(["", "", entry, f" WHERE {random_expression(rng, [name], 2)}"])
        )

    clauses = [f"({brackets(name, ['', ':x', ':x:y', ':x|y&`z z`'])})" for name in vertices]
    for index in [*range(1, len(vertices)), 1, 1]:
        name, kind = names.pop(), rng.choice(["", "", "", "*1..2", "NOT"] if len(clauses) > 6 else ["", "*2"])
        inside = brackets(name, [label + kind.strip("NOT") for label in ("", ":p", ":p|q")])
        edge = rng.choice(["-[{}]-", "-[{}]->", "<-[{}]-"]).format(inside)
        clauses.append(f"{'NOT' * (kind == 'NOT')} ({vertices[index]}){edge}({rng.choice(vertices[:index])})")
        edges += [name] * (not kind)
    conditions = [
        random_expression(rng, rng.sample(vertices + edges, 2), 3) for _ in range(rng.randint(1, 3))
    ]
    conditions += [f"{vertices[0]} <> {vertices[1]}"] * rng.randint(0, 1)
    column = rng.choice(vertices + edges)
    ending = rng.choice(["", f"RETURN {column}, {column}.k AS `k k`", "RETURN DISTINCT *, count(*) LIMIT $p"])
    return f"{', '.join(clauses)} WHERE (({') AND ('.join(conditions)})) {ending}"


def test_text_parses_back():
    rng = random.Random(5)
    for _ in range(400):
        pattern = Pattern(random_text(rng))
        again = Pattern(str(pattern))
        assert again == pattern == pattern.changed() and str(again) == str(pattern)


def test_mangled_text_parses_or_is_refused():
    rng, parsed = random.Random(6), 0
    for _ in range(1500):
        text = list(RING if rng.random() < 0.5 else random_text(rng))
        text[rng.randrange(len(text))] = rng.choice(["", *"()[]{}<>-:|,`'\"\\\n #a.*$0&="])
        try:
            pattern = Pattern("".join(text))
        except PatternError:
            continue
        parsed += 1
        assert Pattern(str(pattern)) == pattern
    assert 100 < parsed < 1400


def test_text_is_the_same_in_every_process():
    text = (
        "(a:p:q:r|s {i: 1, j: 'x'})-[{k: 'x'}]-(b)-[{k: 'y'}]-(a) WHERE a.s > 'x' AND a.t > 'y' AND $p AND $q"
    )
    code = f"from gpm.pattern.model import Pattern; print(Pattern({text!r}))"
    assert python("-c", code).stdout.strip() == str(Pattern(text))
