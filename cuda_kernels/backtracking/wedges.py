"""A root's *wedge table* holds, for every vertex, its number of two-step paths from the root.

A cycle then closes with one lookup, meeting in the middle. A path goes from the root through a *middle*
to a *far end*, which the last two steps of the plan describe.

A worker with private scratch builds the table when it needs it, in an array over all vertices. Otherwise
the tables of a batch of roots are built beforehand, once, by all workers: hash tables in one *pool*, each
sized by its root's wedges.
"""

from typing import Any

import numpy as np

from gpm.cuda_kernels import plan as P
from gpm.cuda_kernels.backtracking import state as S
from gpm.cuda_kernels.backtracking import workers as W
from gpm.cuda_kernels.csr import Rows, code_at, degree, row_slice
from gpm.cuda_kernels.jit import Array, helper, warp_kernel
from gpm.cuda_kernels.morsels import Morsels, item_of, part_of
from gpm.cuda_kernels.primitives import atomic_add, atomic_claim, bit, highest_bit, load, unsigned
from gpm.cuda_kernels.warp import lane, lanes, warp_sum

MIDDLE, FAR = -2, -1  # of the plan's steps

CLEARS_PER_WEDGE = 4  # clearing so many entries in a row costs as much as noting one that was touched
ENTRIES_PER_END = 2  # at least, in a hashed table
SCATTER = -0x61C8864680B583EB
PATHS = 0xFFFFFFFF  # an entry of the pool is 0, or its far end (plus one) << 32 | its paths


@helper
def kind_of(plan: P.KernelPlan, step: Array) -> Any:
    """Of the one link of the middle or the far end."""
    return unsigned(plan.links[unsigned(step[P.FIRST_LINK]), P.KIND])


@helper
def middle_slots(rows: Rows, plan: P.KernelPlan, root: Any) -> tuple[Any, Any]:
    low, high = P.root_bounds(plan.steps[MIDDLE], root)
    return row_slice(rows, root, low, high)


@helper
def leads_to_middle(rows: Rows, roles: Array, plan: P.KernelPlan, slot: Any) -> bool:
    middle = plan.steps[MIDDLE]
    if not P.has_roles(roles, load(rows.neighbours, slot), middle[P.ROLES]):
        return False
    return load(plan.fits[kind_of(plan, middle)], code_at(rows, slot)) != 0


@helper
def clear_own_table(plan: P.KernelPlan, me: S.Worker) -> None:
    if me.status[S.TOUCHED] < 0:
        for end in range(plan.steps[FAR][P.LOW], plan.steps[FAR][P.HIGH]):
            me.table[unsigned(end)] = 0
    for entry in range(me.status[S.TOUCHED]):
        me.table[unsigned(load(me.touched, entry))] = 0


@helper
def build_own_table(rows: Rows, roles: Array, plan: P.KernelPlan, me: S.Worker) -> None:
    clear_own_table(plan, me)
    root, far = S.vertex_at(me, 0), plan.steps[FAR]
    fitting, coded = plan.fits[kind_of(plan, far)], far[P.CODED]
    first, last = middle_slots(rows, plan, root)
    low, high = P.root_bounds(far, root)
    touched = work = fetched = 0
    for slot in range(first, last):
        if slot >= fetched:
            fetched = P.fetch_rows(rows, plan, far[P.CUTS], slot, last)
        if not leads_to_middle(rows, roles, plan, slot):
            continue
        start, stop = P.step_slice(rows, plan, far, load(rows.neighbours, slot), low, high)
        work += stop - start
        if work * CLEARS_PER_WEDGE > far[P.HIGH] - far[P.LOW] and not coded:
            touched = -1
            for onward in range(start, stop):
                me.table[unsigned(load(rows.neighbours, onward))] += 1
            continue
        for onward in range(start, stop):
            if coded and not fitting[code_at(rows, onward)]:
                continue
            end = load(rows.neighbours, onward)
            paths = load(me.table, end)
            me.table[unsigned(end)] = paths + 1
            me.touched[unsigned(touched)] = end  # always written and seldom kept, to save a branch
            touched += 1 if paths == 0 else 0
    me.status[S.TABLED] = root + 1
    me.status[S.TOUCHED] = touched
    W.spend(me.status, work)


@helper
def first_probe(end: Any) -> Any:
    """Four consecutive vertices share a sector, since the ends of a sorted row are often close."""
    return (((end >> 2) * np.int64(SCATTER)) >> 32) ^ (end & 3)


@warp_kernel
def measure_tables(i: int, rows: Rows, plan: P.KernelPlan, roots: Array, wedges: Array, sizes: Array) -> None:
    """A bound on a root's wedges, and the entries of its hashed table: a power of two."""
    root = load(roots, i)
    start, stop = middle_slots(rows, plan, root)
    found = np.int64(0)
    for slot in range(start + lane(), stop, lanes()):
        found += degree(rows, load(rows.neighbours, slot))
    low, high = P.root_bounds(plan.steps[FAR], root)
    wedges[i] = found = warp_sum(found)
    ends = max(1, min(found, high - low))
    sizes[i] = bit(highest_bit(ends * ENTRIES_PER_END - 1) + 1)


@helper
def add_path(pool: Array, start: Any, mask: Any, end: Any) -> None:
    probe, stride = first_probe(end), 0
    while True:
        place = start + (probe & mask)
        entry = atomic_claim(pool, place, (end + 1) << 32 | 1)
        if entry == 0 or entry >> 32 == end + 1:
            break
        stride += 1
        probe += stride  # growing strides visit every entry of a table whose size is a power of two
    if entry != 0:
        atomic_add(pool, place, 1)


@warp_kernel
def fill_tables(
    i: int,
    rows: Rows,
    roles: Array,
    plan: P.KernelPlan,
    roots: Array,
    morsels: Morsels,
    starts: Array,
    pool: Array,
) -> None:
    """Add the wedges through one morsel of a root's middles to its table, which begins at `starts[root]`."""
    item = item_of(morsels, i)
    root, far, table = load(roots, item), plan.steps[FAR], load(starts, item)
    mask = load(starts, item + 1) - table - 1
    first, last = middle_slots(rows, plan, root)
    first, last = part_of(morsels, i, first, last)
    low, high = P.root_bounds(far, root)
    fitting, coded = plan.fits[kind_of(plan, far)], far[P.CODED]
    for slot in range(first, last):
        if leads_to_middle(rows, roles, plan, slot):
            start, stop = P.step_slice(rows, plan, far, load(rows.neighbours, slot), low, high)
            for onward in range(start + lane(), stop, lanes()):
                if not coded or load(fitting, code_at(rows, onward)):
                    add_path(pool, table, mask, load(rows.neighbours, onward))


@helper
def has_own_table(me: S.Worker) -> bool:
    return lanes() == 1 and len(me.table) > 0


@helper
def has_table(rows: Rows, roles: Array, plan: P.KernelPlan, me: S.Worker) -> bool:
    """Whether this root's table is there. A worker builds its own once the root has proved costly."""
    if not has_own_table(me):
        return me.status[S.TABLE_MASK] != 0
    root = S.vertex_at(me, 0)
    if me.status[S.TABLED] != root + 1:
        if me.status[W.WORK] - me.status[S.ROOT_WORK] < plan.table_delay * degree(rows, root):
            return False
        build_own_table(rows, roles, plan, me)
    return True


@helper
def paths_to(me: S.Worker, end: Any) -> Any:
    if has_own_table(me):
        return load(me.table, end)
    start, mask = me.status[S.TABLE_START], me.status[S.TABLE_MASK]
    probe, stride = first_probe(end), 0
    while True:
        entry = load(me.pool, start + (probe & mask))
        if entry == 0 or entry >> 32 == end + 1:
            return entry & PATHS
        stride += 1
        probe += stride
