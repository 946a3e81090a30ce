"""One round of coordinate ascent, for any independent prior with any covariance that offers it."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.covariance.covariance import Approximation, Errors
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Grid, Panel, Scalar
from bvarjax.kernels.cavi.block import Joint, cavi_block, draw_joint
from bvarjax.kernels.cavi.own_factors import OwnFactors, cavi_own
from bvarjax.kernels.cavi.scan_factors import Marginals, Nodes, cavi_scan, draw_marginals
from bvarjax.kernels.regression.own_lags import own_fit
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key, split, split_array

# The coefficients' factors.
Coefficients = TypeVar("Coefficients", Marginals, Joint)
Drawn = tuple[Float[Array, "draw regressor series"], Int[Array, "draw regressor series"]]
# A precision that holds a coefficient at zero.
_HELD = 1e24


class CaviState(NamedTuple, Generic[Coefficients]):
    """The approximation. The coefficients are deviations from their prior mean."""

    coefficients: Coefficients
    scales: Any
    covariance: Approximation
    own: OwnFactors | None = None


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
        own = None if state.own is None else OwnFactors.at(state.own)
        return CaviState(self._at(state.beta - self.gibbs.prior_mean()), scales, covariance, own)

    def errors(self, coefficients: Coefficients, own: OwnFactors | None = None) -> Errors:
        design, variance = self.gibbs.design, self._fitted_variance(coefficients)
        mean = design.residuals(coefficients.mean + self.gibbs.prior_mean(), own and own.mean)
        if own is not None and design.own is not None:
            first = design.regressors[:, : mean.shape[1]], jnp.diagonal(coefficients.variance)
            variance += own.fitted_variance(*first, design.own)
        observed = jnp.ones(len(mean)) if design.observed is None else design.observed
        return Errors(mean, variance, observed.astype(mean.dtype)[:, None])

    def given(self, stages: Mapping[str, Any]) -> Self:
        """Return the round for the panel that these states of the observation's stages lead to."""
        design = self.gibbs.observation.complete(self.gibbs.design, stages)
        return dataclasses.replace(self, gibbs=self.gibbs.with_design(design))

    def _update_own(
        self, regressions: Regressions, others: Any, state: CaviState[Coefficients], nodes: Nodes
    ) -> tuple[Any, OwnFactors]:
        """Put the first own lags among the `others`, whose update has passed over them."""
        design, places = self.gibbs.design, np.arange(others.mean.shape[1])
        assert state.own is not None and design.own is not None
        lags = jnp.concatenate([design.regressors[None, :, : len(places)], design.own])
        old = jnp.vstack([jnp.diagonal(state.coefficients.mean), state.own.mean])
        nodes = Nodes._make(x[places, :, places % x.shape[2]].T for x in nodes)

        def update(_: None, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            first, rest = cavi_own(inputs[0], weights, scores, *inputs[1:])
            return own_fit(inputs[0], jnp.vstack([first.mean, rest.mean]) - inputs[1]), (
                first,
                rest,
            )

        inputs = lags, old, design.own_sds, nodes
        first, own = regressions.update_equations(None, update, inputs)[1]
        is_first = np.eye(*design.layout.shape, dtype=bool)
        return jax.tree.map(partial(jnp.where, is_first), first, others), own

    def step(self, state: CaviState[Coefficients]) -> tuple[CaviState[Coefficients], CaviInfo]:
        """Update every factor once."""
        regressors, old = self.gibbs.design.regressors, state.coefficients
        errors = self.errors(old, state.own)
        covariance, scales = state.covariance.ascend(errors), state.scales.ascend(old)
        regressions = covariance.regressions(errors)
        nodes: Nodes = scales.nodes()
        if regressions.root is not None or self.joint:
            shape = (*nodes.variance.shape[:2], old.mean.shape[1])
            nodes = Nodes._make(jnp.broadcast_to(x, shape) for x in nodes)

        def update(_: None, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            new = self._update(weights, scores, *inputs)
            return matmul(regressors, new.mean - inputs[0]), new

        if (own := state.own) is None:
            new = regressions.update_equations(None, update, (old.mean, nodes))[1]
        else:
            # The scan sees the first own lags as zeros that cannot move.
            is_first = np.eye(*self.gibbs.design.layout.shape, dtype=bool)
            inputs = (
                jnp.where(is_first, 0, old.mean),
                nodes,
                (_HELD * is_first).astype(old.mean.dtype),
            )
            regressions, new = regressions.update_equations(None, update, inputs)
            new, own = self._update_own(regressions, new, state, nodes)
        elbo = covariance.bound(self.errors(new, own)) - new.divergence.sum() + scales.bound()
        elbo -= 0 if own is None else own.divergence.sum()
        return CaviState(new, scales, covariance, own), CaviInfo(elbo)

    def draw(
        self, key: Key, state: CaviState[Coefficients], like: ChainState, count: int
    ) -> ChainState:
        """Draw `count` states of the Gibbs sweep, on a new first axis."""
        (coefficient_key, own_key, key), design = split(key, 3), self.gibbs.design
        coefficients, scales, covariance, own = state
        beta, nodes = self._draw(coefficient_key, coefficients, scales.nodes(), count)
        prior_keys, covariance_keys = (split_array(part, count) for part in split(key))
        draw_prior = partial(self.gibbs.prior.draw_state, scales=scales, design=design)
        return ChainState(
            beta + self.gibbs.prior_mean(),
            jax.vmap(draw_prior)(prior_keys, nodes),
            lax.map(lambda key: covariance.draw(key, like.covariance), covariance_keys),
            own and own.draw(own_key, jnp.diagonal(beta - coefficients.mean, axis1=1, axis2=2)),
        )


class ScanCavi(Cavi[Marginals]):
    """Each coefficient is one factor, together with its own prior variance."""

    joint: ClassVar[bool] = False

    def _at(self, deviations: Grid) -> Marginals:
        return Marginals.at(deviations)

    def _fitted_variance(self, coefficients: Marginals) -> Panel:
        return matmul(self.gibbs.design.regressors**2, coefficients.variance)

    def _update(
        self, weights: Panel, scores: Panel, mean: Grid, nodes: Nodes, extra: Grid | None = None
    ) -> Marginals:
        return cavi_scan(self.gibbs.design.regressors, weights, scores, mean, nodes, extra)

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
