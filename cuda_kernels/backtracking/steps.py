"""Finds the candidates of one step of a depth-first search, in a graph that is all on this rank.

Candidates are a slice of one matched neighbour's row, which a worker's lanes share out. Adjacency to the
other matched vertices is a binary search, or a look at the marks.
"""

from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.backtracking.marks import SEARCHES_PER_MARK, is_marked
from gpm.cuda_kernels.backtracking.wedges import has_table, paths_to
from gpm.cuda_kernels.csr import Rows, code_at, degree, find_slot, row_slice
from gpm.cuda_kernels.jit import Array, helper, kernel
from gpm.cuda_kernels.primitives import bit, load, lowest_bit, unsigned
from gpm.cuda_kernels.warp import ballot, lane, lanes, rounds, sync_lanes

SHORT_SLICE = 32
SHORTER_ROW = 12  # with marks, another parent's row must be this much shorter to be scanned instead


class Tests(NamedTuple):
    """What a slot of a step must pass. See the columns of a frame."""

    scanned: Any
    care: Any
    must: Any
    slow: Any
    by_wedges: bool


@helper
def bounds(me: S.Worker, step: Array) -> tuple[Any, Any]:
    """The step's range of vertices, narrowed by the depths that it must lie above and below."""
    low, high, depths = step[P.LOW], step[P.HIGH], step[P.ABOVE] | step[P.BELOW]
    while depths:
        depth = lowest_bit(depths)
        depths ^= bit(depth)
        if step[P.ABOVE] & bit(depth):
            low = max(low, S.vertex_at(me, depth) + 1)
        if step[P.BELOW] & bit(depth):
            high = min(high, S.vertex_at(me, depth))
    return low, high


@helper
def slots_to_scan(rows: Rows, plan: P.KernelPlan, me: S.Worker, step: Array) -> tuple[Any, Any, Any]:
    """The depth whose row is scanned, which is the pivot unless another is shorter, and the slots."""
    low, high = bounds(me, step)
    scanned = step[P.PIVOT]
    start, stop = P.step_slice(rows, plan, step, S.vertex_at(me, scanned), low, high)
    others, margin = step[P.PARENTS] ^ bit(scanned), SHORTER_ROW if lanes() == 1 else 1
    while others and stop - start > SHORT_SLICE:
        depth = lowest_bit(others)
        others ^= bit(depth)
        if degree(rows, S.vertex_at(me, depth)) * margin < stop - start:
            scanned = depth
            start, stop = row_slice(rows, S.vertex_at(me, depth), low, high)
    return scanned, start, max(start, stop - step[P.RESERVE])


@helper
def choose_tests(
    rows: Rows, roles: Array, plan: P.KernelPlan, me: S.Worker, step: Array, scanned: Any, slots: Any
) -> Tests:
    """How to test so many slots. This pays for them, and makes the marks and the table if they repay it."""
    care, must, slow = np.int64(0), np.int64(0), step[P.CODED]
    others = step[P.LINKED] ^ bit(scanned)
    if lanes() > 1:
        slow |= others
    while lanes() == 1 and others and slots > 0:
        depth = lowest_bit(others)
        others ^= bit(depth)
        mark = plan.steps[unsigned(depth)][P.MARK]
        if not is_marked(rows, plan, me, depth, slots):
            slow |= bit(depth)
        elif step[P.PARENTS] & bit(depth):
            care |= mark
            must |= mark
        elif not slow & bit(depth):
            care |= mark
    by_wedges = step[P.TABLE] != 0 and slots > 0 and has_table(rows, roles, plan, me)
    W.spend(me.status, rounds(slots) * (SEARCHES_PER_MARK if slow else 1))
    return Tests(scanned, care, must, slow, by_wedges)


@helper
def open_slots(
    rows: Rows,
    roles: Array,
    plan: P.KernelPlan,
    me: S.Worker,
    depth: Any,
    scanned: Any,
    start: Any,
    stop: Any,
) -> None:
    """Set a depth's frame to slots that it must try, and to the tests that they must pass."""
    step, frame = plan.steps[unsigned(depth)], me.frames[unsigned(depth)]
    tests = choose_tests(rows, roles, plan, me, step, scanned, stop - start)
    sync_lanes()
    frame[S.CURSOR] = start
    frame[S.STOP] = stop
    frame[S.SCANNED] = scanned
    frame[S.SLOW] = tests.slow
    frame[S.BY_WEDGES] = tests.by_wedges
    frame[S.CONFLICTS] = step[P.LINKED] | step[P.ABOVE] | step[P.BELOW] | (bit(0) if tests.by_wedges else 0)
    if lanes() > 1:
        frame[S.TESTED] = S.NONE_TESTED
    else:
        frame[S.CARE] = tests.care
        frame[S.MUST] = tests.must
        few_pass = tests.by_wedges or tests.care | tests.slow != 0
        frame[S.FETCHED] = stop if few_pass else start


@helper
def link_holds(rows: Rows, plan: P.KernelPlan, kind: Any, slot: Any) -> bool:
    """Whether a slot, or its absence (-1), satisfies a kind of pair."""
    if slot < 0:
        return kind >= plan.required_kinds
    return load(plan.fits[unsigned(kind)], code_at(rows, slot)) != 0


@helper
def links_hold(
    rows: Rows,
    plan: P.KernelPlan,
    me: S.Worker,
    step: Array,
    depths: Any,
    vertex: Any,
    scanned: Any,
    slot: Any,
) -> bool:
    """Check a vertex's links to `depths`. That to depth `scanned` is known to be at `slot`."""
    plain, parents = depths & ~step[P.CODED], step[P.PARENTS]
    depths ^= plain
    while plain:
        depth = lowest_bit(plain)
        plain ^= bit(depth)
        if (find_slot(rows, S.vertex_at(me, depth), vertex) >= 0) != (parents & bit(depth) != 0):
            return False
    if depths:
        for index in range(step[P.FIRST_LINK], step[P.LAST_LINK]):
            link = plan.links[unsigned(index)]
            if depths & bit(link[P.DEPTH]):
                earlier = S.vertex_at(me, link[P.DEPTH])
                found = slot if link[P.DEPTH] == scanned else find_slot(rows, earlier, vertex)
                if not link_holds(rows, plan, link[P.KIND], found):
                    return False
    return True


@helper
def weight_of_slot(
    rows: Rows,
    roles: Array,
    plan: P.KernelPlan,
    me: S.Worker,
    step: Array,
    tests: Tests,
    needed: Any,
    slot: Any,
) -> Any:
    """0 unless the slot leads to a candidate with the `needed` roles; then its wedges if filtered, or 1."""
    vertex = load(rows.neighbours, slot)
    if lanes() == 1 and tests.care and load(me.marks, vertex) & tests.care != tests.must:
        return np.int64(0)
    weight = paths_to(me, vertex) if tests.by_wedges else np.int64(1)
    if weight == 0 or not P.has_roles(roles, vertex, needed):
        return np.int64(0)
    if tests.slow and not links_hold(rows, plan, me, step, tests.slow, vertex, tests.scanned, slot):
        return np.int64(0)
    return weight


@helper
def tests_of(frame: Array) -> Tests:
    return Tests(frame[S.SCANNED], frame[S.CARE], frame[S.MUST], frame[S.SLOW], frame[S.BY_WEDGES] != 0)


@helper
def next_fitting(
    rows: Rows, roles: Array, plan: P.KernelPlan, me: S.Worker, step: Array, frame: Array
) -> Any:
    """Advance a frame to its next candidate with the right roles and links, or return -1."""
    slot, stop, needed = frame[S.CURSOR], frame[S.STOP], step[P.ROLES]
    tests, passed = tests_of(frame), np.int64(0)
    if lanes() > 1:
        passed = frame[S.TESTED]
        if passed & (passed - 1) == 0:  # only the bit after the last slot seen
            slot += lowest_bit(passed)
            passed = np.int64(0)
    while passed == 0:
        if slot >= stop:
            return -1
        own = slot + lane()
        passed = ballot(own < stop and weight_of_slot(rows, roles, plan, me, step, tests, needed, own) != 0)
        if passed:
            passed |= bit(lanes())
        else:
            slot += lanes()
    skipped = lowest_bit(passed) if lanes() > 1 else 0
    sync_lanes()
    frame[S.CURSOR] = slot + skipped + 1
    if lanes() > 1:
        frame[S.TESTED] = passed >> (skipped + 1)
    return load(rows.neighbours, slot + skipped)


@kernel
def measure_roots(
    i: int, rows: Rows, plan: P.KernelPlan, step_index: int, roots: Array, lengths: Array
) -> None:
    """How many slots of a root's row a step has to scan."""
    root = load(roots, i)
    low, high = P.root_bounds(plan.steps[unsigned(step_index)], root)
    start, stop = row_slice(rows, root, low, high)
    lengths[i] = stop - start
