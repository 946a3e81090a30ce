"""The variational factors of factor stochastic volatility."""

import dataclasses
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bvarjax.covariance.covariance import Approximation, Errors
from bvarjax.covariance.factor_update import ANCHOR_SHARE, FactorLaw, FactorState
from bvarjax.kernels.algebra.linalg import in_widest, matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.cavi import scale_factors
from bvarjax.kernels.cavi.floor_factors import Split
from bvarjax.kernels.cavi.scan_factors import Marginals, coordinate_pass, draw_marginals
from bvarjax.kernels.cavi.sv_factors import LevelFactors, ObservedColumn, SVFactors
from bvarjax.kernels.cavi.tail_factors import TailFactors
from bvarjax.kernels.factors.updates import Factors, Loadings, factor_inverse_root
from bvarjax.kernels.regression.weighted import Regressions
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


class _RowHyperprior(eqx.Module):
    """The law of the global variance of one series' normal-gamma loadings."""

    c: float
    d: float

    def __call__(self, log_global: Array, a: Array) -> Array:
        return scale_factors.inverse_gamma_log_law(log_global, self.c, 2 * self.d / a)


def _loading_scales(
    law: FactorLaw, state: FactorState, targets: Panel
) -> scale_factors.ScaleMixture[scale_factors.GlobalLocalLaw]:
    (count, series), dtype = state.loadings.shape, targets.dtype
    if law.row_shrinkage is None or not count:
        return scale_factors.ScaleMixture.fixed(jnp.full((count, 1), law.loading_variance, dtype))
    signal, (a, c, d) = (np.asarray(targets) ** 2).sum(0), law.row_shrinkage
    size = np.count_nonzero(np.asarray(targets).any(axis=1))
    grid = scale_factors.variance_grid(np.exp(state.own.mean), signal, size, a)
    starts = jnp.full((series, 2), jnp.asarray([math.log(2 * d / (a * c)), math.log(a)], dtype))
    rows = scale_factors.GlobalLocalLaw(jnp.asarray(grid, dtype), starts, _RowHyperprior(c, d))
    return scale_factors.ScaleMixture.global_local(
        rows, np.tile(np.arange(series), (count, 1)), 0.0
    )


class FactorApproximation(Approximation):
    """Each period's factors are one Gaussian, each loading is one factor with its scale, and each
    log-variance path is one."""

    factors: Factors
    # Period t's factors have the covariance root[..., t]' root[..., t]. It is lower triangular.
    root: Float[Array, "factor factor time"]
    loadings: Marginals
    scales: scale_factors.ScaleMixture[scale_factors.GlobalLocalLaw]
    own: SVFactors | LevelFactors
    common: SVFactors | LevelFactors
    tails: TailFactors | None
    prior: SVPrior
    floor: Float[Array, " series"] | None
    # A value that does not count has a normal factor for its noise, which is never stored.
    counted: Bool[Array, "time series"] | None = None
    anchored: Bool[Array, " series"] | None = None

    @classmethod
    def start(cls, law: FactorLaw, state: FactorState, targets: Panel) -> Self:
        periods, count = state.factors.shape
        own, common = (
            (SVFactors if moves else LevelFactors).start(process.mean, periods)
            for moves, process in [
                (law.series_volatility, state.own),
                (law.factor_volatility, state.common),
            ]
        )
        return cls(
            state.factors,
            jnp.zeros((count, count, periods), targets.dtype),
            Marginals.at(state.loadings),
            _loading_scales(law, state, targets),
            own,
            common,
            TailFactors.start(law.df, targets) if law.student else None,
            law.volatility_prior,
            state.floor,
            state.counted,
            state.anchored,
        )

    @property
    def _common_prior(self) -> SVPrior:
        return self.prior._replace(mean_variance=0.0)

    @property
    def _factor_squares(self) -> Factors:
        return self.factors**2 + (self.root**2).sum(0).T

    @property
    def _own_precision(self) -> Panel:
        if self.anchored is None or self.floor is None:
            return self.own.precision
        return jnp.where(self.anchored, 1 / (ANCHOR_SHARE * self.floor), self.own.precision)

    @property
    def _split(self) -> Split:
        mixing = 1 if self.tails is None else self.tails.precision
        return Split(self._own_precision * mixing, self.floor, self.counted)

    def _weights(self, observed: ObservedColumn) -> Panel:
        return observed * self._split.weights * (1 if self.counted is None else self.counted)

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

    def _rescale(self, observed: ObservedColumn) -> Self:
        """Trade size between normal loadings and the factors, which leaves the likelihood alone.

        The loadings become exp(d / 2) times as large. Their update, which comes next, mends their
        variances and their divergence.
        """
        half = self.loadings.mean.shape[1] / 2
        rate = (self.loadings.square / self.scales.variance[:, 0]).sum(1) / 2
        d, common = self.common.traded(half, rate, self._factor_squares, observed)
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
        observed = errors.observed
        if len(self.root):
            weights = self._weights(observed)
            self = in_widest(FactorApproximation._update_factors, self, errors, weights)
            self = self._rescale(observed) if self.scales.law is None else self
            self = self._update_loadings(errors, weights)
            common = self.common.ascend(self._factor_squares, self._common_prior, observed)
            self = dataclasses.replace(self, common=common)
        squares, tails = self._split.moving(self._squares(errors)), self.tails
        if tails is not None:
            tails = tails.ascend(squares * self._own_precision, observed)
            squares *= tails.precision
        own = self.own.ascend(squares, self.prior, observed)
        return dataclasses.replace(self, own=own, tails=tails)

    def regressions(self, errors: Errors) -> Regressions:
        weights = self._weights(errors.observed)
        return Regressions(weights, weights * self._noise(errors))

    def bound(self, errors: Errors) -> Float[Array, ""]:
        observed, squares = errors.observed, self._squares(errors)
        entropy = jnp.log(jnp.diagonal(self.root) * math.sqrt(2 * math.pi * math.e))
        total = (observed * entropy).sum() - self.loadings.divergence.sum() + self.scales.bound()
        total += (observed * self._split.bound(squares)).sum()
        squares = self._split.moving(squares)
        if len(self.root):
            total += self.common.bound(self._factor_squares, self._common_prior, observed).sum()
        if self.tails is not None:
            total = total + self.tails.bound(observed).sum()
            squares = squares * self.tails.precision
        own = self.own.bound(squares, self.prior, observed)
        if self.anchored is not None:
            precision = self._own_precision
            fixed = observed * (jnp.log(precision / (2 * math.pi)) - precision * squares) / 2
            own = jnp.where(self.anchored, fixed.sum(0), own)
        return total + own.sum()

    def draw(self, key: Key, like: FactorState) -> FactorState:
        keys, law, dtype = split(key, 6), self.scales.law, self.root.dtype
        noise = normal(keys[0], self.root.shape[1:], dtype)
        (loadings,), (node,) = draw_marginals(keys[1], self.loadings, self.scales.nodes(), 1)
        state = like._replace(
            factors=self.factors + (self.root * noise[:, None]).sum(0).T,
            loadings=loadings,
            common=self.common.draw(keys[3]),
        ).with_own(self.own.draw(keys[2]))
        if law is not None:
            a = law.unpack(self.scales.mean)[1]
            logs = law.draw_log_variance(uniform(keys[4], node.shape, dtype), node, a)
            state = state._replace(log_loading_variance=logs)
        if self.tails is None:
            return state
        df, log_mixing = self.tails.draw(keys[5])
        return state._replace(df=df, log_mixing=log_mixing)
