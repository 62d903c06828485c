"""Installs what the emulator lacks, builds the stand-in for the driver, and prints its folder."""

import hashlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import subprocess
import sys
import tomllib
from pathlib import Path

NATIVE = Path(__file__).parent / "native"
PROJECT = Path(__file__).parents[2] / "pyproject.toml"
LIBRARY = "libcuda.so.1"
BINDINGS = "cuda.bindings.cyruntime"

# The fields of cudaDeviceProp move between releases, so the compiler is asked where they are.
PROPERTIES = ("name", "uuid", "totalGlobalMem", "major", "warpSize", "multiProcessorCount")
LAYOUT = """
#include <cstddef>
#include <driver_types.h>
extern "C" {{
size_t emulator_property_bytes = sizeof(cudaDeviceProp);
{offsets}
}}
"""


def install_missing_packages():
    extras = tomllib.loads(PROJECT.read_text())["project"]["optional-dependencies"]
    wanted = [line for line in extras["cu13"] + extras["emulator"] if not line.startswith("gpm-match")]
    try:
        for line in (*wanted, "nvidia-cuda-runtime"):
            importlib.metadata.version(re.match(r"[\w-]+", line)[0])
    except importlib.metadata.PackageNotFoundError:
        print(f"Installing {', '.join(wanted)} into {sys.prefix}", file=sys.stderr)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, *wanted], stdout=sys.stderr, check=True)
        importlib.invalidate_caches()


def runtime_module():
    """The file of CuPy that calls the CUDA runtime. Before 14.3 it has that linked into it."""
    (package,) = importlib.util.find_spec("cupy_backends").submodule_search_locations
    return next(Path(package, "cuda", "api").glob("runtime.*.so"))


def cuda_headers():
    files = importlib.metadata.files("nvidia-cuda-runtime")
    return next(Path(file.locate()).parent for file in files if file.name == "cuda.h")


def compile_library(folder):
    headers = cuda_headers()
    driver = sorted(set(re.findall(r"\bcu[A-Z]\w+", (headers / "cuda.h").read_text())))
    symbols = subprocess.check_output(["nm", runtime_module()], text=True)
    runtime = re.findall(r"^(\w+) [tT] (cuda[A-Z]\w+|PyInit_runtime)$", symbols, re.MULTILINE)
    (folder / "runtime-symbols.txt").write_text("".join(f"{name} {place}\n" for place, name in runtime))
    entries = [f"DRIVER({name})" for name in driver]
    names = {name for _, name in runtime} | set(importlib.import_module(BINDINGS).__pyx_capi__)
    entries += [f"RUNTIME({name})" for name in sorted(names)]
    (folder / "entries.inc").write_text("\n".join(entries))
    offsets = (f"size_t emulator_property_{name} = offsetof(cudaDeviceProp, {name});" for name in PROPERTIES)
    (folder / "layout.cpp").write_text(LAYOUT.format(offsets="\n".join(offsets)))

    options = ["-std=c++17", "-O3", "-march=native", "-shared", "-fPIC", "-Wl,-Bsymbolic"]
    sources = [*NATIVE.glob("*.cpp"), folder / "layout.cpp"]
    draft = folder / "draft.so"
    includes = [f"-I{folder}", f"-I{headers}"]
    subprocess.run(["g++", *options, f"-Wl,-soname,{LIBRARY}", *includes, *sources, "-o", draft], check=True)
    draft.rename(folder / LIBRARY)


def build(root):
    """The library is kept for each version of its sources and processor."""
    digest = hashlib.sha256(runtime_module().read_bytes())
    digest.update(importlib.metadata.version("cuda-bindings").encode())
    digest.update(re.search(rb"^flags.*", Path("/proc/cpuinfo").read_bytes(), re.MULTILINE)[0])
    for source in (Path(__file__), *sorted(NATIVE.iterdir())):
        digest.update(source.read_bytes())
    folder = root / f"driver-{digest.hexdigest()[:16]}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / LIBRARY).exists():
        compile_library(folder)
    return folder


if __name__ == "__main__":
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        sys.exit("The emulator runs only on Linux on x86-64.")
    install_missing_packages()
    print(build(Path(os.path.abspath(sys.argv[1]))))
