"""Fan charts."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bvarjax.checks import check_integer
from bvarjax.report.style import BANDS, BANDS_NOTE, draw_bands, label_periods, panels


def fan_charts(draws: xr.DataArray, data: pd.DataFrame, dates: pd.Index, history: int) -> Figure:
    """Draw each column's last `history` periods, and its forecast fanning out from the last."""
    check_integer("history", history, 1)
    past = data.iloc[-history:]
    quantiles = np.quantile(draws.values, BANDS, axis=(0, 1))
    figure, axes = panels(list(data.columns), f"Forecasts from {past.index[-1]}: {BANDS_NOTE}")
    for place, panel in enumerate(axes):
        values = past.iloc[:, place].to_numpy()
        panel.plot(values, color="black", linewidth=1.1)
        draw_bands(panel, len(past) - 1, np.insert(quantiles[..., place], 0, values[-1], axis=1))
        label_periods(panel, [*past.index, *dates])
    return figure
