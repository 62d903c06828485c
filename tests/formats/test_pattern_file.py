"""Patterns read from text files, graph files and PruneJuice folders."""

import gzip
import os
import tarfile
import threading

import pytest

from gpm import Pattern
from gpm.api.patterns import as_pattern
from gpm.cuda_kernels.errors import PatternError

TEXT = "// a wedge\n(a:café)--(b:org)\n  -->(c)\n"


def saved(folder, content, name="query.txt"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_as_people_save_it(tmp_path, encoding, newline):
    path = saved(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert Pattern.read(path) == as_pattern(path) == as_pattern(str(path)) == Pattern(TEXT)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("shape", "# all pairs\nclique:4\n", "clique:4"),
        ("text.gz", gzip.compress(b"MATCH // all\n(a)--(b)", mtime=0), "(a)--(b)"),
        ("q.graph", "t 3 2\nv 0 5 1\nv 1 6 2\nv 2 5 1\ne 0 1 0\ne 1 2 0\n", "(0:5)--(1:6)--(2:5)"),
        ("q.graph", "t 0 2\nv 0 5\nv 1 6\ne 0 1 3\n", "(0:5)-[:3]-(1:6)"),
        ("q.graph", "t 1 0\nv 0 5 0\n", "(0:5)"),
        ("q.txt", "10 9\n9 2\n2 9\n", "(2)--(9)--(10)"),
        ("q.txt", "match box\nbox lid\n", "(match)--(box)--(lid)"),
        ("q.csv", "source,target\nx y,b\nb,007\n", "(`x y`)--(b)--(007)"),
        ("q.gml", "graph [ directed 1 node [ id 1 ] node [ id 2 ] edge [ source 2 target 1 ] ]", "(1)<--(2)"),
    ],
)
def test_formats(tmp_path, name, content, expected):
    assert Pattern.read(saved(tmp_path, content, name)) == Pattern(expected)


def test_the_users_word_on_direction_wins(tmp_path):
    assert as_pattern(saved(tmp_path, "1 2\n3 2\n"), directed=True) == Pattern("(1)-->(2)<--(3)")


def test_a_path_may_look_like_text_but_a_shape_wins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "(x)", "(old) query")
    saved(tmp_path, "(x)", "house")
    assert as_pattern("(old) query") == as_pattern("./house") == Pattern("(x)")
    assert as_pattern("house") == Pattern("house")


def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["1 2\n"], daemon=True).start()
    assert as_pattern(str(pipe)) == Pattern("(1)--(2)")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("(a)--(b)\n--(c", ", line 2, column 5: expected"),
        ("traingle\n", "did you mean triangle"),
        ("a -- b\n", "column 1: expected '\\('"),
        ("a b c\n", "write the pattern as text"),
        ("1 2\n3 4\n", "not connected"),
        ("1 2\n2 2\n", "'2' is joined to itself"),
        ("v 0 5\nv 1 6\nv 1 7\ne 0 1\n", "two different labels"),
        ("t 2 1\nv 0 5 1\nv 1 6 1\ne 0\n", "line 4"),
        pytest.param("".join(f"{v} {v + 1}\n" for v in range(100_000)), "at most 64", id="long list"),
        pytest.param("--".join(f"(v{v})" for v in range(100_000)), "at most 64", id="long text"),
        pytest.param("(a)--(b),\n" * 500_000, "too long", id="endless text"),
    ],
)
def test_bad_files_are_named(tmp_path, content, message):
    path = saved(tmp_path, content)
    with pytest.raises(PatternError, match=message) as caught:
        Pattern.read(path)
    assert str(caught.value).startswith(str(path)) and str(caught.value).isprintable()


def test_missing_files(tmp_path):
    for value in (tmp_path / "absent", str(tmp_path / "absent"), "absent.graph"):
        with pytest.raises(PatternError, match=r"no such pattern file: .*absent"):
            as_pattern(value)


def test_prunejuice_folder(tmp_path):
    folder = tmp_path / "0"
    saved(folder, "0 1\r\n1 0\r\n1 2\r\n2 1\r\n", "pattern_edge")
    saved(folder, "diameter : 2\n", "pattern_stat")
    for labels, message in [
        (None, "needs the file pattern_vertex_data"),
        ("0 3\n1 4\n", "no label for vertex '2'"),
        ("0 3\n\n1\n", "pattern_vertex_data, line 3: expected `vertex label`"),
    ]:
        if labels:
            saved(folder, labels, "pattern_vertex_data")
        with pytest.raises(PatternError, match=message):
            Pattern.read(folder)
    saved(folder, "0 3\n1 4\n2 3", "pattern_vertex_data")
    assert as_pattern(str(folder)) == Pattern.read(tmp_path) == Pattern("(0:3)--(1:4)--(2:3)")


@pytest.mark.parametrize("queries", ["hprd", "yeast"])
def test_published_queries(data, tmp_path, queries):
    with tarfile.open(data / "labelled" / f"{queries}-queries.tar.gz") as archive:
        files = [archive.extractfile(member).read() for member in archive if member.isfile()][::10]
    assert len(files) >= 20
    for content in files:
        rows = [line.split() for line in content.decode().splitlines() if line.strip()]
        labels = [row[2] for row in rows if row[0] == "v"]
        edges = [(int(row[1]), int(row[2])) for row in rows if row[0] == "e"]
        expected = Pattern.from_parts(range(len(labels)), labels, edges)
        assert Pattern.read(saved(tmp_path, content, "query.graph")) == expected
