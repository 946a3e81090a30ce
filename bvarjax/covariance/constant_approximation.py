"""The variational factor of a constant covariance, which is inverse-Wishart."""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bvarjax.covariance.approximation import Approximation, Errors
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Square
from bvarjax.kernels.conjugate.posterior import gram_root, log_determinant, log_evidence
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key
from bvarjax.kernels.variates.wishart import inverse_wishart_root


class KnownVariances(Approximation):
    variances: Float[Array, " series"]

    def ascend(self, errors: Errors) -> Self:
        return self

    def regressions(self, errors: Errors) -> Regressions:
        weights = errors.observed / self.variances
        return Regressions(weights, weights * errors.mean)

    def bound(self, errors: Errors) -> Float[Array, ""]:
        squares = (errors.mean**2 + errors.variance) / self.variances
        return -(errors.observed * (jnp.log(2 * math.pi * self.variances) + squares)).sum() / 2

    def draw(self, key: Key, like: Any) -> Any:
        return like


class WishartApproximation(Approximation):
    """The prior is IW(df, diag(scale)), and the factor IW(df + periods, root root')."""

    df: float
    scale: Float[Array, " series"]
    periods: Float[Array, ""]
    root: Square

    def _whitening(self) -> Square:
        """Return W, where the expected precision is W W'."""
        identity = jnp.eye(len(self.root), dtype=self.root.dtype)
        inverse = solve_triangular(self.root, identity, lower=True)
        return jnp.sqrt(self.df + self.periods) * inverse.T

    def ascend(self, errors: Errors) -> Self:
        root = gram_root(errors.mean, self.scale + errors.variance.sum(0))
        return dataclasses.replace(self, periods=errors.observed.sum(), root=root)

    def regressions(self, errors: Errors) -> Regressions:
        ones = jnp.broadcast_to(errors.observed, errors.mean.shape)
        return Regressions.coupled(errors.mean, self._whitening(), ones)

    def bound(self, errors: Errors) -> Float[Array, ""]:
        white, series = self._whitening(), len(self.scale)
        trace = (matmul(errors.mean, white) ** 2).sum()
        trace += ((self.scale + errors.variance.sum(0))[:, None] * white**2).sum()
        before, after = jnp.log(self.scale).sum(), log_determinant(self.root)
        best = log_evidence(self.periods, series, self.df, 0 * after, before, after)
        return best - (trace - series * (self.df + self.periods)) / 2

    def draw(self, key: Key, like: Any) -> Any:
        return like._replace(root=inverse_wishart_root(key, self.df + self.periods, self.root))
