"""What was known at each origin, and what happened after it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bvarjax.checks import check_known
from bvarjax.data.frames import as_frame, as_label, locate
from bvarjax.data.reader import read
from bvarjax.errors import DataError

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet")


def _released(data: Any) -> pd.DataFrame:
    frame = as_frame(data)
    return frame.loc[: frame.last_valid_index()]


def read_vintages(folder: str | os.PathLike[str], **options: Any) -> dict[str, pd.DataFrame]:
    """Read each table in a folder with the options of `read`, in the order of their names."""
    place = Path(folder).expanduser()
    found = sorted(place.iterdir()) if place.is_dir() else []
    paths = [x for x in found if x.suffix.lower() in _TABLES and not x.name.startswith((".", "~"))]
    if not paths:
        raise DataError(
            f"{place} is not a folder of data files. `bvarjax.read` opens a single file."
        )
    return {path.stem: read(path, **options) for path in paths}


def information_sets(
    data: Any, start: Any, end: Any, first_horizon: int, outcomes: Any
) -> tuple[dict[Any, pd.DataFrame], pd.DataFrame]:
    """Return the data known at each origin from the period before `start` on, and the outcomes.

    A vintage's origin is its newest row. Of several vintages with one origin, the last is used.
    """
    if isinstance(data, str | os.PathLike):
        data = read_vintages(data)
    if isinstance(data, Mapping):
        vintages = {str(name): _released(frame) for name, frame in data.items()}
        known = {frame.index[-1]: frame for frame in vintages.values()}
        if isinstance(outcomes, str):
            check_known("vintage", [outcomes], vintages)
            outcomes = vintages[outcomes]
        newest = known[max(known)]
    else:
        newest = _released(data)
        known = {origin: newest.loc[:origin] for origin in newest.dropna(how="all").index}
    actual = newest if outcomes is None else _released(outcomes)
    last = actual.index[-1 if end is None else locate(actual.index, end, "end")]
    first = as_label(actual.index, start) - 1
    origins = {x: known[x] for x in sorted(known) if first <= x <= last - first_horizon}
    if not origins:
        raise DataError(
            f"No forecast from start={start!r} on has an outcome: the data allow origins from "
            f"{min(known)} to {max(known)}, and the outcomes end in {last}."
        )
    return origins, actual.loc[:last]
