"""Refuse a file that is past a limit, before it takes the time or the memory."""

import re
import zipfile
from typing import NoReturn

import numpy as np

from bvarjax.core import limits
from bvarjax.core.errors import DataError

# A glimpse of a large text holds about this many cells, and no more of a line than this.
GLIMPSE_CELLS, GLIMPSE_WIDTH = 200_000, 2 * limits.SERIES + 50
_BLOCK_BYTES = 8_000_000
_SCANNED_BYTES = 16_000_000


class TooLargeError(DataError):
    """A file that is past a limit."""


def refuse_size(what: str, size: str, limit: int, unit: str, remedy: str = "") -> NoReturn:
    remedy = remedy or "Save only the series needed."
    raise TooLargeError(f"{what} has {size} {unit}, and the limit is {limit:,}. {remedy}")


def check_size(what: str, size: int, limit: int, unit: str, remedy: str = "") -> None:
    if size > limit:
        refuse_size(what, f"{size:,}", limit, unit, remedy)


def check_cells(what: str, cells: int) -> None:
    check_size(what, cells, limits.CELLS, "cells")


def check_series(count: int) -> None:
    check_size("it", count, limits.SERIES, "series", "Set `columns`.")


def check_periods(count: int) -> None:
    check_size("it", count, limits.PERIODS, "periods", "Aggregate them with `to`, or save fewer.")


def _newline(raw: bytes) -> bytes:
    return b"\n" if b"\n" in raw else b"\r"


def count_lines(raw: bytes) -> int:
    newline = _newline(raw)
    return raw.count(newline) + (not raw.endswith(newline))


def count_cells(raw: bytes, separator: str, lines: int) -> int:
    """Count the cells of a text. Only near the limit are quotes and runs of spaces looked at."""
    mark = separator.encode()
    rough = raw.count(mark) + lines
    if rough <= limits.CELLS or len(mark) > 1 or not (b'"' in raw or separator == " "):
        return rough
    count, is_quoted = lines, False
    for first in range(0, len(raw), _BLOCK_BYTES):
        block = np.frombuffer(raw, np.uint8, min(_BLOCK_BYTES, len(raw) - first), first)
        marks = block == mark[0]
        if separator == " ":
            marks[1:] &= block[:-1] > ord(" ")
        quoted = np.logical_xor.accumulate(block == ord('"')) ^ is_quoted
        count, is_quoted = count + int(np.count_nonzero(marks & ~quoted)), quoted[-1]
    return count


def glimpse(raw: bytes, count: int, longest: int = 25 * GLIMPSE_WIDTH) -> bytes:
    """Return the first lines and about `count` more at even distances, cut to `longest` bytes."""
    newline = _newline(raw)

    def end(start: int) -> int:
        return (raw.find(newline, start) + 1) or len(raw)

    starts = [0]
    while len(starts) < np.clip(count // 2, 12, 100) and end(starts[-1]) < len(raw):
        starts.append(end(starts[-1]))
    starts += [end(int(x)) for x in np.linspace(starts[-1], len(raw), count, endpoint=False)]
    lines = (raw[x : min(end(x), x + longest)].rstrip(b"\r\n") for x in sorted(set(starts)))
    return b"\n".join(
        line + b'"' * (len(line) == longest and line.count(b'"') % 2) for line in lines
    )


def _extent(references: list[tuple[bytes, bytes]]) -> tuple[int, int]:
    """Return the rows and columns up to the last of some cells, given as (letters, digits)."""
    letters = max((x for x, _ in references), key=lambda x: (len(x), x), default=b"")
    width = sum((x - ord("A") + 1) * 26**n for n, x in enumerate(reversed(letters)))
    return max((int(digits) for _, digits in references), default=0), width


def check_workbook(archive: zipfile.ZipFile) -> None:
    """Check the sheets of an xlsx file, which its reader would lay out in memory cell by cell.

    A large sheet is taken at its word. A small one often claims cells that are only formatted.
    """
    items = archive.infolist()
    unpacked = sum(item.file_size for item in items)
    check_size("the unpacked workbook", unpacked, 5 * limits.FILE_BYTES, "bytes")
    for item in items:
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", item.filename):
            is_small = item.file_size <= _SCANNED_BYTES
            with archive.open(item) as sheet:
                text = sheet.read(_SCANNED_BYTES if is_small else 4000)
            cell = rb'<c r="([A-Z]{1,9})(\d{1,12})"[^>/]*>'
            claim = rb'<dimension ref="\w+:([A-Z]{1,9})(\d{1,12})"'
            rows, width = _extent(re.findall(cell if is_small else claim, text))
            check_cells("a sheet", rows * width)
