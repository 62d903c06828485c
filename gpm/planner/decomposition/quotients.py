"""Writes a subpattern's mappings as a signed sum of *homomorphism* counts, in which vertices may collide.

There is a term for each way to merge vertices that could collide, with the Moebius coefficient of that
partition. A pair that forbids some slots counts as 1 - [such a slot is there], which doubles the terms.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpm.pattern.keys import PairKey
from gpm.pattern.masks import bits, components
from gpm.pattern.shape import Shape
from gpm.pattern.subpattern import Link, Subpattern

Blocks = tuple[int, ...]  # masks of two or more vertices that are made one


class Demand(NamedTuple):
    """The slot between two vertices fits all these kinds; or if `violates`, it is there and does not."""

    kinds: frozenset[PairKey] = frozenset()
    violates: bool = False


ANY_SLOT = Demand()


class Quotient(NamedTuple):
    """A graph whose homomorphisms are counted. Each vertex has the number of the first that it stands for."""

    coefficient: int
    blocks: Blocks
    domains: dict[int, int]  # by vertex, the roles that it must all have
    demands: dict[int, dict[int, Demand]]  # by vertex and neighbour
    seeds: tuple[int, ...]


def _partitions(vertices: int, distinct: Sequence[int]) -> Iterator[Blocks]:
    """Into blocks of which all pairs could collide. The first merges nothing."""
    if not vertices:
        yield ()
        return
    first = bits(vertices)[0]
    yield from _partitions(vertices ^ 1 << first, distinct)
    growing = [(1 << first, distinct[first] & vertices)]
    while growing:
        block, joinable = growing.pop()
        for vertex in bits(joinable):
            joinable ^= 1 << vertex
            larger = block | 1 << vertex
            growing.append((larger, joinable & distinct[vertex]))
            yield from ((larger, *rest) for rest in _partitions(vertices & ~larger, distinct))


def _forbidding_pairs(subpattern: Subpattern) -> int:
    return sum(not links[0].required for row in subpattern.links for links in row.values()) // 2


def partitions_of(subpattern: Subpattern, most: float) -> list[Blocks] | None:
    """The ways to merge its vertices; None if those may make more than `most` terms."""
    forbidding = _forbidding_pairs(subpattern)
    most /= 2.0**forbidding if forbidding < 64 else math.inf
    by_group = []
    for group in components(subpattern.distinct, subpattern.vertices):
        if most < group.bit_count():  # it has at least so many
            return None
        by_group.append(list(itertools.islice(_partitions(group, subpattern.distinct), int(most) + 1)))
        most /= len(by_group[-1])
    return [sum(choice, ()) for choice in itertools.product(*by_group)] if most >= 1 else None


def count_quotients(subpattern: Subpattern, most: float) -> int:
    """A bound on their number; or 0 if that is more than `most`."""
    return len(partitions_of(subpattern, most) or ()) << _forbidding_pairs(subpattern)


def _demand(shape: Shape, links: list[Link]) -> Demand | None:
    """That a slot is there and satisfies the links, or else violates one if none requires it.

    None if no slot could.
    """
    coded = frozenset(shape.kinds[link.kind] for link in links if not shape.plain[link.kind])
    bans_all = any(shape.plain[link.kind] and not link.required for link in links)
    if any(link.required for link in links):
        return None if bans_all else Demand(coded)
    return ANY_SLOT if bans_all else Demand(coded, violates=True)


def quotients(
    shape: Shape, subpattern: Subpattern, domains: Sequence[int], blocks: Blocks
) -> Iterator[Quotient]:
    """The terms of one partition. `domains` are by subpattern vertex."""
    kept = {vertex: vertex for vertex in bits(subpattern.vertices)}
    coefficient = 1
    for block in blocks:
        kept.update(dict.fromkeys(bits(block), bits(block)[0]))
        coefficient *= (-1) ** (block.bit_count() - 1) * math.factorial(block.bit_count() - 1)
    merged = dict.fromkeys(kept.values(), 0)
    between: dict[tuple[int, int], list[Link]] = {}
    for vertex, v in kept.items():
        merged[v] |= domains[vertex]
        for other, own in subpattern.links[vertex].items():
            if kept[other] != v:  # no vertex has a slot to itself that could violate a link
                between.setdefault((v, kept[other]), []).extend(own)

    required: dict[int, dict[int, Demand]] = {v: {} for v in merged}
    violations: dict[tuple[int, int], Demand] = {}
    for (v, w), links in between.items():
        demand = _demand(shape, links)
        if demand is None:
            return
        if any(link.required for link in links):
            required[v][w] = demand
        else:
            violations[v, w] = demand

    seeds, pairs = tuple(kept[seed] for seed in subpattern.seeds), [(v, w) for v, w in violations if v < w]
    for count in range(len(pairs) + 1):
        for violated in itertools.combinations(pairs, count):
            demands = {v: dict(row) for v, row in required.items()}
            for v, w in violated:
                demands[v][w], demands[w][v] = violations[v, w], violations[w, v]
            yield Quotient(coefficient * (-1) ** count, blocks, merged, demands, seeds)
