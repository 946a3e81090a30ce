"""Business days: daily periods that skip weekends and holidays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

# The most days from one business day to the next. A new year's holiday can take ten.
_LONGEST_BREAK = 14
_FRIDAY = 4


def _open_days(index: pd.PeriodIndex) -> Bool[np.ndarray, " 7"]:
    """Return the days of the week that the index has, from Monday, but for rare exceptions."""
    counts = np.bincount(index.day_of_week, minlength=7)
    return (counts > 0.1 * counts.max()) | (np.arange(7) < _FRIDAY)


def are_business_days(index: pd.Index) -> bool:
    """Whether daily periods skip the weekends, and otherwise no more than holidays explain."""
    if getattr(index, "freqstr", None) != "D" or not isinstance(index, pd.PeriodIndex):
        return False
    steps = np.diff(np.sort(index.asi8))
    if not len(steps) or not 1 < steps.max() <= _LONGEST_BREAK or (steps == 1).mean() < 0.5:
        return False
    return not _open_days(index).all()


def stepped(index: pd.Index, steps: Iterable[int]) -> pd.Index:
    """Return the labels so many rows after the index's last one, which is step 0.

    Future business days skip the weekends, but no holidays, which are not known.
    """
    steps = [int(step) for step in steps]
    if not are_business_days(index):
        return pd.Index([index[-1] + step for step in steps], index.dtype)
    edges = np.array([index[0].ordinal, index[-1].ordinal], "datetime64[D]")
    week = _open_days(index)

    def label(step: int) -> pd.Period:
        if -len(index) < step <= 0:
            return index[step - 1]
        edge, count, roll = (edges[1], step, "backward")
        if step < 0:
            edge, count, roll = (edges[0], step + len(index) - 1, "forward")
        day = np.busday_offset(edge, count, roll, weekmask=week)  # type: ignore[call-overload]
        return pd.Period(ordinal=int(day.astype(int)), freq="D")

    return pd.Index([label(step) for step in steps], index.dtype)


def shifted(index: pd.Index, label: Any, steps: int) -> Any:
    """Return the label so many rows after another. A day off counts as the next business day."""
    if not are_business_days(index):
        return label + steps
    return stepped(index, [index.searchsorted(label) + steps - len(index) + 1])[0]


def without_weekends(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the days of the weekend from daily rows, if no series ever has a value on them."""
    if getattr(frame.index, "freqstr", None) != "D" or not isinstance(frame.index, pd.PeriodIndex):
        return frame
    weekdays = frame.index.day_of_week
    is_open = np.bincount(weekdays[frame.notna().any(axis=1)], minlength=7) > 0
    kept = frame[is_open[weekdays]]
    return kept if is_open[:_FRIDAY].all() and are_business_days(kept.index) else frame


def without_holidays(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the business days on which no series has a value, apart from those at either end."""
    if not are_business_days((frame := without_weekends(frame)).index):
        return frame
    has_value = frame.notna().any(axis=1).to_numpy()
    inside = np.logical_or.accumulate(has_value) & np.logical_or.accumulate(has_value[::-1])[::-1]
    kept = frame[has_value | ~inside]
    return kept if are_business_days(kept.index) else frame
