"""The two recurrences of tridiagonal algebra.

A CPU runs through time, with the batch in its vector registers. An accelerator would launch one
kernel a period that way, so it combines the periods pairwise, in log2(time) rounds.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bvarjax.kernels.algebra.fusion import by_platform

Paths = Float[Array, "time *batch"]


def linear_recurrence(slope: Paths, offset: Paths, *, reverse: bool = False) -> Paths:
    """Return x with x[t] = slope[t] x[t - 1] + offset[t], or x[t + 1] in reverse, from zero."""

    def advance(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] * previous + row[1]
        return value, value

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] * first[0], then[0] * first[1] + then[1]

    return by_platform(
        slope,
        offset,
        cpu=lambda *rows: lax.scan(advance, jnp.zeros_like(offset[0]), rows, reverse=reverse)[1],
        accelerator=lambda *rows: lax.associative_scan(compose, rows, reverse=reverse)[1],
    )


def inverse_pivots(diagonal: Paths, square: Paths) -> Paths:
    """Return 1 / d, where d[t] = diagonal[t] - square[t] / d[t - 1] and d[0] = diagonal[0]."""

    def advance(inverse: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / (row[0] - row[1] * inverse)
        return inverse, inverse

    def compose(first: tuple[Array, ...], then: tuple[Array, ...]) -> tuple[Array, ...]:
        """Maps d -> p - q / (d - r) compose by a Schur complement, which is stable."""
        inverse = 1 / (first[0] - then[2])
        before, after = first[1] * inverse, then[1] * inverse
        return then[0] - after, before * after, first[2] + before

    def at_once(diagonal: Array, square: Array) -> Array:
        maps = (diagonal, square.at[0].set(0), jnp.zeros_like(diagonal))
        return 1 / lax.associative_scan(compose, maps)[0]

    return by_platform(
        diagonal,
        square,
        cpu=lambda *rows: lax.scan(advance, jnp.zeros_like(diagonal[0]), rows)[1],
        accelerator=at_once,
    )


def delayed(path: Paths) -> Paths:
    """Return path[t - 1], with zero first."""
    return jnp.concatenate([jnp.zeros_like(path[:1]), path[:-1]])


def advanced(path: Paths) -> Paths:
    """Return path[t + 1], with zero last."""
    return jnp.concatenate([path[1:], jnp.zeros_like(path[:1])])
