"""Charts of a backtest: cumulative log scores, and the weights of a pool."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from bvarjax.report.charts.style import label_periods, legend, panels


def cumulative_chart(scores: pd.DataFrame, heading: str) -> Figure:
    figure, (panel,) = panels([""], heading, 1, (9, 4.5))
    panel.axhline(0, color="black", linewidth=0.6)
    lines = panel.plot(scores.cumsum().to_numpy(), linewidth=1.4)
    label_periods(panel, scores.index, 8)
    legend(figure, lines, list(scores.columns))
    return figure


def weights_chart(weights: pd.DataFrame, heading: str) -> Figure:
    """Stack the weights, with one step an origin."""
    figure, (panel,) = panels([""], heading, 1, (9, 4.5))
    edges, values = np.arange(len(weights) + 1) - 0.5, weights.to_numpy()
    # The usual ten colours, as in the chart of scores, and then their pale forms.
    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    heights = np.concatenate([values, values[-1:]]).T
    areas = panel.stackplot(edges, heights, step="post", colors=colours, linewidth=0)
    label_periods(panel, weights.index, 8)
    panel.set(xlim=edges[[0, -1]], ylim=(0, 1))
    panel.set_xlabel("origin", fontsize=9)
    legend(figure, areas, list(weights.columns))
    return figure
