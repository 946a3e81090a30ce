"""Huber and Koop's grid over the factors, the weight omega and the tightness theta."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.conjugate.posterior import Regressors
from bvarjax.priors.conjugate.conjugate import gamma_by_mode, lag_sds
from bvarjax.regression.design import Design

MAX_FACTORS = 10
OMEGA = tuple(round(0.01 + 0.05 * step, 2) for step in range(20))
THETA = (0.001, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 2.0, 3.0, 4.0, 5.0)
# Not the paper's: the inverse-Wishart's weight and level, as `weighted_wishart` takes them.
WEIGHTS = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0)
LEVELS = (0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.5, 3.0)


def factor_count(design: Design, most: int) -> int:
    """Return the largest q: at most the Ledermann bound of the lags, and at least 1."""
    slopes = design.layout.slopes
    ledermann = int((2 * slopes + 1 - math.sqrt(8 * slopes + 1)) / 2)
    return max(1, min(most, ledermann, int(design.periods) - 1))


class SubspaceGrid(NamedTuple):
    # Orthonormal principal components of the uncentred regressors, with their column of ones.
    components: Float[Array, "time factors"]
    omega: Float[Array, " omega"]
    theta: Float[Array, " theta"]
    sds: Float[Array, "theta regressor"]
    log_prior: Float[Array, "factors omega theta"]

    def penalty(self, regressors: Regressors, factors: Array, omega: Scalar) -> Regressors:
        """Return the dummy rows that shrink the fit towards the first components."""
        used = jnp.where(jnp.arange(self.components.shape[1]) < factors, self.components, 0)
        return jnp.sqrt(omega / (1 - omega)) * (
            regressors - matmul(used, matmul(used.T, regressors))
        )


def make_grid(
    design: Design,
    most: int,
    omega: tuple[float, ...],
    theta: tuple[float, ...],
    omega_prior: tuple[float, float],
    intercept_variance: float,
) -> SubspaceGrid:
    """q is uniform, omega is beta, and theta is gamma with mode 0.2 and SD 0.4. As in the paper,
    a grid point's probability is its density, however far away its neighbours are."""
    from scipy.special import logsumexp, xlog1py, xlogy

    dtype, count = design.targets.dtype, factor_count(design, most)
    omegas, thetas = np.array(omega, float), np.array(theta, float)
    weights = xlogy(omega_prior[0] - 1, omegas) + xlog1py(omega_prior[1] - 1, -omegas)
    shape, scale = gamma_by_mode(0.2, 0.4)
    log_prior = np.zeros((count, 1, 1)) + (weights[:, None] if len(omega) > 1 else 0)
    log_prior = log_prior + (shape - 1) * np.log(thetas) - thetas / scale
    tightness = jnp.asarray(thetas, dtype)
    return SubspaceGrid(
        jnp.linalg.svd(design.regressors, full_matrices=False)[0][:, :count],
        jnp.asarray(omegas, dtype),
        tightness,
        jax.vmap(lambda x: lag_sds(design.layout, design.variances, x, 2, intercept_variance))(
            tightness
        ),
        jnp.asarray(log_prior - logsumexp(log_prior), dtype),
    )
