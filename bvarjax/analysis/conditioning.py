"""Forecasts that follow given paths, conditioned jointly over all horizons."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.responses import Coefficients, responses_of
from bvarjax.covariance.structure import Serial, Structure
from bvarjax.data.design import Layout

Paths = Float[np.ndarray, "draw step series"]


class Conditions(NamedTuple):
    """The values that are not NaN are observed, with normal noise whose SD may be zero."""

    values: Float[np.ndarray, "step series"]
    sds: Float[np.ndarray, "step series"]


def shock_correction(
    rng: np.random.Generator,
    coefficients: Coefficients,
    layout: Layout,
    structure: Structure,
    serial: Serial,
    conditions: Conditions,
    unconditional: Paths,
) -> Paths:
    """Return what to add to simulated shocks to make them a draw given the conditions.

    This is Matheron's rule. Its one system has a row for each condition, whatever the VAR's size.
    """
    steps, columns = np.nonzero(~np.isnan(conditions.values))
    series, places = np.unique(columns, return_inverse=True)
    rows = responses_of(coefficients, layout, serial, list(series))
    # loads[d, j, :, c] is the effect of step j's shocks on condition c.
    loads = np.zeros((*unconditional.shape, len(steps)))
    for condition, (step, place) in enumerate(zip(steps, places, strict=True)):
        loads[:, : step + 1, :, condition] = rows[:, step::-1, :, place]
    flat, spread = (x.reshape(len(rows), -1, len(steps)) for x in (loads, structure.times(loads)))
    sds = conditions.sds[steps, columns]
    gaps = conditions.values[steps, columns] - unconditional[:, steps, columns]
    gaps += sds * rng.standard_normal(gaps.shape)
    system = flat.swapaxes(1, 2) @ spread + np.diag(sds**2)
    scale = np.sqrt(np.diagonal(system, axis1=1, axis2=2))[..., None]
    weights = (
        np.linalg.solve(system / scale / scale.swapaxes(1, 2), gaps[..., None] / scale) / scale
    )
    return (spread @ weights).reshape(unconditional.shape)
