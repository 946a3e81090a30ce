"""What the priors on the long-run means share."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from bvarjax.core.checks import check_known, is_number, refuse
from bvarjax.core.spec import FrozenTable, Spec, as_listed
from bvarjax.data.layout import Units
from bvarjax.data.sample.knots import Knots
from bvarjax.data.sample.sample import Sample
from bvarjax.data.sample.treatment import Treatment
from bvarjax.observation.stages import Filled, Stage
from bvarjax.regression.design import Design

# The SDs from one end of a 95% interval to the other.
WIDTH = 2 * NormalDist().inv_cdf(0.975)


def as_interval(name: str, given: Any) -> tuple[float, ...]:
    ends = as_listed(given)
    if not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
        refuse(name, given, "two numbers, of which the first is lower")
    return tuple(map(float, ends))


def as_intervals(given: Any, name: str = "intervals") -> FrozenTable:
    if not isinstance(given, Mapping | None):
        refuse(name, given, 'an interval by series, like {"inflation": (1.5, 2.5)}')
    return FrozenTable({str(k): as_interval(f"{name}[{k!r}]", x) for k, x in (given or {}).items()})


class Setting(NamedTuple):
    """The data that a prior on the means is applied to. `regressors` cover the sample's rows."""

    sample: Sample
    treatment: Treatment
    regressors: pd.DataFrame

    @property
    def per_row(self) -> pd.Series:
        """What a mean of each row comes to in a series' own figures, if those are rarer."""
        rows, found = self.sample.data.index, pd.Series(1.0, self.sample.data.columns)
        for name, aggregate in self.sample.aggregates.items():
            span = np.ptp(aggregate.last_rows(aggregate.figures.index[:2], rows))
            is_change = self.treatment.differenced[found.index.get_loc(name)]
            found[name] = aggregate.weights(rows).sum() * (span if is_change else 1)
        return found


class LongRunMeans(Spec):
    """A prior on the means that the series return to. The VAR describes the distances from them."""

    @property
    @abstractmethod
    def _series(self) -> set[str]:
        """The series that it names."""

    @property
    @abstractmethod
    def _regressors(self) -> list[str]:
        """The regressors that enter the means, and not the equations."""

    @abstractmethod
    def without(self, names: Collection[str]) -> Self:
        """Return the prior for data that lack these series."""

    @abstractmethod
    def _knots(self, sample: Sample, treatment: Treatment) -> Knots | None:
        """Return what the analysis needs, unless the stored coefficients say it all."""

    @abstractmethod
    def _posed(
        self, setting: Setting, units: Units, lags: int, places: tuple[int, ...]
    ) -> tuple[Units, Stage, dict[str, Any]]:
        """Return the sampler's units, the stage, and the labels of the axes that it records.

        `places` are those of the intercept and of the `_regressors`, among a draw's parts.
        """

    @abstractmethod
    def _paths(
        self, setting: Setting, posterior: xr.Dataset, rows: slice, series: list[int]
    ) -> Float[np.ndarray, "chain draw #time series"]:
        """Return draws of some series' means in some of the sample's rows."""

    def _describe(self) -> list[str]:
        """Return lines for a fit's summary."""
        return []

    def _with_lags(self, regressors: pd.DataFrame, lags: int) -> pd.DataFrame:
        """Move the `_regressors` to the end, each with its lags, which the VAR then needs."""
        check_known("regressor in `means`", self._regressors, list(regressors))
        lagged = [
            regressors[name].shift(lag).rename(f"{name}.L{lag}" if lag else name)
            for name in self._regressors
            for lag in range(lags + 1)
        ]
        return pd.concat([regressors.drop(columns=self._regressors), *lagged], axis=1)


def less_means(panel: Filled, means: Float[Array, "period series"], design: Design) -> Filled:
    """A differenced series' mean is that of its changes."""
    if design.terms is None:
        return panel - means
    return panel - jnp.where(design.terms.differenced > 0, means.cumsum(axis=0), means)


def lag_effects(
    design: Design, parts: Float[Array, "series part"]
) -> Float[Array, "lag equation series"]:
    """Return what a series' mean in one period adds to the fitted values 0, 1, ... periods on."""
    layout = design.whole_layout
    slopes = design.whole(parts)[:, : layout.slopes].reshape(layout.series, layout.lags, -1)
    by_lag = jnp.vstack([jnp.eye(layout.series, dtype=parts.dtype)[None], -slopes.swapaxes(0, 1)])
    if design.terms is None:
        return by_lag
    # From the lags of the levels to those of the changes.
    changes = jnp.where(design.terms.differenced > 0, by_lag.cumsum(axis=0), by_lag)
    return changes[: design.terms.own_lags + 1]
