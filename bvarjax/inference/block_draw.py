"""The block sampler's joint draw of each equation's coefficients, in whichever form is cheapest."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Grid, Panel
from bvarjax.kernels.regression.gaussian import Departures, draw_patterned, draw_regressions
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key
from bvarjax.priors.base import Pattern
from bvarjax.regression.design import Design

# From so many regressors per period, a shared pattern needs fewer operations than the precision.
_PATTERNED_FROM = 0.7


def _split_pattern(design: Design, pattern: Pattern, scales: Grid) -> tuple[Any, Departures]:
    """The own lags depart from the pattern, and so does every regressor that is not a lag."""
    layout, (by_lag, by_equation) = design.layout, pattern
    by_row = jnp.pad(by_lag, (0, layout.regressors - layout.slopes))
    rows = np.nonzero((layout.own | (layout.lag == 0)).T)[1].reshape(layout.series, -1).T
    excess = scales[rows, np.arange(layout.series)] ** 2 - by_row[rows] * by_equation
    cross_products = matmul(design.regressors * by_row, design.regressors.T)
    return cross_products, Departures(by_equation, jnp.asarray(rows), excess)


def draw_blocks(
    key: Key,
    design: Design,
    regressions: Regressions,
    deviations: Grid,
    scales: Grid,
    pattern: Pattern | None,
) -> tuple[Regressions, Grid]:
    """Return the likelihood at the new coefficients, and those in units of their prior SDs."""
    regressors, cross_products, departures = design.regressors, None, None
    if pattern is not None and regressors.shape[1] >= _PATTERNED_FROM * len(regressors):
        cross_products, departures = _split_pattern(design, pattern, scales)

    def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Grid]:
        old, scales, departures = inputs
        fitted = matmul(regressors, old)
        # A value that is set aside has no weight, and any finite target will do for it.
        targets = scores / jnp.where(weights > 0, weights, 1) + fitted
        given = key, regressors, targets, weights, scales
        if cross_products is None:
            unit = draw_regressions(*given)
        else:
            unit = draw_patterned(*given, cross_products, departures)
        return matmul(regressors, unit * scales) - fitted, unit

    return regressions.update_equations(key, update, (deviations, scales, departures))
