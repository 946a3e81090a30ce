"""The posterior of a regression with a standard normal prior, from one SVD.

The model is targets = regressors @ u + noise, with u and the noise standard normal. No cross
product is formed, so collinear regressors and wide scales cannot break a factorisation, and the
cost is O(min(time, regressor)^2 max(time, regressor)) whichever is larger.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.linalg import matmul


class Ridge(NamedTuple):
    mean: Float[Array, "regressor series"]
    basis: Float[Array, "rank regressor"]
    # The posterior SD along each row of `basis`. It is 1 in every other direction.
    sd: Float[Array, " rank"]

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """log |I + regressors' regressors|."""
        return -2 * jnp.log(self.sd).sum()

    def spread(self, noise: Float[Array, "regressor column"]) -> Float[Array, "regressor column"]:
        """Give columns of standard normal noise the posterior covariance."""
        return noise + matmul(self.basis.T, (self.sd - 1)[:, None] * matmul(self.basis, noise))


def ridge(
    regressors: Float[Array, "time regressor"], targets: Float[Array, "time series"]
) -> tuple[Ridge, Float[Array, "time series"]]:
    """Return the posterior, and the targets whitened by their marginal covariance."""
    left, values, basis = jnp.linalg.svd(regressors, full_matrices=False)
    sd, projected = lax.rsqrt(1 + values * values), matmul(left.T, targets)
    mean = matmul(basis.T, (values * sd * sd)[:, None] * projected)
    return Ridge(mean, basis, sd), targets + matmul(left, (sd - 1)[:, None] * projected)
