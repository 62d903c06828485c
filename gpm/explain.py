"""The plans that count, match and prune would follow: as facts for JSON, and as text.

Plans depend on what local checking leaves, so the steps that prepare the graph are run. No search is.
"""

import math
from collections.abc import Mapping
from typing import Any

from gpm.engine.entry import Engine
from gpm.engine.executor import Search
from gpm.engine.inquiry import Inquiry
from gpm.engine.query import Query
from gpm.engine.run import Run
from gpm.explain_joins import join_record
from gpm.pattern import constraints
from gpm.pattern.masks import bits
from gpm.pattern.model import Pattern
from gpm.pattern.paths import stretched
from gpm.pattern.plans import steps
from gpm.pattern.plans.counting import Term
from gpm.pattern.plans.facts import Facts
from gpm.pattern.plans.preparing import checks_of
from gpm.pattern.plans.questions import Counting, Listing, Pruning, Question
from gpm.pattern.plans.walks import Walk
from gpm.pattern.template import Link
from gpm.wording import amount, sizes_text, table_lines

Record = dict[str, Any]

QUESTIONS: dict[str, Question] = {"prune": Pruning(), "count": Counting(), "match": Listing()}
TERMS_SHOWN = 12
ROUTES = {
    "none": "none: local checking leaves nothing, so there is no match",
    "alone": "depth-first search on the one rank",
    "consolidated": "what is left is copied to every rank, and the ranks share out a depth-first search",
    "separated": "each connected part of what is left goes to one rank, which searches it depth-first",
    "join": "a join, edge by edge, with all the edges that it needs on every rank",
    "partitioned join": "a join, edge by edge, whose tokens go to the ranks that hold their vertices' edges",
    "tokens": "the graph stays partitioned, and its owners exchange batches of tokens and pages of rows",
}
STEP_TEXTS = {
    steps.Surround: "keep only the surroundings of the rarest role",
    steps.Sift: "keep only the vertices whose neighbours have the labels that the pattern asks for",
    steps.Narrow: "keep only the edges with the labels that the pattern names",
    steps.CheckLocally: "check the local constraints",
    steps.Compact: "copy out what is left",
    steps.Consolidate: "copy the graph to every rank",
    steps.Separate: "give each connected part that fits to one rank",
    steps.Rebalance: "deal the vertices out to the ranks anew",
    steps.Sweep: "certify by recording every match",
    steps.CertifyEdges: "find a witness for each edge that lacks one",
    steps.KeepPlausible: "keep every edge that the roles allow",
    steps.NoMatch: "stop: some role has no candidate",
    steps.CountCliques: "count cliques, by degree order and bit matrices",
    steps.CountTerms: "count mappings",
    steps.ListRows: "list matches",
}


def explanation(
    engine: Engine,
    pattern: Pattern,
    induced: bool = False,
    homomorphic: bool = False,
    parameters: Mapping[str, Any] | None = None,
    **budget: Any,
) -> Record:
    """Collective. `budget` is memory, consolidate and timeout. Paths are shown at their longest."""
    with engine.comm.agreed():
        pattern = pattern.with_parameters(parameters or {})
    inquiry = Inquiry(engine, pattern, engine.run(**budget), induced, homomorphic)
    lengths = [detail.lengths for detail in pattern.details if detail.lengths]
    longest = stretched(pattern, tuple(most for _, most in lengths)).pattern if lengths else pattern
    join = (
        inquiry.unpruned_join(longest, False)
        if inquiry.needs_join(longest)
        else inquiry.chosen_join(longest, False)
    )
    record = _searches(engine, inquiry.query(longest), inquiry.run) | {
        "pattern_text": str(pattern),
        "homomorphic": inquiry.homomorphic,
        "symmetries": inquiry.symmetry.order,
        "searches": math.prod(most - least + 1 for least, most in lengths),
        "longest": str(longest) if lengths else None,
    }
    return record | join_record(inquiry, longest, join, record) if join else record


def _searches(engine: Engine, query: Query, run: Run) -> Record:
    search = engine.search(query, run)
    with engine.backend.active():
        before = search.candidates.counts
        search.rehearse(Pruning("local"))
        local, facts = run.phases[-1], search.facts()
        after, checks = search.candidates.counts, checks_of(facts)
        pruned_plan = None if facts.empty else _pruned_plan(facts)
    plans = {}
    for command, question in QUESTIONS.items():
        search = engine.search(query, run)
        search.rehearse(question)
        plans[command] = steps_of(search)
    return {
        "induced": query.induced,
        "roles": [_role(query, role, before[role], after[role]) for role in range(len(query.members))],
        "after_local": {"vertices": local.vertices, "edges": local.edges},
        "local_is_exact": query.local_is_exact,
        "constraints": [_check(query, check.constraint, check.source, plans) for check in checks],
        "route": "none" if pruned_plan is None else _route(facts.depth_first, facts.apart, engine.comm.size),
        "plan": pruned_plan,
        "plans": plans,
    }


def _route(depth_first: bool, apart: bool, ranks: int) -> str:
    if not depth_first:
        return "tokens"
    if apart:
        return "separated"
    return "alone" if ranks == 1 else "consolidated"


def _names(pattern: Pattern, vertices: int) -> list[str]:
    return [pattern.names[vertex] for vertex in bits(vertices)]


def _role(query: Query, role: int, before: int, after: int) -> Record:
    pattern, leader = query.pattern, query.leaders[role]
    return {
        "vertices": _names(pattern, query.members[role]),
        "labels": sorted(pattern.labels[leader] or ()) or None,
        "more_labels": sorted(map(sorted, pattern.more_labels[leader])),
        "pin": pattern.pins[leader],
        "conditions": len(pattern.conditions[leader]),
        "candidates": before,
        "after_local": after,
        "needs": [
            {"neighbours": need.least, "playing": [_link_text(query, link) for link in need.links]}
            for need in query.needs[role]
        ],
    }


def _link_text(query: Query, link: Link) -> str:
    """The neighbours that a role's first vertex has over this link, and the edge if it is not a plain one."""
    pattern, leader = query.pattern, query.leaders[link.source_role]
    others = [other for other, links in query.template.links[leader].items() if link in links]
    edges = [edge for edge in pattern.edges if {edge.source, edge.target} == {leader, others[0]}]
    special = [pattern.edge_text(edge) for edge in edges if edge.directed or edge.labels]
    names = "/".join(pattern.names[other] for other in others)
    return f"{names} as in {', '.join(special)}" if special else names


def _check(
    query: Query, constraint: constraints.Constraint, source: int, plans: dict[str, list[Record]]
) -> Record:
    text, name = constraints.describe(constraint, query.pattern), query.pattern.names[source]
    checking = f"check the {text} from {name}"
    run_by = [command for command, plan in plans.items() if any(step["text"] == checking for step in plan)]
    return {"kind": constraint.kind, "constraint": text, "from": name, "run_by": run_by}


def _walk(pattern: Pattern, walk: Walk) -> Record:
    names, wedge = pattern.names, walk.wedge
    return {
        "order": [names[vertex] for vertex in walk.levels],
        "tails": _names(pattern, walk.tails),
        "wedge": wedge
        and {"path": [names[v] for v in (walk.levels[0], wedge.middle, wedge.far)], "weighs": wedge.weighs},
    }


def _terms(pattern: Pattern, terms: list[Term]) -> list[Record]:
    return [{"coefficient": term.coefficient, **_walk(pattern, term.walk)} for term in terms]


def _pruned_plan(facts: Facts) -> Record:
    """The searches for what local checking leaves, whether or not a command would check first."""
    shape = facts.shape
    return {
        "match": _walk(shape.pattern, facts.walk_of_matches(shape.template)),
        "count": _terms(shape.pattern, facts.terms(shape.template)),
        "clique": facts.depth_first and shape.is_clique,
    }


def _step_text(step: steps.Step) -> str:
    if isinstance(step, steps.CheckConstraint):
        return f"check the {step.name}"
    if isinstance(step, steps.CertifyRole):
        putting_off = ", and put off those that take long" if step.effort else ""
        return f"{step.name}: find a witness for each of its vertices that lacks one{putting_off}"
    if isinstance(step, steps.SumParts):
        plan = step.decomposition
        terms = amount(sum(len(terms.summands) for terms in plan.sums), "homomorphism count")
        parts = f"{amount(plan.sweeps, 'sweep')} and {amount(len(plan.methods), 'bag')}"
        return f"count by decomposition: add up {terms}, made of {parts}"
    return STEP_TEXTS[type(step)]


def _walks_of(pattern: Pattern, step: steps.Step) -> list[Record]:
    match step:
        case steps.WalkingStep() | steps.Sweep():
            return [_walk(pattern, step.walk)]
        case steps.CertifyRole():
            return [_walk(pattern, search.walk) for search in step.searches]
        case steps.CertifyEdges():
            return [_walk(pattern, search.walk) for search in step.orbits]
        case steps.CountTerms():
            return _terms(pattern, step.terms)
    return []


def steps_of(search: Search) -> list[Record]:
    """Those after a search are provisional: a run knows more by then than a rehearsal does."""
    records, provisional = [], False
    for plan in search.plans:
        for step in plan.steps:
            falls_back = plan.otherwise is not None and step is plan.steps[-1]
            records.append(
                {
                    "step": type(step).__name__,
                    "text": _step_text(step),
                    "route": _route(plan.depth_first, search.candidates.apart, search.run.comm.size),
                    "walks": _walks_of(search.query.pattern, step),
                    "estimated_seconds": step.cost / 1e9 if 0 < step.cost < math.inf else None,
                    "otherwise": plan.otherwise.summary if plan.otherwise and falls_back else None,
                    "provisional": provisional,
                }
            )
            provisional = provisional or not step.prepares
    return records


def _walk_text(walk: Record) -> str:
    parts = [f"match {', '.join(walk['order'])}"]
    if walk["tails"]:
        parts.append(f"count the tails {', '.join(walk['tails'])} without listing them")
    if wedge := walk["wedge"]:
        _, middle, far = wedge["path"]
        use = f"stands in for {middle}" if wedge["weighs"] else f"screens {far}"
        parts.append(f"a table of the wedges {'-'.join(wedge['path'])} {use}")
    text = "; ".join(parts)
    return f"{walk['coefficient']:+,} x ({text})" if "coefficient" in walk else text


def _plan_lines(plan: list[Record]) -> list[str]:
    lines, warned = [], False
    for number, step in enumerate(plan, 1):
        if step["provisional"] and not warned:
            lines.append("The rest is planned again, for what is then left:")
            warned = True
        remarks = ["on partitions"] if step["route"] == "tokens" and step["walks"] else []
        if step["estimated_seconds"]:
            remarks.append(f"about {float(format(step['estimated_seconds'], '.1g')):,g} s on one core")
        lines.append(f"{number}. {step['text']}" + (f" ({', '.join(remarks)})" if remarks else ""))
        details = [_walk_text(walk) for walk in step["walks"]]
        if len(details) > TERMS_SHOWN:
            details[TERMS_SHOWN:] = [f"and {len(details) - TERMS_SHOWN:,} more"]
        if step["otherwise"]:
            details.append(f"if that gives up: {step['otherwise']}")
        lines += [f"     {detail}" for detail in details]
    return lines


def _section(title: str, lines: list[str]) -> list[str]:
    return ["", title, *(f"  {line}" for line in lines)]


def _role_row(role: Record) -> tuple[Any, ...]:
    label = ":".join("|".join(labels) for labels in [role["labels"] or ["any"], *role["more_labels"]])
    label += "" if role["pin"] is None else f", id {role['pin']}"
    label += f", {amount(role['conditions'], 'condition')}" if role["conditions"] else ""
    needs = (f"{need['neighbours']} of {' or '.join(need['playing'])}" for need in role["needs"])
    return "/".join(role["vertices"]), label, role["candidates"], role["after_local"], "; ".join(needs)


def explanation_lines(record: Record) -> list[str]:
    left = sizes_text(list(record["after_local"].values()))
    proof = (
        "provably the solution"
        if record["local_is_exact"]
        else "not provably the solution, so prune certifies it"
    )
    header = ("role", "label", "candidates", "after local", "neighbours needed")
    checks = [
        (number, check["constraint"], check["from"], ", ".join(check["run_by"]) or "skipped")
        for number, check in enumerate(record["constraints"], 1)
    ]
    lines = [
        "Pattern: "
        + ", ".join([record["pattern_text"], *(way for way in ("induced", "homomorphic") if record[way])]),
        *(
            [f"Its paths make {amount(record['searches'], 'search')}. The longest: {record['longest']}"]
            if record["longest"]
            else []
        ),
        f"{amount(record['symmetries'], 'symmetry')}, {amount(len(record['roles']), 'role')}",
        *_section(
            "Roles (symmetric vertices share one)", table_lines(header, map(_role_row, record["roles"]))
        ),
        "",
        f"Local checking leaves {left}: {proof}.",
        *_section(
            "Non-local constraints in order, and the commands that check each",
            table_lines(("", "constraint", "from", "run by"), checks) if checks else ["none"],
        ),
        "",
        f"Route: {ROUTES[record['route']]}.",
    ]
    for command, plan in record["plans"].items():
        lines += _section(f"The plan of {command}", _plan_lines(plan))
    return lines
