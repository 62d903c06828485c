"""Describes gpm's public names, signatures and flags. Run it to print what fixtures/interface.json pins."""

import dataclasses
import inspect
import json
import re

import click

import gpm
from gpm.cli.commands import cli

ADDRESS = re.compile(r"(?<=<)\S+ object at 0x\w+")  # of a private default, which may move


def parameters_of(function):
    return [
        [
            parameter.name,
            parameter.kind.name,
            None if parameter.default is parameter.empty else ADDRESS.sub("", repr(parameter.default)),
        ]
        for parameter in inspect.signature(function).parameters.values()
    ]


def members_of(name, kind):
    """A class's methods with their parameters, and its other members with None."""
    names = [
        member
        for member in dir(kind)
        if not member.startswith("_") and member not in dir(Exception) + dir(tuple)
    ]
    names += [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in names:
        value = getattr(kind, member, None)
        if not member.startswith("_"):
            yield f"{name}.{member}", parameters_of(value) if callable(value) else None
    if not issubclass(kind, Exception) and name != "Incremental":  # only a graph makes one of those
        yield name, parameters_of(kind)


def python_interface():
    found = {}
    for name in gpm.__all__:
        value = getattr(gpm, name)
        found |= (
            {name: None, **dict(members_of(name, value))}
            if inspect.isclass(value)
            else {name: parameters_of(value)}
        )
    return found


def command_interface(command=cli, path="gpm"):
    """By command and flag: whether it is required, its default, and its choices."""
    found = {}
    for parameter in command.params:
        default = parameter.default if isinstance(parameter.default, str | int) else None
        choices = list(parameter.type.choices) if isinstance(parameter.type, click.Choice) else []
        for flag in (*parameter.opts, *parameter.secondary_opts):
            found[f"{path} {flag}"] = [parameter.required, default or None, choices]
    for name, subcommand in getattr(command, "commands", {}).items():
        found |= command_interface(subcommand, f"{path} {name}")
    return found


if __name__ == "__main__":
    rows = [
        f"{json.dumps(key)}: {json.dumps(value)}"
        for key, value in (python_interface() | command_interface()).items()
    ]
    print("{\n" + ",\n".join(rows) + "\n}")
