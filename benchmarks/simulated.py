"""Sparse VARs with factor stochastic volatility, of any size, and the truth behind them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

PERSISTENCE, INNOVATION_SD = 0.9, 0.25


class Truth(NamedTuple):
    data: pd.DataFrame
    coefficients: np.ndarray
    last_log_variance: np.ndarray
    # The period after the data: its conditional mean, and what happened.
    next_mean: np.ndarray
    next_value: np.ndarray


def sparse_var(series: int, periods: int, lags: int = 1, factors: int = 4, seed: int = 0) -> Truth:
    """Each equation has its own first lag, of 0.2 to 0.5, and two other lags of size 0.1 to 0.2.

    The factors explain about half of the errors' variance, so the regressors are correlated.
    """
    rng, rows = np.random.default_rng(seed), np.arange(series)
    slopes = np.zeros((series, series * lags))
    for _ in range(2):
        sizes = rng.choice([-1, 1], series) * rng.uniform(0.1, 0.2, series)
        slopes[rows, rng.integers(series * lags, size=series)] = sizes
    slopes[rows, rows] = rng.uniform(0.2, 0.5, series)
    loadings = rng.normal(0, factors**-0.5, (series, factors))
    values, logs = np.zeros((100 + periods + 1, series)), [np.zeros(series + factors)]
    for t in range(lags, len(values)):
        logs.append(PERSISTENCE * logs[-1] + INNOVATION_SD * rng.normal(size=series + factors))
        shocks = np.exp(logs[-1] / 2) * rng.normal(size=series + factors)
        mean = slopes @ values[t - lags : t][::-1].ravel()
        values[t] = mean + shocks[:series] + loadings @ shocks[series:]
    data = pd.DataFrame(values[100:-1], columns=[f"y{i + 1}" for i in rows])
    return Truth(data, np.pad(slopes, ((0, 0), (0, 1))), logs[-2][:series], mean, values[-1])


def regional(kinds: int = 40, regions: int = 9, periods: int = 300, seed: int = 0) -> pd.DataFrame:
    """Return monthly growth rates of `kinds` national totals, each with its regional parts.

    The parts are a sparse VAR, and those of a kind share a shock. A total is their weighted sum.
    """
    rng, parts = np.random.default_rng(seed), sparse_var(kinds * regions, periods, seed=seed).data
    values = parts.to_numpy().reshape(periods, kinds, regions) + rng.normal(
        size=(periods, kinds, 1)
    )
    totals = (values * rng.dirichlet(np.full(regions, 4), kinds)).sum(axis=2, keepdims=True)
    places = ["total", *(f"region{i + 1}" for i in range(regions))]
    names = [f"y{kind + 1}_{place}" for kind in range(kinds) for place in places]
    months = pd.period_range("2000-01", periods=periods, freq="M")
    return pd.DataFrame(np.dstack([totals, values]).reshape(periods, -1), months, names)
