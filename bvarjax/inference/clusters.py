"""The part of a sweep that moves a cluster of near copies together with their factors."""

from functools import partial
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from bvarjax.covariance.base import CovarianceState, GibbsCovariance
from bvarjax.inference.local_variances import cluster_offer
from bvarjax.kernels.algebra.linalg import SMALL, in_widest, matmul
from bvarjax.kernels.arrays import Grid, Panel
from bvarjax.kernels.factors.cluster import cluster_scan, draw_members
from bvarjax.kernels.factors.cluster_block import Block, draw_block
from bvarjax.kernels.factors.shared import draw_shared
from bvarjax.kernels.regression.focus import Promise, hand_count, promising_first
from bvarjax.kernels.regression.own_lags import Own
from bvarjax.kernels.variates.random import Key, split, uniform
from bvarjax.priors.base import Columns, IndependentPrior, PriorState
from bvarjax.regression.design import Design

# The block draw takes each member's own lags and this many of its other regressors.
_PICKED = 11
# Related series have a block of their own, with at most this many members and lags of them.
_MOST = 24
# The shares of sweeps that have each. One joint draw does the work of many sweeps.
_BLOCK_CHANCE, _RELATED_CHANCE = 0.25, 0.1


class Moving(NamedTuple, Generic[PriorState, CovarianceState]):
    """The state within a sweep. `deviations` are the coefficients less their prior mean."""

    deviations: Grid
    own: Own | None
    prior: PriorState
    covariance: CovarianceState
    residuals: Panel


def move_cluster(
    key: Key,
    prior: IndependentPrior[PriorState],
    covariance: GibbsCovariance[CovarianceState],
    design: Design,
    order: Int[Array, " regressor"],
    state: Moving[PriorState, CovarianceState],
    promise: Promise | None = None,
) -> Moving[PriorState, CovarianceState]:
    """Choose a cluster, and scan it. A model with more than plain lags may also draw its block.

    Given a `promise`, the scan visits only as many pairs as the focused scan does.
    """
    keys = split(key, 4)
    found = covariance.cluster(keys[0], state.covariance, state.residuals)
    if found is None:
        return state
    cluster, shifted = found
    columns, pairs = cluster.columns, None
    if promise is not None:
        order = promising_first(split(key, 9)[8], promise[:, columns].mean(axis=1), order)
        pairs = hand_count(len(order))
    taking, weights = draw_members(keys[1], cluster, order)
    log_precision, old = design.log_precision(weights), state.deviations[:, columns]
    offer, finish = cluster_offer(prior, keys[2], state.prior, design, columns, log_precision)
    result, shift = in_widest(
        cluster_scan, keys[3], design.regressors, cluster, old, offer, taking, order, pairs
    )
    rise = matmul(design.regressors, jnp.column_stack([result.coefficients - old, shift]))
    state = Moving(
        state.deviations.at[:, columns].set(result.coefficients),
        state.own,
        finish(result),
        shifted(rise[:, -1]),
        state.residuals.at[:, columns].add(-rise[:, :-1]),
    )
    if design.terms is None:
        return state
    coin_key, pick_key, block_key, shared_key = split(key, 8)[4:]
    # The intercept and the leading components, which nearly every equation uses.
    components, rows = design.terms.weights.shape[1], np.arange(design.layout.regressors)
    if count := min(components, SMALL - 1, len(design.targets) // 10):
        shared = np.append(design.layout.slopes, rows[-components:][:count])
        state = move_shared(shared_key, covariance, design, shared, state)
    blocks, chances = [(columns, _PICKED)], [_BLOCK_CHANCE]
    if groups := design.layout.related:
        related = jnp.asarray(sorted(set().union(*groups)), columns.dtype)
        picks = lax.top_k(uniform(pick_key, related.shape, old.dtype), min(len(related), _MOST))[1]
        others = design.layout.regressors - design.layout.slopes
        blocks.append(
            (related[picks], others + min(design.layout.lags * max(map(len, groups)), _MOST))
        )
        chances.append(_RELATED_CHANCE)
    moves = [partial(move_block, block_key, covariance, design, *block) for block in blocks]
    chosen = (uniform(coin_key, (), old.dtype) > np.cumsum(chances)).sum()
    return lax.switch(chosen, [*moves, lambda state: state], state)


def move_shared(
    key: Key,
    covariance: GibbsCovariance[CovarianceState],
    design: Design,
    rows: Int[np.ndarray, " row"],
    state: Moving[PriorState, CovarianceState],
) -> Moving[PriorState, CovarianceState]:
    """Draw all equations' coefficients on the regressors in `rows`, together with the factors."""
    found = covariance.latent(state.covariance)
    if found is None:
        return state
    (latent, replaced), regressors, old = found, design.regressors[:, rows], state.deviations[rows]
    weights, scores, *_ = covariance.regressions(state.covariance, state.residuals)
    scales = jnp.exp(state.prior.log_variance[rows] / 2)
    new, factors = in_widest(draw_shared, key, regressors, old, scales, weights, scores, latent)
    return state._replace(
        deviations=state.deviations.at[rows].set(new),
        covariance=replaced(factors),
        residuals=state.residuals - matmul(regressors, new - old),
    )


def move_block(
    key: Key,
    covariance: GibbsCovariance[CovarianceState],
    design: Design,
    columns: Columns,
    count: int,
    state: Moving[PriorState, CovarianceState],
) -> Moving[PriorState, CovarianceState]:
    """Draw the members' own lags, and the `count` coefficients with the largest prior variances."""
    found = covariance.latent(state.covariance)
    if found is None:
        return state
    (latent, replaced), own = found, state.own
    log_variance = state.prior.log_variance[:, columns].T
    count = min(count, log_variance.shape[1])
    picked = lax.top_k(log_variance + jnp.log((design.regressors**2).sum(0)), count)[1]
    at = picked, columns[:, None]
    parts = [
        (
            design.regressors.T[picked],
            state.deviations[at],
            jnp.exp(state.prior.log_variance[at] / 2),
        )
    ]
    if own is not None and design.own is not None and design.own_sds is not None:
        sds = jnp.broadcast_to(design.own_sds, (len(columns), len(own)))
        parts.append((design.own[..., columns].transpose(2, 0, 1), own[:, columns].T, sds))
    block = Block(columns, *(jnp.concatenate(x, axis=1) for x in zip(*parts, strict=True)))
    weights, scores, *_ = covariance.regressions(state.covariance, state.residuals)
    new, rise, factors = in_widest(draw_block, key, block, weights, scores, latent)
    return Moving(
        state.deviations.at[at].set(new[:, :count]),
        None if own is None else own.at[:, columns].set(new[:, count:].T),
        state.prior,
        replaced(factors),
        state.residuals.at[:, columns].add(-rise),
    )
