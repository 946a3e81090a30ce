"""Draw a VAR's missing values, given independent errors with known precisions.

A missing value enters its own equation, and every equation of the next `lags` periods. So one
series' values have a banded precision, and are drawn jointly: a late start mixes as one block.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bvarjax.kernels.algebra.banded import banded_cholesky, banded_solve
from bvarjax.kernels.algebra.fusion import isolated
from bvarjax.kernels.algebra.linalg import draw_canonical_batch, matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.variates.random import Key, normal

Paths = Float[Array, "period incomplete"]


def draw_missing(
    key: Key,
    slopes: Float[Array, "lag series series"],
    weights: Panel,
    scores: Panel,
    columns: Int[Array, " incomplete"],
    missing: Bool[Array, "period incomplete"],
    start_precision: Float[Array, " incomplete"],
    start_gaps: Float[Array, "lag incomplete"],
) -> Paths:
    """Return the change to the series in `columns`, which is zero where they are observed.

    Args:
        slopes: slopes[l, j, i] is the coefficient of series j, at lag l + 1, in equation i.
        scores: Weights x residuals, at the current values.
        missing: Over all periods, with the first lags. Those have no equation, so their values are
            normal a priori, with `start_precision`, and now lie `start_gaps` above its mean.
    """
    lags, series, _ = slopes.shape
    periods = len(missing)
    # effects[c, l, i]: what a unit rise of a value adds to residual i, l periods later.
    own = (columns[:, None] == jnp.arange(series)).astype(slopes.dtype)
    effects = jnp.concatenate([own[:, None], -slopes[:, columns].swapaxes(0, 1)], axis=1)

    def aligned(parts: Array) -> Array:
        """Sum over l of parts[l] at the period l after each one, where there is an equation."""
        padded = jnp.pad(parts, [(0, 0), (lags, lags)] + [(0, 0)] * (parts.ndim - 2))
        return sum((part[lag : lag + periods] for lag, part in enumerate(padded)), jnp.zeros(()))

    bands = []
    for gap in range(lags + 1):
        products = effects[:, : lags + 1 - gap] * effects[:, gap:]
        band = aligned(matmul(weights, products.transpose(1, 2, 0)))
        both = missing & jnp.pad(missing, ((gap, 0), (0, 0)))[:periods]
        if gap == 0:
            band = band.at[:lags].add(start_precision)
        bands.append(jnp.where(both, band, gap == 0))
    roots = banded_cholesky(jnp.stack(bands, axis=1).astype(weights.dtype))
    pulls = jnp.pad(start_precision * start_gaps, ((0, periods - lags), (0, 0)))

    def rise(scores: Panel, weights: Panel, added: Panel) -> Panel:
        return scores + weights * added

    def visit(scores: Panel, column: Any) -> tuple[Panel, Array]:
        effect, root, unknown, pull, noise = column
        shift = jnp.where(unknown, -pull - aligned(matmul(effect, scores.T)), 0)
        change = banded_solve(root, banded_solve(root, shift) + noise, transpose=True)
        change = jnp.where(unknown, change, 0).astype(scores.dtype)
        lagged = jnp.stack([change[lags - lag : periods - lag] for lag in range(lags + 1)], axis=1)
        return isolated(rise, scores, weights, matmul(lagged, effect)), change

    noise = normal(key, missing.T.shape, weights.dtype)
    return lax.scan(visit, scores, (effects, roots.transpose(2, 0, 1), missing.T, pulls.T, noise))[
        1
    ].T


def shift_with_factors(
    key: Key,
    slopes: Float[Array, "lag series series"],
    weights: Panel,
    scores: Panel,
    latent: tuple[Array, Array, Array],
    rows: Int[Array, " row"],
    missing: Bool[Array, "row series"],
) -> tuple[Panel, Float[Array, "row factor"], Float[Array, "row series"]]:
    """Return the new scores, and changes to the factors and the missing values of some rows.

    Where a whole cluster of series is missing, its drawn values and its factor hold each other in
    place. Here the values follow the factors, so that their own noise stays as it is.

    Args:
        latent: Those rows' factors, the loadings, and those factors' precisions a priori.
        rows: Rows of `weights`, in which the values that are `missing` lie.
    """
    (factors, loadings, precisions), lags = latent, len(slopes)
    weights, scores = (jnp.pad(x, ((0, lags), (0, 0))) for x in (weights, scores))

    def visit(scores: Panel, inputs: Any) -> tuple[Panel, tuple[Array, Array]]:
        row, unknown, factor, prior, noise = inputs
        carried = jnp.where(unknown, loadings, 0)
        effects = jnp.concatenate([(carried - loadings)[None], -matmul(carried, slopes)])
        near = row + jnp.arange(lags + 1)
        weighted = effects * weights[near][:, None]
        precision = jnp.einsum("ljn,lkn->jk", weighted, effects, precision="highest")
        precision += jnp.diag(prior)
        shift = -(effects * scores[near][:, None]).sum((0, 2)) - prior * factor
        change = draw_canonical_batch(precision[..., None], shift[:, None], noise)
        return scores.at[near].add((weighted * change).sum(1)), (
            change[:, 0],
            (carried * change).sum(0),
        )

    noise = normal(key, (len(rows), len(loadings), 1), weights.dtype)
    scores, changes = lax.scan(visit, scores, (rows, missing, factors, precisions, noise))
    return scores[:-lags], *changes
