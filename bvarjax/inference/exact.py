"""Independent draws from a posterior that is known in closed form."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bvarjax.covariance.base import GibbsCovariance
from bvarjax.inference.problem import Problem
from bvarjax.kernels.algebra.linalg import map_factorisations, matmul
from bvarjax.kernels.regression.ridge import Ridge, ridge
from bvarjax.kernels.variates.random import normal
from bvarjax.priors.base import Design, IndependentPrior
from bvarjax.runtime.disk import open_store
from bvarjax.runtime.progress import progress_bar
from bvarjax.runtime.settings import Sampled, Settings
from bvarjax.runtime.store import Shapes
from bvarjax.runtime.sweeps import chain_key
from bvarjax.runtime.threads import Stopping, run_in_threads

_BATCH_BYTES = 32e6
_BATCH_DRAWS = 250
# Takes a key and a count; returns that many draws of each quantity.
Draw = Callable[[PRNGKeyArray, int], dict[str, Any]]


def store_draws(
    draw: Draw, shapes: Shapes, problem: Problem, settings: Settings, workers: int = 1
) -> Sampled:
    """Store independent draws, in batches. One worker suits draws whose BLAS fills the cores."""
    store = open_store(shapes, problem, settings)
    size = int(np.clip(_BATCH_BYTES // store.draw_bytes, 1, _BATCH_DRAWS))
    for chain in range(settings.chains):
        store.saved(chain, {})
    left = 0 if settings.read_only else settings.chains * settings.draws - sum(store.kept)

    def fill(chain: int, stopping: Stopping) -> None:
        root = chain_key(settings.seed, chain)
        last = stopping()
        while (done := store.kept[chain]) < settings.draws and not last:
            # Batches are always whole and aligned, so a longer run starts with the same draws.
            first, stop = done - done % size, min(done - done % size + size, settings.draws)
            batch = draw(jax.random.fold_in(root, first), size)
            rows = slice(done - first, stop - first)
            store.write(chain, done, {k: np.asarray(x)[rows] for k, x in batch.items()})
            last = stop == settings.draws or stopping()
            if store.is_due(chain, last):
                store.checkpoint(chain, stop, {})
            report(stop - done)

    with progress_bar(left, "draws", settings.progress) as report:
        run_in_threads(fill, range(settings.chains if left else 0), workers)
    return store.finish()


def _stored(dtype: np.dtype, settings: Settings) -> np.dtype:
    """Closed forms are computed in float64, whatever precision their draws are kept in."""
    return np.dtype(settings.dtype) if dtype.kind == "f" else dtype


def sample_exactly(
    draw: Draw, problem: Problem, settings: Settings, log_marginal_likelihood: float | None
) -> Sampled:
    """Store exact draws. The marginal likelihood is of the data in the sampler's units."""
    settings = dataclasses.replace(
        settings, method="exact", sampler="auto", warmup=0, thin=1, superchains=None
    )
    one = jax.eval_shape(lambda: draw(jax.random.key(0), 1))
    shapes = {
        name: jax.ShapeDtypeStruct(x.shape[1:], _stored(x.dtype, settings))
        for name, x in one.items()
    }
    if log_marginal_likelihood is not None:
        log_marginal_likelihood = float(log_marginal_likelihood - problem.log_jacobian)
    sampled = store_draws(draw, shapes, problem, settings)
    return dataclasses.replace(sampled, log_marginal_likelihood=log_marginal_likelihood)


class _Equations(NamedTuple):
    """Independent regressions, with the series on every first axis."""

    mean: Float[Array, "series regressor"]
    scales: Float[Array, "series regressor"]
    posterior: Ridge
    covariance: dict[str, Array]


@eqx.filter_jit
def solve_equations(
    prior: Any, covariance: GibbsCovariance, design: Design
) -> tuple[_Equations, Float[Array, ""]]:
    key, regressors = jax.random.key(0), design.regressors
    mean = jnp.asarray(prior.mean(design.layout))
    scales = jnp.exp(prior.init(key, design).log_variance / 2).T
    residuals = design.targets - matmul(regressors, mean)
    state = covariance.init(key, residuals, design.variances)
    roots = jnp.sqrt(covariance.regressions(state, residuals).weights)

    def solve(root: Array, scale: Array, residual: Array) -> tuple[Ridge, Array]:
        posterior, white = ridge(regressors * scale * root[:, None], (root * residual)[:, None])
        return posterior, posterior.log_determinant + (white * white).sum()

    posterior, deviance = map_factorisations(solve, roots.T, scales, residuals.T)
    evidence = design.periods * jnp.log(roots[-1] / np.sqrt(2 * np.pi)).sum() - deviance.sum() / 2
    return _Equations(mean.T, scales, posterior, covariance.record(state)), evidence


@eqx.filter_jit
def _draw_equations(equations: _Equations, key: PRNGKeyArray, count: int) -> dict[str, Array]:
    mean, scales, posterior, covariance = equations
    noise = normal(key, (*mean.shape, count), mean.dtype)
    unit = jnp.moveaxis(posterior.mean + jax.vmap(Ridge.spread)(posterior, noise), 2, 0)
    repeated = {name: jnp.broadcast_to(x, (count, *x.shape)) for name, x in covariance.items()}
    return {"coefficients": mean + scales * unit, **repeated}


def run_known_variances(problem: Problem, settings: Settings) -> Sampled:
    """Fit the original Minnesota model, equation by equation."""
    prior = cast(IndependentPrior, problem.prior)
    covariance = cast(GibbsCovariance, problem.covariance)
    equations, evidence = solve_equations(
        prior.as_arrays(), covariance.as_arrays(), problem.design()
    )
    return sample_exactly(
        lambda key, count: _draw_equations(equations, key, count),
        problem,
        settings,
        float(evidence),
    )
