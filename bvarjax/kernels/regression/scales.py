"""Proposals for local scales: a spike like the prior below an edge, and a slab above it."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bvarjax.kernels.algebra.fusion import log
from bvarjax.kernels.arrays import Grid
from bvarjax.kernels.variates.gamma import log_gamma
from bvarjax.kernels.variates.random import Key, split, uniform


def _choose_side(u: Grid, old: Grid, edge: Grid, flip: ArrayLike) -> tuple[Array, Grid]:
    """Return whether to propose from the slab, and a fresh uniform. Crossing the edge has the
    probability `flip` from both sides, so the choice drops out of the acceptance ratio."""
    crosses = u < flip
    return crosses != (old > edge), jnp.where(crosses, u / flip, (1 - u) / (1 - flip))


def propose_gamma(
    u: Grid, old: Grid, a: ArrayLike, edge: Grid, width: float, flip: ArrayLike
) -> tuple[Grid, Grid]:
    """Turn uniforms into proposals for log g, where g ~ Gamma(a, 1) a priori.

    The spike's density is proportional to g^a, and the slab is exponential with mean `width`.
    Also return log(prior / proposal) there, less the same at `old`.
    """
    log_of: Any = log if jnp.ndim(a) else jnp.log
    edge, log_width = jnp.minimum(edge, log_of(0.3 + a)), log_of(a * width)
    slab, u = _choose_side(u, old, edge, flip)
    new = edge + log(u) * jnp.where(slab, -width, 1 / a)

    def weight(x: Grid, slab: Array) -> Grid:
        return jnp.where(slab, (a + 1 / width) * (x - edge) + log_width, 0) - jnp.exp(x)

    return new, weight(new, slab) - weight(old, old > edge)


def propose_cauchy(
    u: Grid, old: Grid, edge: Grid, width: float, flip: ArrayLike
) -> tuple[Grid, Grid]:
    """`propose_gamma` for log c^2, where c is standard half-Cauchy a priori.

    The spike is logistic with scale 2, which has the prior's tails, and is cut off at the edge.
    """
    edge = jnp.maximum(edge, 0)
    slab, u = _choose_side(u, old, edge, flip)
    inverse_mass = 1 + jnp.exp(-edge / 2)
    logs = log(jnp.where(slab, u, u / (inverse_mass - u)))
    new = jnp.where(slab, edge - width * logs, 2 * logs)

    def weight(x: Grid, slab: Array) -> Grid:
        near = jnp.exp(-jnp.abs(x) / 2)
        ratio = jnp.where(slab, width, 2 * (1 + near) ** 2 / inverse_mass) / (1 + near * near)
        return log(ratio) + jnp.where(slab, (x - edge) / width - x / 2, 0)

    return new, weight(new, slab) - weight(old, old > edge)


def cauchy_log_density(log_square: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the log density of log c^2, up to a constant."""
    distance = jnp.abs(log_square)
    return -distance / 2 - log(1 + jnp.exp(-distance))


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
