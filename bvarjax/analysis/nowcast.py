"""Condition the first simulated periods on the values that have been released for them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bvarjax.covariance.structure import Serial, Structure
from bvarjax.regression.dynamics import Dynamics


class Plane(NamedTuple):
    """Ties on some rows: the weights on their values, and what each draw's must add up to."""

    weights: Float[np.ndarray, "tie step series"]
    totals: Float[np.ndarray, "draw tie"]


def errors_per_unit(
    dynamics: Dynamics, first: int, is_open: Bool[np.ndarray, "step series"]
) -> Float[np.ndarray, "draw step series unknown"]:
    """Return what a unit of each open value adds to the errors, from period `first` on."""
    (rows, columns), (periods, series) = np.nonzero(is_open), is_open.shape
    effects = np.zeros((*dynamics.draws, periods, series, len(rows)))
    effects[:, rows, columns, np.arange(len(rows))] = 1
    for step in range(1, periods):
        lags = slice(*rows.searchsorted([step - dynamics.layout.lags, step]))
        places = (step - rows[lags] - 1) * series + columns[lags]
        effects[:, step, :, lags] = -dynamics.coefficients(first + step)[..., places]
    return effects


def condition_shocks(
    rng: np.random.Generator,
    structure: Structure,
    serial: Serial,
    is_open: Bool[np.ndarray, "ragged series"],
    errors: Float[np.ndarray, "draw ragged series"],
    effects: Float[np.ndarray, "draw ragged series unknown"],
    plane: Plane,
) -> Float[np.ndarray, "draw ragged series"]:
    """Draw the shocks of the ragged rows, jointly over all of them, given the released values.

    The errors are `errors` + `effects` @ missing values. So those values are normal: a
    least-squares problem with one unknown for each.
    """
    count, periods, _, unknowns = effects.shape
    effects = np.concatenate([effects, (errors - serial.carried[:, :periods])[..., None]], axis=3)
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
