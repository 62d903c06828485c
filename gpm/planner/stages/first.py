"""Where planning starts. `first_stage(goal).plan(context)` is the first plan, and names the next stage.

`joining` comes before it, and may take its place. A stage that finds nothing to do passes straight on to
the next, so every plan has a step.

    count, list, rank    Surrounding, Narrowing, CliquesOr, those of guessing.py, FilteringByNeighbours,
    (answering.py)       Unpruned; or if that does not pay or gives up:
                         PruningFirst, Placing, LocallyChecked, Choosing, Constraining, Constrained,
                         Answering. LocallyChecked and Surprised look for a search's rivals (rivals.py):
                         CountingByClasses (classes.py) and Summing (decomposing.py)

    prune                Surrounding, Narrowing, FilteringByNeighbours, SweepingFirst; or else:
    (certifying.py)      Checking, Placing, Certifying, Constraining, Sweeping,
                         CertifyingRoles

    estimate             Surrounding, Narrowing, FilteringByNeighbours, Estimating, Placing, and then
    (estimating.py)      Sampling and Counting in turn
"""

from gpm.planner.goals import Approximate, Goal, Listing, Support, Total
from gpm.planner.stages.answering import CliquesOr, PruningFirst, Unpruned
from gpm.planner.stages.certifying import Checking, SweepingFirst
from gpm.planner.stages.estimating import Estimating
from gpm.planner.stages.guessing import CountingPlainly, ListingByGuess
from gpm.planner.stages.preparing import FilteringByNeighbours, Narrowing, Surrounding
from gpm.planner.steps import Stage


def first_stage(goal: Goal) -> Stage:
    if isinstance(goal, Approximate):
        return Surrounding(Narrowing(FilteringByNeighbours(Estimating())))
    if isinstance(goal, Listing):  # where the filter pays, rows do not come easily
        guessing = ListingByGuess(goal, Unpruned(goal), PruningFirst(goal))
        return Surrounding(Narrowing(FilteringByNeighbours(guessing)))
    if not isinstance(goal, Support):
        sampled: Stage = FilteringByNeighbours(Unpruned(goal))
        if isinstance(goal, Total):
            sampled = CliquesOr(goal, CountingPlainly(sampled))
        return Surrounding(Narrowing(sampled))
    pruning = SweepingFirst() if goal.until == "exact" else Checking(goal.until)
    return Surrounding(Narrowing(FilteringByNeighbours(pruning)))
