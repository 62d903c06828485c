"""Fails if an import points the wrong way, or if a library is used outside the modules meant to hide it."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = ("cuda_kernels", "partition", "gpm")  # each may import only those before it
CUDA_MODULES = ("cuda", "cuda_launch", "cuda_primitives", "machine_code", "simulator")
HOMES = {
    "mpi4py": ["partition/comm.py"],
    "cupy": ["cuda_kernels/cuda.py"],
    "cupyx": ["cuda_kernels/cuda.py"],
    "numba.cuda": [f"cuda_kernels/{name}.py" for name in CUDA_MODULES],
}


def imported(path: Path) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((node.lineno, prefix + alias.name) for alias in node.names)


def faults(root: Path) -> Iterator[str]:
    for depth, layer in enumerate(LAYERS):
        for path in sorted((root / layer).rglob("*.py")):
            name = path.relative_to(root).as_posix()
            for line, module in imported(path):
                if module.partition(".")[0] in LAYERS[depth + 1 :]:
                    yield f"{name}:{line}: {layer} must not import {module}"
                for library, homes in HOMES.items():
                    if f"{module}.".startswith(f"{library}.") and name not in homes:
                        yield f"{name}:{line}: only {', '.join(homes)} may import {library}"


if __name__ == "__main__":
    found = list(faults(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent))
    sys.exit("\n".join(found) or None)
