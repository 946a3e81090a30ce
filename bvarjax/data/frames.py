"""Check a table given in Python, and bring it to one form."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core import limits
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError
from bvarjax.data.dates import parse_period, spellings
from bvarjax.data.periods import read_periods

_LABELS = {"Q": r"\d{4}[- ]?[Qq][1-4]", "M": r"\d{4}-(?:0[1-9]|1[0-2])"}


def _labels_as_periods(index: pd.Index, frequency: str) -> pd.PeriodIndex | None:
    """Read labels such as 1990Q1 or 1990-01, which `pandas.read_csv` leaves as text."""
    if not index.str.fullmatch(_LABELS[frequency]).all():
        return None
    return pd.PeriodIndex(index.str.replace(r"[- ]?[Qq]", "Q", regex=True), freq=frequency)


def _as_periods(index: pd.Index) -> pd.Index:
    """Return a PeriodIndex for dates, the index itself for whole numbers, else row numbers."""
    if index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if index.inferred_type == "string":
        for frequency in "QM":
            periods = _labels_as_periods(index, frequency)
            if periods is not None:
                return periods
        if index.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
            index = pd.to_datetime(index, errors="coerce")
        elif not index.hasnans and all(spellings(text) for text in index):
            try:
                return read_periods(list(enumerate(index, 1)), None, None, False).rename(index.name)
            except DataError as error:
                raise DataError(
                    f"The index holds dates as text, and {error} For a table in Python, convert "
                    "them with `pandas.to_datetime`."
                ) from None
    if isinstance(index, pd.DatetimeIndex):
        for frequency in "YQMW":
            periods = index.tz_localize(None).to_period(frequency)
            if periods.is_unique and (np.abs(np.diff(periods.asi8)) == 1).any():
                return periods
        days = index.tz_localize(None).to_period("D")
        if days.is_unique and (np.abs(np.diff(days.asi8)) == 1).all():
            return days
        if index.is_unique:  # Trading days and the like: in order, but with no calendar.
            return pd.Index(index.argsort().argsort())
        return index
    if isinstance(index, pd.PeriodIndex):
        return index
    if pd.api.types.is_integer_dtype(index):
        if index.is_unique and not index.hasnans and not index.is_monotonic_increasing:
            raise DataError(
                "The row numbers do not rise, so the order in time is unclear. Use "
                "`data.sort_index()` if they give it, or `data.reset_index(drop=True)` if the "
                "rows are already oldest first."
            )
        return index
    return pd.RangeIndex(len(index))


def _check_order(frame: pd.DataFrame) -> pd.DataFrame:
    index = frame.index
    if index.hasnans:
        raise DataError("A row has no date. Give it one, or drop it.")
    if index.has_duplicates:
        repeated = listing(index[index.duplicated()].unique())
        raise DataError(f"The index holds {repeated} more than once. Keep one row per period.")
    frame = frame.sort_index()
    if isinstance(index, pd.PeriodIndex):
        skipped = pd.period_range(index.min(), index.max(), freq=index.freq).difference(index)
        if len(skipped):
            raise DataError(
                f"The dates skip {listing(skipped)}, so lags would span the gap. Add those rows, "
                "or use `data.reset_index(drop=True)` to treat the rows as consecutive."
            )
    return frame


def _as_numbers(name: str, column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise DataError(
            f"Column {name!r} holds {column.dtype} values, not real numbers. Drop it, or make it "
            f"the index with `data.set_index({name!r})`."
        )
    plain = column if column.dtype == np.float64 else column.astype(object)
    numbers = pd.to_numeric(plain, errors="coerce").to_numpy(float, na_value=np.nan)
    for faulty, what in [
        (np.isnan(numbers) & column.notna().to_numpy(), "text"),
        (np.isinf(numbers), "an infinite value"),
    ]:
        if faulty.any():
            row = faulty.argmax()
            raise DataError(
                f"Column {name!r} holds {what} at {column.index[row]}: {str(column.iloc[row])!r}. "
                "Values must be finite numbers, or NaN if missing. Mend it or drop the column."
            )
    return numbers


def as_frame(data: Any) -> pd.DataFrame:
    """Return float columns with text names, over consecutive periods in rising order."""
    if isinstance(data, pd.Series):
        data = data.to_frame("y1" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        array = np.asarray(data, dtype=None if hasattr(data, "shape") else object)
        if array.ndim != 2:
            raise DataError(
                f"The data are a {type(data).__name__} with {array.ndim} dimensions. Give a "
                "DataFrame or a 2-D array with one row per period; `bvarjax.read` opens files."
            )
        data = pd.DataFrame(array, columns=[f"y{i + 1}" for i in range(array.shape[1])])
    if data.empty:
        raise DataError(f"Too few rows or columns: the data have the shape {data.shape}.")
    names = pd.Index([str(name) for name in data.columns])
    if names.has_duplicates:
        repeated = listing(map(repr, names[names.duplicated()].unique()))
        raise DataError(f"Column {repeated} appears more than once. Rename or drop the copy.")
    if data.size > limits.CELLS:
        raise DataError(f"The data have {data.size:,} values, and the limit is {limits.CELLS:,}.")
    columns = {name: _as_numbers(name, data.iloc[:, i]) for i, name in enumerate(names)}
    return _check_order(pd.DataFrame(columns, index=_as_periods(data.index)))


def was_reordered(data: Any) -> bool:
    """Whether `as_frame` changes the order of a table's rows."""
    labelled = isinstance(data, pd.DataFrame | pd.Series)
    return labelled and not _as_periods(data.index).is_monotonic_increasing


def as_label(index: pd.Index, when: Any) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return parse_period(str(when).removesuffix(" 00:00:00"), index.freqstr)
    if not str(when).isdecimal():
        raise DataError(f"{when!r} is not a row number, and the data have no dates.")
    return int(when)


def locate(index: pd.Index, when: Any, argument: str) -> int:
    """Return the row of a date, or of a label in an index that has no dates."""
    label = as_label(index, when)
    if label not in index:
        raise DataError(
            f"{argument}={when!r} is not in the data, which run from {index[0]} to {index[-1]}."
        )
    return int(index.get_loc(label))


def locate_all(index: pd.Index, dates: Iterable[str], argument: str) -> dict[str, int]:
    """Return the rows of dates, in order, by label. Dates after the index are left out."""
    rows = {locate(index, x, argument) for x in dates if not as_label(index, x) > index[-1]}
    return {str(index[row]): row for row in sorted(rows)}


def as_texts(dates: Any) -> tuple[str, ...]:
    """Freeze None, one date or several as text."""
    several = pd.api.types.is_list_like(dates)
    return () if dates is None else tuple(map(str, dates if several else [dates]))


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """Return the periods that follow the index."""
    return pd.Index([index[-1] + step for step in range(1, horizon + 1)], index.dtype)


def time_labels(index: pd.Index) -> np.ndarray:
    """Return periods as text, which NetCDF can hold, and row numbers as they are."""
    if isinstance(index, pd.PeriodIndex):
        return np.array([str(period) for period in index])
    return index.to_numpy(np.int64)
