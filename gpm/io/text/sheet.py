"""An Excel workbook's first sheet that has cells, as CSV. All that holds for CSV then holds for it."""

import csv
import io
import re
import zipfile
from typing import IO, Any

from gpm.cuda_kernels.errors import GpmError, InputError
from gpm.io.text.source import File


def is_workbook(file: File) -> bool:
    if not file.start.startswith(b"PK\x03\x04"):
        return False
    try:
        with zipfile.ZipFile(file.seekable()) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return file.suffix == ".xlsx"


def _text(cell: Any) -> str:
    """A sheet keeps every number as a float."""
    return (
        str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else str(cell)
    )


def write_first_sheet(file: File, out: IO[bytes]) -> tuple[str, bool]:
    """Returns a note for the load report, and whether no cell of text looks like `1.200`."""
    try:
        from python_calamine import CalamineWorkbook
    except ImportError as error:
        raise GpmError(f"{file.name}: reading a workbook needs pip install 'gpm-match[xlsx]'") from error
    try:
        with file.binary() as stream:
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(stream.read()))
        sheets = ((name, workbook.get_sheet_by_name(name).to_python()) for name in workbook.sheet_names)
        name, rows = next((sheet for sheet in sheets if sheet[1]), ("", []))
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # the library's own faults are not even Exceptions
        raise InputError(f"{file.name}: the workbook is truncated or damaged ({error})") from error
    text = io.TextIOWrapper(out, "utf-8", newline="")
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(map(_text, row) for row in rows)
    text.flush()
    text.detach()
    others = f", one of {len(workbook.sheet_names)}" if workbook.sheet_names[1:] else ""
    texts = (cell for row in rows for cell in row if isinstance(cell, str))
    return f"read the sheet {name!r}{others}", not any(map(re.compile(r"-?\d+\.\d{3}").fullmatch, texts))
