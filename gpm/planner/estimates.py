"""How many partial matches to expect, from sampled statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpm.pattern.masks import bits
from gpm.pattern.subpattern import Subpattern

SUREST_CLOSURE = 0.6
LONGER_CYCLE = 0.7  # closes less often than a triangle
MOST_DOUBTED = 100  # edges
GUESSED_SKEW, GUESSED_CLUSTERING = 3.0, 0.1


class Statistics(NamedTuple):
    """By role: candidates, and their neighbours that can play each other role."""

    counts: Sequence[float]  # times `Tuning.effort`
    mean: Sequence[Sequence[float]]
    reached: Sequence[Sequence[float]]  # the mean over vertices reached by an edge, which favours hubs
    clustering: Sequence[float]  # for a reached vertex: the chance that two such neighbours are adjacent,
    viable: Sequence[float]  # and that it has a neighbour for every role that it needs one for


def guessed(populations: Sequence[int], slots: Sequence[int], all_slots: int) -> Statistics:
    """From each role's vertices and their slots alone, as if edges took no notice of labels."""
    shares = [own / all_slots for own in slots]
    mean = [[own / count * share for share in shares] for own, count in zip(slots, populations, strict=True)]
    reached = [[GUESSED_SKEW * fan for fan in fans] for fans in mean]
    return Statistics(populations, mean, reached, [GUESSED_CLUSTERING] * len(slots), [1.0] * len(slots))


def doubt(subpattern: Subpattern) -> float:
    """How far the cost of a dense one may be underestimated: in a graph's cliques, all its edges close."""
    edges = sum(subpattern.adjacent[vertex].bit_count() for vertex in bits(subpattern.vertices)) // 2
    return SUREST_CLOSURE ** -min(MOST_DOUBTED, max(0, edges - 2 * subpattern.vertices.bit_count()))


@dataclass(slots=True)
class Arm:
    """A required edge of a subpattern, from one of its ends."""

    mean: float  # candidates at the other end, from any candidate at this one,
    reached: float  # and from one that was reached by an edge
    closure: float  # the chance that two reached candidates are adjacent


class Estimates:
    """The statistics, by the vertices of one subpattern."""

    def __init__(self, subpattern: Subpattern, statistics: Statistics) -> None:
        counts, mean, reached = statistics.counts, statistics.mean, statistics.reached
        vertices, self._adjacent = bits(subpattern.vertices), subpattern.adjacent
        self.clustering = {v: statistics.clustering[subpattern.roles[v].bit_length() - 1] for v in vertices}
        self.candidates = {v: min(map(counts.__getitem__, bits(subpattern.roles[v]))) for v in vertices}
        self.arms: dict[int, dict[int, Arm]] = {v: {} for v in vertices}  # by vertex and neighbour
        for v in vertices:
            for w, links in subpattern.links[v].items():
                _, required, r, s = links[0]
                if required:
                    slots, reach = counts[r] * mean[r][s], reached[r][s]
                    closure = reach * reached[s][r] / (slots if slots > 1 else 1)
                    self.arms[v][w] = Arm(mean[r][s], reach, min(SUREST_CLOSURE, closure))

    def crowding(self, v: int, w: int, other: int) -> float:
        """The chance that a community closes the edge from v to w, which `other` is adjacent to already."""
        chance = min(SUREST_CLOSURE, self.clustering[v], self.clustering[w], self.clustering[other])
        return chance if self._adjacent[v] >> other & 1 else chance * LONGER_CYCLE

    def wedges(self, root: int, middle: int, far: int) -> float:
        """The paths through a middle to a far end, from one root."""
        return self.arms[root][middle].mean * self.arms[middle][far].reached

    def wedges_between(self, root: int, middle: int, far: int) -> float:
        """Those to one far end. A search meets both ends through other edges, so it favours their hubs."""
        out, back = self.arms[root][middle], self.arms[far][middle]
        paths = self.wedges(root, middle, far) / max(1, self.candidates[far])
        paths = paths * out.reached / out.mean * back.reached / back.mean
        return max(paths, 2 * min(self.clustering[v] for v in (root, middle, far)))
