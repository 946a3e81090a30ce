"""One round of coordinate ascent, for any independent prior with any covariance that offers it."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bvarjax.covariance.approximation import Approximation, Errors
from bvarjax.inference.gibbs import GibbsKernel, GibbsState
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.cavi.block import Joint, cavi_block, draw_joint
from bvarjax.kernels.cavi.scan import Marginals, Nodes, cavi_scan, draw_marginals
from bvarjax.kernels.regression.weighted import Panel
from bvarjax.kernels.variates.random import Key, split, split_array


class Factors(NamedTuple):
    """The approximation. The coefficients are deviations from their prior mean."""

    coefficients: Marginals | Joint
    scales: Any
    covariance: Approximation


class CaviKernel(eqx.Module):
    """It takes its model and data from a Gibbs kernel, and draws that kernel's states."""

    gibbs: GibbsKernel
    # Whether an equation's coefficients are one Gaussian factor, which needs a normal prior.
    joint: bool = eqx.field(static=True)

    def init(self, state: GibbsState) -> Factors:
        """Start at a state. The data must be concrete, because they place the priors' nodes."""
        design = self.gibbs.design
        scales = self.gibbs.prior.approximate(design)
        covariance = self.gibbs.covariance.approximate(state.covariance, design.targets)
        return Factors(self._point(state), scales, covariance)

    def _point(self, state: GibbsState) -> Marginals | Joint:
        point = Marginals.at(state.beta - self.gibbs.prior_mean())
        if not self.joint:
            return point
        zero, none = point.variance, jnp.zeros_like(self.gibbs.design.targets)
        return Joint(point.mean, zero, zero[:1], none, none, zero)

    def errors(self, coefficients: Marginals | Joint) -> Errors:
        design = self.gibbs.design
        mean = self.gibbs.residuals(coefficients.mean + self.gibbs.prior_mean())
        if isinstance(coefficients, Joint):
            variance = coefficients.fitted_variance
        else:
            variance = matmul(design.regressors**2, coefficients.variance)
        real = jnp.ones(len(mean)) if design.observed is None else design.observed
        return Errors(mean, variance, real.astype(mean.dtype)[:, None])

    def step(self, factors: Factors) -> tuple[Factors, Float[Array, ""]]:
        """Update every factor once, and return the ELBO then. It cannot fall."""
        regressors, old = self.gibbs.design.regressors, factors.coefficients
        errors = self.errors(old)
        covariance, scales = factors.covariance.ascend(errors), factors.scales.ascend(old)
        regressions, nodes = covariance.regressions(errors), scales.nodes()
        if regressions.root is not None or self.joint:
            shape = (*nodes.variance.shape[:2], old.mean.shape[1])
            nodes = Nodes._make(jnp.broadcast_to(x, shape) for x in nodes)

        def update(_: None, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            mean, nodes = inputs
            if self.joint:
                targets = jnp.where(weights > 0, scores / weights, 0) + matmul(regressors, mean)
                new: Any = cavi_block(regressors, targets, weights, jnp.sqrt(nodes.variance[:, 0]))
                new = new._replace(divergence=new.divergence - nodes.log_weight.sum(0))
            else:
                new = cavi_scan(regressors, weights, scores, mean, nodes)
            return matmul(regressors, new.mean - mean), new

        new = regressions.update_equations(None, update, (old.mean, nodes))[1]
        elbo = covariance.bound(self.errors(new)) - new.divergence.sum() + scales.bound()
        return Factors(new, scales, covariance), elbo

    def draw(self, key: Key, factors: Factors, like: GibbsState, count: int) -> GibbsState:
        """Draw `count` states, on a new first axis."""
        (coefficient_key, key), design = split(key), self.gibbs.design
        coefficients, scales, covariance = factors
        if isinstance(coefficients, Joint):
            beta = draw_joint(coefficient_key, coefficients, design.regressors, count)
            nodes = jnp.zeros(beta.shape, jnp.int32)
        else:
            beta, nodes = draw_marginals(coefficient_key, coefficients, scales.nodes(), count)
        prior_keys, covariance_keys = (split_array(part, count) for part in split(key))
        draw_prior = partial(self.gibbs.prior.draw_state, scales=scales, design=design)
        return GibbsState(
            beta + self.gibbs.prior_mean(),
            jax.vmap(draw_prior)(prior_keys, nodes),
            lax.map(lambda key: covariance.draw(key, like.covariance), covariance_keys),
        )
