"""The plan of a Cypher query, in words."""

import math

from gpm.api.explain_steps import extension_texts, operator_lines, planned_steps, step_lines
from gpm.engine.queries.runner import Runner
from gpm.language.cypher import tree as T
from gpm.language.cypher.tree import Expression
from gpm.language.expression_text import LEVELS
from gpm.language.expressions import Attribute, Constant, Element, Operation
from gpm.language.types import described
from gpm.planner.queries import operators as O

_INFIX = {*LEVELS, "XOR", "/", "%", "^", "||", "=~", "IN list"} - {"NOT", "IS NULL"}


def _name(name: str) -> str:
    return name.replace(T.HIDDEN, "_").replace(" ", "_") if name.startswith(T.HIDDEN) else name


def _text(expression: Expression, nested: bool = False) -> str:
    match expression:
        case Element(name):
            return _name(name)
        case Attribute(name, key):
            return f"{_name(name)}.{key}"
        case O.Planned(kind):
            return f"{kind.upper()} {{ ... }}"
        case Operation(operator, operands) if operator in _INFIX:
            text = f" {operator.removesuffix(' list')} ".join(_text(one, nested=True) for one in operands)
            return f"({text})" if nested else text
        case Operation(":", (subject, Constant(labels))):
            names = sorted("|".join(sorted(some)) for some in labels)  # type: ignore
            return ":".join([_text(subject), *names])
        case Operation(".", (subject, Constant(key))):
            return f"{_text(subject, nested=True)}.{key}"
        case Operation(operator, operands):
            arguments = ", ".join(map(_text, operands)) or "*" * (operator == "count()")
            return f"{operator.removesuffix('()')}({arguments})"
    return "a parameter" if isinstance(expression, T.Given) else _name(described(expression))


def _pattern(text: object) -> str:
    return str(text).replace(f"`{T.HIDDEN}", "`_")


def _search_text(search: O.PathSearch) -> str:
    least, most = search.lengths
    hop = _pattern(search.later.fragment) + "".join(f" and {_text(one)}" for one in search.later.residual)
    lengths = f"{least} or more" if most == math.inf else f"{least} to {most}"
    return f"from {_name(search.start)} to {_pattern(search.ends)}, in {lengths} hops of {hop}"


def _node(node: O.Node) -> tuple[str, list[Expression]]:
    """What it does, and the expressions that it evaluates."""
    match node:
        case O.Vertices(fragment):
            return _pattern(fragment), []
        case O.Product(_, _, key):
            return "all pairs" if key is None else f"by {_text(key[0])} = {_text(key[1])}", []
        case O.Extend(_, step, only_tests):
            given = ", ".join(map(_name, step.given))
            return f"{'test for' if only_tests else 'join'} {_pattern(step.fragment)}, from {given}", []
        case O.Trails(_, search):
            return f"depth-first {_search_text(search)}", []
        case O.Reach(_, search, all_shortest):
            return f"breadth-first {_search_text(search)}" + ", with all shortest paths" * all_shortest, []
        case O.Filter(_, condition):
            return _text(condition), [condition]
        case O.Compute(_, columns) | O.Group(_, _, columns):
            texts = [_text(one) + f" AS {_name(name)}" * (one != Element(name)) for name, one in columns]
            keys = (
                f" by {', '.join(map(_name, node.keys))}" if isinstance(node, O.Group) and node.keys else ""
            )
            return (", ".join(texts) + keys).strip(), [one for _, one in columns]
        case O.Unwind(_, items, name):
            return f"{_text(items)} AS {name}", [items]
        case O.Apply(_, subquery):
            return _text(subquery), [subquery]
        case O.Sort(_, keys, most):
            text = ", ".join(_text(key) + " DESC" * descends for key, descends in keys)
            return text + f", keeping the first {most}" * (most is not None), [key for key, _ in keys]
        case O.Slice(_, skip, limit):
            return f"skip {skip}" + f", keep {limit}" * (limit is not None), []
    return "", []


def _join_lines(step: O.Step, runner: Runner) -> list[str]:
    joiner = runner.joiner(step)
    texts = [] if joiner.impossible else extension_texts(step.fragment, joiner.plans(1))
    return [_pattern(f"  {number}. {text}") for number, text in enumerate(texts, 1)]


def plan_lines(node: O.Node, runner: Runner) -> list[str]:
    """Collective. Each operator above the steps of its search, its inputs and its subqueries."""
    if isinstance(node, O.Scan):
        executor, tree = runner.executor(node)
        steps = (f"  {line}" for line in step_lines(planned_steps(executor, tree)))
        return [_pattern(line) for line in (*operator_lines(tree), *steps)]
    if isinstance(node, O.Compute) and node.keeps and all(one == Element(name) for name, one in node.columns):
        return plan_lines(node.input, runner)
    text, expressions = _node(node)
    inputs = [
        *getattr(node, "branches", ()),
        *(getattr(node, name) for name in ("input", "other") if hasattr(node, name)),
    ]
    inputs += [part.plan for one in expressions for part in T.parts_of(one) if isinstance(part, O.Planned)]
    below = (f"  {line}" for one in inputs for line in plan_lines(one, runner))
    joins = _join_lines(node.step, runner) if isinstance(node, O.Extend) else []
    return [type(node).__name__ + f": {text}" * bool(text), *joins, *below]
