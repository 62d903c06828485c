from launch import TESTS, python

CHECK = TESTS.parent / "scripts" / "check_imports.py"


def test_the_import_check_names_what_points_the_wrong_way(tmp_path):
    (tmp_path / "partition").mkdir()
    (tmp_path / "partition" / "bad.py").write_text(
        "import cuda_kernels\nfrom gpm import io\nfrom numba import cuda\n"
    )
    result = python(CHECK, tmp_path)
    assert result.returncode == 1
    assert result.stderr.splitlines() == [
        "partition/bad.py:2: partition must not import gpm.io",
        "partition/bad.py:3: only cuda_kernels/cuda.py may import numba.cuda",
    ]
