"""GML: nested lists of keys and values, `graph [ node [ id 1 ] edge [ source 1 target 2 ] ]`.

Without its closing brackets a file alternates keys and values, and a running sum of the brackets gives each
key its depth. So whole blocks of nodes and edges are picked apart by array operations.
"""

import html
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpm.cuda_kernels.loading.text import OPEN_QUOTE
from gpm.io.formats.attributes import AttributeReader
from gpm.io.reader import Piece, Tally, Values
from gpm.io.tables.arrays import is_text
from gpm.io.text import source
from gpm.io.text.fields import Fields, Syntax
from gpm.io.text.source import Block, shown
from gpm.partition.arrays.vectors import unwrap, wrap
from gpm.values.cells import strings

_SYNTAX = Syntax(brackets=True)
_SPECIAL_FLOATS = {"+INF": "inf", "-INF": "-inf", "INF": "inf", "NAN": "nan"}
_KEYS = {"node": ("id",), "edge": ("source", "target")}


def _brackets(fields: Fields) -> np.ndarray:
    """By field: 1 for `[`, -1 for `]` and 0 for the rest, brackets in quotes included."""
    letters = fields.bytes.take(fields.starts)
    quoted = (fields.bytes.take(fields.starts - 1) == ord('"')) & (
        fields.bytes.take(fields.stops) == ord('"')
    )
    bare = (fields.lengths(slice(None)) == 1) & ~quoted
    return ((letters == ord("[")) & bare).astype(np.int64) - ((letters == ord("]")) & bare)


def _is_key(fields: Fields, index: np.ndarray, name: str) -> np.ndarray:
    return fields.equal(index, name, any_case=True)


def _unescaped(column: pa.Array) -> pa.Array:
    """GML writes quotes, ampersands and all beyond ASCII as HTML entities."""
    coded = column.dictionary_encode() if is_text(column.type) else column
    if not pa.types.is_dictionary(coded.type) or b"&" not in bytes(coded.dictionary.buffers()[2] or b""):
        return column
    texts = strings([html.unescape(text) for text in coded.dictionary.to_pylist()])
    return texts.take(coded.indices).cast(column.type)


def _values(fields: Fields, index: np.ndarray, owners: np.ndarray, count: int) -> Values:
    """A column from the fields that some of `count` elements have. What is in quotes is text."""
    texts = _unescaped(fields.strings(index))
    untyped = not (fields.bytes.take(fields.starts[index] - 1) == ord('"')).any()
    for written, plain in _SPECIAL_FLOATS.items() if untyped else ():
        texts = pc.if_else(pc.equal(texts, written), plain, texts)
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    if len(firsts) < len(owners):  # a key that repeats is a list
        lists = pa.ListArray.from_arrays(np.append(firsts, len(owners)).astype(np.int32), texts)
        texts, untyped = pc.binary_join(lists, ";"), False
    places = np.full(count, -1)
    places[owners[firsts]] = np.arange(len(firsts))
    return Values(texts.take(wrap(places, places >= 0)), untyped)


class Gml(AttributeReader):
    def begin(self) -> None:
        self.wanted = {element: name or "label" for element, name in self.asked().items()}

    def mend(self, remedy: str) -> bool:
        return self.try_code_page(remedy)

    def _blocks(self) -> Iterator[tuple[Fields, int]]:
        """Blocks that end after a node or an edge, and the depth at which each starts."""
        rest, position, depth = b"", 0, 0
        for chunk in self.file.chunks(self.block_bytes()):
            rest += chunk
            fields = Fields(self.file, Block(rest, position), _SYNTAX)
            if fields.fault != OPEN_QUOTE:
                fields.check_text()
            steps = _brackets(fields)
            depths = depth + np.cumsum(steps)
            ends = np.flatnonzero((steps < 0) & (depths <= 1))
            if len(ends):
                length = int(fields.stops[ends[-1]])
                yield Fields(self.file, Block(rest[:length], position), _SYNTAX, self.code_page), depth
                rest, position, depth = rest[length:], position + length, int(depths[ends[-1]])
            elif len(rest) > source.LONGEST_LINE >> 4:
                fields.fail_at(0, "a bracket or a quote is opened after this, and not closed")
        fields = Fields(self.file, Block(rest, position), _SYNTAX)
        fields.check_text()
        if depth > 0 or _brackets(fields).any():
            fields.fail_at(len(rest.rstrip()), "a `]` is missing: is the file truncated?")

    def pieces(self) -> Iterator[Piece]:
        self.graphs, self.directed = 0, False
        for turn, (fields, depth) in enumerate(self._blocks()):
            keys, depths = self._keys(fields, depth)
            self._read_graph_keys(fields, keys, depths)
            if turn % self.ranks == self.rank:
                yield self._elements(fields, keys, depths)

    def _keys(self, fields: Fields, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """The fields that are keys, and their depths. The value of a key is the next field."""
        steps = _brackets(fields)
        depths = depth + np.cumsum(steps)
        fields.require_fields(depths >= 0, np.arange(len(steps)), "this `]` closes nothing")
        keys = np.flatnonzero(steps >= 0)[0::2]
        letters = fields.bytes[fields.starts[keys]] | 0x20
        is_word = ((letters >= ord("a")) & (letters <= ord("z"))) | (letters == ord("_") | 0x20)
        fields.require_fields(is_word & (steps[keys + 1] >= 0), keys, "expected a key and a value")
        return keys, depths[keys]

    def _read_graph_keys(self, fields: Fields, keys: np.ndarray, depths: np.ndarray) -> None:
        outer = keys[depths == 0]
        graphs = outer[_is_key(fields, outer, "graph")]
        single = self.graphs + np.arange(len(graphs)) == 0
        fields.require_fields(single, graphs, "a second graph starts here, but a file holds one")
        self.graphs += len(graphs)
        inner = keys[depths == 1]
        for key in inner[_is_key(fields, inner, "directed")]:
            self.directed = fields.word(key + 1).lower() in ("1", "true")

    def _elements(self, fields: Fields, keys: np.ndarray, depths: np.ndarray) -> Piece:
        parents, children = keys[depths == 1], keys[depths == 2]
        parent_of = np.searchsorted(parents, children) - 1
        columns, tally, values = [], {}, {}
        for element, required in _KEYS.items():
            is_element = _is_key(fields, parents, element)
            own = is_element[parent_of]
            heads, attributes = parents[is_element], children[own]
            owners = (np.cumsum(is_element) - 1)[parent_of[own]]
            for name in required:
                found = _is_key(fields, attributes, name)
                once = np.bincount(owners[found], minlength=len(heads)) == 1
                fields.require_fields(once, heads, f"this {element} needs one `{name}`")
                columns.append(_unescaped(fields.ids(attributes[found] + 1)))
            columns.append(self._labels(fields, attributes, owners, len(heads), self.wanted[element]))
            tally[element] = sorted(set(fields.strings(attributes).unique().to_pylist()) - set(required))[
                :100
            ]
            tally[element] += [] if columns[-1] is None else [self.wanted[element]]
            if self.options.attributes is not None:
                values[element] = self._attributes(fields, attributes, owners, len(heads), element)
            if element == "node" and self.options.id_column is not None:
                names = self._labels(fields, attributes, owners, len(heads), str(self.options.id_column))
                texts = [None] * len(heads) if names is None else names.cast(pa.string()).to_pylist()
                tally["names"] = list(zip(columns[0].cast(pa.string()).to_pylist(), texts, strict=True))
        ids, labels, sources, targets, edge_labels = columns
        piece = Piece(sources, targets, edge_labels, ids, labels, tally, fields.position)
        piece.edge_columns, piece.vertex_columns = values.get("edge", {}), values.get("node", {})
        return piece

    def _attributes(
        self, fields: Fields, keys: np.ndarray, owners: np.ndarray, count: int, element: str
    ) -> dict[str, Values]:
        """Those to keep of `count` elements. Nested lists, such as `graphics`, are none."""
        flat = _brackets(fields)[keys + 1] == 0
        keys, owners = keys[flat], owners[flat]
        encoded = fields.strings(keys).dictionary_encode()
        names = encoded.dictionary.to_pylist()
        taken = {*_KEYS[element], self.wanted[element].lower()}
        if element == "node":
            taken.add(str(self.options.id_column or "id").lower())
        columns = {}
        for name, key in self.keep(element, names, [name for name in names if name.lower() in taken]).items():
            found = unwrap(encoded.indices) == names.index(key)
            columns[name] = _values(fields, keys[found] + 1, owners[found], count)
        return columns

    @staticmethod
    def _labels(
        fields: Fields, attributes: np.ndarray, owners: np.ndarray, count: int, name: str
    ) -> pa.Array | None:
        found = _is_key(fields, attributes, name)
        if not found.any():
            return None
        values, owners = attributes[found] + 1, owners[found]
        single = (np.diff(owners, prepend=-1) > 0) & (_brackets(fields)[values] == 0)
        fields.require_fields(single, values, f"{shown(name)} must be one value to be a label")
        labels = _unescaped(fields.labels(values))
        places = np.full(count, -1)
        places[owners] = np.arange(len(owners))
        return labels.take(wrap(places, places >= 0))

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if not self.graphs:
            self.refuse("there is no `graph [ ... ]`, so this is not GML")
        for element, name in self.wanted.items():
            known = {key for tally in tallies for key in tally[element]}
            self.report(element, name if name in known else None, known)
        attributes = sorted({key for tally in tallies for key in tally["node"]})
        self.report_ids(attribute := self.id_attribute(attributes), attributes)
        if attribute is not None:
            named = [pair for tally in tallies for pair in tally["names"]]
            self.vertex_names = [vertex for vertex, _ in named], [name for _, name in named]
        self.rename(pieces)
        self.report_direction()
