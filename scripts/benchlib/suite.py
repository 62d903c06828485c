"""The cases of a suite file, whose format bench.py describes."""

import json
import os
import re
import tarfile
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import gpm

WORK = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gpm-bench")


class BenchError(gpm.GpmError):
    """A suite, an option or a peer cannot be used."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    id: str
    graph: str
    labels: str | None = None
    label_column: str | None = None

    @property
    def source(self) -> tuple[str, str | None, str | None]:
        return self.graph, self.labels, self.label_column

    @property
    def rmat(self) -> tuple[str, int] | None:
        """The parameter set and scale, if the graph is a generated one."""
        found = re.fullmatch(r"(\w+)-(\d+)", self.graph)
        return (found[1], int(found[2])) if found else None

    @property
    def label_file(self) -> str | None:
        return None if self.labels in ("none", "degree") else self.labels

    def files(self) -> list[str]:
        """What the entry needs from the data folder."""
        return [name for name in (None if self.rmat else self.graph, self.label_file) if name]


@dataclass(frozen=True, kw_only=True)
class Case(Entry):
    pattern: str
    matches: int
    mappings: int | None = None
    vertices: int | None = None
    edges: int | None = None
    roles: int | None = None
    graphminer: str | None = None


@dataclass(frozen=True, kw_only=True)
class Scenario(Entry):
    pattern: str
    edits: Sequence[str] = ()
    removed: int | None = None
    target_ratio: float | None = None


class Query(NamedTuple):
    name: str
    pattern: gpm.Pattern
    mappings: int


@dataclass(frozen=True, kw_only=True)
class QuerySet(Entry):
    archive: str
    answers: str
    sizes: tuple[int, int] | None = None
    max_mappings: int | None = None
    limit: float | None = None
    peer: bool = True
    target_seconds: float | None = None
    target_ratio: float | None = None

    def files(self) -> list[str]:
        return [*super().files(), self.archive, self.answers]

    def read(self, data: Path) -> list[Query]:
        answers = _read_answers(data / self.answers)
        queries = []
        with tarfile.open(data / self.archive) as archive, tempfile.TemporaryDirectory() as folder:
            for member in archive:
                name = Path(member.name).stem
                mappings = answers.pop(name, None)
                if mappings is None or (self.max_mappings is not None and mappings > self.max_mappings):
                    continue
                if (content := archive.extractfile(member)) is None:
                    raise BenchError(f"{self.archive}: {member.name} is not a file")
                copy = Path(folder, Path(member.name).name)
                copy.write_bytes(content.read())
                pattern = gpm.Pattern.read(copy)
                if self.sizes is None or self.sizes[0] <= len(pattern.names) <= self.sizes[1]:
                    queries.append(Query(name, pattern, mappings))
        if answers:
            raise BenchError(f"{self.archive} lacks the query {next(iter(answers))}")
        if not queries:
            raise BenchError(f"{self.id} selects no query of {self.archive}")
        return queries


def _read_answers(path: Path) -> dict[str, int]:
    answers = {}
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if words := line.replace(":", " ").split():
            if len(words) < 2 or not words[-1].isdecimal():
                raise BenchError(f"{path}, line {number}: expected a query's name, then its mappings")
            answers[Path(words[0]).stem] = int(words[-1])
    return answers


NEEDED = {
    "labelled": ("pattern", "matches", "mappings", "vertices", "edges", "roles"),
    "unlabelled": ("pattern", "matches"),
    "queries": ("archive", "answers"),
    "scenarios": ("pattern",),
    "census": (),
}


def read_suite(path: Path) -> dict[str, list[Entry]]:
    """The entries of each list. Keys that an entry has no use for are ignored."""
    try:
        lists = json.loads(path.read_text())
    except ValueError as error:
        raise BenchError(f"{path}: {error}") from error
    if not isinstance(lists, dict) or not all(isinstance(lists[name], list) for name in lists):
        raise BenchError(f"{path}: expected an object of lists")
    if unknown := lists.keys() - NEEDED.keys():
        raise BenchError(f"{path}: unknown list {min(unknown)}; expected {', '.join(NEEDED)}")
    suite: dict[str, list[Entry]] = {name: [] for name in NEEDED}
    for name, entries in lists.items():
        kind = {"queries": QuerySet, "scenarios": Scenario, "census": Entry}.get(name, Case)
        for number, entry in enumerate(entries, 1):
            for key in ("id", "graph", *NEEDED[name]):
                if not isinstance(entry, dict) or entry.get(key) is None:
                    raise BenchError(f"{path}: entry {number} of {name} lacks {key}")
            suite[name].append(kind(**{key: entry[key] for key in entry if key in kind.__dataclass_fields__}))
    return suite
