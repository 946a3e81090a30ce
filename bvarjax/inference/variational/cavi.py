"""One round of coordinate ascent, for any independent prior with any covariance that offers it."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.covariance.covariance import Approximation, Errors
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Grid, Panel, Scalar
from bvarjax.kernels.cavi.block import Joint, cavi_block, draw_joint
from bvarjax.kernels.cavi.scan_factors import Marginals, Nodes, cavi_scan, draw_marginals
from bvarjax.kernels.variates.random import Key, split, split_array

# The coefficients' factors.
Coefficients = TypeVar("Coefficients", Marginals, Joint)
Drawn = tuple[Float[Array, "draw regressor series"], Int[Array, "draw regressor series"]]


class CaviState(NamedTuple, Generic[Coefficients]):
    """The approximation. The coefficients are deviations from their prior mean."""

    coefficients: Coefficients
    scales: Any
    covariance: Approximation


class CaviInfo(NamedTuple):
    """What there is to tell of one round."""

    # The evidence lower bound after it, for the data in the sampler's units. It cannot fall.
    elbo: Scalar


class Cavi(eqx.Module, Generic[Coefficients]):
    """It takes its model and data from a Gibbs sweep, and draws that sweep's states."""

    gibbs: GibbsSweep
    # Whether an equation's coefficients are one Gaussian factor, which needs a normal prior.
    joint: eqx.AbstractClassVar[bool]

    @abstractmethod
    def _at(self, deviations: Grid) -> Coefficients:
        """Return factors with all their mass at one point."""

    @abstractmethod
    def _fitted_variance(self, coefficients: Coefficients) -> Panel:
        """Return the variance that the factors give each fitted value."""

    @abstractmethod
    def _update(self, weights: Panel, scores: Panel, mean: Grid, nodes: Nodes) -> Coefficients:
        """Return the best factors, given regressions that are taken around `mean`."""

    @abstractmethod
    def _draw(self, key: Key, coefficients: Coefficients, nodes: Nodes, count: int) -> Drawn:
        """Draw the coefficients, and the components of the prior that they come from."""

    def init(self, state: ChainState) -> CaviState[Coefficients]:
        """Start at a state. The data must be concrete, because they place the priors' nodes."""
        design = self.gibbs.design
        scales = self.gibbs.prior.approximate(design)
        covariance = self.gibbs.covariance.approximate(state.covariance, design.targets)
        return CaviState(self._at(state.beta - self.gibbs.prior_mean()), scales, covariance)

    def errors(self, coefficients: Coefficients) -> Errors:
        mean = self.gibbs.design.residuals(coefficients.mean + self.gibbs.prior_mean())
        observed = self.gibbs.design.observed
        observed = jnp.ones(len(mean)) if observed is None else observed
        return Errors(
            mean, self._fitted_variance(coefficients), observed.astype(mean.dtype)[:, None]
        )

    def step(self, state: CaviState[Coefficients]) -> tuple[CaviState[Coefficients], CaviInfo]:
        """Update every factor once."""
        regressors, old = self.gibbs.design.regressors, state.coefficients
        errors = self.errors(old)
        covariance, scales = state.covariance.ascend(errors), state.scales.ascend(old)
        regressions = covariance.regressions(errors)
        nodes: Nodes = scales.nodes()
        if regressions.root is not None or self.joint:
            shape = (*nodes.variance.shape[:2], old.mean.shape[1])
            nodes = Nodes._make(jnp.broadcast_to(x, shape) for x in nodes)

        def update(_: None, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            new = self._update(weights, scores, *inputs)
            return matmul(regressors, new.mean - inputs[0]), new

        new = regressions.update_equations(None, update, (old.mean, nodes))[1]
        elbo = covariance.bound(self.errors(new)) - new.divergence.sum() + scales.bound()
        return CaviState(new, scales, covariance), CaviInfo(elbo)

    def draw(
        self, key: Key, state: CaviState[Coefficients], like: ChainState, count: int
    ) -> ChainState:
        """Draw `count` states of the Gibbs sweep, on a new first axis."""
        (coefficient_key, key), design = split(key), self.gibbs.design
        coefficients, scales, covariance = state
        beta, nodes = self._draw(coefficient_key, coefficients, scales.nodes(), count)
        prior_keys, covariance_keys = (split_array(part, count) for part in split(key))
        draw_prior = partial(self.gibbs.prior.draw_state, scales=scales, design=design)
        return ChainState(
            beta + self.gibbs.prior_mean(),
            jax.vmap(draw_prior)(prior_keys, nodes),
            lax.map(lambda key: covariance.draw(key, like.covariance), covariance_keys),
        )


class ScanCavi(Cavi[Marginals]):
    """Each coefficient is one factor, together with its own prior variance."""

    joint: ClassVar[bool] = False

    def _at(self, deviations: Grid) -> Marginals:
        return Marginals.at(deviations)

    def _fitted_variance(self, coefficients: Marginals) -> Panel:
        return matmul(self.gibbs.design.regressors**2, coefficients.variance)

    def _update(self, weights: Panel, scores: Panel, mean: Grid, nodes: Nodes) -> Marginals:
        return cavi_scan(self.gibbs.design.regressors, weights, scores, mean, nodes)

    def _draw(self, key: Key, coefficients: Marginals, nodes: Nodes, count: int) -> Drawn:
        return draw_marginals(key, coefficients, nodes, count)


class BlockCavi(Cavi[Joint]):
    """Each equation's coefficients are one Gaussian factor."""

    joint: ClassVar[bool] = True

    def _at(self, deviations: Grid) -> Joint:
        zero, none = jnp.zeros_like(deviations), jnp.zeros_like(self.gibbs.design.targets)
        return Joint(deviations, zero, zero[:1], none, none, zero)

    def _fitted_variance(self, coefficients: Joint) -> Panel:
        return coefficients.fitted_variance

    def _update(self, weights: Panel, scores: Panel, mean: Grid, nodes: Nodes) -> Joint:
        regressors = self.gibbs.design.regressors
        targets = jnp.where(weights > 0, scores / weights, 0) + matmul(regressors, mean)
        new = cavi_block(regressors, targets, weights, jnp.sqrt(nodes.variance[:, 0]))
        return new._replace(divergence=new.divergence - nodes.log_weight.sum(0))

    def _draw(self, key: Key, coefficients: Joint, nodes: Nodes, count: int) -> Drawn:
        beta = draw_joint(key, coefficients, self.gibbs.design.regressors, count)
        return beta, jnp.zeros(beta.shape, jnp.int32)
