"""Switches for tests and ablations. None changes an exact answer."""

from dataclasses import dataclass
from typing import Literal

Choice = Literal["auto", "always", "never"]  # `auto` leaves it to the costs


@dataclass(frozen=True)
class Tuning:
    prune_first: Choice = "auto"  # before a search; the clique kernel needs no pruning, and gets none
    constraints: Choice = "auto"
    decompose: Choice = "auto"  # count by a sum of homomorphism counts
    twins: Choice = "auto"  # a depth-first search tries one of the graph's twins for all
    classes: Choice = "auto"  # count by the classes of twins, if they are few
    sweep: Choice = "auto"  # try to certify by listing every match
    rebalance: Choice = "auto"
    separate: Choice = "auto"  # give connected parts to single ranks; `always` in place of consolidating
    neighbourhood: Choice = "auto"  # start from the rarest role's surroundings
    narrow: Choice = "auto"  # start from the slots with the pattern's edge labels
    filter_by_neighbours: Choice = "auto"  # start from the vertices whose neighbours have the right labels
    join: Choice = "auto"  # match edge by edge where a search by vertices would do too
    tally_rows: Choice = "auto"  # count by a symmetric vertex from a listing
    count_exactly: Choice = "auto"  # in place of estimating
    effort: float = 1.0  # scales estimated costs, so that small graphs get the plans of large ones
    work_limit_factor: float = 0.5  # steps of an unpruned search, per nanosecond that pruning must save
    lucky_tries: int = 1  # of a search that passes over missing rows, before it waits for each
    easy_steps: int = 200  # for each pattern vertex: the first restart puts off a harder search
    eliminate_edges: bool = True
    aggregate: bool = True
    order_constraints: bool = True
    looking_up: bool = True  # a join's keys, in place of sorting them into its tables
    scratch: bool = True  # private scratch, where the back end has it and it fits
