"""Saves the roles that are left after each phase, and resumes from them on any number of ranks.

A checkpoint is a folder: `checkpoint.json`, and the parts that it names, each little-endian int64
pairs (position, mask of pattern vertices). Parts get new names and the manifest is renamed into place
last, so a kill at any moment leaves the previous checkpoint whole. Edges follow from the roles.

Version 2 adds whether the search is homomorphic, and a hash of the attributes that its pattern names. A
search that needs neither writes version 1.
"""

import json
import os
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpm.cuda_kernels.csr import POSITION_SHIFT
from gpm.cuda_kernels.errors import InputError, PatternError, RunError
from gpm.cuda_kernels.jit import Array
from gpm.engine.encoding.query import Query
from gpm.engine.matching.usage import owned_roles
from gpm.engine.pruning.candidates import Candidates
from gpm.partition.arrays.exchanging import by_rank
from gpm.partition.attributes import column_called
from gpm.partition.csr import Partition
from gpm.partition.dataset import Dataset
from gpm.partition.disk.atomic import check_shared
from gpm.pattern.model import Pattern

FORMAT, VERSION = "gpm-checkpoint", 2
MANIFEST = "checkpoint.json"
PART = re.compile(r"roles-\d+-\d+\.bin")


class Saving(NamedTuple):
    """Where a search keeps its checkpoint."""

    folder: str | os.PathLike[str]
    resume: bool
    pattern: Pattern  # as the user wrote it, with its parameters filled in


def _attributes_fingerprint(dataset: Dataset, pattern: Pattern) -> str | None:
    """Of the columns that the pattern names, and the rows that it tells apart; None if it does neither."""
    kept, names = dataset.attributes, sorted(pattern.attribute_names)
    if kept is None:
        return None
    of_vertices, of_edges = (
        [own for name in names if (own := column_called(name, columns)) is not None]
        for columns in (kept.vertex_columns, kept.edge_columns)
    )
    if not (of_vertices or of_edges or any(detail.bound for detail in pattern.details)):
        return None
    return dataset.attributes_fingerprint(of_vertices, of_edges)


def _write(path: Path, data: bytes) -> None:
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps({**manifest, "crc32": None}, sort_keys=True).encode())


class Checkpoint:
    """Every method is collective."""

    def __init__(self, saving: Saving, query: Query) -> None:
        self.folder, self.query, self.comm = Path(saving.folder), query, query.dataset.comm
        self._graph, self._pattern = query.loaded.fingerprint(), saving.pattern
        self._version = 1 if saving.pattern.is_simple and not query.semantics.homomorphic else VERSION
        self._attributes = _attributes_fingerprint(query.loaded, saving.pattern)
        with self.comm.agreed():
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"{self.folder}: cannot keep a checkpoint here: {error.strerror}") from error
        check_shared(self.folder, self.comm, "a checkpoint")
        with self.comm.agreed():
            self._manifest = self._read_manifest()
        self._generation = self._manifest["generation"] if self._manifest else 0
        self.found = self._manifest is not None
        if not saving.resume:
            self._manifest = None
        self.done: list[str] = self._manifest["done"] if self._manifest else []

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self.folder / MANIFEST
        if not path.is_file():
            return None
        try:
            manifest = json.loads(path.read_bytes())
            if manifest["format"] == FORMAT and manifest["version"] > VERSION:
                raise InputError(f"{path}: checkpoint version {manifest['version']} needs a newer gpm")
            if manifest["format"] != FORMAT or manifest["crc32"] != _checksum(manifest):
                raise ValueError("wrong checksum")
            pattern = Pattern(manifest["pattern"])
        except (OSError, ValueError, KeyError, TypeError, PatternError) as error:
            raise InputError(f"{path}: the checkpoint is damaged ({error})") from error
        for same, other in (
            (manifest["graph"] == self._graph, "another graph, or other labels"),
            (
                pattern == self._pattern or manifest["pattern"] == str(self._pattern),
                f"another pattern, {manifest['pattern']}",
            ),
            (
                manifest.get("attributes") == self._attributes,
                "a graph with other attributes or repeated edges",
            ),
            (
                manifest.get("homomorphic", False) == self.query.semantics.homomorphic,
                f"a search with{'out' if self.query.semantics.homomorphic else ''} --homomorphic",
            ),
            (
                manifest["induced"] == self.query.semantics.induced,
                f"a search with{'' if manifest['induced'] else 'out'} --induced",
            ),
        ):
            if not same:
                raise InputError(f"{self.folder}: this checkpoint is of {other}; use another folder")
        return manifest

    def _read_part(self, part: dict[str, Any]) -> np.ndarray:
        path = self.folder / Path(part["name"]).name
        try:
            data = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: the checkpoint is damaged ({error.strerror})") from error
        if len(data) != part["bytes"] or zlib.crc32(data) != part["crc32"]:
            raise InputError(f"{path}: the checkpoint is damaged (wrong size or checksum)")
        return np.frombuffer(data, "<i8").reshape(-1, 2)

    def restore(self, graph: Partition) -> Array | None:
        """The saved roles over a freshly loaded graph, or None if there is nothing to resume."""
        if self._manifest is None:
            return None
        comm, backend, xp = self.comm, graph.backend, graph.backend.xp
        with comm.agreed():
            parts = [self._read_part(part) for part in self._manifest["parts"][comm.rank :: comm.size]]
        positions, plays = np.concatenate([np.zeros((0, 2), np.int64), *parts]).T
        masks = np.zeros(len(plays), np.int64)
        for role, leader in enumerate(self.query.leaders):
            masks |= (plays >> leader & 1) << role
        positions, masks = (backend.upload(np.ascontiguousarray(column)) for column in (positions, masks))
        order, counts = by_rank(positions % comm.size, comm.size, backend)
        (positions, masks), _ = comm.exchange([positions[order], masks[order]], counts, backend)
        roles = xp.zeros(graph.size, np.int64)
        roles[xp.searchsorted(graph.addresses, positions << POSITION_SHIFT)] = masks
        if comm.size > 1:
            graph.halo.refresh(roles)
        return roles

    def save(self, candidates: Candidates, done: set[str]) -> None:
        self._generation += 1
        data = np.column_stack(owned_roles(candidates)).astype("<i8").tobytes()
        part = {
            "name": f"roles-{self._generation}-{self.comm.rank}.bin",
            "bytes": len(data),
            "crc32": zlib.crc32(data),
        }
        self._restart(lambda: _write(self.folder / str(part["name"]), data))
        manifest = {
            "format": FORMAT,
            "version": self._version,
            "graph": self._graph,
            "pattern": str(self._pattern),
            "induced": self.query.semantics.induced,
            "generation": self._generation,
            "done": sorted(done),
            "parts": self.comm.allgather_json(part),
        }
        if self._version > 1:
            manifest |= {"homomorphic": self.query.semantics.homomorphic, "attributes": self._attributes}
        self._restart(lambda: self._publish(manifest) if self.comm.rank == 0 else None)

    def _publish(self, manifest: dict[str, Any]) -> None:
        draft = self.folder / f"{MANIFEST}.new"
        _write(draft, json.dumps({**manifest, "crc32": _checksum(manifest)}, indent=1).encode())
        draft.replace(self.folder / MANIFEST)
        current = {part["name"] for part in manifest["parts"]}
        for path in self.folder.iterdir():
            if PART.fullmatch(path.name) and path.name not in current:
                path.unlink()

    def _restart(self, write: Any) -> None:
        with self.comm.agreed():
            try:
                write()
            except OSError as error:
                raise RunError(f"{self.folder}: cannot write the checkpoint: {error.strerror}") from error
