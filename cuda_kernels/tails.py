"""Counts the ways to match *tail* vertices, whose neighbours are all matched, without listing them.

Each tail has a set of candidates. Vertices that the search has already used are dropped from its
size, and a polynomial in the sizes of the sets and of their intersections, by inclusion-exclusion,
gives the ways to pick different vertices for tails that could collide.
"""

from typing import Any

import numpy as np

from cuda_kernels import plan as P
from cuda_kernels import steps as S
from cuda_kernels.csr import Rows
from cuda_kernels.jit import Array, helper
from cuda_kernels.primitives import bit, load, lowest_bit, peek

OVERFLOW = -1
DEAD_END = 0


@helper
def set_size(rows: Rows, roles: Array, plan: P.Plan, me: S.Scratch, step: Array) -> Any:
    """The candidates of a tail set, each weighted by the wedge table if the step says so."""
    frame = me.frames[plan.levels]
    S.open_step(rows, roles, plan, me, step, frame)
    start, stop = frame[S.CURSOR], frame[S.STOP]
    care, must, weighed, needed = frame[S.CARE], frame[S.MUST], frame[S.SCREENED], step[P.ROLES]
    size = np.int64(0)
    if frame[S.SLOW] or (care != 0 and needed != 0) or (weighed != 0 and care | needed != 0):
        while True:
            vertex = S.next_fitting(rows, roles, plan, me, step, frame)
            if vertex < 0:
                return size
            size += load(me.table, vertex) if weighed else 1
    # The common cases have one test each, and no branch.
    if care:
        for slot in range(start, stop):
            size += peek(me.marks, load(rows.neighbours, slot)) & care == must
    elif weighed:
        for slot in range(start, stop):
            size += peek(me.table, load(rows.neighbours, slot))
    elif needed:
        for slot in range(start, stop):
            size += peek(roles, load(rows.neighbours, slot)) & needed == needed
    else:
        size = stop - start
    return size


@helper
def remembered_size(rows: Rows, roles: Array, plan: P.Plan, me: S.Scratch, step: Array, vertex: Any) -> Any:
    """A set that depends only on the root and on this vertex is measured once for all paths between them."""
    stamp = me.frames[0, S.VERTEX] + 1
    if step[P.REMEMBERED] and load(me.sizes, vertex) >> 32 == stamp:
        return load(me.sizes, vertex) & 0xFFFFFFFF
    size = set_size(rows, roles, plan, me, step)
    if step[P.REMEMBERED] and size >> 32 == 0:
        me.sizes[np.uint64(vertex)] = stamp << 32 | size
    return size


@helper
def share_of(rows: Rows, roles: Array, plan: P.Plan, me: S.Scratch, action: Array) -> Any:
    """What the vertex of a matched level adds to the size of a tail set."""
    step, vertex = plan.steps[action[P.SET]], me.frames[action[P.COLLIDER], S.VERTEX]
    low, high = S.bounds(me, step)
    if vertex < low or vertex >= high or (step[P.ROLES] and roles[vertex] & step[P.ROLES] != step[P.ROLES]):
        return 0
    unsure = action[P.UNSURE]
    plain = unsure & ~step[P.CODED]
    while plain:
        level = lowest_bit(plain)
        plain ^= bit(level)
        if S.is_marked(rows, plan.steps[level], me.frames[level], me.marks, 1):
            unsure ^= bit(level)
            if (load(me.marks, vertex) & plan.steps[level, P.MARK] != 0) != (
                step[P.PARENTS] & bit(level) != 0
            ):
                return 0
    if unsure and not S.links_hold(rows, plan, me, step, unsure, vertex, -1, -1):
        return 0
    return load(me.table, vertex) if step[P.TABLE] else 1


@helper
def times(weight: Any, factor: Any, modulus: Any) -> Any:
    """A product of weights, or OVERFLOW."""
    if modulus:
        return weight * (factor % modulus) % modulus
    return weight * factor if np.float64(weight) * factor < P.WEIGHT_LIMIT else OVERFLOW


@helper
def polynomial(plan: P.Plan, me: S.Scratch, at: Any, stop: Any) -> Any:
    """Evaluate `terms[at:stop]`, or return OVERFLOW."""
    total = np.int64(0)
    while at < stop:
        term, end = plan.terms[at], at + 2 + plan.terms[at + 1]
        bound = abs(np.float64(term))
        for place in range(at + 2, end):
            size = me.registers[plan.terms[place], 0]
            if plan.modulus:
                term = term * (size % plan.modulus) % plan.modulus
            else:
                bound *= size
                if bound >= P.WEIGHT_LIMIT:
                    return OVERFLOW
                term *= size
        total += term
        if abs(total) >= P.WEIGHT_LIMIT:
            return OVERFLOW
        at = end
    return total % plan.modulus if plan.modulus else total


@helper
def weigh_level(rows: Rows, roles: Array, plan: P.Plan, me: S.Scratch, depth: Any, weight: Any) -> Any:
    """Run the actions of a level just matched. Returns the new weight, DEAD_END or OVERFLOW."""
    step, frame = plan.steps[depth], me.frames[depth]
    if step[P.TABLE] == P.WEIGH:
        weight = times(weight, load(me.table, frame[S.VERTEX]), plan.modulus)
        if weight <= 0:
            return weight
    for index in range(step[P.FIRST_ACTION], step[P.LAST_ACTION]):
        action = plan.actions[index]
        source, culprits = action[P.SOURCE], action[P.CULPRITS]
        if action[P.OPERATION] == P.FACTOR:
            size = polynomial(plan, me, source, action[P.TARGET])
            weight = times(weight, size, plan.modulus) if size != OVERFLOW else OVERFLOW
            if weight == OVERFLOW:
                return weight
        else:
            size = me.registers[source, 0] if source >= 0 else 1
            if action[P.OPERATION] == P.SIZE:
                if size:
                    size = remembered_size(rows, roles, plan, me, plan.steps[action[P.SET]], frame[S.VERTEX])
            else:
                share = share_of(rows, roles, plan, me, action) if size else 0
                size -= share
                culprits = me.registers[source, 1] | (bit(action[P.COLLIDER]) if share else 0)
            me.registers[action[P.TARGET], 0] = size
            me.registers[action[P.TARGET], 1] = culprits
        if size < action[P.LEAST]:
            frame[S.BLAME] |= culprits & ~bit(depth)
            return DEAD_END
    return weight
