"""Which rows and series of a table with gaps are fitted."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

Missing = Bool[np.ndarray, "period series"]
# Transformations difference at most twice, so they cost at most this many first rows.
_DIFFERENCES = 2
# A series' gaps are few up to this share of its rows.
_FEW = 0.2
# The share of the rows that may be passed over for their gaps.
_MOST_LOST = 0.1


class UsableRows(NamedTuple):
    """Rows [first, stop) are fitted, and rows [stop, newest) only condition the forecasts."""

    first: int
    stop: int
    newest: int
    kept: Bool[np.ndarray, " series"]


def _newest(missing: Missing) -> int:
    filled = np.flatnonzero(~missing.all(axis=1))
    return int(filled[-1]) + 1 if len(filled) else len(missing)


def complete_window(missing: Missing, move_start: bool, end_slack: int) -> UsableRows:
    """Return the block with no gaps that maximises series x periods squared.

    The square favours periods, which large VARs lack, over series, which they do not. Of starts
    within 1% of the best, the earliest wins. The block ends within `end_slack` rows of the newest.
    """
    rows = len(missing)
    newest = _newest(missing) if end_slack else rows
    last_gap = np.maximum.accumulate(np.where(missing, np.arange(rows)[:, None], -1), axis=0)
    best, first, stop = 0, 0, rows
    for end in range(newest, max(newest - end_slack, 1) - 1, -1):
        starts = np.sort(last_gap[end - 1] + 1)
        if not move_start:
            starts = starts[starts == 0]
        scores = np.arange(1, len(starts) + 1) * (end - starts) ** 2
        if len(scores) and scores.max() > best:
            best, first, stop = scores.max(), int(starts[scores >= 0.99 * scores.max()][0]), end
    kept = missing[first:stop].sum(axis=0) == 0
    return UsableRows(
        first, stop, max(stop, _newest(missing[:, kept])) if kept.any() else stop, kept
    )


def sampled_window(missing: Missing, move_start: bool) -> UsableRows:
    """Start once half the series have, and keep the series that have half their values."""
    first, newest = 0, _newest(missing)
    if move_start:
        begun = np.logical_or.accumulate(~missing, axis=0).sum(axis=1)
        first = int((2 * begun >= begun[-1]).argmax())
        first += int(begun[first : first + _DIFFERENCES + 1].argmax())
    return UsableRows(first, newest, newest, missing[first:newest].mean(axis=0) <= 0.5)


def bridged_window(
    missing: Missing,
    is_coarse: Bool[np.ndarray, " series"],
    move_start: bool,
    a_year: int,
    lags: int | None = None,
) -> UsableRows:
    """Return the best block that has gaps only inside its series, and few of them.

    If all lie in the last year, the block ends before them, so that nothing needs sampling. Series
    that are published less often than the rows are always kept. With `lags`, a gap costs its row
    and so many after it, and the cheapest series are kept while few rows are lost.
    """
    seen = pd.DataFrame(~missing)
    span = (seen.cummax() & seen[::-1].cummax()[::-1]).to_numpy()
    inner = missing & span & ((missing & span).sum(axis=0) <= _FEW * span.sum(axis=0))
    if lags is not None:
        costs = pd.DataFrame(inner).rolling(lags + 1, min_periods=1).max().to_numpy(bool)
        order = costs.sum(axis=0).argsort(kind="stable")
        lost = np.logical_or.accumulate(costs[:, order], axis=1).mean(axis=0)
        inner[:, order[lost > _MOST_LOST]] = False
    found = complete_window(missing & ~inner & ~is_coarse, move_start, a_year)
    rows = found.first + np.flatnonzero(missing[found.first : found.stop, found.kept].any(axis=1))
    is_recent = len(rows) and rows[0] >= max(found.newest - a_year, found.first + 4 * a_year)
    return found._replace(stop=int(rows[0])) if is_recent else found
