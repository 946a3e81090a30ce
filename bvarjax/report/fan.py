"""Fan charts."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bvarjax.core.checks import check_integer
from bvarjax.report.style import BANDS, BANDS_NOTE, draw_bands, label_periods, panels


def fan_charts(draws: xr.DataArray, data: pd.DataFrame, dates: pd.Index, history: int) -> Figure:
    """Draw each column's last `history` periods, and its paths fanning out from the last value."""
    check_integer("history", history, 1)
    ragged = draws.sizes["horizon"] - len(dates)
    past = data.iloc[-max(history, ragged + 1) :]
    quantiles = np.quantile(draws.values, BANDS, axis=(0, 1))
    figure, axes = panels(list(data.columns), f"Forecasts from {past.index[-1]}: {BANDS_NOTE}")
    for place, panel in enumerate(axes):
        values, anchor = past.iloc[:, place].to_numpy(), len(past) - ragged - 1
        draw_bands(panel, anchor, np.insert(quantiles[..., place], 0, values[anchor], axis=1))
        panel.plot(values, color="black", linewidth=1.3)
        label_periods(panel, [*past.index, *dates])
    return figure
