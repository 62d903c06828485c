"""Ranks that do not share a disk. Each works in a folder of its own, which stands for its host."""

import itertools
import os
from pathlib import Path

import pytest
from launch import on_ranks

import gpm
from gpm.partition.comm import ALONE, world

EDGES = [f"{u} {v}\n" for u, v in itertools.combinations(range(10, 40), 2)]


def check_hosts(folder):
    odd = world().rank == world().size - 1
    home = Path(folder, "b" if odd else "a")
    home.mkdir(exist_ok=True)
    os.chdir(home)
    if odd or world().rank == 0:
        Path("same.txt").write_text("".join(EDGES))
        Path("reordered.txt").write_text("".join(EDGES[::-1] if odd else EDGES))
        Path("longer.txt").write_text("".join(EDGES[:-1] if odd else EDGES))
        Path("on_b.txt" if odd else "on_a.txt").write_text("".join(EDGES))
        Path("pattern.txt").write_text("triangle" if odd else "cycle:4")
        Path("shards").mkdir()
        for part in range(3 if odd else 2):
            Path("shards", str(part)).write_text("".join(EDGES[part::3]))
        gpm.load("same.txt", comm=ALONE).save("same.store")
        gpm.load("longer.txt", comm=ALONE).save("stale.store")
    world().barrier()

    for name in ("same.txt", "same.store"):
        graph = gpm.load(name)
        assert graph.count("triangle").matches == 4060
    for act, message in [
        (lambda: gpm.load("reordered.txt"), "other content"),
        (lambda: gpm.load("same.txt", labels="reordered.txt"), "other content"),
        (lambda: gpm.load("longer.txt"), "differ in its size"),
        (lambda: gpm.load("shards"), "whether it is there"),
        (lambda: gpm.load("on_a.txt"), "cannot find it"),
        (lambda: gpm.load("on_b.txt"), "no such file"),
        (lambda: gpm.load("stale.store"), "another store"),
        (lambda: graph.count("pattern.txt"), "another pattern"),
        (lambda: graph.prune("triangle", checkpoint="saved"), "a folder that all ranks share"),
    ]:
        with pytest.raises(gpm.InputError, match=message):
            act()
    assert graph.prune("triangle", checkpoint=Path(folder, "shared")).exact


@pytest.mark.parametrize("ranks", [3])
def test_ranks_must_see_the_same(tmp_path, ranks):
    on_ranks(ranks, check_hosts, str(tmp_path))
    assert not list(tmp_path.rglob(".probe*"))
