"""Chooses the columns that hold the ends of a table's edges, or refuses for want of evidence."""

import itertools
import operator
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from gpm.cuda_kernels.errors import InputError
from gpm.io.tables import columns as C
from gpm.io.tables.headings import (
    SURE,
    WEAK,
    is_measure_name,
    named_pairs,
    names_a_kind_of_vertex,
    names_a_superior,
    names_a_thing,
    neo4j_column,
    words_of,
)
from gpm.io.tables.squares import looks_like_matrix
from gpm.io.text.source import shown

SAMPLE_ROWS = 2000
FEWEST_TELLING = 4  # fewer rows may be constant, or count upwards, by chance
MANY_ROWS = 20
CLEARLY_MORE = 2  # how many times more of their values the ends must share than any other two columns
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)([ T].*)?|\d\d?:\d\d(:[\d.]+)?"
)
_DECIMAL = re.compile(r"[-+]?(\d*[.,]\d+|\d+)([eE][-+]?\d+)?")
_WHOLE = re.compile(r"[-+]?\d+(\.0*)?|-?\d(\.\d+)?[eE]\+\d\d")
_TIME = re.compile(r"(19|20)\d\d(\d{4})?|1\d{9}(\d{3})?")  # a year, a day, or since 1970

Ends = tuple[int, int]


class Sample(NamedTuple):
    """Some rows of a table."""

    origin: str
    names: Sequence[str] | None
    cells: Sequence[Sequence[str]]  # by column; an empty cell is ""
    numeric: Sequence[bool]  # by column: it holds numbers or other measures, and so no edge labels
    is_frame: bool = False  # so its ends are named by arguments, and not by --columns

    def option(self, ends: Ends | None = None) -> str:
        """What the user says to name a pair, or any pair."""
        if ends is None:
            return "source=..., target=..." if self.is_frame else "--columns SOURCE,TARGET"
        known = list(self.names or ())
        names = [known[end] if known else "" for end in ends]
        usable = all(name and known.count(name) == 1 for name in names)
        if self.is_frame:
            return "source={!r}, target={!r}".format(*(names if usable else ends))
        if not usable or any("," in name for name in names):
            return f"--columns {ends[0]},{ends[1]}"
        text = ",".join(names)
        return f"--columns {text if re.fullmatch(r'[A-Za-z0-9_.,:-]+', text) else shown(text, 200)}"


class Remarks(NamedTuple):
    notes: list[str]
    warnings: list[str]
    ends: dict[str, Any] | None = None  # gets what a `Layout` says of the columns that are chosen


def cells_of(values: Sequence[Any]) -> list[str]:
    """Of a typed column."""
    return ["" if value is None or value != value else str(value) for value in values]


def _counts_up(cells: Sequence[str]) -> bool:
    """By equal steps. Most columns fail within a few cells."""
    numbers = (int(cell) if cell.isascii() and cell.isdigit() and len(cell) < 30 else None for cell in cells)
    first, second = next(numbers), next(numbers)
    if first is None or second is None or second <= first:
        return False
    return all(map(operator.eq, numbers, itertools.count(2 * second - first, second - first)))


class _SampledColumn:
    def __init__(self, cells: Sequence[str]) -> None:
        self.cells, self.values = cells, set(cells) - {""}
        self.whole = all(map(_WHOLE.fullmatch, self.values))
        self.dates = bool(self.values) and all(map(_DATE.fullmatch, self.values))
        self.decimals = not self.whole and all(map(_DECIMAL.fullmatch, self.values))
        self.empty = bool(cells) and not self.values
        self.constant = len(cells) >= FEWEST_TELLING and len(self.values) == 1
        self.counts_rows = len(cells) >= FEWEST_TELLING and _counts_up(cells)

    @property
    def may_be_ids(self) -> bool:
        return not (self.dates or self.decimals or self.empty)

    @property
    def varies_freely(self) -> bool:
        return not (self.constant or self.counts_rows)


class _Evidence:
    """For a table of more than two columns."""

    def __init__(self, sample: Sample, remarks: Remarks) -> None:
        self.sample, self.remarks = sample, remarks
        self.names = sample.names or [""] * len(sample.cells)
        self.columns = [_SampledColumn(cells) for cells in sample.cells]
        self.candidates = [index for index, column in enumerate(self.columns) if column.may_be_ids]
        if sample.names:
            others = {*C.matching(C.EDGE_LABEL, self.names), *C.matching(C.NOT_AN_END, self.names)}
            kept = [c for c in self.candidates if c not in others and not is_measure_name(self.names[c])]
            self.candidates = kept if len(kept) > 1 else self.candidates

    def only_loops(self, ends: Ends) -> bool:
        source, target = (self.columns[end].cells for end in ends)
        return len(source) > 0 and list(source) == list(target)

    def shared(self, ends: Ends) -> float:
        """The share of their values that two columns have in common."""
        source, target = (self.columns[end].values for end in ends)
        return 0.0 if self.only_loops(ends) else len(source & target) / max(1, len(source | target))

    def describes(self, other: Ends, ends: Ends) -> bool:
        """Whether another pair only says something of these vertices, as their names or cities would."""
        ids, values = ([cell for end in pair for cell in self.columns[end].cells] for pair in (ends, other))
        return len(set(ids)) == len(set(zip(ids, values, strict=True)))

    def refuse(self, why: str, options: Sequence[Ends]) -> NoReturn:
        options = sorted(options, key=lambda ends: not all(names_a_thing(self.names[end]) for end in ends))
        advice = " or ".join(map(self.sample.option, options[:3])) or self.sample.option()
        columns = (
            f"The columns are {C.listing(self.names, 40)}" if self.sample.names else "There is no header"
        )
        raise InputError(
            f"{self.sample.origin}: cannot tell which columns are the ends: {why}. {columns}: say {advice}"
        )

    def guessed(self, ends: Ends, doubtful: bool = False) -> Ends:
        if len(self.columns) > 3 or doubtful:
            self.remarks.warnings.append(
                f"{self.sample.origin}: the ends were guessed among {len(self.columns)} columns; "
                f"if that is right, {self.sample.option(ends)} says so"
            )
        return ends

    def is_period(self, ends: Ends) -> bool:
        """Whether `from` and `to` may say when, and not who."""
        starts, stops = (self.columns[end].cells for end in ends)
        spans = [(start, stop) for start, stop in zip(starts, stops, strict=True) if start and stop]
        in_order = all(
            _TIME.fullmatch(start) and _TIME.fullmatch(stop) and start <= stop for start, stop in spans
        )
        return bool(spans) and in_order and C.plain(self.names[ends[0]]) in ("from", "start")

    def by_reference(self) -> Ends | None:
        """A table of things, each with its own id and that of its parent."""
        own = [column for column, name in enumerate(self.names) if C.plain(name) == "id"]
        superiors = [column for column, name in enumerate(self.names) if names_a_superior(name)]
        if len(own) != 1 or len(superiors) != 1 or not self.shared(ends := (own[0], superiors[0])):
            return None
        others = [column for column in self.candidates if column not in ends]
        if rivals := [
            (other, ends[1])
            for other in others
            if self.shared((other, ends[1])) and names_a_thing(self.names[other])
        ]:
            return rivals[0] if len(rivals) == 1 else None  # and `id` numbers the edges
        return self.guessed(ends)

    def unfilled(self) -> Ends | None:
        """Ends by their names, though one is empty. That is no reason to take other columns."""
        ends = C.named_ends(self.names)
        return ends if ends and any(self.columns[end].empty for end in ends) else None

    def by_names(self) -> Ends | None:
        pairs, loops = [], []
        for pair in named_pairs(self.names):
            ends, both = (pair.source, pair.target), (self.columns[pair.source], self.columns[pair.target])
            # Under sure names, decimals may be ids, as arXiv's are, and the two sides may differ in type.
            sure = pair.sureness == SURE and not any(column.dates or column.empty for column in both)
            alike = all(column.may_be_ids for column in both) and both[0].whole == both[1].whole
            if (sure or alike) and not self.only_loops(ends):
                pairs.append((WEAK if self.is_period(ends) else pair.sureness, ends))
            elif sure and ends == C.named_ends(self.names):
                loops.append(ends)
        if loops and self._loops_are_meant(loops[0], bool(pairs)):
            return loops[0]
        if not pairs:
            return None
        pairs.sort(key=lambda pair: pair[0])
        sureness, best = pairs[0]
        if not self.shared(best) and (found := self._rather_than(best, sureness, pairs[1:])):
            return found
        rivals = [ends for other, ends in pairs[1:] if other == sureness and not set(ends) & set(best)]
        if sureness == WEAK:
            rest = [column for column in self.candidates if column not in best]
            rivals += [
                ends for ends in self._sharing(rest) if self.shared(ends) * CLEARLY_MORE > self.shared(best)
            ]
        plainly_named = best == C.named_ends(self.names) and sureness == SURE
        if plainly_named and self.is_plainly_named(best):
            return best
        if different := [ends for ends in rivals if self.is_period(best) or not self.describes(ends, best)]:
            self.refuse("several pairs could be", [best, *different])
        return self.guessed(best) if sureness == WEAK or (rivals and not plainly_named) else best

    def _loops_are_meant(self, ends: Ends, other_pairs: bool) -> bool:
        """Two equal columns may well be the sender's and the receiver's bank, or currency."""
        named = C.plain(self.names[ends[0]]).startswith("source") and self.is_plainly_named(ends)
        if named and len(self.columns[ends[0]].values) > 1:
            return True
        return not other_pairs and not self._sharing([one for one in self.candidates if one not in ends])

    def is_plainly_named(self, ends: Ends) -> bool:
        """As by `source` or `source_id`, which beat `from_account`."""
        return set(words_of(self.names[ends[0]])[1:]) <= {"id"}

    def _rather_than(self, best: Ends, sureness: int, others: list[tuple[int, Ends]]) -> Ends | None:
        """Edges between columns that share no value make no path, so a pair that shares some may be meant."""
        sharing = [
            (own, ends) for own, ends in others if own < WEAK and self.shared(ends) and not {*ends} & {*best}
        ]
        if not sharing:
            return None
        vertices = [
            ends
            for own, ends in sharing
            if own == sureness or not names_a_kind_of_vertex(self.names[best[0]])
        ]
        if self.is_plainly_named(best) and best == C.named_ends(self.names):
            vertices = []
        if not vertices:
            return self.guessed(best)
        chosen, *rivals = sorted(vertices, key=lambda ends: not names_a_kind_of_vertex(self.names[ends[0]]))
        if different := [ends for ends in rivals if not self.describes(ends, chosen)]:
            self.refuse("several pairs could be", [chosen, *different])
        if names_a_kind_of_vertex(self.names[best[0]]) and not names_a_kind_of_vertex(self.names[chosen[0]]):
            self.refuse("several pairs could be", [best, chosen])
        return self.guessed(chosen)

    def _sharing(self, candidates: Sequence[int]) -> list[Ends]:
        """The pairs that have values in common, those with the most first."""
        free = [column for column in candidates if self.columns[column].varies_freely]
        return sorted(filter(self.shared, itertools.combinations(free, 2)), key=self.shared, reverse=True)

    def by_values(self) -> Ends:
        if len(self.candidates) < 2:
            self.refuse("dates, decimals and empty columns are not ids", [])
        first = self.candidates[0], self.candidates[1]
        sharing = self._sharing(self.candidates)
        if sharing and sharing[0] != first:
            best, *others = sharing
            rivals = [ends for ends in others if self.shared(ends) * CLEARLY_MORE > self.shared(best)]
            if first in rivals and len(self.columns) == 3:  # and the third is a weight
                return first
            # A count shares small numbers with any ids, which is no reason to pass over the first two.
            doubtful = self.columns[best[0]].whole and all(self.columns[end].varies_freely for end in first)
            if rivals or doubtful:
                self.refuse("several pairs could be", list(dict.fromkeys([best, *rivals, first])))
            return self.guessed(best)
        if self.only_loops(first):
            self.refuse("the likeliest two would make every edge a loop", [])
        telling = len(self.candidates) == 2 or self.shared(first)
        if not telling and not all(self.columns[end].varies_freely for end in first):
            self.refuse("row numbers and constants are not ends, and no two other columns share a value", [])
        unlike = self.columns[first[0]].whole != self.columns[first[1]].whole
        return self.guessed(first, doubtful=unlike and first != (0, 1))

    def _after_a_counter(self) -> Ends | None:
        """The second and third columns, where the first seems to hold row numbers or times."""
        first, later, column = self.shared((0, 1)), self.shared((1, 2)), self.columns[0]
        many = len(column.cells) >= MANY_ROWS
        common = self.columns[1].values & self.columns[2].values
        if len(common) >= FEWEST_TELLING and later >= 1 / 2 and later > first * CLEARLY_MORE:
            if column.counts_rows or (many and not first):
                return self.guessed((1, 2), doubtful=True)
            self.refuse("the second and third share far more values than the first two", [(1, 2), (0, 1)])
        if column.counts_rows and many and later >= first and self.columns[2].whole:
            self.guessed((0, 1), doubtful=True)
        return None

    def without_header(self) -> list[int]:
        """The first two columns, unless they cannot be ids."""
        numeric = self.sample.numeric
        if len(self.candidates) > 1 and self.candidates[:2] != [0, 1]:
            return [*self.by_values()]
        if self.only_loops((0, 1)) and len(self.columns[0].cells) >= FEWEST_TELLING:
            self.refuse("the first two would make every edge a loop", self._sharing(self.candidates))
        if ends := self._after_a_counter():
            return [*ends]
        if not self.shared((0, 1)):
            self.guessed((0, 1))
        if numeric[2] and (numeric[1] or not numeric[0]):
            return [0, 1]
        if numeric[0] and numeric[1]:
            return [0, 1, 2]
        raise InputError(
            f"{self.sample.origin}: without a header, the columns may be `source target label` or "
            "`head relation tail`: say --columns 0,1,2 or --columns 0,2,1 "
            "(or name the columns, if the first row is a header)"
        )


def _refuse_matrix(sample: Sample) -> None:
    plainly_named = sample.names and C.named_ends(sample.names)
    if not plainly_named and looks_like_matrix(sample.names, sample.cells):
        remedy = "mend it" if not sample.is_frame else "pass it to Graph.from_scipy"
        raise InputError(
            f"{sample.origin}: this looks like an adjacency matrix, but that needs a file with the same "
            f"names on both sides or none, only numbers between, and no title above: {remedy}, "
            f"or say {sample.option()} if it is a table of edges"
        )


def _found(sample: Sample, remarks: Remarks) -> list[int]:
    names = sample.names
    if len(sample.cells) < 2:
        raise InputError(f"{sample.origin}: edges need two columns, a source and a target")
    if len(sample.cells) > 2:
        _refuse_matrix(sample)
    if not names:
        return [0, 1] if len(sample.cells) == 2 else _Evidence(sample, remarks).without_header()
    labels = C.matching(C.EDGE_LABEL, names)
    start, end, kind = (neo4j_column(names, word) for word in ("START_ID", "END_ID", "TYPE"))
    if start is not None and end is not None:
        ends, labels = (start, end), labels if kind is None else [kind]
    elif len(names) > 2:
        evidence = _Evidence(sample, remarks)
        ends = evidence.by_names() or evidence.by_reference() or evidence.unfilled() or evidence.by_values()
    elif labels and len(C.matching(C.SOURCE, names) + C.matching(C.TARGET, names)) == 1:
        raise InputError(
            f"{sample.origin}: {C.listing(names)} are not a source and a target; "
            f"else say {sample.option((0, 1))}"
        )
    else:
        ends = next(((pair.source, pair.target) for pair in named_pairs(names)), (0, 1))
    return [*ends, *[column for column in labels if column not in ends and not sample.numeric[column]][:1]]


def edge_columns(
    wanted: Sequence[str | int] | None,
    sample: Sample,
    remarks: Remarks,
    spoken_for: Sequence[int | None] = (),
) -> list[int]:
    """The positions of source, target and perhaps label. Columns that are `spoken_for` get no note."""
    names, width = sample.names, len(sample.numeric)
    chosen = [C.find_column(one, names, width, sample.origin) for one in wanted or ()] or _found(
        sample, remarks
    )
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{sample.origin}: --columns names one column twice")
    if remarks.ends is not None:
        is_named = all(names and names[one] and names.count(names[one]) == 1 for one in chosen)
        known_as = [names[one] for one in chosen] if names and is_named else chosen
        remarks.ends.clear()
        remarks.ends.update(zip(("source", "target", "edge_label"), known_as, strict=False))
        remarks.ends["target_first"] = chosen[1] < chosen[0]
    if wanted:
        return chosen

    def called(column: int) -> str:
        return shown(names[column]) if names else str(column)

    if names or chosen != [0, 1]:
        parts = zip(("source", "target", "edge label"), chosen, strict=False)
        remarks.notes.append("columns: " + ", ".join(f"{part} {called(column)}" for part, column in parts))
    unused = [c for c in range(width) if c not in (*chosen, *spoken_for) and (not names or names[c])]
    if unused and len(chosen) == 2:
        weight = (
            unused[0] > max(chosen)
            and sample.numeric[unused[0]]
            and all(map(_DECIMAL.fullmatch, filter(None, sample.cells[unused[0]])))
        )
        remarks.notes.append(
            f"column {called(unused[0])} was {'taken as a weight and ignored' if weight else 'ignored'}; "
            f"--columns {chosen[0]},{chosen[1]},{unused[0]} makes it the edge label"
        )
    return chosen
