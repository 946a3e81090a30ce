"""Turn a file of any supported format into rows of text cells."""

import datetime
import io
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bvarjax.core import limits
from bvarjax.core.errors import DataError
from bvarjax.data.text import Row, decode_text, split_rows

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Source(NamedTuple):
    rows: list[Row]
    # None if the format stores numbers as numbers.
    separator: str | None = None
    # Whether characters outside ASCII were decoded with a known encoding.
    trusted: bool = True


def load_rows(path: Path, sheet: str | None, encoding: str | None, decimal: str | None) -> Source:
    """Tell the format by the file's content, whatever its name."""
    raw = _read_bytes(path)
    if raw.startswith(_WORKBOOKS):
        return Source(_as_rows(_workbook(raw, sheet), decimal))
    if sheet is not None:
        raise DataError(f"sheet={sheet!r} needs a workbook, and this file is not one.")
    if raw.startswith(b"PAR1\x15"):
        return Source(_as_rows(_parquet(raw), decimal))
    text, trusted = decode_text(raw, encoding)
    return Source(*split_rows(text, decimal), trusted)


def _check_size(what: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise DataError(
            f"{what} has {size:,} {unit}, and the limit is {limit:,}. Save only the series needed."
        )


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise DataError("this is a directory. Give the path of a data file.")
    try:
        _check_size("the file", path.stat().st_size, limits.FILE_BYTES, "bytes")
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)  # A pipe has no size until it is read.
    except FileNotFoundError:
        raise DataError(f"there is no such file. The working directory is {Path.cwd()}.") from None
    except OSError as error:
        raise DataError(f"the file cannot be opened: {error.strerror}.") from None
    _check_size("the file", len(raw), limits.FILE_BYTES, "bytes or more")
    return raw


def _as_text(value: Any, decimal: str | None) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
    return str(value).strip()


def _as_rows(table: Iterable[Iterable[Any]], decimal: str | None) -> list[Row]:
    return [Row(line, [_as_text(x, decimal) for x in row]) for line, row in enumerate(table, 1)]


def _workbook(raw: bytes, sheet: str | None) -> list[list[Any]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            _check_size("the unpacked workbook", unpacked, 5 * limits.FILE_BYTES, "bytes")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"sheet={sheet!r} is not one of the workbook's: {book.sheet_names}.")
        tables = {}
        for name in book.sheet_names if sheet is None else [sheet]:
            found = book.get_sheet_by_name(name)
            if found.end is not None:
                cells = (found.end[0] + 1) * (found.end[1] + 1)
                _check_size(f"sheet {name!r}", cells, limits.CELLS, "cells")
                tables[name] = found.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(
            f"this is a damaged or protected workbook, or another kind of archive ({error})."
        ) from None
    numeric = [
        name
        for name, rows in tables.items()
        if sum(any(isinstance(x, int | float) for x in row) for row in rows) > 2
    ] or list(tables)
    if len(numeric) > 1:
        raise DataError(
            f"several sheets hold tables: {numeric}. Set sheet={numeric[0]!r} or another."
        )
    return tables[numeric[0]] if numeric else []


def _parquet(raw: bytes) -> list[list[Any]]:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        cells = file.metadata.num_rows * file.metadata.num_columns
        _check_size("the table", cells, limits.CELLS, "cells")
        frame = pd.read_parquet(io.BytesIO(raw))
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"this is a damaged Parquet file ({error}).") from None
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    return [list(map(str, frame.columns)), *frame.astype(object).to_numpy().tolist()]
