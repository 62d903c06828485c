"""The part of an explanation that is about a join."""

from collections.abc import Iterator
from typing import Any

from gpm.engine.inquiry import Inquiry
from gpm.engine.joining.join import Join
from gpm.pattern.conditions import Attribute
from gpm.pattern.model import Edge, Pattern
from gpm.pattern.plans.joining.hops import Hop, State
from gpm.wording import amount

Record = dict[str, Any]

ENDINGS = {
    "prune": "record every match if they are few, and otherwise find a witness for each edge",
    "count": "count the matches",
    "match": "list the matches",
}


def _edge_text(join: Join, index: int) -> str:
    pattern = join.pattern
    edges = [*pattern.edges, *pattern.forbidden]
    text = pattern.edge_text(edges[index] if index < len(edges) else Edge(*join.edges[index][:2]))
    return f"{pattern.details[index].name} in {text}" if join.edges[index].element is not None else text


def _hop_text(join: Join, state: State, hop: Hop) -> str:
    names, edge = join.pattern.names, _edge_text(join, hop.edge)
    if join.edges[hop.edge].forbids:
        return f"rule out what is forbidden on {edge}"
    parts = [f"close {edge}" if hop.closes else f"go from {names[hop.near]} along {edge}"]
    if hop.bounds and hop.order is not None:
        column = hop.order.expression
        name = column.name if isinstance(column, Attribute) else "a condition"
        parts.append(f"in a slice of the edges sorted by {name}")
    if checks := len(hop.tests) + len(hop.formulas):
        parts.append(f"with {amount(checks, 'check')}")
    for rival in join.plan.hops(state):
        if rival is not hop:
            parts.append(f"or along {_edge_text(join, rival.edge)} where that has fewer edges")
    return ", ".join(parts)


def _texts(inquiry: Inquiry, join: Join) -> Iterator[tuple[str, str]]:
    """Each step's name and text."""
    if join.impossible:
        yield "NoMatch", "stop: the conditions leave nothing"
        return
    if inquiry.needs_join(join.pattern) and inquiry.checks_locally(join):
        yield "CheckLocally", "check the local constraints"
    for state, hop in join.plan.likeliest():
        yield "Hop", _hop_text(join, state, hop)


def join_record(inquiry: Inquiry, pattern: Pattern, join: Join, searched: Record) -> Record:
    """Collective. What replaces entries of the record of a search for the pattern without its relations."""
    route = "join" if join.problem.whole else "partitioned join"

    def step(name: str, text: str, seconds: float | None = None) -> Record:
        rest: Record = {"route": route, "walks": [], "otherwise": None, "provisional": False}
        return {"step": name, "text": text, "estimated_seconds": seconds, **rest}

    steps = [step(*texts) for texts in _texts(inquiry, join)]
    commands = list(ENDINGS) if inquiry.needs_join(pattern) else ["count", "match"]
    plans = {
        command: steps if join.impossible else [*steps, step("Join", ENDINGS[command], join.plan.cost / 1e9)]
        for command in commands
    }
    checks = [
        check | {"run_by": [command for command in check["run_by"] if command not in commands]}
        for check in searched["constraints"]
    ]
    exact = searched["local_is_exact"] and "prune" not in commands
    return {
        "local_is_exact": exact,
        "constraints": checks,
        "route": route,
        "plans": searched["plans"] | plans,
    }
