"""A labelled forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from bvarjax.analysis.units import YEARLY, Converter
from bvarjax.core.checks import (
    check_choice,
    check_integer,
    check_quantiles,
    chosen,
    listing,
    one_series,
)
from bvarjax.core.errors import DataError, DataWarning, InputError, SamplingError
from bvarjax.core.files import PathLike, write_csv
from bvarjax.core.warn import warn
from bvarjax.data.frames import future_index, time_labels
from bvarjax.data.sample.aggregates import RULES, Aggregate
from bvarjax.data.series.recoding import restored
from bvarjax.data.series.source import Source
from bvarjax.data.series.transforms import Codes
from bvarjax.data.time.business import stepped
from bvarjax.report.long_table import forecast_sheets, summary_columns
from bvarjax.report.marks import marks_note, with_marks
from bvarjax.report.outlook import by_frequency, own_outlooks, series_of
from bvarjax.report.workbook import write_workbook
from bvarjax.results.forecast.cautions import cautions_of
from bvarjax.results.forecast.conversion import Units, convert, requested, with_levels
from bvarjax.results.forecast.events import between, ever
from bvarjax.results.forecast.quarters import aggregated_paths, as_quarters, coarse, coarse_source
from bvarjax.results.forecast.scenario import Scenario
from bvarjax.results.forecast.tilting import Open, tilt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = (0.05, 0.16, 0.5, 0.84, 0.95)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws from the predictive distribution, in the data's units.

    Attributes:
        paths: Axes (chain, draw, horizon, variable). Horizon 0 is the newest row of the data, and
            the paths reach back over the rows that have values still to be released.
        history: The data up to that row.
        unreliable: The series that had not converged when a run until convergence ran out of time.
        source: The series' levels, codes, names and units, as far as the data brought them.
        units: The unit of each series, after `to_units`.
        fitted: The same draws as they were fitted, after `to_units`.
        baseline: For a scenario, the forecast without it, in the same units.
        scenario: For a scenario, what was imposed and how plausible that is.
        notes: What else a reader should know.
        aggregates: The figures of the series that are published less often than the rows.
    """

    paths: xr.DataArray
    history: pd.DataFrame
    unreliable: tuple[str, ...] = ()
    source: Source = field(default_factory=Source)
    units: Mapping[str, str] = field(default_factory=dict)
    fitted: "Forecast | None" = None
    baseline: "Forecast | None" = None
    scenario: Scenario | None = None
    notes: tuple[str, ...] = ()
    aggregates: Mapping[str, Aggregate] = field(default_factory=dict)
    # The arguments of `to_units`, which `aggregated` follows.
    asked: tuple[Units, bool] | None = None
    # The `Future` that it was simulated from, which holds on to the fit.
    _future: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_future": None}

    @classmethod
    def of(
        cls, values: np.ndarray, history: pd.DataFrame, horizon: int, unreliable: Sequence[str] = ()
    ) -> "Forecast":
        """Label paths that end `horizon` periods after the history, and refuse any not finite."""
        steps = np.arange(horizon + 1 - values.shape[2], horizon + 1)
        broken = ~np.isfinite(values).all(axis=(0, 1))
        if broken.any():
            step = broken.any(axis=1).argmax()
            raise SamplingError(
                f"Explosive draws of {listing(history.columns[broken[step]])} overflow at horizon "
                f"{steps[step]}. Ask for fewer periods, or make the series stationary."
            )
        coords = {
            "chain": np.arange(len(values)),
            "draw": np.arange(values.shape[1]),
            "horizon": steps,
            "variable": list(history.columns),
        }
        dates = time_labels(stepped(history.index, steps))
        paths = xr.DataArray(values, coords, tuple(coords), "forecast")
        marked = tuple(name for name in unreliable if name in history)
        return cls(paths.assign_coords(date=("horizon", dates)), history, marked)

    def _as_given(self) -> "Forecast":
        """Return a forecast of the modelled series in the units of the user's own columns.

        The rows of a series that is published less often stay. `aggregated` converts those.
        """
        names = [x for x in self.history if x in self.source.given and x not in self.aggregates]
        if not names:
            return self
        values, history = self.paths.values.copy(), self.history.copy()
        steps = self.paths["horizon"].values
        for name in names:
            own = values[..., history.columns.get_loc(name)]
            own[...] = Converter(self.history[name], self.source).to_given(own, int(steps[0]))
        history[names], source = restored(history[names], self.source)
        paths = Forecast.of(values, history, int(steps[-1])).paths
        return replace(self, paths=paths, history=history, source=source)

    @property
    def draws(self) -> xr.DataArray:
        """Axes (chain, draw, horizon, variable). Horizon 1 is the period after the newest data."""
        return self.paths.sel(horizon=slice(1, None))

    @property
    def nowcast(self) -> xr.DataArray:
        """Like `draws`, for the ragged rows at horizons up to 0. Released values are constant."""
        return self.paths.sel(horizon=slice(None, 0))

    @property
    def dates(self) -> pd.Index:
        """The period of each horizon of `draws`."""
        return future_index(self.history.index, self.draws.sizes["horizon"])

    @cached_property
    def _cautions(self) -> dict[str, list[str]]:
        parts = by_frequency((self.fitted or self).select(series_of(self)))
        return {k: x for y in parts for k, x in cautions_of(y.paths, y.history, y.source).items()}

    @property
    def cautions(self) -> list[str]:
        """Sentences on what is implausible in this forecast. The list is empty if nothing is.

        They name impossible values, medians far outside the history, and means that a few draws
        dominate. They are the same in whatever units the forecast is shown.
        """
        return [sentence for own in self._cautions.values() for sentence in own]

    def mean(self) -> pd.DataFrame:
        """Return the mean of the draws, by date and variable."""
        return pd.DataFrame(self.draws.values.mean(axis=(0, 1)), self.dates, self.history.columns)

    def quantiles(self, levels: Sequence[float] = QUANTILES) -> xr.DataArray:
        """Return quantiles, with the axes (quantile, horizon, variable)."""
        return self.draws.quantile(check_quantiles(levels), ("chain", "draw"), skipna=False)

    def to_frame(
        self, levels: Sequence[float] = QUANTILES, *, nowcast: bool = False
    ) -> pd.DataFrame:
        """Return one row a variable and horizon, with the mean and quantiles such as `q05`.

        With `nowcast`, the rows are the unreleased values of the ragged rows instead. If any series
        is `unreliable`, a last column of that name says which.
        """
        draws, levels = self.nowcast if nowcast else self.draws, check_quantiles(levels)
        horizons, count = draws.shape[2:]
        table = {
            "variable": np.repeat(self.history.columns.to_numpy(), horizons),
            "horizon": np.tile(draws["horizon"].values, count),
            "date": np.tile(draws["date"].values, count),
        } | summary_columns(draws.values, levels)
        frame = with_marks(pd.DataFrame(table), self.unreliable)
        if not nowcast:
            return frame
        unreleased = self.history.tail(horizons).isna().to_numpy().T.ravel()
        return frame[unreleased].reset_index(drop=True)

    def to_csv(
        self, path: PathLike, levels: Sequence[float] = QUANTILES, *, overwrite: bool = False
    ) -> None:
        """Write `to_frame`, after the rows of any values that are nowcast."""
        tables = [self.to_frame(levels, nowcast=True)] if self.nowcast.size else []
        table = pd.concat([*tables, self.to_frame(levels)])
        order = self.history.columns.get_indexer(table["variable"]).argsort(kind="stable")
        write_csv(table.iloc[order], path, overwrite)

    def to_units(self, units: Units, *, yearly: bool = False) -> "Forecast":
        """Convert each draw, joined to the published history and to its own nowcast.

        Args:
            units: One unit for all series, or some by series, which leaves the rest as fitted:
                "fitted", "levels", "change", "growth", "annualised", "year-on-year",
                "calendar-year", "calendar-growth", "calendar-average", or "published" for the unit
                that is usual for each series. Rates are in per cent.
            yearly: Whether to give a figure for each calendar year, as the calendar units do.
                The other units are then averaged over the year.
        """
        base = self.fitted or self
        asked, names = requested(units, list(base.history)), list(base.history.columns)
        finer = [name for name in names if name not in base.aggregates]
        if not finer:
            return base.aggregated().to_units(units, yearly=yearly)
        own = base.select(finer) if base.aggregates else base
        rest = units if isinstance(units, str) else {x: asked[x] for x in finer}
        found = convert(own.paths, own.history, base.source, rest, yearly)
        if found.lost:
            message = f"Left out {listing(found.lost)}. {next(iter(found.lost.values()))}"
            warn(message, DataWarning)
        if found.doubts:
            remedy = "Say what was applied to them with `bvarjax.declare`, and fit those data."
            warn(" ".join([*found.doubts, remedy]), DataWarning)
        return replace(
            Forecast.of(found.values, found.history, found.horizon, base.unreliable),
            source=base.source,
            units=found.units,
            fitted=base,
            baseline=base.baseline
            and base.baseline.select(list(found.units)).to_units(found.units, yearly=yearly),
            scenario=base.scenario,
            notes=(*base.notes, *found.notes),
            aggregates=base.aggregates,
            asked=(units if isinstance(units, str) else asked, yearly),
        )

    def aggregated(self, variables: str | Sequence[str] | None = None) -> "Forecast":
        """Return the forecast of the quarterly series of a monthly model, by quarter.

        Annual series get years. It is in the units that were asked of this forecast, and periods
        that have ended but await release are its `nowcast`.
        """
        base = self.fitted or self
        if not base.aggregates:
            raise InputError("No series of this forecast is published less often than the rest.")
        names = chosen(variables, base.aggregates)
        values, history, horizon = aggregated_paths(
            base.paths, base.history, {x: base.aggregates[x] for x in names}
        )
        found = replace(
            Forecast.of(values, history, horizon, base.unreliable),
            source=coarse_source(base.source, {x: base.aggregates[x] for x in names}),
            baseline=base.baseline and base.baseline.aggregated(names),
            scenario=base.scenario,
        )._as_given()
        if self.asked is None:
            return found
        units, yearly = self.asked
        own = units if isinstance(units, str) else {x: units[x] for x in names}
        return found.to_units(own, yearly=yearly)

    def quarterly(self, variable: str, rule: str | None = None) -> xr.DataArray:
        """Return a monthly forecast's draws by quarter, from the first that is not published.

        The axes are (chain, draw, quarter). A quarterly series has the rule of its model. A monthly
        one has `rule`, by default that of its code, and must be in the units that were fitted.
        """
        base = self.fitted or self
        variable = one_series(variable, base.history.columns)
        if variable in self.aggregates:
            own = self.aggregated(variable)._open(variable)
            periods, values = own.dates, own.draws.reshape(*self.paths.shape[:2], -1)
        else:
            check_choice("rule", rule, [None, *RULES])
            if self.units.get(variable, "fitted") != "fitted":
                raise InputError(f"Take the quarters of {variable} before `to_units`.")
            past, steps = base.history[variable], base.paths["horizon"].values
            found = coarse(as_quarters(past, self.source, rule), past, steps[0], steps[-1])
            periods, values = found.periods, found.of(base.paths.sel(variable=variable).values)
        if periods.freqstr[0] != "Q":
            raise InputError(f"These figures of {variable} are by year. Use `aggregated`.")
        coords = {axis: self.paths[axis].values for axis in ("chain", "draw")}
        coords["quarter"] = time_labels(periods)
        return xr.DataArray(values, coords, tuple(coords), variable)

    def select(self, variables: str | Sequence[str]) -> "Forecast":
        """Return the forecast of only these series, in this order."""
        names = chosen(variables, self.history.columns)
        return replace(
            self,
            paths=self.paths.sel(variable=names),
            history=self.history[names],
            unreliable=tuple(name for name in self.unreliable if name in names),
            units={name: self.units[name] for name in names if self.units},
            fitted=self.fitted and self.fitted.select(names),
            baseline=self.baseline and self.baseline.select(names),
            aggregates={name: x for name, x in self.aggregates.items() if name in names},
        )

    def title(self, variable: str) -> str:
        """Return a series' plain name: the file's description, or ours for a FRED code."""
        return self.source.title(str(variable))

    def unit_label(self, variable: str) -> str:
        """Say in words what a series' numbers are, such as "% change on a year earlier"."""
        base, variable = self.fitted or self, str(variable)
        unit = self.units.get(variable, "fitted")
        label = Converter(base.history[variable], self.source).label(unit)
        is_averaged = self.history.index.dtype != base.history.index.dtype and unit not in YEARLY
        return f"{label}, year's average" if is_averaged else label

    def probability(
        self, variable: str, *, below: float | None = None, above: float | None = None
    ) -> pd.Series:
        """Return the chance, by date, that a series is below one value, above one, or both.

        Periods whose value is still to be released come first.
        """
        inside = self._inside(variable, below, above)
        return pd.Series(inside.mean(axis=0), self._open(variable).dates, name=variable)

    def probability_ever(
        self,
        variable: str,
        *,
        below: float | None = None,
        above: float | None = None,
        periods: int = 1,
    ) -> pd.Series:
        """Return the chance that it has been so by each date, for so many `periods` in a row."""
        happened = ever(self._inside(variable, below, above), periods)
        return pd.Series(happened.mean(axis=0), self._open(variable).dates, name=variable)

    @property
    def _is_judged(self) -> bool:
        return self.scenario is not None and self.scenario.is_judgement

    def adjust(self, adjustments: Any, units: Units | None = None) -> "Forecast":
        """Add judgement to every draw. Other periods and series move as they tend to with it.

        The bands keep their width, and the model's own forecast stays as the `baseline`. Values
        that were imposed on other series stay as they are.

        Args:
            adjustments: The amounts to add by series, written like conditions. Zero holds a value
                where it is, and NaN leaves it free to move.
            units: Their units, as for `to_units`. By default they are this forecast's.
        """
        if (future := (self.fitted or self)._future) is None:
            raise InputError(
                "Only a fit's own forecast can be adjusted, in any units. Adjust it before you "
                "tilt, pool, aggregate or pickle it."
            )
        names, (asked, yearly) = list((self.fitted or self).history), self.asked or ({}, False)
        shown = asked if isinstance(asked, str) else {x: asked[x] for x in names if x in asked}
        own = requested(shown, names) | dict(self.units)
        given = units if isinstance(units, str) else own | dict(units or {})
        found = future.adjusted(adjustments, given).select(names)
        return found.to_units(shown, yearly=yearly) if self.asked else found

    def tilt(self, means: Any = None, quantiles: Any = None, *, seed: int = 0) -> "Forecast":
        """Weight the draws as evenly as possible to match outside figures, such as a survey's.

        The draws are then resampled, so the figures hold up to a small Monte Carlo error.

        Args:
            means: Paths by series, written like conditions, in this forecast's units.
            quantiles: Such paths by probability, as in `{0.1: {"GDPC1": [0.5]}}`.
            seed: For the resampling.
        """
        check_integer("seed", seed, 0)
        rng, base = np.random.default_rng(seed), self.fitted or self
        picks, scenario = tilt(rng, self._open, [*self.history, *self.aggregates], means, quantiles)
        scenario = scenario._after(base.scenario) if base.scenario else scenario

        def tilted(one: Forecast) -> Forecast:
            values = one.paths.values.reshape(-1, *one.paths.shape[2:])[picks]
            paths = one.paths.copy(data=values.reshape(one.paths.shape))
            fitted = one.fitted and tilted(one.fitted)
            # A tilt of an adjusted forecast is a scenario, and that forecast is its baseline.
            baseline = one.baseline if one.baseline and not one._is_judged else one
            told: Any = {"baseline": baseline, "scenario": scenario, "_future": None}
            return replace(one, paths=paths, fitted=fitted, **told)

        return tilted(self)

    def _open(self, variable: str) -> Open:
        """Return the draws of the values that await release, and of the future."""
        variable = one_series(variable, [*self.history, *self.aggregates])
        if variable in self.aggregates:
            return self.aggregated(variable)._open(variable)
        rows = stepped(self.history.index, self.paths["horizon"].values).rename("date")
        unknown = self.history[variable].reindex(rows).isna().to_numpy()
        is_open = np.logical_and.accumulate(unknown[::-1])[::-1]  # An old gap awaits nothing.
        draws = self.paths.sel(variable=variable).values.reshape(-1, len(rows))[:, is_open]
        heading = f"{self.title(variable)} ({self.unit_label(variable)})"
        first = int(is_open.sum()) - len(self.dates)
        return Open(draws, rows[is_open], first, self.units.get(variable, "fitted"), heading)

    def _inside(
        self, variable: str, below: float | None, above: float | None
    ) -> Bool[np.ndarray, "draw date"]:
        return between(self._open(variable).draws, below, above)

    def _given(self, levels: Any, codes: Codes | None) -> "Forecast":
        """Return the fitted forecast of the series that `levels` holds, with those levels."""
        base = self.fitted or self
        names, source = with_levels(base.history, base.source, levels, codes)
        baseline = base.baseline and base.baseline._given(levels, codes)
        return replace(base.select(names), source=source, baseline=baseline, _future=None)

    def in_levels(self, levels: Any, codes: Codes | None = None) -> "Forecast":
        """Like `to_units("levels")`, for data that did not bring their levels along.

        Args:
            levels: The untransformed data, as `read(path, transform=False)` gives them. The
                series that it lacks are left out.
            codes: The transformations, where `levels` does not carry them.
        """
        given = self._given(levels, codes)
        return given.to_units(dict.fromkeys(given.history, "levels"))

    def annualised(self, levels: Any, codes: Codes | None = None) -> "Forecast":
        """Return growth in per cent at an annual, compounded rate, draw by draw.

        It takes the arguments of `in_levels`, and keeps the series with codes 4 to 7.
        """
        given = self._given(levels, codes)
        names = [name for name in given.history if given.source.codes.get(name, 1) >= 4]
        if not names or not isinstance(given.history.index, pd.PeriodIndex):
            raise DataError("Annualised rates need dates, and a series in logs or growth rates.")
        return given.select(names).to_units(dict.fromkeys(names, "annualised"))

    def plot(self, variables: str | Sequence[str] | None = None, *, history: int = 20) -> "Figure":
        """Draw fan charts of `variables`, by default the first twelve, after `history` periods.

        Past values that would flatten a fan are left off its scale, and named under it. A scenario
        is drawn with its baseline, and a quarterly series of a monthly model by quarter.
        """
        from bvarjax.report.charts.fan import fan_charts
        from bvarjax.report.charts.style import noting_cut

        check_integer("history", history, 1)
        names = chosen(variables, series_of(self), default=12)
        figure = fan_charts(own_outlooks(self, names, history))
        return noting_cut(figure, len(names), len(series_of(self))) if variables is None else figure

    def to_excel(
        self, path: PathLike, levels: Sequence[float] = QUANTILES, *, overwrite: bool = False
    ) -> None:
        """Write a workbook with the quantiles, a table by date, and any baseline.

        Values that are nowcast are included. A quarterly series is given by quarter.
        """
        write_workbook(path, forecast_sheets(self, check_quantiles(levels)), overwrite)

    def __repr__(self) -> str:
        chains, draws, _, count = self.draws.shape
        dates = self.dates if len(self.dates) else self.paths["date"].values
        span = f"{dates[0]} to {dates[-1]}"
        text = f"Forecast of {count} series for {span}, from {chains * draws:,} draws"
        told = self.scenario.describe() if self.scenario else []
        return "\n".join([text + marks_note(self.unreliable), *told, *self.notes])
