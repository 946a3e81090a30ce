"""From a user's table to a complete sample, with a record of what was left out."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bvarjax.checks import listing
from bvarjax.data.design import ar_variances
from bvarjax.data.frames import as_frame, locate
from bvarjax.errors import DataError

# Periods needed after the lags.
MIN_PERIODS = 8


@dataclass(frozen=True)
class Sample:
    """The data that a model was fitted on, first lags included, and the reasons for the rest."""

    data: pd.DataFrame
    dropped_series: dict[str, str] = field(default_factory=dict)
    dropped_periods: dict[str, str] = field(default_factory=dict)

    def describe(self) -> list[str]:
        """Say what was left out, in a few lines."""
        lines = [f"Left out {span}: {why}." for span, why in self.dropped_periods.items()]
        by_cause = defaultdict(list)
        for name, why in self.dropped_series.items():
            cause, _, detail = why.partition(": ")
            by_cause[cause].append(f"{name} ({detail})" if detail else name)
        for cause, names in by_cause.items():
            lines.append(f"Left out {len(names)} series, {cause}: {listing(names, 4)}.")
        return lines


def _span(index: pd.Index) -> str:
    return str(index[0]) if len(index) == 1 else f"{index[0]} to {index[-1]}"


def _rows_a_year(index: pd.Index) -> int:
    if not isinstance(index, pd.PeriodIndex):
        return 4
    return max(2, round(365 / (index[0].end_time - index[0].start_time).ceil("D").days / 4) * 4)


def _best_window(
    missing: Bool[np.ndarray, "period series"], move_start: bool, end_slack: int
) -> tuple[int, int]:
    """Return the rows [first, stop) that maximise complete series x periods squared.

    The square favours periods, which large VARs lack, over series, which they do not. Of starts
    within 1% of the best, the earliest wins.
    """
    rows = len(missing)
    filled = np.flatnonzero(~missing.all(axis=1))
    newest = filled[-1] + 1 if end_slack and len(filled) else rows
    last_gap = np.maximum.accumulate(np.where(missing, np.arange(rows)[:, None], -1), axis=0)
    best = (0, 0, rows)
    for stop in range(newest, max(newest - end_slack, 1) - 1, -1):
        starts = np.sort(last_gap[stop - 1] + 1)
        if not move_start:
            starts = starts[starts == 0]
        scores = np.arange(1, len(starts) + 1) * (stop - starts) ** 2
        if len(scores) and scores.max() > best[0]:
            best = (scores.max(), starts[scores >= 0.99 * scores.max()][0], stop)
    return int(best[1]), best[2]


def _why_incomplete(column: pd.Series) -> str:
    missing = column.isna().to_numpy()
    seen = np.flatnonzero(~missing)
    if not len(seen):
        return "with no value in the sample"
    if missing[seen[0] : seen[-1]].any():
        return f"with a gap: {column.index[seen[0] + missing[seen[0] :].argmax()]}"
    if missing[-1]:
        return f"ending early: {column.index[seen[-1]]}"
    return f"starting late: {column.index[seen[0]]}"


def _check_fittable(data: pd.DataFrame, lags: int) -> None:
    if len(data) < lags + MIN_PERIODS:
        raise DataError(
            f"Too few rows: {listing(data.columns)} have {len(data)} complete periods, and "
            f"lags={lags} needs at least {lags + MIN_PERIODS}. Give more data or use fewer lags."
        )
    fitted = data.iloc[lags:]
    constant = data.columns[fitted.max() == fitted.min()]
    if len(constant):
        raise DataError(
            f"Column {listing(map(repr, constant))} is constant over {_span(fitted.index)}, so it "
            "has no variance to model. Drop it; the model has its own intercept."
        )
    size = data.abs().max()
    extreme = data.columns[(size > 1e100) | (size < 1e-100)]
    if len(extreme):
        raise DataError(
            f"Column {listing(map(repr, extreme))} has a size outside 1e-100 to 1e100, where "
            "variances overflow. Change its units."
        )
    values = data.to_numpy()
    exact = data.columns[ar_variances(values, lags) < 1e-22 * values.var(axis=0)]
    if len(exact):
        raise DataError(
            f"Column {listing(map(repr, exact))} follows exactly from its own lags, as a trend or "
            "a counter does, so it has no errors to model. Drop it."
        )


def select_sample(data: Any, lags: int, start: Any = None, end: Any = None) -> Sample:
    """Choose complete series and periods. `start` and `end` pin the first and last rows."""
    frame = as_frame(data)
    first = 0 if start is None else locate(frame.index, start, "start")
    stop = len(frame) if end is None else locate(frame.index, end, "end") + 1
    if first >= stop:
        raise DataError(f"start={start!r} is after end={end!r}. Swap them.")
    missing = frame.isna()
    slack = _rows_a_year(frame.index) if end is None else 0
    window = _best_window(missing.to_numpy()[first:stop], start is None, slack)
    first, stop = first + window[0], first + window[1]
    inside = frame.iloc[first:stop]
    complete = inside.notna().all()
    if not complete.any():
        raise DataError(
            f"No series is complete over {_span(inside.index)}: {listing(frame.columns)} all have "
            "missing values. Fill them, or choose other dates with `start` and `end`."
        )
    _check_fittable(inside.loc[:, complete], lags)

    series = {name: _why_incomplete(inside[name]) for name in frame.columns[~complete]}
    for name, why in getattr(data, "attrs", {}).get("left_out", {}).items():
        if name not in frame.columns:
            series[name] = f"when the file was read: {why}"
    periods = {}
    for rows, pinned, why in [
        (missing.iloc[:first], start, "before `start`"),
        (missing.iloc[stop:], end, "after `end`"),
    ]:
        if len(rows):
            gaps = frame.columns[rows.any() & complete]
            lacking = f"values are missing for {listing(gaps, 4)}"
            periods[_span(rows.index)] = lacking if pinned is None else why
    return Sample(inside.loc[:, complete], series, periods)
