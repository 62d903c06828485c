"""The pattern that users hold: the pure one of gpm/pattern, with the ways to read it."""

import os

from gpm.cuda_kernels.errors import PatternError
from gpm.pattern import model, named, syntax
from gpm.pattern.syntax import shown


class Pattern(model.Pattern):
    __doc__ = model.Pattern.__doc__

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, directed: bool | None = None) -> "Pattern":
        """Read a file of pattern text, a graph file, or a PruneJuice pattern folder."""
        from gpm.io.pattern_file import read_pattern  # the readers take a second to import

        return cls(read_pattern(path, directed=directed))


def as_pattern(value: model.Pattern | str | os.PathLike[str], *, directed: bool | None = None) -> Pattern:
    """A string is pattern text, a shape or else a path. `directed` applies to a graph file."""
    if isinstance(value, model.Pattern):
        return value if isinstance(value, Pattern) else Pattern(value)
    if isinstance(value, os.PathLike):
        return Pattern.read(value, directed=directed)
    try:
        return Pattern(value)
    except PatternError:
        if not isinstance(value, str):
            raise
        if not os.path.exists(value):
            word = syntax.without_comments(value)
            if not word or syntax.looks_like_pattern(value) or named.shape(word):
                raise
            if "\n" not in value and (os.sep in value or os.path.splitext(value)[1][1:2].isalpha()):
                raise PatternError(f"no such pattern file: {shown(value, 300)}") from None
            if any(sign in value for sign in ("(", ")", "--", "\n")):
                raise
            advice = named.advice(value)
            raise PatternError(f"{shown(value)} is not pattern text, a shape or a file: {advice}") from None
    return Pattern.read(value, directed=directed)
