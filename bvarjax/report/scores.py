"""Cumulative log scores."""

import pandas as pd
from matplotlib.figure import Figure

from bvarjax.report.style import label_periods, legend, panels


def cumulative_chart(scores: pd.DataFrame, heading: str) -> Figure:
    figure, (panel,) = panels([""], heading, 1, (9, 4.5))
    panel.axhline(0, color="black", linewidth=0.6)
    lines = panel.plot(scores.cumsum().to_numpy(), linewidth=1.4)
    label_periods(panel, scores.index, 8)
    legend(figure, lines, list(scores.columns))
    return figure
