"""Simulate the predictive distribution."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from bvarjax.covariance.base import Covariance, Draws
from bvarjax.data.design import Layout

_BATCH_NUMBERS = 1_000_000


def batches(draws: Draws) -> Iterator[tuple[int, slice, dict[str, np.ndarray]]]:
    """Yield (chain, rows, draws) in batches that stay in the cache, and are never all in memory."""
    chains, count, series, regressors = draws["coefficients"].shape
    size = max(1, _BATCH_NUMBERS // (series * regressors))
    for chain in range(chains):
        for first in range(0, count, size):
            rows = slice(first, first + size)
            yield chain, rows, {name: np.asarray(all[chain, rows]) for name, all in draws.items()}


def iterate(
    coefficients: Float[np.ndarray, "draw series regressor"],
    layout: Layout,
    history: Float[np.ndarray, "period series"],
    errors: Float[np.ndarray, "draw horizon series"],
) -> Float[np.ndarray, "draw horizon series"]:
    """Run the VAR forward from the end of `history`."""
    regressors = np.tile(layout.design(history[-layout.lags :]), (len(errors), 1))
    paths = np.empty_like(errors)
    for step in range(errors.shape[1]):
        paths[:, step] = (coefficients @ regressors[..., None])[..., 0] + errors[:, step]
        older = regressors[:, : layout.slopes - layout.series]
        regressors[:, : layout.slopes] = np.hstack([paths[:, step], older])
    return paths


def simulate_forecast(
    rng: np.random.Generator,
    draws: Draws,
    covariance: Covariance,
    layout: Layout,
    history: Float[np.ndarray, "period series"],
    horizon: int,
) -> Float[np.ndarray, "chain draw horizon series"]:
    """Simulate one future, volatility included, for each draw. Overflow gives inf or NaN."""
    paths = np.empty((*draws["coefficients"].shape[:2], horizon, layout.series))
    with np.errstate(over="ignore", invalid="ignore"):
        for chain, rows, batch in batches(draws):
            errors = covariance.simulate(rng, batch, horizon)
            paths[chain, rows] = iterate(batch["coefficients"], layout, history, errors)
    return paths
