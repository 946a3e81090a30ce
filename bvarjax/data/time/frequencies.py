"""Series of different frequencies: find each one's own, aggregate them, and join them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.time.business import are_business_days
from bvarjax.data.time.periods import FREQUENCIES, describe_frequency, months_in

HOWS = ("mean", "last", "sum")
How = str | Mapping[str, str]
_MONTHS = {"Y": 12, "Q": 3, "M": 1}
# A month of business days may start or end with a weekend and two holidays.
_DAYS_CLOSED = 4


def own_frequency(series: pd.Series) -> str | None:
    """Return Y, Q or M for a series with one value in each such period, among finer rows."""
    index, known = series.index, series.notna().to_numpy()
    if not isinstance(index, pd.PeriodIndex) or index.freqstr[0] not in "QMWD":
        return None
    # Daily rows may skip any number of days.
    if known.sum() < 2 or (index.freqstr != "D" and (known[1:] & known[:-1]).any()):
        return None
    for unit in (unit for unit, months in _MONTHS.items() if months > months_in(index)):
        steps = np.diff(index[known].asfreq(unit).asi8)
        evenly = index.freqstr[0] in "WD" or len(set(index[known].month % _MONTHS[unit])) == 1
        if steps.min() == 1 and (steps == 1).mean() >= 0.5 and evenly:
            return unit
    return None


def at_own_frequency(series: pd.Series) -> pd.Series:
    """Return a quarterly series in monthly rows as a quarterly one, and so on."""
    if (unit := own_frequency(series)) is None:
        return series
    known = series.dropna()
    return without_skips(known.set_axis(known.index.asfreq(unit)))


def without_skips(table: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Add empty rows for the periods that the table skips, unless they are no business days."""
    index = table.index
    if not len(index) or are_business_days(index):
        return table
    return table.reindex(pd.period_range(index.min(), index.max(), name=index.name))


def _from_days(series: pd.Series, unit: str, how: str) -> pd.Series:
    """Aggregate days or weeks. A period counts unless the series clearly misses part of it."""
    known = series.dropna()
    days = pd.Series(known.index.asfreq("D").asi8, known.index.asfreq(unit))
    values = known.groupby(days.index).agg(how)
    seen = days.groupby(level=0).agg(["min", "max", "count"])
    first, last = (values.index.asfreq("D", how=side).asi8 for side in ("start", "end"))
    step = 7 if np.median(np.diff(days, prepend=days.iloc[0] - 1)) >= 7 else 1
    business = step == 1 and not (known.index.day_of_week > 4).mean() > 0.2
    slack = step - 1 + _DAYS_CLOSED * business
    starts, ends = (seen["min"] - first <= slack), (last - seen["max"] <= slack)
    whole = (last - first + 1) / step * (5 / 7 if business else 1)
    complete = seen["count"] >= (np.floor(whole) if how == "sum" and not business else whole / 2)
    if how == "last":
        complete[:] = (last - seen["max"] <= (last - first) / 2).to_numpy()
    else:
        complete.iloc[0] &= starts.iloc[0]
    complete.iloc[-1] &= ends.iloc[-1]
    return values.where(complete)


def _aggregated(series: pd.Series, unit: str, how: str) -> pd.Series:
    """Return the periods in which the series has a value, with NaN for the incomplete ones."""
    series = at_own_frequency(series)
    own, known = months_in(series.index), series.dropna()
    wanted = months_in(series.index[:0].asfreq(unit))
    if own >= wanted or known.empty:
        return known.set_axis(known.index.asfreq(unit))
    if own < 1:
        return _from_days(series, unit, how)
    if wanted % own:
        raise DataError(f"{describe_frequency(series.index)} periods do not add up to quarters.")
    groups = known.groupby(known.index.asfreq(unit))
    values = groups.agg(how)
    if how == "last":
        return values.where(values.index.asfreq("M").isin(known.index.asfreq("M")))
    return values.where(groups.count() == wanted // own)


def rules(how: How, names: Sequence[str]) -> dict[str, str]:
    """Return the rule of each series."""
    given = how if isinstance(how, Mapping) else dict.fromkeys(names, how)
    for value in given.values():
        if not isinstance(value, str) or value not in (*HOWS, "average"):
            raise DataError(f"how={how!r} is not valid. Each rule must be one of {list(HOWS)}.")
    return {name: given.get(name, "mean").replace("average", "mean") for name in names}


def aggregate(levels: pd.DataFrame, to: str, how: How) -> tuple[pd.DataFrame, list[str]]:
    """Return the table at a coarser frequency, and notes on the days or weeks left out.

    A series that is coarser still keeps each value in the last period that it covers.
    """
    if not isinstance(levels.index, pd.PeriodIndex) or not months_in(levels.index):
        raise DataError(f'to="{to}" needs dates, and these data have none.')
    unit = FREQUENCIES[to]
    if unit == levels.index.freqstr[0]:
        return levels, []
    unit = "W-SUN" if unit == "W" else unit
    columns = {k: _aggregated(levels[k], unit, x) for k, x in rules(how, list(levels)).items()}
    frame = without_skips(pd.concat(columns, axis=1).sort_index().rename_axis(levels.index.name))
    if frame.isna().all(axis=None):
        raise DataError(f"no {to} period is complete, so there is nothing to aggregate.")
    partial = {k: x.index[x.isna()] for k, x in columns.items() if x.isna().any()}
    notes = []
    if partial and levels.index.freqstr[0] in "WD":
        periods = sorted({period for found in partial.values() for period in found})
        notes.append(
            f"the values of {listing(partial, 4)} cover only part of {listing(periods, 4)}, so "
            f"they give no {to} figure there."
        )
    return frame.loc[frame.first_valid_index() : frame.last_valid_index()], notes


def join(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join dated tables at the finest of their frequencies.

    A coarser period's value stands in the last row that the period covers.
    """
    finest, *_, longest = sorted([frame.index for frame in frames] * 2, key=months_in)
    words = {describe_frequency(frame.index[:1]) for frame in frames}
    if len(words) > 1 and (months_in(finest) < 1 or finest.freq.n > 1):
        coarsest = describe_frequency(longest[:1]) if longest.freq.n == 1 else "annual"
        raise DataError(
            f"the series are {' and '.join(sorted(words))}. Bring them to one frequency, such as "
            f'with to="{coarsest}".'
        )
    placed = [
        x if x.index.freq == finest.freq else x.set_axis(x.index.asfreq(finest.freq))
        for x in frames
    ]
    return without_skips(pd.concat(placed, axis=1).sort_index().rename_axis(finest.name))
