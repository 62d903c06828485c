"""Where planning starts. `first_stage(question).plan(facts)` is the first plan, and names the next stage.

A stage that finds nothing to do passes straight on to the next, so every plan has a step.

    count, list, rank    Surrounding, Narrowing, CliquesOr, Guessing, Sifting, Unpruned;
    (answering.py)       or if that does not pay or gives up:
                         PruningFirst, Placing, LocallyChecked, Constraining, Constrained, Answering;
                         or in place of a search, Summing (decomposing.py)

    prune                Surrounding, Narrowing, Sifting, SweepingFirst; or if that does not pay or gives up:
    (certifying.py)      Checking, Placing, Certifying, Constraining, Sweeping,
                         CertifyingEasily (on partitions), CertifyingRoles
"""

from gpm.pattern.plans.answering import CliquesOr, Guessing, Unpruned
from gpm.pattern.plans.certifying import Checking, SweepingFirst
from gpm.pattern.plans.preparing import Narrowing, Sifting, Surrounding
from gpm.pattern.plans.questions import Pruning, Question
from gpm.pattern.plans.steps import Stage


def first_stage(question: Question) -> Stage:
    if not isinstance(question, Pruning):
        return Surrounding(Narrowing(CliquesOr(question, Guessing(question, Sifting(Unpruned(question))))))
    pruning = SweepingFirst() if question.until == "exact" else Checking(question.until)
    return Surrounding(Narrowing(Sifting(pruning)))
