"""Joint Gaussian draws of regression coefficients, equation by equation.

Equation i is targets[:, i] = regressors @ beta + noise, with known precisions weights[:, i] and
the prior beta ~ N(0, diag(scales[:, i])^2). Both forms return beta / scales. Neither divides by
a scale, so a scale that has underflowed to zero leaves a standard normal.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.linalg import (
    draw_canonical,
    draw_canonical_batch,
    map_factorisations,
    matmul,
)
from bvarjax.kernels.variates.random import Key, normal, split

# Up to this many regressors, all the Gram matrices are one product of column pairs and weights.
_FEW = 64


def draw_precision_form(
    key: Key,
    regressors: Float[Array, "time regressor"],
    targets: Float[Array, "time series"],
    weights: Float[Array, "time series"],
    scales: Float[Array, "regressor series"],
) -> Float[Array, "regressor series"]:
    """Factorise one regressor x regressor precision an equation."""
    count = regressors.shape[1]
    noise = normal(key, scales.shape, scales.dtype)
    shift = scales * matmul(regressors.T, weights * targets)
    identity = jnp.eye(count, dtype=scales.dtype)
    if count <= _FEW:
        pairs = (regressors.T[:, None] * regressors.T).reshape(count * count, len(targets))
        gram = matmul(pairs, weights).reshape(count, count, weights.shape[1])
        precision = gram * scales[:, None] * scales + identity[:, :, None]
        return draw_canonical_batch(precision, shift, noise)

    def draw(weight: Array, scale: Array, shift: Array, noise: Array) -> Array:
        scaled = regressors * scale * jnp.sqrt(weight)[:, None]
        return draw_canonical(matmul(scaled.T, scaled) + identity, shift, noise)

    return map_factorisations(draw, weights.T, scales.T, shift.T, noise.T).T


def draw_observation_form(
    key: Key,
    regressors: Float[Array, "time regressor"],
    targets: Float[Array, "time series"],
    weights: Float[Array, "time series"],
    scales: Float[Array, "regressor series"],
) -> Float[Array, "regressor series"]:
    """Factorise one time x time matrix an equation (Bhattacharya, Chakraborty and Mallick)."""
    prior_key, noise_key = split(key)
    prior = normal(prior_key, scales.shape, scales.dtype)
    roots = jnp.sqrt(weights)
    gap = roots * (targets - matmul(regressors, scales * prior))
    gap -= normal(noise_key, targets.shape, targets.dtype)

    def solve(root: Array, scale: Array, gap: Array) -> Array:
        scaled = regressors * scale * root[:, None]
        system = matmul(scaled, scaled.T) + jnp.eye(len(gap), dtype=gap.dtype)
        return cho_solve((lax.linalg.cholesky(system, symmetrize_input=False), True), gap)

    solution = map_factorisations(solve, roots.T, scales.T, gap.T).T
    return prior + scales * matmul(regressors.T, roots * solution)


def draw_regressions(
    key: Key,
    regressors: Float[Array, "time regressor"],
    targets: Float[Array, "time series"],
    weights: Float[Array, "time series"],
    scales: Float[Array, "regressor series"],
) -> Float[Array, "regressor series"]:
    """Use whichever form factorises the smaller matrix."""
    periods, count = regressors.shape
    form = draw_precision_form if count <= periods else draw_observation_form
    return form(key, regressors, targets, weights, scales)
