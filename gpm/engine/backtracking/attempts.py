"""The limits and the memory of one attempt to find witnesses. See cuda_kernels/backtracking/witnesses.py."""

from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backtracking.nogoods import NOGOOD_COLUMNS
from gpm.cuda_kernels.backtracking.witnesses import Attempt
from gpm.cuda_kernels.jit import Array
from gpm.engine.encoding.query import as_mask, as_masks
from gpm.engine.pruning.candidates import Candidates
from gpm.pattern.masks import mask_of
from gpm.planner import costs
from gpm.planner.orders.walks import Walk

NOGOODS_SHARE = 1 / 16  # of the budget
MOST_NOGOODS = 1 << 14  # of one worker, so that they stay in its cache
MOST_STEPS = 1 << 56


class Trial(NamedTuple):
    """What the caller of an attempt decides."""

    put_off: Array
    steps: int  # of all workers together
    learns: bool = False  # from nogoods


def _power_of_two(most: float) -> int:
    return 1 << max(1, int(most)).bit_length() - 1


def _leaves(walk: Walk) -> int:
    links = walk.subpattern.links
    return as_mask(
        mask_of(level for level, vertex in enumerate(walk.levels) if level and len(links[vertex]) == 1)
    )


def attempt_of(candidates: Candidates, walk: Walk, workers: int, trial: Trial | None) -> Attempt:
    """Without a trial, it puts nothing off."""
    xp, run, subpattern = candidates.xp, candidates.run, walk.subpattern
    trial = trial or Trial(xp.empty(0, np.uint8), 0)
    steps, plays, entries = min(trial.steps, MOST_STEPS), xp.empty(0, np.int64), 0
    if trial.learns:
        room = run.memory * NOGOODS_SHARE / (8 * NOGOOD_COLUMNS * workers)
        entries = _power_of_two(
            min(MOST_NOGOODS, run.backend.batch * 4 / workers, candidates.graph.slots, room)
        )
        if subpattern.injective:
            plays = run.backend.upload(as_masks([subpattern.roles[vertex] for vertex in walk.levels]))
    return Attempt(
        put_off=trial.put_off,
        effort=steps // costs.HARD_SEEDS,
        allowance=steps // min(costs.HARD_SEEDS, workers * candidates.holders.size),
        nogoods=xp.zeros((workers, entries, NOGOOD_COLUMNS), np.int64),
        leaves=_leaves(walk) if len(trial.put_off) and len(subpattern.seeds) == 1 else 0,
        plays=plays,
    )
