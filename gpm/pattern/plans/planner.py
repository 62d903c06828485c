"""Where planning starts. `first_stage(question).plan(facts)` is the first plan, and names the next stage.

A stage that finds nothing to do passes straight on to the next, so every plan has a step.

    count, list, rank    Surrounding, CliquesOr, Unpruned; or if that does not pay or gives up:
    (answering.py)       PruningFirst, Placing, LocallyChecked, Constraining, Constrained, Answering

    prune                Surrounding, SweepingFirst; or if that does not pay or gives up:
    (certifying.py)      Checking, Placing, Certifying, Constraining, Sweeping,
                         CertifyingEasily (on partitions), CertifyingRoles
"""

from gpm.pattern.plans.answering import CliquesOr, Unpruned
from gpm.pattern.plans.certifying import Checking, SweepingFirst
from gpm.pattern.plans.preparing import Surrounding
from gpm.pattern.plans.questions import Pruning, Question
from gpm.pattern.plans.steps import Stage


def first_stage(question: Question) -> Stage:
    if not isinstance(question, Pruning):
        return Surrounding(CliquesOr(question, Unpruned(question)))
    return Surrounding(SweepingFirst() if question.until == "exact" else Checking(question.until))
