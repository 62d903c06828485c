"""A search plan as kernels read it: a few small tables, so that a new pattern compiles nothing.

A *depth* is a subpattern vertex in search order; masks of depths say which earlier ones a step must
meet or avoid. A *step* describes the candidates of a depth, or of a *tail set* that is only counted.
"""

from typing import Any, NamedTuple

from gpm.cuda_kernels.csr import Rows, narrowed, row_slice
from gpm.cuda_kernels.jit import Array, helper
from gpm.cuda_kernels.primitives import load, prefetch

# Columns of `KernelPlan.steps`.
LOW, HIGH = 0, 1  # candidates lie among the local vertices [LOW, HIGH)
ROLES = 2  # roles that a candidate must all have; 0 if every vertex of the range has them
PIVOT = 3  # the depth whose row is scanned
PARENTS = 4  # depths that it must be adjacent to
LINKED = 5  # those, and the depths that it must not be adjacent to
CODED = 6  # linked depths where the slot's code matters
FIRST_LINK, LAST_LINK = 7, 8  # its rows of `KernelPlan.links`
BELOW, ABOVE = 9, 10  # depths whose vertices bound it, to break symmetry
DISTINCT = 11  # depths that it could equal, but must not
RESERVE = 12  # slots at the end of the slice that later depths need
TABLE = 13  # Filter or WEIGH candidates by the wedge table; 0 for neither
MARK = 14  # the bit that marks this depth's neighbours; 0 for none
MARK_LOW, MARK_HIGH = 15, 16  # only neighbours in this range are ever tested
FIRST_ACTION, LAST_ACTION = 17, 18  # rows of `KernelPlan.actions` to run once the depth is matched
CONFIRMS = 19  # the role that a witness confirms at this depth, as a mask
CUTS = 20  # add the pivot's vertex to get its entry of `KernelPlan.cuts`; or UNCUT
AHEAD = 21  # the CUTS of a later step that scans this depth's row, to prefetch it; or UNCUT
REMEMBERED = 22  # whether this tail set's sizes are kept in the scratch
TIME_SLICE = 23  # that a depth-first search spends on each vertex of this depth, apart from scanning
STEP_COLUMNS = 24

UNCUT = -(1 << 62)
CUT_BITS = 24  # of a slice's length

FETCH_BURST = 12

FILTER, WEIGH = 1, 2

# Columns of `KernelPlan.links`: the earlier depth, and the kind of pair as seen from it.
DEPTH, KIND = 0, 1

# Columns of `KernelPlan.actions`, which count tails in registers.
OPERATION, SET, SOURCE, TARGET, COLLIDER, UNSURE, LEAST, CULPRITS = range(8)
SIZE = 0  # TARGET = the size of SET, or 0 at once if SOURCE, a superset's register, is 0
DROP = 1  # TARGET = SOURCE less the vertex of depth COLLIDER, if it passes its links to UNSURE depths
FACTOR = 2  # multiply the weight by the polynomial `terms[SOURCE:TARGET]`

WEIGHT_LIMIT = 1 << 62  # a weight that might reach this raises the overflow flag


class Action(NamedTuple):
    """One row of `KernelPlan.actions`, as the host writes it."""

    operation: int
    set: int = 0
    source: int = -1
    target: int = 0
    collider: int = 0
    unsure: int = 0
    least: int = 0
    culprits: int = 0


class KernelPlan(NamedTuple):
    """The tables of one matching order."""

    steps: Array  # int64[depths + sets (+ 2 for the wedge table's middle and far end), STEP_COLUMNS]
    links: Array  # int64[links, 2]
    actions: Array  # int64[actions, 8]
    terms: Array  # int64: per term its coefficient, its number of registers, and those
    fits: Array  # uint8[kinds, codes]: whether a slot with this code may join a pair of this kind
    reverse: Array  # int64[kinds]: the same kind, seen from the other end
    cuts: Array  # int64: slices of rows found in advance, each its start << CUT_BITS | its length
    required_kinds: int  # the kinds below this one need a slot; the others forbid some
    depths: int
    table_delay: int  # steps per slot of the root to spend before a filtering table is worth building
    modulus: int  # weights are reduced by this prime; 0 for exact weights


@helper
def step_slice(rows: Rows, plan: KernelPlan, step: Array, pivot: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The pivot's slots in [low, high), which is within the step's range."""
    if step[CUTS] == UNCUT:
        return row_slice(rows, pivot, low, high)
    cut = load(plan.cuts, step[CUTS] + pivot)
    start = cut >> CUT_BITS
    stop = start + (cut & ((1 << CUT_BITS) - 1))
    if step[ABOVE] | step[BELOW]:
        return narrowed(rows, start, stop, low, high)
    return start, stop


@helper
def root_bounds(step: Array, root: Any) -> tuple[Any, Any]:
    """A step's range of vertices, narrowed if it must lie above or below the root."""
    low = max(step[LOW], root + 1) if step[ABOVE] & 1 else step[LOW]
    high = min(step[HIGH], root) if step[BELOW] & 1 else step[HIGH]
    return low, high


@helper
def has_roles(roles: Array, vertex: Any, needed: Any) -> bool:
    return needed == 0 or load(roles, vertex) & needed == needed


@helper
def fetch_rows(rows: Rows, plan: KernelPlan, cuts: Any, start: Any, stop: Any) -> Any:
    """Prefetch the rows of the next few neighbours, so that their misses overlap. Returns how far it got."""
    stop = min(stop, start + FETCH_BURST)
    while start < stop:
        vertex = load(rows.neighbours, start)
        first = load(rows.offsets, vertex) if cuts == UNCUT else load(plan.cuts, cuts + vertex) >> CUT_BITS
        prefetch(rows.neighbours, first)
        start += 1
    return stop
