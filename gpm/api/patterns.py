"""The pattern that users hold: the pure one of gpm/pattern, with the ways to read it."""

import os
import warnings
from typing import TYPE_CHECKING, Any

from gpm.cuda_kernels.errors import GpmWarning, PatternError
from gpm.language import shapes as named
from gpm.language import syntax
from gpm.language.syntax import shown
from gpm.pattern import model

if TYPE_CHECKING:
    from gpm.partition.dataset import Dataset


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


def _from_library(graph: Any, searched: "Dataset | None") -> Pattern:
    """Without labels, which nothing has named."""
    from gpm.io.libraries.lost_labels import lost_labels

    make = Pattern.from_networkx if hasattr(graph, "adj") else Pattern.from_igraph
    if lost := lost_labels(graph, searched):
        ignored = " and ".join(f"`{name}`" for name in dict.fromkeys(lost.values()))
        keywords = ", ".join(f"{keyword}={name!r}" for keyword, name in lost.items())
        advice = f"use Pattern.{make.__name__}(graph, {keywords})"
        warnings.warn(f"the pattern's {ignored} attributes are ignored: {advice}", GpmWarning, stacklevel=2)
    return make(graph)


def as_pattern(value: Any, *, directed: bool | None = None, searched: "Dataset | None" = None) -> Pattern:
    """A string is pattern text, a shape or else a path. `directed` applies to a graph file.

    The `searched` graph tells which attributes of another library's graph were meant as labels.
    """
    if isinstance(value, model.Pattern):
        return value if isinstance(value, Pattern) else Pattern(value)
    if isinstance(value, os.PathLike):
        return Pattern.read(value, directed=directed)
    if hasattr(value, "adj") or hasattr(value, "get_edgelist"):
        return _from_library(value, searched)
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
