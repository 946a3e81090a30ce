"""One Gibbs sweep for any independent prior with any covariance that gives regressions."""

import dataclasses
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.covariance.base import GibbsCovariance
from bvarjax.data.design import Layout
from bvarjax.inference.mcmc import Problem, sample_chains
from bvarjax.inference.settings import Sampled, Settings
from bvarjax.kernels.gaussian import draw_regressions
from bvarjax.kernels.linalg import matmul
from bvarjax.kernels.pairing import correlated_orders
from bvarjax.kernels.random import Key, split, uniform
from bvarjax.kernels.regression import Regressions
from bvarjax.kernels.scan import Grid, collapsed_scan
from bvarjax.priors.base import Design, IndependentPrior


class GibbsState(NamedTuple):
    beta: Grid
    prior: Any
    covariance: Any

    @property
    def coefficients(self) -> Float[Array, "series regressor"]:
        return self.beta.mT


@eqx.filter_jit
def make_design(
    targets: Float[Array, "time series"], regressors: Float[Array, "time regressor"], layout: Layout
) -> Design:
    return Design(targets, regressors, correlated_orders(jax.random.key(0), regressors), layout)


class GibbsKernel(eqx.Module):
    """A sweep updates the covariance, then the coefficients and their scales."""

    prior: IndependentPrior
    covariance: GibbsCovariance
    design: Design
    sampler: str = eqx.field(static=True, default="fast")

    def _residuals(self, beta: Grid) -> Float[Array, "time series"]:
        return self.design.targets - matmul(self.design.regressors, beta)

    def _mean(self) -> Grid:
        return jnp.asarray(self.prior.mean(self.design.layout), self.design.targets.dtype)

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
        covariance = self.covariance.init(covariance_key, self._residuals(beta))
        return GibbsState(beta, self.prior.init(prior_key, self.design), covariance)

    def step(self, key: Key, state: GibbsState) -> tuple[GibbsState, dict[str, Array]]:
        covariance_key, coefficient_key = split(key)
        residuals = self._residuals(state.beta)
        covariance = self.covariance.update(covariance_key, state.covariance, residuals)
        regressions = self.covariance.regressions(covariance, residuals)
        update = self._scan if self.sampler == "fast" else self._block
        prior, deviations, info = update(
            coefficient_key, state.prior, state.beta - self._mean(), regressions
        )
        return GibbsState(deviations + self._mean(), prior, covariance), info

    def _scan(
        self, key: Key, state: Any, deviations: Grid, regressions: Regressions
    ) -> tuple[Any, Grid, dict[str, Array]]:
        keys, design = split(key, 4), self.design
        precision = matmul((design.regressors**2).T, regressions.weights)
        offer, proposal = self.prior.offer(keys[0], state, design, precision)
        order = design.orders[
            (uniform(keys[1], (), precision.dtype) * len(design.orders)).astype(int)
        ]
        result = collapsed_scan(
            keys[2], design.regressors, *regressions, deviations, offer, order, precision
        )
        regressions = regressions._replace(scores=result.scores)
        state, deviations = self.prior.after_scan(
            keys[3], state, proposal, result, design, regressions, precision
        )
        return state, deviations, {"acceptance": result.accepted.mean(dtype=precision.dtype)}

    def _block(
        self, key: Key, state: Any, deviations: Grid, regressions: Regressions
    ) -> tuple[Any, Grid, dict[str, Array]]:
        draw_key, prior_key = split(key)
        regressors, (weights, scores) = self.design.regressors, regressions
        targets = scores / weights + matmul(regressors, deviations)
        scales = jnp.exp(state.log_variance / 2)
        unit = draw_regressions(draw_key, regressors, targets, weights, scales)
        log_size = state.log_variance / 2 + jnp.log(jnp.abs(unit))
        return self.prior.update(prior_key, state, log_size, self.design), unit * scales, {}

    def record(self, state: GibbsState) -> dict[str, Array]:
        return {
            "coefficients": state.coefficients,
            **self.prior.record(state.prior, self.design),
            **self.covariance.record(state.covariance),
        }


def gibbs_kernel(problem: Problem, sampler: str) -> GibbsKernel:
    prior = cast(IndependentPrior, problem.prior)
    design = make_design(
        jnp.asarray(problem.targets), jnp.asarray(problem.regressors), problem.layout
    )
    return GibbsKernel(prior, cast(GibbsCovariance, problem.covariance), design, sampler)


def run_gibbs(problem: Problem, settings: Settings) -> Sampled:
    sampler = settings.sampler
    if sampler == "auto":
        sampler = cast(IndependentPrior, problem.prior).default_sampler(problem.layout)
    settings = dataclasses.replace(settings, method="gibbs", sampler=sampler)
    return sample_chains(lambda: gibbs_kernel(problem, sampler), problem, settings)
