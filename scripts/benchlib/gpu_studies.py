"""Studies of the GPU's kernels, on the emulator. Their times are a model, not a measurement."""

from benchlib.lab import Lab
from benchlib.report import figure
from benchlib.scale_studies import Rows

H100 = {"GPM_EMULATOR_MULTIPROCESSORS": "132", "GPM_EMULATOR_MEMORY": str(80 << 30)}
SHAPES = ("triangle", "diamond", "clique:5", "cycle:4", "house")
WITH_REFERENCE = ("triangle", "diamond")
LABELLED = "(a:6)--(b:8)--(c:5)--(d:9)--(a)--(e:4)"


def warps(lab: Lab) -> Rows:
    """What the warps do on an emulated H100. No worker has scratch by vertex, at this size or any other"""
    yield ["Pattern", "Kernels", "Warp instructions", "Active lanes", "Sectors a request", "Model (ms)"]
    calls = [(shape, "count_work", shape, "auto", shape in WITH_REFERENCE) for shape in SHAPES]
    calls += [("labelled square", "local_work", LABELLED), ("clique:5", "local_work", "clique:5")]
    calls += [("labelled square", "count_work", LABELLED, "never", False)]
    calls += [("triangle", "count_work", "triangle", "never", False)]
    for title, function, *arguments in calls:
        found = lab.emulate("benchlib.warp_counters", function, lab.scale, *arguments, machine=H100)
        for kernels, (instructions, lanes, sectors, milliseconds) in found.items():
            yield [
                title,
                kernels,
                f"{instructions:,}",
                f"{lanes:.1f}",
                f"{sectors:.1f}",
                figure(milliseconds),
            ]


def launches(lab: Lab) -> Rows:
    """The README's first prune on the emulator, with its tables. The host's time is real"""
    yield ["Launches, with CuPy's", "Blocking reads", "Host time of the costliest launch (microseconds)"]
    found = lab.emulate("benchlib.warp_counters", "tiny_prune", machine={})
    yield [str(found["launches"]), str(found["reads"]), figure(found["microseconds"])]


STUDIES = (warps, launches)
