"""The text that `gpm explain` prints."""

from typing import Any

from gpm.api.explain_steps import Record, step_lines
from gpm.wording import amount, sizes_text, table_lines

ROUTES = {
    "none": "none: local checking leaves nothing, so there is no match",
    "alone": "depth-first search on the one rank",
    "consolidated": "what is left is copied to every rank, and the ranks share out a depth-first search",
    "separated": "each connected part of what is left goes to one rank, which searches it depth-first",
    "join": "a join, edge by edge, with all the edges that it needs on every rank",
    "partitioned join": "a join, edge by edge, whose tokens go to the ranks that hold their vertices' edges",
    "tokens": "the graph stays partitioned, and its owners exchange batches of tokens and pages of rows",
}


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
        lines += _section(f"The plan of {command}", [*record["operators"][command], *step_lines(plan)])
    return lines
