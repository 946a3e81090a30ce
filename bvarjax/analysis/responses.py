"""The moving-average form of a VAR, computed only for the shocks or series asked for."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from bvarjax.analysis.batches import Multiplier
from bvarjax.covariance.structure import Serial, Structure
from bvarjax.data.design import Layout

Coefficients = Float[np.ndarray, "draw series regressor"]
Columns = Float[np.ndarray, "draw series column"]
Stack = Float[np.ndarray, "draw step row cause"]


def recurse(slopes: Multiplier, pushes: Iterator[Columns | float]) -> Iterator[Columns]:
    """Run the VAR from rest with no intercept, adding one push a period."""
    value = np.asarray(next(pushes))
    series = slopes.shape[1]
    state = np.zeros((len(slopes), slopes.shape[2], value.shape[-1]))
    yield value
    for push in pushes:
        state = np.concatenate([value, state[:, : state.shape[1] - series]], axis=1)
        value = slopes @ state + push
        yield value


def responses_to(
    slopes: Multiplier,
    serial: Serial,
    impact: Float[np.ndarray, "*draws series column"],
    keep: list[int] | slice,
) -> Stack:
    """Return some series' responses to the columns of `impact`, over the steps of `serial`."""
    steps = serial.steps
    start = np.broadcast_to(impact, (len(slopes), *impact.shape[-2:]))
    base = np.stack([x[:, keep] for x in recurse(slopes, iter([start, *[0.0] * (steps - 1)]))], 1)
    return serial.filtered(base)


def responses_of(
    coefficients: Coefficients, layout: Layout, serial: Serial, series: list[int]
) -> Stack:
    """Return the responses of the `series`, on the last axis, to a unit error in every series."""
    blocks = coefficients[..., : layout.slopes].reshape(
        -1, layout.series, layout.lags, layout.series
    )
    transposed = blocks.transpose(0, 3, 2, 1).reshape(len(blocks), layout.series, -1)
    return responses_to(transposed, serial, np.eye(layout.series)[:, series], slice(None))


def variance_shares(
    rows: Float[np.ndarray, "draw step series row"], structure: Structure, impact: Columns
) -> Stack:
    """Return each shock's share of the forecast error variance, given `responses_of` the series."""
    total = (rows * structure.times(rows)).sum(axis=2).cumsum(axis=1)
    return ((rows.swapaxes(2, 3) @ impact[:, None]) ** 2).cumsum(axis=1) / total[..., None]


def contributions(
    coefficients: Coefficients,
    layout: Layout,
    serial: Serial | None,
    errors: Float[np.ndarray, "draw time series"],
    impact: Columns,
    sizes: Float[np.ndarray, "draw time column"],
    exogenous: Float[np.ndarray, "time exogenous"],
    series: list[int],
) -> Stack:
    """Return what each identified shock, the rest of the errors, and each of the first extra
    regressors added to the series."""
    parts = impact[:, None] * sizes[:, :, None]
    if serial is not None:
        parts = serial.filtered(parts)
    effects = coefficients[:, None, :, layout.slopes + 1 :][..., : exogenous.shape[1]]
    others = (errors - parts.sum(axis=3))[..., None]
    parts = np.concatenate([parts, others, effects * exogenous[:, None]], axis=3)
    paths = recurse(coefficients[..., : layout.slopes], iter(parts.swapaxes(0, 1)))
    return np.stack([value[:, series] for value in paths], axis=1)
