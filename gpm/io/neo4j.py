"""A folder of Neo4j import files: which are nodes and which relationships, and what a file's name says."""

import itertools
import os
import re
from collections.abc import Collection, Sequence

from gpm.cuda_kernels.errors import InputError
from gpm.io.text.layout import MOST_TITLES
from gpm.io.text.source import File

FILES_TRIED = 16  # before a folder counts as plain shards
_ROLE = re.compile(rb':(START_ID|ID)(?=[({,;|\t"]|\s*$)', re.IGNORECASE)


def _role(path: str) -> bytes:
    """`START_ID` for relationships, `ID` for nodes, and else nothing."""
    file = File(path)
    if b"\0" in file.start and not file.encoding:
        return b""
    lines = (line for line in file.head[file.mark_bytes :].splitlines() if line.strip()[:1] not in b"#%")
    roles = next(filter(None, map(_ROLE.findall, itertools.islice(lines, MOST_TITLES))), [b""])
    return max(role.upper() for role in roles)


def node_files(paths: Sequence[str]) -> list[str]:
    """Those with nodes, if the files are of both kinds."""
    if len(paths) < 2 or not any(map(_role, paths[:FILES_TRIED])):
        return []
    roles = {path: _role(path) for path in paths}
    if not {b"ID", b"START_ID"} <= set(roles.values()):
        return []
    if others := [path for path, role in roles.items() if not role and File(path).head.strip()]:
        raise InputError(
            f"{others[0]} is among Neo4j import files, but it has no header with :ID or :START_ID: "
            "give it its header, or name only the other files"
        )
    return [path for path, role in roles.items() if role == b"ID"]


def stem_of(path: str) -> str:
    """Without suffixes, and without the numbers of shards, as in `Person_0_0.csv.gz`."""
    return re.sub(r"(?<=.)(_\d+)+$", "", os.path.basename(path).partition(".")[0])


def relationship_type(path: str, kinds: Collection[str | None]) -> str:
    """`knows` for `Person_knows_Person.csv`, where `Person` is a kind of vertex; else the whole stem."""
    stem = stem_of(path)
    kind = "|".join(re.escape(kind) for kind in sorted(filter(None, kinds), key=len, reverse=True))
    found = re.fullmatch(rf"(?i:{kind})_(.+?)_(?i:{kind})", stem) or re.fullmatch(
        r"[A-Z][a-z][^_]*_([a-z].*|[A-Z_]+)_[A-Z][a-z][^_]*", stem
    )
    return found[1] if found else stem
