"""A file as a stream of UTF-8 bytes, whatever its compression and encoding, and as blocks of whole lines."""

import codecs
import contextlib
import functools
import importlib
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

from gpm.cuda_kernels.errors import InputError

BLOCK_BYTES = 1 << 20  # with its fields, about what a core's cache holds
HEAD_BYTES = 1 << 16
LONGEST_LINE = 1 << 28
COMPRESSION_SUFFIXES = (".gz", ".gzip", ".bz2", ".zst", ".zstd", ".xz")
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\0": "lzma"}
_COMPRESSIONS |= {b"BZh%d%s" % (n, mark): "bz2" for n in range(1, 10) for mark in (b"1AY&SY", b"\x17rE8P")}
_COMPRESSIONS[b"\x50\x2a\x4d\x18"] = "zstd"  # parallel compressors begin with a frame to skip
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows-1252, with its five gaps filled as Latin-1 fills them, so that different bytes stay different.
_CODE_PAGE = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


class Fault(InputError):
    """A bad line. `remedy` names another way to read the file under which it may be good."""

    def __init__(self, name: str, line: int, problem: str, remedy: str = "") -> None:
        super().__init__(f"{name}, line {line}: {problem}")
        self.line, self.remedy = line, remedy


class Block(NamedTuple):
    data: bytes
    position: int  # in the stream

    def parts(self, size: int) -> Iterator["Block"]:
        """Of whole lines, and about so many bytes each."""
        start = 0
        while start < len(self.data):
            stop = self.data.find(b"\n", start + size) + 1 or len(self.data)
            yield Block(self.data[start:stop], self.position + start)
            start = stop


def shown(text: str, longest: int = 60) -> str:
    """A user's text for a one-line message: quoted, escaped and cut short."""
    return repr(text if len(text) <= longest else text[:longest] + "...")


def from_code_page(data: bytes) -> str:
    return codecs.charmap_decode(data, "strict", _CODE_PAGE)[0]  # type: ignore[arg-type]


def to_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return from_code_page(data)


def count_breaks(data: bytes) -> int:
    lone_returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + lone_returns


def lines_in(data: bytes) -> Iterator[bytes]:
    """With their ends. It splits no more of them than are read."""
    return (line[0] for line in re.finditer(rb"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+", data))


def after_last_break(data: bytes) -> int:
    """The length of the whole lines. A final CR may be half of a CRLF, so it ends nothing yet."""
    return data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def split_lines(text: str) -> list[str]:
    """Only at the three line ends: `str.splitlines` also splits at characters that an id may hold."""
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


class File:
    """One input file. `name` is for messages: a pipe is read from a copy."""

    def __init__(self, path: str, name: str | None = None) -> None:
        self.path, self.name = path, name or path
        suffixes = [suffix.lower() for suffix in PurePath(self.name).suffixes]
        self.suffix = next((s for s in reversed(suffixes) if s not in COMPRESSION_SUFFIXES), "")
        self.compression = None
        self.notes: list[str] = []  # for the load report
        self.typed_numbers = False  # it stands for a sheet, whose numbers have decimal points
        with self.binary() as stream:
            start, self.size = stream.read(16), os.path.getsize(path)
        self.compression = next((c for magic, c in _COMPRESSIONS.items() if start.startswith(magic)), None)
        with self.binary() as stream:
            self.start: bytes = stream.read(512)
        self.encoding = _wide_encoding(self.start)

    @contextlib.contextmanager
    def binary(self) -> Iterator[Any]:
        """The decompressed bytes. Whatever goes wrong in reading them is reported with the file's name."""
        damage: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error)
        try:
            with contextlib.ExitStack() as stack:
                stream: Any = stack.enter_context(open(self.path, "rb"))
                if self.compression == "zstd":
                    import pyarrow as pa

                    stream = stack.enter_context(pa.CompressedInputStream(stream, "zstd"))
                elif self.compression:
                    module = importlib.import_module(self.compression)
                    damage += (getattr(module, "LZMAError", OSError),)
                    stream = stack.enter_context(module.open(stream))
                yield stream
        except damage as error:
            cause = getattr(error, "strerror", None) or f"the file is truncated or damaged ({error})"
            raise InputError(f"{self.name}: {cause}") from error

    def seekable(self) -> Any:
        """The path, or for a compressed file its content, for formats that are read out of order."""
        if not self.compression:
            return self.path
        with self.binary() as stream:
            return io.BytesIO(stream.read())

    def chunks(self, size: int, start: int = 0, stop: int | None = None, spare: int = 0) -> Iterator[bytes]:
        """The stream from `start`. Only a file that is stored as it is read can `stop` early.

        Its chunks take up to `spare` more bytes to end with a line, which saves copying them later.
        """
        with self.binary() as stream:
            if not (self.compression or self.encoding):
                stop = self.size if stop is None else stop
                while start < stop:
                    stream.seek(start + size)
                    length = min(stop - start, size + len(stream.readline(spare)))
                    stream.seek(start)
                    if not (chunk := stream.read(length)):
                        return
                    start += len(chunk)
                    yield chunk
                return
            chunks: Iterator[bytes] = iter(lambda: stream.read(size), b"")
            if self.encoding:
                chunks = (text.encode() for text in codecs.iterdecode(chunks, self.encoding))
            try:
                for chunk in chunks:
                    if start < len(chunk):
                        yield chunk[start:]
                    start = max(0, start - len(chunk))
            except UnicodeError as error:
                raise InputError(f"{self.name}: the {self.encoding} text is truncated or damaged") from error

    def text(self) -> str:
        """All of it, for the formats that are parsed whole."""
        data = b"".join(self.chunks(BLOCK_BYTES))
        if b"\0" in data:
            raise Fault(
                self.name, self.line_at(data.index(b"\0")), "a zero byte: the file is damaged, or is not text"
            )
        return to_text(data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a"))

    def lines(self) -> Iterator[str]:
        for block in self.blocks(self.mark_bytes, 0, 1, BLOCK_BYTES):
            yield from split_lines(to_text(block.data).rstrip("\x1a").removesuffix("\n").removesuffix("\r"))

    @property
    def mark_bytes(self) -> int:
        """The length of the byte-order mark at the start of the stream."""
        return len(codecs.BOM_UTF8) if self.head.startswith(codecs.BOM_UTF8) else 0

    @functools.cached_property
    def head(self) -> bytes:
        """The first whole lines, with enough beyond any opening comments to tell the layout."""
        data, wanted = bytearray(), HEAD_BYTES
        for chunk in self.chunks(HEAD_BYTES):
            data += chunk
            if len(data) > wanted:
                lines = bytes(data[: after_last_break(bytes(data))])
                content = (line for line in lines_in(lines) if line.strip()[:1] not in b"#%")
                if next(content, None) and next(content, None):
                    return lines
                if len(data) > HEAD_BYTES << 8:
                    return lines or bytes(data)
                wanted *= 2
        return bytes(data)

    @functools.cached_property
    def is_short(self) -> bool:
        """Whether the head is the whole file."""
        return next(self.chunks(HEAD_BYTES, len(self.head)), None) is None

    def line_at(self, position: int) -> int:
        """The number of the line at a place in the stream. It reads up to there, so it is for messages."""
        line, last = 1, b""
        for chunk in self.chunks(BLOCK_BYTES):
            part = chunk[:position]
            line += count_breaks(part) - (last == b"\r" and part[:1] == b"\n")
            position, last = position - len(part), part[-1:]
            if not position:
                break
        return line

    def _line_start(self, position: int) -> int:
        """The first place at or after `position` that follows a line feed."""
        position -= 1
        for chunk in self.chunks(HEAD_BYTES, position):
            if b"\n" in chunk:
                return position + chunk.index(b"\n") + 1
            position += len(chunk)
        return self.size

    def blocks(
        self, start: int, rank: int, ranks: int, size: int, cut: Callable[[Block], int] | None = None
    ) -> Iterator[Block]:
        """One rank's blocks of the stream from `start`. `cut` gives the length of a block's whole rows.

        A plain file is split into byte ranges. Where a row's start can only be found by reading up to it,
        every rank reads the whole stream and keeps its turn of the blocks.
        """
        stop = None
        if ranks > 1 and not (self.compression or self.encoding or cut) and b"\n" in self.head:
            marks = (start + (self.size - start) * r // ranks for r in (rank, rank + 1))
            start, stop = [self._line_start(mark) if mark > start else mark for mark in marks]
            rank, ranks = 0, 1
        turn, pending, waiting = 0, list[bytes](), 0  # the chunks of an unfinished line, and their bytes
        for chunk in self.chunks(size, start, stop, min(size // 8, HEAD_BYTES)):
            pending.append(chunk)
            waiting += len(chunk)
            if b"\n" in chunk or b"\r" in chunk:
                rest = b"".join(filter(None, pending))
                length = after_last_break(rest)
                if cut and length:
                    length = cut(Block(rest[:length], start))
                if length:
                    if turn % ranks == rank:
                        yield Block(rest[:length], start)
                    turn, start = turn + 1, start + length
                pending, waiting = [rest[length:]], len(rest) - length
            if waiting > LONGEST_LINE:
                raise Fault(self.name, self.line_at(start), f"the line is over {LONGEST_LINE >> 20} MB long")
        rest = b"".join(pending)
        if rest and turn % ranks == rank:
            yield Block(rest, start)
