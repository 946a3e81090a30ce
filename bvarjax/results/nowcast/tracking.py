"""Follow one nowcast through several releases of data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bvarjax.core.checks import check_known
from bvarjax.core.errors import InputError, naming
from bvarjax.core.spec import as_listed
from bvarjax.results.estimates import Estimates
from bvarjax.results.nowcast.updating import BOUNDED, OTHER

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOISE = "simulation noise"


@dataclass(frozen=True, eq=False, repr=False)
class NowcastTrack:
    """What `track_nowcast` returns.

    Attributes:
        table: A row per release and series, with the series' `impact` and the `nowcast` after the
            whole release. A release's impacts add up to its change in the nowcast.
        before: The nowcast before the first release.
        fit: The fit, updated with every release.
        series, period, unit: What is nowcast.
    """

    table: pd.DataFrame
    before: float
    fit: Estimates
    series: str
    period: str
    unit: str

    @property
    def nowcasts(self) -> pd.Series:
        """The mean nowcast after each release."""
        return self.table.groupby("release", sort=False)["nowcast"].last()

    def plot(
        self, groups: Mapping[str, str | Iterable[str]] | None = None, most: int = 8
    ) -> "Figure":
        """Draw the nowcast as a line, and each release's impacts as stacked bars.

        Args:
            groups: Lists of series that share a bar, such as {"Jobs": ["PAYEMS", "UNRATE"]}.
            most: How many series or groups get a colour of their own. The others are grey.
        """
        from bvarjax.report.charts.nowcast_charts import REST, releases_chart

        for names in groups.values() if isinstance(groups, Mapping) else ():
            check_known("series", as_listed(names), self.fit.data.columns)
        table = self.table.replace({"series": {NOISE: REST, OTHER: REST, BOUNDED: REST}})
        heading = f"{self.fit.sample.source.title(self.series)} in {self.period}, {self.unit}"
        return releases_chart(table, heading, groups, most)

    def __repr__(self) -> str:
        path = self.nowcasts
        return (
            f"The nowcast of {self.series} in {self.period} ({self.unit}) went from "
            f"{self.before:.3g} to {path.iloc[-1]:.3g}, after each release:\n"
            f"{path.rename_axis(None).to_string(float_format='{:.3g}'.format)}"
        )


def _named(releases: Any) -> dict[Any, Any]:
    is_table = hasattr(releases, "shape")
    if is_table or isinstance(releases, str) or not isinstance(releases, Iterable):
        raise InputError("`releases` must be a list or a dict of tables, with the oldest first.")
    named = dict(releases if isinstance(releases, Mapping) else enumerate(releases, 1))
    if not named:
        raise InputError("`releases` is empty. Give one table of newer data or more.")
    return named


def track_nowcast(
    fit: Estimates, releases: Any, series: str, period: Any, *, units: str = "fitted"
) -> NowcastTrack:
    """Update a fit with one release after another, and record what moved a nowcast.

    Each update draws the unpublished values again, which moves the nowcast a little by chance.
    The table gives that part as the series "simulation noise".

    Args:
        fit: The fit before the first release.
        releases: The data as they stood after each release, oldest first: a dict by any labels,
            or a list, whose tables are numbered from 1.
        series, period, units: As for `Fit.news`.
    """
    if not isinstance(fit, Estimates):
        raise InputError(f"`fit` must be what a model's `fit` returns, not {type(fit).__name__}.")
    rows = []
    path: list[float] = []
    for label, newer in _named(releases).items():
        with naming(f"At the release {label}"):
            release = fit._release(newer)
            news, fit = fit._news(release, series, period, units), fit._updated(release)
        before, after = news.attrs["before"], news.attrs["after"]
        path = path or [before]
        impacts = list(news.groupby("series", sort=False)["impact"].sum().items())
        if before != path[-1] or not impacts:
            impacts.append((NOISE, before - path[-1]))
        rows += [(label, name, impact, after) for name, impact in impacts]
        path.append(after)
    table = pd.DataFrame(rows, columns=["release", "series", "impact", "nowcast"])
    return NowcastTrack(table, path[0], fit, series, news.attrs["period"], news.attrs["unit"])
