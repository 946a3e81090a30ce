"""Update each coefficient's own prior variance, with whichever methods the prior has.

A user's prior may have `draw_local` alone, or `offer` and `after_scan` alone. What it inherits in
place of the others would keep the variances fixed, or follow its parent's law. So each sampler can
do its work with either.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from bvarjax.core.errors import InputError
from bvarjax.core.spec import defined_outside
from bvarjax.kernels.arrays import Grid
from bvarjax.kernels.regression.scan import Offer, ScanResult
from bvarjax.kernels.variates.random import Key
from bvarjax.priors.base import Columns, IndependentPrior, PriorState
from bvarjax.regression.design import Design

Finish = Callable[[ScanResult], PriorState]


def _own_methods(prior: IndependentPrior[Any]) -> set[str]:
    """Return the ways of updating that a user's class has written in full."""
    own = defined_outside(prior, "offer", "after_scan", "offer_together", "draw_local")
    kind, base = type(prior), IndependentPrior
    if (kind.offer is base.offer) == (kind.after_scan is base.after_scan):
        return own
    if "draw_local" not in own:
        raise InputError(
            f"{kind.__name__} has only one of `offer` and `after_scan`, so its variances would "
            "never be updated. Write both, or `draw_local`."
        )
    return {"draw_local"}


def scan_offer(
    prior: IndependentPrior[PriorState],
    key: Key,
    state: PriorState,
    design: Design,
    log_precision: Grid,
) -> tuple[Offer, Finish[PriorState]]:
    """Return what to put to the scan, and the function that makes a new state of its result."""
    own = _own_methods(prior)
    if "draw_local" in own and "offer" not in own:
        return Offer.unchanged(state.log_variance), lambda result: prior.draw_local(
            key, state, jnp.log(jnp.abs(result.coefficients)), design
        )
    offer, proposal = prior.offer(key, state, design, log_precision)
    return offer, partial(prior.after_scan, state, proposal)


def cluster_offer(
    prior: IndependentPrior[PriorState],
    key: Key,
    state: PriorState,
    design: Design,
    columns: Columns,
    log_precision: Float[Array, "regressor member"],
) -> tuple[Offer, Finish[PriorState]]:
    own = _own_methods(prior)
    kind = IndependentPrior if own and "offer_together" not in own else type(prior)
    return kind.offer_together(prior, key, state, design, columns, log_precision)


def can_focus(prior: IndependentPrior[Any]) -> bool:
    """Whether the prior has an `offer_picked` that follows its own law."""
    return prior.can_focus and (
        not _own_methods(prior) or bool(defined_outside(prior, "offer_picked"))
    )


def only_offers(prior: IndependentPrior[Any]) -> bool:
    """Whether the prior's variances move only in the scan, which the block sampler then adds."""
    own = _own_methods(prior)
    return "offer" in own and "draw_local" not in own
