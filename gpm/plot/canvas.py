"""What all pictures share: colours, the style of text, and making and saving the figure."""

import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpm.cuda_kernels.errors import GpmError, InputError
from gpm.partition.comm import Comm
from gpm.partition.disk.atomic import StrPath, atomic_file, writing

SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
PALETTE = ("#f0a830", "#62b5e5", "#4cb98a", "#e8795a", "#c792c8", "#eadb55", "#7f8fdc", "#b8946a", "#9fd8d0")
INK, GREY, PALE, RED = "#22303c", "#7d8a96", "#c3ccd4", "#c0392b"
# Users' text is never typeset, whatever their matplotlibrc says.
STYLE: Any = {
    "text.usetex": False,
    "text.parse_math": False,
    "text.color": INK,
    "font.size": 9,
    "svg.fonttype": "none",
}


def check_plot(path: StrPath | None) -> None:
    """Refuse now what could not be drawn later."""
    if missing := [name for name in ("matplotlib", "networkx") if importlib.util.find_spec(name) is None]:
        raise GpmError(f"plotting needs {' and '.join(missing)}: pip install 'gpm-match[plot]'")
    if path is not None and Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell how to draw {path}: end it in {', '.join(SUFFIXES)}")


def drawn(compose: Callable[[Any], None], size: tuple[float, float], path: StrPath | None, comm: Comm) -> Any:
    """Collective. Rank 0 composes a figure of so many inches, saves it to any `path`, and returns it."""
    figure = None
    with comm.agreed():
        if comm.rank == 0:
            import matplotlib

            with matplotlib.rc_context(STYLE):
                figure = _blank(size, for_screen=path is None)
                compose(figure)
    if path is not None:
        with atomic_file(path, comm) as draft, writing(path, comm), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            if figure is not None:
                with matplotlib.rc_context(STYLE):
                    figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=110)
    return figure


def _blank(size: tuple[float, float], for_screen: bool) -> Any:
    from matplotlib.figure import Figure

    options: Any = {"figsize": size, "layout": "constrained", "facecolor": "white"}
    if not for_screen:
        return Figure(**options)
    from matplotlib import get_backend, pyplot

    figure = pyplot.figure(**options)
    if "inline" in get_backend():  # a notebook shows what is returned, and would show it twice
        pyplot.close(figure)
    return figure
