"""Several short starts for one chain, which then goes on from the one that fits best.

Clusters of series compete for the factors, and a chain cannot move a factor from one to another.
So it must find a good division at its start. Each chain searches by itself.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.kernels.algebra.linalg import in_widest
from bvarjax.kernels.arrays import Scalar
from bvarjax.kernels.factors.updates import integrated_log_likelihood
from bvarjax.runtime.compilation import compiled
from bvarjax.runtime.progress import tell
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.sweeps import advance, start_chain

# A start cools as slowly as a run's own warm-up would: faster cooling ends in worse divisions. It
# then runs for a tenth of the warm-up, or this many sweeps.
_LONGEST = 100
# Its fit is averaged over this many states, in the second half of that.
_LOOKS = 10
# Progress is reported so often.
_SWEEPS_A_WORD = 25


@compiled
def _fit(sweep: GibbsSweep, state: ChainState) -> Scalar:
    """Return the log likelihood with the factors integrated out."""
    position, found = sweep.at(state), sweep.factors(state.covariance)
    assert found is not None
    given = position.residuals, position.regressions.weights, found[0].loadings, found[0].precisions
    return in_widest(integrated_log_likelihood, *given)


def best_start(sweep: GibbsSweep, settings: Settings, key: PRNGKeyArray, room: int) -> ChainState:
    """`room` is that of the run's own chunks, so that their compiled code serves here too."""
    length = int(np.clip(settings.warmup // _LOOKS, 1, _LONGEST))
    cooling = dataclasses.replace(settings, starts=1).cooling
    if sweep.cooling is not None:
        sweep = dataclasses.replace(sweep, cooling=jnp.asarray(cooling))
    ends = cooling + length // 2 + max(1, length // 2 // _LOOKS) * np.arange(1, _LOOKS + 1)
    seed = np.asarray(jax.random.key_data(key)[0], np.int64)

    def attempt(number: int) -> tuple[float, ChainState]:
        (own, state), total = start_chain(sweep, seed, np.asarray(number)), 0.0
        for done, end in itertools.pairwise(
            np.union1d(np.arange(0, ends[0], _SWEEPS_A_WORD), ends)
        ):
            share = (number + done / ends[-1]) / settings.starts
            tell(f"Trying start {number + 1} of {settings.starts} ({share:.0%})")
            counts = (np.asarray(x, np.int64) for x in (done, 1, end - done))
            state = advance(sweep, own, state, *counts, room)[0]
            total += float(_fit(sweep, state)) if end in ends else 0
            jax.block_until_ready(state)
        return total if np.isfinite(total) else -np.inf, state

    return max(map(attempt, range(settings.starts)), key=lambda found: found[0])[1]
