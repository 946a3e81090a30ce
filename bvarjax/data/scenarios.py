"""Paths that a user gives for future periods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.core.checks import check_known, refuse
from bvarjax.data.frames import locate


def as_conditions(
    dates: pd.Index, series: list[str], conditions: Any = None, condition_sd: Any = None
) -> tuple[Float[np.ndarray, "horizon series"], Float[np.ndarray, "horizon series"]] | None:
    """Return the values that are imposed and the SDs of their noise, if there are any."""
    if conditions is None:
        if condition_sd is not None:
            refuse("condition_sd", condition_sd, "given with `conditions`")
        return None
    paths = _as_paths("conditions", conditions, dates, series)
    sds = {} if condition_sd is None else condition_sd
    noise = np.nan_to_num(_as_paths("condition_sd", sds, dates, series))
    if (noise < 0).any():
        refuse("condition_sd", condition_sd, "zero or more")
    return None if np.isnan(paths).all() else (paths, noise)


def _as_paths(
    name: str, given: Any, dates: pd.Index, series: list[str]
) -> Float[np.ndarray, "horizon series"]:
    """Lay out values by series: a number for every horizon, a list from horizon 1, or by date.

    The rest is NaN.
    """
    if not isinstance(given, Mapping | pd.DataFrame):
        refuse(name, given, 'a DataFrame, or a dict like {"FEDFUNDS": [4.0, 3.75]}')
    check_known("series", given.keys(), series)
    paths = np.full((len(dates), len(series)), np.nan)
    for column, values in given.items():
        dated = isinstance(values, Mapping) or (
            isinstance(values, pd.Series)
            and not (isinstance(values.index, pd.RangeIndex) and values.index.start == 0)
        )
        rows: Any = [locate(dates, date, name) for date in values.keys()] if dated else slice(None)  # noqa: SIM118
        try:
            numbers = np.array(list(dict(values).values()) if dated else values, float)
            rows = slice(len(numbers)) if numbers.ndim and not dated else rows
            paths[rows, series.index(column)] = numbers
            valid = not np.isinf(numbers).any()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            refuse(
                f"{name}[{column!r}]",
                values,
                f"finite numbers or NaN, for up to {len(dates)} periods",
            )
    return paths
