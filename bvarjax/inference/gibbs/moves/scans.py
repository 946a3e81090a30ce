"""The moves that scan the regressors in pairs, for all coefficients or for those picked."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from bvarjax.core.abilities import DrawsLocal, Offers
from bvarjax.inference.gibbs.moves.move import Accepted, Move, TunedMove
from bvarjax.inference.gibbs.position import ChainState, Position, Target
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Numbers, Panel
from bvarjax.kernels.regression import focus
from bvarjax.kernels.regression.scan import Offer, ScanResult, collapsed_scan, partners
from bvarjax.kernels.variates.random import Key, split, uniform

# The focused scan learns its promise in one of so many sweeps.
_LOOK_EVERY = 10


def pairing(position: Position) -> Int[Array, " regressor"]:
    """Choose the order in which this sweep's scans pair the regressors."""
    orders = position.design.orders
    assert orders is not None
    coin = uniform(split(position.luck)[0], (), position.deviations.dtype)
    return orders[(coin * len(orders)).astype(int)]


def _decided(new: ScanResult, weights: Panel, scores: Panel) -> tuple[Panel, Any]:
    rise = (scores - new.scores) / jnp.where(weights > 0, weights, 1)
    return rise, (new.coefficients, new.accepted, new.swapped)


class Scan(Move):
    """Offer every coefficient a new prior variance, and draw it.

    Args:
        both: Whether a pair's two proposals are also offered together.
    """

    both: bool = False

    factorises: ClassVar[bool] = False

    def step(self, key: Key, position: Position) -> tuple[Position, Accepted]:
        (offer_key, scan_key), design, order = split(key), position.design, pairing(position)
        prior, state = position.target.prior, position.prior
        offer, proposal = Offer.unchanged(state.log_variance), None
        if isinstance(prior, Offers):
            offer, proposal = prior.offer(offer_key, state, design, position.log_precision)

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            old, offer = inputs
            new = collapsed_scan(
                key, design.regressors, weights, scores, old, offer, order, both=self.both
            )
            return _decided(new, weights, scores)

        regressions, (new, accepted, swapped) = position.regressions.update_equations(
            scan_key, update, (position.deviations, offer)
        )
        result = ScanResult(new, regressions.scores, accepted, swapped, partners(order))
        if isinstance(prior, Offers):
            state = prior.after_scan(state, proposal, result)
        elif isinstance(prior, DrawsLocal):
            state = prior.draw_local(offer_key, state, jnp.log(jnp.abs(new)), design)
        moved = position.moved(prior=state, deviations=new, regressions=regressions)
        return moved, Accepted(accepted.mean(dtype=new.dtype))


class FocusedScan(TunedMove):
    """`Scan` for the coefficients that may matter. Its tuning is the promise that each holds.

    Args:
        sweeps: It learns over so many first sweeps.
    """

    both: bool = False
    # An array, so that its value is no part of the compiled code.
    sweeps: Int[Numbers, ""] = eqx.field(default=0, converter=np.asarray)

    factorises: ClassVar[bool] = False

    def first_tuning(self, state: ChainState) -> focus.Promise:
        return jnp.full(state.beta.shape, focus.FIRST_PROMISE, jnp.float32)

    def tuned(self, number: Int[Array, ""], target: Target, state: ChainState) -> focus.Promise:
        promise = state.tuning[self.name]

        def learnt() -> focus.Promise:
            position = target.at(state)
            weights, scores, root, _ = position.regressions
            scores = scores if root is None else matmul(scores, root.T)
            odds = target.prior.odds_to_matter(state.prior, target.design)
            given = position.design.regressors, weights, scores, position.deviations, odds
            return focus.learn_promise(promise, *given)

        is_due = (number < self.sweeps) & (number % _LOOK_EVERY == 0)
        return lax.cond(is_due, learnt, lambda: promise)

    def step(self, key: Key, position: Position) -> tuple[Position, Accepted]:
        (pick_key, offer_key, scan_key), design = split(key, 3), position.design
        log_precision, promise = position.log_precision, position.tuning[self.name]
        log_strength = position.prior.log_variance + log_precision
        picks = focus.pick_pairs(pick_key, log_strength, promise, pairing(position))
        log_precision = picks.of(log_precision)
        offer, finish = position.target.prior.offer_picked(
            offer_key, position.prior, design, picks, log_precision
        )

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Any]:
            given = design.regressors, weights, scores
            return _decided(focus.focused_scan(key, *given, *inputs, both=self.both), *given[1:])

        regressions, (new, accepted, swapped) = position.regressions.update_equations(
            scan_key, update, (picks.of(position.deviations), offer, picks, log_precision)
        )
        result = ScanResult(new, regressions.scores, accepted, swapped, jnp.arange(len(new)) ^ 1)
        deviations = picks.into(position.deviations, new)
        moved = position.moved(prior=finish(result), deviations=deviations, regressions=regressions)
        return moved, Accepted(accepted.mean(dtype=new.dtype))
