"""Pattern text, shapes, validation and editing."""

import copy
import random

import networkx as nx
import pytest
from brute import random_case
from launch import python

from gpm.api.patterns import as_pattern
from gpm.cuda_kernels.errors import PatternError
from gpm.pattern.elements import Edge
from gpm.pattern.model import Pattern


def test_every_part_of_the_text_arrives():
    pattern = Pattern("(a:gov|mil {id: 007})<-[:pays|owns]-(:7)--(c:`two words`), NOT (c)-[:x]->(a)")
    assert pattern.names == ("a", "_1", "c")
    assert pattern.labels == ({"gov", "mil"}, {"7"}, {"two words"})
    assert pattern.pins == ("007", None, None)
    assert pattern.edges == (Edge(1, 0, True, frozenset({"pays", "owns"})), Edge(1, 2, False, None))
    assert pattern.forbidden == (Edge(2, 0, True, frozenset("x")),)
    assert pattern.adjacency == (0b010, 0b101, 0b010)
    assert pattern.pair_key(0, 1) == ({(-1, frozenset({"pays", "owns"}))}, set())
    assert pattern.pair_key(2, 0) == (set(), {(1, frozenset("x"))})
    assert len(pattern.pairs) == 6


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        (" ( a : x ) - - ( b )\n", "(a:x)--(b)"),
        ("// one\r(a) # two\r\n-- /* three */ (b); // four", "(a)--(b)"),
        ("(a)-[]-(b)-[e]->(c)<-[f:x|:y]-(d)", "(a)--(b)-->(c)<-[:y|x]-(d)"),
        (
            "MATCH (a)--(b)--(c) WHERE NOT (a)-->(c) and not(c)-->(a)",
            "(a)--(b)--(c),NOT (a)-->(c),NOT (a)<--(c)",
        ),
        ("(a)--(b)\n(b)--(c)\nNot (c)--(a)", "(a)--(b)--(c), NOT (a)--(c)"),
        ("NOT (a)--(b), (a:x)--(c)--(b)", "(a:x), (b), (a)--(c)--(b), NOT (a:x)--(b)"),
        ("(a)--(b)--(a:x), (b)--(a:x)", "(a:x)--(b)"),
        ("(a {id: 'it\\'s'})--(b {ID: P53})--(c {id: -3})", '(a{id:"it\'s"})--(b{id:"P53"})--(c{id:"-3"})'),
        ("(né:हिन्दी)--(東京:`3.5`)", "(`né`:'हिन्दी')--(`東京`:\"3.5\")"),
        ("(not)--(match)", "(`not`)--(`match`)"),
        ("()--(_1)--()", "(_2)--(_1)--(_3)"),
        ("# a shape\n Clique:3 // of three\n", "(a)--(b)--(c)--(a)"),
    ],
)
def test_spellings_of_one_pattern(text, plain):
    assert Pattern(text) == Pattern(plain)
    assert hash(Pattern(text)) == hash(Pattern(plain))


def test_different_patterns_differ():
    texts = ["(a)--(b)", "(b)--(a)", "(a)-->(b)", "(a)<--(b)", "(a:x)--(b)", "(a)-[:x]-(b)"]
    texts += ["(a {id: 1})--(b)", "(a)--(b), NOT (a)-->(b)", "(a)-->(b)-->(a)"]
    assert len(set(map(Pattern, texts))) == len(texts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" // nothing", "empty"),
        ("(a)--(b", "column 8: expected '\\)', found the end"),
        ("(a)-(b)", "column 5: expected '-'"),
        ("(a)--(b),", "column 10: expected '\\('"),
        ("(a)--(b)\r\n--(c:)", "line 2, column 6: expected a label"),
        ("(a)(b)", "column 4: expected an edge"),
        ("a--b", "column 1: expected '\\('"),
        ("(a:3.5)", "column 5: .*backticks"),
        ("(a)-[:x:y]-(b)", "column 4: .*one label"),
        ("(a:`x)", "column 4: .*never closed"),
        ("(a {id: 1, id: 2})", "column 12: .*one id"),
        ("(a {id: “x”})", "column 9: expected an id"),
        ('(a {id: "\\q"})', "column 10: unknown escape"),
        ("(a)-[*2..]-(b)", "column 6: .*upper bound"),
        ("(a)<-->(b)", "column 4: .*one arrow"),
        ("(a)--(b); (c)--(d)", "column 11: .*one pattern"),
        ("(a)\x1b[2J", "column 4: .*x1b"),
        ("(a)--(a)", "column 6: .*itself"),
        ("(a {id: 7})--(b)--(a {id: 007})", "two different ids"),
        ("(a)--(b), (c)--(d)", "not connected: no path joins 'a' and 'c'"),
        ("(a)--(b), NOT (a)--(c)", "not connected.*NOT edges"),
        ("(a)--(b)--(c), NOT (a)--(c)--(b)", "NOT takes one edge"),
        ("(a)--(b)--(c), NOT (a)--(c:x)", "column 25: .*outside NOT"),
        pytest.param("()--" * 100_000 + "()", "column 257: .*at most 64", id="long chain"),
        pytest.param("clique:" + "9" * 5000, "1 to 64", id="long number"),
        ("clique:100000", "1 to 64"),
        ("star:0", "1 to 64"),
        ("cycle:2", "3 to 64"),
        ("traingle", "did you mean triangle"),
        ("clique5", "did you mean clique:5"),
        (7, "text, not int"),
    ],
)
@pytest.mark.parametrize("build", [Pattern, as_pattern])
def test_bad_text_gets_one_line(build, text, message):
    with pytest.raises(PatternError, match=message) as caught:
        build(text)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 250


def test_mangled_text_parses_or_is_refused():
    rng, outcomes = random.Random(3), set()
    for _ in range(3000):
        text = list('(a:x|y {id: "p"})<-[e:`k`]-(b)--(), NOT (a)-->(b) // end')
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(["", *"()[]{}<>-:|,`'\"\\\n #a"])
        try:
            pattern = Pattern("".join(text))
        except PatternError:
            outcomes.add("refused")
        else:
            outcomes.add("parsed")
            assert Pattern(str(pattern)) == pattern
    assert outcomes == {"parsed", "refused"}


def test_text_parses_back_whatever_the_names_and_numbering():
    rng = random.Random(4)
    odd = ["0", "a b", "`", "not", "_1", "x\ny", "\x1b[0m", '"\\', "é", "#", "\x9b"]
    for _ in range(300):
        pattern = random_case(rng)[1]
        new = rng.sample(range(len(pattern)), len(pattern))
        renamed = Pattern.from_parts(
            rng.sample(odd, len(pattern)),
            [labels and rng.sample(odd, len(labels)) for labels in pattern.labels],
            *(
                [(new[r], new[s], *rest) for r, s, *rest in edges]
                for edges in (pattern.edges, pattern.forbidden)
            ),
            [pin and rng.choice(odd) for pin in pattern.pins],
        )
        assert Pattern(str(renamed)) == renamed
        assert str(renamed).isprintable()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("triangle", nx.complete_graph(3)),
        ("diamond", nx.diamond_graph()),
        ("house", nx.house_graph()),
        ("clique:64", nx.complete_graph(64)),
        ("cycle:7", nx.cycle_graph(7)),
        ("path:5", nx.path_graph(5)),
        ("star:30", nx.star_graph(29)),
    ],
)
def test_shapes(name, expected):
    pattern = Pattern(name)
    assert nx.is_isomorphic(nx.Graph([edge[:2] for edge in pattern.edges]), expected)
    assert Pattern(str(pattern)) == pattern


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (([], [], []), "1 to 64 vertices, not 0"),
        ((range(10**9), None, []), "1 to 64 vertices"),
        (("aa", None, [(0, 1)]), "name of its own"),
        (("ab", [None], [(0, 1)]), "1 labels"),
        (("ab", [set(), None], [(0, 1)]), "empty set"),
        (("ab", None, [(0, -1)]), "vertices 0 to 1"),
        (("ab", None, [(0, 1)], [(1, 1)]), "itself"),
    ],
)
def test_bad_parts(parts, message):
    with pytest.raises(PatternError, match=message):
        Pattern.from_parts(*parts)


def test_editing():
    path = Pattern("(a:x)--(b)--(c)")
    assert path.with_edge("c", "a") == Pattern("(a:x)--(b)--(c)--(a)")
    assert path.with_edge("c", "a").without_edge("a", "c") == path
    assert path.with_edge("d", "c", True, "pays", labels={"d": 7}) == Pattern(
        "(a:x)--(b)--(c)<-[:pays]-(d:7)"
    )
    assert Pattern("(a)-->(b)-->(a)--(c)--(b)").without_edge("b", "a") == Pattern("(a), (b)--(c)--(a)")
    assert Pattern("triangle").without_edges([1]) == Pattern("path:3")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda p: p.with_edge("b", "a"), "already"),
        (lambda p: p.with_edge("a", "a"), "itself"),
        (lambda p: p.with_edge("y", "z"), "not connected"),
        (lambda p: p.with_edge("a", "c", labels={"a": "x"}), "keeps its label"),
        (lambda p: p.without_edge("a", "c"), "no edge between"),
        (lambda p: p.without_edge("a", "z"), "no vertex 'z'"),
        (lambda p: p.without_edge("a", "b"), "would disconnect"),
        (lambda p: p.without_edges([2]), "has 2 edges"),
    ],
)
def test_refused_edits(edit, message):
    with pytest.raises(PatternError, match=message):
        edit(Pattern("path:3"))


def test_a_pattern_is_a_value():
    pattern = Pattern("house")
    assert copy.deepcopy(pattern) == Pattern(pattern) == as_pattern(pattern) == pattern
    with pytest.raises(AttributeError):
        pattern.edges = ()


def test_patterns_need_no_array_library():
    loaded = python("-c", "import sys, gpm.pattern.constraints, gpm.pattern.variants; print(*sys.modules)")
    assert {"gpm.pattern.model", "numpy", "numba", "pyarrow"} & set(loaded.stdout.split()) == {
        "gpm.pattern.model"
    }
