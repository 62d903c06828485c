"""The CUDA back end on the emulated GPU, with the real CuPy and Numba-CUDA. See on_emulator/."""

import functools
import json
import re

import pytest
from launch import TESTS, emulated, on_emulator

from gpm.samples import selftest

DRIFT = {"GPM_EMULATOR_DRIFT": "1"}
TWO_GPUS = {"GPM_EMULATOR_DEVICES": "2"}


@functools.cache
def compiled_types():
    return {
        f"{body.__name__} {selftest.signature_of(arguments)}" for body, arguments in selftest.sample_calls()
    }


def check_types(launched):
    assert launched and {*launched} <= compiled_types(), (
        "the engine passes types that `doctor --compile` does not"
    )


def transfers(route):
    return {"GPM_CUDA_AWARE_MPI": {"direct": "1", "staged": "0"}[route]}


@pytest.mark.parametrize(
    ("ranks", "machine", "first", "count", "pooled"),
    [
        (1, {}, 0, 60, False),
        (1, DRIFT, 100, 60, True),
        (2, transfers("direct") | TWO_GPUS, 200, 24, True),
        (2, transfers("staged") | DRIFT, 230, 24, True),
    ],
)
def test_random_cases(ranks, machine, first, count, pooled):
    check_types(on_emulator("answers.random_cases", first, count, pooled, ranks=ranks, env=machine))


@pytest.mark.parametrize(
    ("ranks", "machine", "first", "count", "pooled"),
    [(1, DRIFT, 5000, 48, False), (2, transfers("direct") | TWO_GPUS, 6000, 16, True)],
)
def test_rich_cases(ranks, machine, first, count, pooled):
    check_types(on_emulator("answers.rich_cases", first, count, pooled, ranks=ranks, env=machine))


@pytest.mark.parametrize(
    ("ranks", "machine", "first", "count"), [(1, DRIFT, 0, 4), (2, transfers("direct"), 101, 1)]
)
def test_motifs_and_changes(ranks, machine, first, count):
    check_types(on_emulator("answers.motifs_and_changes", first, count, ranks=ranks, env=machine))


def test_tables_matrices_and_long_searches():
    on_emulator("answers.special_plans", env=DRIFT)


def test_windows_of_floats():
    on_emulator("answers.float_windows", env=DRIFT)


def test_decompositions():
    on_emulator("answers.decompositions", env=DRIFT)


def test_filters_and_restarts():
    on_emulator("answers.filters_and_restarts", env=DRIFT)


def test_with_too_little_device_memory():
    on_emulator("resources.with_too_little_memory", env={"GPM_EMULATOR_MEMORY": str(2 << 20)})


def test_a_joins_tables_beyond_the_budget_leave_the_device():
    on_emulator("resources.tables_beyond_the_budget")


def test_commands():
    on_emulator("answers.commands")


def test_real_graphs(data):
    assert on_emulator("answers.real_graphs", str(data)) == 20


@pytest.mark.parametrize("ranks", [2])
def test_the_self_test_passes(ranks):
    report = on_emulator("callers.self_test_with_cudf", ranks=ranks, env=TWO_GPUS)
    assert report["devices"] == [f"GPU {index} of 2, emulated GPU" for index in range(2)]
    assert report["self_test"]["failed"] == [] and report["self_test"]["cases"] > 9


def test_the_report_sets_the_gpu_beside_the_cpu(tmp_path):
    (tmp_path / "k4.txt").write_text("1 2\n1 3\n1 4\n2 3\n2 4\n3 4\n")
    right = {"id": "right", "graph": "k4.txt", "pattern": "triangle", "matches": 4}
    (tmp_path / "suite.json").write_text(
        json.dumps({"unlabelled": [right, right | {"id": "off", "matches": 5}]})
    )
    script = TESTS.parent / "scripts" / "gpu_report.py"
    result = emulated(
        script, "--suite", "suite.json", "--data", ".", "--work", "work", "--file-scale", 5, cwd=tmp_path
    )
    assert result.returncode == 1, result.stderr
    report = (tmp_path / "gpm-gpu-report.md").read_text()
    assert "is emulated" in report and "cases on cuda agree with the CPU" in report
    first, second = (
        [cell.strip() for cell in line.split("|")] for line in report.splitlines() if " unlabelled |" in line
    )
    assert len(re.findall(r" (?:parquet|csv) +\|.*\dx +\|", report)) == 8
    assert first[1] == "right" and float(first[3]) > 0 and float(first[4]) > 0 and first[5].endswith("x")
    assert second[1:5] == ["off", "unlabelled", "FAILED", "FAILED"]


@pytest.mark.parametrize(("query", "most"), [("tiny_prune", (16, 6)), ("readme_rings", (31, 8))])
def test_a_small_query_seldom_launches_or_waits(query, most):
    launches, reads = on_emulator(f"resources.{query}")
    assert launches <= most[0] and reads <= most[1]


@pytest.mark.parametrize(("ranks", "machine"), [(1, {}), (2, transfers("direct"))])
def test_no_copy_grows_on_the_way_from_cupy_columns_to_an_answer(ranks, machine):
    """A byte for each vertex would be 9,000 more."""
    copied = on_emulator("resources.copies_from_cupy_columns", ranks=ranks, env=machine)
    assert len(copied) == 5 and all(0 < large < small + 3000 for small, large in copied.values()), copied


def test_a_graph_that_is_too_large_for_the_device():
    on_emulator("resources.too_large_for_the_device", env={"GPM_EMULATOR_MEMORY": str(2 << 20)})


def test_cupys_compiling_is_no_part_of_a_timeout():
    on_emulator("resources.slow_compiling")


def test_no_workers_scratch_grows_with_the_graph():
    """The query's own roles and flags take a few bytes a vertex; 32 workers with one byte each would show."""
    assert on_emulator("resources.scratch_per_vertex") < 24


def test_idle_workers_share_one_heavy_root():
    assert on_emulator("answers.one_heavy_root") > 0


def test_the_launcher_takes_any_layout_but_no_host_array():
    assert "cannot take a numpy.ndarray" in on_emulator("answers.any_layout")


@pytest.mark.parametrize(
    "check", ["under_a_callers_stream", "from_another_thread_and_device", "after_the_caller_imported_cudf"]
)
def test_what_the_caller_has_set_up_does_not_matter(check):
    on_emulator(f"callers.{check}", env=TWO_GPUS)


@pytest.mark.parametrize("ranks", [2])
def test_cudf_runs_on_each_ranks_gpu_and_leaves_the_pool(tmp_path, ranks):
    (tmp_path / "edges.csv").write_text("".join(f"{v},{v + 1}\n" for v in range(20_000)))
    on_emulator("callers.parsing_with_cudf", str(tmp_path), ranks=ranks, env=TWO_GPUS)


@pytest.mark.parametrize("ranks", [2])
@pytest.mark.parametrize(("visible", "sharers"), [("${PMI_RANK:-$PMIX_RANK}", 1), ("0,1", 1), ("1", 2)])
def test_only_ranks_on_one_gpu_share_its_memory(ranks, visible, sharers):
    choose = "sh", "-c", f'CUDA_VISIBLE_DEVICES={visible} exec "$@"', "sh"
    machine = {**TWO_GPUS, "GPM_EMULATOR_MEMORY": str(1 << 30)}
    assert on_emulator("resources.budget", ranks=ranks, env=machine, wrapper=choose) == (1 << 29) // sharers


@pytest.mark.parametrize("ranks", [2])
@pytest.mark.parametrize(("route", "grows"), [("direct", False), ("staged", True)])
def test_copies_grow_with_the_graph_only_when_mpi_needs_staging(ranks, route, grows):
    small, large = on_emulator("resources.largest_copies", ranks=ranks, env=transfers(route))
    assert (large > small) == grows
