"""Orders of the regressors in which neighbours are correlated, for the scan's swaps."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.variates.random import Key, split, uniform

# A partner is drawn with odds (r^2 / (1 - r^2))^_SHARPNESS, where r^2 counts up to _CLOSEST:
# a near copy is favoured but does not shut out the other candidates.
_SHARPNESS = 1.5
_CLOSEST = 0.9


def correlated_orders(
    key: Key, regressors: Float[Array, "time regressor"], count: int = 256
) -> Int[Array, "order regressor"]:
    """Draw `count` permutations in which places 2i and 2i + 1 hold correlated regressors.

    The orders depend on the regressors alone, so choosing among them needs no correction.
    """
    size = regressors.shape[1]
    norms = jnp.linalg.norm(regressors, axis=0)
    unit = (regressors / jnp.where(norms > 0, norms, 1)).T
    shared = jnp.minimum(matmul(unit, unit.T) ** 2, _CLOSEST).astype(jnp.float32)
    odds = (shared / (1 - shared)) ** _SHARPNESS
    places = jnp.arange(size, dtype=jnp.int32)

    def pick(key: Key, odds: Array, free: Array) -> tuple[Array, Array]:
        race = odds / -jnp.log(uniform(key, odds.shape, odds.dtype))
        choice = jnp.where(free, race, -1).argmax(axis=1).astype(jnp.int32)
        return choice, free & (places != choice[:, None])

    def pair(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        (key, first_key, second_key), free = split(carry[0], 3), carry[1]
        first, free = pick(first_key, jnp.ones(free.shape, jnp.float32), free)
        second, free = pick(second_key, odds[first], free)
        return (key, free), jnp.stack([first, second])

    start = (split(key, 1)[0], jnp.ones((count, size), bool))
    _, pairs = lax.scan(pair, start, length=(size + 1) // 2)
    return pairs.reshape(-1, count)[:size].T
