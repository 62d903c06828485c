"""The plans that count, match and prune would follow, as facts for JSON.

Plans depend on what local checking leaves, so the steps that prepare the graph are run. No search is.
"""

import math
from collections.abc import Mapping
from typing import Any

from gpm.api.explain_steps import (
    Record,
    last_match,
    names_of,
    operator_lines,
    order_record,
    planned_steps,
    route_of,
    term_records,
)
from gpm.engine.encoding.query import Query
from gpm.engine.entry import Engine
from gpm.engine.executor import Executor
from gpm.pattern import constraints
from gpm.pattern.model import Pattern
from gpm.pattern.paths import length_ranges, unrolled
from gpm.pattern.semantics import Semantics
from gpm.pattern.subpattern import Link
from gpm.planner import logical as L
from gpm.planner.context import PlannerContext
from gpm.planner.goals import Support, Total
from gpm.planner.stages.preparing import checks_of


def explanation(
    engine: Engine,
    pattern: Pattern,
    induced: bool = False,
    homomorphic: bool = False,
    parameters: Mapping[str, Any] | None = None,
    **budget: Any,
) -> Record:
    """Collective. `budget` is memory, consolidate and timeout. Steps are those of a plan's last `Match`."""
    with engine.comm.agreed():
        pattern = pattern.with_parameters(parameters or {})
    semantics = Semantics(bool(induced), bool(homomorphic))
    executor, plans = Executor(engine, pattern, semantics, engine.execution(**budget)), {}
    asked = {"prune": Support(), "count": Total(), "match": L.listing(pattern, semantics, None, False)}
    trees = {}
    for command, tree in asked.items():
        trees[command] = executor.plan(tree)  # type: ignore[arg-type]
        executor.checked.refinement = None  # as in a query of its own, nothing has been prepared for it
        plans[command] = planned_steps(executor, trees[command])
    ranges = length_ranges(pattern)
    record = _local_checking(executor, last_match(trees["prune"]), plans)
    return record | {
        "route": route if "join" in (route := plans["count"][-1]["route"]) else record["route"],
        "plans": plans,
        "operators": {command: operator_lines(trees[command]) for command in plans},
        "pattern_text": str(pattern),
        "induced": semantics.induced,
        "homomorphic": semantics.homomorphic,
        "symmetries": executor.symmetries,
        "searches": math.prod(map(len, ranges)),
        "longest": str(unrolled(pattern, tuple(map(max, ranges)))[0]) if ranges else None,
    }


def _local_checking(executor: Executor, match: L.Match, plans: dict[str, list[Record]]) -> Record:
    search, comm = executor.search(match), executor.engine.comm
    with executor.engine.backend.active():
        query, before = search.query, search.candidates.counts
        search.dry_run(Support("local"))
        local, context = executor.execution.phases[-1], search.context()
        after, checks = search.candidates.counts, checks_of(context)
        pruned_plan = None if context.empty else _pruned_plan(context)
    return {
        "roles": [_role(query, role, before[role], after[role]) for role in range(len(query.members))],
        "after_local": {"vertices": local.vertices, "edges": local.edges},
        "local_is_exact": query.local_is_exact and not match.needs_join,
        "constraints": [_check(query, check.constraint, check.source, plans) for check in checks],
        "route": "none" if pruned_plan is None else route_of(context.depth_first, context.apart, comm.size),
        "plan": pruned_plan,
    }


def _role(query: Query, role: int, before: int, after: int) -> Record:
    pattern, leader = query.pattern, query.leaders[role]
    return {
        "vertices": names_of(pattern, query.members[role]),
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
    others = [other for other, links in query.subpattern.links[leader].items() if link in links]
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


def _pruned_plan(context: PlannerContext) -> Record:
    """The searches for what local checking leaves, whether or not a command would check first."""
    shape = context.shape
    return {
        "match": order_record(shape.pattern, context.order_of_matches(shape.subpattern)),
        "count": term_records(shape.pattern, context.terms(shape.subpattern)),
        "clique": context.depth_first and shape.is_clique,
    }
