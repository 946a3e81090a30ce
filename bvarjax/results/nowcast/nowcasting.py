"""What a fit says of values that are not published, and how newer data change that."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bvarjax.analysis.units import Converter
from bvarjax.core.checks import check_choice, listing, one_series
from bvarjax.core.errors import ConvergenceWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.data.frames import as_label, time_labels
from bvarjax.data.sample.releases import with_release
from bvarjax.data.sample.sample import Sample
from bvarjax.data.sample.ties import Tie
from bvarjax.data.time.business import stepped
from bvarjax.data.time.dates import spellings
from bvarjax.results.forecast.quarters import as_published, as_quarters
from bvarjax.results.nowcast.recoded_news import of_recoded, with_given_values
from bvarjax.results.nowcast.updating import Release
from bvarjax.results.views import PosteriorViews

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST = 1000


def _target(sample: Sample, series: str, period: Any) -> Tie:
    """Return the weights on a series' rows that give its figure for a period."""
    history = sample.history
    place, aggregate = history.columns.get_loc(series), sample.aggregates.get(series)
    far = InputError(f"period={period!r} is not near the data, which end in {history.index[-1]}.")
    stamp = spellings(str(period)).get("")
    if (
        aggregate is None
        and stamp
        and stamp.unit == "Q"
        and getattr(history.index, "freqstr", "") == "M"
    ):
        own = Converter(history[series], sample.source).given
        aggregate = as_quarters(own.history, own.source, None)
    if aggregate is None:
        label = as_label(history.index, period)
        rows = stepped(history.index, range(1 - len(history), _LONGEST))
        if label not in rows:
            raise far
        return Tie(place, np.array([rows.get_loc(label)]), np.ones(1), np.nan, str(label))
    label, weights = as_label(aggregate.figures.index, period), aggregate.weights(history.index)
    last = aggregate.last_rows(pd.PeriodIndex([label]), history.index)[0]
    if last > len(history) + _LONGEST:
        raise far
    return Tie(place, last + np.arange(1 - len(weights), 1), weights, np.nan, str(label))


def _rescaled(table: pd.DataFrame, sample: Sample, series: str, units: str) -> pd.DataFrame:
    """Express the nowcast in a unit that depends on the period's own value alone."""
    own = as_published(sample, series).given
    rows = stepped(sample.history.index, range(-100, _LONGEST))
    if series not in sample.aggregates and table.attrs["period"] not in rows.astype(str):
        units = "fitted" if units == "published" else ""
    rates = ["growth", "annualised"]
    allowed = {1: ["levels"], 4: ["levels"], 2: ["change"], 5: rates, 8: rates}.get(own.code, [])
    unit = (
        (own.usual if own.usual in allowed else next(iter(allowed), "fitted"))
        if units == "published"
        else units
    )
    if unit not in ("fitted", *allowed):
        raise InputError(
            f"The news of {series} for that period can be given as {['fitted', *allowed]}. Other "
            "units depend on several periods."
        )
    was, now = table.attrs["before"], table.attrs["after"]
    step = 1e-6 * own.history.std()
    own = replace(own, history=own.history.loc[: own.history.last_valid_index()])
    ends = own.convert(np.array([[was], [now], [now + step]]), 1, unit)[:, 0]
    slope = (
        (ends[1] - ends[0]) / (now - was) if abs(now - was) > step else (ends[2] - ends[1]) / step
    )
    table[["weight", "impact"]] *= slope
    table.attrs |= {"before": float(ends[0]), "after": float(ends[1]), "unit": own.label(unit)}
    return table


class NowcastViews(PosteriorViews):
    """The part of `Fit` that concerns unpublished values and newer data."""

    def _release(self, newer: Any) -> Release:
        sample = with_release(self.sample, self.model.as_fitted(newer, self.sample))
        return Release(self.model, self._draws, self.sample, sample)

    def news(self, newer: Any, series: str, period: Any, *, units: str = "fitted") -> pd.DataFrame:
        """Return what each new or revised value does to the mean nowcast of a series.

        Args:
            newer: The data as they are now, as for `update`.
            series, period: What is nowcast, such as "GDPC1" and "2026Q4".
            units: Those of the nowcast, the weights and the impacts: "fitted", "published", or a
                unit of `Forecast.to_units` that depends on that period's value alone.

        Returns:
            A row per value, with its `series`, `date`, `kind`, `value`, `expected` value,
            `surprise`, `weight` and `impact`. The impacts add up to the change in the nowcast,
            from `attrs["before"]` to `attrs["after"]`.
        """
        return self._news(self._release(newer), series, period, units)

    def _news(self, release: Release, series: str, period: Any, units: str) -> pd.DataFrame:
        check_choice(
            "units", units, ["fitted", "published", "levels", "change", "growth", "annualised"]
        )
        series = one_series(series, self.data.columns)
        target, rng = _target(release.new, series, period), self._generator(None)
        is_recoded = series in self.sample.source.given
        table = of_recoded(release, target, rng) if is_recoded else release.news(target, rng)
        table = with_given_values(table, release)
        table.attrs |= {"series": series, "unit": "as fitted"}
        if marked := [name for name in self._marked if name in {series, *table["series"]}]:
            message = f"Do not rely on these impacts: {listing(marked)} had not converged."
            warn(f"{message} Resume the run, or leave those series out.", ConvergenceWarning)
        return table if units == "fitted" else _rescaled(table, release.new, series, units)

    def completed(self, series: str) -> xr.DataArray:
        """Return a series over the fitted periods, with each draw's values for the missing ones.

        For a quarterly series in a monthly model, those are all its months. Where a series is at
        its bound, they are the shadow values. A series in `modelled` is given as it is modelled.
        """
        series = one_series(series, self.data.columns)
        shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"], 1)
        values, gaps = np.tile(self.data[series].to_numpy(), shape), self.sample.sampled[series]
        if gaps.any():
            own = self.posterior["missing_series"].values == series
            values[..., gaps] = self.posterior["imputed"].isel(missing=own).values
        coords = {axis: self.posterior[axis].values for axis in ("chain", "draw")}
        coords["time"] = time_labels(self.data.index)
        return xr.DataArray(values, coords, tuple(coords), series)

    def plot_completed(self, series: str, periods: int = 60) -> "Figure":
        """Draw the bands of `completed` over the last `periods`, beside the published figures."""
        from bvarjax.report.charts.nowcast_charts import completed_chart

        series, paths, rows = str(series), self.completed(series), self.data.index
        ties = [
            x
            for x in self.sample.ties
            if self.data.columns[x.series] == series and x.rows[-1] < len(rows)
        ]
        label = Converter(self.data[series], self.sample.source).label("fitted")
        return completed_chart(paths, ties, periods, f"{self.sample.source.title(series)}, {label}")
