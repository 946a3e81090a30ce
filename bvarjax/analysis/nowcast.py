"""Condition the first simulated periods on the values that have been released for them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bvarjax.covariance.structure import Serial, Structure
from bvarjax.data.design import Layout


class Plane(NamedTuple):
    """Ties on some rows: the weights on their values, and what each draw's must add up to."""

    weights: Float[np.ndarray, "tie step series"]
    totals: Float[np.ndarray, "draw tie"]


def errors_per_unit(
    coefficients: Float[np.ndarray, "draw series regressor"],
    layout: Layout,
    is_open: Bool[np.ndarray, "step series"],
    spare: int = 0,
) -> Float[np.ndarray, "draw step series unknown"]:
    """Return what a unit of each open value adds to the errors, and `spare` columns of zeros."""
    (rows, columns), (periods, series) = np.nonzero(is_open), is_open.shape
    effects = np.zeros((len(coefficients), periods, series, len(rows) + spare))
    for place, (row, column) in enumerate(zip(rows, columns, strict=True)):
        effects[:, row, column, place] = 1
        for lag in range(1, min(layout.lags, periods - 1 - row) + 1):
            effects[:, row + lag, :, place] = -coefficients[..., (lag - 1) * series + column]
    return effects


def condition_shocks(
    rng: np.random.Generator,
    coefficients: Float[np.ndarray, "draw series regressor"],
    layout: Layout,
    structure: Structure,
    serial: Serial,
    released: Float[np.ndarray, "ragged series"],
    fitted: Float[np.ndarray, "draw ragged series"],
    plane: Plane,
) -> Float[np.ndarray, "draw ragged series"]:
    """Draw the shocks of the ragged rows, jointly over all of them, given `released`.

    `fitted` is each row's fit with the missing values at zero. The shocks are linear in those
    values, which are therefore normal: a least-squares problem with one unknown a missing value.
    """
    is_open, periods = np.isnan(released), len(released)
    count, unknowns = len(coefficients), is_open.sum()
    # The errors are effects @ (missing values, 1).
    effects = errors_per_unit(coefficients, layout, is_open, spare=1)
    effects[..., -1] = np.nan_to_num(released) - fitted - serial.carried[:, :periods]
    flat = effects.reshape(count, periods, -1)
    effects = np.linalg.solve(serial.during(periods).weights, flat).reshape(effects.shape)

    first = structure.during(slice(periods))
    white = np.linalg.solve(first.roots(), effects)
    root = np.asarray(np.linalg.qr(white.reshape(count, -1, unknowns + 1), "r"))[:, :unknowns]
    noise = rng.standard_normal((count, unknowns, 1))
    values = np.linalg.solve(root[..., :-1], noise - root[..., -1:])
    if len(ties := plane.weights[:, is_open]):
        half = np.linalg.solve(
            root[..., :-1].swapaxes(1, 2), np.broadcast_to(ties.T, (count, *ties.T.shape))
        )
        weights = np.linalg.solve(
            half.swapaxes(1, 2) @ half, plane.totals[..., None] - ties @ values
        )
        values += np.linalg.solve(root[..., :-1], half @ weights)
    return (effects[..., :-1] @ values[:, None])[..., 0] + effects[..., -1]
