"""`gpm doctor`: what this machine offers, what gpm will use, and whether that gives the right answers."""

import importlib.metadata
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from gpm.api.placement import place
from gpm.cuda_kernels.backends.backend import Backend
from gpm.cuda_kernels.backends.cache import cache_root
from gpm.cuda_kernels.backends.choice import INSTALL, has_driver, require_compiler, simulating
from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import BackendError, InputError
from gpm.partition import comm as mpi
from gpm.partition.resources import Budget
from gpm.samples import selftest, selftest_files

OLDEST_ARCHITECTURE = 70
VERTICES, SIMULATED_VERTICES = 400, 9


def _installed(*distributions: str) -> str | None:
    """Read from metadata: importing cuDF would take over the device's allocator."""
    for name in distributions:
        try:
            return f"{name} {importlib.metadata.version(name)}"
        except importlib.metadata.PackageNotFoundError:
            continue
    return None


def _mpi() -> dict[str, Any]:
    try:
        library, (aware, source) = mpi.library_version(), mpi.cuda_aware()
    except (ImportError, RuntimeError, OSError):
        return {"mpi": None, "cuda_aware": False, "cuda_aware_source": None}
    return {"mpi": library, "cuda_aware": aware, "cuda_aware_source": source}


def _findings(comm: mpi.Comm, backend: Backend) -> dict[str, Any]:
    return {
        "backend": backend.name,
        "reason": backend.reason,
        "ranks": comm.size,
        "threads": backend.threads,
        "memory": Budget(comm, backend).default,
        "driver": has_driver(),
        "devices": comm.allgather_json(backend.reason) if backend.on_device else [],
        "numba": _installed("numba"),
        "numba_cuda": _installed("numba-cuda"),
        "cupy": _installed("cupy-cuda13x", "cupy-cuda12x", "cupy"),
        "cudf": _installed("cudf-cu13", "cudf-cu12", "cudf"),
        **_mpi(),
        "cache": str(cache_root()),
    }


def _lines(found: dict[str, Any]) -> list[tuple[str, str]]:
    aware, route = ("yes", "straight to MPI") if found["cuda_aware"] else ("no", "through pinned host memory")
    transfers = f"device buffers go {route}; GPM_CUDA_AWARE_MPI=0 or 1 overrides"
    each = f"{found['threads']} threads and {found['memory'] / 2**30:.1f} GiB to search in"
    return [
        ("Back end", f"{found['backend']} ({found['reason']})"),
        ("Ranks", f"{found['ranks']}, each with {each}"),
        (
            "NVIDIA driver",
            "found" if found["driver"] else "missing: a GPU needs one; in a container, pass --gpus all",
        ),
        *((f"Rank {rank}", device) for rank, device in enumerate(found["devices"])),
        ("Numba", found["numba"]),
        ("Numba-CUDA", found["numba_cuda"] or f"missing: {INSTALL}"),
        ("CuPy", found["cupy"] or f"missing: {INSTALL}"),
        (
            "cuDF",
            found["cudf"]
            or "missing, so the host parses all files: gpm-match[cudf-cu13] or [cudf-cu12] adds it",
        ),
        (
            "MPI",
            found["mpi"] or "missing: gpm-match[mpi] uses your site's, and gpm-match[mpich] brings its own",
        ),
        *(
            [("CUDA-aware MPI", f"{aware} ({found['cuda_aware_source']}): {transfers}")]
            if found["mpi"]
            else []
        ),
        ("Kernel cache", found["cache"]),
    ]


def _compile(names: str) -> list[dict[str, Any]]:
    matches = [re.fullmatch(r"sm_(\d{2,3})", name.strip()) for name in names.split(",")]
    architectures = [int(match[1]) for match in matches if match]
    if len(architectures) < len(matches) or min(architectures) < OLDEST_ARCHITECTURE:
        raise InputError(
            f"--compile takes architectures from sm_70 on, such as sm_90 or sm_80,sm_90, not {names!r}"
        )
    if simulating():
        raise BackendError("the simulator makes no machine code: unset NUMBA_ENABLE_CUDASIM")
    require_compiler()
    from gpm.cuda_kernels.backends.machine_code import compile_for

    return [
        {"name": body.__name__, "architecture": f"sm_{architecture}", **code._asdict()}
        for body, arguments in selftest.sample_calls()
        for architecture, code in zip(architectures, compile_for(body, arguments, architectures), strict=True)
    ]


def _self_test(comm: mpi.Comm, backend: Backend) -> dict[str, Any]:
    """The chosen back end on all ranks, against one thread of the CPU on one."""
    with tempfile.TemporaryDirectory(prefix="gpm-self-test-") as folder:

        def answers(backend: Backend, comm: mpi.Comm) -> Iterator[tuple[str, Any]]:
            yield from selftest.answers(backend, comm, SIMULATED_VERTICES if simulating() else VERTICES)
            if not simulating():
                yield from selftest_files.answers(backend, comm, Path(folder))

        size = selftest_files.size_for(backend, comm)
        with comm.agreed():
            selftest_files.write_files(Path(folder), size)
        expected = dict(answers(CpuBackend(1), mpi.ALONE))
        wrong = [name for name, answer in answers(backend, comm) if answer != expected.get(name)]
    return {
        "cases": len(expected),
        "failed": sorted({name for names in comm.allgather_json(wrong) for name in names}),
    }


def run_doctor(compile_for: str | None, self_test: bool, backend: str, as_json: bool) -> int:
    comm, chosen = place(backend)
    found = _findings(comm, chosen)

    def say(text: str) -> None:
        if comm.rank == 0 and not as_json:
            click.echo(text)

    for title, text in _lines(found):
        say(f"{title:<16}{text}")
    if compile_for is not None:
        with comm.agreed():
            found["kernels"] = _compile(compile_for) if comm.rank == 0 else []
        say(f"\n{'kernel':<22}{'for':<8}{'registers':>10}{'spilled':>9}{'stack':>7}")
        for code in found["kernels"]:
            say("{name:<22}{architecture:<8}{registers:>10}{spilled_bytes:>9}{stack_bytes:>7}".format(**code))
    failed = []
    if self_test:
        found["self_test"] = _self_test(comm, chosen)
        cases, failed = found["self_test"].values()
        say(f"\nSelf-test: {cases - len(failed)} of {cases} cases on {chosen.name} agree with the CPU")
        for name in failed:
            say(f"  wrong: {name}")
    if comm.rank == 0 and as_json:
        click.echo(json.dumps(found))
    return 4 if failed else 0
