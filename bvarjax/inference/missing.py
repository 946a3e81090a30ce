"""A Gibbs sweep that also samples the data's missing values."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bvarjax.inference.gibbs import GibbsKernel, GibbsState
from bvarjax.kernels.linalg import matmul
from bvarjax.kernels.missing import draw_missing
from bvarjax.kernels.random import Key, split

Values = Float[Array, "period series"]


class FilledState(NamedTuple):
    model: GibbsState
    values: Values


class FillingKernel(eqx.Module):
    """Missing values among the first lags are normal, with their series' mean and variance."""

    kernel: GibbsKernel
    start: Values
    cells: tuple[Int[Array, " missing"], Int[Array, " missing"]]
    columns: Int[Array, " incomplete"]
    missing: Bool[Array, "period incomplete"]
    mean: Float[Array, " incomplete"]
    variance: Float[Array, " incomplete"]

    @classmethod
    def of(cls, kernel: GibbsKernel, values: np.ndarray, filled: np.ndarray) -> "FillingKernel":
        gaps = np.isnan(values)
        columns = np.flatnonzero(gaps.any(axis=0))
        rows, places = np.nonzero(gaps)
        return cls(
            kernel,
            jnp.asarray(filled),
            (jnp.asarray(rows), jnp.asarray(places)),
            jnp.asarray(columns),
            jnp.asarray(gaps[:, columns]),
            jnp.asarray(np.nanmean(values[:, columns], axis=0)),
            jnp.asarray(np.nanvar(values[:, columns], axis=0)),
        )

    @property
    def factorises(self) -> bool:
        return self.kernel.factorises

    def init(self, key: Key) -> FilledState:
        return FilledState(self.kernel.init(key), self.start)

    def dispersed(self, key: Key, state: FilledState) -> FilledState:
        return state._replace(model=self.kernel.dispersed(key, state.model))

    def step(self, key: Key, state: FilledState) -> tuple[FilledState, dict[str, Array]]:
        model_key, value_key = split(key)
        kernel = self.kernel.with_design(self.kernel.design.with_values(state.values))
        model, info = kernel.step(model_key, state.model)
        design, layout = kernel.design, kernel.design.layout
        residuals = design.targets - matmul(design.regressors, model.beta)
        weights, scores, *_ = kernel.covariance.regressions(model.covariance, residuals)
        slopes = model.beta[: layout.slopes].reshape(layout.lags, layout.series, layout.series)
        gaps = state.values[: layout.lags, self.columns] - self.mean
        change = draw_missing(
            value_key, slopes, weights, scores, self.columns, self.missing, 1 / self.variance, gaps
        )
        return FilledState(model, state.values.at[:, self.columns].add(change)), info

    def record(self, state: FilledState) -> dict[str, Array]:
        return self.kernel.record(state.model) | {"imputed": state.values[self.cells]}
