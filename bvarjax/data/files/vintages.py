"""Read real-time data: a folder with a file per vintage, or a table with a column per vintage."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.core.errors import DataError
from bvarjax.core.files import PathLike, as_path
from bvarjax.data.files.formats.sources import TABLE_SUFFIXES
from bvarjax.data.files.reader import read, reading
from bvarjax.data.files.selection import require
from bvarjax.data.series.declaring import declare, said
from bvarjax.data.series.prepare import remove_outliers, transform
from bvarjax.data.series.transforms import as_codes
from bvarjax.data.time.dates import spellings
from bvarjax.data.time.frequencies import join

# The Philadelphia Fed writes ROUTPUT65Q4 and EMPLOY65M11, and ALFRED writes GDPC1_20200130.
_HEADING = re.compile(
    r"(?P<series>.*?)[_ ]?(?P<vintage>(19|20)?\d\d[-:]?[QM]\d\d?|(19|20)\d\d(-?\d\d){1,2})",
    re.IGNORECASE,
)
# The options that apply to each vintage's series, and not to the columns of a table of vintages.
_DECLARED = ("applied", "scale", "titles", "units")
_BY_SERIES = ("transform", "codes", "columns", "outliers", *_DECLARED)


def _series_and_vintage(heading: str) -> tuple[str, str] | None:
    """Return a column's series, if it names one, and its vintage in a form that sorts by time."""
    match = None if spellings(heading) else _HEADING.fullmatch(heading)
    series, text = (match["series"], match["vintage"]) if match else ("", heading)
    stamp = next(iter(spellings(text).values()), None)
    return (series, str(stamp.period(stamp.unit))) if stamp else None


def _are_vintages(headings: Sequence[str]) -> bool:
    """Whether every column is a vintage of some series, and a series has several."""
    found = [_series_and_vintage(heading) for heading in headings]
    return all(found) and len({x[0] for x in found if x}) < len(found)


def holds_vintages(path: PathLike | Sequence[PathLike], **options: Any) -> bool:
    """Whether a path is for `read_vintages` rather than for `read`, given the same options."""
    first = path[0] if isinstance(path, list | tuple) else path
    if isinstance(first, str | os.PathLike) and as_path(first).is_dir():
        return True
    finding = {k: x for k, x in options.items() if k not in _BY_SERIES}
    try:
        return _are_vintages(list(reading(first, transform=False, **finding).frame))
    except DataError:  # `read` will say why, or its options settle it.
        return False


def read_vintages(folder: PathLike | Sequence[PathLike], **options: Any) -> dict[str, pd.DataFrame]:
    """Return the data as they were published each time, by the name of the vintage, oldest first.

    Args:
        folder: A folder with a file per vintage, whose names sort by time. Or a workbook or other
            table with a column per vintage, or a list of such, whose series are joined.
        **options: Those of `read`.
    """
    if isinstance(folder, str | os.PathLike) and not as_path(folder).is_file():
        return _from_folder(as_path(folder), options)
    later = {k: options.pop(k, None) for k in _BY_SERIES}
    by_series: dict[str, dict[str, pd.Series]] = {}
    for path in folder if isinstance(folder, list | tuple) else [folder]:
        table = read(as_path(path), transform=False, **options)  # type: ignore[arg-type]
        if not _are_vintages(list(table)) or not isinstance(table.index, pd.PeriodIndex):
            raise DataError(
                f"{path} is not a folder of data files, nor a dated table with a column per "
                "vintage, under headings like ROUTPUT65Q4. `bvarjax.read` opens a single file."
            )
        table.attrs = {}
        for heading, values in table.items():
            series, vintage = _series_and_vintage(heading) or ("", "")
            known = by_series.setdefault(series or as_path(path).stem, {})  # type: ignore[arg-type]
            if vintage in known:
                raise DataError(f"{path}: the vintage {vintage} of {heading!r} is there twice.")
            known[vintage] = values.loc[: values.last_valid_index()]
    names = later["columns"] or list(by_series)
    require("columns", names, list(by_series))
    codes = as_codes(later["codes"] or {}, by_series)
    require("codes", codes, list(by_series))
    told = said(list(by_series), *(later[key] for key in _DECLARED))
    shared = sorted(set.intersection(*(set(by_series[name]) for name in names)))
    if not shared:
        raise DataError(f"{', '.join(names)} have no vintage in common.")
    vintages = {}
    for vintage in shared:
        frame = join([by_series[name][vintage].to_frame(name) for name in names])
        own = {name: codes.get(name, 1) for name in names if codes}
        frame.attrs = {"transform_codes": own, "transformed": False, "left_out": {}}
        frame = declare(frame, **{k: {x: t[x] for x in names if x in t} for k, t in told.items()})
        frame = transform(frame) if codes and later["transform"] is not False else frame
        vintages[vintage] = (
            remove_outliers(frame, later["outliers"]) if later["outliers"] else frame
        )
    return vintages


def _from_folder(place: Path, options: dict[str, Any]) -> dict[str, pd.DataFrame]:
    found = sorted(place.iterdir()) if place.is_dir() else []
    paths = [x for x in found if x.suffix.lower() in TABLE_SUFFIXES and x.name[0] not in ".~"]
    if not paths:
        raise DataError(f"{place} is not a folder of data files, nor a file of vintages.")
    return {path.stem: read(path, **options) for path in paths}
