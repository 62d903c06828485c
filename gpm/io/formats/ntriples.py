"""RDF's N-Triples and N-Quads: `<subject> <predicate> <object> .` A triple with a literal is no edge."""

import re
import sys
from collections.abc import Iterator

from gpm.io.formats.attributes import id_column, label_column
from gpm.io.reader import Piece, Reader, Tally, total
from gpm.io.text.source import Block, Fault, shown, split_lines, to_text

_NODE = r"<([^<>]++)>|(_:[^\s<]*[^\s.<])"
_LITERAL = r'"(?:[^"\\]++|\\.)*+"(?:\^\^<[^<>]*+>|@[\w-]++)?'
_TRIPLE = re.compile(
    rf"(?:{_NODE})\s*<([^<>]++)>\s*(?:{_NODE}|{_LITERAL})\s*(?:<[^<>]*+>|_:\S+\s)?\s*\.\s*(?:#.*)?"
)
_ESCAPE = re.compile(r"\\u([0-9A-Fa-f]{4})|\\U([0-9A-Fa-f]{8})")


def _character(escape: re.Match[str]) -> str:
    code = int(escape[1] or escape[2], 16)
    return chr(code) if code <= sys.maxunicode and not 0xD800 <= code <= 0xDFFF else escape[0]


def _unescaped(iri: str) -> str:
    return _ESCAPE.sub(_character, iri) if "\\" in iri else iri


class NTriples(Reader):
    directed = True

    def pieces(self) -> Iterator[Piece]:
        return map(self._read_block, self.file.blocks(0, self.rank, self.ranks, self.block_bytes()))

    def _read_block(self, block: Block) -> Piece:
        triples, literals = [], 0
        for number, line in enumerate(split_lines(to_text(block.data))):
            line = line.strip("\ufeff \t\x1a")
            if not line or line.startswith("#"):
                continue
            found = _TRIPLE.fullmatch(line)
            if found is None:
                problem = f"expected `<subject> <predicate> <object> .`, as N-Triples has it: {shown(line)}"
                raise Fault(self.file.name, self.file.line_at(block.position) + number, problem)
            if target := found[4] or found[5]:
                triples.append([_unescaped(term) for term in (found[1] or found[2], target, found[3])])
            else:
                literals += 1
        sources, targets, predicates = ([triple[place] for triple in triples] for place in range(3))
        columns = id_column(sources), id_column(targets), label_column(predicates)
        return Piece(*columns, tally={"literals": literals}, position=block.position)

    def finish(self, pieces: list[Piece], tallies: list[Tally]) -> None:
        if literals := total(tallies, "literals"):
            self.notes.append(f"triples with a literal, which are no edges: {literals:,}")
