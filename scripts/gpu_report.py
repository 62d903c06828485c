#!/usr/bin/env python3
"""Check gpm on this machine's GPU, time it there and on the CPU, and write a report to send back.

scripts/gpu_report.sh installs gpm first. Cases whose graphs are not in --data are left out; the generated
ones need no files. The exit status is 1 if the self-test fails or an answer is wrong or missing.
"""

import argparse
import datetime
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # check this checkout, not an installed gpm

from benchlib import file_jobs
from benchlib.lab import ENVIRONMENT, SCRIPTS
from benchlib.report import figure, table

SECTIONS = ("labelled", "unlabelled")

Results = dict[tuple[str, str], dict[str, Any]]  # rows of bench.py, by case and section


def run(*arguments: Any) -> subprocess.CompletedProcess[str]:
    """Show a Python program's output as it comes, and keep it."""
    command, lines = [sys.executable, *map(str, arguments)], []
    with subprocess.Popen(
        command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout or ():
            print(line, end="", file=sys.stderr, flush=True)
            lines.append(line)
    return subprocess.CompletedProcess(command, process.returncode, "".join(lines))


def quoted(title: str, text: str) -> str:
    return f"### {title}\n\n```\n{text.strip()}\n```"


def bench(backend: str, options: list[str]) -> tuple[Results, subprocess.CompletedProcess[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "times.json")
        ended = run(SCRIPTS / "bench.py", *SECTIONS, "--backend", backend, "--json", path, *options)
        rows = json.loads(path.read_text())["rows"] if path.exists() else []
    return {(row["id"], row["section"]): row for row in rows}, ended


def seconds_of(row: dict[str, Any] | None) -> float | None:
    """None unless the answer was right."""
    return row["timings"]["gpm"]["seconds"] if row and not row["faults"] else None


def comparison(gpu: Results, cpu: Results) -> str:
    rows = []
    for case in cpu | gpu:
        times = seconds_of(gpu.get(case)), seconds_of(cpu.get(case))
        cells = ["FAILED" if seconds is None else figure(seconds) for seconds in times]
        rows.append([*case, *cells, f"{figure(times[1] / times[0])}x" if times[0] and times[1] else ""])
    return table("The suite", ["Case", "Work", "GPU (s)", "CPU (s)", "GPU's speed-up"], rows)


def from_file_to_answer(scale: int) -> tuple[str, bool]:
    """The table, and whether all answers agree."""
    rows = []
    with tempfile.TemporaryDirectory() as work:
        folder = file_jobs.write_files(Path(work), scale)
        for job, format in itertools.product(file_jobs.JOBS, file_jobs.FORMATS):
            (ours, gpu), (theirs, cpu) = (
                file_jobs.run_job(job, str(folder), format, backend, None, 2) for backend in ("cuda", "cpu")
            )
            rows.append(
                [
                    job,
                    format,
                    figure(gpu),
                    figure(cpu),
                    f"{figure(cpu / gpu)}x" if ours == theirs else "FAILED",
                ]
            )
    title = f"From file to answer, on {file_jobs.EDGES_PER_VERTEX << scale:,} rows"
    header = ["Job", "File", "GPU (s)", "CPU (s)", "GPU's speed-up"]
    return table(title, header, rows), all(row[-1] != "FAILED" for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options, such as --data, --only and --suite, go to bench.py."
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("gpm-gpu-report.md"), metavar="FILE")
    parser.add_argument("--file-scale", type=int, default=19, help="of the files that are timed whole")
    options, passed_on = parser.parse_known_args()

    doctor = run("-m", "gpm", "doctor", "--backend", "cuda", "--self-test")
    parts = [
        f"## gpm on a GPU, {datetime.date.today()}",
        quoted("The machine and the self-test", doctor.stdout),
    ]
    if "GPM_EMULATOR_DRIVER" in os.environ:
        parts.insert(1, "**This GPU is emulated: its times say nothing about a real one.**")
    failed = doctor.returncode != 0
    if not failed:
        (gpu, on_gpu), (cpu, on_cpu) = bench("cuda", passed_on), bench("cpu", passed_on)
        whole_jobs, agreed = from_file_to_answer(options.file_scale)
        parts += [whole_jobs, comparison(gpu, cpu)]
        parts += [quoted(name, ended.stdout) for name, ended in (("GPU log", on_gpu), ("CPU log", on_cpu))]
        failed = on_gpu.returncode != 0 or on_cpu.returncode != 0 or not agreed
    options.output.write_text("\n\n".join(parts) + "\n")
    print(f"{'Something failed. ' if failed else ''}The report is in {options.output}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
