"""Sends cliques of interchangeable vertices to their own counting kernel."""

import numpy as np

from cuda_kernels.cliques import Later, Matrices, count_cliques, slice_later
from gpm.engine.candidates import Candidates
from gpm.engine.depth_first import CACHE_LINE, SCRATCH_SHARE, Crew
from gpm.engine.query import Query
from gpm.engine.run import Expired

MOST_LATER = 1 << 13  # more later neighbours than this, and a matrix is slower than a plain search
WIDTH_CLASSES = (64, 512, MOST_LATER)  # roots are launched by width, so that narrow ones get many workers


def is_clique(query: Query) -> bool:
    size = len(query.pattern)
    complete = query.template.adjacent[0].bit_count() == size - 1
    return size >= 3 and complete and len(query.members) == 1 and len(query.fits) == 1 and query.plain[0]


def clique_matches(candidates: Candidates) -> int | None:
    """Collective, on a graph that every rank holds whole. None if the kernel does not suit this graph."""
    run, backend, xp, graph = candidates.run, candidates.backend, candidates.xp, candidates.graph
    size, (low, high) = len(candidates.query.pattern), candidates.hull(1)
    if not candidates.certain() or low == high:
        return None
    later = Later(xp.zeros(graph.size, np.int64), xp.zeros(graph.size, np.int64))
    backend.launch(slice_later, high - low, graph.rows, low, high, later, cost=16)
    widths = later.stops - later.starts
    budget = int(run.memory * SCRATCH_SHARE)

    def words_for(width: int) -> int:
        return (width + size) * (width // 64 + 1) * (size > 3) + CACHE_LINE

    widest = int(widths.max())
    if widest > MOST_LATER or 8 * words_for(widest) > budget:
        return None
    indexed = run.tuning.scratch and 2 * graph.size * backend.workers <= budget
    total, narrowest = 0, size - 1
    for width in sorted({min(widest, width) for width in WIDTH_CLASSES}):
        roots = xp.flatnonzero((widths >= narrowest) & (widths <= width))[::-1]
        roots = xp.ascontiguousarray(roots[run.comm.rank :: run.comm.size])
        narrowest = max(narrowest, width + 1)

        def allocate(workers: int, width: int = width, pieces: int = len(roots)) -> tuple[Crew, Matrices]:
            crew = Crew(run, workers, pieces)
            index = xp.zeros((workers, graph.size * indexed), np.uint16)
            hits = xp.empty((workers, width + 2 * CACHE_LINE), np.int32)
            return crew, Matrices(crew.status, index, hits, xp.empty((workers, words_for(width)), np.int64))

        affordable = budget // (8 * words_for(width) + 4 * width)
        crew, scratch = run.shrinking(allocate, max(1, min(backend.workers, len(roots), affordable)))
        arguments = count_cliques, graph.rows, later, size, roots, crew.control, scratch
        try:
            total += crew.finish(lambda crew=crew, arguments=arguments: crew.launch(*arguments)) or 0  # type: ignore[misc]
        except Expired as expired:
            expired.found += total
            raise
    return total
