"""The part of a sweep that scans the regressors, for all coefficients or for those picked."""

from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from bvarjax.inference.local_variances import scan_offer
from bvarjax.kernels.arrays import Grid, Panel, Scalar
from bvarjax.kernels.regression.focus import Promise, focused_scan, pick_pairs
from bvarjax.kernels.regression.scan import ScanResult, collapsed_scan, partners
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key, split
from bvarjax.priors.base import IndependentPrior, PriorState
from bvarjax.regression.design import Design

Order = Int[Array, " regressor"]


class Drawing(NamedTuple, Generic[PriorState]):
    """What a draw of the coefficients changes. `deviations` are those less their prior mean."""

    prior: PriorState
    deviations: Grid
    regressions: Regressions


def _decided(new: ScanResult, weights: Panel, scores: Panel) -> tuple[Panel, Any]:
    return (scores - new.scores) / weights, (new.coefficients, new.accepted, new.swapped)


def scan_all(
    key: Key,
    prior: IndependentPrior[PriorState],
    design: Design,
    order: Order,
    state: Drawing[PriorState],
    log_precision: Grid,
) -> tuple[Drawing[PriorState], Scalar]:
    """Also return the share of the proposed variances that were accepted."""
    (offer_key, scan_key), both = split(key), design.terms is not None
    offer, finish = scan_offer(prior, offer_key, state.prior, design, log_precision)

    def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
        old, offer = inputs
        new = collapsed_scan(key, design.regressors, weights, scores, old, offer, order, both=both)
        return _decided(new, weights, scores)

    regressions, (new, accepted, swapped) = state.regressions.update_equations(
        scan_key, update, (state.deviations, offer)
    )
    result = ScanResult(new, regressions.scores, accepted, swapped, partners(order))
    return Drawing(finish(result), new, regressions), accepted.mean(dtype=new.dtype)


def scan_picked(
    key: Key,
    prior: IndependentPrior[PriorState],
    design: Design,
    order: Order,
    state: Drawing[PriorState],
    log_precision: Grid,
    promise: Promise,
) -> tuple[Drawing[PriorState], Scalar]:
    """The focused counterpart of `scan_all`."""
    (pick_key, offer_key, scan_key), both = split(key, 3), design.terms is not None
    log_strength = state.prior.log_variance + log_precision
    picks = pick_pairs(pick_key, log_strength, promise, order)
    log_precision = picks.of(log_precision)
    offer, finish = prior.offer_picked(offer_key, state.prior, design, picks, log_precision)

    def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
        new = focused_scan(key, design.regressors, weights, scores, *inputs, both=both)
        return _decided(new, weights, scores)

    regressions, (new, accepted, swapped) = state.regressions.update_equations(
        scan_key, update, (picks.of(state.deviations), offer, picks, log_precision)
    )
    result = ScanResult(new, regressions.scores, accepted, swapped, jnp.arange(len(new)) ^ 1)
    drawn = Drawing(finish(result), picks.into(state.deviations, new), regressions)
    return drawn, accepted.mean(dtype=new.dtype)
