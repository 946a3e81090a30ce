"""The sweep with means that move. The lags are the simulated series' own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.data.layout import Layout
from bvarjax.inference.gibbs.independent_sweep import GibbsSweep
from bvarjax.inference.gibbs.moves.equations import DrawEquations
from bvarjax.inference.gibbs.moves.parts import DrawStage
from bvarjax.inference.gibbs.position import ChainState
from bvarjax.kernels.regression import walks
from bvarjax.observation import moving_stage
from bvarjax.observation.moving_stage import SubtractTrends, Targets, Trends, WalkPriors
from bvarjax.observation.stages import Observation
from tests.inference.geweke.covariance_laws import PERIODS, covariance_law
from tests.inference.geweke.harness import VARIANCES, compare, failures, run_chains
from tests.inference.geweke.prior_laws import draw_prior
from tests.inference.geweke.test_sweeps import TAME
from tests.support import plant

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
LAYOUT, PRIOR, COVARIANCE = (
    Layout(3, 2),
    bv.Minnesota(0.1, 0.05, own_mean=0.4),
    bv.FactorSV(1, **TAME),
)
LOADINGS, SCALES = np.array([[1, 0.5, 0], [0, 1, -1.0]]), np.array([0.6, 0])
OWN = WalkPriors(np.array([1.0, -2, 0]), np.array([1, 0.5, 2.0]), np.array([0.5, 1, 0]))
SHARED = WalkPriors(np.array([0.5, 0]), np.array([1.0, 0.7]), np.array([0.6, 0.3]))
# The first series' mean is observed with noise in two periods.
KNOWN = 4.0 * np.isin(np.arange(PERIODS), [3, 9])[:, None]


def interpolation(count, spacing):
    back, knots = np.arange(PERIODS + 2)[::-1], spacing * np.arange(count)
    return np.column_stack([np.interp(back, knots, unit) for unit in np.eye(count)])


def z_scores():
    rng, law = np.random.default_rng(2), covariance_law(COVARIANCE)
    first, targets = rng.normal(size=(2, 3)), Targets(np.array([0]), 0 * KNOWN, KNOWN)
    stage = SubtractTrends(LOADINGS, OWN, SHARED, SCALES, targets, np.zeros(3), 1, 2, 6)
    zeros = jnp.zeros((PERIODS, LAYOUT.regressors))
    design = bv.Design(zeros[:, :3], zeros, jnp.asarray(VARIANCES), LAYOUT)
    observation = jax.tree.map(jnp.asarray, Observation(np.zeros((PERIODS + 2, 3)), (stage,)))
    sweep = GibbsSweep(PRIOR, COVARIANCE, design, observation=observation)
    sweep = sweep.with_moves(DrawStage("means"), DrawEquations())
    counts = [len(x) for x in stage.init(None, None)[:2]]

    def means_of(trends):
        own, shared = interpolation(counts[0], 4), interpolation(counts[1], 1)
        return own @ trends.own + shared @ trends.shared @ LOADINGS

    def simulated(key, state):
        means, shocks = means_of(state.stages["means"]), jax.random.normal(key, (PERIODS, 4))

        def period(lags, error):
            row = lags[::-1].ravel() @ state.beta[:6] + error
            return jnp.stack([lags[1], row]), row

        rest = jax.lax.scan(period, first - means[:2], law.errors(state.covariance, shocks[:, :3]))[
            1
        ]
        return state, jnp.vstack([first, means[2:] + rest]), means[2:, :1] + shocks[:, 3:] / 2

    def walked(prior, steps, knots, count):
        changes = rng.normal(size=(count, knots, len(prior.level))) * steps
        changes[:, 0] = rng.normal(prior.level, prior.level_sd, changes[:, 0].shape)
        return changes.cumsum(axis=1)

    def from_prior(count):
        prior = draw_prior(PRIOR, rng, LAYOUT, VARIANCES, count)
        beta = rng.normal(PRIOR.mean(LAYOUT), np.exp(prior.log_variance / 2))
        steps = np.where(SCALES > 0, abs(rng.normal(size=(count, 2))) * SCALES, SHARED.step)
        own = walked(OWN, OWN.step, counts[0], count)
        trends = Trends(own, walked(SHARED, steps[:, None], counts[1], count), steps)
        errors = law.draw(rng, PERIODS, VARIANCES, count)
        state = ChainState(beta, prior, errors, stages={"means": trends})
        return jax.jit(jax.vmap(simulated))(jax.random.split(jax.random.key(count), count), state)

    def seeing(*data):
        def parts(x):
            return x.observation.values, x.observation.stages[0].targets.values

        return eqx.tree_at(parts, sweep, data)

    def statistics(row):
        state, trends = row[0], row[0].stages["means"]
        shocks = law.shocks(state.covariance, seeing(*row[1:]).at(state).residuals)
        factors = state.covariance.factors * jnp.exp(-state.covariance.common.log_variance / 2)
        return {
            "levels": jnp.append(trends.own[0], trends.shared[0]),
            "own changes": jnp.diff(trends.own, axis=0),
            "shared changes": jnp.diff(trends.shared, axis=0)[::3] / trends.steps,
            "steps": trends.steps,
            "shocks": jnp.stack([shocks.mean(0), shocks[-1], (shocks**2).mean(0)]),
            "factors": jnp.stack([factors.mean(), (factors**2).mean()]),
            "miss": (row[2] - means_of(trends)[2:, :1])[-1],
            "coefficient": state.beta[:3],
        }

    def step(key, row):
        first, second = jax.random.split(key)
        state, *data = simulated(first, row[0])
        return seeing(*data).step(second, state)[0], *data

    reference = jax.jit(jax.vmap(statistics))(from_prior(40_000))
    return compare(reference, run_chains(from_prior(2000), step, statistics, 15))


def test_the_trends(monkeypatch):
    monkeypatch.setattr(moving_stage, "_AT_ONCE", 2)
    assert not failures(z_scores())


def test_planted_levels_without_their_prior(monkeypatch):
    plant(monkeypatch, walks.draw_levels, "pushes) - unit", "pushes)")
    assert any(name.startswith("levels") for name in failures(z_scores()))


def test_planted_a_step_without_its_jacobian_and_factors_that_stay(monkeypatch):
    plant(monkeypatch, walks.draw_walks, "strides - (offer", "-(offer")
    plant(monkeypatch, walks.Evidence.after, "self.taken + taken", "self.taken")
    found = failures(z_scores())
    assert any(name.startswith("steps") for name in found)
    assert any(name.startswith("shocks") for name in found)
