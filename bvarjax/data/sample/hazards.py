"""Series that no VAR can fit, and series whose error variance may collapse."""

import numpy as np
import pandas as pd

from bvarjax.core import limits
from bvarjax.core.checks import listing
from bvarjax.core.errors import DataError, DataWarning
from bvarjax.core.warn import warn
from bvarjax.data.layout import ar_variances
from bvarjax.data.time.calendars import counts_like_a_calendar

# Periods needed after the lags.
MIN_PERIODS = 8
_STUCK_PERIODS = 12


def check_size(frame: pd.DataFrame, lags: int) -> None:
    periods, series = frame.shape
    for count, limit, what in [
        (series, limits.SERIES, "series"),
        (periods, limits.PERIODS, "periods"),
        (series * lags, limits.REGRESSORS, "series x lags"),
    ]:
        if count > limit:
            raise DataError(f"There are {count:,} {what}, and the limit is {limit:,}. Use fewer.")


def _refuse(names: pd.Index, problem: str) -> None:
    if len(names):
        raise DataError(f"Column {listing(map(repr, names))} {problem}")


def check_fittable(data: pd.DataFrame, lags: int) -> None:
    counts = data.count()
    if counts.min() < lags + MIN_PERIODS:
        raise DataError(
            f"Too few rows: {listing(data.columns[counts == counts.min()])} have {counts.min()} "
            f"usable periods, and lags={lags} needs at least {lags + MIN_PERIODS}. Give more data "
            "or use fewer lags."
        )
    fitted, size, values = data.iloc[lags:], data.abs().max(), data.to_numpy()
    _refuse(
        data.columns[fitted.max() == fitted.min()],
        f"is constant over {fitted.index[0]} to {fitted.index[-1]}, so it has no variance to "
        "model. Drop it; the model has its own intercept.",
    )
    _refuse(
        data.columns[(size > 1e100) | (size < 1e-100)],
        "has a size outside 1e-100 to 1e100, where variances overflow. Change its units.",
    )
    _refuse(
        data.columns[ar_variances(values, lags) < 1e-22 * np.nanvar(values, axis=0)],
        "follows exactly from its own lags, as a trend or a counter does, so it has no errors to "
        "model. Drop it; VAR(trend=True) adds a trend.",
    )


def warn_of_calendars(data: pd.DataFrame) -> None:
    for name, values in zip(data.columns, data.to_numpy().T, strict=True):
        if counts_like_a_calendar(values):
            message = (
                f"Column {name!r} counts like a calendar, and is fitted as a series. If it holds "
                "the dates, make it the index. If it is no series, leave it out."
            )
            warn(message, DataWarning)


def _collinear(data: pd.DataFrame) -> list[str]:
    """Return the complete series that are exact combinations of others, or copies if too many."""
    complete = data.dropna(axis=1)
    unit = (complete - complete.mean()).to_numpy()
    unit = unit / np.linalg.norm(unit, axis=0)
    if unit.shape[1] >= len(unit) - 1:
        copies = np.abs(unit.T @ unit) > 1 - 1e-13
        return list(complete.columns[copies.sum(axis=0) > 1])
    _, values, directions = np.linalg.svd(unit, full_matrices=False)
    return list(complete.columns[(np.abs(directions[values < 1e-7]) > 1e-4).any(axis=0)])


def find_hazards(data: pd.DataFrame) -> list[str]:
    """Describe the series that a model can fit exactly, at least for a while."""
    found = []
    if names := _collinear(data):
        found.append(f"{listing(names)} are exact copies or combinations of one another")
    stuck = []
    for name, column in data.items():
        values = column.to_numpy()
        edges = np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
        longest = np.diff(edges).argmax()
        if edges[longest + 1] - edges[longest] >= _STUCK_PERIODS:
            span = data.index[[edges[longest], edges[longest + 1] - 1]]
            stuck.append(f"{name} from {span[0]} to {span[1]}")
    if stuck:
        found.append(f"one value repeats in {listing(stuck, 4)}")
    return found
