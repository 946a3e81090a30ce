"""The variational factors of Cholesky stochastic volatility."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.covariance.approximation import Approximation, Errors
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.cavi.floor import Split
from bvarjax.kernels.cavi.scales import GlobalLocalLaw, ScaleMixture
from bvarjax.kernels.cavi.scan import Marginals, cavi_scan, draw_marginals
from bvarjax.kernels.cavi.sv import SVFactors
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key, split, uniform
from bvarjax.kernels.volatility.sv import SVPrior


class CholeskyApproximation(Approximation):
    """Each free entry of U is one factor with its scale, and each log-variance path is one."""

    upper: Marginals
    scales: ScaleMixture[GlobalLocalLaw]
    volatility: SVFactors
    prior: SVPrior
    floor: Float[Array, " series"] | None

    @property
    def _split(self) -> Split:
        return Split(self.volatility.precision, self.floor)

    def _shocks(self, errors: Errors) -> Panel:
        return errors.mean + matmul(errors.mean, self.upper.mean)

    def _squares(self, errors: Errors) -> Panel:
        spread = matmul(errors.mean**2, self.upper.variance)
        spread += errors.variance + matmul(errors.variance, self.upper.square)
        return self._shocks(errors) ** 2 + spread

    def ascend(self, errors: Errors) -> Self:
        squares = self._split.moving(self._squares(errors))
        volatility = self.volatility.ascend(squares, self.prior, errors.observed)
        weights = errors.observed * Split(volatility.precision, self.floor).weights
        scales = self.scales.ascend(self.upper)
        scores, extra = -weights * self._shocks(errors), matmul(errors.variance.T, weights)
        upper = cavi_scan(errors.mean, weights, scores, self.upper.mean, scales.nodes(), extra)
        return dataclasses.replace(self, upper=upper, scales=scales, volatility=volatility)

    def regressions(self, errors: Errors) -> Regressions:
        """The variances of U's entries add a diagonal matrix to each period's precision."""
        weights = errors.observed * self._split.weights
        identity = jnp.eye(len(self.upper.mean), dtype=weights.dtype)
        root = jnp.hstack([identity + self.upper.mean, identity])
        precisions = jnp.hstack([weights, matmul(weights, self.upper.variance.T)])
        return Regressions.coupled(errors.mean, root, precisions)

    def bound(self, errors: Errors) -> Float[Array, ""]:
        squares, observed = self._squares(errors), errors.observed
        fit = self.volatility.bound(self._split.moving(squares), self.prior, observed).sum()
        fit += (observed * self._split.bound(squares)).sum()
        return fit - self.upper.divergence.sum() + self.scales.bound()

    def draw(self, key: Key, like: Any) -> Any:
        keys, law = split(key, 4), self.scales.law
        (upper,), (node,) = draw_marginals(keys[0], self.upper, self.scales.nodes(), 1)
        state = like._replace(upper=upper, volatility=self.volatility.draw(keys[1]))
        if law is None:
            return state
        (log_global,), a = law.unpack(self.scales.draw(keys[2]))
        log_variance = law.draw_log_variance(uniform(keys[3], node.shape, a.dtype), node, a)
        log_local = jnp.triu(log_variance - log_global, 1)
        return state._replace(log_local=log_local, log_global=log_global)
