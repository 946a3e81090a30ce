"""The sweep with Villani's prior on the means. The lags are the simulated series' own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.data.layout import Layout
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.gibbs.moves.parts import DrawStage
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.inference.gibbs.recipe import recipe
from bvarjax.kernels.regression.means import draw_means
from bvarjax.observation.gaps import Gaps
from bvarjax.observation.stages import Observation
from bvarjax.observation.steady_state import SubtractMeans
from tests.inference.geweke.covariance_laws import PERIODS, covariance_law
from tests.inference.geweke.harness import LIMIT, VARIANCES, compare, failures, run_chains
from tests.inference.geweke.prior_laws import draw_prior
from tests.inference.geweke.test_sweeps import TAME
from tests.support import plant

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
LAYOUT = Layout(3, 2, ("step", "step.L1", "step.L2"))
PRIOR, COVARIANCE = bv.Minnesota(0.1, 0.05, 0.5, own_mean=0.4), bv.FactorSV(1, **TAME)
TERMS = np.column_stack([np.ones(PERIODS + 2), np.arange(PERIODS + 2) < 6])
MEAN, SD = np.array([[1.0, -2, 0], [0.5, 0, 2]]), np.array([[0.5, 1, 2], [1, 0.7, 1.5]])


def z_scores(alone):
    """The whole sweep also has gaps, so that the two stages meet."""
    rng, law = np.random.default_rng(2), covariance_law(COVARIANCE)
    values = rng.normal(size=(PERIODS + 2, 3))
    lost = np.zeros(values.shape, bool)
    lost[5:7, 1] = lost[-1, 1:] = True
    stages = [SubtractMeans(TERMS, MEAN, SD, (6, 7, 8, 9))]
    stages = stages if alone else [Gaps.of(values, lost, 2), *stages]
    observation = jax.tree.map(jnp.asarray, Observation(values, tuple(stages)))
    zeros = jnp.zeros((PERIODS, LAYOUT.regressors))
    design = bv.Design(zeros[:, :3], zeros, jnp.asarray(VARIANCES), LAYOUT)
    sweep = GibbsSweep(PRIOR, COVARIANCE, design, observation=observation)
    sweep = sweep.with_moves(*[DrawStage("means")] if alone else recipe(sweep, "block"))

    def simulated(key, state):
        """The first lags are given, whatever the means."""
        means = TERMS @ state.stages["means"]

        def period(lags, error):
            row = lags[::-1].ravel() @ state.beta[:6] + error
            return jnp.stack([lags[1], row]), row

        errors = law.errors(state.covariance, jax.random.normal(key, (PERIODS, 3)))
        rest = jax.lax.scan(period, values[:2] - means[:2], errors)[1]
        panel = jnp.vstack([values[:2], means[2:] + rest])
        return state._replace(stages=state.stages | {"gaps": panel})

    def from_prior(count):
        prior = draw_prior(PRIOR, rng, LAYOUT, VARIANCES, count)
        beta = rng.normal(PRIOR.mean(LAYOUT), np.exp(prior.log_variance / 2))
        state = ChainState(beta, prior, law.draw(rng, PERIODS, VARIANCES, count))
        state = state._replace(stages={"means": rng.normal(MEAN, SD, (count, 2, 3))})
        return jax.jit(jax.vmap(simulated))(jax.random.split(jax.random.key(count), count), state)

    def seeing(state):
        return eqx.tree_at(lambda x: x.observation.values, sweep, state.stages["gaps"])

    def statistics(state):
        shocks = law.shocks(state.covariance, seeing(state).at(state).residuals)
        errors = state.covariance
        return {
            "means": state.stages["means"],
            "imputed": state.stages["gaps"][lost],
            "shock": shocks,
            "mean shock": shocks.mean(0),
            "mean factor": (errors.factors * jnp.exp(-errors.common.log_variance / 2)).mean(),
            "coefficient": state.beta[:6],
            **({} if alone else law.statistics(errors)),
        }

    def step(key, state):
        first, second = jax.random.split(key)
        state = simulated(first, state)
        return seeing(state).step(second, state)[0]

    reference = jax.jit(jax.vmap(statistics))(from_prior(100_000))
    chains, steps = (6000, 60) if alone else (2500, 15)
    return compare(reference, run_chains(from_prior(chains), step, statistics, steps))


@pytest.mark.parametrize("alone", [False, True], ids=["the sweep", "their move alone"])
def test_the_means(alone):
    assert not failures(z_scores(alone))


def test_planted_factors_that_are_held_and_still_follow(monkeypatch):
    plant(monkeypatch, draw_means, '_sum("trx,try->xy", reach, reach)', "0")
    assert max(map(abs, z_scores(alone=True).values())) > 2 * LIMIT
