"""A Gibbs sweep that also samples the data's missing values."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bvarjax.inference.gibbs import GibbsKernel, GibbsState
from bvarjax.kernels.algebra.linalg import in_widest
from bvarjax.kernels.regression.missing import draw_missing, shift_with_factors
from bvarjax.kernels.regression.weighted import Panel
from bvarjax.kernels.variates.random import Key, split

Values = Float[Array, "period series"]
_MOST_CROWDED = 12


class FilledState(NamedTuple):
    model: GibbsState
    values: Values


class FillingKernel(eqx.Module):
    """Missing values among the first lags are normal, with their series' mean and variance."""

    kernel: GibbsKernel
    start: Values
    cells: tuple[Int[Array, " missing"], Int[Array, " missing"]]
    columns: Int[Array, " incomplete"]
    # The first lags, and the periods that have a missing value or have one as a lag.
    near: Int[Array, " near"]
    missing: Bool[Array, "near incomplete"]
    mean: Float[Array, " incomplete"]
    variance: Float[Array, " incomplete"]
    # The newest periods that lack several values, and which they lack.
    crowded: Int[Array, " crowded"]
    lacking: Bool[Array, "crowded series"]

    @classmethod
    def of(cls, kernel: GibbsKernel, values: np.ndarray, filled: np.ndarray) -> "FillingKernel":
        gaps, lags = np.isnan(values), kernel.design.whole_layout.lags
        columns = np.flatnonzero(gaps.any(axis=0))
        rows, places = np.nonzero(gaps)
        near = np.union1d(np.arange(lags), np.unique(rows)[:, None] + np.arange(lags + 1))
        near = near[near < len(values)]
        crowded = (lags + np.flatnonzero(gaps[lags:].sum(axis=1) > 1))[-_MOST_CROWDED:]
        return cls(
            kernel,
            jnp.asarray(filled),
            (jnp.asarray(rows), jnp.asarray(places)),
            jnp.asarray(columns),
            jnp.asarray(near),
            jnp.asarray(gaps[near][:, columns]),
            jnp.asarray(np.nanmean(values[:, columns], axis=0)),
            jnp.asarray(np.nanvar(values[:, columns], axis=0)),
            jnp.asarray(crowded),
            jnp.asarray(gaps[crowded]),
        )

    @property
    def factorises(self) -> bool:
        return self.kernel.factorises

    def init(self, key: Key) -> FilledState:
        return FilledState(self.kernel.init(key), self.start)

    def dispersed(self, key: Key, state: FilledState) -> FilledState:
        return state._replace(model=self.kernel.dispersed(key, state.model))

    def for_sweep(self, number: Array, state: FilledState) -> FilledState:
        return state._replace(model=self.kernel.for_sweep(number, state.model))

    def step(self, key: Key, state: FilledState) -> tuple[FilledState, dict[str, Array]]:
        keys, layout = split(key, 3), self.kernel.design.whole_layout
        kernel = self.kernel.with_design(self.kernel.design.with_values(state.values))
        model, info = kernel.step(keys[0], state.model)
        slopes = kernel.design.whole(model.coefficients).T[: layout.slopes]
        slopes = slopes.reshape(layout.lags, layout.series, layout.series)
        residuals = kernel.residuals(model.beta, model.own)
        weights, scores, *_ = kernel.covariance.regressions(model.covariance, residuals)
        # Periods far from every gap say nothing about the missing values, and are passed over.
        rows = self.near[layout.lags :] - layout.lags
        state, weights, scores = FilledState(model, state.values), weights[rows], scores[rows]
        if len(self.crowded):
            state, scores = self._shift(keys[2], state, slopes, weights, scores)
        gaps = state.values[: layout.lags, self.columns] - self.mean
        change = draw_missing(
            keys[1], slopes, weights, scores, self.columns, self.missing, 1 / self.variance, gaps
        )
        values = state.values.at[self.near[:, None], self.columns].add(change)
        return state._replace(values=values), info

    def _shift(
        self,
        key: Key,
        state: FilledState,
        slopes: Float[Array, "lag series series"],
        weights: Panel,
        scores: Panel,
    ) -> tuple[FilledState, Panel]:
        """Move the crowded periods' missing values together with their factors."""
        found, lags = self.kernel.covariance.latent(state.model.covariance), len(slopes)
        if found is None:
            return state, scores
        (factors, loadings, precisions), replaced = found
        times, rows = self.crowded - lags, jnp.searchsorted(self.near, self.crowded) - lags
        latent = factors[times], loadings, precisions[times]
        scores, rise, change = in_widest(
            shift_with_factors, key, slopes, weights, scores, latent, rows, self.lacking
        )
        model = state.model._replace(covariance=replaced(factors.at[times].add(rise)))
        return FilledState(model, state.values.at[self.crowded].add(change)), scores

    def record(self, state: FilledState) -> dict[str, Array]:
        return self.kernel.record(state.model) | {"imputed": state.values[self.cells]}
