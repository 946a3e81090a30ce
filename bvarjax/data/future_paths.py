"""Paths that a user gives for future periods."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import by_name, refuse
from bvarjax.core.errors import DataError
from bvarjax.data.frames import locate


@dataclass(frozen=True)
class Between:
    """A range for a condition. Each bound is written like a path, and None leaves a side open."""

    low: Any = None
    high: Any = None


def by_series(name: str, given: Any, series: Iterable[str]) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.DataFrame):
        refuse(name, given, 'a DataFrame, or a dict like {"FEDFUNDS": [4.0, 3.75]}')
    return by_name(dict(given.items()), series)


def as_range(values: Any) -> Between | None:
    """A config writes a range as a table with `low` and `high`."""
    is_range = isinstance(values, Mapping) and values and values.keys() <= {"low", "high"}
    return Between(**values) if is_range else values if isinstance(values, Between) else None


def is_dated(values: Any) -> bool:
    """Whether a path's values have labels. A Series that is numbered from 0 is a list."""
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series)
        and not (isinstance(values.index, pd.RangeIndex) and values.index.start == 0)
    )


def as_path(name: str, values: Any, dates: pd.Index, first: int) -> Float[np.ndarray, " date"]:
    """Lay out values by date, a list that starts at row `first`, or one number from there on.

    The rest is NaN.
    """
    path = np.full(len(dates), np.nan)
    dated = is_dated(values)
    rows: Any = [locate(dates, date, name) for date in values.keys()] if dated else None  # noqa: SIM118
    if dated and len(set(rows)) < len(rows):
        period = dates[max(rows, key=rows.count)]
        raise DataError(
            f"{name} has several values for {period}, and the model has one value a period. Give "
            "one, such as their mean."
        )
    try:
        numbers = np.array(list(dict(values).values()) if dated else values, float)
        path[rows if dated else slice(first, first + len(numbers) if numbers.ndim else None)] = (
            numbers
        )
        valid = not np.isinf(numbers).any()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        refuse(name, values, f"finite numbers or NaN, for up to {len(dates) - first} periods")
    return path
