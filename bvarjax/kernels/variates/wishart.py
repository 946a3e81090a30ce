"""Inverse-Wishart variates."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import ArrayLike

from bvarjax.kernels.arrays import Square
from bvarjax.kernels.variates.gamma import gamma
from bvarjax.kernels.variates.random import Key, normal, split


def inverse_wishart_root(key: Key, df: ArrayLike, scale_root: Square) -> Square:
    """Return the Cholesky factor of a draw from IW(df, scale_root scale_root').

    `scale_root` is lower triangular. By Bartlett's decomposition, B'B is Wishart(df, I) for the
    lower triangular B below, so the factor is scale_root B^-1 and nothing is factorised.
    """
    size, dtype = len(scale_root), scale_root.dtype
    normal_key, gamma_key = split(key)
    squares = 2 * gamma(gamma_key, (df - jnp.arange(size - 1, -1, -1, dtype)) / 2)
    bartlett = jnp.tril(normal(normal_key, (size, size), dtype), -1) + jnp.diag(jnp.sqrt(squares))
    return solve_triangular(bartlett, scale_root.T, lower=True, trans=1).T
