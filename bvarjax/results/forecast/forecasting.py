"""Forecasts and scenarios of a fit."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.diagnostics import roots
from bvarjax.analysis.forecast.paths import simulate_forecast
from bvarjax.analysis.forecast.predictive import Mixture, predictive_mixtures
from bvarjax.analysis.forecast.scenarios import Conditions, Impact, simulate_scenario
from bvarjax.analysis.structural.identification import Identification
from bvarjax.analysis.units import Converter
from bvarjax.core import limits
from bvarjax.core.checks import check_integer, listing, refuse
from bvarjax.core.errors import DataWarning, ExplosiveWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.covariance.covariance import AnyDraws, Draws
from bvarjax.data.sample.regressors import check_complete
from bvarjax.results.forecast.censoring import censored, ends_at, shadow_ranges
from bvarjax.results.forecast.conditions import Imposed, future_exogenous, read_conditions
from bvarjax.results.forecast.conversion import Units
from bvarjax.results.forecast.forecast import Forecast
from bvarjax.results.forecast.scenario import Scenario
from bvarjax.results.structural.identifying import IdentifyingViews, as_identification
from bvarjax.results.views import Names
from bvarjax.runtime.machine.memory import GB, available_bytes

# A scenario moves the sampled values of so many last rows, or of all that it has conditions on.
_REOPENED_ROWS = 2


class ForecastViews(IdentifyingViews):
    """The part of `Fit` that looks ahead."""

    @property
    @abstractmethod
    def largest_roots(self) -> Float[np.ndarray, " draw"]:
        """The modulus of the largest root of some draws."""

    def _future_regressors(
        self, horizon: int, exogenous: Any = None, units: Units | None = None
    ) -> pd.DataFrame:
        known = future_exogenous(self.sample, horizon, exogenous, units)
        steps = len(self._released) + horizon
        extra = self.model.extra_regressors(
            dataclasses.replace(self.sample, exogenous=known), steps
        )
        check_complete(extra.iloc[-steps:], "Give its future values with `exogenous`.")
        return extra.iloc[-steps:]

    @property
    def _released(self) -> np.ndarray:
        return np.where(self.sample._censored, np.nan, self.sample.history)[len(self.data) :]

    def forecast(
        self,
        horizon: int = 8,
        *,
        conditions: Any = None,
        condition_sd: Any = None,
        condition_units: Units | None = None,
        shocks: Names = None,
        identification: str | Identification = "cholesky",
        exogenous: Any = None,
        exogenous_units: Units | None = None,
        seed: int | None = None,
        warn: bool = True,
    ) -> Forecast:
        """Simulate `horizon` periods after the newest row of the data, once for each draw.

        Args:
            conditions: Paths that series must follow, by series: a number for every horizon, a
                list from horizon 1 with NaN where it is free, or values by date, which may be of
                values still to be released. `Between(low, high)` is a range.
            condition_sd: Makes conditions soft, in the same form: they hold up to normal noise.
            condition_units: The units of the conditions, as for `Forecast.to_units`. By default
                they are those that were fitted.
            shocks: The structural shocks that must bring the conditions about. By default all do.
            identification: How those shocks are told apart, as for `irf`.
            exogenous: Future values of the exogenous series, if the fit was not given them: a
                table, or paths by series as for `conditions`.
            exogenous_units: Their units, like `condition_units`.
            seed: The same seed, by default the fit's, gives the same forecast.
            warn: Whether to check for bands that explosive draws have widened.
        """
        check_integer("horizon", horizon, 1, limits.HORIZON)
        history, source = self.sample.history, self.sample.source
        released, recent = self._released, self.sample.unsettled_rows
        imposed = read_conditions(
            history,
            source,
            horizon,
            conditions,
            condition_sd,
            condition_units,
            1 - recent - len(released),
            self.sample.aggregates,
        )
        if shocks is not None and conditions is None:
            refuse("shocks", shocks, "given with `conditions`")
        size = 8 * (horizon + len(released) + recent) * self.data.shape[1] * (1 + bool(imposed))
        size *= self.settings.chains * self.settings.draws
        if size > available_bytes():
            raise InputError(f"horizon={horizon} needs {size / GB:.1f} GB. Ask for fewer periods.")
        origin = self._origin(self._future_regressors(horizon, exogenous, exogenous_units))
        draws, drivers, impact = self._driving(shocks, identification, seed)
        given = (draws, self.model.covariance, origin, released, horizon, recent)
        forecast = self._labelled(simulate_forecast(self._generator(seed), *given), horizon)
        if imposed:
            law = self._law(imposed, impact)
            paths, chances = simulate_scenario(self._generator(seed), *given, law)
            forecast = self._scenario(forecast, paths, imposed, float(chances.mean()), drivers)
        if warn:
            self._warn_of_wide_bands(forecast)
        return forecast._as_given()

    def _labelled(
        self,
        paths: Float[np.ndarray, "chain draw row series"],
        horizon: int,
        imposed: Sequence[Imposed] = (),
    ) -> Forecast:
        paths = censored(paths, self.sample, horizon)
        for one in imposed:
            place = self.data.columns.get_loc(one.name)
            paths[..., place] = one.held(paths[..., place])
        forecast = Forecast.of(paths, self.sample.history, horizon, self._marked)
        return dataclasses.replace(
            forecast, source=self.sample.source, aggregates=self.sample.aggregates
        )

    def _driving(
        self, shocks: Names, identification: str | Identification, seed: int | None
    ) -> tuple[AnyDraws, list[str], Impact | None]:
        """Return the draws to use, the shocks that may move, and their latest impact."""
        scheme = as_identification(identification)
        if shocks is None:
            return self._draws, [], None
        if not scheme.orthogonal:
            raise InputError(
                "Generalised shocks overlap, so none can move alone. Use another kind."
            )
        drivers, columns = self._columns_of(scheme, shocks)
        found = self._identify(scheme, None, seed)

        def impact(batch: Draws, chain: int, rows: slice) -> Float[np.ndarray, "draw series shock"]:
            return found.impact(found.form.reduced(batch), chain, rows, columns)

        return found.form.draws, drivers, impact

    def _law(self, imposed: list[Imposed], impact: Impact | None) -> Conditions:
        """Decide how far back values that await release may move."""
        earliest, ragged = min(x.earliest for x in imposed), len(self._released)
        if impact and min(x.ends[0] for x in imposed) < 1:
            raise InputError(
                "Chosen `shocks` strike from horizon 1, so they cannot move an earlier value. "
                "Leave out `shocks`, or the conditions on values that await release."
            )
        rows = min(self.sample.unsettled_rows, max(1 - ragged - earliest, _REOPENED_ROWS))
        earlier = self.model.extra_regressors(self.sample, 0).to_numpy(float)[-rows:]
        since = 1 if impact else 1 - ragged - rows
        measures = [x.measure(self.data.columns.get_loc(x.name), since) for x in imposed]
        measures += shadow_ranges(self.sample, 1 - since, imposed[0].horizon)
        return Conditions(measures, earlier if rows and not impact else None, impact)

    def _scenario(
        self,
        baseline: Forecast,
        paths: Float[np.ndarray, "chain draw row series"],
        imposed: list[Imposed],
        plausibility: float,
        drivers: list[str],
    ) -> Forecast:
        forecast, tables, lines = self._labelled(paths, len(baseline.dates), imposed), [], []
        for one in imposed:
            place = self.data.columns.get_loc(one.name)
            tables.append(one.table(baseline.paths.values[..., place]))
            lines += one.describe()
            own = forecast.paths.values[..., place], paths[..., place]
            if caution := one.caution(*own, plausibility):
                warn(caution, DataWarning)
                lines.append(caution)
        which = "such shocks" if drivers else "shocks"
        lines += [f"Only these shocks bring it about: {listing(drivers)}."] * bool(drivers)
        reason = f"{which} at least as large as this needs have a chance of {{}}."
        scenario = Scenario(
            pd.concat(tables, ignore_index=True), plausibility, tuple(lines), reason
        )
        return dataclasses.replace(forecast, baseline=baseline._as_given(), scenario=scenario)

    def predictive_mixtures(
        self, horizons: list[int], series: list[str], simulations: int = 1
    ) -> list[Mixture]:
        """Return each horizon's predictive density, as backtests score it."""
        origin = self._origin(self._future_regressors(max(horizons)))
        columns, rng = [self.data.columns.get_loc(name) for name in series], self._generator(None)
        history, source = self.sample.history, self.sample.source
        finer = {
            x: Converter(history[x], source) for x in series if x not in self.sample.aggregates
        }
        found = predictive_mixtures(
            rng,
            self._draws,
            self.model.covariance,
            origin,
            self._released,
            horizons,
            columns,
            simulations,
            {series.index(name): x for name, x in finer.items() if x.is_recoded},
            self.sample.unsettled_rows,
        )
        pairs = zip(found, horizons, strict=True)
        return [x._replace(ends=ends_at(self.sample, series, horizon)) for x, horizon in pairs]

    def _warn_of_wide_bands(self, forecast: Forecast) -> None:
        wide = self.data.columns[roots.outgrowing(forecast.draws.values, self.sample.known)]
        horizon = len(forecast.dates)
        if len(wide) and roots.can_widen(self.largest_roots, horizon):
            message = (
                f"Explosive draws widen the bands of {listing(wide)} by horizon {horizon}. "
                f"{roots.describe_roots(self.largest_roots)} Forecast fewer periods, model those "
                "series' changes, or use `drop_explosive()`."
            )
            warn(message, ExplosiveWarning)
