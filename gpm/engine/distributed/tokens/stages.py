"""Works out which columns a token needs at each depth, and on which it may merge with others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels import tokens as T
from gpm.cuda_kernels.jit import Array
from gpm.engine.encoding.encode import Encoder
from gpm.engine.execution import Execution
from gpm.pattern.masks import bits


class Payload(NamedTuple):
    """What a flow's tokens carry."""

    meaning: int  # of their weights: WAYS or NOTHING
    outputs: int = 0  # the depths that must reach the end in all their variety
    filtered: int = 0  # the depths that a Bloom filter applies to, which need the root's address
    hurries: bool = False  # the first matches are wanted soon, and perhaps no others


class Layout:
    """What the columns of a batch hold: depths, and WEIGHT, SEED or PENDING."""

    def __init__(self, execution: Execution, names: Sequence[int]) -> None:
        self.names = list(names)
        columns = np.full(T.LAYOUT_LENGTH, -1, np.int64)
        columns[self.names] = np.arange(len(names))
        self._columns = execution.backend.upload(columns)
        self.uploaded = execution.backend.upload(np.array(self.names, np.int64))

    def over(self, tokens: Array) -> T.TokenBatch:
        return T.TokenBatch(tokens, self._columns)


@dataclass
class TokenStage:
    """The tokens that have just matched one depth."""

    made: Layout  # as written, perhaps with links pending
    kept: Layout  # once those are settled
    keys: Array | None  # the columns of `kept` on which tokens may merge, if any can
    folds: bool  # no later depth needs this one's vertex
    idle_merges: int = 0


def stages_of(encoder: Encoder, payload: Payload) -> list[TokenStage]:
    """By depth. They are made from the last, since a token keeps only what some later step consults."""
    execution, partitioned = encoder.candidates.execution, encoder.candidates.graph.comm.size > 1
    extras = [] if payload.meaning == T.NOTHING else [T.WEIGHT]
    if encoder.subpattern.seeds:
        extras.append(T.SEED)
    stages: list[TokenStage] = []
    needed = payload.outputs
    for depth, step in reversed(list(enumerate(encoder.steps))):
        consulted = step[P.LINKED] | step[P.ABOVE] | step[P.BELOW] | step[P.DISTINCT]
        if payload.filtered >> depth & 1:
            consulted |= 1 << 0
        so_far = (2 << depth) - 1
        made = kept = [*bits(needed & so_far), *extras]
        if depth and partitioned and (remote := step[P.LINKED] ^ 1 << step[P.PIVOT]):
            made = [*dict.fromkeys([*kept, *bits(remote | 1 << depth), T.PENDING])]

        keys = None
        forgets = (consulted | 1 << depth) & ~needed
        if (
            execution.tuning.aggregate and forgets and (T.SEED in extras or needed)
        ):  # else nothing tells tokens apart
            names = (T.SEED, *bits(needed))
            keys = execution.backend.upload(
                np.array([i for i, name in enumerate(kept) if name in names], np.int64)
            )
        folds = not needed >> depth & 1 and (execution.tuning.aggregate or not stages)
        stages.append(TokenStage(Layout(execution, made), Layout(execution, kept), keys, folds))
        needed |= consulted
    return stages[::-1]
