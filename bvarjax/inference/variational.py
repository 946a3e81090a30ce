"""Variational Bayes: ascend until the ELBO levels off, then draw from the approximation."""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bvarjax.core.checks import refuse
from bvarjax.inference.cavi import CaviKernel, Factors
from bvarjax.inference.exact import store_draws
from bvarjax.inference.gibbs import GibbsState, gibbs_kernel
from bvarjax.inference.problem import Problem
from bvarjax.kernels.algebra.linalg import in_precision
from bvarjax.priors.base import IndependentPrior
from bvarjax.runtime.compilation import compiled
from bvarjax.runtime.memory import GB, cores
from bvarjax.runtime.progress import progress_bar
from bvarjax.runtime.settings import Sampled, Settings
from bvarjax.runtime.sweeps import start_chain

# The rise is averaged over this many iterations, so that one rejected step does not end the run.
_WINDOW = 5
# XLA's older emitters do not vectorise the mixtures' exponentials.
_step = compiled(CaviKernel.step, new_emitters=True)
_draw = compiled(CaviKernel.draw)


def usual_draws(coefficients: int, chains: int) -> int:
    """Return 500 draws a chain, or as many as keep the coefficients of all chains within 2 GB."""
    return int(np.clip(2 * GB / (8 * coefficients * chains), 10, 500))


class Ascent(NamedTuple):
    kernel: CaviKernel
    factors: Factors
    start: GibbsState
    # After each iteration, for the data in the sampler's units.
    elbo: Float[np.ndarray, " iteration"]
    converged: bool

    def state(self, key: PRNGKeyArray) -> GibbsState:
        """Draw one state of the Gibbs sampler."""
        states = _draw(self.kernel, key, self.factors, self.start, 1)
        return jax.tree.map(lambda x: x[0], states)


def cavi_kernel(problem: Problem, sampler: str, dtype: str) -> CaviKernel:
    prior = cast(IndependentPrior, problem.prior)
    if sampler == "auto":
        sampler = prior.default_sampler(problem.terms.shared)
    if sampler == "block" and not prior.is_normal_given_shared:
        refuse("sampler", sampler, f"'auto' or 'fast' for a variational fit of {prior!r}")
    return CaviKernel(in_precision(gibbs_kernel(problem, "block"), dtype), sampler == "block")


def ascend(problem: Problem, settings: Settings, sampler: str = "auto") -> Ascent:
    """Iterate until the ELBO moves by less than `tolerance` an observation and iteration."""
    kernel = cavi_kernel(problem, sampler, settings.dtype)
    start = start_chain(kernel.gibbs, np.asarray(settings.seed, np.int64), np.asarray(0))[1]
    factors, converged = kernel.init(start), False
    enough = settings.tolerance * problem.periods * problem.layout.series
    trace: list[float] = []
    with progress_bar(None, "iterations", settings.progress) as report:
        while len(trace) < settings.max_iterations and not converged:
            factors, elbo = _step(kernel, factors)
            problem.check_finite("the ELBO", np.asarray(elbo))
            trace.append(float(elbo))
            converged = len(trace) > _WINDOW and np.ptp(trace[-1 - _WINDOW :]) < _WINDOW * enough
            report(1)
    return Ascent(kernel, factors, start, np.array(trace), converged)


@compiled
def _records(
    kernel: CaviKernel, key: PRNGKeyArray, factors: Factors, like: GibbsState, count: int
) -> dict[str, Array]:
    return jax.vmap(kernel.gibbs.record)(kernel.draw(key, factors, like, count))


def run_variational(problem: Problem, settings: Settings) -> Sampled:
    kernel, factors, start, elbo, converged = ascend(problem, settings, settings.sampler)
    sampler = "block" if kernel.joint else "fast"
    settings = dataclasses.replace(settings, sampler=sampler, warmup=0, thin=1, superchains=None)
    shapes = jax.eval_shape(kernel.gibbs.record, start)

    def draw(key: PRNGKeyArray, count: int) -> dict[str, Array]:
        return _records(kernel, key, factors, start, count)

    sampled = store_draws(draw, shapes, problem, settings, 1 if kernel.joint else cores())
    summaries = {
        "elbo": (("iteration",), elbo - problem.log_jacobian),
        "elbo_converged": ((), np.asarray(converged, np.int8)),
    }
    return dataclasses.replace(sampled, summaries=summaries)
