"""Condition the first simulated periods on the values that have been released for them."""

import numpy as np
from jaxtyping import Float

from bvarjax.covariance.structure import Serial, Structure
from bvarjax.data.design import Layout


def condition_shocks(
    rng: np.random.Generator,
    coefficients: Float[np.ndarray, "draw series regressor"],
    layout: Layout,
    structure: Structure,
    serial: Serial,
    released: Float[np.ndarray, "ragged series"],
    fitted: Float[np.ndarray, "draw ragged series"],
) -> Float[np.ndarray, "draw ragged series"]:
    """Draw the shocks of the ragged rows, jointly over all of them, given `released`.

    `fitted` is each row's fit with the missing values at zero. The shocks are linear in those
    values, which are therefore normal: a least-squares problem with one unknown a missing value.
    """
    (rows, columns), (periods, series) = np.nonzero(np.isnan(released)), released.shape
    count, unknowns = len(coefficients), len(rows)
    # The errors are effects @ (missing values, 1).
    effects = np.zeros((count, periods, series, unknowns + 1))
    effects[..., -1] = np.nan_to_num(released) - fitted - serial.carried[:, :periods]
    for place, (row, column) in enumerate(zip(rows, columns, strict=True)):
        effects[:, row, column, place] = 1
        for lag in range(1, min(layout.lags, periods - 1 - row) + 1):
            effects[:, row + lag, :, place] = -coefficients[..., (lag - 1) * series + column]
    flat = effects.reshape(count, periods, -1)
    effects = np.linalg.solve(serial.weights[:, :periods, :periods], flat).reshape(effects.shape)

    first = structure.during(slice(periods))
    white = np.linalg.solve(first.roots(), effects)
    root = np.asarray(np.linalg.qr(white.reshape(count, -1, unknowns + 1), "r"))[:, :unknowns]
    noise = rng.standard_normal((count, unknowns, 1))
    values = np.linalg.solve(root[..., :-1], noise - root[..., -1:])
    return (effects[..., :-1] @ values[:, None])[..., 0] + effects[..., -1]
