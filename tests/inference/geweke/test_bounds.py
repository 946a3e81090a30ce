"""The sweep with censored values. The lags are the simulated series' own.

Of some values, the data tell only on which side of a bound they lie. So the same cells are censored
in every simulation, at a lower bound in some and at an upper one in others.
"""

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
from bvarjax.kernels.regression.censored import move_within
from bvarjax.observation.gaps import Gaps
from bvarjax.observation.stages import Observation
from tests.inference.geweke.covariance_laws import PERIODS, covariance_law
from tests.inference.geweke.harness import LIMIT, VARIANCES, compare, failures, run_chains
from tests.inference.geweke.prior_laws import draw_prior
from tests.inference.geweke.test_sweeps import TAME
from tests.support import plant

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
LAYOUT, BOUND = Layout(3, 2), 0.3
PRIOR, COVARIANCE = bv.Minnesota(0.1, 0.05, 0.5, own_mean=0.4), bv.FactorSV(1, **TAME)


def z_scores(alone, chains=1000):
    rng, law = np.random.default_rng(2), covariance_law(COVARIANCE)
    values = rng.normal(size=(PERIODS + 2, 3))
    censored = np.zeros(values.shape, bool)
    censored[1:7, 0] = censored[-4:, 1] = True
    lost = censored.copy()
    lost[-1] = True  # The ragged row's missing values move with its factor.
    box = np.stack([np.full(values.shape, -np.inf), np.where(censored, BOUND, np.inf)])
    gaps = jax.tree.map(jnp.asarray, Gaps.of(values, lost, 2, box=box))
    block, zeros = gaps.blocks[0], jnp.zeros((PERIODS, LAYOUT.regressors))
    design = bv.Design(zeros[:, :3], zeros.at[:, -1].set(1), jnp.asarray(VARIANCES), LAYOUT)
    sweep = GibbsSweep(PRIOR, COVARIANCE, design, observation=Observation(values, (gaps,)))
    sweep = sweep.with_moves(*[DrawStage("gaps")] if alone else recipe(sweep, "block"))

    def simulated(key, state):
        shocks = jax.random.normal(key, values.shape)
        first = values.mean(axis=0) + values.std(axis=0) * shocks[:2]

        def period(lags, error):
            row = jnp.append(lags[::-1].ravel(), 1) @ state.beta + error
            return jnp.stack([lags[1], row]), row

        rest = jax.lax.scan(period, first, law.errors(state.covariance, shocks[2:]))[1]
        return state._replace(stages={"gaps": jnp.vstack([first, rest])})

    def from_prior(count):
        prior = draw_prior(PRIOR, rng, LAYOUT, VARIANCES, count)
        beta = rng.normal(PRIOR.mean(LAYOUT), np.exp(prior.log_variance / 2))
        state = ChainState(beta, prior, law.draw(rng, PERIODS, VARIANCES, count))
        return jax.jit(jax.vmap(simulated))(jax.random.split(jax.random.key(count), count), state)

    def statistics(state):
        return {
            "shadow": state.stages["gaps"][gaps.cells],
            "shock": law.shocks(state.covariance, sweep.at(state).residuals),
            "coefficient": state.beta,
            **({} if alone else law.statistics(state.covariance)),
        }

    def step(key, state):
        """Two sweeps, so that the parameters also meet the values that a sweep has drawn."""
        keys = jax.random.split(key, 3)
        state, cells = simulated(keys[0], state), (block.near[None], block.columns[:, None])
        below, cut = state.stages["gaps"][cells] < BOUND, jnp.isfinite(block.walls.high)
        ends = jnp.where(cut & ~below, BOUND, -jnp.inf), jnp.where(cut & below, BOUND, jnp.inf)
        walls = eqx.tree_at(lambda x: (x.low, x.high), block.walls, ends)
        seen = eqx.tree_at(lambda x: x.observation.stages[0].blocks[0].walls, sweep, walls)
        return jax.lax.scan(lambda x, key: (seen.step(key, x)[0], None), state, keys[1:])[0]

    reference = jax.jit(jax.vmap(statistics))(from_prior(15_000))
    return compare(reference, run_chains(from_prior(chains), step, statistics, 10))


def test_shadow_values():
    assert not failures(z_scores(alone=False))


def test_planted_slices_that_are_too_narrow(monkeypatch):
    plant(monkeypatch, move_within, "2 * jnp.log(level)", "jnp.log(level)")
    assert max(map(abs, z_scores(alone=True, chains=500).values())) > 2 * LIMIT
