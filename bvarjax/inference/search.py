"""Several short starts for one chain, which then goes on from the one that fits best.

Clusters of series compete for the factors, and a chain cannot move a factor from one to another.
So it must find a good division at its start. Each chain searches by itself: it makes some random
starts, and then tries to improve on the best by handing one factor at a time to another cluster.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.inference.gibbs import GibbsState, GibbsSweep
from bvarjax.kernels.algebra.linalg import in_widest
from bvarjax.kernels.arrays import Panel, Scalar
from bvarjax.kernels.factors.updates import integrated_log_likelihood
from bvarjax.runtime.compilation import compiled
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.sweeps import advance, start_chain

# A start cools for a tenth of the warm-up, or this many sweeps, and then runs as long again.
_LONGEST = 100
# Its fit is averaged over this many states, in the second half of that.
_LOOKS = 10
# The best start then meets this many rivals, each of which runs as long as it did after cooling.
_RIVALS = 8
# It wins if its fit is higher by this times the root of the number of values. On large panels that
# is about 1.5 SDs of one state's fit, so that neither luck nor its further sweeps decide.
_MARGIN = 0.5
State = GibbsState[Any, Any]


@compiled
def _fit(sweep: GibbsSweep[Any, Any], state: State) -> tuple[Scalar, Panel]:
    """Return the log likelihood with the factors integrated out, and the residuals."""
    whole = sweep.with_design(sweep.observation.complete(sweep.design, state.observation))
    residuals = whole.residuals(state.beta, state.own)
    found = sweep.covariance.latent(state.covariance)
    assert found is not None
    weights, latent = sweep.covariance.regressions(state.covariance, residuals).weights, found[0]
    given = (residuals, weights, latent.loadings, latent.precisions)
    return in_widest(integrated_log_likelihood, *given), residuals


class _Tried(NamedTuple):
    fit: float
    state: State
    residuals: Panel


def best_start(
    sweep: GibbsSweep[Any, Any], settings: Settings, key: PRNGKeyArray, room: int
) -> State:
    """`room` is that of the run's own chunks, so that their compiled code serves here too."""
    length = int(np.clip(settings.warmup // _LOOKS, 1, _LONGEST))
    if sweep.cooling is not None:
        sweep = dataclasses.replace(sweep, cooling=jnp.asarray(length))
    ends = length + length // 2 + max(1, length // 2 // _LOOKS) * np.arange(1, _LOOKS + 1)
    seed = np.asarray(jax.random.key_data(key)[0], np.int64)

    def attempt(number: int, given: State | None = None) -> _Tried:
        (own, state), total = start_chain(sweep, seed, np.asarray(number)), 0.0
        first, state = (0, state) if given is None else (length, given)
        for done, end in itertools.pairwise([first, *ends]):
            counts = (np.asarray(x, np.int64) for x in (done, 1, end - done))
            state = advance(sweep, own, state, *counts, room)[0]
            fit, residuals = _fit(sweep, state)
            total += float(fit) / _LOOKS
        return _Tried(total if np.isfinite(total) else -np.inf, state, residuals)

    best = max(map(attempt, range(settings.starts)), key=lambda found: found.fit)
    tried, waiting = np.zeros(sweep.design.layout.series, bool), list[Any]()
    for number in range(_RIVALS if np.isfinite(best.fit) else 0):
        if not waiting and not tried.all():
            given = best.state.covariance, np.asarray(best.residuals), tried
            waiting, members = sweep.covariance.rivals(*given)
            tried = tried | members
        if not waiting:
            break
        rival = attempt(settings.starts + number, best.state._replace(covariance=waiting.pop(0)))
        if rival.fit > best.fit + _MARGIN * best.residuals.size**0.5:
            best, waiting = rival, []
    return best.state
