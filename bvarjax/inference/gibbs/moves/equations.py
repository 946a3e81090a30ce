"""The moves that draw several of an equation's coefficients jointly."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bvarjax.core.abilities import DrawsLocal, HasPattern
from bvarjax.inference.gibbs.moves.move import Move, Travelled
from bvarjax.inference.gibbs.position import Position
from bvarjax.kernels.algebra.linalg import SMALL, matmul
from bvarjax.kernels.arrays import Grid, Panel
from bvarjax.kernels.regression.gaussian import Departures, draw_patterned, draw_regressions
from bvarjax.kernels.regression.own_lags import Lags, Parts, draw_own, own_fit
from bvarjax.kernels.variates.random import Key, split
from bvarjax.priors.prior import Pattern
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


class DrawEquations(Move):
    """Draw all of each equation's coefficients, in whichever form is cheapest. A prior that
    draws their own variances then does so."""

    def step(self, key: Key, position: Position) -> tuple[Position, Travelled]:
        (draw_key, prior_key), state, design = split(key), position.prior, position.design
        scales, prior = jnp.exp(state.log_variance / 2), position.target.prior
        regressors, cross_products, departures = design.regressors, None, None
        pattern = prior.pattern(state, design) if isinstance(prior, HasPattern) else None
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

        regressions, unit = position.regressions.update_equations(
            draw_key, update, (position.deviations, scales, departures)
        )
        if isinstance(prior, DrawsLocal):
            log_size = state.log_variance / 2 + jnp.log(jnp.abs(unit))
            state = prior.draw_local(prior_key, state, log_size, design)
        moved = position.moved(prior=state, deviations=unit * scales, regressions=regressions)
        return moved, Travelled.between(position.deviations, moved.deviations)


class DrawOwnLags(Move):
    """Draw the further own lags together with the first, which they are correlated with.

    The first enters as what the components leave of it, so their coefficients move too.
    """

    def step(self, key: Key, position: Position) -> tuple[Position, Travelled]:
        design, own, grid = position.design, position.own, position.deviations
        assert own is not None and design.own is not None and design.own_sds is not None
        lags = jnp.concatenate([design.regressors[None, :, : own.shape[1]], design.own])
        rows = np.array(design.component_rows[: max(SMALL - len(lags), 0)], int)
        shared, log_variance = design.regressors.T[rows], position.prior.log_variance
        sds = (
            jnp.exp(jnp.diagonal(log_variance) / 2),
            design.own_sds,
            jnp.exp(log_variance[rows] / 2),
        )

        def fit(lags: Lags, parts: Parts) -> Panel:
            return own_fit(lags, parts[: len(lags)]) + matmul(shared.T, parts[len(lags) :])

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Parts]:
            lags, old, scales = inputs
            new = draw_own(key, lags, weights, scores, old, scales, shared if len(rows) else None)
            return fit(lags, new - old), new

        old = jnp.vstack([jnp.diagonal(grid), own, grid[rows]])
        inputs = lags, old, jnp.vstack(sds)
        regressions, new = position.regressions.update_equations(key, update, inputs)
        grid = jnp.where(np.eye(*design.layout.shape, dtype=bool), new[0], grid)
        moved = position.moved(
            deviations=grid.at[rows].set(new[len(lags) :]),
            own=new[1 : len(lags)],
            residuals=position.residuals - fit(lags, new - old),
            regressions=regressions,
        )
        return moved, Travelled.between(old, new)
