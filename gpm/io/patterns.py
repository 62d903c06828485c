"""The pattern that users hold: the pure one of gpm/pattern, with the ways to read it."""

import os
import warnings
from typing import Any

from gpm.cuda_kernels.errors import GpmWarning, PatternError
from gpm.pattern import model, named, syntax
from gpm.pattern.syntax import shown


class Pattern(model.Pattern):
    __doc__ = model.Pattern.__doc__

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, directed: bool | None = None) -> "Pattern":
        """Read a file of pattern text, a graph file, or a PruneJuice pattern folder."""
        from gpm.io.pattern_file import read_pattern  # the readers take a second to import

        return cls(read_pattern(path, directed=directed))

    @classmethod
    def from_networkx(cls, graph: Any, label: str | None = None, edge_label: str | None = None) -> "Pattern":
        """`label` and `edge_label` name the attributes that hold the labels. The ids become the names."""
        from gpm.io.libraries.inbound import share_from_networkx
        from gpm.io.pattern_file import pattern_of

        return cls(pattern_of(share_from_networkx(graph, label, edge_label)))

    @classmethod
    def from_igraph(cls, graph: Any, label: str | None = None, edge_label: str | None = None) -> "Pattern":
        from gpm.io.libraries.inbound import share_from_igraph
        from gpm.io.pattern_file import pattern_of

        return cls(pattern_of(share_from_igraph(graph, label, edge_label)))


def _from_library(graph: Any) -> Pattern:
    """Without labels, which nothing has named."""
    if hasattr(graph, "adj"):
        make, records = (
            Pattern.from_networkx,
            [*graph.nodes.values(), *(e[2] for e in graph.edges(data=True))],
        )
    else:
        make, records = Pattern.from_igraph, [graph.vs.attributes(), graph.es.attributes()]
    if any("label" in record for record in records):
        advice = f"use Pattern.{make.__name__}(graph, label=, edge_label=)"
        warnings.warn(f"the pattern's `label` attributes are ignored: {advice}", GpmWarning, stacklevel=2)
    return make(graph)


def as_pattern(value: Any, *, directed: bool | None = None) -> Pattern:
    """A string is pattern text, a shape or else a path. `directed` applies to a graph file."""
    if isinstance(value, model.Pattern):
        return value if isinstance(value, Pattern) else Pattern(value)
    if isinstance(value, os.PathLike):
        return Pattern.read(value, directed=directed)
    if hasattr(value, "adj") or hasattr(value, "get_edgelist"):
        return _from_library(value)
    try:
        return Pattern(value)
    except PatternError:
        if not isinstance(value, str):
            raise
        if not os.path.exists(value):
            word = syntax.without_comments(value)
            if not word or syntax.looks_like_pattern(value) or named.shape(word):
                raise
            if ")-" in value or ")<-" in value or (syntax.opens_with_keyword(value) and "(" in value):
                raise
            if "\n" not in value and (os.sep in value or os.path.splitext(value)[1][1:2].isalpha()):
                raise PatternError(f"no such pattern file: {shown(value, 300)}") from None
            if any(sign in value for sign in ("(", ")", "--", "\n")):
                raise
            advice = named.advice(value)
            raise PatternError(f"{shown(value)} is not pattern text, a shape or a file: {advice}") from None
    return Pattern.read(value, directed=directed)
