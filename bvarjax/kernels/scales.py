"""Proposals for local scales: an equal mixture of a spike, like the prior, and a slab."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bvarjax.kernels.fusion import log

Grid = Float[Array, "regressor series"]


def propose_gamma(u: Grid, a: ArrayLike, centre: Grid, width: float) -> Grid:
    """Turn uniforms into proposals for log g, where g ~ Gamma(a, 1) a priori.

    The spike has density proportional to g^(a-1) up to 1 + a. The slab is logistic.
    """
    spike = u < 0.5
    logs = log(jnp.where(spike, 2 * u, (2 * u - 1) / (2 - 2 * u)))
    return jnp.where(spike, jnp.log1p(a) + logs / a, centre + width * logs)


def gamma_log_weight(log_g: Grid, a: ArrayLike, centre: Grid, width: float) -> Grid:
    """Return log(prior / proposal) for `propose_gamma`, up to a constant."""
    height = a * (log_g - jnp.log1p(a))
    distance = jnp.abs(log_g - centre) / width
    inside = height < 0
    shape = 1 / (width * (1 + jnp.exp(-distance)) ** 2)
    mixture = jnp.where(inside, a + shape * jnp.exp(-height - distance), shape)
    return jnp.where(inside, 0, height + distance) - jnp.exp(log_g) - log(mixture)
