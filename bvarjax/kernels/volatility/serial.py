"""Errors that follow one MA(q) or AR(1) process in every series (Chan 2019, section 3.4).

Their covariance over time is H O H' for MA and H^-1 O H^-T for AR, with H banded and O diagonal.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bvarjax.kernels.arrays import Panel

Coefficients = Float[Array, " order"]
_BLOCK = 16
_BLOCKED_FROM = 64


def _recursion(values: Float[Array, "time ..."], coefficients: Coefficients) -> Array:
    def step(recent: list[Array], row: Array) -> tuple[list[Array], Array]:
        row = row - sum(psi * old for psi, old in zip(coefficients, recent, strict=True))
        return [row, *recent[:-1]], row

    return lax.scan(step, [jnp.zeros_like(values[0])] * len(coefficients), values)[1]


def innovations(values: Panel, coefficients: Coefficients, moving_average: bool) -> Panel:
    """Undo the serial correlation, in time linear in the sample."""
    if not moving_average:
        return values - coefficients[0] * jnp.pad(values[:-1], ((1, 0), (0, 0)))
    periods, width = values.shape
    order = len(coefficients)
    if periods < _BLOCKED_FROM or width < 2 * _BLOCK:
        return _recursion(values, coefficients)
    # Filter all blocks of periods at once, as if each began the sample. Then pass each block's
    # last innovations on through their known responses. That takes a tenth of the loop steps.
    blocks = jnp.pad(values, ((0, -periods % _BLOCK), (0, 0))).reshape(-1, _BLOCK, width)
    alone = _recursion(blocks.swapaxes(0, 1), coefficients).swapaxes(0, 1)
    pushes = jnp.stack(
        [jnp.pad(-coefficients[j:], (0, _BLOCK - order + j)) for j in range(order)], 1
    )
    responses = _recursion(pushes, coefficients)

    def inherit(alone: Array, newest: Array, rows: slice) -> Array:
        return sum(
            (responses[rows, j, None] * newest[..., j, None, :] for j in range(order)), alone
        )

    def pass_on(newest: Array, ends: Array) -> tuple[Array, Array]:
        return inherit(ends, newest, last), newest

    last = slice(None, -order - 1, -1)
    inherited = lax.scan(pass_on, jnp.zeros_like(values[:order]), alone[:, last])[1]
    return inherit(alone, inherited, slice(None)).reshape(-1, width)[:periods]


def log_start_variances(
    coefficients: Coefficients, moving_average: bool, periods: int
) -> Float[Array, " time"]:
    """Return log O. The first innovations are wider, to stand for those before the sample."""
    if moving_average:
        first = jnp.log1p(jnp.cumsum(coefficients[::-1] ** 2)[::-1])
    else:
        first = -jnp.log1p(-(coefficients**2))
    return jnp.pad(first, (0, periods - len(first)))


def is_admissible(coefficients: Coefficients) -> Bool[Array, ""]:
    """Whether 1 + c_1 z + ... has every root outside the unit circle, by the Schur-Cohn test."""
    inside = jnp.asarray(True)
    while len(coefficients):
        last, rest = coefficients[-1], coefficients[:-1]
        inside &= jnp.abs(last) < 1
        coefficients = (rest - last * rest[::-1]) / (1 - last * last)
    return inside


def carried(
    residuals: Panel, shocks: Panel, coefficients: Coefficients, moving_average: bool
) -> Float[Array, "order column"]:
    """Return the part of the next errors that the sample has already determined."""
    if not moving_average:
        return coefficients[0] * residuals[-1:]
    order = len(coefficients)
    newest = shocks[: -order - 1 : -1]
    return jnp.stack([(coefficients[j:, None] * newest[: order - j]).sum(0) for j in range(order)])
