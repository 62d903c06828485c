"""From the tallies of a search to the matches at each vertex and edge.

The mappings that put pattern vertex v on a graph vertex come in groups, one per match, as large as the
number of symmetries that fix v. So one tally for each orbit of the vertices, and of the ordered pairs,
is enough.
"""

from collections.abc import Sequence

from gpm.cuda_kernels.backends.backend import HOST
from gpm.cuda_kernels.jit import Array
from gpm.engine.matching.usage import Usage, positions_of, reported
from gpm.engine.pruning.candidates import Candidates
from gpm.engine.rows.counts import Tally, summed
from gpm.partition.comm import ALONE


def _ends(candidates: Candidates, slots: Array) -> tuple[Array, Array]:
    graph, slots = candidates.graph, candidates.backend.asarray(slots)
    return graph.sources(slots), graph.rows.neighbours[slots]


def _some(counts: Array, which: Array) -> Array:
    """Counts beyond 64 bits are on the host."""
    return counts[HOST.asarray(which) if counts.dtype == object else which]


def _by_vertex(candidates: Candidates, tally: Tally) -> Tally:
    """This rank's share, keyed by position."""
    mine = reported(candidates, tally.keys)
    return Tally(positions_of(candidates, tally.keys[mine]), _some(tally.counts, mine))


def _by_arc(candidates: Candidates, seeds: Sequence[int], tally: Tally) -> Tally:
    """This rank's share, keyed by slot and arc. A match uses only the arcs that fit its pattern edges."""
    query, backend, (slots, matches) = candidates.query, candidates.backend, tally
    if candidates.replicated:
        mine = reported(candidates, _ends(candidates, slots)[1])
        slots, matches = slots[mine], _some(matches, mine)
    if len(query.dataset.arcs) == 1 or len(slots) == 0:
        return Tally(slots, matches)
    pairs, arcs = query.dataset.expand_arcs(candidates.graph.rows.codes[slots], backend)
    used = backend.upload(query.uses[query.kind_of[query.pairs[seeds[0], seeds[1]]]])[arcs]
    return Tally((slots[pairs] * len(query.dataset.arcs) + arcs)[used], _some(matches, pairs[used]))


def usage_of_tallies(candidates: Candidates, tallies: Sequence[tuple[Sequence[int], Tally]]) -> Usage:
    """Each tally comes with its seeds: a pattern vertex, or the ends of an edge. Does not communicate."""
    dataset, home = candidates.query.dataset, candidates.query.loaded.backend
    vertices = summed([_by_vertex(candidates, one) for seeds, one in tallies if len(seeds) == 1], ALONE, home)
    keys, matches = summed(
        [_by_arc(candidates, seeds, one) for seeds, one in tallies if seeds[1:]], ALONE, home
    )
    slots, arcs = keys // max(1, len(dataset.arcs)), keys % max(1, len(dataset.arcs))
    later, earlier = (home.asarray(positions_of(candidates, end)) for end in _ends(candidates, slots))
    # An arc is described from its slot's source; an undirected edge reads as it does in a solution.
    return Usage(*vertices, [*((later, earlier) if dataset.directed else (earlier, later)), arcs], matches)
