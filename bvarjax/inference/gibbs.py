"""One Gibbs sweep for any independent prior with any covariance that gives regressions."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bvarjax.covariance.base import CovarianceState, Facts, GibbsCovariance
from bvarjax.inference.block_draw import draw_blocks
from bvarjax.inference.clusters import Moving, move_cluster
from bvarjax.inference.dispersion import disperse
from bvarjax.inference.local_variances import only_offers
from bvarjax.inference.observation import Complete, Equations, Observation
from bvarjax.inference.problem import Problem
from bvarjax.inference.scans import Drawing, Order, scan_all, scan_picked
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.arrays import Grid, Panel, Scalar
from bvarjax.kernels.regression.focus import (
    FIRST_PROMISE,
    Promise,
    learn_promise,
)
from bvarjax.kernels.regression.own_lags import Own, draw_own, own_fit
from bvarjax.kernels.regression.pairing import correlated_orders
from bvarjax.kernels.regression.weighted import Regressions
from bvarjax.kernels.variates.random import Key, split, uniform
from bvarjax.priors.base import IndependentPrior, PriorState
from bvarjax.regression.design import Design
from bvarjax.runtime.compilation import compiled

_HEAT = 5.0
# The focused scan learns its promise in one of so many sweeps.
_LOOK_EVERY = 10


class GibbsInfo(NamedTuple):
    """What there is to tell of one sweep."""

    # The share of the scan's proposed variances that it accepted. The block sampler has no scan.
    acceptance: Scalar | None = None


class GibbsState(NamedTuple, Generic[PriorState, CovarianceState]):
    """Checkpoints name these fields, so a new name needs an entry in `Recording.former_names`."""

    beta: Grid
    prior: PriorState
    covariance: CovarianceState
    own: Own | None = None
    # What the observation samples of the complete panel, if anything.
    observation: Float[Array, "period series"] | None = None
    # What guides the focused scan.
    promise: Promise | None = None

    @property
    def coefficients(self) -> Float[Array, "series part"]:
        return (self.beta if self.own is None else jnp.concatenate([self.beta, self.own], -2)).mT


@compiled
def _orders(regressors: Float[Array, "time regressor"]) -> Int[Array, "order regressor"]:
    return correlated_orders(jax.random.key(0), regressors)


def with_orders(design: Design) -> Design:
    return dataclasses.replace(design, orders=_orders(design.regressors))


class GibbsSweep(eqx.Module, Generic[PriorState, CovarianceState]):
    """A sweep updates the covariance, the coefficients and their scales, and then the panel."""

    prior: IndependentPrior[PriorState]
    covariance: GibbsCovariance[CovarianceState]
    design: Design
    sampler: str = eqx.field(static=True, default="fast")
    # Over so many first sweeps, a noise floor comes down from `_HEAT` times its height.
    cooling: Int[Array, ""] | None = None
    observation: Observation[Any] = eqx.field(default_factory=Complete)
    # Over so many first sweeps, the focused scan learns which coefficients hold promise.
    tuning: Int[Array, ""] | None = None
    prior_reads_data: ClassVar[bool] = False

    @property
    def factorises(self) -> bool:
        blocks = self.sampler == "block" or self.design.terms is not None
        return blocks or self.covariance.factorises or self.observation.factorises

    def with_design(self, design: Design) -> Self:
        return dataclasses.replace(self, design=design)

    def dispersed(
        self, key: Key, state: GibbsState[PriorState, CovarianceState]
    ) -> GibbsState[PriorState, CovarianceState]:
        return disperse(dataclasses.replace(self, observation=Complete()), key, state)

    def prepared(
        self, number: Int[Array, ""], state: GibbsState[PriorState, CovarianceState]
    ) -> GibbsState[PriorState, CovarianceState]:
        if self.tuning is not None:
            is_due = (number < self.tuning) & (number % _LOOK_EVERY == 0)
            promise = lax.cond(is_due, lambda: self._learnt(state), lambda: state.promise)
            state = state._replace(promise=promise)
        return self._cooled(number, state)

    def _cooled(
        self, number: Int[Array, ""], state: GibbsState[PriorState, CovarianceState]
    ) -> GibbsState[PriorState, CovarianceState]:
        """Cool the floor. A high one hides the near copies, so that the factors first settle on
        what the whole panel shares, and not on whichever copies a chain happens to meet."""
        if self.cooling is None or self.design.spreads is None:
            return state
        left = jnp.maximum(self.cooling - number, 0) / jnp.maximum(self.cooling, 1)
        spreads = self.design.spreads * _HEAT ** left.astype(self.design.spreads.dtype)
        facts = Facts(spreads, self.design.counted)
        return state._replace(covariance=self.covariance.informed(state.covariance, facts))

    def _learnt(self, state: GibbsState[PriorState, CovarianceState]) -> Promise:
        assert state.promise is not None
        whole = self.with_design(self.observation.complete(self.design, state.observation))
        found = self.covariance.regressions(
            state.covariance, whole.residuals(state.beta, state.own)
        )
        scores = found.scores if found.root is None else matmul(found.scores, found.root.T)
        odds = self.prior.odds_to_matter(state.prior, self.design)
        deviations = state.beta - self.prior_mean()
        return learn_promise(
            state.promise, whole.design.regressors, found.weights, scores, deviations, odds
        )

    def misfit(self, state: GibbsState[PriorState, CovarianceState]) -> Float[Array, ""]:
        """Return the sum of the squared standardised shocks."""
        found = self.covariance.regressions(state.covariance, self.residuals(state.beta, state.own))
        weights = found.weights if found.precisions is None else found.precisions
        return (found.scores**2 / jnp.where(weights > 0, weights, 1)).sum()

    def residuals(self, beta: Grid, own: Own | None = None) -> Float[Array, "time series"]:
        residuals = self.design.targets - matmul(self.design.regressors, beta)
        if own is None or self.design.own is None:
            return residuals
        return residuals - own_fit(self.design.own, own)

    def _informed(self, covariance: CovarianceState) -> CovarianceState:
        return self.covariance.informed(covariance, Facts(self.design.spreads, self.design.counted))

    def prior_mean(self) -> Grid | float:
        mean = self.prior.mean(self.design.layout)
        return self._as_parts(jnp.asarray(mean, self.design.targets.dtype)) if mean.any() else 0.0

    def _as_parts(self, beta: Grid) -> Grid:
        return beta if self.design.terms is None else self.design.terms.as_parts(beta)

    def init(self, key: Key) -> GibbsState[PriorState, CovarianceState]:
        """Start the covariance from the residuals of first-order autoregressions."""
        prior_key, covariance_key = split(key)
        layout, targets = self.design.layout, self.design.targets
        first = self._as_parts(jnp.eye(*layout.shape, dtype=targets.dtype))
        lagged = matmul(self.design.regressors, first)
        centred = lagged - lagged.mean(axis=0)
        # One extra period in the divisor keeps an exact trend from leaving no residual.
        slope = (centred * targets).mean(axis=0) / centred.var(axis=0, ddof=1)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        beta = first * slope
        beta = beta.at[layout.slopes].set((targets - lagged * slope).mean(axis=0))
        if self.prior.degenerate:
            beta = jnp.zeros_like(beta) + self.prior_mean()
        residuals = self.residuals(beta)
        covariance = self.covariance.init(covariance_key, residuals, self.design.variances)
        own = None if self.design.own is None else jnp.zeros_like(self.design.own[:, 0])
        prior = self.prior.init(prior_key, self.design)
        return self.started_at(GibbsState(beta, prior, self._informed(covariance), own))

    def started_at(
        self, state: GibbsState[PriorState, CovarianceState]
    ) -> GibbsState[PriorState, CovarianceState]:
        """Add to the model's parameters what the sweep itself needs."""
        if self.sampler == "focused":
            state = state._replace(promise=jnp.full(state.beta.shape, FIRST_PROMISE, jnp.float32))
        return state._replace(observation=self.observation.init())

    def step(
        self, key: Key, state: GibbsState[PriorState, CovarianceState]
    ) -> tuple[GibbsState[PriorState, CovarianceState], GibbsInfo]:
        observation = self.observation
        whole = self.with_design(observation.complete(self.design, state.observation))
        state, info = whole._update_parameters(observation.share(key), state)
        residuals = whole.residuals(state.beta, state.own)
        found = self.covariance.regressions(state.covariance, residuals)
        latent = self.covariance.latent(state.covariance)
        equations = Equations(whole.design, state.coefficients, found, state.covariance, latent)
        panel, covariance = observation.draw(key, state.observation, equations)
        return state._replace(covariance=covariance, observation=panel), info

    def _update_parameters(
        self, key: Key, state: GibbsState[PriorState, CovarianceState]
    ) -> tuple[GibbsState[PriorState, CovarianceState], GibbsInfo]:
        keys, design = split(key, 6), self.design
        residuals, own = self.residuals(state.beta, state.own), state.own
        covariance = self.covariance.update(keys[0], state.covariance, residuals, design.observed)
        if self.prior.degenerate:
            return state._replace(covariance=covariance), GibbsInfo()
        prior, deviations, order = state.prior, state.beta - self.prior_mean(), self._order(keys[3])
        if order is not None:
            moving = Moving(deviations, own, prior, covariance, residuals)
            deviations, own, prior, covariance, residuals = move_cluster(
                keys[4], self.prior, self.covariance, design, order, moving, state.promise
            )
        regressions = self.covariance.regressions(covariance, residuals)
        if own is not None:
            deviations, own, regressions = self._own(keys[5], prior, deviations, own, regressions)
        observed = 1 if design.observed is None else design.observed[:, None]
        log_precision = design.log_precision(
            (observed * regressions.weights).sum(0) / design.periods
        )
        drawing = Drawing(prior, deviations, regressions)
        if order is None:
            drawing, acceptance = self._block(keys[1], drawing, log_precision)
        else:
            scan = (
                scan_all if state.promise is None else partial(scan_picked, promise=state.promise)
            )
            drawing, acceptance = scan(keys[1], self.prior, design, order, drawing, log_precision)
        (prior, deviations, regressions), info = drawing, GibbsInfo(acceptance)
        prior, deviations = self.prior.update_shared(
            keys[2], prior, deviations, design, regressions, log_precision
        )
        beta = deviations + self.prior_mean()
        return state._replace(beta=beta, prior=prior, covariance=covariance, own=own), info

    def _order(self, key: Key) -> Order | None:
        """Choose the order in which this sweep's scans pair the regressors."""
        orders = self.design.orders
        if self.sampler == "block" or orders is None:
            return None
        return orders[(uniform(key, (), self.design.targets.dtype) * len(orders)).astype(int)]

    def _own(
        self, key: Key, prior: PriorState, deviations: Grid, own: Own, regressions: Regressions
    ) -> tuple[Grid, Own, Regressions]:
        """Draw the further own lags together with the first, which they are correlated with."""
        design, places = self.design, jnp.arange(own.shape[1])
        assert design.own is not None and design.own_sds is not None
        lags = jnp.concatenate([design.regressors[None, :, : len(places)], design.own])
        scales = jnp.vstack(
            [
                jnp.exp(prior.log_variance[places, places] / 2),
                jnp.broadcast_to(design.own_sds[:, None], own.shape),
            ]
        )

        def update(key: Key, weights: Panel, scores: Panel, inputs: Any) -> tuple[Panel, Own]:
            lags, old, scales = inputs
            new = draw_own(key, lags, weights, scores, old, scales)
            return own_fit(lags, new - old), new

        old = jnp.vstack([deviations[places, places], own])
        regressions, new = regressions.update_equations(key, update, (lags, old, scales))
        return deviations.at[places, places].set(new[0]), new[1:], regressions

    def _block(
        self, key: Key, state: Drawing[PriorState], log_precision: Grid
    ) -> tuple[Drawing[PriorState], Scalar | None]:
        (draw_key, prior_key), (prior, old, regressions), design = split(key), state, self.design
        scales, pattern = jnp.exp(prior.log_variance / 2), self.prior.pattern(prior, design)
        regressions, unit = draw_blocks(draw_key, design, regressions, old, scales, pattern)
        state = Drawing(prior, unit * scales, regressions)
        if design.orders is not None and only_offers(self.prior):
            return scan_all(prior_key, self.prior, design, design.orders[0], state, log_precision)
        log_size = prior.log_variance / 2 + jnp.log(jnp.abs(unit))
        return state._replace(prior=self.prior.draw_local(prior_key, prior, log_size, design)), None

    def moved_on(
        self, state: GibbsState[PriorState, CovarianceState], steps: Array
    ) -> GibbsState[PriorState, CovarianceState]:
        covariance = self.covariance.moved_on(state.covariance, steps)
        return state._replace(
            covariance=self._informed(covariance), observation=self.observation.init()
        )

    def record(self, state: GibbsState[PriorState, CovarianceState]) -> dict[str, Array]:
        return {
            "coefficients": state.coefficients,
            **self.prior.record(state.prior, self.design),
            **self.covariance.record(state.covariance),
            **self.observation.record(state.observation),
        }


def gibbs_sweep(
    prior: IndependentPrior[PriorState],
    covariance: GibbsCovariance[CovarianceState],
    problem: Problem,
    sampler: str,
    cooling: int = 0,
    tuning: int = 0,
) -> GibbsSweep[PriorState, CovarianceState]:
    scans = (sampler != "block" or only_offers(prior)) and not prior.degenerate
    design = with_orders(problem.design()) if scans else problem.design()
    # A chain that starts from an earlier origin's state has settled already.
    sweeps = None if problem.spreads is None else jnp.asarray(0 if problem.earlier else cooling)
    parts = prior.as_arrays(), covariance.as_arrays(), design, sampler, sweeps, problem.observation
    return GibbsSweep(*parts, jnp.asarray(tuning) if sampler == "focused" else None)
