"""Cut monthly data to what a calendar of publication lags had made known by some month."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from bvarjax.core.checks import by_name, check_integer
from bvarjax.core.errors import DataError
from bvarjax.data.frames import as_frame, as_label
from bvarjax.data.series.packing import packed
from bvarjax.data.series.source import Source
from bvarjax.data.time.frequencies import own_frequency

Lags = Mapping[str, int] | int | None
# Most monthly indicators, and the first estimate of US GDP, come out in the following month.
USUAL_LAG = 1
_LONGEST_LAG = 120


def monthly_frame(data: Any) -> pd.DataFrame:
    frame = as_frame(data)
    if getattr(frame.index, "freqstr", None) != "M":
        raise DataError(
            "Publication lags are counted in months, and these data have no monthly dates. "
            "`bvarjax.mixed` joins a monthly table and a quarterly one."
        )
    return frame


def lags_by_series(lags: Lags, names: pd.Index) -> dict[str, int]:
    if isinstance(lags, pd.Series):
        lags = lags.to_dict()
    if not isinstance(lags, Mapping):
        check_integer("lags", USUAL_LAG if lags is None else lags, 0, _LONGEST_LAG)
        return dict.fromkeys(names, USUAL_LAG if lags is None else int(lags))
    lags = by_name(lags, names, "series in `lags`")
    for name, lag in lags.items():
        check_integer(f"lags[{name!r}]", lag, 0, _LONGEST_LAG)
    return {name: int(lags.get(name, USUAL_LAG)) for name in names}


def as_known(data: Any, month: Any, lags: Lags = None) -> pd.DataFrame:
    """Return the data as they stood at the end of a month, apart from later revisions.

    The levels that travel with transformed data are cut in the same way.

    Args:
        data: A table with monthly rows. It may hold quarterly or annual series, as from `mixed`.
        month: Such as "2026-05".
        lags: How many months after its period's end a value is published: one number, or some by
            series. The default is 1, so that May's value is known at the end of June.
    """
    frame, source = monthly_frame(data), Source.of(data)
    now, delays = as_label(frame.index, month), lags_by_series(lags, frame.columns)
    units = {name: own_frequency(frame[name]) or "M" for name in frame}

    def published(periods: pd.Index, name: str) -> Int[np.ndarray, " period"]:
        return periods.asfreq(units[name]).asfreq("M").asi8 + delays[name]

    def cut(table: pd.DataFrame) -> pd.DataFrame:
        late = [published(table.index, name) > now.ordinal for name in table]
        known = table.mask(np.column_stack(late))
        filled = np.flatnonzero(known.notna().any(axis=1))
        return known.iloc[: filled[-1] + 1 if len(filled) else 0].copy()

    result, attrs = cut(frame), dict(getattr(data, "attrs", {}))
    if result.empty:
        raise DataError(f"Nothing was published by {now}: the data start in {frame.index[0]}.")
    attrs.pop("published_levels", None)
    if source.levels is not None and isinstance(source.levels.index, pd.PeriodIndex):
        levels = source.levels[source.levels.columns.intersection(frame.columns)]
        if levels.size and (levels := cut(levels)).size:
            attrs["published_levels"] = packed(levels)
    if source.outliers:
        dated = {k: x for k, x in source.outliers.items() if k in frame}
        attrs["outliers"] = {
            name: [
                x for x in dates if published(pd.PeriodIndex([x], freq="M"), name) <= now.ordinal
            ]
            for name, dates in dated.items()
        }
    result.attrs = attrs
    return result
