"""The limits and the memory of one attempt to find witnesses. See cuda_kernels/depth_first/witnesses.py."""

from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.depth_first.dead_ends import DEAD_END_COLUMNS
from gpm.cuda_kernels.depth_first.guides import Guides
from gpm.cuda_kernels.depth_first.witnesses import Attempt
from gpm.cuda_kernels.jit import Array
from gpm.engine.candidates import Candidates
from gpm.engine.query import as_mask, as_masks
from gpm.pattern.masks import mask_of
from gpm.pattern.plans import costs
from gpm.pattern.plans.walks import Walk

GUIDES_SHARE = DEAD_ENDS_SHARE = 1 / 16  # of the budget
MOST_GUIDES = 1 << 17
MOST_DEAD_ENDS = 1 << 14  # of one worker, so that they stay in its cache
MOST_STEPS = 1 << 56


class Trial(NamedTuple):
    """What the caller of an attempt decides."""

    put_off: Array
    steps: int  # of all workers together
    guides: Guides | None = None  # with them, it also learns from dead ends


def _power_of_two(most: float) -> int:
    return 1 << max(1, int(most)).bit_length() - 1


def new_guides(candidates: Candidates) -> Guides:
    """None so far: each is a row of vertices that no graph has."""
    xp, size, vertices = candidates.xp, len(candidates.query.pattern), candidates.graph.size
    room = candidates.run.memory * GUIDES_SHARE / 8  # in entries of each array
    witnesses = xp.full((_power_of_two(min(MOST_GUIDES, 4 * vertices, room / size)), size), -1, np.int32)
    latest = xp.zeros(_power_of_two(min(2 * vertices * size, witnesses.size, room)), np.int32)
    return Guides(witnesses, latest, xp.empty(0, np.int64))


def _leaves(walk: Walk) -> int:
    links = walk.template.links
    return as_mask(
        mask_of(level for level, vertex in enumerate(walk.levels) if level and len(links[vertex]) == 1)
    )


def attempt_of(candidates: Candidates, walk: Walk, workers: int, trial: Trial | None) -> Attempt:
    """Without a trial, it puts nothing off."""
    xp, run, template = candidates.xp, candidates.run, walk.template
    trial = trial or Trial(xp.empty(0, np.uint8), 0)
    steps, nothing = min(trial.steps, MOST_STEPS), xp.empty(0, np.int64)
    guides, plays, entries = Guides(xp.empty((0, 0), np.int32), xp.empty(0, np.int32), nothing), nothing, 0
    if trial.guides is not None:
        guides = trial.guides._replace(columns=run.backend.upload(np.array(walk.levels, np.int64)))
        room = run.memory * DEAD_ENDS_SHARE / (8 * DEAD_END_COLUMNS * workers)
        entries = _power_of_two(
            min(MOST_DEAD_ENDS, run.backend.batch * 4 / workers, candidates.graph.slots, room)
        )
        if template.injective:
            plays = run.backend.upload(as_masks([template.roles[vertex] for vertex in walk.levels]))
    return Attempt(
        put_off=trial.put_off,
        effort=steps // costs.HARD_SEEDS,
        allowance=steps // min(costs.HARD_SEEDS, workers * candidates.holders.size),
        guides=guides,
        dead_ends=xp.zeros((workers, entries, DEAD_END_COLUMNS), np.int64),
        leaves=_leaves(walk) if len(trial.put_off) and len(template.seeds) == 1 else 0,
        plays=plays,
    )
