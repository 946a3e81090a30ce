"""A forecast as one long table, with plain names and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.data.time.business import stepped
from bvarjax.report.marks import with_marks
from bvarjax.report.numbers import quantile_name
from bvarjax.report.outlook import Shown, by_frequency, outlooks, unit_of
from bvarjax.report.tables import outlook_table
from bvarjax.report.workbook import Worksheet, list_sheet, tables_sheet


def summary_columns(
    draws: Float[np.ndarray, "chain draw ..."], levels: Sequence[float]
) -> dict[str, Any]:
    """Return the mean and the quantiles as columns, with one series after another."""
    found = zip(map(quantile_name, levels), np.quantile(draws, levels, (0, 1)), strict=True)
    return {name: x.T.ravel() for name, x in [("mean", draws.mean(axis=(0, 1))), *found]}


def long_table(forecast: Shown, levels: Sequence[float]) -> pd.DataFrame:
    """Return a row for each value that is nowcast or forecast."""
    paths, names = forecast.paths, list(forecast.history.columns)
    steps = paths["horizon"].values
    dates = stepped(forecast.history.index, steps)
    columns = {
        "variable": np.repeat(names, len(steps)),
        "name": np.repeat([forecast.title(x) for x in names], len(steps)),
        "unit": np.repeat([unit_of(forecast, x) for x in names], len(steps)),
        "period": np.tile(dates.astype(str), len(names)),
        "date": list(dates) * len(names),
        "kind": np.tile(np.where(steps > 0, "forecast", "nowcast"), len(names)),
    } | summary_columns(paths.values, levels)
    if forecast.baseline is not None:
        columns["baseline_q50"] = np.median(forecast.baseline.paths.values, (0, 1)).T.ravel()
    table = with_marks(pd.DataFrame(columns), forecast.unreliable)
    return table[forecast.history.reindex(dates).isna().to_numpy().T.ravel()]


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack long tables, of which only some may mark unreliable series."""
    table = pd.concat(tables, ignore_index=True)
    return table.assign(unreliable=table["unreliable"].eq(True)) if "unreliable" in table else table


def forecast_sheet(name: str, parts: Sequence[Shown], levels: Sequence[float]) -> Worksheet:
    """List the forecasts of one or more frequencies."""
    table = joined([long_table(part, levels) for part in parts])
    shown = [x for part in parts for x in outlooks(part, list(part.history), 1)]
    decimals = {x.name: x.decimals + 1 for x in shown}
    return list_sheet(name, table, [decimals[x] for x in table["variable"]])


def forecast_sheets(forecast: Shown, levels: Sequence[float]) -> list[Worksheet]:
    """Return the quantiles, a table by date for each frequency, and any baseline."""
    parts = by_frequency(forecast)
    medians = [outlook_table("Series", outlooks(x, list(x.history), 1)) for x in parts]
    sheets = [
        forecast_sheet("Forecast", parts, levels),
        tables_sheet("By date", repr(forecast).splitlines(), medians),
    ]
    if baselines := [part.baseline for part in parts if part.baseline is not None]:
        sheets.append(forecast_sheet("Baseline", baselines, levels))
    return sheets
