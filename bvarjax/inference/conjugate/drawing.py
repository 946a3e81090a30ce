"""Independent draws from a posterior that is known in closed form."""

import dataclasses

import jax
import numpy as np

from bvarjax.inference.problem import Problem
from bvarjax.inference.recording import Recording, Sampled, as_sampled
from bvarjax.runtime.settings import Settings
from bvarjax.runtime.stores.independent_draws import Draw, drawing_into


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
    sampled = as_sampled(
        problem, drawing_into(Recording(problem, settings, shapes), settings)(draw)
    )
    return dataclasses.replace(sampled, log_marginal_likelihood=log_marginal_likelihood)
