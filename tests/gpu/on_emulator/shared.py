"""What the other checks on the emulator have in common."""

import json

import gpm
from gpm.partition.comm import world

LABELLED_TRIANGLE = "(a:gov)--(b:org)--(c:edu)--(a)"


def say(value):
    if world().rank == 0:
        print(json.dumps(value))


def readme_graph():
    labels = {"ann": "gov", "bob": "org", "cy": "edu", "dee": "org"}
    return gpm.Graph.from_edges(
        ["ann", "bob", "cy", "cy"], ["bob", "cy", "ann", "dee"], labels, backend="cuda"
    )
