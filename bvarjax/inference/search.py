"""Several short starts for one chain, which then goes on from the one that fits best.

Clusters of series compete for the factors, and a chain cannot move a factor from one to another.
So it must find a good division at its start. Each chain searches by itself, from random points.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.inference.gibbs import GibbsState, GibbsSweep
from bvarjax.kernels.algebra.linalg import in_widest
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.factors.updates import integrated_log_likelihood
from bvarjax.runtime.compilation import compiled
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.sweeps import advance, start_chain

# A start cools for a tenth of the warm-up, or this many sweeps, and then runs as long again.
_LONGEST = 100
# Its fit is averaged over this many states, in the second half of that.
_LOOKS = 10


@compiled
def _fit(sweep: GibbsSweep[Any, Any], state: GibbsState[Any, Any]) -> Scalar:
    whole = sweep.with_design(sweep.observation.complete(sweep.design, state.observation))
    residuals, found = (
        whole.residuals(state.beta, state.own),
        sweep.covariance.latent(state.covariance),
    )
    assert found is not None
    weights = sweep.covariance.regressions(state.covariance, residuals).weights
    return in_widest(
        integrated_log_likelihood, residuals, weights, found[0].loadings, found[0].precisions
    )


def best_start(
    sweep: GibbsSweep[Any, Any], settings: Settings, key: PRNGKeyArray, room: int
) -> GibbsState[Any, Any]:
    """`room` is that of the run's own chunks, so that their compiled code serves here too."""
    length = int(np.clip(settings.warmup // _LOOKS, 1, _LONGEST))
    if sweep.cooling is not None:
        sweep = dataclasses.replace(sweep, cooling=jnp.asarray(length))
    ends = length + length // 2 + max(1, length // 2 // _LOOKS) * np.arange(_LOOKS)
    seed = np.asarray(jax.random.key_data(key)[0], np.int64)

    def attempt(number: int) -> tuple[float, GibbsState[Any, Any]]:
        (own, state), total = start_chain(sweep, seed, np.asarray(number)), 0.0
        for done, end in zip([0, *ends], ends, strict=False):
            counts = (np.asarray(x, np.int64) for x in (done, 1, end - done))
            state = advance(sweep, own, state, *counts, room)[0]
            total += float(_fit(sweep, state))
        return total if np.isfinite(total) else -np.inf, state

    return max(map(attempt, range(settings.starts)), key=lambda pair: pair[0])[1]
