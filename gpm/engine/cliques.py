"""Sends cliques of interchangeable vertices to their own counting kernel."""

import numpy as np

from cuda_kernels.cliques import Later, Matrices, count_cliques, measure_later, pack_later
from cuda_kernels.pieces import offsets_of
from gpm.engine.candidates import Candidates
from gpm.engine.depth_first import CACHE_LINE, SCRATCH_SHARE, Crew
from gpm.engine.query import Query
from gpm.engine.run import Expired

BYTES_PER_WORD = 12
MOST_LATER = 1 << 13  # more later neighbours than this, and a matrix is slower than a plain search
WIDTH_CLASSES = (64, 512, MOST_LATER)  # roots are launched by width, so that narrow ones get many workers


def is_clique(query: Query) -> bool:
    size = len(query.pattern)
    complete = query.template.adjacent[0].bit_count() == size - 1
    return size >= 3 and complete and len(query.members) == 1 and len(query.fits) == 1 and query.plain[0]


def clique_matches(candidates: Candidates) -> int | None:
    """Collective, on a whole graph where the role is certain. None if the kernel does not suit this graph."""
    run, backend, xp, graph = candidates.run, candidates.backend, candidates.xp, candidates.graph
    size, (low, high) = len(candidates.query.pattern), candidates.hull(1)
    if low == high:
        return 0
    starts, widths, lengths = (xp.zeros(graph.size, np.int64) for _ in range(3))
    later = Later(starts, widths, lengths, xp.empty(0, np.int32), xp.empty(0, np.int64))
    cost = 16 + graph.slots / graph.size
    backend.launch(measure_later, high - low, graph.rows, low, high, later, cost=cost)
    firsts = offsets_of(backend, lengths)
    packed, budget = int(firsts[-1]), int(run.memory * SCRATCH_SHARE)

    def words_for(width: int) -> int:
        return (width + size) * (width // 64 + 1) * (size > 3) + CACHE_LINE

    widest = int(widths.max())
    if widest > MOST_LATER or max(8 * words_for(widest), BYTES_PER_WORD * packed) > budget:
        return None
    later = Later(starts, widths, firsts, xp.empty(packed, np.int32), xp.empty(packed, np.int64))
    backend.launch(pack_later, high, graph.rows, later, cost=cost)
    bitmap = graph.size // 64 + 1 + CACHE_LINE
    bitmap *= run.tuning.scratch and BYTES_PER_WORD * bitmap * backend.workers <= budget
    total, narrowest = 0, size - 1
    classes = WIDTH_CLASSES if run.most_workers * 8 * words_for(widest) > budget else (widest,)
    for width in sorted({min(widest, width) for width in classes}):
        roots = xp.flatnonzero((widths >= narrowest) & (widths <= width))[::-1]
        roots = xp.ascontiguousarray(roots[run.comm.rank :: run.comm.size])
        narrowest = max(narrowest, width + 1)

        def allocate(workers: int, width: int = width, pieces: int = len(roots)) -> tuple[Crew, Matrices]:
            crew = Crew(run, workers, pieces)
            present, places = (xp.zeros((workers, bitmap), dtype) for dtype in (np.int64, np.uint16))
            bits = xp.empty((workers, words_for(width)), np.int64)
            return crew, Matrices(crew.status, present, places, bits)

        affordable = budget // (8 * words_for(width))
        crew, scratch = run.shrinking(allocate, max(1, min(backend.workers, len(roots), affordable)))
        arguments = count_cliques, graph.rows, later, size, roots, crew.control, scratch
        try:
            total += crew.finish(lambda crew=crew, arguments=arguments: crew.launch(*arguments)) or 0  # type: ignore[misc]
        except Expired as expired:
            expired.found += total
            raise
    return total
