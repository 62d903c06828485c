"""A generated web of sites, in which most of what looks like a match from close by is not one.

The decoys are *lifts* of the pattern: many copies of it, with one edge's ends shifted from each copy to the
next. Every vertex of a lift has just the neighbours that its role needs, so local checking keeps it, but
the cycles through the shifted edge never close.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpm.api.graph import Graph, engine_of
from gpm.api.results import Count, Solution
from gpm.partition.comm import world
from gpm.partition.tables import allgather_table
from gpm.pattern.model import Pattern
from gpm.planner.tuning import Tuning
from gpm.wording import amount, phase_table, table_lines

PATTERN = "(a:gov)--(b:org)--(c:edu)--(a), (c)--(d:com)--(e:net)--(a)"
LABELS = ("gov", "org", "edu", "com", "net")  # of the pattern's vertices, in order
SITES_PER_LABEL, RANDOM_LINKS = 4000, 24_000
DECOYS = {(0, 1): 400, (3, 4): 60}  # the edge to shift, and the copies
PLANTED, SEED, MATCHES_SHOWN = 8, 3, 5


class Tour(NamedTuple):
    solution: Solution
    counted: Count
    matches: pa.Table


def demo_edges() -> tuple[np.ndarray, np.ndarray]:
    """Site v has label v % 5."""
    rng, kinds = np.random.default_rng(SEED), len(LABELS)
    pairs = [(edge.source, edge.target) for edge in Pattern(PATTERN).edges]
    unused = np.stack([rng.permutation(SITES_PER_LABEL) * kinds + kind for kind in range(kinds)])
    ends = []
    for shifted, copies in DECOYS.items():
        sites, unused = unused[:, :copies], unused[:, copies:]
        ends += [[sites[u], np.roll(sites[v], (u, v) == shifted)] for u, v in pairs]
    sites, unused = unused[:, :PLANTED], unused[:, PLANTED:]
    for copy in range(1, PLANTED):  # each shares a site or an edge with an earlier one
        shared = list(pairs[rng.integers(len(pairs))])[: rng.integers(1, 3)]
        sites[shared, copy] = sites[shared, rng.integers(copy)]
    ends += [[sites[u], sites[v]] for u, v in pairs]
    # Random links start anywhere, but end outside what was planted, which keeps the decoys decoys.
    ends.append(
        [rng.integers(SITES_PER_LABEL * kinds, size=RANDOM_LINKS), rng.choice(unused.ravel(), RANDOM_LINKS)]
    )
    links = np.unique(np.sort(np.concatenate(ends, axis=1), axis=0), axis=1)
    sources, targets = links[:, links[0] != links[1]]
    return sources, targets


def demo_graph(**placing: Any) -> Graph:
    comm, sites = world(), np.arange(SITES_PER_LABEL * len(LABELS))
    labels = np.array(LABELS)[sites % len(LABELS)]
    ids = np.strings.add(np.strings.add((sites // len(LABELS)).astype(str), "."), labels)
    sources, targets = (ids[end[comm.rank :: comm.size]] for end in demo_edges())
    graph = Graph.from_edges(
        sources, targets, dict(zip(ids.tolist(), labels.tolist(), strict=True)), **placing
    )
    engine_of(graph).tuning = Tuning(
        constraints="always"
    )  # on so small a graph the cost model would skip them
    return graph


def tour(graph: Graph) -> Tour:
    """Collective."""
    matches = allgather_table(graph.match(PATTERN, limit=MATCHES_SHOWN).read_all(), engine_of(graph).comm)
    return Tour(graph.prune(PATTERN), graph.count(PATTERN), matches)


def story(graph: Graph, found: Tour) -> list[str]:
    solution, matches = found.solution, found.matches
    local = next(phase.vertices for phase in solution.phases if phase.name == "local")
    return [
        f"A generated web of {graph.num_vertices:,} sites and {graph.num_edges:,} links. The pattern:",
        "",
        f"    {PATTERN}",
        "",
        *phase_table(solution.phases),
        "",
        f"Local checking kept {amount(local, 'site')} that have the right neighbours.",
        f"Non-local checks removed {local - solution.sizes.vertices:,} of them: their cycles do not close.",
        "",
        f"gpm prune: {solution.describe()}",
        f"gpm count: {found.counted.describe()}",
        f"gpm match --limit {MATCHES_SHOWN}:",
        *(
            f"    {line}"
            for line in table_lines(matches.column_names, ([*row.values()] for row in matches.to_pylist()))
        ),
        "",
        "Now try a graph of your own: gpm count EDGES triangle",
    ]
