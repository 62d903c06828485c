"""Pajek's .net files: `*Vertices N`, numbered from 1, and then sections of `*Edges` or `*Arcs`."""

import re

from gpm.io.formats.document import Document, DocumentEdge, DocumentReader
from gpm.io.reader import is_count
from gpm.io.text.source import shown

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SECTIONS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
_ENDINGS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")  # of a project file's network


class Pajek(DocumentReader):
    usual_id = "name"

    def parse(self) -> Document:
        self.document, self.size = Document({}, []), -1
        self.section, self.relation, self.matrix_row = "", dict[str, str](), 0
        for self.line, text in enumerate(self.file.lines(), 1):  # noqa: B020
            words = [quoted or bare for quoted, bare in _WORD.findall(text)]
            if not words or text.lstrip().startswith(("%", "#")):
                continue
            if words[0].lower() in _ENDINGS:
                break
            if words[0].startswith("*"):
                self._begin_section(words)
            else:
                self._read_row(words)
        if self.size < 0:
            self.refuse("there is no `*Vertices N`, so this is not a Pajek file")
        return self.document

    def _begin_section(self, words: list[str]) -> None:
        self.section, self.matrix_row = words[0].lower(), 0
        if self.section == "*vertices":
            if self.size >= 0 or len(words) < 2 or not is_count(words[1]):
                self.fail(self.line, "expected one `*Vertices N`: a file holds one network")
            self.size = int(words[1])
            self.check_declared(self.size * 16)  # each takes more while it is parsed than once it is loaded
            self.first_side = int(words[2]) if words[2:] and is_count(words[2]) else 0
            self.document.nodes.update((str(vertex + 1), {}) for vertex in range(self.size))
        elif self.section in _SECTIONS and self.size >= 0:
            self.relation = {"label": words[-1]} if words[2:] and words[1].startswith(":") else {}
        elif self.section != "*network":
            self.fail(
                self.line, f"expected `*Vertices N` and then `*Edges` or `*Arcs`, not {shown(words[0])}"
            )

    def check_pattern_size(self, vertices: int) -> None:
        super().check_pattern_size(min(vertices, self.size))

    def _vertex(self, word: str) -> str:
        if not (is_count(word) and 1 <= int(word) <= self.size):
            self.fail(self.line, f"expected a vertex number from 1 to {self.size}, not {shown(word)}")
        return str(int(word))

    def _read_row(self, words: list[str]) -> None:
        if self.section == "*vertices":
            self.document.nodes[self._vertex(words[0])] = {"name": words[1]} if words[1:] else {}
            return
        if self.section == "*matrix":
            source, targets = self._matrix_row(words)
        elif self.section in _SECTIONS and (len(words) > 1 or self.section.endswith("list")):
            source, targets = words[0], words[1:] if self.section.endswith("list") else words[1:2]
        else:
            self.fail(self.line, "expected two vertex numbers, under `*Edges` or `*Arcs`")
        directed = not self.section.startswith("*edges")
        for target in targets:
            self.document.edges.append(
                DocumentEdge(self._vertex(source), self._vertex(target), directed, self.relation)
            )

    def _matrix_row(self, words: list[str]) -> tuple[str, list[str]]:
        """In a network with two sides, the rows are the first side and the columns the second."""
        self.matrix_row += 1
        try:
            columns = [column for column, word in enumerate(words, self.first_side + 1) if float(word)]
        except ValueError:
            self.fail(self.line, "expected a row of numbers")
        if len(words) != self.size - self.first_side:
            self.fail(self.line, f"expected {self.size - self.first_side} numbers, but found {len(words)}")
        return str(self.matrix_row), list(map(str, columns))
