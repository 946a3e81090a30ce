"""Regressors that are not lags: exogenous series, a trend, seasons and dummies."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bvarjax.core.checks import chosen, listing, refuse
from bvarjax.core.errors import DataError
from bvarjax.data.frames import as_frame, as_label, future_index, on_calendar, was_reordered
from bvarjax.data.sample.seasonality import season_of
from bvarjax.data.time.business import are_business_days, without_holidays


def split_exogenous(data: Any, exogenous: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the modelled series and the exogenous ones, which are names in `data` or a table."""
    frame = without_holidays(as_frame(data))
    if exogenous is None:
        return frame, frame.iloc[:, :0]
    listed = [exogenous] if isinstance(exogenous, str | Integral) else exogenous
    if isinstance(listed, list | tuple) and _are_names(listed, frame):
        names = chosen(listed, frame.columns)
        modelled = without_holidays(frame.drop(columns=names))
        return modelled, _on_business_days(
            frame[names], modelled.loc[: modelled.last_valid_index()].index
        )
    if not isinstance(exogenous, pd.DataFrame | pd.Series):
        if was_reordered(data):
            raise DataError(
                "The data are not oldest first, so exogenous values with no dates cannot be "
                "matched to them. Give a DataFrame with the same index."
            )
    elif _has_days(data) and _has_days(exogenous) and not isinstance(frame.index, pd.PeriodIndex):
        # Irregular days become row numbers, so the two are matched while they still have dates.
        if exogenous.index.has_duplicates:
            as_frame(exogenous)
        later = exogenous.index[exogenous.index > data.index.max()]
        exogenous = exogenous.reindex(data.index.union(later).sort_values()).reset_index(drop=True)
    table = _on_business_days(as_exogenous(exogenous, frame.index), frame.index)
    if isinstance(exogenous, pd.DataFrame | pd.Series):
        for name in table.columns.intersection(frame.columns):
            raise DataError(
                f"{name!r} is in both the data and the exogenous series. Drop it from one, or "
                f"give exogenous=[{name!r}]."
            )
    return frame, table


def _are_names(given: Sequence[Any], frame: pd.DataFrame) -> bool:
    """Numbers are the labels of columns, unless there are enough of them to be values."""
    are_labels = len(given) < frame.shape[1] and all(str(x) in frame for x in given)
    return all(isinstance(name, str) for name in given) or (are_labels and len(given) < len(frame))


def _on_business_days(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Future holidays are not known, so later rows that skip some count as the next days."""
    if not are_business_days(index):
        return table
    later = table[table.index > index[-1]]
    ahead = future_index(index, len(later))
    if later.index.isin(ahead).all() or not ahead[ahead <= later.index[-1]].isin(later.index).all():
        later = later.set_axis(ahead)
    return pd.concat([table.reindex(index), later[later.index.isin(ahead)]])


def _has_days(table: Any) -> bool:
    return isinstance(getattr(table, "index", None), pd.DatetimeIndex)


def as_exogenous(values: Any, index: pd.Index, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Check a table of exogenous series. One with no labels starts where `index` does.

    A period with no row has no value.
    """
    if not isinstance(values, pd.DataFrame | pd.Series):
        try:
            array = np.asarray(values).reshape(len(values), -1)
        except (TypeError, ValueError):
            refuse("exogenous", values, "a table, with one row per period and rows of one length")
        if names is None or len(names) != array.shape[1]:
            names = [f"x{i + 1}" for i in range(array.shape[1])]
        rows = index.append(future_index(index, len(array) - len(index)))[: len(array)]
        values = pd.DataFrame(array, rows, names)
    elif isinstance(values, pd.Series) and values.name is None and len(names or ()) == 1:
        values = values.rename(*names or ())
    table = on_calendar(values, index, may_skip=True)
    is_dated = isinstance(index, pd.PeriodIndex) or not are_business_days(table.index)
    if _has_days(values) and not (isinstance(table.index, pd.PeriodIndex) and is_dated):
        raise DataError(
            "These values have dates with no regular calendar, which cannot be matched to the "
            "rows of the data. Give one value a row, as an array."
        )
    if getattr(table.index, "freqstr", None) != getattr(index, "freqstr", None):
        raise DataError(
            f"The exogenous series are labelled like {table.index[0]}, and the data like "
            f"{index[0]}. Give both the same kind of dates, as `bvarjax.to_frequency` does."
        )
    return table


def deterministic_terms(
    index: pd.Index, trend: bool, seasonal: bool, dummies: Sequence[str]
) -> pd.DataFrame:
    """Return the terms over `index`, which starts at the sample's first row."""
    terms = {"trend": np.arange(1.0, len(index) + 1)} if trend else {}
    if seasonal:
        if (season := season_of(index)) is None:
            raise DataError(
                "seasonal=True needs quarterly or monthly dates, and the data have none."
            )
        unit, count = ("Q", 4) if index.freqstr[0] == "Q" else ("M", 12)
        terms |= {f"{unit}{number}": 1.0 * (season == number) for number in range(2, count + 1)}
    for span in dummies:
        first, dots, last = span.partition("..")
        inside = index >= as_label(index, first)
        if last or not dots:
            inside &= index <= as_label(index, last or first)
        terms[span] = 1.0 * inside
    return pd.DataFrame(terms, index)


def join_regressors(
    terms: pd.DataFrame, exogenous: pd.DataFrame, others: Collection[str]
) -> pd.DataFrame:
    """Put the exogenous series before the terms, with NaN where they are not known.

    `others` are the labels of the lags and of the intercept.
    """
    joined = pd.concat([exogenous.reindex(terms.index), terms], axis=1)
    taken = joined.columns[joined.columns.duplicated() | joined.columns.isin(list(others))]
    if len(taken):
        raise DataError(f"The regressor {listing(map(repr, taken))} is there twice. Rename it.")
    return joined


def check_complete(regressors: pd.DataFrame, remedy: str) -> None:
    for name in regressors.columns[regressors.isna().any()]:
        periods = listing(regressors.index[regressors[name].isna()], 3)
        raise DataError(f"The exogenous series {name!r} has no value for {periods}. {remedy}")


def check_fittable(regressors: pd.DataFrame) -> None:
    for name in regressors.columns[regressors.max() == regressors.min()]:
        raise DataError(
            f"The regressor {name!r} is constant from {regressors.index[0]} to "
            f"{regressors.index[-1]}, so it cannot be told from the intercept. Drop it."
        )
