"""GraphML, streamed through Expat. Entities are refused, so a small file cannot swell or reach for others."""

from collections.abc import Iterator
from typing import Any, NoReturn
from xml.parsers import expat

import pyarrow as pa

from gpm.io.formats.attributes import AttributeReader
from gpm.io.reader import Piece, Tally
from gpm.io.tables.arrays import integers_if_plain, is_text, strings
from gpm.io.tables.columns import find_name
from gpm.io.text.source import Fault

_USUAL_LABELS = {"node": ("labelV", "label", "labels"), "edge": ("labelE", "label")}
_ENDS = {"node": ("id",), "edge": ("source", "target")}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
DEEPEST = 1000


def _ids(texts: tuple[Any, ...]) -> pa.Array:
    return integers_if_plain(strings(texts))


def _labels(texts: tuple[Any, ...]) -> pa.Array:
    column = _ids(texts)
    return column.dictionary_encode() if is_text(column.type) else column


class GraphMl(AttributeReader):
    def begin(self) -> None:
        self.wanted = self.asked()
        self.keys: dict[str, dict[str, str]] = {"node": {}, "edge": {}}  # by element: each name's key
        self.defaults: dict[str, str] = {}
        self.chosen: dict[str, tuple[str, str]] = {}  # by element: the label's name and key
        self.open: list[tuple[str, Any]] = []  # the elements that enclose the parser's place
        self.rows: dict[str, list[list[Any]]] = {"node": [], "edge": []}
        self.text: list[str] | None = None  # of the label that is being read
        self.graphs = 0
        self.default_directed = False
        self.kinds: set[bool] = set()  # whether edges are directed
        self.undirected: list[Piece] = []
        self.parser = parser = expat.ParserCreate(self.file.encoding and "utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity
        parser.AttlistDeclHandler = lambda *_: self._fail("attribute declarations are not allowed")

    def _fail(self, problem: str) -> NoReturn:
        raise Fault(self.file.name, self.parser.CurrentLineNumber, problem)

    def _entity(self, *_: Any) -> None:
        self._fail("XML entities are not allowed, as they can expand without limit")

    def _characters(self, text: str) -> None:
        if self.text is not None:
            self.text.append(text)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        parent, owner = self.open[-1] if self.open else ("", None)
        state: Any = None
        if len(self.open) > DEEPEST:
            self._fail("elements are nested too deeply")
        if not parent and name != "graphml":
            self._fail("this XML file is not GraphML")
        if parent in ("data", "default", "inside"):
            name = "inside"
        elif name in _ENDS and parent == "graph":
            if not all(attributes.get(end) for end in _ENDS[name]):
                self._fail(f"this {name} needs `{'` and `'.join(_ENDS[name])}`")
            label = self.defaults.get(self.chosen[name][1]) if name in self.chosen else None
            directed = _TRUTH.get(attributes.get("directed", "").lower(), owner)
            state = [*(attributes[end] for end in _ENDS[name]), directed, label]
        elif (name == "default" and parent == "key") or (
            name == "data" and parent in self.chosen and attributes.get("key") == self.chosen[parent][1]
        ):
            self.text = state = []
        elif name == "key":
            state = attributes.get("id", "")
            for element, keys in self.keys.items():
                if attributes.get("for", "all") in (element, "all"):
                    keys.setdefault(attributes.get("attr.name", state), state)
        elif name == "graph":
            state = attributes.get("edgedefault", "").lower() == "directed"
            if parent == "graphml":
                self._start_graph(state)
        elif name == "hyperedge":
            self._fail("hyperedges are not supported")
        self.open.append((name, state))

    def _start_graph(self, directed: bool) -> None:
        self.graphs += 1
        if self.graphs > 1:
            self._fail("a second graph starts here, but a file holds one")
        self.default_directed = directed
        for element, keys in self.keys.items():
            names, asked = list(keys), self.wanted[element]
            places = (find_name(name, names) for name in ([asked] if asked else _USUAL_LABELS[element]))
            taken = next((names[place] for place in places if place is not None), None)
            self.report(element, taken, names)
            if taken is not None:
                self.chosen[element] = (taken, keys[taken])

    def _end(self, _: str) -> None:
        name, state = self.open.pop()
        if state is None:
            return
        if name in _ENDS:
            self.rows[name].append(state)
        elif name in ("data", "default"):
            value, self.text = "".join(state).strip(), None
            if name == "data":
                self.open[-1][1][-1] = value or None
            elif value:
                self.defaults[self.open[-1][1]] = value

    def _take(self, keep: bool) -> Iterator[Piece]:
        """The nodes and edges that were completed since the last call."""
        nodes, edges = self.rows["node"], self.rows["edge"]
        self.rows = {"node": [], "edge": []}
        if nodes and keep:
            ids, _, labels = zip(*nodes, strict=True)
            yield Piece(ids=_ids(ids), labels=_labels(labels) if "node" in self.chosen else None)
        for directed in {edge[2] for edge in edges}:
            self.kinds.add(directed)
            if keep:
                sources, targets, _, labels = zip(
                    *(edge for edge in edges if edge[2] == directed), strict=True
                )
                piece = Piece(
                    _ids(sources), _ids(targets), _labels(labels) if "edge" in self.chosen else None
                )
                self.undirected += [] if directed else [piece]
                yield piece

    def pieces(self) -> Iterator[Piece]:
        turn = 0
        try:
            for turn, chunk in enumerate(self.file.chunks(self.block_bytes())):
                self.parser.Parse(chunk if turn else chunk.lstrip(b" \t"), False)
                yield from self._take(turn % self.ranks == self.rank)
            self.parser.Parse(b"", True)
        except expat.ExpatError as error:
            problem = f"the XML is truncated or malformed ({expat.ErrorString(error.code)})"
            raise Fault(self.file.name, error.lineno, problem) from error
        except (LookupError, ValueError) as error:
            self.refuse(f"the XML's encoding cannot be read ({error}): save it as UTF-8")
        yield from self._take(turn % self.ranks == self.rank)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        self.directed = any(self.kinds) if self.kinds else self.default_directed
        if len(self.kinds) > 1 and self.options.directed is not False:
            self.notes.append("only some edges are directed: the others became arcs in both directions")
            pieces += [piece.reversed() for piece in self.undirected]
        self.report_direction()
