"""Joint draws of the few coefficients whose regressors differ from equation to equation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.linalg import draw_canonical_batch, matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.variates.random import Key, normal

Lags = Float[Array, "own time series"]
Own = Float[Array, "own series"]


def own_fit(lags: Lags, coefficients: Own) -> Panel:
    return sum(
        (lag * x for lag, x in zip(lags, coefficients, strict=True)), jnp.zeros_like(lags[0])
    )


def own_likelihood(
    lags: Lags, weights: Panel, scores: Panel, old: Own
) -> tuple[Float[Array, "own own series"], Own]:
    """Return its precision and its shift. `scores` is weights x residuals at `old`."""
    (later, earlier), entry = np.tril_indices(len(old)), np.zeros((len(old),) * 2, int)
    entry[later, earlier] = entry[earlier, later] = np.arange(len(later))

    def total(panel: Panel) -> Float[Array, " series"]:
        """On a CPU, a matrix product sums down the columns three times as fast as `sum`."""
        return matmul(jnp.ones_like(panel[:, :1].T), panel)[0]

    gram = lax.map(lambda at: total(weights * lags[at[0]] * lags[at[1]]), (later, earlier))[entry]
    return gram, lax.map(lambda lag: total(lag * scores), lags) + (gram * old).sum(1)


def draw_own(key: Key, lags: Lags, weights: Panel, scores: Panel, old: Own, scales: Own) -> Own:
    """Draw coefficients that are N(0, scales^2) a priori.

    Nothing divides by a scale, so one that has underflowed to zero gives a zero.
    """
    gram, shift = own_likelihood(lags, weights, scores, old)
    precision = gram * scales[:, None] * scales + jnp.eye(len(old), dtype=old.dtype)[..., None]
    noise = normal(key, old.shape, old.dtype)
    return scales * draw_canonical_batch(precision, scales * shift, noise)
