"""Updates of a factor model e_t = loadings f_t + noise with known precisions."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.linalg import inverse_root_batch, matmul
from bvarjax.kernels.arrays import Panel, Scalar
from bvarjax.kernels.regression.gaussian import draw_precision_form
from bvarjax.kernels.variates.gamma import log_gamma
from bvarjax.kernels.variates.random import Key, accepts, normal, split

Loadings = Float[Array, "factor series"]
Factors = Float[Array, "time factor"]
PerFactor = Float[Array, " factor"]


def draw_factors(
    key: Key,
    residuals: Float[Array, "time series"],
    weights: Float[Array, "time series"],
    loadings: Loadings,
    log_variance: Factors,
) -> Factors:
    """Draw the factors: each period is a regression of its residuals on the loadings."""
    scales = jnp.exp(log_variance / 2)
    return scales * draw_precision_form(key, loadings.T, residuals.T, weights.T, scales.T).T


def factor_inverse_root(
    loadings: Loadings, weights: Float[Array, "time series"], diagonal: Factors
) -> Float[Array, "factor factor time"]:
    """Return each period's inverse Cholesky factor of the factors' precision, which is
    loadings diag(weights) loadings' + diag(diagonal)."""
    count = len(loadings)
    pairs = (loadings[:, None] * loadings).reshape(count * count, -1)
    gram = matmul(pairs, weights.T).reshape(count, count, -1)
    return inverse_root_batch(gram + jnp.eye(count, dtype=gram.dtype)[..., None] * diagonal.T)


def draw_level_shift(
    key: Key, unit_loadings: Loadings, precision: PerFactor, shift: PerFactor
) -> PerFactor:
    """Deep interweaving: draw d for loadings x exp(d/2), factors x exp(-d/2), log-variances - d.

    That leaves the likelihood alone. The law of d is a log-gamma from the loadings (given in units
    of their prior SDs) times exp(shift d - precision d^2 / 2) from the log-variances. Each part
    serves once as the proposal, so no loading has to be singled out as the pivot.
    """
    keys = split(key, 4)
    half, rate = unit_loadings.shape[1] / 2, (unit_loadings**2).sum(1) / 2
    proposal = log_gamma(keys[0], jnp.full_like(rate, half)) - jnp.log(rate)
    d = jnp.where(accepts(keys[1], proposal * (shift - precision * proposal / 2)), proposal, 0)
    proposal = shift / precision + normal(keys[2], d.shape, d.dtype) * lax.rsqrt(precision)
    gain = half * (proposal - d) - rate * (jnp.exp(proposal) - jnp.exp(d))
    return jnp.where(accepts(keys[3], gain), proposal, d)


def leading_components(key: Key, residuals: Float[Array, "time series"], count: int) -> Factors:
    """Approximate principal components with unit mean square, by a few power steps from noise."""

    def extract(rest: Array, start: Array) -> tuple[Array, Array]:
        def power(_: int, path: Array) -> Array:
            path = matmul(rest, matmul(path, rest)) + 1e-3 * start
            return path * lax.rsqrt(jnp.mean(path * path))

        path = lax.fori_loop(0, 4, power, start)
        return rest - path[:, None] * matmul(path, rest) / len(path), path

    starts = normal(key, (count, len(residuals)), residuals.dtype)
    return lax.scan(extract, residuals, starts)[1].T


def integrated_log_likelihood(
    residuals: Panel, weights: Panel, loadings: Loadings, precisions: Factors
) -> Scalar:
    """Return the residuals' log density with the factors integrated out, up to a constant."""
    root = factor_inverse_root(loadings, weights, precisions)
    explained = (root * matmul(loadings, (weights * residuals).T)).sum(1)
    logs = jnp.log(jnp.where(weights > 0, weights, 1)).sum() + jnp.log(precisions).sum()
    squares = (weights * residuals**2).sum() - (explained**2).sum()
    return (logs - squares) / 2 + jnp.log(jnp.diagonal(root)).sum()
