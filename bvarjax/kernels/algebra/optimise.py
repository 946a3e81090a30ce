"""Maximise a smooth function of a few numbers."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bvarjax.kernels.arrays import Numbers, Scalar

Point = Float[Array, " hyperparameter"]
_LONGEST_STEP = 2.0
_NUDGE, _NEWTON_STEPS = 1e-3, 100


class Maximum(NamedTuple):
    point: Float[Numbers, " hyperparameter"]
    # The largest element of the gradient there. The caller judges whether that is small enough.
    slope: Scalar | float


class _Search(NamedTuple):
    point: Point
    value: Scalar
    gradient: Point
    step: Point
    memory: Any
    tries: Array


def maximise(function: Callable[[Point], Scalar], start: Point, evaluations: int = 500) -> Maximum:
    """Run L-BFGS until the gradient vanishes or rounding stops the ascent.

    Optax gives the directions. The backtracking is in the same loop, so that the function and its
    gradient are compiled once; Optax's own line search takes several times as long to compile.
    """
    import optax

    directions = optax.scale_by_lbfgs()

    def advance(search: _Search) -> _Search:
        point = search.point + search.step
        value, gradient = jax.value_and_grad(function)(point)
        descent, memory = directions.update(-gradient, search.memory, point)
        step = jnp.where(descent @ gradient < 0, -descent, gradient)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        moved = _Search(point, value, gradient, step, memory, search.tries + 1)
        shortened = search._replace(step=search.step / 3, tries=search.tries + 1)
        better = value >= search.value + 1e-4 * search.step @ search.gradient
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, shortened)

    def unfinished(search: _Search) -> Array:
        moving = (jnp.abs(search.gradient).max() > 1e-5) & (jnp.abs(search.step).max() > 1e-7)
        return (search.tries == 0) | (moving & (search.tries < evaluations))

    lowest, unknown = jnp.full((), -jnp.inf, start.dtype), jnp.ones_like(start)
    first = _Search(start, lowest, unknown, 0 * start, directions.init(start), jnp.zeros((), int))
    found = lax.while_loop(unfinished, advance, first)
    return Maximum(found.point, jnp.abs(found.gradient).max())


def maximise_by_values(function: Callable[[np.ndarray], float], start: np.ndarray) -> Maximum:
    """Run Newton's method on the host, with derivatives from differences.

    For a few numbers that is sooner done than a gradient is compiled.
    """
    point, value, nudges = start, function(start), _NUDGE * np.eye(len(start))
    for _ in range(_NEWTON_STEPS):
        above, below = (np.array([function(x) for x in point + s * nudges]) for s in (1, -1))
        gradient, curvature = (above - below) / (2 * _NUDGE), np.diag(above + below - 2 * value)
        for i, j in itertools.combinations(range(len(point)), 2):
            corner = function(point + nudges[i] + nudges[j])
            curvature[i, j] = curvature[j, i] = corner - above[i] - above[j] + value
        if not np.isfinite(curvature).all():
            break
        # Away from the mode the curvature may have either sign, and the step must still climb.
        sizes, axes = np.linalg.eigh(curvature / _NUDGE**2)
        step = axes @ (gradient @ axes / np.maximum(np.abs(sizes), 1e-3))
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        while np.abs(step).max() > 1e-7 and not (found := function(point + step)) > value:
            step /= 3
        if not np.abs(step).max() > 1e-7:
            break
        point, value = point + step, found
    return Maximum(point, np.abs(gradient).max())
