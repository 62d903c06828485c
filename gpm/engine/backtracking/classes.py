"""Runs cuda_kernels/backtracking/classes.py. The classes are found where the graph is; the host counts."""

from typing import NamedTuple

import numpy as np

from gpm.cuda_kernels.backends.cpu import ONE_THREAD
from gpm.cuda_kernels.backtracking import classes as K
from gpm.cuda_kernels.backtracking.twins import FIELD_BITS
from gpm.engine.backtracking.workers import TIME_SLICE_GROWTH, pool_bytes
from gpm.engine.execution import Impatient, Stopped
from gpm.engine.matching.exact import Residues, residues_for
from gpm.engine.pruning.candidates import Candidates
from gpm.engine.pruning.twins import are_firsts
from gpm.partition.arrays.basics import expand

WORDS_PER_STATE, MOST_WORDS, BYTES_PER_WORD = 32, 1 << 26, 9  # of the memo, with its places
NO_SLOT = -1


class _ClassGraph(NamedTuple):
    sizes: np.ndarray
    roles: np.ndarray
    codes: np.ndarray  # [classes, classes]: of the slot between two different vertices of theirs


def _class_graph(candidates: Candidates) -> _ClassGraph:
    backend, xp, graph, alive = candidates.backend, candidates.xp, candidates.graph, candidates.alive()
    sets = candidates.twins[alive] >> 2 * FIELD_BITS
    _, firsts, classes, sizes = xp.unique(xp.where(sets > 0, sets, ~alive), True, True, True)
    firsts, class_of = alive[firsts], xp.full(graph.size, len(sizes))  # one more, for those without a role
    class_of[alive] = classes
    sources, slots = expand(graph.rows.offsets, firsts, backend)
    codes = xp.full((len(sizes), len(sizes) + 1), NO_SLOT, np.int32)
    codes[sources, class_of[graph.rows.neighbours[slots]]] = (
        graph.rows.codes[slots] if len(graph.rows.codes) else 0
    )
    return _ClassGraph(*map(backend.download, (sizes, candidates.roles[firsts], codes[:, :-1])))


def _encoded(candidates: Candidates, graph: _ClassGraph, primes: list[int]) -> K.Classes:
    query, count = candidates.query, len(graph.sizes)
    links = np.zeros((len(query.kinds), len(query.role_of)), np.int64)
    for vertex, row in enumerate(query.subpattern.links):
        for other, own in row.items():
            links[[link.kind for link in own], vertex] |= 1 << other
    required = np.arange(len(query.kinds))[:, None] < query.required_kinds
    fits = np.zeros((len(query.kinds), count, -(-count // 64) * 64), np.bool_)
    fits[:, :, :count] = np.concatenate([query.fits, ~required], axis=1)[:, graph.codes]
    alone = np.flatnonzero(graph.sizes == 1)
    fits[:, alone, alone] = required  # never read for such a class, but it lets it merge into a clique
    return K.Classes(np.packbits(fits, 2, "little").view(np.int64), links, np.array(primes, np.int64))


def _stack(candidates: Candidates, graph: _ClassGraph, primes: int) -> K.Stack:
    role_of = candidates.query.role_of
    depths, count = 2 * len(role_of) + 2, len(graph.sizes)
    stack = K.Stack(*(np.zeros((depths, width), np.int64) for width in (K.FRAME_COLUMNS, count, primes)))
    plays = sum((graph.roles >> role & 1) << vertex for vertex, role in enumerate(role_of))
    stack.entries[0] = plays << K.PLAYS_SHIFT | np.arange(count) << K.SIZE_BITS | graph.sizes
    stack.frames[0, [K.LENGTH, K.LEFT, K.VERTEX, K.CURSOR]] = count, (1 << len(role_of)) - 1, -1, 1
    stack.counts[0] = 1
    return stack


def has_few_classes(candidates: Candidates) -> bool:
    """Whether the kernel's entries have room for the problem."""
    alive, fits = candidates.alive(), len(candidates.query.role_of) <= K.PATTERN_BITS
    if not (fits and candidates.graph.comm.size == 1 and len(alive) < 1 << K.SIZE_BITS):
        return False
    return int(candidates.xp.count_nonzero(are_firsts(candidates.twins, alive))) <= 1 << K.CLASS_BITS


def _scratch(classes: K.Classes, words: int) -> tuple[K.Groups, K.Memo]:
    kinds, count, width = classes.fits.shape
    shapes = count, count, (count, width), (count, kinds, width), count, K.BUCKETS
    places = np.zeros(2 << (words // WORDS_PER_STATE).bit_length(), np.int32)
    return K.Groups(*(np.zeros(shape, np.int64) for shape in shapes)), K.Memo(
        places, np.empty(words, np.int64)
    )


def _counted_so_far(stack: K.Stack, depth: int, residues: Residues) -> int:
    count = 0
    for frame, entries, counts in reversed(list(zip(*stack, strict=True))[: depth + 1]):
        own, cursor = residues.number(counts.tolist()), frame[K.CURSOR]
        if frame[K.VERTEX] >= 0:
            count = own + count * (int(entries[cursor - 1]) & (1 << K.SIZE_BITS) - 1)
        else:  # the second factor is unknown until it is begun
            count *= own if cursor == 2 else 0
    return count


def count_by_classes(candidates: Candidates, work_limit: float) -> int:
    """Collective, but each rank does it all. The mappings. Raises Impatient at the limit or the budget's."""
    execution, graph, residues = candidates.execution, _class_graph(candidates), residues_for(candidates)
    classes = _encoded(candidates, graph, residues.primes)
    stack = _stack(candidates, graph, len(residues.primes))
    scratch = _scratch(classes, int(min(MOST_WORDS, pool_bytes(execution) // BYTES_PER_WORD, work_limit)))
    status, time_slice = np.zeros(K.STATUS_LENGTH, np.int64), ONE_THREAD.first_time_slice
    status[K.STORED] = 1
    try:
        while status[K.DEPTH] >= 0:
            execution.check()
            most_steps = int(min(work_limit, status[K.STEPS] + time_slice))
            ONE_THREAD.launch(
                K.count_by_classes, 1, classes, stack, *scratch, status, most_steps, cost=time_slice
            )
            if status[K.DEPTH] >= 0 and not most_steps <= status[K.STEPS] < int(work_limit):
                raise Impatient
            time_slice = min(ONE_THREAD.time_slice, time_slice * TIME_SLICE_GROWTH)
    except Stopped as stopped:
        stopped.found = _counted_so_far(stack, status[K.DEPTH], residues)
        raise
    return residues.number(stack.counts[0].tolist())
