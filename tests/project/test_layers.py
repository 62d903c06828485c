import pytest
from launch import TESTS, python

CHECK = TESTS.parent / "scripts" / "check_imports.py"
HOLDER = "class Graph:\n    def __init__(self):\n        self._engine = 1\n\n\ndef _helper(): ...\n"


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ({"partition/a.py": "from gpm import io"}, "partition/a.py:1: gpm.partition must not import gpm.io"),
        ({"gpm/pattern/a.py": "def f():\n    import gpm.io"}, "a.py:2: gpm.pattern must not import gpm.io"),
        ({"gpm/a.py": "from numba import cuda"}, "simulator may import numba.cuda"),
        (
            {"gpm/a.py": "from gpm.b import B", "gpm/b.py": "if TYPE_CHECKING:\n    from . import a"},
            "a circle of imports: gpm.a -> gpm.b -> gpm.a",
        ),
        ({"gpm/a.py": HOLDER, "gpm/cli/b.py": "graph._engine = 2"}, "b.py:1: _engine is private to gpm"),
        (
            {"gpm/a.py": HOLDER, "scripts/b.py": "from gpm.a import _helper"},
            "gpm.a._helper is private to gpm",
        ),
        ({"gpm/a.py": HOLDER, "gpm/b.py": "from gpm.a import _helper\ngraph._engine, row._replace"}, None),
    ],
)
def test_the_import_check_names_each_fault(tmp_path, files, fault):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    result = python(CHECK, tmp_path)
    if fault is None:
        assert (result.returncode, result.stderr) == (0, "")
    else:
        (line,) = result.stderr.splitlines()
        assert result.returncode == 1 and line.endswith(fault)
