"""Named shapes: unlabelled patterns such as `triangle` and `clique:5`."""

import itertools
import re
from collections.abc import Callable
from string import ascii_lowercase

from gpm.cuda_kernels.errors import PatternError
from gpm.language.syntax import MAX_VERTICES, Link, Parts, shown, simple_parts

Pairs = list[tuple[int, int]]


def _path(size: int) -> Pairs:
    return list(itertools.pairwise(range(size)))


def _cycle(size: int) -> Pairs:
    return [*_path(size), (0, size - 1)]


FIXED: dict[str, tuple[int, Pairs]] = {
    "triangle": (3, _cycle(3)),
    "diamond": (4, [*_cycle(4), (0, 2)]),
    "house": (5, [*_cycle(5), (0, 3)]),
}
# The fewest vertices, and the edges for a number of vertices.
SIZED: dict[str, tuple[int, Callable[[int], Pairs]]] = {
    "clique": (1, lambda size: list(itertools.combinations(range(size), 2))),
    "cycle": (3, _cycle),
    "path": (1, _path),
    "star": (1, lambda size: [(0, leaf) for leaf in range(1, size)]),
}
NAMES = (*FIXED, *(f"{name}:K" for name in SIZED))

_VERTEX_NAMES = [first + second for first in ("", "a", "b") for second in ascii_lowercase]
_SIZED = re.compile(rf"({'|'.join(SIZED)})\s*:\s*(-?)0*([0-9]+)")


def shape(text: str) -> Parts | None:
    """The shape of this name, with vertices a, b, c...; None if the text names no shape."""
    text = text.strip().lower()
    if text in FIXED:
        size, pairs = FIXED[text]
    elif found := _SIZED.fullmatch(text):
        least, build = SIZED[found[1]]
        size = int(found[2] + found[3][:9])  # nine digits are out of range already
        if not least <= size <= MAX_VERTICES:
            raise PatternError(f"{shown(text)}: a {found[1]} has {least} to {MAX_VERTICES} vertices")
        pairs = build(size)
    else:
        return None
    edges: list[Link] = [(a, b, False, None) for a, b in pairs]
    return simple_parts(_VERTEX_NAMES[:size], [None] * size, edges, [], [None] * size)


def advice(text: str) -> str:
    """What someone who typed this unknown name may have meant."""
    import difflib

    word = re.split(r"[^a-z]", text.strip().lower()[:40])[0]
    for name in difflib.get_close_matches(word, [*FIXED, *SIZED], n=1, cutoff=0.7):
        size = re.search(r"[0-9]{1,2}", text)
        return f"did you mean {name if name in FIXED else f'{name}:' + (size[0] if size else '4')}?"
    return f"write text such as (a)--(b), or one of {', '.join(NAMES)}"
