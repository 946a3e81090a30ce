"""Forecasts and scenarios of a fit."""

from abc import abstractmethod
from typing import Any

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.diagnostics import roots
from bvarjax.analysis.forecast.predictive import Mixture, predictive_mixtures
from bvarjax.analysis.structural.identification import Identification
from bvarjax.analysis.units import Converter
from bvarjax.core import limits
from bvarjax.core.checks import check_integer, listing, refuse
from bvarjax.core.errors import ExplosiveWarning, InputError
from bvarjax.core.warn import warn
from bvarjax.results.forecast.censoring import ends_at
from bvarjax.results.forecast.conversion import Units
from bvarjax.results.forecast.forecast import Forecast
from bvarjax.results.forecast.future import Conditioning, Future, Judgement
from bvarjax.results.forecast.reading import PathReader, future_exogenous
from bvarjax.results.structural.identifying import IdentifyingViews, as_identification
from bvarjax.results.views import Names
from bvarjax.runtime.machine.memory import GB, available_bytes


class ForecastViews(IdentifyingViews):
    """The part of `Fit` that looks ahead."""

    @property
    @abstractmethod
    def largest_roots(self) -> Float[np.ndarray, " draw"]:
        """The modulus of the largest root of some draws."""

    def _future(
        self,
        horizon: int,
        seed: int | None = None,
        exogenous: Any = None,
        units: Units | None = None,
    ) -> Future:
        return Future(self, horizon, future_exogenous(self.sample, horizon, exogenous, units), seed)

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
        adjustments: Any = None,
        adjustment_units: Units | None = None,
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
            adjustments, adjustment_units: Judgement, as for `Forecast.adjust`. Any conditions are
                then imposed on the adjusted forecast, which is their baseline.
            seed: The same seed, by default the fit's, gives the same forecast.
            warn: Whether to check for bands that explosive draws have widened.
        """
        check_integer("horizon", horizon, 1, limits.HORIZON)
        reading = PathReader.of(self.sample, horizon)
        imposed = reading.conditions(conditions, condition_sd, condition_units)
        if adjustments is None and adjustment_units is not None:
            refuse("adjustment_units", adjustment_units, "given with `adjustments`")
        judged = reading.adjustments(adjustments, adjustment_units)
        if shocks is not None and conditions is None:
            refuse("shocks", shocks, "given with `conditions`")
        scheme = as_identification(identification)
        size = 8 * (horizon + 1 - reading.first) * self.data.shape[1]
        size *= (1 + bool(imposed) + bool(judged)) * self.settings.chains * self.settings.draws
        if size > available_bytes():
            raise InputError(f"horizon={horizon} needs {size / GB:.1f} GB. Ask for fewer periods.")
        future = self._future(horizon, seed, exogenous, exogenous_units)
        future = future.after(Judgement(judged), Conditioning(imposed, shocks, scheme))
        forecast = future.forecast()
        if warn:
            self._warn_of_wide_bands(future)
        return forecast

    def predictive_mixtures(
        self, horizons: list[int], series: list[str], simulations: int = 1
    ) -> list[Mixture]:
        """Return each horizon's predictive density, as backtests score it."""
        future = self._future(max(horizons))
        columns, rng = [self.data.columns.get_loc(name) for name in series], self._generator(None)
        history, source = self.sample.history, self.sample.source
        finer = {
            x: Converter(history[x], source) for x in series if x not in self.sample.aggregates
        }
        found = predictive_mixtures(
            rng,
            self._draws,
            self.model.covariance,
            future.origin,
            future.released,
            horizons,
            columns,
            simulations,
            {series.index(name): x for name, x in finer.items() if x.is_recoded},
            self.sample.unsettled_rows,
        )
        pairs = zip(found, horizons, strict=True)
        return [x._replace(ends=ends_at(self.sample, series, horizon)) for x, horizon in pairs]

    def _warn_of_wide_bands(self, future: Future) -> None:
        horizon = future.horizon
        wide = self.data.columns[roots.outgrowing(future.seen[:, :, -horizon:], self.sample.known)]
        if len(wide) and roots.can_widen(self.largest_roots, horizon):
            message = (
                f"Explosive draws widen the bands of {listing(wide)} by horizon {horizon}. "
                f"{roots.describe_roots(self.largest_roots)} Forecast fewer periods, model those "
                "series' changes, or use `drop_explosive()`."
            )
            warn(message, ExplosiveWarning)
