"""Fails if an import points the wrong way or closes a circle, or if a package uses another's private names.

Imports inside functions and for type checking count too. The argument, if any, is the checkout to check.
"""

import ast
import graphlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# By folder, the package that it is installed as.
FOLDERS = {
    "cuda_kernels": "gpm.cuda_kernels",
    "partition": "gpm.partition",
    "gpm": "gpm",
    "scripts": "scripts",
}

# By package, all of gpm that it may import besides itself. The others may import anything.
ALLOWED = {
    "gpm.cuda_kernels": (),
    "gpm.partition": ("gpm.cuda_kernels",),
    "gpm.language": ("gpm.cuda_kernels.errors", "gpm.pattern"),
    "gpm.pattern": ("gpm.cuda_kernels.errors", "gpm.language"),
    "gpm.planner": ("gpm.cuda_kernels.errors", "gpm.language", "gpm.pattern", "gpm.memo"),
    "gpm.values": (
        "gpm.cuda_kernels.errors",
        "gpm.cuda_kernels.backends.threads",
        "gpm.partition",
        "gpm.language.syntax",
    ),
    "gpm.engine": (
        *("gpm.cuda_kernels", "gpm.partition", "gpm.language", "gpm.pattern", "gpm.planner"),
        *("gpm.values", "gpm.options", "gpm.memo"),
    ),
}

# By library, the modules that hide it from the rest of gpm.
BACKENDS = "gpm.cuda_kernels.backends"
CUDA_MODULES = ("cuda_launch", "cuda_primitives", "machine_code", "simulator")
HOMES = {
    "mpi4py": ["gpm.partition.comm"],
    "cupy": [f"{BACKENDS}.cuda"],
    "cupyx": [f"{BACKENDS}.cuda"],
    "numba.cuda": [f"{BACKENDS}.{name}" for name in CUDA_MODULES],
}


class Module(NamedTuple):
    name: str
    package: str
    file: str
    nodes: list[ast.AST]


def read_modules(root: Path) -> Iterator[Module]:
    for folder, installed_as in FOLDERS.items():
        for path in sorted((root / folder).rglob("*.py")):
            if path.resolve().is_relative_to((root / folder).resolve()):  # and not behind a link
                *packages, stem = path.relative_to(root / folder).with_suffix("").parts
                package = ".".join([installed_as, *packages])
                nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
                name = package if stem == "__init__" else f"{package}.{stem}"
                yield Module(name, package, path.relative_to(root).as_posix(), nodes)


def imports_of(module: Module) -> Iterator[tuple[int, str]]:
    """The line and the dotted name of all that a module imports."""
    for node in module.nodes:
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = module.package.rsplit(".", node.level - 1)[0] if node.level else None
            source = ".".join(filter(None, (parent, node.module)))
            yield from ((node.lineno, f"{source}.{alias.name}") for alias in node.names)


def within(name: str, package: str) -> bool:
    return f"{name}.".startswith(f"{package}.")


def home_of(name: str, modules: dict[str, Module]) -> Module | None:
    """The module that an imported name is, or is in."""
    while name and name not in modules:
        name = name.rpartition(".")[0]
    return modules.get(name)


def wrong_ways(module: Module) -> Iterator[str]:
    for line, name in imports_of(module) if within(module.name, "gpm") else ():
        for package, allowed in ALLOWED.items():
            outside = within(name, "gpm") and not any(within(name, other) for other in (package, *allowed))
            if within(module.name, package) and outside:
                yield f"{module.file}:{line}: {package} must not import {name}"
        for library, homes in HOMES.items():
            if within(name, library) and module.name not in homes:
                yield f"{module.file}:{line}: only {', '.join(homes)} may import {library}"


def circles(modules: dict[str, Module]) -> Iterator[str]:
    sorter = graphlib.TopologicalSorter[str]()
    for module in modules.values():
        homes = (home_of(name, modules) for _, name in imports_of(module))
        sorter.add(module.name, *(home.name for home in homes if home and home is not module))
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        yield f"a circle of imports: {' -> '.join(reversed(error.args[1]))}"


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__")


def is_own(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def private_names(module: Module) -> Iterator[str]:
    """Those that a module defines."""
    for node in module.nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            name = node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            name = node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            name = node.attr
        else:
            continue
        if is_private(name):
            yield name


def trespasses(modules: dict[str, Module]) -> Iterator[str]:
    """An attribute counts if some other package defines its name, and its own package does not."""
    owners: dict[str, set[str]] = {}
    for module in modules.values():
        for name in private_names(module):
            owners.setdefault(name, set()).add(module.package)
    for module in modules.values():
        for line, name in imports_of(module):
            home = home_of(name, modules)
            if home and home.package != module.package and is_private(name.rpartition(".")[2]):
                yield f"{module.file}:{line}: {name} is private to {home.package}"
        for node in module.nodes:
            if isinstance(node, ast.Attribute) and not is_own(node):
                packages = owners.get(node.attr, {module.package})
                if module.package not in packages:
                    yield f"{module.file}:{node.lineno}: {node.attr} is private to {min(packages)}"


def faults(root: Path) -> list[str]:
    modules = {module.name: module for module in read_modules(root)}
    found = [fault for module in modules.values() for fault in wrong_ways(module)]
    return [*found, *circles(modules), *trespasses(modules)]


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent)) or None)
