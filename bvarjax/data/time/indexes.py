"""Tell what the index of a table given in Python stands for."""

from datetime import date

import numpy as np
import pandas as pd

from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.time.business import are_business_days
from bvarjax.data.time.calendars import as_cells, calendar_format
from bvarjax.data.time.dates import Stamp, are_evenings_before, may_be_evenings_before, spellings
from bvarjax.data.time.partial_dates import completed, needs_neighbours, parts_of
from bvarjax.data.time.periods import as_periods, months_in, read_periods, steps_of

_LABELS = {"Q": r"\d{4}[- ]?[Qq][1-4]", "M": r"\d{4}-(?:0[1-9]|1[0-2])"}
_YEARS = range(1600, 2200)


def _labels_as_periods(index: pd.Index, frequency: str) -> pd.PeriodIndex | None:
    """Read labels such as 1990Q1 or 1990-01, which `pandas.read_csv` leaves as text."""
    if not index.str.fullmatch(_LABELS[frequency]).all():
        return None
    return pd.PeriodIndex(index.str.replace(r"[- ]?[Qq]", "Q", regex=True), freq=frequency)


def local_days(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the days that time stamps stand for, by the rules for a file's dates."""
    times = index.tz_localize(None)
    days = times.normalize()
    if index.hasnans or not len(index) or times[0] == days[0]:
        return days
    is_utc = index.tz is not None and times.equals(index.tz_convert(None))
    given = days.date.tolist(), (times - days).seconds.tolist(), is_utc
    if may_be_evenings_before(*given):
        message = (
            f"The time stamp {index[0]} was read as {days[0]:%Y-%m}. If it is midnight in a time "
            "zone further east, it means the next month: use `data.tz_convert` with that zone."
        )
        warn(message, DataWarning)
    return days + pd.Timedelta(days=int(are_evenings_before(*given)))


def _of_days(index: pd.DatetimeIndex, may_skip: bool) -> pd.Index | None:
    days = local_days(index)
    if not days.is_unique:
        return None
    spaced = as_periods([Stamp(day, "D") for day in days.date], None).rename(index.name)
    # Dates that share no weekday may be those of a weekly and of a slower series.
    if may_skip and months_in(spaced) < 1 and days.day_of_week.nunique() > 1:
        return days.to_period("D")
    for periods in (spaced, *(days.to_period(frequency) for frequency in "YQMW")):
        if periods.is_unique and periods.freqstr != "D" and (abs(steps_of(periods)) == 1).any():
            return periods
    return days.to_period("D")


def _of_numbers(index: pd.Index, may_skip: bool) -> pd.Index | None:
    """Read labels such as 201910 or 2019.75. Years that follow each other, and other plain counts,
    stay as they are."""
    if index.hasnans or (np.abs(np.diff(index)) == 1).all():
        return None
    if not may_skip and index.is_unique and index.isin(_YEARS).all():
        stamps = [Stamp(date(int(year), 1, 1), "Y") for year in index]
        years = as_periods(stamps, None).rename(index.name)
        return None if np.ptp(years.asi8) < len(years) else years
    cells = list(as_cells(index))
    form = calendar_format(cells)
    if form is None or not all(spellings(cell, form or None) for cell in cells):
        return None
    periods = read_periods(list(enumerate(cells, 1)), form or None, None, False)
    return None if periods.freqstr[0] == "Y" and not form else periods.rename(index.name)


def _of_texts(index: pd.Index, may_skip: bool) -> pd.Index | None:
    for frequency in "QM":
        periods = _labels_as_periods(index, frequency)
        if periods is not None and (
            may_skip or len(index) < 3 or (abs(steps_of(periods)) == 1).any()
        ):
            return periods
    if index.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
        return _as_dates(pd.to_datetime(index, errors="coerce"), may_skip)
    if not index.hasnans and any(map(needs_neighbours, index[:24])):
        notes: list[str] = []
        dates = completed(list(map(parts_of, index)), notes)
        index = pd.Index(dates, name=index.name) if all(dates) else index
        for note in notes:
            warn(f"In the index, {note}", DataWarning)
    if index.hasnans or not all(spellings(text) for text in index):
        return None
    labels = list(enumerate(index, 1))
    try:
        return read_periods(labels, None, None, False).rename(index.name)
    except DataError as error:
        raise DataError(
            f"The index holds dates as text, and {error} For a table in Python, convert "
            "them with `pandas.to_datetime`."
        ) from None


def _as_dates(index: pd.Index, may_skip: bool) -> pd.Index | None:
    """Return the periods that an index stands for, if it stands for any."""
    if isinstance(index, pd.PeriodIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        if index.nlevels != 2 or not all(map(pd.api.types.is_integer_dtype, index.levels)):
            return None
        unit = "Q" if index.get_level_values(1).max() <= 4 else "M"
        return _of_texts(pd.Index([f"{year}{unit}{part}" for year, part in index]), may_skip)
    if index.inferred_type in ("date", "datetime", "datetime64"):
        days = pd.DatetimeIndex(index)
        return days if days.hasnans or days.has_duplicates else _of_days(days, may_skip)
    if index.inferred_type == "string":
        return _of_texts(index, may_skip)
    return _of_numbers(index, may_skip) if index.dtype.kind in "iuf" else None


def as_index(index: pd.Index, may_skip: bool = False) -> tuple[pd.Index, bool]:
    """Return a PeriodIndex for dates, the index itself for whole numbers, else row numbers.

    The flag says whether labels were given up.
    """
    dates = _as_dates(index, may_skip)
    if dates is not None and dates.dtype == "period[D]" and dates is not index:
        is_regular = np.ptp(dates.asi8) < len(dates)
        if not (is_regular or may_skip or are_business_days(dates)):
            return pd.Index(dates.argsort().argsort()), True
    if dates is not None:
        return dates, False
    if index.inferred_type in ("date", "datetime", "datetime64"):  # In order, with no calendar.
        return pd.Index(index.argsort().argsort()), True
    if pd.api.types.is_integer_dtype(index):
        if index.is_unique and not index.hasnans and not index.is_monotonic_increasing:
            raise DataError(
                "The row numbers do not rise, so the order in time is unclear. Use "
                "`data.sort_index()` if they give it, or `data.reset_index(drop=True)` if the "
                "rows are already oldest first."
            )
        return index, False
    counts = any(list(map(str, index)) == [str(n + i) for i in range(len(index))] for n in (0, 1))
    return pd.RangeIndex(len(index)), not counts
