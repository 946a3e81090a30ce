"""What the plots share. Figures are made without pyplot, so they need no display."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bvarjax.report.charts.labels import fitted, with_fonts
from bvarjax.report.page import png

BLUE = "#1f5fa8"
ORANGE = "#b85c00"
_LETTERS_AN_INCH = 11


class Chart(Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def draw(self, renderer: RendererBase) -> None:
        with_fonts(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(
    titles: Sequence[str], heading: str, columns: int = 3, size: tuple[float, float] = (4, 2.4)
) -> tuple[Figure, list[Axes]]:
    """Return a figure with one panel a title. Titles are users' text, never mathematics."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    width = max(size[0] * columns, 6.5)
    figure = Chart(figsize=(width, size[1] * rows + 0.4), layout="constrained", dpi=110)
    heading = fitted(heading, int(_LETTERS_AN_INCH * width), 2)
    figure.suptitle(heading, fontsize=11, parse_math=False)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_label(title)
        shown = fitted(title, int(_LETTERS_AN_INCH * (width / columns - 0.4)), 2)
        panel.set_title(shown, fontsize=10, loc="right", parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.yaxis.get_offset_text().set_fontsize(8)
    return figure, axes


def label_unit(panel: Axes, unit: str) -> None:
    panel.set_ylabel(fitted(unit, 32, 3), fontsize=8, parse_math=False)


def noting_cut(figure: Figure, shown: int, series: int) -> Figure:
    """Say under the heading if there were more series than are drawn."""
    if shown < series:
        note = f"The first {shown} of {series} series. Name the others to see them."
        figure.suptitle(f"{figure.get_suptitle()}\n{note}", fontsize=11, parse_math=False)
    return figure


def label_periods(panel: Axes, periods: pd.Index | Sequence[object], ticks: int = 5) -> None:
    """Label the positions 0, 1, ... of the x axis with the periods."""

    def label(x: float, _: int) -> str:
        return str(periods[int(x)]) if 0 <= x < len(periods) else ""

    panel.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
    panel.xaxis.set_major_formatter(FuncFormatter(label))
    panel.margins(x=0.01)


def draw_bands(panel: Axes, first: int, quantiles: Float[np.ndarray, "5 time"]) -> None:
    """Draw the quantiles `BANDS` from position `first` on."""
    x = first + np.arange(quantiles.shape[1])
    for low, high in ((0, 4), (1, 3)):
        panel.fill_between(x, quantiles[low], quantiles[high], color=BLUE, alpha=0.2, linewidth=0)
    panel.plot(x, quantiles[2], color=BLUE, linewidth=1.3)


def stack_bars(
    panel: Axes,
    x: Float[np.ndarray, " place"],
    parts: Float[np.ndarray, "part place"],
    colours: Sequence[Any],
) -> list[Artist]:
    """Stack the positive parts above zero, and the others below. Return a bar of each part."""
    panel.axhline(0, color="black", linewidth=0.6)
    panel.use_sticky_edges = False
    above, below, bars = np.zeros(len(x)), np.zeros(len(x)), list[Artist]()
    for values, colour in zip(parts, colours, strict=True):
        bars.append(panel.bar(x, values, 0.6, np.where(values < 0, below, above), color=colour)[0])
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    return bars


def legend(figure: Figure, artists: Sequence[Artist], labels: Sequence[str]) -> None:
    """Put a legend under the panels. Its labels are users' text, never mathematics."""
    labels = [fitted(x, 70) for x in labels]
    columns = 1 if max(map(len, labels), default=0) > 24 else 5
    shown = figure.legend(
        artists, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text in shown.get_texts():
        text.set_parse_math(False)
