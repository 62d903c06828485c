"""What work costs, in rough nanoseconds on one core, and the thresholds at which one way beats another.

None of these changes an answer. Sizes that suit a processor belong to its back end, and hard limits and
shares of the budget to the code that they bound.
"""

import math

from gpm.planner.tuning import Tuning

# Matching orders
OPEN_COST = 60.0  # to find a row's slice
SCAN_COST = 1.5  # per slot
MATCH_COST = 40.0  # per partial match
DROP_COST = 20.0  # to test a matched vertex against a tail set
TABLE_COST = 4.0  # per wedge
TALLIED_COST = 60.0  # to list a vertex of a match, and add it to its tally
TERM_COST = 300_000.0  # to plan and launch one more count
TOKEN_SLOWNESS = 4.0  # real over estimated cost, when tokens take a matching order
LATEST_ROW = 8.0  # scanning the latest vertex's row saves marking it, unless it is so many times longer
TREE_PENALTY = 16.0  # cycles fail sooner than trees, so they go first
TWINS_MARGIN = 10.0  # a search must cost so many times more than finding twins, to look for them
TWINS_GAIN = 1.2  # and they must make it so many times cheaper
LARGEST_TWINS_GAIN = 100.0  # of one depth
MOST_CORRECTIONS = 12  # terms that take collisions off a count by wedges
MOST_COPIES = 2**62  # of a match, to reckon with
MOST_MONOMIALS = 64  # terms of a count by tokens

# Decomposition
ROW_COST = 25.0  # to find a row's slice for an entry of a table,
FAR_ROW_COST, CACHED_SLOTS = 200.0, 1 << 22  # and in a graph of more slots than a cache holds
LOOK_COST, SCATTER_COST = 1.2, 2.0  # per slot, to read a table and to add to one
LOOKS_PER_SEARCH = 16.0
ENTRY_COST = 5.0  # to copy an entry, and later to clear it
OPERATION_COST, ROOT_COST = 30.0, 100.0
SWEEP_COST, BAG_COST = 60_000.0, 1_500_000.0  # to plan one and set it up
QUOTIENT_COST = 250_000.0  # to cut one into parts
PROGRAMMING_COST = 20_000.0  # per table of a bag's program
FEWEST_QUOTIENTS, MOST_QUOTIENTS = 120, 20_000  # to allow when a test forces it, and otherwise
MANY_QUOTIENTS = 200  # take so long to plan that quicker ways are tried first
BRIEF_STEPS = 2e6  # of a search that goes before its rivals
OVERTIME = 8.0  # a decomposition that is expected to take so many timeouts gives way to a lower bound
SAFELY_IN_TIME = 0.01  # of the timeout; a decomposition that costs less needs no lower bound before it
DECOMPOSING_SHARE = 0.1  # of a search's cost, to spend on planning one;
WORTH_DECOMPOSING, LEAST_DECOMPOSING = 1.2e7, 4e6  # but from the first cost on, at least the second
SEARCH_SURPRISE = 30.0  # how many times its estimate a search may turn out to cost
OVERRUN, LEAST_OVERRUN = 8.0, 4e8  # times its estimate, and in all, before a search is planned again
LONGEST_TRIED = 5e8  # unless it costs so much that a decomposition was well looked for
# Steps of a search, for each nanosecond of the decomposition that follows it if it gives up
RIVAL_STEPS, LOWER_BOUND_STEPS = 2.0, 0.01

# Counting by classes of twins
CLASSES_GAIN = 1.5  # of some role's twins, below which classes seldom merge
CLASSES_WORTHY_COST = 5e6
CLASS_STEPS = 0.5  # for each nanosecond of the way that follows if it gives up

# Planning itself
PLANNING_COST = 5_000.0  # per vertex and arm of one greedy matching order
PLANNING_SHARE = 0.05  # of the best cost so far
WORKERS_PER_PLANNER = 16  # more end a search so much sooner that it deserves less planning
MOST_PLANNING = 3e8
MOST_ORDERS = 200

# Searching without sampling
FEW_NEIGHBOURS = 2.0  # that a vertex is expected to have for one edge of the pattern
GUESSED_STEPS = 500_000
PLAIN_STEPS, PLAIN_ROOTS = 40_000, 2000  # a plain search takes about as long as planning another would
PLAIN_BYTES_PER_DEPTH = 32  # of each root

# Pruning first
SMALL_GRAPH = 200_000  # slots; pruning it costs less than deciding whether to
VERTEX_COST, SLOT_COST = 60.0, 12.0  # of local checking and compaction
ROLE_COST = 100_000.0  # to set them up
PRUNING_MARGIN, PRUNING_MARGIN_BY_TOKENS = 4.0, 2.0  # tokens cannot give up a search that proves long
STARTING_OVER_COST = 40.0  # per slot of a small graph, to give a search up and plan another
SPARE_SHARE = 0.6  # of the cost at which pruning pays, to spend on planning a decomposition that may spare it
STEPS_PER_ROW = 40  # of a listing whose matches come easily
STEPS_PER_WANTED_ROW, STEPS_PER_FOUND_ROW = 20, 300  # before such a listing gives up
HELD_BACK_BYTES = 1 << 25  # of a listing that may yet give up
LEAST_SAVING = 0.02  # of a search, however sound the sampled vertices look

# Starting from the rarest role
FEW_CANDIDATES = 50_000  # with fewer than this, one pass over all is quicker
RARE = 256  # the rarest role must have at most one in so many of the candidates
REACH_SHARE = 4  # give up once the slots followed reach a quarter of the candidates
BYTES_PER_FOLLOWED_SLOT = 64
DIAMOND_BYTES_PER_SLOT = 32

# Starting from the labels of neighbours
FEWEST_TO_FILTER = 100_000  # candidates, over all roles
FILTERED_DEGREE = 8  # on average; among hubs it saves little, and costs counts their quickest way

# Starting from the pattern's edge labels
WORTH_NARROWING = 0.4  # of the slots
NARROWED_RARITY = 16  # the rarest role must have at least one in so many of the vertices

# Non-local constraints and certification
CONSTRAINT_OVERHEAD = 1e6  # to plan a constraint and clean up after it
CONSTRAINT_MARGIN = 3.0
APPRAISING_SHARE = 0.04  # of a search's cost, to spend on constraints that turn out not to pay
LARGEST_REMAINING_COST = 1e300  # an estimate may be infinite
MATCHES_PER_WITNESS = 16  # how much of a search a witness is assumed to take
# Up to so many matches a slot, recording them all is cheaper than a witness for each slot.
SWEPT_DEPTH_FIRST, SWEPT_BY_TOKENS = 2.0, 0.5
SPARE_MATCHES = 1000
BEARABLE_FLOOD = 4000.0  # steps for each slot left, after which tokens give way to a search for witnesses

# Restarts to find witnesses on a whole graph.
FEWEST_RESTART_STEPS = 3e6  # that repay setting one up
FIRST_RESTART_SHARE = 0.25  # of the steps that would make every seed an easy one
RESTART_GROWTH = 5
HARD_SEEDS = 256  # one seed may take one part in so many of a restart's steps
SEEDS_PER_RESTART = 20_000  # to add to a role's, when choosing whose restart is next
TWINS_OVER_SYMMETRY = 1.5  # the gain at which twins are worth trying in place of breaking symmetry

# Placing
REPLICA_COPIES = 3  # while it is gathered
WORTH_REBALANCING = 1.25  # the fullest rank over the mean
FEWEST_SLOTS_TO_REBALANCE = 1 << 14

# Choices within a step, which rest on what it has just seen
RECHECK_SHARE = 4  # once a quarter as many changed as survive, waking costs more than checking all again
WORTH_COMPACTING = 0.8  # of the vertices left
WORTH_EXTRACTING = 0.125  # of the slots: above this, working in place is cheaper than the copy
FEW_SLOTS = 100_000  # are always worth extracting
LASTING_TIME_SLICE = 1 << 18  # a search that is given more has proved long enough to find slices in advance
VERTICES_PER_VISIT = 3  # a pass over all rows slices this many in the time of one random visit
FEWEST_VISITS = 4000  # to repay that pass's launch
WORTH_REMEMBERING = 16  # slots in the scan that a remembered size saves
WORTHWHILE_MERGE = 0.03  # aggregation that saves less than this share is tried only now and then
BLOOM_WORTHY_COST = 2e7
FILTER_WORDS_PER_SLOT = 4  # a root's filter is sent if it has at most so many for each slot that it filters,
FEWEST_FILTER_WORDS = 8  # and is not asked for unless that allows so many

# Pulling rows
SEEDS_TOGETHER = 4096  # searches with fewer seeds share their rounds with the next
HARD_SEEDS_TOGETHER = 512  # likewise in later restarts, where one role's witnesses spare the next much
FIRST_PAGE, FIRST_PAGE_IN_A_TREE = 512, 2  # slots, in the first restart; a tree closes no cycle in them
CHEAPLY_PULLED = 1 << 20  # slots; with fewer in all, short pages cost more in rounds than they save
LUCK_PER_DEPTH = 40  # the steps for which a search passes over missing rows
PLENTY_OF_SEARCHES = 512  # with fewer, a round costs more in latency than in work
PULLING_SLOWNESS = 8  # a step of such a search, over a step on a whole graph

# Estimates
FEW_MAPPINGS = 1_000_000  # deserve a try at counting them, however good the estimate is
BRIEF_SAMPLING = 5e7  # steps; an estimate that needs fewer leaves an exact count no turn
SAMPLING_STEP_COST = 3.0

# Scenarios
FEWEST_SHARERS = 3  # a core that fewer of a depth's searches contain would not repay its own
COMMONER = 64  # nor would one whose rarest label is so many times commoner than the pattern's
PLENTY = 4  # matches for each candidate, beyond which a core's solution rules out little


def overrun(cost: float) -> float:
    """What shows that a search's estimate was far too low."""
    return max(LEAST_OVERRUN, cost * OVERRUN)


def local_checking(candidates: float, slots_each: float) -> float:
    """Of one role."""
    return ROLE_COST + candidates * (VERTEX_COST + SLOT_COST * slots_each)


def finding_twins(slots: float, vertices: float, launch: float = 0) -> float:
    """`launch` is the work that a GPU could do in the time of one."""
    return 1e6 + 200.0 * launch + 10.0 * slots + 300.0 * min(slots, vertices)


def restart_steps(earlier_restarts: int, depths: float, tuning: Tuning) -> int:
    """For seeds whose matching orders have so many depths in all."""
    first = FEWEST_RESTART_STEPS / tuning.effort + depths * tuning.easy_steps * FIRST_RESTART_SHARE
    return max(1, int(first)) * RESTART_GROWTH**earlier_restarts


def hard_seeds_allowed(seeds: int) -> int:
    """On one rank's part of a graph. Once more are put off, another matching order is likely to be better."""
    return 32 + seeds // 64


def constraint_pays(cost: float, matches_per_candidate: float, remaining_cost: float) -> bool:
    """Whether a constraint promises to save more of the search to come than it costs."""
    failing = math.exp(-min(50.0, matches_per_candidate))
    return cost * CONSTRAINT_MARGIN + CONSTRAINT_OVERHEAD < failing * remaining_cost
