"""Reads the text of one kernel in a PTX module: its variables, labels and statements."""

import re
from typing import NamedTuple

NOISE = re.compile(r"//[^\n]*|^\s*\.(?:loc|file)\s[^\n]*", re.MULTILINE)
VARIABLE = re.compile(
    r"""\.(?P<space>param|shared|local|global|const)\s+
        (?:\.align\s+(?P<alignment>\d+)\s+)?
        \.[busf](?P<bits>\d+)\s+
        (?:\.ptr\s+(?:\.[a-z]+\s+)*?(?:\.align\s+\d+\s+)?)?
        (?P<name>[\w$]+)
        (?:\[(?P<length>\d*)\])?
        (?:\s*=\s*(?P<values>[^;]*))?""",
    re.VERBOSE,
)
LABEL = re.compile(r"[\s{}]*([\w$]+):(?!:)")
STATEMENT = re.compile(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", re.DOTALL)
OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s][^,]*")


class Variable(NamedTuple):
    space: str
    name: str
    alignment: int
    size: int | None  # None for shared memory whose size the launch gives
    initial: bytes


class Statement(NamedTuple):
    """`@!guard operation.modifiers operands;`"""

    operation: str
    modifiers: list[str]
    operands: list[str]
    guard: str | None
    negated: bool
    text: str


class Kernel(NamedTuple):
    variables: list[Variable]  # the parameters first, in order
    body: list[Statement | str]  # a label is its name


def _variable(found):
    width = int(found["bits"]) // 8
    values = re.findall(r"[^{},\s]+", found["values"] or "")
    numbers = [int(value) if re.fullmatch(r"-?\d+", value) else 0 for value in values]
    initial = b"".join((number % 256**width).to_bytes(width, "little") for number in numbers)
    size = None if found["length"] == "" else width * int(found["length"] or 1)
    return Variable(found["space"], found["name"], int(found["alignment"] or width), size, initial)


def _closing_brace(text, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.start()
    raise ValueError("the kernel has no end")


def _statements(body):
    for text in body.split(";"):
        while label := LABEL.match(text):
            yield label[1]
            text = text[label.end() :]
        text = text.lstrip("{} \t\n").strip()
        if text and not text.startswith("."):
            negated, guard, opcode, operands = STATEMENT.match(text).groups()
            operation, *modifiers = opcode.split(".")
            operands = [operand.strip() for operand in OPERAND.findall(operands)]
            yield Statement(operation, modifiers, operands, guard, bool(negated), text)


def read_kernel(module, name):
    module = NOISE.sub("", module)
    head = re.search(rf"\.entry\s+{re.escape(name)}\s*\(([^)]*)\)[^{{]*\{{", module)
    body = module[head.end() : _closing_brace(module, head.end())]
    declarations = [
        head[1],
        *re.findall(r"^(?:\.\w+\s+)?\.(?:shared|global|const)\s[^;]*", module, re.MULTILINE),
        *re.findall(r"^\s+\.(?:shared|local)\s[^;]*", body, re.MULTILINE),
    ]
    variables = [_variable(found) for text in declarations for found in VARIABLE.finditer(text)]
    return Kernel(variables, list(_statements(body)))
