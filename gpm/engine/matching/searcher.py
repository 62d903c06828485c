"""What the steps of a plan ask of a way to search: backtracking/ on whole graphs, distributed/ otherwise."""

from collections.abc import Iterator
from typing import Protocol

from gpm.cuda_kernels.jit import Array
from gpm.engine.pruning.candidates import Candidates
from gpm.planner import steps
from gpm.planner.orders.matching_order import MatchingOrder


class Searcher(Protocol):
    """Every method is collective. `confirmed` has a mask of roles by vertex, and `used` flags by slot."""

    candidates: Candidates

    def count(self, order: MatchingOrder, modulus: int) -> int:
        """The matching order's mappings; with a `modulus`, a number that has the same residue."""

    def tally(self, order: MatchingOrder, modulus: int) -> Array:
        """The count for each vertex if the matching order has one seed, and for each slot if it has two."""

    def listing(self, order: MatchingOrder, most: float, names: Array | None) -> Iterator[Array]:
        """Batches of positions, or of their `names`: int64[pattern vertices, rows], as many on every rank."""

    def sweep(self, order: MatchingOrder, confirmed: Array, used: Array, most: float) -> bool:
        """Confirm the roles and slots of every match, if there are at most `most`. Returns whether it did."""

    def check_constraint(self, step: steps.CheckConstraint, confirmed: Array) -> None:
        """Confirm the role of each root at which the constraint holds."""

    def certify_role(self, step: steps.CertifyRole) -> tuple[Array, list[str]]:
        """Masks that have the step's roles if the vertex may keep them, and the phases that are now done."""

    def certify_edges(self, step: steps.CertifyEdges) -> None:
        """Find a witness for each slot that lacks one. The slots are mirrored before and afterwards."""

    def mirror(self, used: Array) -> None:
        """A witness marks each of its edges from one end only: mark the other."""
