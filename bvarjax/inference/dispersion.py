"""Starting states that lie far apart, whatever the model."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from bvarjax.inference.chains import ModelSweep
from bvarjax.kernels.algebra.linalg import matmul
from bvarjax.kernels.variates.random import Key, normal, split, split_array, uniform
from bvarjax.runtime.sweeps import State

_SWEEPS = 10


def disperse(sweep: ModelSweep[State], key: Key, state: State) -> State:
    """Run a few sweeps on distorted data, which carries every part of the state astray.

    Each equation gains about two made-up effects, and its series is rescaled.
    """
    keys, design = split(key, 4), sweep.design
    shape, dtype = design.layout.shape, design.targets.dtype
    sizes = jnp.sqrt((design.regressors**2).sum(0))[:, None]
    effects = normal(keys[0], shape, dtype) * jnp.sqrt(design.variances * design.periods) / sizes
    effects = jnp.where((uniform(keys[1], shape, dtype) < 2 / shape[0]) & (sizes > 0), effects, 0)
    targets = design.targets + matmul(design.regressors, effects)
    targets *= jnp.exp(normal(keys[2], shape[1:], dtype) / 2)
    astray = sweep.with_design(dataclasses.replace(design, targets=targets))
    return lax.scan(
        lambda x, key: (astray.step(key, x)[0], None), state, split_array(keys[3], _SWEEPS)
    )[0]
