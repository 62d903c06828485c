#!/usr/bin/env python3
"""Measure what bench.py does not: loading, memory, scaling, start-up, ablations and warps. Linux only.

Each study prints a table, and stops at a wrong answer. It starts its own processes, so run it without
mpiexec, on an idle machine. The graphs are those of bench.py, in the same --work folder.
"""

import argparse
import os
import sys
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # measure this checkout, not an installed gpm

from benchlib import (
    ablation_study,
    change_study,
    critical_path,
    deadline_study,
    gpu_studies,
    motif_study,
    plan_study,
    question_study,
    scale_studies,
    speed_studies,
    value_study,
    workload_study,
)
from benchlib.lab import Lab
from benchlib.report import table
from benchlib.suite import WORK, read_suite

MODULES = (
    scale_studies,
    critical_path,
    speed_studies,
    value_study,
    plan_study,
    question_study,
    motif_study,
    change_study,
    workload_study,
    ablation_study,
    deadline_study,
    gpu_studies,
)
PEERS = "fastest", "orca", "rapidflow", "symbi"
STUDIES = {study.__name__: study for module in MODULES for study in module.STUDIES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)}; all by default")
    parser.add_argument("--suite", type=Path, default=Path(__file__).with_name("suite.json"))
    parser.add_argument("--work", type=Path, default=WORK, help="keeps generated graphs")
    parser.add_argument("--scale", type=int, default=Lab.scale, help="of the R-MAT graph in `warps`")
    parser.add_argument(
        "--workloads", type=Path, help="a folder of graphs NAME.graph and patterns NAME-*.graph"
    )
    parser.add_argument("--questions", type=Path, help="see benchlib/question_study.py")
    parser.add_argument("--data", type=Path, default=os.environ.get("GPM_DATA", "."), help="the real graphs")
    for name in PEERS:
        parser.add_argument(f"--{name}", type=Path, metavar="PROGRAM", help="a peer to run beside gpm")
    options = parser.parse_args()
    if unknown := set(options.studies) - STUDIES.keys():
        parser.error(f"no study {min(unknown)}; choose from {', '.join(STUDIES)}")
    for name in ("workloads", "questions"):
        if name in options.studies and not getattr(options, name):
            parser.error(f"the study `{name}` needs --{name} FOLDER")
    lab = Lab(
        options.work.resolve(), read_suite(options.suite), options.scale, options.workloads, options.questions
    )
    lab.data, lab.peers = options.data, {name: path for name in PEERS if (path := getattr(options, name))}
    for name in options.studies or STUDIES:
        header, *rows = STUDIES[name](lab)
        print(table(str(STUDIES[name].__doc__), header, rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
