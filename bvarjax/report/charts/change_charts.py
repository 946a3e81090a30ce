"""The chart of the change between two forecast rounds."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bvarjax.report.changes import PARTS
from bvarjax.report.charts.style import (
    BLUE,
    ORANGE,
    label_periods,
    label_unit,
    legend,
    panels,
    stack_bars,
)

_COLOURS = ("#e0b13f", "#6fa8dc", "#a6a6a6", "#5f9e6e")


def change_charts(frame: pd.DataFrame, heading: str) -> Figure:
    """For each series, draw both forecasts, and beside them the parts of their gap."""
    groups = [own for _, own in frame.groupby("variable", sort=False)]
    titles = [x for own in groups for x in (own["name"].iloc[0], "The change, and its parts")]
    figure, axes = panels(titles, heading, 2, (5.2, 2.3))
    for own, left, right in zip(groups, axes[::2], axes[1::2], strict=True):
        x, after = np.arange(len(own)), own["after"].to_numpy()
        lines = left.plot(x, own["before"], "--", color=ORANGE, linewidth=1.3)
        lines += left.plot(x, after, color=BLUE, linewidth=1.3)
        lines += left.plot(x, np.where(own["is_published"], after, np.nan), "ko", markersize=4)
        bars = stack_bars(right, x, own[list(PARTS)].to_numpy().T, _COLOURS)
        lines += right.plot(x, own["change"], "kD", markersize=3)
        label_unit(left, own["unit"].iloc[0])
        for panel in (left, right):
            label_periods(panel, list(own["date"]))
            panel.set_xlim(-0.6, len(own) - 0.4)
    labels = ["last round", "this round", "published since", "change", *PARTS.values()]
    legend(figure, [*lines, *bars], labels)
    return figure
