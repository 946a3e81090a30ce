"""Simulate the predictive distribution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.nowcast import condition_shocks
from bvarjax.covariance.base import Covariance, Draws
from bvarjax.data.design import Extra, Layout, Values

_BATCH_NUMBERS = 1_000_000
Paths = Float[np.ndarray, "draw horizon series"]


def batches(draws: Draws, width: int = 1) -> Iterator[tuple[int, slice, dict[str, np.ndarray]]]:
    """Yield (chain, rows, draws) in batches that stay in the cache, and are never all in memory.

    `width` is the size of the caller's own arrays for one draw.
    """
    chains, count, series, regressors = draws["coefficients"].shape
    size = max(1, _BATCH_NUMBERS // max(series * regressors, width))
    for chain in range(chains):
        for first in range(0, count, size):
            rows = slice(first, first + size)
            yield chain, rows, {name: np.asarray(all[chain, rows]) for name, all in draws.items()}


@dataclass(frozen=True)
class Origin:
    """Where forecasts start: the fitted data, and the extra regressors of the periods after."""

    layout: Layout
    data: Values
    extra: Extra

    def recent(self, draws: Draws, rows: int) -> Float[np.ndarray, "draw row series"]:
        """Return the last rows of the data, with each draw's values for the missing ones."""
        recent = np.tile(self.data[len(self.data) - rows :], (len(draws["coefficients"]), 1, 1))
        gaps = np.isnan(recent[0])
        if gaps.any():
            recent[:, gaps] = draws["imputed"][:, -gaps.sum() :]
        return recent

    def run(self, draws: Draws, errors: Paths, known: Values | None = None) -> Paths:
        """Run the VAR forward. With `known`, return the fitted values along that path instead."""
        layout, count = self.layout, len(errors)
        regressors = np.ones((count, layout.regressors))
        regressors[:, : layout.slopes] = self.recent(draws, layout.lags)[:, ::-1].reshape(count, -1)
        paths = np.empty_like(errors)
        for step in range(errors.shape[1]):
            regressors[:, layout.slopes + 1 :] = self.extra[step]
            paths[:, step] = (draws["coefficients"] @ regressors[..., None])[..., 0] + errors[
                :, step
            ]
            regressors[:, layout.series : layout.slopes] = regressors[
                :, : layout.slopes - layout.series
            ]
            regressors[:, : layout.series] = paths[:, step] if known is None else known[step]
        return paths


def simulate_forecast(
    rng: np.random.Generator,
    draws: Draws,
    covariance: Covariance,
    origin: Origin,
    released: Float[np.ndarray, "ragged series"],
    horizon: int,
    recent: int,
) -> Float[np.ndarray, "chain draw period series"]:
    """Simulate one future, volatility included, for each draw. Overflow gives inf or NaN.

    The periods are the `recent` last rows of the data, the ragged rows, and then the `horizon`.
    """
    ragged, series, seen = len(released), origin.layout.series, ~np.isnan(released)
    steps = ragged + horizon
    paths = np.empty((*draws["coefficients"].shape[:2], recent + steps, series))
    width = max(ragged * series * (series + (~seen).sum()), steps * max(steps, series))
    with np.errstate(over="ignore", invalid="ignore"):
        for chain, rows, batch in batches(draws, width):
            structure, serial = (
                covariance.future(rng, batch, steps),
                covariance.serial_filter(batch, steps),
            )
            shocks = structure.draw(rng, steps)
            if ragged:
                fitted = origin.run(
                    batch, np.zeros_like(shocks[:, :ragged]), np.nan_to_num(released)
                )
                shocks[:, :ragged] = condition_shocks(
                    rng, batch["coefficients"], origin.layout, structure, serial, released, fitted
                )
            future = origin.run(batch, serial.apply(shocks))
            future[:, :ragged][:, seen] = released[seen]
            paths[chain, rows] = np.concatenate([origin.recent(batch, recent), future], axis=1)
    return paths
