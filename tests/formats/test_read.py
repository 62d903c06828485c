"""Every format and every way of saving a file gives the clean graph, or a message that names the cause."""

import bz2
import collections
import csv
import gzip
import io
import lzma
import random
import tarfile

import numpy as np
import pyarrow as pa
import pytest
from files import parquet, save
from launch import on_ranks, python

from gpm.cuda_kernels.backends.cpu import CpuBackend
from gpm.cuda_kernels.errors import InputError, PatternError
from gpm.io.shards import read_graph, read_labels
from gpm.io.text import source
from gpm.partition.comm import ALONE, world

BACKEND = CpuBackend(2)


def rows(*columns, comm=ALONE):
    """All ranks' rows as sorted text, without the columns that are None."""
    lists = [["" if v is None else str(v) for v in c.to_pylist()] for c in columns if c is not None]
    return sorted(tuple(row) for part in comm.allgather_json(list(zip(*lists, strict=True))) for row in part)


def edges_of(share, comm=ALONE):
    return rows(share.sources, share.targets, share.edge_labels, comm=comm)


def parse(text):
    """`1-2 2-3-x` as rows."""
    return sorted(tuple(word.replace("_", " ").split("-")) for word in text.split())


def npz(**arrays):
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def graphml(body, default="undirected", prolog=""):
    keys = '<key id="a" for="node" attr.name="labelV"><default>z</default></key><key id="labelE" for="edge"/>'
    return f'{prolog}<graphml>{keys}\n<graph edgedefault="{default}">\n{body}</graph></graphml>'


PATH = "1-2 2-3 3-4"
BOTH_WAYS = "1-2 2-1 2-3 3-2"
PLAIN = b"1 2\n2 3\n3 4\n"
CSV = "source,target\n1,2\n2,3\n3,4\n"
MTX = "%%MatrixMarket matrix coordinate pattern "
GML = 'graph[directed 1 node[id 1 label "a &amp; ]"] node [ id 2 kind 5 x [ id 9 ] ]\n'
GML += ' edge [ target 2 source 1 label "x" ]\n# edge [ source 7 target 8 ]\n]'
LONG = "".join(f"{i} {i + 1}\n" for i in range(300))
BOMB = '<?xml version="1.0"?>\n<!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]>\n'

# The file's name, its content and its edges; then any options, and what else to expect of the share.
GOOD = [
    ("a.txt", PLAIN, PATH, {}, {"directed": False}),
    ("a.txt", "  1 \t 2 \r\n\r\n2\t3\r\n# c\r\n% c\r\n3 4 # c", PATH),
    ("a.txt", "1\t2\r2\t3\r3\t4", PATH),
    ("a.txt", "1\t\t2\n2\t3\n3\t\t4\n", PATH),
    ("a.txt", "1 2 0,5\n2 3 1e3\n3 4 -2\n", PATH, {}, {"note": "weight"}),
    ("a.txt", "1 2\n2 3 7\n3 4\n", PATH),
    ("a.txt", "1 2 {}\n2 3 {'a': 1, 'b': 2}\n3 4 {}\n", PATH),
    ("a.txt", "1.000e+00 2.000e+00\n2.000e+00 3.000e+00\n3.000e+00 4.000e+00\n", PATH),
    ("a.csv", "1.0,2\n2.0,3\n3.0,4\n", PATH),
    ("a.txt", "1 2 5\n2 3 6\n", "1-2-5 2-3-6", {"columns": "0,1,2"}),
    ("a.txt", "1 2 x\n2 3 y\n", "1-2-x 2-3-y"),
    ("a.txt", "a\tr\tb\nb\ts\t01\n", "a-b-r b-01-s", {"columns": [0, 2, 1]}),
    ("a.txt", "007 7\n7 +7\n0 00\n", "007-7 7-+7 0-00", {}, {"note": "not a plain integer"}),
    ("a.txt", f"{2**63 - 1} {2**53 + 1}\n{2**63} 1\n", f"{2**63 - 1}-{2**53 + 1} {2**63}-1"),
    ("a.txt", "u v\nv w\n", "u-v v-w", {}, {"note": "read as data"}),
    ("a.txt", '"New York" b\nb 5"\n', 'New_York-b b-5"'),
    ("a.txt", "My edges of 2024\n1 2\n2 3\n3 4\n", PATH, {}, {"note": "title"}),
    ("a.txt", "# Directed graph: x\n# Nodes: 4 Edges: 3\n1 2\n2 3\n3 4\n", PATH, {}, {"directed": True}),
    ("a.txt", b"# Directed graph\n" + PLAIN, PATH, {"directed": False}, {"directed": False}),
    ("out.a", b"% asym unweighted\n% 3 4 4\n" + PLAIN, PATH, {}, {"directed": True}),
    ("out.a", "% bip unweighted\n1 1\n2 1\n", "L1-R1 L2-R1"),
    ("a.graph", PLAIN, PATH),
    ("a.graph", "1 2 7\n2 3 8\n3 4 9\n", PATH),
    ("a.csv", "source,target\n", ""),
    ("a.txt", "9 6\n" + "1 2\n" * 6, "9-6" + " 1-2" * 6, {}, {"note": "counts vertices and edges"}),
    *[("a.dat", pack(PLAIN), PATH) for pack in (gzip.compress, bz2.compress, lzma.compress, zstd)],
    ("a.gz", gzip.compress(b"1 2\n2 ") + gzip.compress(b"3\n3 4\n"), PATH),
    *[("a.csv", CSV.encode(code), PATH) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")],
    ("a.csv", CSV + CSV[:14], PATH, {}, {"note": "repeats of the header"}),
    ("a.csv", 'sep=;\nExport;;\n\n"TARGET" ; "Source";\n2 ; 1;\n;;\n"3";"2";\n4;3;', PATH),
    ("a.csv", "x,y\n1,2\n2,3\n3,4\n", PATH),
    ("a.csv", ",0,1\n0,1,2\n1,2,3\n2,3,4\n", PATH),
    ("a.csv", "from,to\nZoë,€\n".encode("cp1252"), "Zoë-€", {}, {"note": "Windows-1252"}),
    ("a.csv", 'Title\nSrc,Dst\n"a, b","c ""d"""\n#e,NA\n# c\n', 'a,_b-c_"d" #e-NA'),
    ("a.csv", "#e,f\nf,g\n", "#e-f f-g"),
    ("a.csv", "gene1,gene2\nBRCA1,TP53\n", "BRCA1-TP53"),
    ("a.csv", "BRCA1,BRCA2\nMYC,TP53\n", "BRCA1-BRCA2 MYC-TP53"),
    ("a.csv", "who,whom,n\na,b,1\nb,c,2\n", "a-b b-c"),
    ("a.csv", "who,whom\na,b\n", "b-a", {"columns": "WHOM,who"}),
    ("a.tsv", "head\trelation\ttail\na b\tr\tc\nc\t\td\n", "a_b-c-r c-d-"),
    ("a.csv", "Source,Target,Type\n1,2,Directed\n", "1-2", {}, {"directed": True}),
    ("a.mtx", MTX + "general\n5 5 3\n1 2\n2 3\n3 4\n", PATH, {}, {"directed": True, "ids": "1 2 3 4 5"}),
    ("a.mtx", MTX + "symmetric\n3 3 3\n2 1\n3 2\n3 3\n", BOTH_WAYS + " 3-3", {"directed": True}),
    ("a.graph", "t 3 1\nv 0 a 1\nv 1 7 1\nv 2 a 0\ne 0 1 0\n", "0-1", {}, {"ids": "0-a 1-7 2-a"}),
    ("a.graph", "t 0 3\nv 0 1\nv 1 1\nv 2 1\ne 0 1 0\ne 1 2 4\n", "0-1-0 1-2-4"),
    ("a.lg", "t # 0\nv 0 1\nv 1 1\ne 0 1\nt # -1\n", "0-1"),
    ("a.graph", "0 5\n1 6 2\n2 7 1 3\n3 5 2\n", BOTH_WAYS, {}, {"ids": "0-5 1-6 2-7 3-5", "mirrored": True}),
    ("a.graph", "% c\n4 2\n2\n1 3\n% c\n2\n\n", BOTH_WAYS, {}, {"ids": "1 2 3 4", "mirrored": True}),
    ("a.graph", "3 2 11\n9 2 5\n9 1 5 3 6\n9 2 6\n", BOTH_WAYS),
    ("a.txt", "4 1\n\n4\n\n2\n", "2-4 4-2", {"directed": True}, {"mirrored": False}),
    ("a.graph", "3 3\n2 3\n1 3\n1 2\n", BOTH_WAYS + " 1-3 3-1"),
    ("a.txt", "4\n0\n1 2\n2 1 3\n1 2\n", BOTH_WAYS, {}, {"ids": "0 1 2 3"}),
    ("a.col", "c it's \"x\np edge 4 3\ne 1 2\nc y\ne 2 3\ne 3 4\n", PATH, {}, {"directed": False}),
    ("a.gr", "p sp 4 3\na 1 2 9\na 2 3 9\na 3 4 9\n", PATH, {}, {"directed": True}),
    ("a.gml", GML, "1-2-x", {}, {"directed": True, "ids": "1-a_&_] 2-"}),
    ("a.txt", GML, "1-2-x", {"label_column": "Kind"}, {"ids": "1- 2-5"}),
    (
        "a.xml",
        graphml('<node id="07"><data key="a">x</data></node><node id="7"/><edge source="07" target="7"/>'),
        "07-7-",
        {},
        {"directed": False, "ids": "07-x 7-z"},
    ),
    (
        "a.graphml",
        graphml('<edge source="1" target="2"/><edge source="2" target="3" directed="true"/>'),
        "1-2- 2-1- 2-3-",
        {},
        {"directed": True},
    ),
    ("a.parquet", parquet(w=[0.5] * 3, dst=[2, 3, 4], src=[1.0, 2.0, 3.0]), PATH),
    ("part", parquet(9, a=["07", "7"], b=[1, 2], label=["x", None]), "07-1-x 7-2-"),
    ("a.npz", npz(edges=[[1, 2], [2, 3], [3, 4]], node_labels=[7, 8]), PATH, {}, {"ids": "0-7 1-8"}),
    ("a.npz", npz(edge_index=np.array([[1, 2, 3], [2, 3, 4]], ">u2")), PATH),
    ("a.npz", npz(edges=np.array([[1, 2, 3], [2, 3, 4]]).T, edge_labels=list("xyz")), "1-2-x 2-3-y 3-4-z"),
]

BAD = [
    ("a.txt", LONG + "oops\n" + LONG + "1\n", "a.txt, line 301: expected a source and a target"),
    ("a.txt", (LONG + "1 2 x\n").replace("\n", "\r\n"), "line 301: "),
    ("a.txt", (LONG + "1 2 3 4\n").replace("\n", "\r"), "line 301: "),
    ("a.gz", gzip.compress((LONG + "5\n" + LONG + "5\n").encode()), "line 301: "),
    ("a.txt", ("# c\n" + LONG + "5\n").encode("utf-16"), "line 302: "),
    ("a.txt", "7\n1 2\n2 3\n", "line 1: "),
    ("a.txt", LONG + "1 \0\0\0", "line 301: a zero byte"),
    ("a.csv", CSV + "4,\n", "line 5: an id is empty"),
    ("a.csv", CSV + "4,5,6\n", "line 5: "),
    ("a.csv", "source,target,paid,way\n,b,1.5,wire\n,c,2.5,card\n", "line 2: an id is empty"),
    ("a.csv", CSV + '4,"5\n6,7\n', "line 5: a quote"),
    ("a.csv", CSV + "#N/A,5\n", "line 5: an id is a spreadsheet's error"),
    ("a.csv", "#REF!,5\n1,2\n", "line 1: an id is a spreadsheet's error"),
    ("a.csv", "from,to\né,b\n".encode() + b"\xe9,c\n", "line 3: the text is neither UTF-8"),
    ("a.csv", CSV, "no column is called 'x': the columns are 'source', 'target'", {"columns": "x,target"}),
    ("a.csv", CSV, "there is no column 2", {"columns": "0,2"}),
    ("a.csv", CSV, "--columns takes", {"columns": "0"}),
    ("a.csv", CSV, "unknown format", {"format": "xls"}),
    ("a.csv", CSV, "--label-column", {"label_column": "x"}),
    ("a.txt", "a r b\nb s c\n", "--columns 0,2,1"),
    ("a.txt", "01 r 02\n02 s 03\n", "--columns 0,2,1"),
    ("a.txt", "3 3\n2 3\n1 3\n1 2\n", "--format edges or metis"),
    ("a.txt", "", "no edges"),
    ("a.txt", "# Nodes: 4 Edges: 4\n1 2\n", "declares 4 edges, but there are 1"),
    *[("a.z", pack(LONG.encode())[:-9], "truncated") for pack in (gzip.compress, bz2.compress, zstd)],
    ("a.mtx", MTX + "general\n4 4 3\n1 2\n", "declares 3 entries, but there are 1"),
    ("a.mtx", MTX + "general\n4 4 2\n1 2\n0 5\n", "line 4: expected vertex numbers from 1 to 4"),
    ("a.mtx", MTX + "general\n4 5 1\n1 2\n", "square"),
    ("a.mtx", MTX + f"general\n{10**12} {10**12} 1\n1 2\n", "1,000,000,000,000 vertices"),
    ("a.graph", f"t {10**12} 1\nv 0 0 1\nv 1 0 1\ne 0 1\n", "1,000,000,000,000 vertices"),
    ("a.graph", f"{10**12} 1\n2\n1\n", "1,000,000,000,000 vertices"),
    ("a.col", f"p edge {10**12} 1\ne 1 2\n", "1,000,000,000,000 vertices"),
    ("a.lad", f"{10**12}\n1 1\n1 0\n", "1,000,000,000,000 vertices"),
    ("a.graph", "t 3 3\nv 0 0 2\nv 1 0 2\nv 2 0 2\ne 0 1\n", "declares 3 edges, but there are 1"),
    ("a.graph", "t 2 2\nv 0 0 2\nv 1 0 2\ne 0 1\ne 1 2\n", "line 5: the edge has an end that no `v`"),
    ("a.graph", "t 0 2\nv 0 0\nv 1 0\ne 0 1\nt 1 1\nv 0 0\n", "line 5: a second graph"),
    ("a.graph", "t 2 1\nv 0 0 1\nv 1 0 1\nx 0 1\n", "line 4: "),
    ("a.graph", "5 4\n2\n1 3\n2 4\n", "declares 5 vertices, but there are 3"),
    ("a.col", "p edge 3 2\ne 1 2\n", "declares 2 edges"),
    ("a.lad", "2\n1 1\n2 0\n", "line 3: "),
    ("a.gml", GML[:-2], "truncated"),
    ("a.gml", "graph [\nedge [ source 1 ]\n]", "line 2: this edge needs one `target`"),
    ("a.gml", GML, "no vertex has the attribute 'y'", {"label_column": "y"}),
    ("a.graphml", graphml('<node id="&b;"/>', prolog=BOMB), "line 2: XML entities"),
    ("a.graphml", graphml('<node id="1"/>\n<edge source="1"/>'), "line 4: this edge needs"),
    ("a.graphml", graphml('<node id="1"/>')[:-5], "truncated"),
    ("a.parquet", parquet(a=[1, 2], b=[2, 3])[:-9], "truncated"),
    ("a.parquet", parquet(a=[1, 2, 3], b=[2, 3, None]), "column 'b': the id in row 2 is missing"),
    ("a.npz", npz(edges=np.array([[1, None]], object)), "pickle"),
    ("a.npz", npz(edges=[[1, 2]])[:-30], "not a usable NumPy archive"),
    ("a.npz", npz(x=[1]), "no array `edges`"),
    ("a.csv", "<!DOCTYPE html><html>", "web page"),
]

LABELS = [
    ("1 a\n2 7\n", "1-a 2-7", None),
    ("Nodes\n\nLABEL;Id\na;1\n;2\n", "1-a 2-", None),
    ("name,type\nann,two words\n", "ann-two_words", None),
    ("ann,user\nbob,group\n", "ann-user bob-group", None),
    ('id,about,Kind,size\n1,"x\ny",a,3\n2,z,b,4\n', "1-a 2-b", None),
    ("id,a,b\n1,x,y\n", "1-y", "B"),
    ("1 x y\n", "1-y", "2"),
    (parquet(kind=["a", "b", None], id=[1, 2, 3]), "1-a 2-b 3-", None),
]


def check_good(folder, name, content, edges, options=None, expected=None):
    comm, expected = world(), expected or {}
    share = read_graph(save(folder, name, content), comm, BACKEND, **(options or {}))
    assert edges_of(share, comm) == parse(edges), content
    for flag in expected.keys() & {"directed", "mirrored"}:
        assert getattr(share, flag) is expected[flag], content
    if "ids" in expected:
        assert rows(share.vertices.ids, share.vertices.labels, comm=comm) == parse(expected["ids"]), content
    if "note" in expected:
        assert expected["note"] in " ".join(share.notes), share.notes


def check_bad(folder, name, content, message, options=None):
    with pytest.raises(InputError) as caught:
        read_graph(save(folder, name, content), world(), BACKEND, **(options or {}))
    assert message in str(caught.value) and "\n" not in str(caught.value), caught.value


def check_labels(folder, content, expected, column):
    table = read_labels(save(folder, "labels", content), world(), BACKEND, label_column=column)
    assert rows(table.ids, table.labels, comm=world()) == parse(expected), content


def check_random_tables(folder):
    """Tables from Python's own writer, with quoted line breaks wherever blocks and byte ranges may end."""
    for seed in range(12):
        draw = random.Random(seed)
        letters = ["a", "7", "0", "é"] + ['"', ",", "\n", "\r\n", "x,y\n"] * (seed % 2)
        table = [
            tuple(f"{draw.choice('19')}{''.join(draw.choices(letters, k=draw.randrange(5)))}1" for _ in "abc")
            for _ in range(draw.randrange(1, 200))
        ]
        text = io.StringIO()
        csv.writer(text, delimiter=",;\t"[seed % 3]).writerows([("source", "target", "x"), *table])
        data = text.getvalue().encode("cp1252" if seed % 5 == 0 else "utf-8")
        path = save(folder, "random.csv", gzip.compress(data) if seed % 4 == 3 else data)
        assert edges_of(read_graph(path, world(), BACKEND, columns="0,1,2"), world()) == sorted(table), seed


def check_shards(folder):
    comm, lines = world(), LONG.splitlines(keepends=True)
    parts = ["".join(lines[:250]), "", "".join(lines[250:290]), "".join(lines[290:]) + "x 1 0.5\n"]
    paths = [save(folder, f"shards/part-{index}", part) for index, part in enumerate(parts)]
    save(folder, "shards/_SUCCESS", "done")
    expected = sorted([*(tuple(line.split()) for line in lines), ("x", "1")])
    for name in (paths, f"{folder}/shards", f"{folder}/shards/part-*"):
        share = read_graph(name, comm, BACKEND)
        assert edges_of(share, comm) == expected
        assert comm.size == 1 or len(share.sources) < len(lines) / 2
    save(folder, "mixed/edges.csv", CSV)
    save(folder, "mixed/nodes.csv", "id,label\n1,2\n")
    save(folder, "cut/0", "target,source\n1,2\n")
    save(folder, "cut/1", "2,3\n")
    for name, message in (("mixed", "different columns"), ("cut", "--columns"), ("none*", "no such file")):
        with pytest.raises(InputError, match=message):
            read_graph(f"{folder}/{name}", comm, BACKEND)
    packed = read_graph(save(folder, "long.gz", gzip.compress(LONG.encode())), comm, BACKEND)
    assert comm.size == 1 or len(packed.sources) < len(lines) / 2


def check_everything(folder, block_bytes):
    source.BLOCK_BYTES = block_bytes
    for check, cases in ((check_good, GOOD), (check_bad, BAD), (check_labels, LABELS)):
        for case in cases:
            check(folder, *case)
    check_random_tables(folder)
    check_shards(folder)


@pytest.mark.parametrize("case", GOOD, ids=range(len(GOOD)))
def test_good_file(tmp_path, case):
    check_good(tmp_path, *case)


@pytest.mark.parametrize("case", BAD, ids=range(len(BAD)))
def test_bad_file(tmp_path, case):
    check_bad(tmp_path, *case)


@pytest.mark.parametrize("case", LABELS, ids=range(len(LABELS)))
def test_label_file(tmp_path, case):
    check_labels(tmp_path, *case)


def test_tiny_blocks_on_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", source.BLOCK_BYTES)  # restored afterwards
    monkeypatch.setattr(source.File, "is_short", property(lambda file: file.size < 500))
    check_everything(tmp_path, 23)


@pytest.mark.mpi
def test_tiny_blocks_on_three_ranks(tmp_path):
    on_ranks(3, check_everything, str(tmp_path), 41, env={})


def test_a_label_file_with_several_candidates_names_the_flag(tmp_path):
    with pytest.raises(InputError, match="--label-column one of 'id', 'a', 'b'"):
        read_labels(save(tmp_path, "a.csv", "id,a,b\n1,x,y\n"), ALONE, BACKEND)


def test_integers_are_exact_and_narrow(tmp_path):
    share = read_graph(save(tmp_path, "a", f"-5 {-(2**63) + 1}\n0 {2**63 - 1}\n"), ALONE, BACKEND)
    assert (share.sources.type, share.sources.to_pylist()) == (pa.int32(), [-5, 0])
    assert share.targets.to_pylist() == [-(2**63) + 1, 2**63 - 1]


@pytest.mark.parametrize(
    ("start", "line"),
    [
        ("", "{0} {1}\n"),
        ("t 100000 0\n", "v {0} 0 0\n"),
        ("t 0 100000\n", "v {0} 0\n"),
        ("graph [", "node [ id {0} ]\n"),
        ("<graphml><graph>", '<node id="{0}"/>\n'),
    ],
)
def test_a_large_pattern_is_refused_before_its_end_is_read(tmp_path, start, line):
    text = start + "".join(line.format(i, i + 1) for i in range(100_000)) + "\0"
    with pytest.raises(PatternError, match="at most 64 vertices"):
        read_graph(save(tmp_path, "a", text), ALONE, BACKEND, max_vertices=64)


def print_standard_input():
    edges = edges_of(read_graph("-", world(), BACKEND), world())
    if world().rank == 0:
        print(edges)


@pytest.mark.parametrize("ranks", [1, 2])
def test_standard_input(ranks):
    call = "import test_read as m; m.print_standard_input()"
    result = python("-c", call, ranks=ranks, input=gzip.compress(CSV.encode()), text=False)
    assert result.stdout.decode().strip() == str(parse(PATH)), result.stderr


def test_the_package_imports_nothing_heavy():
    result = python("-c", "import sys, gpm.io.names; print({'numpy', 'pyarrow'} & set(sys.modules))")
    assert result.stdout.strip() == "set()", result.stderr


def test_real_labels_and_triples(data, tmp_path):
    path = data / "social/facebook_target.csv"
    table = read_labels(path, ALONE, BACKEND, label_column="page_type")
    with open(path, encoding="utf-8", newline="") as text:
        assert rows(table.ids, table.labels) == sorted(
            (r["id"], r["page_type"]) for r in csv.DictReader(text)
        )
    with tarfile.open(data / "knowledge/WN18RR.tar.gz") as archive:
        triples = archive.extractfile("train.txt").read()
    share = read_graph(save(tmp_path, "train.txt", triples), ALONE, BACKEND, columns="0,2,1")
    expected = [(h, t, r) for h, r, t in map(str.split, triples.decode().splitlines())]
    assert collections.Counter(edges_of(share)) == collections.Counter(expected)
