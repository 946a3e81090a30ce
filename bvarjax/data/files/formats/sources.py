"""Turn a file of any supported format into sheets of text cells."""

import datetime
import functools
import gzip
import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core import limits
from bvarjax.core.errors import DataError
from bvarjax.data.files.formats import size
from bvarjax.data.files.formats.records import (
    Record,
    decode_text,
    find_separator,
    narrowed,
    split_rows,
)
from bvarjax.data.files.layouts import words

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet", ".dta")
# The separator shows in so many bytes of a line.
_LINE_SAMPLE = 2000
_PACKED = ("", ".csv", ".tsv", ".txt", ".parquet", ".dta")
_ZIP, _OLD_WORKBOOK, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
_BROKEN_ARCHIVE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, struct.error)


class Content(NamedTuple):
    rows: list[Record]
    # The code page, if it had to be guessed.
    guess: str | None = None
    descriptions: Mapping[str, str] = {}


class Sheet(NamedTuple):
    """A grid of cells, which can be glimpsed before it is read.

    Attributes:
        separator: None if the format stores numbers as numbers.
        glimpse: Returns about so many rows, the first of them from the top.
    """

    kind: str
    lines: int
    cells: int
    separator: str | None
    glimpse: Callable[[int], list[Record]]
    content: Callable[[], Content]


class Decoding(NamedTuple):
    """The options of `read` that turn bytes into cells."""

    encoding: str | None = None
    decimal: str | None = None


Sheets = dict[str, Callable[[], Sheet]]


def open_sheets(path: Path, decoding: Decoding) -> Sheets:
    """Return a workbook's sheets or an archive's tables by name, or else one sheet named "".

    The format is told by the file's content, whatever its name.
    """
    raw = _read_bytes(path)
    if raw.startswith(_GZIP):
        raw = _unpacked(lambda: gzip.GzipFile(fileobj=io.BytesIO(raw)))
    if not raw.startswith(_ZIP):
        return _sheets(raw, decoding)
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype"} & set(names):
            size.check_workbook(archive)
            return _workbook(raw, decoding.decimal)
    except DataError:
        raise
    except (*_BROKEN_ARCHIVE, ValueError) as error:
        raise DataError(f"this is a damaged or protected workbook or archive ({error}).") from None

    def member(name: str) -> Sheet:
        return next(iter(_sheets(_unpacked(lambda: archive.open(name)), decoding).values()))()

    texts = [PurePosixPath(name) for name in names if not name.endswith("/")]
    texts = [x for x in texts if x.suffix.lower() in _PACKED and not x.name.startswith(".")]
    if not texts:
        raise DataError("this archive holds no CSV, Stata or Parquet file. Unpack it first.")
    return {str(name): functools.partial(member, str(name)) for name in texts}


def _sheets(raw: bytes, decoding: Decoding) -> Sheets:
    if raw.startswith(_OLD_WORKBOOK):
        return _workbook(raw, decoding.decimal)
    if raw.startswith(b"PAR1\x15"):
        return {"": lambda: _parquet(raw, decoding.decimal)}
    is_old_stata = len(raw) > 3 and 102 <= raw[0] <= 115 and raw[1:3] in (b"\1\1", b"\2\1")
    if raw.startswith(b"<stata_dta>") or is_old_stata:
        return {"": lambda: _stata(raw, decoding.decimal)}
    return {"": lambda: _text(raw, decoding)}


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError("this is a directory. Give the path of a data file.")
        size.check_size("the file", path.stat().st_size, limits.FILE_BYTES, "bytes")
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)  # A pipe has no size until it is read.
    except FileNotFoundError:
        raise DataError(f"there is no such file. The working directory is {Path.cwd()}.") from None
    except OSError as error:
        raise DataError(f"the file cannot be opened: {error.strerror}.") from None
    size.check_size("the file", len(raw), limits.FILE_BYTES, "bytes or more")
    return raw


def _unpacked(opened: Callable[[], Any]) -> bytes:
    try:
        with opened() as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except (*_BROKEN_ARCHIVE, ValueError, KeyError) as error:
        raise DataError(f"this is a damaged or protected archive ({error}).") from None
    size.check_size("the unpacked file", len(raw), limits.FILE_BYTES, "bytes or more")
    return raw


def _text(raw: bytes, decoding: Decoding) -> Sheet:
    raw, is_utf8 = narrowed(raw, decoding.encoding)
    lines = size.count_lines(raw)
    size.check_size("the file", lines, limits.LINES, "lines")

    def some(count: int) -> list[Record]:
        return split_rows(decode_text(size.glimpse(raw, count), False)[0], separator)

    def content() -> Content:
        text, guess = decode_text(raw, is_utf8)
        return Content(split_rows(text, separator), guess)

    top = decode_text(size.glimpse(raw, 120, _LINE_SAMPLE), False)[0]
    separator = find_separator(top, decoding.decimal)
    cells = size.count_cells(raw, separator, lines)
    return Sheet("text", lines, cells, separator, some, content)


def _as_text(value: Any, decimal: str | None) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0").replace(".", decimal or ".")
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.datetime):
        return f"{value.date()} {value:%H:%M:%S}".removesuffix(" 00:00:00")
    return str(value).strip()


def _as_rows(table: Iterable[Iterable[Any]], decimal: str | None) -> list[Record]:
    return [Record(line, [_as_text(x, decimal) for x in row]) for line, row in enumerate(table, 1)]


def _grid(
    kind: str,
    shape: tuple[int, int],
    first: Callable[[int | None], Iterable[Iterable[Any]]],
    decimal: str | None,
    descriptions: Mapping[str, str] | None = None,
) -> Sheet:
    """`first` returns so many rows of values, or all."""

    def rows(count: int | None) -> list[Record]:
        return _as_rows(first(count), decimal)

    cells = shape[0] * shape[1]
    return Sheet(
        kind, shape[0], cells, None, rows, lambda: Content(rows(None), None, descriptions or {})
    )


def _guarded(what: str, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call another library's reader. On a damaged file they raise all kinds, and Rust panics."""
    try:
        return call(*arguments, **options)
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise DataError(f"this is a damaged {what} ({str(error)[:200]}).") from None


def _workbook(raw: bytes, decimal: str | None) -> Sheets:
    from python_calamine import CalamineWorkbook

    guarded = functools.partial(_guarded, "or protected workbook")
    book = guarded(CalamineWorkbook.from_filelike, io.BytesIO(raw))

    def sheet(name: str) -> Sheet:
        found = guarded(book.get_sheet_by_name, name)
        shape = (0, 0) if found.end is None else (found.end[0] + 1, found.end[1] + 1)

        def first(count: int | None) -> list[list[Any]]:
            return guarded(found.to_python, skip_empty_area=False, nrows=count) if shape[0] else []

        return _grid("workbook", shape, first, decimal)

    return {name: functools.partial(sheet, name) for name in book.sheet_names}


def _parquet(raw: bytes, decimal: str | None) -> Sheet:
    import pyarrow as pa
    from pyarrow import parquet

    def read(count: int | None) -> list[list[Any]]:
        batches = file.iter_batches(count or 1)
        frame = (pa.Table.from_batches([next(batches)]) if count else file.read()).to_pandas()
        if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
            frame = frame.reset_index(allow_duplicates=True)
        return [list(map(str, frame.columns)), *frame.astype(object).to_numpy().tolist()]

    file = _guarded("Parquet file", parquet.ParquetFile, io.BytesIO(raw))
    shape = (file.metadata.num_rows + 1, file.metadata.num_columns)
    return _grid("Parquet", shape, functools.partial(_guarded, "Parquet file", read), decimal)


def _stata(raw: bytes, decimal: str | None) -> Sheet:
    """Where dates repeat, labelled values such as a panel's countries become their labels."""

    def read(count: int | None) -> list[list[Any]]:
        with pd.read_stata(io.BytesIO(raw), iterator=True) as file:
            frame = file.read(count, convert_categoricals=False)
        dates = [x for name, x in frame.items() if x.dtype.kind == "M" or name in words.DATE]
        if dates and pd.concat(dates, axis=1).duplicated().any():
            with pd.read_stata(io.BytesIO(raw), iterator=True) as file:
                frame = file.read(count)
        columns = [x.to_numpy() if x.dtype == np.float32 else x.tolist() for _, x in frame.items()]
        return [list(frame.columns), *map(list, zip(*columns, strict=True))]

    def described() -> tuple[dict[str, str], int]:
        with pd.read_stata(io.BytesIO(raw), iterator=True) as file:
            return file.variable_labels(), int(getattr(file, "_nobs", 0))

    labels, count = _guarded("Stata file", described)
    first = functools.partial(_guarded, "Stata file", read)
    return _grid("Stata", (count + 1, len(labels)), first, decimal, labels)
