"""Villani's (2009) prior on the long-run means, and the stage that subtracts them."""

import dataclasses
from collections.abc import Collection, Mapping
from statistics import NormalDist
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from bvarjax.core.checks import check_known, is_number, refuse
from bvarjax.core.spec import TABLE, FrozenTable, Spec, as_listed
from bvarjax.data.layout import Units
from bvarjax.data.sample.sample import Sample
from bvarjax.data.sample.treatment import Treatment
from bvarjax.kernels.algebra.linalg import in_widest, matmul
from bvarjax.kernels.arrays import Numbers
from bvarjax.kernels.regression.means import Means, draw_means
from bvarjax.kernels.variates.random import Key
from bvarjax.observation.stages import Equations, Filled, Recorded, Stage
from bvarjax.regression.design import Design

# The SDs from one end of a 95% interval to the other.
_WIDTH = 2 * NormalDist().inv_cdf(0.975)


def _as_intervals(given: Any, name: str = "intervals") -> FrozenTable:
    if not isinstance(given, Mapping | None):
        refuse(name, given, 'an interval by series, like {"inflation": (1.5, 2.5)}')
    found = {str(series): as_listed(ends) for series, ends in (given or {}).items()}
    for series, ends in found.items():
        are_two = len(ends) == 2 and all(is_number(x) and np.isfinite(x) for x in ends)
        if not (are_two and ends[0] < ends[1]):
            refuse(f"{name}[{series!r}]", ends, "two numbers, of which the first is lower")
    return FrozenTable({series: tuple(map(float, ends)) for series, ends in found.items()})


def _as_effects(given: Any) -> FrozenTable:
    if not isinstance(given, Mapping | None):
        refuse("exogenous", given, 'intervals by regressor, like {"crisis": {"inflation": (4, 6)}}')
    items = (given or {}).items()
    return FrozenTable({str(k): _as_intervals(x, f"exogenous[{k!r}]") for k, x in items})


class SteadyState(Spec):
    """A prior on the means that the series return to. The VAR describes the distances from them.

    Args:
        intervals: A normal prior's 95% interval for each series that you have a view of, in the
            units that are fitted. For a series in `differences`, it is of the mean change. For
            one that is published less often than the rows, it is of its own figures. Any
            other series' prior is centred on its sample mean, with the series' own SD.
        exogenous: Likewise, what one unit of a regressor adds to the means, by its name: an
            exogenous series, one of the `dummies`, or "trend". For a series with no interval, the
            prior is centred on zero, with the series' own SD for the regressor's whole range.
    """

    intervals: FrozenTable = eqx.field(
        default=FrozenTable(), converter=_as_intervals, metadata=TABLE
    )
    exogenous: FrozenTable = eqx.field(default=FrozenTable(), converter=_as_effects, metadata=TABLE)

    @property
    def _series(self) -> set[str]:
        return set(self.intervals).union(*self.exogenous.values())

    def without(self, names: Collection[str]) -> Self:
        """Return the prior for data that lack these series."""

        def kept(intervals: FrozenTable) -> Any:
            return {name: ends for name, ends in intervals.items() if name not in names}

        effects: Any = {name: kept(x) for name, x in self.exogenous.items()}
        return dataclasses.replace(self, intervals=kept(self.intervals), exogenous=effects)

    @staticmethod
    def _per_row(sample: Sample, differenced: Bool[np.ndarray, " series"]) -> pd.Series:
        """Return what a mean of each row comes to in a series' own figures, if those are rarer."""
        rows, found = sample.data.index, pd.Series(1.0, sample.data.columns)
        for name, aggregate in sample.aggregates.items():
            span = np.ptp(aggregate.last_rows(aggregate.figures.index[:2], rows))
            is_change = differenced[found.index.get_loc(name)]
            found[name] = aggregate.weights(rows).sum() * (span if is_change else 1)
        return found

    def _with_lags(self, regressors: pd.DataFrame, lags: int) -> pd.DataFrame:
        """Move the named regressors to the end, each with its lags, which the VAR then needs."""
        check_known("regressor in `means`", self.exogenous, list(regressors))
        lagged = [
            regressors[name].shift(lag).rename(f"{name}.L{lag}" if lag else name)
            for name in self.exogenous
            for lag in range(lags + 1)
        ]
        return pd.concat([regressors.drop(columns=list(self.exogenous)), *lagged], axis=1)

    def _terms(self, regressors: pd.DataFrame) -> Float[np.ndarray, "period term"]:
        named = regressors[list(self.exogenous)].fillna(0).to_numpy(float)
        return np.column_stack([np.ones(len(named)), named])

    def _moments(
        self, sample: Sample, treatment: Treatment, terms: Float[np.ndarray, "period term"]
    ) -> Float[np.ndarray, "2 term series"]:
        """Return the prior means and SDs, in the units of the data's rows."""
        ranges, per_row = (
            np.ptp(terms, axis=0)[:, None],
            self._per_row(sample, treatment.differenced),
        )
        sds = np.nanstd(treatment.ordinary, axis=0, ddof=1) / np.where(ranges > 0, ranges, 1)
        means = np.zeros(sds.shape)
        means[0] = np.nanmean(treatment.ordinary, axis=0)
        for term, intervals in enumerate([self.intervals, *self.exogenous.values()]):
            for name in intervals.keys() & set(sample.data):
                low, high = np.array(intervals[name]) / per_row[name]
                at = term, per_row.index.get_loc(name)
                means[at], sds[at] = (low + high) / 2, (high - low) / _WIDTH
        return np.stack([means, sds])


class SubtractMeans(Stage):
    """Its state is what each term adds to the series' means. The first term is the constant.

    The regression has no intercept and none of the terms. A draw's coefficients on them follow from
    its means and its lags, and are stored, so that the analysis sees an ordinary VAR.
    """

    terms: Float[Numbers, "period term"]
    mean: Float[Numbers, "term series"]
    sd: Float[Numbers, "term series"]
    # Among a draw's parts: the intercept, and then each further term with its lags.
    places: tuple[int, ...] = eqx.field(static=True)

    name: ClassVar[str] = "means"
    dims: ClassVar[dict[str, tuple[str, ...]]] = {"steady_state": ("term", "series")}

    @property
    def factorises(self) -> bool:
        return True

    def padded(self, rows: int) -> "SubtractMeans":
        return dataclasses.replace(self, terms=np.pad(self.terms, ((rows, 0), (0, 0))))

    def init(self, key: Key, values: Any) -> Means:
        return jnp.asarray(self.mean)

    def applied(self, state: Means, panel: Filled, design: Design) -> Filled:
        means = matmul(jnp.asarray(self.terms), state)
        if design.terms is None:
            return panel - means
        return panel - jnp.where(design.terms.differenced > 0, means.cumsum(axis=0), means)

    def _effects(
        self, design: Design, parts: Float[Array, "series part"]
    ) -> tuple[Float[Array, "column equation series"], Int[np.ndarray, " column"]]:
        """Return what a term's means add to the fitted values in each place, and whose it is."""
        layout, count = design.whole_layout, len(self.mean) - 1
        slopes = design.whole(parts)[:, : layout.slopes].reshape(layout.series, layout.lags, -1)
        by_lag = jnp.vstack(
            [jnp.eye(layout.series, dtype=parts.dtype)[None], -slopes.swapaxes(0, 1)]
        )
        if design.terms is not None:  # From the lags of the levels to those of the changes.
            changes = jnp.where(design.terms.differenced > 0, by_lag.cumsum(axis=0), by_lag)
            by_lag = changes[: design.terms.own_lags + 1]
        owners = np.arange(count + 1).repeat([1] + [len(by_lag)] * count)
        return jnp.vstack([by_lag.sum(axis=0)[None], *[by_lag] * count]), owners

    def draw(
        self, key: Key, state: Means, equations: Equations
    ) -> tuple[Means, Float[Array, "time factor"] | None]:
        design, parts, *likelihood = equations
        (effects, owners), order = self._effects(design, parts), design.whole_layout.lags
        lags = np.arange(len(owners)) - owners.searchsorted(owners)
        columns = jnp.asarray(self.terms)[np.arange(order, len(self.terms))[:, None] - lags, owners]
        if design.observed is not None:
            columns *= design.observed[:, None]
        marks = jnp.eye(len(state), dtype=state.dtype)[owners]
        given = (state - self.mean) / self.sd, columns, effects, marks, *likelihood
        change, factors = in_widest(draw_means, key, *given, jnp.asarray(self.sd))
        return state + self.sd * change, factors

    def record(self, state: Means, design: Design, found: Recorded) -> Recorded:
        effects, owners = self._effects(design, found["coefficients"])
        implied = (effects * state[owners, None]).sum(axis=2)
        parts = found["coefficients"].at[:, np.array(self.places)].set(implied.T)
        return {"coefficients": parts, "steady_state": state}

    def restore(self, draws: Mapping[str, Any], units: Units) -> dict[str, Any]:
        centres = (np.arange(len(self.mean)) == 0)[:, None] * units.centre
        return {"steady_state": centres + units.scale * draws["steady_state"]}
