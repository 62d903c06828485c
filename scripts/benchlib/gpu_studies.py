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
EXTRAPOLATED, SMALL_SCALES = {"census of 4"}, (12, 14)  # the emulator would take an hour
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


def _host_time(lab: Lab, job: str, format: str, scale: int) -> float:
    folder = file_jobs.write_files(lab.work, scale)
    answer, seconds = lab.emulate(ON_EMULATOR, "host_time", job, folder, format, machine=H100)
    if answer != lab.call(file_jobs.run_job, job, folder, format, "cpu", None, 1)[0]:
        raise BenchError(f"{job} from {folder} differs on the GPU")
    return seconds


def ceiling(lab: Lab) -> Rows:
    """From file to answer on 2 million rows: the speed-up over one CPU thread if the GPU took no time"""
    yield ["Job", "File", "One CPU thread (s)", "The host beside a GPU (s)", "Ceiling"]
    for job, format in itertools.product(file_jobs.JOBS, file_jobs.FORMATS):
        if job in EXTRAPOLATED:  # on the line through both sizes
            small, large = (_host_time(lab, job, format, scale) for scale in SMALL_SCALES)
            growth = max(0, large - small) / (2 ** SMALL_SCALES[1] - 2 ** SMALL_SCALES[0])
            host = large + growth * (2**SCALE - 2 ** SMALL_SCALES[1])
        else:
            host = _host_time(lab, job, format, SCALE)
        folder = file_jobs.write_files(lab.work, SCALE)
        _, cpu = lab.call(file_jobs.run_job, job, folder, format, "cpu", 1, 3)
        yield [job, format, figure(cpu), figure(host), f"{figure(cpu / host)}x"]


STUDIES = (warps, launches, ceiling)
