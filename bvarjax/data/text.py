"""Turn a file's bytes into rows of text cells."""

import codecs
import csv
import io
import re
from itertools import islice
from typing import NamedTuple

from bvarjax.core.errors import DataError
from bvarjax.data.cells import is_number
from bvarjax.data.dates import spellings

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_SEPARATORS = ",\t;| "


class Row(NamedTuple):
    """The trimmed cells of one record, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def is_comment(self) -> bool:
        return self.cell(0) == "#" or self.cell(0).startswith("# ")

    def excerpt(self) -> str:
        return repr(", ".join(cell for cell in self.cells if cell)[:60])


def decode_text(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return a file's text, and whether its characters outside ASCII can be trusted."""
    if raw.startswith(b"\x1f\x8b"):
        raise DataError("this is a gzip archive. Unpack it first.")
    text, trusted = _decode(raw, encoding or _marked_encoding(raw))
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise DataError("this is a binary file. Save the table as CSV, Excel or Parquet.")
    if not text.strip():
        raise DataError("the file is empty. It needs one row per period and one column per series.")
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise DataError("this is a web page or an XML file. Download or save the table as CSV.")
    return text, trusted


def _marked_encoding(raw: bytes) -> str | None:
    for name, marks in _MARKS.items():
        if raw.startswith(marks):
            return name
    # Digits in UTF-16 have a zero in every second byte.
    for name, zeros, digits in (
        ("utf-16-le", raw[1::2], raw[::2]),
        ("utf-16-be", raw[::2], raw[1::2]),
    ):
        if zeros.count(0) > len(zeros) / 2 > 10 * digits.count(0):
            return name
    return None


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    try:
        return raw.decode(encoding or "utf-8"), True
    except LookupError:
        raise DataError(
            f'encoding={encoding!r} is not a known encoding. Use one like "utf-8" or "cp1252".'
        ) from None
    except UnicodeError as error:
        if encoding is None:
            return raw.decode("cp1252", errors="replace"), False
        raise DataError(
            f"the file is not {encoding} text ({error}). Set encoding to the one it was saved in."
        ) from None


def split_rows(text: str, decimal: str | None) -> tuple[list[Row], str]:
    """Return the rows, and the separator: the one that gives the most numbers and dates."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = max(_SEPARATORS, key=lambda mark: _values_found(text, mark, decimal))
    reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.strip().strip("\u200b") for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} is not CSV ({error}). Look for an unclosed quote.") from None
    return rows, separator


def _lines(text: str, separator: str) -> list[str]:
    lines = list(io.StringIO(text, newline=None))
    return [line.strip() for line in lines] if separator == " " else lines


def _values_found(text: str, separator: str, decimal: str | None) -> tuple[int, int]:
    """Count the characters of the numbers and dates that a separator gives, then the cells."""
    reader = csv.reader(_lines(text, separator), delimiter=separator, skipinitialspace=True)
    try:
        cells = [cell.strip() for row in islice(reader, 60) for cell in row]
    except csv.Error:
        return 0, 0
    values = [cell for cell in cells if is_number(cell) or spellings(cell)]
    return sum(len(cell) + 1 for cell in values), 0 if separator == decimal else len(values)
