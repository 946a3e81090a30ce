"""One Gibbs sweep for any independent prior with any covariance that gives regressions."""

import dataclasses
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.covariance.base import GibbsCovariance
from bvarjax.inference.problem import Problem
from bvarjax.kernels.gaussian import draw_regressions
from bvarjax.kernels.linalg import matmul
from bvarjax.kernels.pairing import correlated_orders
from bvarjax.kernels.random import Key, split, uniform
from bvarjax.kernels.regression import Panel, Regressions
from bvarjax.kernels.scan import Grid, ScanResult, collapsed_scan, partners
from bvarjax.priors.base import Design, IndependentPrior


class GibbsState(NamedTuple):
    beta: Grid
    prior: Any
    covariance: Any

    @property
    def coefficients(self) -> Float[Array, "series regressor"]:
        return self.beta.mT


@eqx.filter_jit
def with_orders(design: Design) -> Design:
    orders = correlated_orders(jax.random.key(0), design.regressors)
    return dataclasses.replace(design, orders=orders)


class GibbsKernel(eqx.Module):
    """A sweep updates the covariance, then the coefficients and their scales."""

    prior: IndependentPrior
    covariance: GibbsCovariance
    design: Design
    sampler: str = eqx.field(static=True, default="fast")

    def residuals(self, beta: Grid) -> Float[Array, "time series"]:
        return self.design.targets - matmul(self.design.regressors, beta)

    def prior_mean(self) -> Grid | float:
        mean = self.prior.mean(self.design.layout)
        return jnp.asarray(mean, self.design.targets.dtype) if mean.any() else 0.0

    def init(self, key: Key) -> GibbsState:
        """Start the covariance from the residuals of first-order autoregressions."""
        prior_key, covariance_key = split(key)
        layout, targets = self.design.layout, self.design.targets
        lagged = self.design.regressors[:, : layout.series]
        centred = lagged - lagged.mean(axis=0)
        # One extra period in the divisor keeps an exact trend from leaving no residual.
        slope = (centred * targets).mean(axis=0) / centred.var(axis=0, ddof=1)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        beta = jnp.eye(*layout.shape, dtype=targets.dtype) * slope
        beta = beta.at[layout.slopes].set((targets - lagged * slope).mean(axis=0))
        if self.prior.degenerate:
            beta = jnp.zeros_like(beta) + self.prior_mean()
        residuals = self.residuals(beta)
        covariance = self.covariance.init(covariance_key, residuals, self.design.variances)
        return GibbsState(beta, self.prior.init(prior_key, self.design), covariance)

    def step(self, key: Key, state: GibbsState) -> tuple[GibbsState, dict[str, Array]]:
        keys, design = split(key, 3), self.design
        residuals = self.residuals(state.beta)
        covariance = self.covariance.update(keys[0], state.covariance, residuals, design.observed)
        if self.prior.degenerate:
            return state._replace(covariance=covariance), {}
        regressions = self.covariance.regressions(covariance, residuals)
        precision = matmul((design.regressors**2).T, regressions.weights)
        update = self._scan if self.sampler == "fast" else self._block
        prior, deviations, regressions, info = update(
            keys[1], state.prior, state.beta - self.prior_mean(), regressions, precision
        )
        prior, deviations = self.prior.update_shared(
            keys[2], prior, deviations, design, regressions, precision
        )
        return GibbsState(deviations + self.prior_mean(), prior, covariance), info

    def _scan(
        self, key: Key, state: Any, deviations: Grid, regressions: Regressions, precision: Grid
    ) -> tuple[Any, Grid, Regressions, dict[str, Array]]:
        keys, design = split(key, 3), self.design
        offer, proposal = self.prior.offer(keys[0], state, design, precision)
        assert design.orders is not None
        choice = uniform(keys[1], (), precision.dtype) * len(design.orders)
        order = design.orders[choice.astype(int)]

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            old, offer, own = inputs
            new = collapsed_scan(key, design.regressors, weights, scores, old, offer, order, own)
            return (scores - new.scores) / weights, (new.coefficients, new.accepted, new.swapped)

        inputs = (deviations, offer, precision)
        regressions, (new, accepted, swapped) = regressions.update_equations(
            keys[2], update, inputs
        )
        result = ScanResult(new, regressions.scores, accepted, swapped, partners(order))
        info = {"acceptance": accepted.mean(dtype=precision.dtype)}
        return self.prior.after_scan(state, proposal, result), new, regressions, info

    def _block(
        self, key: Key, state: Any, deviations: Grid, regressions: Regressions, precision: Grid
    ) -> tuple[Any, Grid, Regressions, dict[str, Array]]:
        (draw_key, prior_key), regressors = split(key), self.design.regressors

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Grid]:
            old, scales = inputs
            fitted = matmul(regressors, old)
            unit = draw_regressions(key, regressors, scores / weights + fitted, weights, scales)
            return matmul(regressors, unit * scales) - fitted, unit

        scales = jnp.exp(state.log_variance / 2)
        regressions, unit = regressions.update_equations(draw_key, update, (deviations, scales))
        log_size = state.log_variance / 2 + jnp.log(jnp.abs(unit))
        state = self.prior.draw_local(prior_key, state, log_size, self.design)
        return state, unit * scales, regressions, {}

    def moved_on(self, state: GibbsState, steps: Array) -> GibbsState:
        return state._replace(covariance=self.covariance.moved_on(state.covariance, steps))

    def record(self, state: GibbsState) -> dict[str, Array]:
        return {
            "coefficients": state.coefficients,
            **self.prior.record(state.prior, self.design),
            **self.covariance.record(state.covariance),
        }


def gibbs_kernel(problem: Problem, sampler: str) -> GibbsKernel:
    prior = cast(IndependentPrior, problem.prior)
    scans = sampler == "fast" and not prior.degenerate
    design = with_orders(problem.design()) if scans else problem.design()
    return GibbsKernel(prior, cast(GibbsCovariance, problem.covariance), design, sampler)
