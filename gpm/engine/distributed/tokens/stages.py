"""Works out which columns a token needs at each level of a walk, and on which it may merge with others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.jit import Array
from gpm.engine.encoding.encode import Encoder
from gpm.engine.run import Run
from gpm.pattern.masks import bits


class Payload(NamedTuple):
    """What a flow's tokens carry."""

    meaning: int  # of their weights: WAYS or NOTHING
    outputs: int = 0  # the levels that must reach the end in all their variety
    screened: int = 0  # the levels that a screen applies to, which need the root's address


class Layout:
    """What the columns of a batch hold: levels, and WEIGHT, SEED or PENDING."""

    def __init__(self, run: Run, names: Sequence[int]) -> None:
        self.names = list(names)
        columns = np.full(T.LAYOUT_LENGTH, -1, np.int64)
        columns[self.names] = np.arange(len(names))
        self._columns = run.backend.upload(columns)
        self.uploaded = run.backend.upload(np.array(self.names, np.int64))

    def over(self, tokens: Array) -> T.TokenBatch:
        return T.TokenBatch(tokens, self._columns)


@dataclass
class TokenStage:
    """The tokens that have just matched one level."""

    made: Layout  # as written, perhaps with links pending
    kept: Layout  # once those are settled
    keys: Array | None  # the columns of `kept` on which tokens may merge, if any can
    folds: bool  # no later level needs this one's vertex
    idle_merges: int = 0


def stages_of(encoder: Encoder, payload: Payload) -> list[TokenStage]:
    """By level. They are made from the last, since a token keeps only what some later step consults."""
    run, partitioned = encoder.candidates.run, encoder.candidates.graph.comm.size > 1
    extras = [] if payload.meaning == T.NOTHING else [T.WEIGHT]
    if encoder.subpattern.seeds:
        extras.append(T.SEED)
    stages: list[TokenStage] = []
    needed = payload.outputs
    for level, step in reversed(list(enumerate(encoder.steps))):
        consulted = step[P.LINKED] | step[P.ABOVE] | step[P.BELOW] | step[P.DISTINCT]
        if payload.screened >> level & 1:
            consulted |= 1 << 0
        so_far = (2 << level) - 1
        made = kept = [*bits(needed & so_far), *extras]
        if level and partitioned and (remote := step[P.LINKED] ^ 1 << step[P.PIVOT]):
            made = [*dict.fromkeys([*kept, *bits(remote | 1 << level), T.PENDING])]

        keys = None
        forgets = (consulted | 1 << level) & ~needed
        if (
            run.tuning.aggregate and forgets and (T.SEED in extras or needed)
        ):  # else nothing tells tokens apart
            names = (T.SEED, *bits(needed))
            keys = run.backend.upload(np.array([i for i, name in enumerate(kept) if name in names], np.int64))
        folds = not needed >> level & 1 and (run.tuning.aggregate or not stages)
        stages.append(TokenStage(Layout(run, made), Layout(run, kept), keys, folds))
        needed |= consulted
    return stages[::-1]
