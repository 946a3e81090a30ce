"""Other divisions of the factors among clusters of series, for a chain to try before its warm-up.

These are starting points, and not moves of the chain, so they need not keep the posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bvarjax.covariance.factor_law import FactorState

Values = Float[np.ndarray, "time series"]
Shares = Float[np.ndarray, " series"]
# A cluster is judged by its leader and this many others.
_FOLLOWERS = 8
# A series belongs to it if the leader's noise explains this share of its own.
_MEMBER = 0.2
# A new factor starts by explaining at most this share of a series' noise.
_MOST = 0.9
_MEDIAN_SQUARE = 0.455


def _tightest(white: Values, tried: Bool[np.ndarray, " series"]) -> tuple[int, Shares]:
    """Return the series that best explains others' noise, and the share of each that it does."""
    norms = np.linalg.norm(white, axis=0)
    unit = white / np.where(norms > 0, norms, 1)
    shares = np.minimum((unit.T @ unit) ** 2, 0.999)
    gains = np.sort(-np.log1p(-shares), axis=1)[:, -_FOLLOWERS - 1 : -1].sum(axis=1)
    leader = int(np.where(tried | (norms == 0), -1, gains).argmax())
    return leader, np.minimum(shares[leader], _MOST)


def _dispensable(state: FactorState, weights: Values, leader: int) -> Int[np.ndarray, " factor"]:
    """Return the two factors that explain least, and the leader's own unless it is a main one."""
    typical = np.array([np.median(x[:, None] ** 2 * weights, axis=0) for x in state.factors.T])
    signal = typical / _MEDIAN_SQUARE * np.asarray(state.loadings) ** 2
    worth = np.log1p(signal).sum(axis=1) - np.log1p(signal.sum(axis=1))
    weakest, own = list(worth.argsort()[:2]), signal[:, leader].argmax()
    is_rival = own not in weakest and signal[own, leader] > 1 and worth[own] < worth.max() / 2
    return np.array([*weakest, own] if is_rival else weakest)


def _handed_over(
    state: FactorState, noise: Values, weights: Values, factor: int, leader: int, shares: Shares
) -> FactorState:
    """Return the factor's part to the noise, and let it follow the leader's noise instead."""
    factors, loadings, common, before = map(
        np.array, (state.factors, state.loadings, state.common.log_variance, state.own.log_variance)
    )
    noise = noise + factors[:, factor, None] * loadings[factor]
    own = before + np.log1p(np.exp(common[:, factor, None] - before) * loadings[factor] ** 2)
    level = own[:, leader].mean()
    path = np.where(weights[:, leader] > 0, noise[:, leader], 0) * np.exp(-level / 2)
    factors[:, factor], common[:, factor] = path, own[:, leader] - level
    loadings[factor] = path @ (weights * noise) / (path**2 @ weights + 1)
    own += np.log1p(-shares)
    new = state._replace(
        factors=jnp.asarray(factors),
        loadings=jnp.asarray(loadings),
        own=state.own._replace(log_variance=own, mean=state.own.mean + (own - before).mean(axis=0)),
        common=state.common._replace(log_variance=jnp.asarray(common)),
    )
    return jax.tree.map(lambda x, old: x.astype(old.dtype), new, state)


def rival_states(
    state: FactorState, residuals: Values, tried: Bool[np.ndarray, " series"]
) -> tuple[list[FactorState], Bool[np.ndarray, " series"]]:
    """Return states in which a factor goes to the tightest cluster that has none, and its members.

    No series that has been `tried` leads the cluster.
    """
    weights, state = np.asarray(state.weights), jax.tree.map(np.asarray, state)
    noise = residuals - state.factors @ state.loadings
    leader, shares = _tightest(noise * np.sqrt(weights), tried)
    factors = _dispensable(state, weights, leader)
    rivals = [_handed_over(state, noise, weights, factor, leader, shares) for factor in factors]
    return rivals, shares > _MEMBER
