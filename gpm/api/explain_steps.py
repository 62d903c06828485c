"""The nodes of a logical plan and the steps of a search, in words."""

import math
from collections.abc import Iterator
from typing import Any

from gpm.engine.executor import Executor
from gpm.engine.matching.search import Search
from gpm.language.expression_text import column_name
from gpm.language.expressions import Attribute
from gpm.language.syntax import quoted
from gpm.pattern.elements import Edge
from gpm.pattern.masks import bits
from gpm.pattern.query_graph import QueryGraph
from gpm.planner import logical as L
from gpm.planner import steps
from gpm.planner.goals import CountBy, Listing, Support
from gpm.planner.joins.extensions import Extension, JoinPlan, State
from gpm.planner.orders.counting import Term
from gpm.planner.orders.matching_order import MatchingOrder
from gpm.wording import amount

Record = dict[str, Any]

BRANCHES_SHOWN, TERMS_SHOWN = 4, 12
NAMES_IN_JSON = {  # programs read these
    steps.Restrict: "CheckLocally",
    steps.FilterByNeighbours: "Sift",
    steps.CountPlainly: "CountTerms",
}
STEP_TEXTS = {
    steps.Surround: "keep only the surroundings of the rarest role",
    steps.FilterByNeighbours: "keep only the vertices whose neighbours have the pattern's labels",
    steps.Narrow: "keep only the edges with the labels that the pattern names",
    steps.CheckLocally: "check the local constraints",
    steps.Restrict: "check the local constraints",
    steps.Compact: "copy out what is left",
    steps.Consolidate: "copy the graph to every rank",
    steps.Separate: "give each connected part that fits to one rank",
    steps.Rebalance: "deal the vertices out to the ranks anew",
    steps.Sweep: "certify by recording every match",
    steps.CertifyEdges: "find a witness for each edge that lacks one",
    steps.KeepPlausible: "keep every edge that the roles allow",
    steps.NoMatch: "stop: some role has no candidate",
    steps.CountCliques: "count cliques, by degree order and bit matrices",
    steps.CountDiamonds: "count diamonds, from the triangles at each edge",
    steps.CountPlainly: "count mappings one by one",
    steps.CountTerms: "count mappings",
    steps.CountByClasses: "count mappings by the classes of twins",
    steps.ListRows: "list matches",
    steps.TallySeeds: "count mappings at each vertex",
    steps.TallyRows: "list each match once, and count it at its vertices",
}


def _node_text(node: L.Node) -> str:
    match node:
        case L.Match(graph, _, CountBy(vertex)):
            return f"count the mappings at each {graph.names[vertex]} of {graph}"
        case L.Match(graph, _, Support(_, int(vertex))):
            return f"prune to the vertices that play {graph.names[vertex]} in {graph}"
        case L.Match(graph, _, Support()):
            return f"prune to {graph}"
        case L.Match(graph, _, Listing(limit, mappings)):
            some = "the" if limit is None else f"at most {limit:,}"
            return f"list {some} {'mappings' if mappings else 'matches'} of {graph}"
        case L.Match(graph):
            return f"count the mappings of {graph}"
        case L.Union(branches):
            return amount(len(branches), "branch")
        case L.OnePerMatch():
            return "keep one mapping of each match"
        case L.Permute(_, symmetry):
            return f"make the {symmetry.order:,} mappings of each match"
        case L.Merge(_, values):
            return f"weigh the rows that agree on {', '.join(map(column_name, values))}"
        case L.Project(_, columns):
            return ", ".join(column.name for column in columns)
        case L.Aggregate(_, functions):
            return ", ".join(filter(None, functions)) or "distinct rows"
        case L.Limit(_, rows):
            return amount(rows, "row")
    raise NotImplementedError(f"there is no text for {type(node).__name__}")


def operator_lines(node: L.Node, copies: int = 1) -> list[str]:
    """Each node above its inputs. Of many branches, only the last ones."""
    below = operator_lines(node.input) if isinstance(node, L.Operator) else []
    if isinstance(node, L.Union):
        shown = range(len(node.branches))[-BRANCHES_SHOWN:]
        below = ["..."] * (shown[0] > 0)
        below += [line for index in shown for line in operator_lines(*node.branches[index][:2])]
    times = "" if copies == 1 else f", times {copies:,}"
    return [f"{type(node).__name__}: {_node_text(node)}{times}", *(f"  {line}" for line in below)]


def route_of(depth_first: bool, apart: bool, ranks: int) -> str:
    if not depth_first:
        return "tokens"
    if apart:
        return "separated"
    return "alone" if ranks == 1 else "consolidated"


def names_of(pattern: QueryGraph, vertices: int) -> list[str]:
    return [pattern.names[vertex] for vertex in bits(vertices)]


def order_record(pattern: QueryGraph, order: MatchingOrder) -> Record:
    names, wedge = pattern.names, order.wedge
    return {
        "order": [names[vertex] for vertex in order.vertices],
        "tails": names_of(pattern, order.tails),
        "wedge": wedge
        and {
            "path": [names[v] for v in (order.vertices[0], wedge.middle, wedge.far)],
            "weighs": wedge.weighs,
        },
    }


def term_records(pattern: QueryGraph, terms: list[Term]) -> list[Record]:
    return [{"coefficient": term.coefficient, **order_record(pattern, term.order)} for term in terms]


def _step_text(step: steps.Step) -> str:
    if isinstance(step, steps.CheckConstraint):
        return f"check the {step.name}"
    if isinstance(step, steps.CertifyRole):
        return f"{step.name}: find a witness for each of its vertices that lacks one"
    if isinstance(step, steps.SumParts):
        plan = step.decomposition
        terms = amount(sum(len(terms.summands) for terms in plan.sums), "homomorphism count")
        parts = f"{amount(plan.sweeps, 'sweep')} and {amount(len(plan.methods), 'bag')}"
        return f"count by decomposition: add up {terms}, made of {parts}"
    return STEP_TEXTS[type(step)]


def _orders_of(pattern: QueryGraph, step: steps.Step) -> list[Record]:
    match step:
        case steps.SearchingStep() | steps.Sweep():
            return [order_record(pattern, step.order)]
        case steps.CertifyRole():
            return [order_record(pattern, search.order) for search in step.searches]
        case steps.CertifyEdges():
            return [order_record(pattern, search.order) for search in step.orbits]
        case steps.CountPlainly():
            order = [pattern.names[vertex] for vertex in step.vertices]
            return [{"coefficient": 1, "order": order, "tails": [], "wedge": None}]
        case steps.CountTerms():
            return term_records(pattern, step.terms)
        case steps.TallySeeds():
            return [record for terms in step.terms for record in term_records(pattern, terms)]
    return []


def _extension_text(graph: QueryGraph, plan: JoinPlan, state: State, extension: Extension) -> str:
    joined, written = plan.problem.edges, [*graph.edges, *graph.forbidden]

    def edge_text(index: int) -> str:
        text = graph.edge_text(written[index] if index < len(written) else Edge(*joined[index][:2]))
        return (
            text if joined[index].element is None else f"{quoted(graph.details[index].name or '')} in {text}"
        )

    edge, near = edge_text(extension.edge), quoted(graph.names[extension.near])
    if joined[extension.edge].forbids:
        return f"rule out what is forbidden on {edge}"
    parts = [f"close {edge}" if extension.closes else f"go from {near} along {edge}"]
    if extension.bounds and extension.order is not None:
        column = extension.order.expression
        name = column.name if isinstance(column, Attribute) else "a condition"
        parts.append(f"in a slice of the edges sorted by {name}")
    if checks := len(extension.tests) + len(extension.formulas):
        parts.append(f"with {amount(checks, 'check')}")
    others = (other for other in plan.extensions(state) if other is not extension)
    return ", ".join(
        [*parts, *(f"or along {edge_text(one.edge)} where that has fewer edges" for one in others)]
    )


def extension_texts(graph: QueryGraph, plan: JoinPlan) -> list[str]:
    return [_extension_text(graph, plan, *taken) for taken in plan.likeliest()]


def _join_texts(match: L.Match, plan: JoinPlan | None) -> Iterator[tuple[str, str]]:
    """A name and a text for each extension, and for the whole."""
    if plan is None:
        yield "NoMatch", "stop: the conditions leave nothing"
        return
    yield from (("Hop", text) for text in extension_texts(match.graph, plan))
    if isinstance(match.goal, Support):
        yield "Join", "record every match if they are few, and otherwise find a witness for each edge"
    else:
        yield "Join", f"{'list' if isinstance(match.goal, Listing) else 'count'} the matches"


def last_match(node: L.Node) -> L.Match:
    if isinstance(node, L.Match):
        return node
    return last_match(node.branches[-1].node if isinstance(node, L.Union) else node.input)


def planned_steps(executor: Executor, tree: L.Node) -> list[Record]:
    """Collective. Those of its last `Match`, from a dry run."""
    search = executor.search(match := last_match(tree))
    search.dry_run(match.goal)
    return steps_of(search, match)


def steps_of(search: Search, match: L.Match) -> list[Record]:
    """Those after a search are provisional: a run knows more by then than a dry run does."""
    records, provisional, last = [], False, search.plans[-1].steps[-1]
    for plan in search.plans:
        for step in plan.steps:
            if isinstance(last, steps.Join):
                route = "join" if last.plan is None or last.plan.problem.whole else "partitioned join"
            else:
                route = route_of(plan.depth_first, search.candidates.apart, search.execution.comm.size)
            name = NAMES_IN_JSON.get(type(step), type(step).__name__)
            texts = (
                [*_join_texts(match, step.plan)]
                if isinstance(step, steps.Join)
                else [(name, _step_text(step))]
            )
            falls_back = plan.otherwise is not None and step is plan.steps[-1]
            records += [
                {
                    "step": name,
                    "text": text,
                    "route": route,
                    "walks": _orders_of(match.graph, step),
                    "estimated_seconds": step.cost / 1e9
                    if name != "Hop" and 0 < step.cost < math.inf
                    else None,
                    "otherwise": plan.otherwise.summary if plan.otherwise and falls_back else None,
                    "provisional": provisional,
                }
                for name, text in texts
            ]
            provisional = provisional or not step.prepares
    return records


def _order_text(order: Record) -> str:
    parts = [f"match {', '.join(order['order'])}"]
    if order["tails"]:
        parts.append(f"count the tails {', '.join(order['tails'])} without listing them")
    if wedge := order["wedge"]:
        _, middle, far = wedge["path"]
        use = f"stands in for {middle}" if wedge["weighs"] else f"screens {far}"
        parts.append(f"a table of the wedges {'-'.join(wedge['path'])} {use}")
    text = "; ".join(parts)
    return f"{order['coefficient']:+,} x ({text})" if "coefficient" in order else text


def step_lines(plan: list[Record]) -> list[str]:
    lines, warned = [], False
    for number, step in enumerate(plan, 1):
        if step["provisional"] and not warned:
            lines.append("The rest is planned again, for what is then left:")
            warned = True
        remarks = ["on partitions"] if step["route"] == "tokens" and step["walks"] else []
        if step["estimated_seconds"]:
            remarks.append(f"about {float(format(step['estimated_seconds'], '.1g')):,g} s on one core")
        lines.append(f"{number}. {step['text']}" + (f" ({', '.join(remarks)})" if remarks else ""))
        details = [_order_text(order) for order in step["walks"]]
        if len(details) > TERMS_SHOWN:
            details[TERMS_SHOWN:] = [f"and {len(details) - TERMS_SHOWN:,} more"]
        if step["otherwise"]:
            details.append(f"if that gives up: {step['otherwise']}")
        lines += [f"     {detail}" for detail in details]
    return lines
