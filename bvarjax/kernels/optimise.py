"""Maximise a smooth function of a few numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Point = Float[Array, " hyperparameter"]
_STEPS = 200


class Maximum(NamedTuple):
    point: Point
    # The largest element of the gradient there. The caller judges whether that is small enough.
    slope: Float[Array, ""]


def maximise(function: Callable[[Point], Float[Array, ""]], start: Point) -> Maximum:
    """Run L-BFGS until the gradient vanishes or rounding stops the ascent."""
    import optax

    def loss(point: Point) -> Array:
        return -function(point)

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Point, Any, Array, Array]) -> tuple[Point, Any, Array, Array]:
        point, state, count, _ = carry
        value, grad = value_and_grad(point, state=state)
        update, state = solver.update(grad, state, point, value=value, grad=grad, value_fn=loss)
        return point + update, state, count + 1, jnp.abs(update).max()

    def slope(state: Any) -> Array:
        return jnp.abs(optax.tree.get(state, "grad")).max()

    def unfinished(carry: tuple[Point, Any, Array, Array]) -> Array:
        _, state, count, moved = carry
        return (count == 0) | ((count < _STEPS) & (slope(state) > 1e-5) & (moved > 1e-8))

    first = (start, solver.init(start), jnp.zeros((), int), jnp.zeros((), start.dtype))
    point, state, *_ = lax.while_loop(unfinished, step, first)
    return Maximum(point, slope(state))
