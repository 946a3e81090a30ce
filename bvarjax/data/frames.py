"""Check a table given in Python, and bring it to one form."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core import limits
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.time.business import are_business_days, stepped
from bvarjax.data.time.dates import parse_period
from bvarjax.data.time.frequencies import join
from bvarjax.data.time.indexes import as_index, local_days
from bvarjax.data.time.periods import steps_of


def _unmixed(data: pd.DataFrame) -> pd.DataFrame:
    """Undo `pandas.concat` of tables whose periods differ in length, and join them by date."""
    if data.index.dtype != object or not all(isinstance(x, pd.Period) for x in data.index):
        return data
    kinds = np.array([period.freqstr for period in data.index])
    parts = [data[kinds == kind].dropna(axis=1, how="all") for kind in dict.fromkeys(kinds)]
    parts = [as_frame(x.set_axis(pd.PeriodIndex(x.index)), may_skip=True) for x in parts if x.size]
    names = pd.Index([name for part in parts for name in part])
    if names.has_duplicates:
        raise DataError(
            f"{listing(names[names.duplicated()])} have values for periods of different lengths. "
            "Bring them to one frequency with `bvarjax.to_frequency`."
        )
    return join(parts).reindex(columns=list(map(str, data.columns))) if parts else data


def _check_order(frame: pd.DataFrame, may_skip: bool) -> pd.DataFrame:
    index = frame.index
    if index.hasnans:
        raise DataError("A row has no date. Give it one, or drop it.")
    if index.has_duplicates:
        repeated = listing(index[index.duplicated()].unique())
        raise DataError(f"The index holds {repeated} more than once. Keep one row per period.")
    frame = frame.sort_index()
    if isinstance(index, pd.PeriodIndex) and not may_skip and not are_business_days(index):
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


def as_frame(data: Any, may_skip: bool = False) -> pd.DataFrame:
    """Return float columns with text names, over consecutive periods in rising order.

    Business days count as consecutive. With `may_skip`, any dates are taken.
    """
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
    data = _unmixed(data.copy(deep=False))
    data.attrs = {}  # pandas would copy them for every column.
    columns = {name: _as_numbers(name, data.iloc[:, i]) for i, name in enumerate(names)}
    index, is_lost = as_index(data.index, may_skip)
    if is_lost:
        message = (
            f"The rows' labels, such as {listing(data.index, 2)}, are not evenly spaced dates, so "
            "the rows were numbered and results have no dates. To keep them, give one row per "
            "period, as `bvarjax.to_frequency` does."
        )
        warn(message, DataWarning)
    return _check_order(pd.DataFrame(columns, index=index), may_skip)


def _days(index: pd.Index) -> pd.DatetimeIndex | None:
    """Return the days that time stamps, or dates written like 2020-01-31, stand for."""
    is_text = index.inferred_type == "string" and index.str.fullmatch(r"\d{4}-\d\d-\d\d").all()
    if not is_text and index.inferred_type not in ("date", "datetime", "datetime64"):
        return None
    return local_days(pd.DatetimeIndex(pd.to_datetime(index, errors="coerce")))


def on_calendar(data: Any, index: pd.Index, may_skip: bool = False) -> pd.DataFrame:
    """`as_frame`, for a table that goes with data whose rows are `index`.

    A few time stamps, or uneven ones, do not tell their frequency. They take that of the index.
    """
    is_table = isinstance(data, pd.DataFrame | pd.Series) and isinstance(index, pd.PeriodIndex)
    if is_table and (days := _days(data.index)) is not None and not days.hasnans:
        own = days.to_period(index.freq.base).asi8  # A half-year is six of its base, the month.
        own = own - (own - index.asi8[0]) % index.freq.n
        periods = pd.PeriodIndex.from_ordinals(own, freq=index.freq)
        steps = steps_of(periods.sort_values())
        is_coarser = len(steps) > 2 and steps.min() == steps.max() > 1
        if periods.is_unique and not is_coarser:
            data = data.set_axis(periods)
    return as_frame(data, may_skip)


def was_reordered(data: Any) -> bool:
    """Whether `as_frame` changes the order of a table's rows."""
    labelled = isinstance(data, pd.DataFrame | pd.Series)
    return labelled and not as_index(data.index)[0].is_monotonic_increasing


def as_label(index: pd.Index, when: Any) -> Any:
    if isinstance(when, Integral) and are_business_days(index) and 0 <= int(when) < len(index):
        return index[int(when)]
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
    return stepped(index, range(1, horizon + 1))


def time_labels(index: pd.Index) -> np.ndarray:
    """Return periods as text, which NetCDF can hold, and row numbers as they are."""
    if isinstance(index, pd.PeriodIndex):
        return np.array([str(period) for period in index])
    return index.to_numpy(np.int64)
