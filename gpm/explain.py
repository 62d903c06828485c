"""What the engine would do with a pattern: as facts for JSON, and as text.

Plans depend on what local checking leaves, so that is run. No non-local constraint and no search is.
"""

from typing import Any

from gpm.engine.cliques import is_clique
from gpm.engine.depth_first import DepthFirst
from gpm.engine.pruning import APPRAISING_SHARE, CONSTRAINT_OVERHEAD, Pruner
from gpm.engine.query import Query
from gpm.graph import Graph, PatternLike
from gpm.io.write_plain import amount, sizes_text, table_lines
from gpm.pattern import constraints
from gpm.pattern.counting import cost_of
from gpm.pattern.symmetry import bits
from gpm.pattern.template import Link
from gpm.pattern.walks import Walk

Facts = dict[str, Any]

TERMS_SHOWN = 12
ROUTES = {
    "none": "none: local checking leaves nothing, so there is no match",
    "alone": "depth-first search on the one rank",
    "consolidated": "what is left is copied to every rank, and the ranks share out a depth-first search",
    "tokens": "the graph stays partitioned, and batches of tokens pass between its owners",
}


def explanation(graph: Graph, pattern: PatternLike, induced: bool = False, **budget: Any) -> Facts:
    """Collective. `budget` is memory, consolidate and timeout."""
    search = graph._search(pattern, induced, graph._run(**budget))
    query, pruner = search.query, search.pruner
    before = list(pruner.candidates.counts)
    pruner.local(to_the_end=True)
    local = search.run.phases[-1]
    roles = [
        {
            "vertices": _names(query, members),
            "labels": sorted(query.pattern.labels[leader] or ()) or None,
            "pin": query.pattern.pins[leader],
            "candidates": int(first),
            "after_local": int(left),
            "needs": [
                {"neighbours": n, "playing": [_link_text(query, link) for link in links]}
                for n, links in needs
            ],
        }
        for members, leader, first, left, needs in zip(
            query.members, query.leaders, before, pruner.candidates.counts, query.needs, strict=True
        )
    ]
    facts = {
        "pattern_text": str(query.pattern),
        "induced": query.induced,
        "symmetries": query.symmetry.order,
        "roles": roles,
        "after_local": {"vertices": local.vertices, "edges": local.edges},
        "local_is_exact": query.local_is_exact,
    }
    if pruner.empty:
        checks = [_check(query, *check) for check in pruner.checks()]
        return {**facts, "constraints": checks, "route": "none", "plan": None}
    pruner.place()
    return {**facts, **_plans(pruner)}


def _names(query: Query, vertices: int) -> list[str]:
    return [query.pattern.names[vertex] for vertex in bits(vertices)]


def _link_text(query: Query, link: Link) -> str:
    """The neighbours that a role's first vertex has over this link, and the edge if it is not a plain one."""
    pattern, leader = query.pattern, query.leaders[link.source_role]
    others = [other for other, links in query.template.links[leader].items() if link in links]
    edges = [edge for edge in pattern.edges if {edge.source, edge.target} == {leader, others[0]}]
    special = [pattern.edge_text(edge) for edge in edges if edge.directed or edge.labels]
    return "/".join(pattern.names[other] for other in others) + f" as in {', '.join(special)}" * bool(special)


def _check(query: Query, constraint: constraints.Constraint, source: int) -> Facts:
    return {
        "kind": constraint.kind,
        "constraint": constraints.describe(constraint, query.pattern),
        "from": query.pattern.names[source],
        "run_by": [],
    }


def _plans(pruner: Pruner) -> Facts:
    query, searcher = pruner.query, pruner.searcher
    walk, terms = pruner.walk(query.template), searcher.terms(query.template)
    # What a constraint could save is the search that follows it.
    certifying = 0.0 if query.local_is_exact else walk.cost_of(pruner._wanted(walk.levels[0]))
    stakes = {"prune": certifying, "count": cost_of(terms), "match": walk.cost}
    checks = []
    for constraint, source in pruner.checks():
        pruner.run.check()
        checks.append(_check(query, constraint, source))
        for command, stake in stakes.items():
            if (
                stake * APPRAISING_SHARE > CONSTRAINT_OVERHEAD
                and pruner.appraise(constraint, source, stake)[1]
            ):
                checks[-1]["run_by"].append(command)
    whole = isinstance(searcher, DepthFirst)
    return {
        "constraints": checks,
        "route": "tokens" if not whole else "alone" if pruner.run.comm.size == 1 else "consolidated",
        "plan": {
            "match": _walk(query, walk),
            "count": [{"coefficient": term.coefficient, **_walk(query, term.walk)} for term in terms],
            "clique": bool(whole and is_clique(query)),
        },
    }


def _walk(query: Query, walk: Walk) -> Facts:
    names, wedge = query.pattern.names, walk.wedge
    return {
        "order": [names[vertex] for vertex in walk.levels],
        "tails": _names(query, walk.tails),
        "wedge": wedge
        and {"path": [names[v] for v in (walk.levels[0], wedge.middle, wedge.far)], "weighs": wedge.weighs},
    }


def _walk_text(walk: Facts) -> str:
    parts = [f"match {', '.join(walk['order'])}"]
    if walk["tails"]:
        parts.append(f"count the tails {', '.join(walk['tails'])} without listing them")
    if wedge := walk["wedge"]:
        _, middle, far = wedge["path"]
        use = f"stands in for {middle}" if wedge["weighs"] else f"screens {far}"
        parts.append(f"a table of the wedges {'-'.join(wedge['path'])} {use}")
    return "; ".join(parts)


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", title, *(f"  {line}" for line in lines)]


def _role_row(role: Facts) -> tuple[Any, ...]:
    label = "|".join(role["labels"] or ["any"]) + ("" if role["pin"] is None else f", id {role['pin']}")
    needs = (f"{need['neighbours']} of {' or '.join(need['playing'])}" for need in role["needs"])
    return "/".join(role["vertices"]), label, role["candidates"], role["after_local"], "; ".join(needs)


def _count_lines(plan: Facts) -> list[str]:
    terms = [f"{term['coefficient']:+,} x ({_walk_text(term)})" for term in plan["count"]]
    if len(terms) > TERMS_SHOWN:
        terms[TERMS_SHOWN:] = [f"and {amount(len(terms) - TERMS_SHOWN, 'more term')}"]
    return ["a clique: by degree order and bit rows if those fit the budget, or else"] * plan[
        "clique"
    ] + terms


def explanation_lines(facts: Facts) -> list[str]:
    left = sizes_text(list(facts["after_local"].values()))
    proof = (
        "provably the solution"
        if facts["local_is_exact"]
        else "not provably the solution, so prune certifies it"
    )
    header = ("role", "label", "candidates", "after local", "neighbours needed")
    checks = [
        (number, check["constraint"], check["from"], ", ".join(check["run_by"]) or "skipped")
        for number, check in enumerate(facts["constraints"], 1)
    ]
    lines = [
        f"Pattern: {facts['pattern_text']}{', induced' * facts['induced']}",
        f"{amount(facts['symmetries'], 'symmetry')}, {amount(len(facts['roles']), 'role')}",
        *_section(
            "Roles (symmetric vertices share one)", table_lines(header, map(_role_row, facts["roles"]))
        ),
        "",
        f"Local checking leaves {left}: {proof}.",
        *_section(
            "Non-local constraints in order, and the commands for which each is estimated to pay",
            table_lines(("", "constraint", "from", "run by"), checks) if checks else ["none"],
        ),
        "",
        f"Route: {ROUTES[facts['route']]}.",
    ]
    if plan := facts["plan"]:
        lines += _section("To list matches", [_walk_text(plan["match"])])
        lines += _section("To count mappings", _count_lines(plan))
    return lines
