"""A noise whose variance is a constant floor plus a part that moves."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.variates.random import Key, normal


def draw_moving_part(
    key: Key, noise: Panel, variance: Panel, floor: Float[Array, " series"]
) -> Panel:
    """Split normal noise of variance `variance` + `floor`, and return the first part.

    Given that part, its variance can be updated as if there were no floor.
    """
    share = variance / (variance + floor)
    return share * noise + jnp.sqrt(share * floor) * normal(key, noise.shape, noise.dtype)
