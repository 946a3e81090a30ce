"""Plots of responses, variance shares and historical decompositions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bvarjax.report.charts.style import BLUE, draw_bands, label_periods, label_unit, legend, panels
from bvarjax.report.marks import mark_panels
from bvarjax.report.outlook import BANDS_NOTE, Outlook
from bvarjax.report.structural_tables import Effects, paths_of, shock_name

_MOST_SHOCKS = 8


def _label_years(panel: Axes, periods: list[Any], ticks: int) -> None:
    """Mark the starts of round years, if the periods are dates over enough of them."""
    label_periods(panel, periods, ticks // 2 + 1)
    years = [x[:4] for x in periods if isinstance(x, str) and x[:4].isdecimal()]
    if len(years) == len(periods) and len(set(years)) > ticks:
        marks = MaxNLocator(ticks, steps=[1, 2, 5], integer=True)
        found = (f"{x:.0f}" for x in marks.tick_values(int(years[0]), int(years[-1])))
        shown = [year for year in found if year in years[1:] and year != years[0]]
        panel.set_xticks([years.index(year) for year in shown], shown)


def band_charts(paths: list[Outlook], heading: str) -> Figure:
    figure, axes = panels([x.title for x in paths], f"{heading}: {BANDS_NOTE}")
    for path, panel in zip(paths, axes, strict=True):
        panel.axhline(0, color="black", linewidth=0.6)
        if path.dates.name == "horizon":
            draw_bands(panel, path.dates[0], path.bands)
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            panel.set_xlabel("horizon", fontsize=8)
        else:
            draw_bands(panel, 0, path.bands)
            _label_years(panel, list(path.dates), 4)
        label_unit(panel, path.unit)
    return mark_panels(figure, [x.title for x in paths if x.unreliable])


def response_charts(result: Effects, shock: str) -> Figure:
    heading = f"{result.draws.name} for {shock_name(result, shock)}"
    return band_charts(paths_of(result, shock), heading)


def _stacked(parts: xr.DataArray) -> xr.DataArray:
    """Past the largest few, parts join "other shocks". That is left out if it is empty."""
    sizes = (abs(parts) / abs(parts).sum(("time", "shock"))).sum(("time", "variable")).to_series()
    named = sizes.drop("other shocks")
    shown = parts.sel(
        shock=named.index[named.rank(method="first", ascending=False) <= _MOST_SHOCKS]
    )
    rest = (
        parts.drop_sel(shock=shown["shock"])
        .sum("shock", skipna=False)
        .expand_dims(shock=["other shocks"], axis=2)
    )
    is_empty = sizes.drop(shown["shock"].values).sum() < 1e-6
    return shown if is_empty else xr.concat([shown, rest], "shock")


def contribution_charts(result: Effects, central: xr.DataArray) -> Figure:
    """For each series, stack the parts of (time, variable, shock), and show what they add up to."""
    names = list(map(str, central["variable"].values))
    titles = [result.titles.get(name, name) for name in names]
    headings = [x for title in titles for x in (title, "The data and their baseline")]
    figure, axes = panels(headings, "What moved each series away from its baseline", 2, (5.5, 2.4))
    axes[0].get_gridspec().set_width_ratios([2, 1])  # type: ignore[union-attr]
    baseline, parts = central.sel(shock="baseline"), _stacked(central.drop_sel(shock="baseline"))
    labels = [shock_name(result, x) for x in map(str, parts["shock"].values)]
    colours = ["0.8" if x == "other shocks" else f"C{i + (i > 6)}" for i, x in enumerate(labels)]
    periods, x = list(central["time"].values), np.arange(len(central))
    for place, (stack, whole) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        values = parts.values[:, place]
        for side in (np.maximum, np.minimum):
            areas = stack.stackplot(
                x, side(np.nan_to_num(values), 0).T, colors=colours, linewidth=0
            )
        lines = stack.plot(values.sum(axis=1), color="black", linewidth=0.7)
        lines += whole.plot(central.values[:, place].sum(axis=1), color=BLUE, linewidth=0.9)
        lines += whole.plot(baseline.values[:, place], "--", color="0.3", linewidth=1)
        unit = result.units.get(names[place], "")
        label_unit(stack, "percentage points" if unit == "%" else unit)
        _label_years(stack, periods, 8)
        _label_years(whole, periods, 4)
    legend(figure, [*areas, *lines], [*labels, "data less baseline", "data", "baseline"])
    marked = [title for name, title in zip(names, titles, strict=True) if name in result.unreliable]
    return mark_panels(figure, marked)
