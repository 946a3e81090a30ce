"""Variational Bayes: ascend until the ELBO levels off, then draw from the approximation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bvarjax.inference.gibbs.position import ChainState
from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Recording, Sampled, as_sampled
from bvarjax.inference.variational.cavi import Cavi, CaviState
from bvarjax.runtime.compilation import compiled, working_bytes
from bvarjax.runtime.machine import devices
from bvarjax.runtime.machine.memory import GB, cores
from bvarjax.runtime.progress import progress_bar
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.stores.independent_draws import drawing_into
from bvarjax.runtime.sweeps import shapes_of, start_chain

# The rise is averaged over this many iterations, so that one rejected step does not end the run.
_WINDOW = 5
# XLA's older emitters do not vectorise the mixtures' exponentials.
_step = compiled(Cavi.step, new_emitters=True)
_draw = compiled(Cavi.draw)


def usual_draws(coefficients: int, settings: Settings) -> int:
    """Return 500 draws per chain, or as many as keep the coefficients of all chains within 2 GB.

    Rounded draws take little room, so only their time keeps them few.
    """
    fewest = 50 if settings.rounding else 10
    return int(np.clip(2 * GB / (8 * coefficients * settings.chains), fewest, 500))


class Ascent(NamedTuple):
    cavi: Cavi[Any]
    factors: CaviState[Any]
    start: ChainState
    # After each iteration, for the data in the sampler's units.
    elbo: Float[np.ndarray, " iteration"]
    converged: bool

    def state(self, key: PRNGKeyArray) -> ChainState:
        """Draw one state of the Gibbs sampler."""
        states = _draw(self.cavi, key, self.factors, self.start, 1)
        return jax.tree.map(lambda x: x[0], states)


def ascend(cavi: Cavi[Any], problem: Problem, settings: Settings) -> Ascent:
    """Iterate until the ELBO moves by less than `tolerance` an observation and iteration."""
    start = start_chain(cavi.gibbs, np.asarray(settings.seed, np.int64), np.asarray(0))[1]
    factors, converged = cavi.init(start), False
    if devices.free_bytes(None) is not None:
        needed, remedy = working_bytes(_step, cavi, factors), "Use fewer series or lags."
        devices.check_device(None, needed, "A variational fit", remedy)
    enough = settings.tolerance * problem.periods * problem.layout.series
    trace: list[float] = []
    with progress_bar(None, "iterations", settings.progress) as report:
        while len(trace) < settings.max_iterations and not converged:
            factors, (elbo,) = _step(cavi, factors)
            problem.check_finite("the ELBO", np.asarray(elbo))
            trace.append(float(elbo))
            converged = len(trace) > _WINDOW and np.ptp(trace[-1 - _WINDOW :]) < _WINDOW * enough
            report(1)
    return Ascent(cavi, factors, start, np.array(trace), converged)


@compiled
def _records(
    cavi: Cavi[Any], key: PRNGKeyArray, factors: CaviState[Any], like: ChainState, count: int
) -> dict[str, Array]:
    return jax.vmap(cavi.gibbs.record)(cavi.draw(key, factors, like, count))


def run_variational(cavi: Cavi[Any], problem: Problem, settings: Settings) -> Sampled:
    sampler = "block" if cavi.joint else "fast"
    settings = dataclasses.replace(settings, sampler=sampler, warmup=0, thin=1, superchains=None)
    ledger = Recording(problem, settings, shapes_of(lambda: cavi.gibbs)[1])
    fill = drawing_into(ledger, settings, 1 if cavi.joint else cores())  # It checks the memory.
    _, factors, start, elbo, converged = ascend(cavi, problem, settings)

    def draw(key: PRNGKeyArray, count: int) -> dict[str, Array]:
        return _records(cavi, key, factors, start, count)

    sampled = as_sampled(problem, fill(draw))
    summaries = {
        "elbo": (("iteration",), elbo - problem.log_jacobian),
        "elbo_converged": ((), np.asarray(converged, np.int8)),
    }
    return dataclasses.replace(sampled, summaries=summaries)
