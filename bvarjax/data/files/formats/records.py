"""Turn a file's bytes into rows of text cells."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from bvarjax.core.errors import DataError
from bvarjax.data.files.cells import is_number
from bvarjax.data.time.dates import spellings
from bvarjax.data.time.partial_dates import parts_of
from bvarjax.data.time.seasons import Season

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_SEPARATORS = ",\t;| "
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])')
# A whole cell that is a number in the wide digits of East Asian keyboards.
_FULL_WIDTH = re.compile(
    r'(?<![^,;|"\s])[-\uff0d]?[\uff10-\uff19][\uff10-\uff19\uff0e.]*(?![^,;|"\s])'
)
# The encoding shows in so many bytes.
_HEAD_BYTES = 1_000_000
# Western and Central European, Cyrillic and Greek Windows, then DOS and the old Macintosh.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman")
# Korean, Chinese, Japanese and Taiwanese ones, each with a standard that lists its everyday
# characters between two codes. Korean comes first, because its codes are everyday Chinese too.
_ASIAN = {
    "cp949": ("euc_kr", b"\xb0\xa1", b"\xc8\xfe"),
    "gb18030": ("gb2312", b"\xb0\xa1", b"\xd7\xf9"),
    "cp932": ("euc_jp", b"\xa4\xa1", b"\xcf\xd3"),
    "euc_jp": ("euc_jp", b"\xa4\xa1", b"\xcf\xd3"),
    "cp950": ("big5", b"\xa4\x40", b"\xc6\x7e"),
}
# Characters that tables of economic data are full of.
_TELLING = set(
    "年月日期季度数數指率额額总總产産產价価價物业業工国國生消费費出入口金利时時间間量値值"
    "년월일분기지수율률산물가금리액총생소비자업국내출입시점"
)
_SAMPLE_BYTES = 1_000_000
# Signs that stand within words in any language, and those that stand beside them.
_WITHIN = set("\u00a0\u2013\u2014\u2019\u00b4")
_BESIDE = set("\u00a3\u20ac\u00a9\u00b0\u2026\u00ab\u00bb\u201c\u201d\u201e")


class Record(NamedTuple):
    """The trimmed cells of one record, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def is_comment(self) -> bool:
        return self.cell(0) == "#" or self.cell(0).startswith("# ")

    def excerpt(self) -> str:
        return repr(", ".join(cell for cell in self.cells if cell)[:60])


def narrowed(raw: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """Return bytes in which ASCII stands for itself, and whether they are known to be UTF-8."""
    encoding = encoding or _marked_encoding(raw[:_HEAD_BYTES])
    if encoding is None:
        return raw, False
    try:
        if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            return raw, True
        b"1".decode(encoding, "ignore")  # Refuses codecs that are not for text.
        pieces = (raw[i : i + _HEAD_BYTES] for i in range(0, len(raw), _HEAD_BYTES))
        return b"".join(text.encode() for text in codecs.iterdecode(pieces, encoding)), True
    except LookupError:
        raise DataError(
            f'encoding={encoding!r} is not a known encoding. Use one like "utf-8" or "cp1252".'
        ) from None
    except ValueError as error:
        raise _not_in(encoding, error) from None


def _not_in(encoding: str, error: ValueError) -> DataError:
    return DataError(
        f"the file is not {encoding} text ({error}). Set encoding to the one it was saved in."
    )


def _narrow(number: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", number[0])


def decode_text(raw: bytes, is_utf8: bool) -> tuple[str, str | None]:
    """Return the text of `narrowed` bytes, and the code page if it had to be guessed."""
    try:
        text, guess = raw.decode(), None
    except UnicodeError as error:
        if is_utf8:
            raise _not_in("utf-8", error) from None
        guess = guess_code_page(raw)
        text = raw.decode(guess, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.isascii():  # macOS stores accents apart from their letters.
        text = _FULL_WIDTH.sub(_narrow, unicodedata.normalize("NFC", text))
    if re.search(r"[\x00-\x08]", text):
        raise DataError("this is a binary file. Save the table as CSV, Excel, Stata or Parquet.")
    if not text or text.isspace():
        raise DataError("the file is empty. It needs one row per period and one column per series.")
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise DataError("this is a web page or an XML file. Download or save the table as CSV.")
    return text, guess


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


def find_separator(text: str, decimal: str | None) -> str:
    """Return the separator that the text declares, or that gives the most numbers and dates."""
    if declared := _DECLARED.match(text):
        return declared[1]
    lines = list(io.StringIO(text, newline=None))
    sample = lines[:60] + lines[60:][-20:]
    return max(_SEPARATORS, key=lambda mark: _values_found(sample, mark, decimal))


def split_rows(text: str, separator: str) -> list[Record]:
    if declared := _DECLARED.match(text):
        text = text[declared.end() :]
    reader = _reader(io.StringIO(text, newline=None), separator)
    rows, line = [], 1
    hidden = "\u200b" in text
    try:
        for cells in reader:
            trimmed = list(map(str.strip, cells))
            rows.append(Record(line, [x.strip("\u200b") for x in trimmed] if hidden else trimmed))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} is not CSV ({error}). Look for an unclosed quote.") from None
    return rows


def _reader(lines: Iterable[str], separator: str) -> Any:
    trimmed = map(str.strip, lines) if separator == " " else lines
    return csv.reader(trimmed, delimiter=separator, skipinitialspace=True)


def _is_span(cell: str) -> bool:
    """Whether a cell is a date like "Nov-Jan 2020", which its neighbours complete."""
    year, part = parts_of(cell)
    return bool(year and isinstance(part, Season) and part.is_span)


def _values_found(lines: list[str], separator: str, decimal: str | None) -> tuple[int, int]:
    """Count the characters of the numbers and dates that a separator gives, then the cells."""
    try:
        cells = [cell.strip() for row in _reader(lines, separator) for cell in row]
    except csv.Error:
        return 0, 0
    values = [cell for cell in cells if is_number(cell) or spellings(cell) or _is_span(cell)]
    return sum(len(cell) + 1 for cell in values), 0 if separator == decimal else len(values)


def _oddness(word: str) -> int:
    """Count what no language would write: signs inside a word, or a mix of alphabets."""
    letters = [x for x in word if x.isalpha()]
    scripts = {unicodedata.name(x, "?").split()[0] for x in letters}
    signs = [i for i, x in enumerate(word) if not x.isalpha() and x not in _WITHIN]
    return (
        3 * word.count("\ufffd")
        + sum(0 < i < len(word) - 1 or (len(letters) > 2 and word[i] not in _BESIDE) for i in signs)
        + (len(scripts) > 1)
        + (scripts == {"LATIN"} and len(letters) > 2 and not any(map(str.isascii, letters)))
        + sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(word))
    )


def _is_everyday(sign: str, page: str) -> bool:
    standard, first, last = _ASIAN[page]
    is_mark = (
        "\u3000" <= sign <= "\u301f" or "\uff01" <= sign <= "\uff5e" or sign in "\u30fb\u30fc\u2026"
    )
    return is_mark or first <= sign.encode(standard, "ignore") <= last


def _asian_fit(lines: list[bytes], page: str) -> tuple[float, float]:
    """Return the shares of the characters that are everyday ones, and that are telling."""
    text = b"\n".join(lines).decode(page, "replace")
    signs = [x for x in text if not x.isascii()]
    # An accent and the next letter can pass for one character, which then stands in a Latin word.
    stray = len(re.findall(r"(?<![^\0-\x7f])[^\0-\x7f][a-z]|[a-z][^\0-\x7f](?![^\0-\x7f])", text))
    everyday = sum(_is_everyday(x, page) for x in signs) - stray
    return everyday / max(1, len(signs)), sum(x in _TELLING for x in signs) / max(1, len(signs))


def guess_code_page(raw: bytes) -> str:
    """Return the first code page under which the fewest words look odd, unless an Asian one gives
    everyday characters."""
    words = {x for x in re.findall(rb"[A-Za-z\x80-\xff]+", raw[:_SAMPLE_BYTES]) if not x.isascii()}
    sample = [word[:40] for word in sorted(words)[:200]]
    oddness = {x: sum(_oddness(w.decode(x, "replace")) for w in sample) for x in _CODE_PAGES}
    european = min(oddness, key=oddness.__getitem__)
    lines = [x[:2000] for x in raw[:_SAMPLE_BYTES].splitlines() if not x.isascii()][:100]
    fits = {page: _asian_fit(lines, page) for page in _ASIAN}
    asian = max(fits, key=lambda page: sum(fits[page]))
    everyday, telling = fits[asian]
    return asian if everyday >= 0.85 and (oddness[european] or telling >= 0.2) else european
