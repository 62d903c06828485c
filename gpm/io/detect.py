"""Tells a file's format from its content. The suffix only breaks ties: `.graph` means four things."""

import codecs
import re

import numpy as np

from gpm.cuda_kernels.errors import InputError
from gpm.io.formats.matrix import is_matrix
from gpm.io.reader import Options, is_count
from gpm.io.text.fields import Fields, Syntax, head_fields
from gpm.io.text.source import File

SAMPLE_ROWS = 400
_BY_SUFFIX = {".mtx": "mtx", ".gml": "gml", ".lad": "lad", ".metis": "metis", ".chaco": "metis"}
_BY_SUFFIX |= {".sif": "sif", ".adjlist": "adjlist", ".nt": "ntriples", ".nq": "ntriples", ".gexf": "gexf"}
_BY_SUFFIX |= {".dot": "dot", ".gv": "dot"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".edges", ".edgelist", ".el", ".konect")
_FOREIGN = {
    rb"(?s).{257}ustar": "a tar archive: unpack it, and name a file or the folder",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet of the old kind: save it as .xlsx or CSV",
    rb"\x93NUMPY": "a single NumPy array: save it with numpy.savez(file, edges=array)",
    rb"\s*@(prefix|base)\s": "Turtle, which gpm does not read: save it as N-Triples",
    rb"ARROW1": "an Arrow file: save it as Parquet",
    rb"\x80[\x02-\x05]": "a pickle, which gpm never loads: save the edges as CSV or Parquet",
    rb"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not a graph: did the download fail?",
}
_COMMENTS = rb"(?:\s*+[#%][^\r\n]*+)*+\s*+"
_DOT_COMMENTS = rb"(?:\s*+(?:#[^\r\n]*+|//[^\r\n]*+|/\*(?s:.*?)\*/))*+\s*+"
_BY_START = {
    rb"(?i)\s*%+\s*MatrixMarket": "mtx",
    rb"(?s)\s*(<\?.*?\?>\s*|<!--.*?-->\s*){0,20}<(\w+:)?gexf\b": "gexf",
    rb'\s*(\{\s*"|\[\s*[\[{])': "json",
    _COMMENTS + rb"(?i:\*(vertices|network)\s)": "pajek",
    _DOT_COMMENTS + rb"(?i:(strict\s+)?(di)?graph\b)[^\n\[]*\s*\{": "dot",
    _COMMENTS + rb'(<[^<>\s]++>|_:\S++)\s*<[^<>\s]++>\s*[<_"][^\r\n]*\.[ \t]*(#|\r|\n)': "ntriples",
    rb"#[^\r\n]*\s+# GMT [^\r\n]*\s+#[^\r\n]*\s+[^#]": "adjlist",  # as NetworkX begins it
    rb"\s*<(\?xml|!--|!DOCTYPE|(\w+:)?graphml)": "graphml",
    _COMMENTS + rb'(?:\w++\s++(?:"[^"]*+"|[\d.]++)\s++){0,8}graph\s*\[': "gml",
    rb"(?:\s*+[c#%][^\r\n]*+)*+\s*+p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+\s": "dimacs",
    _COMMENTS + rb"t[ \t]+(#[^\r\n]*|\d+([ \t]+-?\d+)*[ \t]*)[\r\n]" + _COMMENTS + rb"([ve][ \t]|\Z)": "tve",
}


def binary_format(file: File) -> str | None:
    """`parquet` or `npz`, or None for text. Files that are known not to be graphs are refused."""
    if file.start.startswith(b"PAR1\x15") or file.suffix in (".parquet", ".pq"):
        return "parquet"
    if file.start.startswith(b"PK\x03\x04") or file.suffix == ".npz":
        return "npz"
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, file.start):
            raise InputError(f"{file.name}: this is {what}")
    return "parquet" if file.start.startswith(b"PAR1") and b"\0" in file.start else None


def detect_format(file: File, options: Options) -> str:
    if found := binary_format(file):
        return found
    text = file.head.removeprefix(codecs.BOM_UTF8) + b"\n"
    for pattern, name in _BY_START.items():
        if re.match(pattern, text):
            return name
    if options.columns and _BY_SUFFIX.get(file.suffix) not in ("gexf", "dot"):
        return "edges"
    if file.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[file.suffix]
    if not options.sharded and is_matrix(file):
        return "matrix"
    if file.suffix in _TABLE_SUFFIXES or re.match(rb"%\s*(a?sym|bip)\b", text):
        return "edges"
    head = head_fields(file)
    if not head.rows:
        return "edges"
    tags = head.tags()
    if tags[0] == ord("v") and head.count[0] > 2 and set(np.unique(tags)) == set(b"ve"):
        return "tve"
    return _numeric_format(file, head, options.sharded)


def _numeric_format(file: File, head: Fields, sharded: bool) -> str:
    """Tell apart the formats that are nothing but rows of numbers."""
    first, count = head.values[head.first], head.count
    if first[0] < 0:
        return "edges"
    if head.rows > 1 and count[0] == 1 and (first[1:] == count[1:] - 1).all():
        return "lad"
    named, ragged = file.suffix in (".graph", ".adj"), count.min() != count.max()
    if (np.diff(first) == 1).all() and count.min() >= 2 and count.max() > (2 if named else 3):
        lists = {int(first[row]): _numbers(head, row)[2:] for row in range(min(head.rows, SAMPLE_ROWS))}
        listed = not file.is_short or all(first[0] <= v <= first[-1] for row in lists.values() for v in row)
        if listed and _is_symmetric(lists) and ((named and ragged) or _has_inner_edge(lists)):
            return "adjacency"
        if named and ragged:
            raise InputError(
                f"{file.name}: the rows may be `id label neighbour...` lists, but not every edge is listed "
                "from both ends: say --format adjacency, metis or edges"
            )
    if named or (not sharded and (ragged or (file.is_short and first[0] == head.rows - 1))):
        return _metis_or_edges(file, named, ragged)
    return "edges"


def _metis_or_edges(file: File, named: bool, ragged: bool) -> str:
    head = head_fields(file, Syntax(blank_rows=True))
    top = int(np.argmax(head.count > 0))
    header = head.row(top)
    if not (2 <= len(header) <= 4 and all(map(is_count, header))):
        return "edges"
    from gpm.io.formats.adjacency import metis_layout

    vertices, edges = int(header[0]), int(header[1])
    layout = metis_layout([int(word) for word in header])
    if layout is None or not vertices:
        return "edges"
    rows = range(top + 1, min(head.rows, top + SAMPLE_ROWS))
    lists = {row - top: _numbers(head, row)[layout[0] :: layout[1]] for row in rows}
    in_range = all(0 < v <= vertices and v != u for u, row in lists.items() for v in row)
    if not (in_range and _is_symmetric(lists)):
        # A damaged METIS file gets its own messages, if it cannot be an edge list anyway.
        return "metis" if named and np.ptp(head.count[head.count > 0]) > 1 else "edges"
    entries = int(np.maximum(head.count[top + 1 :] - layout[0], 0).sum()) // layout[1]
    exact = file.is_short and entries == 2 * edges and head.rows - top > vertices
    if exact and not (named or ragged):
        raise InputError(
            f"{file.name}: this is both an edge list and a METIS file: say --format edges or metis"
        )
    evident = _has_inner_edge(lists) and (named or not file.is_short or np.ptp(head.count) > 1)
    return "metis" if exact or evident or (named and (ragged or not file.is_short)) else "edges"


def _numbers(head: Fields, row: int) -> list[int]:
    return head.values[head.first[row] : head.first[row] + head.count[row]].tolist()


def _is_symmetric(lists: dict[int, list[int]]) -> bool:
    """Whether each edge between two of the sampled vertices is listed from both ends."""
    arcs = {(u, v) for u, row in lists.items() for v in row if v in lists}
    return all((v, u) in arcs for u, v in arcs)


def _has_inner_edge(lists: dict[int, list[int]]) -> bool:
    return any(v in lists and v != u for u, row in lists.items() for v in row)
