"""One Gibbs sweep for any independent prior with any covariance that gives regressions."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bvarjax.covariance.base import GibbsCovariance
from bvarjax.inference.dispersion import disperse
from bvarjax.inference.problem import Problem
from bvarjax.kernels.cluster import cluster_scan, draw_members
from bvarjax.kernels.gaussian import draw_regressions
from bvarjax.kernels.linalg import in_widest, matmul
from bvarjax.kernels.pairing import correlated_orders
from bvarjax.kernels.random import Key, split, uniform
from bvarjax.kernels.regression import Panel, Regressions
from bvarjax.kernels.scan import Grid, Row, ScanResult, collapsed_scan, partners
from bvarjax.priors.base import Design, IndependentPrior

Order = Int[Array, " regressor"]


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
    prior_reads_data: ClassVar[bool] = False

    @property
    def factorises(self) -> bool:
        return self.sampler == "block" or self.covariance.factorises

    def with_design(self, design: Design) -> "GibbsKernel":
        return dataclasses.replace(self, design=design)

    def dispersed(self, key: Key, state: GibbsState) -> GibbsState:
        return disperse(self, key, state)

    def misfit(self, state: GibbsState) -> Float[Array, ""]:
        """Return the sum of the squared standardised shocks."""
        found = self.covariance.regressions(state.covariance, self.residuals(state.beta))
        weights = found.weights if found.precisions is None else found.precisions
        return (found.scores**2 / weights).sum()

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
        keys, design = split(key, 5), self.design
        residuals = self.residuals(state.beta)
        covariance = self.covariance.update(keys[0], state.covariance, residuals, design.observed)
        if self.prior.degenerate:
            return state._replace(covariance=covariance), {}
        prior, deviations, order = state.prior, state.beta - self.prior_mean(), self._order(keys[3])
        if order is not None:
            prior, deviations, covariance, residuals = self._move_cluster(
                keys[4], order, prior, deviations, covariance, residuals
            )
        regressions = self.covariance.regressions(covariance, residuals)
        real = 1 if design.observed is None else design.observed[:, None]
        log_precision = self._log_precision((real * regressions.weights).sum(0) / design.periods)
        if order is None:
            prior, deviations, regressions, info = self._block(
                keys[1], prior, deviations, regressions
            )
        else:
            prior, deviations, regressions, info = self._scan(
                keys[1], order, prior, deviations, regressions, log_precision
            )
        prior, deviations = self.prior.update_shared(
            keys[2], prior, deviations, design, regressions, log_precision
        )
        return GibbsState(deviations + self.prior_mean(), prior, covariance), info

    def _order(self, key: Key) -> Order | None:
        """Choose the order in which this sweep's scans pair the regressors."""
        if self.sampler != "fast":
            return None
        orders = cast(Array, self.design.orders)
        return orders[(uniform(key, (), self.design.targets.dtype) * len(orders)).astype(int)]

    def _log_precision(self, weights: Float[Array, "#regressor series"] | Row) -> Grid:
        """Approximate each coefficient's precision from its equation's mean weight."""
        return jnp.log((self.design.regressors**2).sum(0))[:, None] + jnp.log(weights)

    def _move_cluster(
        self,
        key: Key,
        order: Order,
        state: Any,
        deviations: Grid,
        covariance: Any,
        residuals: Panel,
    ) -> tuple[Any, Grid, Any, Panel]:
        keys, design = split(key, 4), self.design
        found = self.covariance.cluster(keys[0], covariance, residuals)
        if found is None:
            return state, deviations, covariance, residuals
        cluster, shifted = found
        columns, (taking, weights) = cluster.columns, draw_members(keys[1], cluster, order)
        log_precision, old = self._log_precision(weights), deviations[:, columns]
        offer, finish = self.prior.offer_together(keys[2], state, design, columns, log_precision)
        result, shift = in_widest(
            cluster_scan, keys[3], design.regressors, cluster, old, offer, taking, order
        )
        rise = matmul(design.regressors, jnp.column_stack([result.coefficients - old, shift]))
        return (
            finish(result),
            deviations.at[:, columns].set(result.coefficients),
            shifted(rise[:, -1]),
            residuals.at[:, columns].add(-rise[:, :-1]),
        )

    def _scan(
        self,
        key: Key,
        order: Order,
        state: Any,
        deviations: Grid,
        regressions: Regressions,
        log_precision: Grid,
    ) -> tuple[Any, Grid, Regressions, dict[str, Array]]:
        (offer_key, scan_key), design = split(key), self.design
        offer, proposal = self.prior.offer(offer_key, state, design, log_precision)

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            old, offer = inputs
            new = collapsed_scan(key, design.regressors, weights, scores, old, offer, order)
            return (scores - new.scores) / weights, (new.coefficients, new.accepted, new.swapped)

        regressions, (new, accepted, swapped) = regressions.update_equations(
            scan_key, update, (deviations, offer)
        )
        result = ScanResult(new, regressions.scores, accepted, swapped, partners(order))
        info = {"acceptance": accepted.mean(dtype=new.dtype)}
        return self.prior.after_scan(state, proposal, result), new, regressions, info

    def _block(
        self, key: Key, state: Any, deviations: Grid, regressions: Regressions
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
    covariance = cast(GibbsCovariance, problem.covariance)
    return GibbsKernel(prior.as_arrays(), covariance.as_arrays(), design, sampler)
