"""What was known at each origin, and what happened after it."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bvarjax.core.checks import check_known, listing
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.files.vintages import read_vintages
from bvarjax.data.frames import as_frame, as_label, future_index, locate
from bvarjax.data.sample.regressors import split_exogenous
from bvarjax.data.series.packing import packed, unpacked
from bvarjax.data.series.source import Source
from bvarjax.data.time.business import shifted, without_holidays


def _released(data: Any) -> pd.DataFrame:
    """The `attrs` stay, as the levels in them tie missing changes."""
    frame = without_holidays(as_frame(data))
    frame = frame.loc[: frame.last_valid_index()].copy()
    frame.attrs = dict(getattr(data, "attrs", {}))
    return frame


def without_future(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy whose `attrs` hold no value from after its last row."""
    known = frame.copy()
    for key in ("published_levels", "as_declared"):
        if isinstance(text := known.attrs.get(key), str):
            table = unpacked(text)
            if table.index.dtype == frame.index.dtype:
                table = table.loc[: frame.index[-1], table.columns.isin(frame.columns)]
                known.attrs[key] = packed(table)
    return known


def _check_alike(frames: list[pd.DataFrame]) -> None:
    if len({getattr(frame.index, "freqstr", None) for frame in frames}) > 1:
        raise DataError("The vintages and the outcomes must all have the same kind of dates.")


def complete_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the series with no gap, but for the first rows, which differencing empties."""
    gaps = frame.isna().sum(axis=1).to_numpy()
    skipped = 0 if len(gaps) < 3 or gaps[0] <= frame.shape[1] / 2 else 1 + int(gaps[1] > gaps[2])
    lacking = frame.columns[frame.iloc[skipped:].isna().any()]
    if len(lacking):
        warn(f"Left out as incomplete: {listing(lacking)}.", DataWarning)
    return frame.drop(columns=lacking)


def without_exogenous(data: Any, exogenous: Any) -> tuple[Any, pd.DataFrame | None]:
    """Return the modelled series or their vintages, and the exogenous ones of the last vintage."""
    if exogenous is None:
        return data, None
    if isinstance(data, str | os.PathLike):
        data = read_vintages(data)

    def split(table: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        modelled, outside = split_exogenous(table, exogenous)
        modelled.attrs = dict(getattr(table, "attrs", {}))
        return modelled, outside

    if not isinstance(data, Mapping):
        return split(data)
    parts = {name: split(data[name]) for name in sorted(data, key=str)}
    outside = [x for _, x in parts.values()]
    return {name: x for name, (x, _) in parts.items()}, outside[-1] if outside else None


def held_after(exogenous: pd.DataFrame, scored: pd.Index, steps: int) -> pd.DataFrame:
    """Give a value to the periods after `scored`, which forecasts reach but no score reads."""
    later = future_index(scored, steps)
    whole = exogenous.reindex(exogenous.index.union(later))
    return whole.fillna(whole.ffill().loc[later])


def information_sets(
    data: Any, start: Any, end: Any, first_horizon: int, outcomes: Any
) -> tuple[dict[Any, pd.DataFrame], pd.DataFrame]:
    """Return the data known at each origin from the period before `start` on, and the outcomes.

    A vintage's origin is its newest row. Of several with one origin, the last by name is used.
    With no `start`, the origins are all the vintages, or the last third of a table's rows.
    """
    if isinstance(data, str | os.PathLike):
        data = read_vintages(data)
    if isinstance(data, Mapping):
        if not data:
            raise DataError("There are no vintages. Give a table, or tables by name.")
        vintages = {str(name): _released(data[name]) for name in sorted(data, key=str)}
        _check_alike(list(vintages.values()))
        known = {frame.index[-1]: frame for frame in vintages.values()}
        if isinstance(outcomes, str):
            check_known("vintage", [outcomes], vintages)
            outcomes = vintages[outcomes]
        newest = known[max(known)]
    else:
        newest = _released(data)
        known = {origin: newest.loc[:origin] for origin in newest.dropna(how="all").index}
    actual = newest if outcomes is None else _released(outcomes)
    _check_alike([newest, actual])
    actual = actual.copy()
    actual.attrs = actual.attrs if Source.of(actual).codes else newest.attrs
    last = actual.index[-1 if end is None else locate(actual.index, end, "end")]
    if start is not None:
        first = shifted(actual.index, as_label(actual.index, start), -1)
    elif isinstance(data, Mapping):
        first = min(known)
    else:
        first = actual.index[2 * actual.index.get_loc(last) // 3]
    latest = shifted(actual.index, last, -first_horizon)
    origins = {x: known[x] for x in sorted(known) if first <= x <= latest}
    if not origins:
        raise DataError(
            f"No forecast from start={start!r} on has an outcome: the data allow origins from "
            f"{min(known)} to {max(known)}, and the outcomes end in {last}."
        )
    return origins, actual.loc[:last]
