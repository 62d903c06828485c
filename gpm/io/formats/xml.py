"""XML, streamed through Expat. Entities are refused, so a small file cannot swell or reach for others."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn
from xml.parsers import expat

from gpm.cuda_kernels.errors import InputError
from gpm.io.text.source import Fault, File

DEEPEST = 1000
LONGEST_TAG = 1 << 24  # Expat takes quadratic time over one


class Xml:
    """Calls `start(name, attributes)` and `end(name)` for each element of the chunks that it is fed."""

    def __init__(
        self, file: File, start: Callable[[str, dict[str, str]], None], end: Callable[[str], None]
    ) -> None:
        self.file = file
        self.is_utf8 = True
        self._fed = False
        self._since_tag = 0
        self.parser = parser = expat.ParserCreate(file.encoding and "utf-8")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.XmlDeclHandler = self._declared
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity
        parser.AttlistDeclHandler = lambda *_: self.fail("attribute declarations are not allowed")

    def fail(self, problem: str) -> NoReturn:
        raise Fault(self.file.name, self.parser.CurrentLineNumber, problem)

    def _declared(self, version: str, encoding: str | None, standalone: int) -> None:
        self.is_utf8 = bool(self.file.encoding) or (encoding or "utf-8").lower() == "utf-8"

    def _entity(self, *_: Any) -> None:
        self.fail("XML entities are not allowed, as they can expand without limit")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except expat.ExpatError as error:
            problem = f"the XML is truncated or malformed ({expat.ErrorString(error.code)})"
            raise Fault(self.file.name, error.lineno, problem) from error
        except (LookupError, ValueError) as error:
            problem = f"the XML's encoding cannot be read ({error}): save it as UTF-8"
            raise InputError(f"{self.file.name}: {problem}") from error

    def feed(self, data: bytes) -> None:
        self._since_tag = len(data) - data.rfind(b"<") if b"<" in data else self._since_tag + len(data)
        if self._since_tag > LONGEST_TAG:
            self.fail(f"an attribute or a text is over {LONGEST_TAG >> 20} MB long")
        with self._explained():
            self.parser.Parse(data if self._fed else data.lstrip(b" \t"), False)
        self._fed = self._fed or bool(data.strip(b" \t"))

    def close(self) -> None:
        with self._explained():
            self.parser.Parse(b"", True)
