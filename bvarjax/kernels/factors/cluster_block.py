"""Draw a cluster's large coefficients as one block, with every factor integrated out.

The cluster scan shifts one factor along regressors that all equations share. That is not enough
where each equation has lags of its own, or where identities tie a cluster to two factors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.kernels.algebra.linalg import draw_canonical, matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.factors.updates import Factors, Loadings, factor_inverse_root
from bvarjax.kernels.variates.random import Key, normal, split

Picked = Float[Array, "member picked"]


class Block(NamedTuple):
    """Some coefficients of the equations in `columns`. A priori they are N(0, scales^2)."""

    columns: Int[Array, " member"]
    regressors: Float[Array, "member picked time"]
    coefficients: Picked
    scales: Picked


def draw_block(
    key: Key, block: Block, weights: Panel, scores: Panel, latent: tuple[Factors, Loadings, Factors]
) -> tuple[Picked, Float[Array, "time member"], Factors]:
    """Return new coefficients, the rise in the members' fitted values, and new factors.

    Args:
        weights, scores: The noise's precisions, and those times the noise.
        latent: The factors, the loadings, and the factors' precisions a priori.
    """
    (columns, regressors, old, scales), (factors, loadings, precisions) = block, latent
    (members, picked), (block_key, factor_key) = old.shape, split(key)
    root = factor_inverse_root(loadings, weights, precisions)
    # The gradient in the whitened factors, and what a unit rise of a member takes from it.
    pull = (root * (matmul(loadings, scores.T) - (precisions * factors).T)).sum(1)
    own = weights[:, columns].T
    links = (root[:, :, None] * loadings[:, columns, None]).sum(1) * own

    def rows(member: Array) -> Float[Array, "picked all"]:
        coupling = (jnp.arange(members) == member)[:, None] * own
        coupling -= (links[:, member, None] * links).sum(0)
        weighted = (coupling[:, None] * regressors).reshape(members * picked, -1)
        return matmul(weighted, regressors[member].T).T

    gram = lax.map(rows, jnp.arange(members)).reshape(members * picked, -1)
    left = scores[:, columns].T - (links * pull[:, None]).sum(0)
    shift = (regressors * left[:, None]).sum(2).ravel() + matmul(gram, old.ravel())
    sizes = scales.ravel()
    precision = gram * sizes[:, None] * sizes + jnp.eye(len(sizes), dtype=gram.dtype)
    unit = draw_canonical(precision, sizes * shift, normal(block_key, sizes.shape, sizes.dtype))
    new = scales * unit.reshape(old.shape)
    rise = (regressors * (new - old)[..., None]).sum(1)
    pull += normal(factor_key, pull.shape, pull.dtype) - (links * rise).sum(1)
    return new, rise.T, factors + (root * pull[:, None]).sum(0).T
