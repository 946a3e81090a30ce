"""Read a FRED file or a plain table into a DataFrame."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core import limits
from bvarjax.core.checks import is_number
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.data.cells import (
    DASHES,
    are_remarks,
    find_decimal,
    is_text,
    read_column,
    suspect_value,
    to_number,
)
from bvarjax.data.layout import Table, find_table
from bvarjax.data.periods import FREQUENCIES, read_periods
from bvarjax.data.prepare import remove_outliers, to_quarterly
from bvarjax.data.sources import load_rows
from bvarjax.data.text import Row
from bvarjax.data.transforms import Codes, apply_codes, as_codes


def read(
    path: str | os.PathLike[str],
    *,
    transform: bool = True,
    codes: Codes | None = None,
    columns: Sequence[str] | None = None,
    missing: Sequence[str | float] | None = None,
    header: int | None = None,
    frequency: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quarterly: bool = False,
    outliers: float | None = None,
) -> pd.DataFrame:
    """Read a FRED-QD or FRED-MD file, or any table with a row per period and a column per series.

    Args:
        path: A CSV, TSV, Excel or Parquet file.
        transform: Whether to apply the transformation codes. False keeps the levels.
        codes: Transformations, each a code from 1 to 7 or a name such as "log-diff": one for all
            series, or some by series. They replace those in the file.
        columns: The series to read, in the order wanted.
        missing: Further texts or numbers that mark a missing value.
        header: The line of the names, counted from 1, or 0 if the file has none.
        frequency: "annual", "quarterly", "monthly", "weekly" or "daily".
        date_format: A `strptime` format, in which `%q` is a quarter, or "excel".
        decimal: The decimal mark, "." or ",".
        encoding: The file's encoding, such as "cp1252".
        sheet: The name of a workbook's sheet, if several hold tables.
        quarterly: Whether to average monthly levels by quarter, before they are transformed.
        outliers: Makes values missing that lie more than this many interquartile ranges from
            their series' median, after transforming. FRED-MD's rule is 10.

    Returns:
        Float columns, oldest row first, with a `PeriodIndex` named "date", or a `RangeIndex` if
        the file has no dates. `attrs` holds "transform_codes", "transformed" and "left_out".

    Raises:
        DataError: If the file cannot be read, or can be read in more than one way.
    """
    _check_options(locals())
    try:
        rows, separator, trusted = load_rows(Path(path).expanduser(), sheet, encoding, decimal)
        table = _blank(find_table(rows, header, date_format, frequency), missing or ())
        if not trusted:
            _check_encoding(table, columns)
        known = _codes(table, {} if codes is None else codes)
        body, index = _index(table, date_format, frequency)
        names, remarks = _select(table.names, columns), list[str]()
        if columns is None:
            names, remarks = _without_remarks(names, body)
        if separator is not None and decimal is None:
            decimal = find_decimal(
                ((row.line, row.cells[i]) for row in body for i in names), separator
            )
        if len(names) > limits.SERIES:
            raise DataError(
                f"it has {len(names):,} series, and the limit is {limits.SERIES:,}. Set `columns`."
            )
        frame = _values(body, index, names, decimal or ".", missing or ())
        notes = table.notes + remarks + _suspects(frame, body, names)
        frame.attrs = {
            "transform_codes": {name: known[name] for name in frame if name in known},
            "transformed": False,
            "left_out": {},
        }
        if quarterly:
            frame = to_quarterly(frame)
        if transform and (known or table.codes):
            frame = apply_codes(frame, known)
            notes += _left_out(frame)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", DataWarning, stacklevel=2)
    return frame if outliers is None else remove_outliers(frame, outliers)


def _check_options(given: Mapping[str, Any]) -> None:
    def whole(value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool)

    def list_of(value: Any, kind: Any) -> bool:
        is_list = isinstance(value, list | tuple | pd.Index | np.ndarray)
        return is_list and all(isinstance(item, kind) for item in value)

    rules: dict[str, tuple[Any, str]] = {
        "path": (lambda v: isinstance(v, str | os.PathLike), "the path of a file"),
        "transform": (lambda v: isinstance(v, bool), "true or false"),
        "quarterly": (lambda v: isinstance(v, bool), "true or false"),
        "outliers": (lambda v: is_number(v) and v > 0, "a number of interquartile ranges, like 10"),
        "sheet": (lambda v: isinstance(v, str), "the name of a sheet"),
        "columns": (lambda v: list_of(v, str) and len(v), 'a list of names, like ["GDPC1"]'),
        "missing": (
            lambda v: isinstance(v, list | tuple) and list_of(v, str | Real),
            'a list of texts or numbers, like ["x", -999]',
        ),
        "header": (lambda v: whole(v) and v >= 0, "a line number from 1, or 0 for no header"),
        "frequency": (lambda v: v in list(FREQUENCIES), f"one of {list(FREQUENCIES)}"),
        "date_format": (lambda v: isinstance(v, str) and v, 'a format like "%d/%m/%Y"'),
        "decimal": (lambda v: v in (".", ","), '"." or ","'),
        "encoding": (lambda v: isinstance(v, str), 'a name like "cp1252"'),
    }
    for name, (valid, requirement) in rules.items():
        value = given[name]
        if (value is not None or name in ("path", "transform")) and not valid(value):
            raise DataError(f"{name}={value!r} is not valid. It must be {requirement}.")


def _blank(table: Table, missing: Sequence[str | float]) -> Table:
    """Empty the cells that hold one of the user's markers."""
    markers = {marker.strip() for marker in missing if isinstance(marker, str)}
    body = [Row(row.line, ["" if c in markers else c for c in row.cells]) for row in table.body]
    return table._replace(body=body)


def _check_encoding(table: Table, columns: Sequence[str] | None) -> None:
    """Refuse a guessed code page if it would decide the name of a series that is read."""
    if columns is not None and all(name.isascii() for name in columns):
        return
    for name in table.names.values():
        if table.header and not name.isascii():
            raise DataError(
                f"the file is not UTF-8, so the name {name!r} on line {table.header.line} may be "
                'misread. Set encoding="cp1252" if it looks right, or else the code page that the '
                "file was saved in."
            )


def _require(option: str, wanted: Sequence[str], names: Sequence[str]) -> None:
    for name in wanted:
        if name not in names:
            folded = {known.lower(): known for known in names}
            near = [folded[match] for match in get_close_matches(str(name).lower(), folded)]
            hint = f"The nearest names are {near}" if near else f"It starts with {names[:8]}"
            raise DataError(f"{option} names {name!r}, which is not a series of the file. {hint}.")


def _select(names: dict[int, str], columns: Sequence[str] | None) -> dict[int, str]:
    wanted = list(names.values() if columns is None else map(str, columns))
    _require("columns", wanted, list(names.values()))
    for name, count in Counter(wanted).items():
        positions = [i + 1 for i, other in names.items() if other == name]
        if len(positions) > 1:
            raise DataError(
                f"the name {name!r} is repeated, in columns {positions[0]} and {positions[1]}. "
                "Give each series its own name."
            )
        if count > 1:
            raise DataError(f"columns names {name!r} more than once. List each series once.")
    position = {name: i for i, name in names.items()}
    return {position[name]: name for name in wanted}


def _without_remarks(names: dict[int, str], body: list[Row]) -> tuple[dict[int, str], list[str]]:
    """Return the columns that may be series, and a note on each of the others."""
    kept = {i: name for i, name in names.items() if not are_remarks(x.cells[i] for x in body)}
    left = [name for i, name in names.items() if kept and i not in kept]
    return kept or names, [f"column {name!r} holds only text, and was left out." for name in left]


def _codes(table: Table, given: Codes) -> dict[str, int]:
    codes = as_codes(given, table.names.values())
    _require("codes", list(codes), list(table.names.values()))
    found = dict.fromkeys(table.names.values(), 1) if codes and not table.codes else {}
    for i, name in table.names.items():
        code = to_number(table.codes.cell(i).replace(",", "."), ".") if table.codes else None
        if code is not None and code.is_integer():
            found[name] = int(code)
    return found | codes


def _index(
    table: Table, date_format: str | None, frequency: str | None
) -> tuple[list[Row], pd.Index]:
    """Return the rows, oldest first, and their index."""
    if table.dates is None:
        if frequency is not None:
            raise DataError(f'frequency="{frequency}" needs a column of dates, and none was found.')
        return table.body, pd.RangeIndex(len(table.body))
    _refuse_long_format(table, table.dates)
    labels = [(row.line, text) for row, text in zip(table.body, table.dates, strict=True)]
    index = read_periods(labels, date_format, frequency, bool(table.codes))
    order = index.argsort()
    return [table.body[i] for i in order], index[order]


def _refuse_long_format(table: Table, dates: list[str]) -> None:
    if len(set(dates)) > len(dates) / 1.5:
        return
    for i, name in table.names.items():
        keys = {row.cells[i] for row in table.body}
        if len(keys) > 1 and all(map(is_text, keys)):
            raise DataError(
                f"the table is in long format: dates repeat, and column {name!r} says which series "
                "a row belongs to. Reshape it to one row per period and one column per series, for "
                "example with pandas.DataFrame.pivot."
            )


def _values(
    body: list[Row],
    index: pd.Index,
    names: dict[int, str],
    decimal: str,
    missing: Sequence[str | float],
) -> pd.DataFrame:
    places = [f"line {row.line}" for row in body]
    if isinstance(index, pd.PeriodIndex):
        places = [f"{place} ({period})" for place, period in zip(places, index, strict=True)]
    numbers = [marker for marker in missing if not isinstance(marker, str)]
    series = {
        name: read_column(name, [row.cells[i] for row in body], places, decimal, numbers)
        for i, name in names.items()
    }
    return pd.DataFrame(series, index=index)


def _suspects(frame: pd.DataFrame, body: list[Row], names: dict[int, str]) -> list[str]:
    """Describe the first dash, and the first use of each number that looks like a marker."""
    notes: dict[str | float, str] = {}
    for i, name in names.items():
        values = frame[name].to_numpy()
        if (value := suspect_value(values)) is not None:
            notes.setdefault(
                value,
                f"column {name!r} has {value:.0f} on line {body[np.argmax(values == value)].line}, "
                f"far from its other values. If it marks a gap, set missing=[{value:.0f}].",
            )
        if row := next((row for row in body if row.cells[i] in DASHES), None):
            notes.setdefault(
                "dash",
                f"column {name!r} has {row.cells[i]!r} on line {row.line}, which was read as "
                "missing, though some sources mean zero. Write 0 in the file, or confirm it with "
                f"missing=[{row.cells[i]!r}].",
            )
    return list(notes.values())


def _left_out(frame: pd.DataFrame) -> list[str]:
    notes = [
        f"{name!r} was left out: {reason}. To keep it, set codes={{{name!r}: code}} with a code "
        "from 1 to 7 that suits it, such as 1 for the level or 2 for the change."
        for name, reason in frame.attrs["left_out"].items()
    ]
    if frame.columns.empty:
        raise DataError(f"no series is left. {notes[0]} transform=False reads the levels.")
    return notes
