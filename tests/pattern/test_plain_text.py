"""The short cut for plain patterns, against the parser."""

import random

from gpm.language.binder import bind
from gpm.language.parser import parse
from gpm.language.plain import plain_parts

VERTICES = ["(a)", "(b)", "(c)", "(d:x)", "(a:x)", "(a:y)", "(é:1)", "(0:0)", "(not)", "(_1)"] * 4
ODD_VERTICES = ["()", "(:x)", "(a :x)", "(a:x:y)", "(a:x|y)", "(a", "", "(`a`)"]
SIGNS = ["--", "--", "-->", "<--", ", ", ",", "\n, "] * 5
ODD_SIGNS = ["<-->", "-", " -- ", "", " ", ",,", ", NOT ", "-[:p]->", ", // ", "\n", "\x1c,", "\xa0,"]


def test_what_it_reads_is_what_the_parser_reads():
    rng, read = random.Random(0), 0
    for _ in range(4000):
        steps = [
            rng.choice(SIGNS + ODD_SIGNS) + rng.choice(VERTICES + ODD_VERTICES)
            for _ in range(rng.randrange(5))
        ]
        ends = rng.choices(["", "", "", "", " ", "\n", ",", "--", "# "], k=2)
        text = ends[0] + rng.choice(VERTICES) + "".join(steps) + ends[1]
        if parts := plain_parts(text):
            assert [*map(list, parts[:-2])] == [*map(list, bind(parse(text), text)[:-2])], text
            read += 1
    assert read > 400


def test_too_many_vertices_are_left_to_the_parser():
    largest, larger = ("--".join(f"(v{v})" for v in range(size)) for size in (64, 65))
    assert plain_parts(largest) and not plain_parts(larger)
