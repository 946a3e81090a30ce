"""Proposals for local scales: an equal mixture of a spike, like the prior, and a slab."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bvarjax.kernels.fusion import log
from bvarjax.kernels.random import Key, split, uniform
from bvarjax.kernels.variates import log_gamma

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


def propose_cauchy(u: Grid, centre: Grid) -> Grid:
    """Turn uniforms into proposals for log c^2, where c is standard half-Cauchy a priori.

    Both parts are logistic with scale 2, which has the prior's tails.
    """
    spike = u < 0.5
    v = jnp.where(spike, 2 * u, 2 * u - 1)
    return jnp.where(spike, 0, centre) + 2 * log(v / (1 - v))


def cauchy_log_density(log_square: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the log density of log c^2, up to a constant."""
    distance = jnp.abs(log_square)
    return -distance / 2 - log(1 + jnp.exp(-distance))


def cauchy_log_weight(log_square: Grid, centre: Grid) -> Grid:
    """Return log(prior / proposal) for `propose_cauchy`, up to a constant."""
    near, far = (jnp.exp(-jnp.abs(log_square - place) / 2) for place in (0, centre))
    return log(near / ((1 + near * near) * (near / (1 + near) ** 2 + far / (1 + far) ** 2)))


def draw_cauchy_square(
    key: Key,
    log_square: Float[Array, "*batch"],
    log_sum_of_squares: Float[Array, "*batch"],
    count: int = 1,
) -> Float[Array, "*batch"]:
    """Update log c^2 given `count` values that are N(0, c^2), by Makalic and Schmidt's scheme."""
    first, second = split(key)
    shape, dtype = log_square.shape, log_square.dtype
    log_rate = log(-log(uniform(first, shape, dtype))) - jnp.logaddexp(0, -log_square)
    log_rate = jnp.logaddexp(log_rate, log_sum_of_squares - math.log(2))
    if count == 1:
        return log_rate - log(-log(uniform(second, shape, dtype)))
    return log_rate - log_gamma(second, jnp.full(shape, (count + 1) / 2, dtype))
