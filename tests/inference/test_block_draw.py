"""The block draw for variances that share a pattern."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.data.layout import Layout
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.gibbs.moves.equations import DrawEquations
from bvarjax.kernels.regression.weighted import Regressions


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("coupled", [False, True])
def test_a_shared_pattern_gives_the_draws_of_the_general_form(coupled, monkeypatch):
    """Own lags are tighter than the others here, and there is an extra regressor."""
    rng, key = np.random.default_rng(0), jax.random.key(0)
    values = rng.normal(size=(16, 5)) * [1, 10, 0.1, 3, 1]
    design = bv.Design.of(values, Layout(5, 3, ("trend",)), rng.normal(size=(14, 1)))
    prior = bv.Minnesota(0.01, 0.3, relative_intercept=False)
    state, weights = prior.init(key, design), jnp.asarray(rng.uniform(0.5, 2, (13, 5)))
    regressions = Regressions(weights, weights * design.targets)
    if coupled:
        root = jnp.asarray(np.triu(rng.normal(size=(5, 5)), 1) + np.eye(5))
        regressions = Regressions.coupled(design.targets, root, weights)
    sweep = GibbsSweep(prior, bv.Constant(), design)
    position = sweep.at(sweep.init(key))._replace(deviations=0 * state.log_variance)
    position = position._replace(regressions=regressions)

    def drawn(pattern):
        monkeypatch.setattr(bv.Minnesota, "pattern", lambda *_: pattern)
        step = eqx.filter_jit(lambda position: DrawEquations().step(key, position)[0].deviations)
        return step(position) * jnp.exp(-state.log_variance / 2)

    by_lag, by_equation = prior.pattern(state, design)
    general, patterned, wrong = map(
        drawn, [None, (by_lag, by_equation), (by_lag, by_equation[::-1])]
    )
    np.testing.assert_allclose(patterned, general, atol=1e-7)
    assert not np.allclose(wrong, general, atol=1e-2)
