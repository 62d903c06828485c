"""The one form that equal patterns share, however their labels, conditions and edges were written."""

from collections import Counter
from collections.abc import Iterable, Sequence

from gpm.cuda_kernels.errors import PatternError
from gpm.language.expression_text import expression_text
from gpm.language.expressions import (
    SELF,
    Conditions,
    EdgeDetail,
    Expression,
    about,
    bound_by,
    conjuncts,
    elements_of,
    referenced,
)
from gpm.language.syntax import MAX_VERTICES, Labels, LabelSets, Link, Parts, shown, simple_parts
from gpm.pattern.elements import Edge, merged


def _first_and_rest(labels: Labels, more: LabelSets) -> tuple[Labels, LabelSets]:
    """The fewest alternatives go first, as they are likely to fit the fewest vertices."""
    if not more:
        return labels, frozenset()
    sets = frozenset(more) if labels is None else frozenset({labels, *more})
    first = min(sets, key=lambda one: (len(one), sorted(one)))
    return first, sets - {first}


def _merged(links: Iterable[Link], details: Iterable[EdgeDetail]) -> tuple[list[Edge], list[EdgeDetail]]:
    """Sorted, and each once. Bound edges differ in their names, and every path counts."""
    seen = set()
    kept = []
    for (source, target, directed, labels), detail in zip(links, details, strict=True):
        if not directed and source > target:
            source, target = target, source
        pair = (source, target, directed, labels), detail
        if detail.lengths or pair not in seen:
            seen.add(pair)
            kept.append(pair)
    times = Counter(link for link, _ in kept)
    kept.sort(key=lambda pair: _order(pair[0], pair[1], repeated=times[pair[0]] > 1))
    return [Edge(*link) for link, _ in kept], [detail for _, detail in kept]


def _order(link: Link, detail: EdgeDetail, repeated: bool) -> tuple[object, ...]:
    conditions = sorted(map(expression_text, detail.conditions)) if repeated else []  # a list's text is long
    return *link[:3], sorted(link[3] or ()), detail.lengths or (), detail.name or "", conditions


def _check_names(names: Sequence[str], details: Sequence[EdgeDetail], named: set[str]) -> None:
    kept = [detail.name for detail in details if detail.bound or detail.lengths or detail.name in named]
    for name, times in Counter([*names, *filter(None, kept)]).items():
        if times > 1:
            raise PatternError(f"{shown(name)} names more than one vertex or edge")
    for detail in details:
        if detail.lengths and (detail.bound or detail.name in named):
            raise PatternError("a path cannot be bound, nor be named in WHERE or RETURN")
        if detail.bound and not detail.name:
            raise PatternError("a bound edge needs a name")
    if unknown := named.difference(names, kept):
        raise PatternError(f"WHERE or RETURN names {shown(min(unknown))}, which is not in the pattern")


def _check_size(vertices: int, details: Sequence[EdgeDetail]) -> None:
    inner = sum(detail.lengths[1] - 1 for detail in details if detail.lengths)
    if vertices + inner > MAX_VERTICES:
        raise PatternError(
            f"a pattern has at most {MAX_VERTICES} vertices, but its paths could add {inner:,} to its "
            f"{vertices}: lower their upper bounds"
        )


def _split(conditions: Iterable[Expression]) -> Conditions:
    return frozenset(conjunct for condition in conditions for conjunct in conjuncts(condition))


def normalised(parts: Parts) -> Parts:
    """`relations` may hold any conditions: those on one element or none go where they belong.

    An edge is bound if its detail says so already, or if a join predicate or RETURN names it.
    """
    if parts.is_simple:  # the same, but sooner
        simple = simple_parts(
            parts.names, parts.labels, merged(parts.edges), merged(parts.forbidden), parts.pins
        )
        return simple._replace(warnings=parts.warnings)
    everywhere = {one for own in parts.conditions for one in _split(own) if not elements_of(one)}
    on_one: dict[str | None, set[Expression]] = {}
    relations: dict[Expression, None] = {}
    bound = set()
    for conjunct in (one for predicate in parts.relations for one in conjuncts(predicate)):
        elements = elements_of(conjunct)
        if len(elements) > 1:
            relations[conjunct] = None
        elif not elements:
            everywhere.add(conjunct)
        elif bound_by(conjunct):
            bound |= elements
        else:
            on_one.setdefault(elements.pop(), set()).add(about(conjunct, SELF))
    bound |= referenced(relations, parts.returning)
    _check_names(parts.names, parts.details, bound.union(filter(None, on_one)))
    _check_size(len(parts.names), parts.details)

    details = []
    for detail in parts.details:
        name = None if detail.name in parts.names else detail.name
        is_bound = detail.bound or name in bound
        own = _split([*detail.conditions, *on_one.get(name, ())])
        keeps_name = is_bound or (detail.lengths and name != "_")
        details.append(EdgeDetail(own, name if keeps_name else None, is_bound, detail.lengths))
    edges, details = _merged(parts.edges, details)
    forbidden, negated = _merged(parts.forbidden, [EdgeDetail(_split(c)) for c in parts.forbidden_conditions])
    labels = list(map(_first_and_rest, parts.labels, parts.more_labels))
    conditions = [
        _split([*own, *on_one.get(name, ()), *everywhere])
        for name, own in zip(parts.names, parts.conditions, strict=True)
    ]
    return parts._replace(
        labels=[first for first, _ in labels],
        edges=edges,
        forbidden=forbidden,
        more_labels=[rest for _, rest in labels],
        conditions=conditions,
        details=details,
        forbidden_conditions=[detail.conditions for detail in negated],
        relations=list(relations),
    )
