"""Counts every connected pattern of one size. Their decompositions have many parts in common."""

from dataclasses import replace

import pyarrow as pa

from gpm.engine.decomposition.parts import Cache
from gpm.engine.entry import Engine
from gpm.engine.execution import Execution, Expired
from gpm.engine.matching.answerer import Common
from gpm.engine.rows.counts import count_column
from gpm.pattern.census import Motifs
from gpm.planner.decomposition.sums import Memo


def census(engine: Engine, execution: Execution, size: int, induced: bool) -> pa.Table:
    """Collective. May raise Expired."""
    motifs, common, matches = Motifs(size, engine.dataset.directed), Common(Memo(), Cache()), []
    if execution.tuning.prune_first == "auto":  # a graph that is pruned for one pattern serves no other
        execution.tuning = replace(execution.tuning, prune_first="never")
    progress, execution.progress = execution.progress, None
    for done, pattern in enumerate(motifs.patterns):
        if progress is not None:
            progress(f"pattern {done + 1} of {len(motifs.patterns)}", done / len(motifs.patterns))
        execution.check()
        counted = engine.search(pattern, execution).count(common)
        if not counted.complete:
            raise Expired
        matches.append(counted.mappings // pattern.symmetry.order)
    matches = motifs.induced(matches) if induced else matches
    return pa.table(
        {
            "pattern": [str(pattern) for pattern in motifs.patterns],
            "name": pa.array(motifs.names, pa.string()),
            "matches": count_column(matches, max(matches)),
        }
    )
