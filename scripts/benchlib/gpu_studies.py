"""Studies of the GPU's kernels, on the emulator. Their times are a model, not a measurement."""

import itertools

from benchlib import file_jobs
from benchlib.lab import Lab
from benchlib.report import figure
from benchlib.scale_studies import Rows
from benchlib.suite import BenchError

H100 = {"GPM_EMULATOR_MULTIPROCESSORS": "132", "GPM_EMULATOR_MEMORY": str(80 << 30)}
ON_EMULATOR = "benchlib.warp_counters"
SCALE = 17  # of the graph whose ceiling is given
SHAPES = ("triangle", "diamond", "clique:5", "cycle:4", "cycle:5", "house")
WITH_REFERENCE = ("triangle", "diamond")
LABELLED = "(a:6)--(b:8)--(c:5)--(d:9)--(a)--(e:4)"


def warps(lab: Lab) -> Rows:
    """What the warps do on an emulated H100. No worker has scratch by vertex, at this size or any other"""
    yield [
        *("Pattern", "Kernels", "Warp instructions", "Active lanes", "Sectors a request", "Model (ms)"),
        "With half of the workers busy",
    ]
    calls = [(shape, "count_work", shape, "auto", shape in WITH_REFERENCE) for shape in SHAPES]
    calls += [("labelled square", "local_work", LABELLED), ("clique:5", "local_work", "clique:5")]
    calls += [("labelled square", "count_work", LABELLED, "never", False)]
    calls += [("triangle", "count_work", "triangle", "never", False), ("timed ring", "join_work")]
    for title, function, *arguments in calls:
        found = lab.emulate(ON_EMULATOR, function, lab.scale, *arguments, machine=H100)
        for kernels, (instructions, lanes, sectors, milliseconds, busy) in found.items():
            cells = f"{instructions:,}", f"{lanes:.1f}", f"{sectors:.1f}", figure(milliseconds), f"{busy:.0%}"
            yield [title, kernels, *cells]


def launches(lab: Lab) -> Rows:
    """The README's first prune and its rings on the emulator, with their tables. The host's time is real"""
    yield [
        "Query",
        "Launches, with CuPy's",
        "Blocking reads",
        "Host time of the costliest launch (microseconds)",
    ]
    for title, function in (("prune", "tiny_prune"), ("rings", "readme_rings")):
        found = lab.emulate(ON_EMULATOR, function, machine={})
        host = figure(found["microseconds"]) if "microseconds" in found else ""
        yield [title, str(found["launches"]), str(found["reads"]), host]


def ceiling(lab: Lab) -> Rows:
    """From file to answer on 2 million edges: the speed-up over one CPU thread if the GPU took no time"""
    yield [
        "Job",
        "File",
        "CPU (s)",
        *(f"Host at scale {scale} (s)" for scale in (*lab.emulated, SCALE)),
        "Ceiling",
    ]
    for job, format in itertools.product(file_jobs.JOBS, file_jobs.FORMATS):
        host = []
        for scale in lab.emulated:
            folder = file_jobs.write_files(lab.work, scale)
            answer, seconds = lab.emulate(ON_EMULATOR, "host_time", job, folder, format, 2, machine=H100)
            if answer != lab.call(file_jobs.run_job, job, folder, format, "cpu", None, 1)[0]:
                raise BenchError(f"{job} from {folder} differs on the GPU")
            host.append(seconds)
        _, cpu = lab.call(file_jobs.run_job, job, file_jobs.write_files(lab.work, SCALE), format, "cpu", 1, 3)
        small, large = (1 << scale for scale in lab.emulated)
        # On the line through the two, unless that falls.
        host.append(host[1] + max(0, host[1] - host[0]) * ((1 << SCALE) - large) / (large - small))
        yield [job, format, figure(cpu), *map(figure, host), f"{figure(cpu / host[-1])}x"]


STUDIES = (warps, launches, ceiling)
