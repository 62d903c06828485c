"""GraphML. Expat parses it, but for runs of plainly written nodes and edges, which a pattern reads faster."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gpm.io.formats.attributes import AttributeReader, id_column, label_column
from gpm.io.formats.xml import DEEPEST, Xml
from gpm.io.reader import Piece, Tally, Values
from gpm.io.tables.arrays import split_exported_labels
from gpm.io.tables.columns import find_name
from gpm.io.text.source import count_breaks
from gpm.partition.arrays.vectors import wrap

_USUAL_LABELS = {"node": ("labelV", "label", "labels"), "edge": ("labelE", "label")}
_ENDS = {"node": ("id",), "edge": ("source", "target")}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}

# Text that means what it says: no entity, markup or control character.
_PLAIN = r'[^"<>&\x00-\x1f]'
_OPENINGS = {
    "node": rf'<node id="({_PLAIN}++)"()',
    "edge": rf'<edge(?: id="{_PLAIN}*+")? source="({_PLAIN}++)" target="({_PLAIN}++)"'
    rf'(?: (?:id|label)="{_PLAIN}*+")?',
}
_FIRST_ELEMENT = re.compile(rb"<(node|edge) [^<>]*+(?:(?<=/)>|>[^<]*+(?:<data [^<]*+</data>[^<]*+)*+</\1>)")
_FROM_NEO4J = re.compile(rb'<node [^<>]*\blabels="|<data key="labels">:')
LEAST_RUN, LONGEST_RUN = 1 << 10, 1 << 19  # bytes
PARTS = 5  # of a match: two ids, the label, the text that is not plain, and the gap to the next


def _plain_element(name: str, key: str | None) -> str:
    """Captures the id or the ends, and the label's data with the `>` before it."""
    label = rf'<data key="{re.escape(key)}"(>{_PLAIN}*+)</data>|' if key else "(?!)()|"
    data = rf'(?:[ \t\r\n]*+(?:{label}<data key="{_PLAIN}*+">{_PLAIN}*+</data>))*'
    return rf"[ \t\r\n]*+{_OPENINGS[name]} ?(?:/>|>{data}[ \t\r\n]*+</{name}>)"


class GraphMl(AttributeReader):
    def begin(self) -> None:
        self.wanted = self.asked()
        self.keys: dict[str, dict[str, str]] = {"node": {}, "edge": {}}  # by element: each name's key
        self.defaults: dict[str, str] = {}
        self.types: dict[str, str] = {}  # by key
        self.drawings: set[str] = set()  # the keys of yEd's shapes, which are no attributes
        self.kept: dict[str, dict[str, str]] = {"node": {}, "edge": {}}  # by element: each key's column
        self.chosen: dict[str, tuple[str, str]] = {}  # by element: the label's name and key
        self.open: list[tuple[str, Any]] = []  # the elements that enclose the parser's place
        self.rows: dict[str, list[list[Any]]] = {"node": [], "edge": []}
        self.text: list[str] | None = None  # of the label that is being read
        self.graphs = self.turn = 0
        # Its exports also give labels as XML attributes, and may not declare their keys.
        self.from_neo4j = _FROM_NEO4J.search(self.file.head) is not None
        self.id_key: str | None = None  # of the attribute that --id-column names
        self.xml = Xml(self.file, self._start, self._end)
        self.xml.parser.CharacterDataHandler = self._characters
        self.plain: dict[str, re.Pattern[str]] = {}  # by element, once the keys are known
        self.ready: list[Piece] = []  # from plain runs

    def _characters(self, text: str) -> None:
        if self.text is not None:
            self.text.append(text)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        parent, owner = self.open[-1] if self.open else ("", None)
        state: Any = None
        if len(self.open) > DEEPEST:
            self.xml.fail("elements are nested too deeply")
        if not parent and name != "graphml":
            self.xml.fail("this XML file is not GraphML")
        if parent in ("data", "default", "inside"):
            name = "inside"
        elif name in _ENDS and parent == "graph":
            if not all(attributes.get(end) for end in _ENDS[name]):
                self.xml.fail(f"this {name} needs `{'` and `'.join(_ENDS[name])}`")
            label = self.defaults.get(self.chosen[name][1]) if name in self.chosen else None
            if name in self.chosen and self.from_neo4j:
                label = attributes.get(self.chosen[name][0]) or label
            directed = _TRUTH.get(attributes.get("directed", "").lower(), owner)
            state = [*(attributes[end] for end in _ENDS[name]), directed, {}, label]
        elif (name == "default" and parent == "key") or (
            name == "data" and parent in _ENDS and owner and self._is_wanted(parent, attributes.get("key"))
        ):
            self.text, state = [], attributes.get("key", "")
        elif name == "key":
            state = attributes.get("id", "")
            self.types[state] = attributes.get("attr.type", "")
            if "yfiles.type" in attributes:
                self.drawings.add(state)
            for element, keys in self.keys.items():
                if attributes.get("for", "all") in (element, "all"):
                    keys.setdefault(attributes.get("attr.name", state), state)
        elif name == "graph":
            state = attributes.get("edgedefault", "").lower() == "directed"
            if parent == "graphml":
                self._start_graph(state)
        elif name == "hyperedge":
            self.xml.fail("hyperedges are not supported")
        self.open.append((name, state))

    def _is_wanted(self, element: str, key: str | None) -> bool:
        is_label = element in self.chosen and key == self.chosen[element][1]
        return (
            is_label
            or key in self.kept[element]
            or (element == "node" and key is not None and key == self.id_key)
        )

    def _start_graph(self, directed: bool) -> None:
        self.graphs += 1
        if self.graphs > 1:
            self.xml.fail("a second graph starts here, but a file holds one")
        self.default_directed = directed
        for element, name in (("node", "labels"), ("edge", "label")) if self.from_neo4j else ():
            self.types.setdefault(self.keys[element].setdefault(name, name), "")
        for element, keys in self.keys.items():
            names, asked = list(keys), self.wanted[element]
            usual = _USUAL_LABELS[element][:: -1 if self.from_neo4j else 1]
            places = (find_name(name, names) for name in ([asked] if asked else usual))
            taken = next((names[place] for place in places if place is not None), None)
            self.report(element, taken, names)
            if taken is not None:
                self.chosen[element] = (taken, keys[taken])
            self.plain[element] = re.compile(
                _plain_element(element, None if taken is None else keys[taken]) + "|(?s:(.+))"
            )
        self.report_ids(attribute := self.id_attribute(list(self.keys["node"])), list(self.keys["node"]))
        if attribute is not None:
            self.id_key, self.vertex_names = self.keys["node"][attribute], ([], [])
            self.named: dict[str, str] = {}
            del self.plain["node"]
        for element, keys in self.keys.items():
            names = [name for name, key in keys.items() if key not in self.drawings]
            used = [self.chosen.get(element, [None])[0], attribute if element == "node" else None]
            self.kept[element] = {keys[name]: kept for kept, name in self.keep(element, names, used).items()}
        if self.options.attributes is not None or self.from_neo4j:
            # plain runs have only labels, and overtake other elements
            self.plain.clear()

    def _end(self, _: str) -> None:
        name, state = self.open.pop()
        if state is None:
            return
        if name in _ENDS:
            self.rows[name].append(state)
        elif name in ("data", "default"):
            value, self.text = "".join(self.text or ()).strip(), None
            if name == "data":
                element, row = self.open[-1]
                if element in self.chosen and state == self.chosen[element][1]:
                    row[-1] = value or None
                if state in self.kept[element]:
                    row[-2][state] = value
                if element == "node" and state == self.id_key and value:
                    self.named[row[0]] = value
            elif value:
                self.defaults[self.open[-1][1]] = value

    def _columns(self, element: str, records: Sequence[dict[str, str]]) -> dict[str, Values]:
        columns = {}
        for key, name in self.kept[element].items():
            texts = [record.get(key, self.defaults.get(key)) for record in records]
            columns[name] = self.text_values(name, texts, self.types[key])
        return columns

    def _take(self, keep: bool) -> Iterator[Piece]:
        """The nodes and edges that were completed since the last call."""
        nodes, edges = self.rows["node"], self.rows["edge"]
        self.rows = {"node": [], "edge": []}
        yield from self.ready
        self.ready = []
        if self.vertex_names is not None:
            self.vertex_names[0].extend(node[0] for node in nodes)
        if nodes and keep:
            ids, _, records, labels = zip(*nodes, strict=True)
            piece = Piece(ids=id_column(ids), labels=label_column(labels) if "node" in self.chosen else None)
            piece.vertex_columns = self._columns("node", records)
            yield piece
        self.kinds.update(edge[2] for edge in edges)
        if edges and keep:
            sources, targets, directed, records, labels = zip(*edges, strict=True)
            piece = Piece(id_column(sources), id_column(targets), position=self.turn)
            piece.edge_labels = label_column(labels) if "edge" in self.chosen else None
            piece.edge_columns = self._columns("edge", records)
            self.note_undirected(piece, directed)
            yield piece

    def _labels(self, element: str, found: Sequence[str | None]) -> pa.Array:
        """From what the pattern captured. Few are distinct, so each of those is looked at once."""
        default = self.defaults.get(self.chosen[element][1])
        places = {label: place for place, label in enumerate(dict.fromkeys(found))}
        distinct = label_column([(label[1:].strip() or None) if label else default for label in places])
        return distinct.take(wrap(np.fromiter(map(places.__getitem__, found), np.int32, len(found))))

    def _read_run(self, element: str, data: bytes, keep: bool) -> int:
        """Read the plain elements of one kind with which `data` starts, and return their length in bytes."""
        try:
            text = data[: data.rfind(b">") + 1].decode("utf-8" if self.xml.is_utf8 else "ascii")
        except UnicodeDecodeError:
            return 0
        parts = self.plain[element].split(text)[1:]  # one flat list is quicker than a tuple for each
        rest = parts[-2] or "" if parts else ""
        if rest:
            del parts[-PARTS:]
        length = data.rfind(b">") + 1 - len(rest.encode())
        self.xml.feed(b"\n" * count_breaks(data[:length]))  # to keep its line numbers right
        directed = self.open[-1][1]
        if parts and element == "edge":
            self.kinds.add(directed)
        if parts and keep:
            firsts, seconds, found = (parts[column::PARTS] for column in range(3))
            labels = self._labels(element, found) if element in self.chosen else None
            if element == "node":
                self.ready.append(Piece(ids=id_column(firsts), labels=labels))
            else:
                self.ready.append(Piece(id_column(firsts), id_column(seconds), labels))
                self.undirected += [] if directed else self.ready[-1:]
        return length

    def _feed(self, data: bytes, keep: bool) -> None:
        """A run may start after an element that Expat has just read, and that so was not in a comment."""
        while first := _FIRST_ELEMENT.search(data):
            element = first[1].decode()
            self.xml.feed(data[: first.start()])
            before = len(self.rows[element])
            self.xml.feed(first[0])
            data = data[first.end() :]
            if (
                element in self.plain
                and len(self.rows[element]) == before + 1
                and self.open[-1][0] == "graph"
            ):
                length = self._read_run(element, data, keep)
                data = data[length:]
                if length >= LEAST_RUN:
                    continue
            self.xml.feed(data[: len(data) // 4])  # plain runs are rare here, so look again only further on
            data = data[len(data) // 4 :]
        self.xml.feed(data)

    def pieces(self) -> Iterator[Piece]:
        keep = True
        for turn, chunk in enumerate(self.file.chunks(self.block_bytes())):
            keep, self.turn = turn % self.ranks == self.rank, turn
            for start in range(0, len(chunk), LONGEST_RUN):
                self._feed(chunk[start : start + LONGEST_RUN], keep)
            yield from self._take(keep)
        self.xml.close()
        yield from self._take(keep)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        self.settle_direction(pieces)
        for piece in pieces if self.chosen.get("node", [""])[0].casefold() == "labels" else ():
            piece.labels = None if piece.labels is None else split_exported_labels(piece.labels)
        if self.vertex_names is not None:
            self.vertex_names[1].extend(map(self.named.get, self.vertex_names[0]))
        self.rename(pieces)
