"""The unknowns of factor stochastic volatility, their prior and their Gibbs update."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bvarjax.kernels.algebra.fusion import as_one
from bvarjax.kernels.algebra.linalg import in_widest, matmul
from bvarjax.kernels.arrays import Panel
from bvarjax.kernels.factors.moves import shear, update_tight_level
from bvarjax.kernels.factors.updates import (
    Factors,
    Loadings,
    draw_factors,
    draw_level_shift,
    leading_components,
)
from bvarjax.kernels.regression.gaussian import draw_precision_form
from bvarjax.kernels.regression.weighted import Counted, Observed, count_observed
from bvarjax.kernels.variates.gamma import log_gamma
from bvarjax.kernels.variates.gig import log_gig
from bvarjax.kernels.variates.random import Key, split
from bvarjax.kernels.volatility import sv
from bvarjax.kernels.volatility.tails import draw_log_mixing, update_df

# An anchor's variance above the floor is this share of the floor.
ANCHOR_SHARE = 0.1


class FactorState(NamedTuple):
    factors: Factors
    loadings: Loadings
    log_loading_variance: Loadings
    own: sv.SVState
    common: sv.SVState
    # With Student-t noise: its degrees of freedom, and the logs of the scales of its variances.
    df: Float[Array, " series"] | None = None
    log_mixing: Panel | None = None
    # From the data: the variance that the noise has at least, and the values with a likelihood.
    floor: Float[Array, " series"] | None = None
    counted: Bool[Array, "time series"] | None = None
    # The series whose noise is little more than the floor, and has no volatility.
    anchored: Bool[Array, " series"] | None = None

    def with_own(self, own: sv.SVState) -> "FactorState":
        """Take new processes for the series' noise, apart from the anchors'."""
        if self.anchored is not None and self.floor is not None:
            fixed = sv.constant_state(jnp.log(ANCHOR_SHARE * self.floor), len(own.log_variance))
            own = jax.tree.map(partial(jnp.where, self.anchored), fixed, own)
        return self._replace(own=own)

    @property
    def log_moving(self) -> Panel:
        """The log of the noise's variance above the floor."""
        return self.own.log_variance + (0 if self.log_mixing is None else self.log_mixing)

    @property
    def weights(self) -> Panel:
        if self.floor is None:
            weights = jnp.exp(-self.log_moving)
        else:
            weights = 1 / (jnp.exp(self.log_moving) + self.floor)
        return weights if self.counted is None else jnp.where(self.counted, weights, 0)


class FactorLaw(NamedTuple):
    """What the updates need of a `FactorSV`'s arguments."""

    volatility_prior: sv.SVPrior
    series_volatility: bool
    factor_volatility: bool
    loading_variance: float
    # (a, c, d) of normal-gamma loadings. None makes them normal.
    row_shrinkage: tuple[float, float, float] | None
    # Student-t noise's fixed degrees of freedom. None learns them.
    df: float | None
    student: bool


def first_state(law: FactorLaw, key: Key, residuals: Panel, count: int) -> FactorState:
    periods = len(residuals)
    variance = jnp.mean(residuals**2, axis=0)
    factors = leading_components(key, residuals / jnp.sqrt(variance), count)
    loadings = 0.7 * matmul(factors.T, residuals) / periods
    own, common = (
        (sv.sv_init if moves else sv.constant_state)(level, periods)
        for moves, level in [
            (law.series_volatility, jnp.log(variance / 2)),
            (law.factor_volatility, jnp.zeros(count, variance.dtype)),
        ]
    )
    log_variance = jnp.full_like(loadings, jnp.log(law.loading_variance))
    state = FactorState(factors, loadings, log_variance, own, common)
    if not law.student:
        return state
    df = jnp.full_like(variance, 10 if law.df is None else law.df)
    return state._replace(df=df, log_mixing=0 * residuals)


def update_state(
    law: FactorLaw, key: Key, state: FactorState, residuals: Panel, observed: Observed
) -> FactorState:
    keys = split(key, 5)
    if observed is not None:
        state = state._replace(factors=state.factors * observed[:, None])
    noise = residuals - matmul(state.factors, state.loadings)
    if state.floor is not None:
        noise = sv.draw_moving_part(keys[4], noise, jnp.exp(state.log_moving), state.floor)
    counted = observed if state.counted is None else state.counted
    if counted is not None:
        noise = jnp.where(counted.reshape(len(noise), -1), noise, 0)
    if state.df is not None:
        squares = noise * noise * jnp.exp(-state.own.log_variance)
        df = update_df(keys[0], state.df, squares, 1, counted) if law.df is None else state.df
        size = 1 if state.counted is None else state.counted.astype(df.dtype)
        log_mixing = draw_log_mixing(keys[1], df, squares, size)
        state = state._replace(df=df, log_mixing=log_mixing)
        noise *= jnp.exp(-log_mixing / 2)
    state = _update_volatility(law, keys[2], state, noise, counted, observed)
    return (
        _update_factors(law, keys[3], state, residuals, observed) if len(state.loadings) else state
    )


def _update_volatility(
    law: FactorLaw, key: Key, state: FactorState, noise: Panel, counted: Counted, observed: Observed
) -> FactorState:
    """Update the series' and the factors' processes that move, as one batch."""
    sv_key, constant_key = split(key)
    if not law.series_volatility:
        own = sv.constant_update(
            constant_key, state.own, noise, law.volatility_prior.mean_variance, counted
        )
        state = state.with_own(own)
    parts = {"own": (noise, law.volatility_prior.mean_variance)} if law.series_volatility else {}
    if law.factor_volatility and len(state.loadings):
        parts["common"] = (state.factors, 0.0)
    if not parts:
        return state
    shocks, variances = zip(*parts.values(), strict=True)
    widths = [panel.shape[1] for panel in shocks]
    means = jnp.hstack(
        [jnp.full(n, x, noise.dtype) for n, x in zip(widths, variances, strict=True)]
    )
    prior = law.volatility_prior._replace(mean_variance=means)
    joined = jax.tree.map(lambda *x: jnp.hstack(x), *(getattr(state, name) for name in parts))
    if state.counted is not None and law.series_volatility:
        rows = jnp.ones(len(noise), bool) if observed is None else observed
        observed = jnp.column_stack([state.counted, *[rows] * sum(widths[1:])])
    updated = as_one(
        lambda: sv.sv_update(sv_key, joined, jnp.hstack(shocks), prior, observed), sums=True
    )
    pieces = zip(*(jnp.split(x, widths[:-1], -1) for x in updated), strict=True)
    found = dict(zip(parts, map(sv.SVState._make, pieces), strict=True))
    return state.with_own(found.get("own", state.own))._replace(
        common=found.get("common", state.common)
    )


def _update_factors(
    law: FactorLaw, key: Key, state: FactorState, residuals: Panel, observed: Observed
) -> FactorState:
    keys, weights = split(key, 6), state.weights
    mask = jnp.ones_like(weights[:, 0]) * (1 if observed is None else observed)
    log_variance, common = state.log_loading_variance, state.common
    scales = jnp.exp(log_variance / 2)
    unit = draw_precision_form(keys[0], state.factors, residuals, weights, scales)
    # Trade size between loadings and factors. The factors are redrawn, not rescaled.
    if law.factor_volatility:
        evidence = sv.level_evidence(common.log_variance, common.persistence, common.sd)
        shift = as_one(draw_level_shift, keys[1], unit, *evidence, sums=True)
        common = common._replace(log_variance=common.log_variance - shift)
    else:
        sizes = jnp.log((unit**2).sum(1)), jnp.log((state.factors**2).sum(0))
        shift = log_gig(keys[1], (unit.shape[1] - count_observed(residuals, observed)) / 2, *sizes)
    unit *= jnp.exp(shift / 2)[:, None]
    loadings, precisions = unit * scales, jnp.exp(-common.log_variance)
    given = (residuals, weights, loadings, precisions)
    state = state._replace(common=common)
    if state.anchored is None:  # Anchors are the tightest series, and their level is fixed.
        own = in_widest(
            update_tight_level,
            keys[4],
            state.own,
            *given,
            law.volatility_prior,
            law.series_volatility,
            mask[:, None] if state.counted is None else state.counted,
            None if state.floor is None and state.counted is None else jnp.exp(state.log_moving),
            state.floor,
        )
        state = state._replace(own=own)
    factors = in_widest(
        draw_factors, keys[2], residuals, state.weights, loadings, common.log_variance
    )
    if law.row_shrinkage:
        log_variance = _shrink_rows(law.row_shrinkage, keys[3], log_variance, unit)
    elif len(loadings) > 1:
        precisions *= mask[:, None]
        factors, loadings = shear(keys[5], factors, loadings, precisions, law.loading_variance)
    return state._replace(factors=factors, loadings=loadings, log_loading_variance=log_variance)


def _shrink_rows(
    prior: tuple[float, float, float], key: Key, log_variance: Loadings, unit: Loadings
) -> Loadings:
    row_key, local_key = split(key)
    a, c, d = prior
    rate = d + a / 2 * jnp.exp(log_variance).sum(axis=0)
    log_row = log_gamma(row_key, jnp.full_like(rate, c + a * len(unit)))
    log_square = log_variance + 2 * jnp.log(jnp.abs(unit))
    return log_gig(local_key, a - 0.5, log_row + jnp.log(a / rate), log_square)
