"""The text that `gpm explain` prints."""

from typing import Any

from gpm.api.explain_steps import Record
from gpm.wording import amount, sizes_text, table_lines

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
        details = [_order_text(order) for order in step["walks"]]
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
        lines += _section(f"The plan of {command}", [*record["operators"][command], *_plan_lines(plan)])
    return lines
