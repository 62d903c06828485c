"""Runs the plain backtracking of cuda_kernels/backtracking/plain.py, on a graph that one rank has whole."""

import numpy as np

from gpm.cuda_kernels.backtracking import plain as K
from gpm.engine.encoding.query import as_masks
from gpm.engine.execution import Impatient
from gpm.engine.pruning.candidates import Candidates
from gpm.planner.steps import CountPlainly


def plain_count(candidates: Candidates, step: CountPlainly) -> int:
    """The mappings. Raises Impatient at the work limit."""
    query, backend = candidates.query, candidates.backend
    vertices, most_steps, table = step.vertices, int(step.work_limit), list[int]()
    for vertex in vertices:
        role = query.role_of[vertex]
        table += candidates.low[role], candidates.high[role], step.parents[vertex]
    depths, roots = backend.upload(as_masks(table).reshape(len(vertices), -1)), table[K.HIGH] - table[K.LOW]
    scratch = backend.xp.empty((roots, len(vertices), K.FRAME_COLUMNS), np.int64)
    totals, injective = backend.upload(np.zeros(2, np.int64)), not query.semantics.homomorphic
    backend.launch(
        K.count_plainly, roots, candidates.graph.rows, depths, injective, most_steps, scratch, totals
    )
    mappings, steps = backend.download(totals).tolist()
    if steps > most_steps:
        raise Impatient
    return mappings
