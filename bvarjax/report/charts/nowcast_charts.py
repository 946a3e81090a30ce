"""Charts of nowcasts: from release to release, within a quarter, and beside their outcomes."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from bvarjax.core.checks import check_integer, listing, refuse
from bvarjax.core.errors import InputError
from bvarjax.core.spec import as_listed
from bvarjax.data.sample.ties import Tie
from bvarjax.report.charts.labels import fitted
from bvarjax.report.charts.style import BLUE, draw_bands, label_periods, legend, panels, stack_bars
from bvarjax.report.outlook import BANDS, BANDS_NOTE

Groups = Mapping[str, str | Iterable[str]]
REST = "all else"
_COLUMNS = ("release", "series", "impact", "nowcast")
# The usual colours but grey, which is kept for the rest, and then their pale forms.
_COLOURS = colormaps["tab20"]([x + pale for pale in (0, 1) for x in range(0, 20, 2) if x != 14])
_MOST_TICKS, _LETTERS_ACROSS = 24, 110


def _group_of(groups: Groups) -> dict[str, str]:
    if not isinstance(groups, Mapping):
        refuse("groups", groups, 'lists of series by name, like {"Jobs": ["PAYEMS", "UNRATE"]}')
    found: dict[str, str] = {}
    for group, names in groups.items():
        for name in as_listed(names):
            if found.setdefault(name, group) != group:
                raise InputError(f"{name!r} is in both {found[name]!r} and {group!r}. Keep one.")
    return found


def stacked_impacts(
    table: pd.DataFrame, groups: Groups | None = None, most: int = 8
) -> pd.DataFrame:
    """Sum the impacts by release, and by group or series. The largest come first.

    A series in no group stands alone. All after the `most` largest are summed as `REST`, and so
    are those too small to see.
    """
    if lacking := [name for name in _COLUMNS if name not in table]:
        raise InputError(f"The table of releases lacks the columns {listing(lacking)}.")
    if table.empty:
        raise InputError("The table of releases has no rows, so there is nothing to draw.")
    check_integer("most", most, 1, len(_COLOURS))
    group_of = _group_of({} if groups is None else groups)
    labels = table["series"].map(lambda name: str(group_of.get(name, name)))
    sums = table["impact"].groupby([table["release"], labels]).sum().unstack(fill_value=0.0)
    sums = sums.reindex(table["release"].unique())
    sizes = sums.abs().sum().drop(REST, errors="ignore").sort_values(ascending=False, kind="stable")
    shown = sizes.index[sizes > 0.005 * sizes.sum()][:most]
    rest = sums.drop(columns=shown).sum(axis=1)
    return sums[shown].assign(**{REST: rest}) if rest.any() else sums[shown]


def releases_chart(
    table: pd.DataFrame, heading: str, groups: Groups | None = None, most: int = 8
) -> Figure:
    """Draw the nowcast as a line, and under it each release's impacts as stacked bars.

    Args:
        table: Rows in the order of the releases, with a `release`, a `series`, its `impact`, and
            the `nowcast` after the whole release. The line starts from before the first impacts.
        heading: The chart's title.
        groups: Lists of series that share a bar, by the bar's name.
        most: How many series or groups get a colour of their own.
    """
    impacts = stacked_impacts(table, groups, most)
    after = table.groupby("release", sort=False)["nowcast"].last().to_numpy()
    path, places = np.r_[after[0] - impacts.iloc[0].sum(), after], np.arange(len(after) + 1)
    figure, (top, bottom) = panels(["nowcast", "impact of each release"], heading, 1, (9, 2.7))
    top.plot(places, path, "o-", color="black", linewidth=1.4, markersize=4)
    top.margins(y=0.15)
    colours = ["0.7" if x == REST else _COLOURS[place] for place, x in enumerate(impacts)]
    bars = stack_bars(bottom, places[1:], impacts.to_numpy().T, colours)
    step = -(-len(places) // _MOST_TICKS)
    labels = ["before", *(fitted(x, 30) for x in impacts.index)][::step]
    is_tight = len(labels) * (max(map(len, labels)) + 2) > _LETTERS_ACROSS
    top.set_xticks(places[::step], [""] * len(labels))
    bottom.set_xticks(
        places[::step],
        labels,
        parse_math=False,
        rotation=30 if is_tight else 0,
        ha="right" if is_tight else "center",
    )
    for panel in (top, bottom):
        panel.set_xlim(-0.4, len(after) + 0.5)
    if bars:
        legend(figure, bars, list(impacts.columns))
    return figure


def completed_chart(paths: xr.DataArray, ties: Sequence[Tie], periods: int, title: str) -> Figure:
    """Each published figure is drawn as the mean of the rows that it weights, at their middle."""
    check_integer("periods", periods, 2)
    first = max(paths.sizes["time"] - periods, 0)
    figure, (panel,) = panels([""], f"{title}: {BANDS_NOTE}", 1, (9, 3.6))
    draw_bands(panel, 0, np.quantile(paths.values[..., first:], BANDS, axis=(0, 1)))
    shown = [tie for tie in ties if tie.rows[0] >= first]
    middles = [np.average(tie.rows, weights=tie.weights) - first for tie in shown]
    dots = panel.plot(middles, [x.total / x.weights.sum() for x in shown], "o", color="black", ms=3)
    label_periods(panel, list(paths["time"].values[first:]), 8)
    if shown:
        legend(figure, dots, ["published figures, as means of their periods"])
    return figure


def record_chart(
    draws: Float[np.ndarray, "quarter month draw"],
    outcomes: pd.Series,
    titles: Sequence[str],
    heading: str,
) -> Figure:
    """Draw one panel per month of the quarter, all on one scale."""
    figure, axes = panels(titles, f"{heading}: {BANDS_NOTE}", 1, (9, 2.4))
    for place, panel in enumerate(axes):
        quantiles = np.quantile(draws[:, place], BANDS, axis=1)
        draw_bands(panel, 0, quantiles)
        if len(outcomes) == 1:  # A band over one quarter has no width.
            panel.vlines([0, 0], quantiles[:2, 0], quantiles[:2:-1, 0], BLUE, lw=12, alpha=0.2)
        dots = panel.plot(outcomes.to_numpy(), "o", color="black", markersize=3)
        label_periods(panel, outcomes.index, 8)
        if place:
            panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    legend(figure, dots, ["outcome"])
    return figure
