"""Read one or more files into a DataFrame."""

import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvarjax.core.checks import is_number, listing
from bvarjax.core.errors import DataError, DataWarning, naming
from bvarjax.core.files import PathLike
from bvarjax.core.warn import warn
from bvarjax.data.files.formats.sheets import Found, tables_in
from bvarjax.data.files.formats.sources import Decoding
from bvarjax.data.files.layouts.table import LAYOUTS, Hints
from bvarjax.data.files.selection import require, selected, told_apart
from bvarjax.data.files.values import Conversion, ReadLevels, levels_of
from bvarjax.data.series.declaring import Scale, Texts, aggregated, declare, said, with_codes
from bvarjax.data.series.prepare import remove_outliers
from bvarjax.data.series.transforms import Codes, as_codes
from bvarjax.data.time.frequencies import HOWS, How, join
from bvarjax.data.time.periods import FREQUENCIES, describe_frequency


class Reading(NamedTuple):
    """The data, the tables that they came from, and what a user should know."""

    frame: pd.DataFrame
    tables: list[Found]
    notes: list[str]


def read(
    path: PathLike | Sequence[PathLike],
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
    sheet: str | Sequence[str] | None = None,
    layout: str | None = None,
    to: str | None = None,
    how: How | None = None,
    quarterly: bool = False,
    outliers: float | None = None,
    applied: Codes | None = None,
    scale: Scale | None = None,
    titles: Texts | None = None,
    units: Texts | None = None,
) -> pd.DataFrame:
    """Read a file of economic data as it was downloaded, or several, which are joined by date.

    Args:
        path: A CSV, TSV, Excel, Stata or Parquet file, which may be zipped, or a list of files.
        transform: Whether to apply the transformation codes. False keeps the levels.
        codes: Transformations, each a code from 1 to 7 or a name such as "log-diff": one for all
            series, or some by series. They replace those in the file.
        columns: The series to read, in the order wanted. A name that several files have is taken
            from the first of them.
        missing: Further texts or numbers that mark a missing value.
        header: The line of the names, counted from 1, or 0 if the file has none.
        frequency: That of the file's rows: "annual", "quarterly", "monthly", "weekly" or "daily".
        date_format: A `strptime` format, in which `%q` is a quarter, or a name such as "excel".
        decimal: The decimal mark, "." or ",".
        encoding: The file's encoding, such as "cp1252".
        sheet: The sheet of a workbook or the file in an archive, or a list of them to join.
        layout: "wide", "long", "across" or "years", if the file could be taken for another.
        to: The frequency to which finer levels are aggregated, before they are transformed.
        how: "mean" (the default), "last" or "sum": one rule for all series, or some by series.
        quarterly: The same as `to="quarterly"`.
        outliers: Makes values missing that lie more than this many interquartile ranges from
            their series' median, after transforming. FRED-MD's rule is 10.
        applied, scale, titles, units: What the file's series are, as for `declare`.

    Returns:
        Float columns, oldest row first, with a `PeriodIndex` named "date", or a `RangeIndex` if
        the file has no dates. `attrs` holds "transform_codes", "transformed" and "left_out", and
        "descriptions" and "units" if the file gives any.

    Raises:
        DataError: If the file cannot be read, or can be read in more than one way.
    """
    frame, _, notes = reading(**locals())
    for note in notes:
        warn(note, DataWarning)
    return frame if outliers is None else remove_outliers(frame, outliers)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        with naming(path):
            yield
    except MemoryError:
        raise DataError(
            f"{path}: there is too little memory to read it. Save fewer series."
        ) from None


def reading(path: PathLike | Sequence[PathLike], **options: Any) -> Reading:
    """Do what `read` does, apart from its warnings and its rule for outliers."""
    bound = inspect.signature(read).bind(path, **options)
    bound.apply_defaults()
    given = bound.arguments
    check_options(given)
    paths = [os.fspath(x) for x in ([path] if isinstance(path, str | os.PathLike) else path)]
    to = "quarterly" if given["quarterly"] else given["to"]
    columns = None if given["columns"] is None else list(map(str, given["columns"]))
    hints = Hints(
        given["header"],
        given["date_format"],
        given["frequency"],
        given["layout"],
        columns,
        bool(to),
    )
    decoding, missing = Decoding(given["encoding"], given["decimal"]), given["missing"] or ()
    conversion = Conversion(
        missing, given["decimal"], given["frequency"], to, given["how"] or "mean"
    )
    tables: list[Found] = []
    for one in paths:
        with _naming(one):
            tables += tables_in(one, given["sheet"], decoding, hints)
    with _naming(listing(paths, 3)):
        tables = told_apart(tables, columns) if len(tables) > 1 else tables
        names = [column.name for found in tables for column in found.table.columns]
        codes = _codes(tables, {} if given["codes"] is None else given["codes"])
        if not isinstance(conversion.how, str):
            require("how", conversion.how, names)
        told = said(names, *(given[key] for key in ("applied", "scale", "titles", "units")))
        tables = selected(tables, columns, missing)
    parts, notes = [], []
    for found in tables:
        with _naming(found.path):
            parts.append(_converted(found, conversion, told["applied"], told["scale"]))
        notes += [f"{found.path}: {note}" for note in parts[-1].notes]
    with _naming(listing(paths, 3)):
        frame, later = _joined(parts, tables)
        frame = _described(frame if columns is None else frame[columns], parts, codes)
        if any(told.values()):
            frame = declare(
                frame, **{k: {x: t[x] for x in frame if x in t} for k, t in told.items()}
            )
        if given["transform"] and (codes or any(x.table.has_codes for x in tables)):
            frame = with_codes(frame, codes)
            later += _left_out(frame)
    return Reading(frame, tables, notes + [f"{listing(paths, 3)}: {note}" for note in later])


def _converted(
    found: Found, conversion: Conversion, applied: Mapping[str, int], scales: Mapping[str, float]
) -> ReadLevels:
    """Series that the file holds in logs or in changes are aggregated by way of their levels."""
    if conversion.to is None or all(applied.get(x.name, 1) == 1 for x in found.table.columns):
        return levels_of(found, conversion)
    own = levels_of(found, conversion._replace(to=None))
    frame, notes = aggregated(own.frame, conversion.to, conversion.how, applied, scales)
    return own._replace(frame=frame, notes=own.notes + notes)


def _codes(tables: list[Found], given: Codes) -> dict[str, int]:
    """Once any series has a code, those of a plain table have the code 1."""
    columns = [(found.table.has_codes, x) for found in tables for x in found.table.columns]
    names = [column.name for _, column in columns]
    codes = as_codes(given, names)
    require("codes", codes, names)
    plain = 1 if codes or any(has_codes for has_codes, _ in columns) else None
    found = {x.name: x.code if has_codes else plain for has_codes, x in columns}
    return {name: code for name, code in found.items() if code is not None} | codes


def _joined(parts: list[ReadLevels], tables: list[Found]) -> tuple[pd.DataFrame, list[str]]:
    if len(parts) == 1:
        return parts[0].frame, []
    for found in tables:
        if found.table.labels is None:
            raise DataError(f"files are joined by their dates, and {found.path} has none.")
    frame = join([part.frame for part in parts])
    finest = describe_frequency(frame.index)
    coarser = [x.frame for x in parts if x.frame.index.freqstr[0] != frame.index.freqstr[0]]
    if not coarser:
        return frame, []
    word = describe_frequency(coarser[0].index)
    return frame, [
        f"the rows are {finest}, and the {word} values of {listing(coarser[0], 4)} stand in the "
        f'last row of their period. For {word} rows, set to="{word}".'
    ]


def _described(frame: pd.DataFrame, parts: list[ReadLevels], codes: dict[str, int]) -> pd.DataFrame:
    titles = [title for part in parts for title in part.titles]
    texts = {
        "descriptions": {x.name: x.description for x in titles if x.description},
        "units": {x.name: x.unit for x in titles if x.unit},
    }
    frame.attrs = {
        "transform_codes": {name: codes[name] for name in frame if name in codes},
        "transformed": False,
        "left_out": {},
        **{key: found for key, found in texts.items() if found},
    }
    return frame


def _left_out(frame: pd.DataFrame) -> list[str]:
    notes = [
        f"{name!r} was left out: {reason}. To keep it, set codes={{{name!r}: code}} with a code "
        "from 1 to 7 that suits it, such as 1 for the level or 2 for the change."
        for name, reason in frame.attrs["left_out"].items()
    ]
    if frame.columns.empty:
        raise DataError(f"no series is left. {notes[0]} transform=False reads the levels.")
    return notes


def check_options(given: Mapping[str, Any]) -> None:
    def whole(value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool)

    def list_of(value: Any, kind: Any) -> bool:
        is_list = isinstance(value, list | tuple | pd.Index | np.ndarray)
        return is_list and all(isinstance(item, kind) for item in value)

    def one_or_more(value: Any, kind: Any) -> bool:
        return isinstance(value, kind) or (list_of(value, kind) and len(value) > 0)

    rules: dict[str, tuple[Any, str]] = {
        "path": (
            lambda v: one_or_more(v, str | os.PathLike),
            "the path of a file, or a list of them",
        ),
        "transform": (lambda v: isinstance(v, bool), "true or false"),
        "quarterly": (lambda v: isinstance(v, bool), "true or false"),
        "outliers": (lambda v: is_number(v) and v > 0, "a number of interquartile ranges, like 10"),
        "sheet": (lambda v: one_or_more(v, str), "the name of a sheet, or a list of them"),
        "layout": (lambda v: v in list(LAYOUTS), f"one of {list(LAYOUTS)}"),
        "to": (lambda v: v in list(FREQUENCIES), f"one of {list(FREQUENCIES)}"),
        "how": (lambda v: isinstance(v, str | Mapping), f"one of {list(HOWS)}, or such by series"),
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
    if given["quarterly"] and given["to"] not in (None, "quarterly"):
        raise DataError(f"quarterly=True contradicts to={given['to']!r}. Keep only `to`.")
    if given["how"] is not None and given["to"] is None and not given["quarterly"]:
        raise DataError('`how` says how to aggregate, so it needs `to`, such as to="monthly".')
