"""Simulate the predictive distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from bvarjax.analysis.batches import batches, multiplier
from bvarjax.analysis.nowcast import Plane, condition_shocks
from bvarjax.covariance.base import AnyDraws, Covariance, Draws
from bvarjax.covariance.structure import Serial, Structure
from bvarjax.data.design import Extra, Layout, Values
from bvarjax.data.ties import Tie
from bvarjax.data.treatment import Treatment

Paths = Float[np.ndarray, "draw horizon series"]


@dataclass(frozen=True)
class Origin:
    """Where forecasts start: the fitted data, and the extra regressors of the periods after."""

    layout: Layout
    data: Values
    extra: Extra
    treatment: Treatment | None = None
    # They count rows from the start of the data, and may reach into the ragged rows.
    ties: Sequence[Tie] = ()

    @classmethod
    def of(
        cls, treatment: Treatment, lags: int, extra: pd.DataFrame, ties: Sequence[Tie] = ()
    ) -> "Origin":
        layout = Layout(treatment.values.shape[1], lags, tuple(extra.columns))
        return cls(layout, treatment.values, extra.to_numpy(float), treatment, ties)

    @cached_property
    def shifts(self) -> Values:
        """What the data gain as lags, and then any ragged rows."""
        return np.zeros(self.data.shape) if self.treatment is None else self.treatment.lag_shifts

    def recent(self, draws: Draws, rows: int) -> Float[np.ndarray, "draw row series"]:
        """Return the last rows of the data, with each draw's values for the missing ones."""
        recent = np.tile(self.data[len(self.data) - rows :], (len(multiplier(draws)), 1, 1))
        gaps = np.isnan(recent[0])
        if gaps.any():
            recent[:, gaps] = draws["imputed"][:, -gaps.sum() :]
        return recent

    def plane(self, draws: Draws, back: int, steps: int) -> Plane:
        """Return the ties on so many rows, of which the first `back` are the last of the data.

        The values before those rows stay as they were drawn.
        """
        first = len(self.data) - back
        ties = [tie for tie in self.ties if first <= tie.rows[-1] < first + steps]
        reach = max([0, *(first - tie.rows[0] for tie in ties)])
        weights = np.zeros((len(ties), reach + steps, self.layout.series))
        for place, tie in enumerate(ties):
            weights[place, tie.rows - first + reach, tie.series] = tie.weights
        earlier = np.einsum(
            "dsn,tsn->dt", self.recent(draws, reach + back)[:, :reach], weights[:, :reach]
        )
        return Plane(weights[:, reach:], np.array([tie.total for tie in ties]) - earlier)

    def residuals(self, draws: Draws) -> Float[np.ndarray, "draw time series"]:
        """Return the errors of the last fitted periods, whose extra regressors `extra` must be.

        They are zero before a series has joined the panel.
        """
        layout, count = self.layout, len(self.extra)
        values, shifts = (
            self.recent(draws, count + layout.lags),
            self.shifts[: len(self.data)][-count - layout.lags :],
        )
        extra = np.pad(self.extra, ((0, 1), (0, 0)))
        distinct = values if np.isnan(self.data[-count - layout.lags :]).any() else values[:1]
        regressors = np.stack([layout.design(one + shifts, extra)[:-1] for one in distinct])
        residuals = values[:, layout.lags :] - regressors @ draws["coefficients"].swapaxes(1, 2)
        if self.treatment is None:
            return residuals
        # A change is measured from the last level as it was, and not as it served as a lag.
        residuals += self.treatment.differenced * shifts[layout.lags - 1 : -1]
        return np.where(self.treatment.waiting[-count:], 0, residuals)

    def run(self, draws: Draws, errors: Paths, known: Values | None = None) -> Paths:
        """Run the VAR forward. With `known`, return the fitted values along that path instead."""
        layout, count, coefficients = self.layout, len(errors), multiplier(draws)
        regressors = np.ones((count, layout.regressors))
        shifts = np.pad(self.shifts[len(self.data) - layout.lags :], ((0, errors.shape[1]), (0, 0)))
        lags = self.recent(draws, layout.lags) + shifts[: layout.lags]
        if self.treatment is not None:  # A change starts from the last level as it was.
            errors = (
                errors - self.treatment.differenced * shifts[layout.lags - 1 :][: errors.shape[1]]
            )
        regressors[:, : layout.slopes] = lags[:, ::-1].reshape(count, -1)
        paths = np.empty_like(errors)
        for step in range(errors.shape[1]):
            regressors[:, layout.slopes + 1 :] = self.extra[step]
            paths[:, step] = (coefficients @ regressors[..., None])[..., 0] + errors[:, step]
            regressors[:, layout.series : layout.slopes] = regressors[
                :, : layout.slopes - layout.series
            ]
            newest = paths[:, step] if known is None else known[step]
            regressors[:, : layout.series] = newest + shifts[layout.lags + step]
        return paths


def draw_shocks(
    rng: np.random.Generator,
    draws: Draws,
    covariance: Covariance,
    origin: Origin,
    released: Float[np.ndarray, "ragged series"],
    steps: int,
) -> tuple[Structure, Serial, Paths]:
    """Simulate the volatility and the shocks after the sample, given the released values."""
    structure, serial = covariance.future(rng, draws, steps), covariance.serial_filter(draws, steps)
    shocks, ragged = structure.draw(rng, steps), len(released)
    if ragged:
        fitted = origin.run(draws, np.zeros_like(shocks[:, :ragged]), np.nan_to_num(released))
        law = (draws["coefficients"], origin.layout, structure, serial)
        plane = origin.plane(draws, 0, ragged)
        shocks[:, :ragged] = condition_shocks(rng, *law, released, fitted, plane)
    return structure, serial, shocks


def simulate_forecast(
    rng: np.random.Generator,
    draws: AnyDraws,
    covariance: Covariance,
    origin: Origin,
    released: Float[np.ndarray, "ragged series"],
    horizon: int,
    recent: int,
) -> Float[np.ndarray, "chain draw period series"]:
    """Simulate one future, volatility included, for each draw. Overflow gives inf or NaN.

    The periods are the `recent` last rows of the data, the ragged rows, and then the `horizon`.
    """
    ragged, series = len(released), origin.layout.series
    steps, width = ragged + horizon, ragged * series * (series + np.isnan(released).sum())
    exact = np.pad(released, ((0, horizon), (0, 0)), constant_values=np.nan)
    paths = np.empty((*draws["coefficients"].shape[:2], recent + steps, series))
    with np.errstate(over="ignore", invalid="ignore"):
        for chain, rows, batch in batches(draws, max(width, steps * series)):
            _, serial, shocks = draw_shocks(rng, batch, covariance, origin, released, steps)
            future = origin.run(batch, serial.apply(shocks))
            future = np.where(np.isnan(exact), future, exact)  # They differ only by rounding.
            paths[chain, rows] = np.concatenate([origin.recent(batch, recent), future], axis=1)
    return paths
