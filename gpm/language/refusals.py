"""What Cypher has and gpm lacks, by name, with what to do instead."""

from gpm.language.functions import AGGREGATES, AGGREGATES_TEXT
from gpm.language.syntax import shown

_AFTERWARDS = "do that with the table of matches"
_READ_ONLY = "gpm only reads graphs; change the graph's files instead"

# By first word: the clause's name, and the advice.
_CLAUSES = {
    "optional": ("OPTIONAL MATCH", "match with and without the optional part, and join the two tables"),
    "with": ("WITH", f"write one pattern with one RETURN; for a further step, {_AFTERWARDS}"),
    "order": ("ORDER BY", "sort the table of matches afterwards"),
    "skip": ("SKIP", "rows come in no fixed order; sort the table of matches, and slice it"),
    "offset": ("OFFSET", "rows come in no fixed order; sort the table of matches, and slice it"),
    "unwind": ("UNWIND", "test against the list, as in WHERE a.id IN $ids"),
    "union": ("UNION", "run each pattern, and concatenate the tables"),
    "call": ("CALL", "there are no procedures or subqueries; write one pattern"),
    "load": ("LOAD CSV", "give the file to gpm as the graph"),
    "use": ("USE", "give the graph to gpm beside the pattern"),
    "using": ("USING", "leave the hint out, as gpm plans by itself"),
    "explain": ("EXPLAIN", "leave the word out, and run `gpm explain`"),
    "profile": ("PROFILE", "leave the word out, and run `gpm explain`"),
    "group": ("GROUP BY", "leave it out, as count(*) is grouped by the other columns of RETURN"),
    "detach": ("DETACH DELETE", _READ_ONLY),
    **{
        word: (word.upper(), _READ_ONLY)
        for word in ("create", "merge", "delete", "set", "remove", "foreach", "insert", "drop")
    },
    **{
        word: (word.upper(), "every path is a match; try the lengths *1, *2 and so on in turn")
        for word in ("shortest", "any", "all")
    },
}
_AGGREGATES = ("sum", "avg", "min", "max", "collect", "stdev", "stdevp", "percentilecont", "percentiledisc")
_FUNCTIONS = {
    "id": "a vertex's id is a.id, and a <> b compares two vertices",
    "elementid": "a vertex's id is a.id, and a <> b compares two vertices",
    "labels": "write the label in the pattern, as in (a:Person)",
    "type": "write the label in the pattern, as in -[:pays]->",
    "exists": "write a.name IS NOT NULL",
    "abs": "write both bounds, as in -5 <= a.x - b.x <= 5",
    "coalesce": "write IS NULL with OR",
    "length": "give a path's lengths in the pattern, as in -[*2..3]->",
    **dict.fromkeys(("shortestpath", "allshortestpaths"), "try the lengths *1, *2 and so on in turn"),
    **dict.fromkeys(("all", "any", "none", "single"), "a path takes a map, as in -[*1..3 {kind: 1}]->"),
    **dict.fromkeys(
        _AGGREGATES, f"the only aggregate is {AGGREGATES_TEXT}; RETURN the values, and aggregate the table"
    ),
    **dict.fromkeys(
        AGGREGATES, f"only RETURN takes {AGGREGATES_TEXT}; for distinct values use RETURN DISTINCT"
    ),
}
_PRECOMPUTE = "compute a column with the result before loading the graph"
OPERATORS = {
    "XOR": "write (p OR q) AND NOT (p AND q)",
    "/": "multiply the other side instead",
    "%": _PRECOMPUTE,
    "^": "multiply instead",
    "||": _PRECOMPUTE,
    "=~": "use STARTS WITH, ENDS WITH or CONTAINS",
    "==": "write =",
    "CASE": "write the cases with AND and OR",
}

NAMED_PATH = "named paths (p = ...) are not supported: leave the name out, and RETURN the vertices"
BURIED_PATTERN = (
    "a pattern in WHERE, or NOT of one, can only be joined to the rest by AND: run each alternative by itself"
)
BURIED_LABEL = "a label test in WHERE can only be joined to the rest by AND: write alternatives as (a:X|Y)"
EXISTS = (
    "EXISTS takes only edges between the pattern's vertices: "
    "move the rest into MATCH, and use RETURN DISTINCT"
)
UNBOUNDED = "a path needs an upper bound, as in *1..3"


def clause(word: str) -> str | None:
    """The message for a clause that opens with this word, if Cypher has one."""
    if word not in _CLAUSES:
        return None
    name, advice = _CLAUSES[word]
    return f"{name} is not supported: {advice}"


def function(name: str) -> str:
    advice = _FUNCTIONS.get(name.lower(), f"there are only date, datetime and duration; {_PRECOMPUTE}")
    return f"the function {shown(name)[1:-1]}() is not supported: {advice}"


def operator(name: str) -> str:
    return f"{name if name.isalpha() else 'the operator ' + name} is not supported: {OPERATORS[name]}"
