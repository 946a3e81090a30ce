"""The variational factors of factor stochastic volatility."""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.covariance.approximation import Approximation, Errors
from bvarjax.kernels.algebra.linalg import in_widest, matmul
from bvarjax.kernels.cavi.scales import GlobalLocalLaw, ScaleMixture
from bvarjax.kernels.cavi.scan import Marginals, coordinate_pass, draw_marginals
from bvarjax.kernels.cavi.sv import LevelFactors, Mask, SVFactors
from bvarjax.kernels.cavi.tails import TailFactors
from bvarjax.kernels.factors.updates import Factors, Loadings, factor_inverse_root
from bvarjax.kernels.regression.weighted import Panel, Regressions
from bvarjax.kernels.variates.random import Key, normal, split, uniform
from bvarjax.kernels.volatility.sv import SVPrior


def _pairs(rows: Float[Array, "factor n"]) -> Float[Array, "factor factor n"]:
    return rows[:, None] * rows


def _flat(values: Float[Array, "factor factor n"]) -> Float[Array, "pair n"]:
    return values.reshape(len(values) ** 2, values.shape[2])


def _covariances(root: Float[Array, "factor factor time"]) -> Float[Array, "factor factor time"]:
    return (root[:, :, None] * root[:, None]).sum(0)


def _spread(root: Float[Array, "factor factor time"], loadings: Loadings) -> Panel:
    """Return the variance that the factors' uncertainty gives each fitted value."""
    return matmul(_flat(_covariances(root)).T, _flat(_pairs(loadings)))


class FactorApproximation(Approximation):
    """Each period's factors are one Gaussian, each loading is one factor with its scale, and each
    log-variance path is one."""

    factors: Factors
    # Period t's factors have the covariance root[..., t]' root[..., t]. It is lower triangular.
    root: Float[Array, "factor factor time"]
    loadings: Marginals
    scales: ScaleMixture
    own: SVFactors | LevelFactors
    common: SVFactors | LevelFactors
    tails: TailFactors | None
    prior: SVPrior

    @property
    def _common_prior(self) -> SVPrior:
        return self.prior._replace(mean_variance=0.0)

    @property
    def _factor_squares(self) -> Factors:
        return self.factors**2 + (self.root**2).sum(0).T

    def _weights(self, mask: Mask) -> Panel:
        return mask * self.own.precision * (1 if self.tails is None else self.tails.precision)

    def _noise(self, errors: Errors) -> Panel:
        return errors.mean - matmul(self.factors, self.loadings.mean)

    def _squares(self, errors: Errors) -> Panel:
        """Return the expected squares of the noise."""
        mean, variance = self.loadings.mean, self.loadings.variance
        spread = in_widest(_spread, self.root, mean) + matmul(self._factor_squares, variance)
        return self._noise(errors) ** 2 + errors.variance + spread

    def _update_factors(self, errors: Errors, weights: Panel) -> Self:
        loadings = self.loadings
        diagonal = matmul(loadings.variance, weights.T).T + self.common.precision
        root = factor_inverse_root(loadings.mean, weights, diagonal)
        half = (root * matmul(loadings.mean, (weights * errors.mean).T)).sum(1)
        return dataclasses.replace(self, factors=(root * half[:, None]).sum(0).T, root=root)

    def _rescale(self, mask: Mask) -> Self:
        """Trade size between normal loadings and the factors, which leaves the likelihood alone.

        The loadings become exp(d / 2) times as large. Their update, which comes next, mends their
        variances and their divergence.
        """
        half = self.loadings.mean.shape[1] / 2
        rate = (self.loadings.square / self.scales.variance[:, 0]).sum(1) / 2
        common = self.common
        if isinstance(common, SVFactors):
            precision, shift = common.level_evidence(mask)
            d = jnp.minimum((half + shift - rate) / (precision + rate), 1)
            gain = (half + shift - precision * d / 2) * d - rate * jnp.expm1(d)
            d = jnp.where(gain > 0, d, 0)
            common = common.lowered(d)
        else:
            order, size = half - mask.sum() / 2, (mask * self._factor_squares).sum(0) / 2
            d = jnp.log((order + jnp.sqrt(order * order + 4 * rate * size)) / (2 * rate))
        ratio = jnp.exp(d / 2)
        return dataclasses.replace(
            self,
            factors=self.factors / ratio,
            root=self.root / ratio[:, None],
            loadings=self.loadings._replace(mean=self.loadings.mean * ratio[:, None]),
            common=common,
        )

    def _update_loadings(self, errors: Errors, weights: Panel) -> Self:
        old, scales = self.loadings.mean, self.scales.ascend(self.loadings)
        gram = matmul(_flat(_pairs(self.factors.T) + _covariances(self.root)), weights)
        gram = gram.reshape(len(old), *old.shape)
        gradient = matmul(self.factors.T, weights * errors.mean) - (gram * old).sum(1)
        loadings = coordinate_pass(gram, gradient, old, scales.nodes(), jnp.zeros_like(old))
        return dataclasses.replace(self, loadings=loadings, scales=scales)

    def ascend(self, errors: Errors) -> Self:
        mask = errors.mask
        if len(self.root):
            weights = self._weights(mask)
            self = in_widest(FactorApproximation._update_factors, self, errors, weights)
            self = self._rescale(mask) if self.scales.law is None else self
            self = self._update_loadings(errors, weights)
            common = self.common.ascend(self._factor_squares, self._common_prior, mask)
            self = dataclasses.replace(self, common=common)
        squares, tails = self._squares(errors), self.tails
        if tails is not None:
            tails = tails.ascend(squares * self.own.precision, mask)
            squares *= tails.precision
        own = self.own.ascend(squares, self.prior, mask)
        return dataclasses.replace(self, own=own, tails=tails)

    def regressions(self, errors: Errors) -> Regressions:
        weights = self._weights(errors.mask)
        return Regressions(weights, weights * self._noise(errors))

    def bound(self, errors: Errors) -> Float[Array, ""]:
        mask, squares = errors.mask, self._squares(errors)
        entropy = jnp.log(jnp.diagonal(self.root) * math.sqrt(2 * math.pi * math.e))
        total = (mask * entropy).sum() - self.loadings.divergence.sum() + self.scales.bound()
        if len(self.root):
            total += self.common.bound(self._factor_squares, self._common_prior, mask).sum()
        if self.tails is not None:
            total, squares = total + self.tails.bound(mask).sum(), squares * self.tails.precision
        return total + self.own.bound(squares, self.prior, mask).sum()

    def draw(self, key: Key, like: Any) -> Any:
        keys, law, dtype = split(key, 6), self.scales.law, self.root.dtype
        noise = normal(keys[0], self.root.shape[1:], dtype)
        (loadings,), (node,) = draw_marginals(keys[1], self.loadings, self.scales.nodes(), 1)
        state = like._replace(
            factors=self.factors + (self.root * noise[:, None]).sum(0).T,
            loadings=loadings,
            own=self.own.draw(keys[2]),
            common=self.common.draw(keys[3]),
        )
        if isinstance(law, GlobalLocalLaw):
            a = law.unpack(self.scales.mean)[1]
            logs = law.draw_log_variance(uniform(keys[4], node.shape, dtype), node, a)
            state = state._replace(log_loading_variance=logs)
        if self.tails is None:
            return state
        df, log_mixing = self.tails.draw(keys[5])
        return state._replace(df=df, log_mixing=log_mixing)
