"""Single moves, which the rest of a sweep would partly correct. Each also gets a planted error."""

import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.inference import clusters
from bvarjax.kernels.factors import moves
from bvarjax.kernels.factors.shared import draw_shared
from bvarjax.kernels.factors.updates import draw_factors
from bvarjax.kernels.variates.random import split
from bvarjax.priors.global_local import GlobalLocal
from tests.inference.geweke.harness import LIMIT, failures, z_scores
from tests.inference.geweke.test_sweeps import KNOWN, TAME
from tests.support import plant

pytestmark = pytest.mark.usefixtures("x64")
FACTORS = bv.FactorSV(2, **TAME)


def level(sweep, key, state):
    errors, residuals, (first, second) = state.covariance, sweep.residuals(state.beta), split(key)
    given = (residuals, errors.weights, errors.loadings, jnp.exp(-errors.common.log_variance))
    law = (sweep.covariance.volatility_prior, True, jnp.ones_like(residuals))
    errors = errors._replace(own=moves.update_tight_level(first, errors.own, *given, *law))
    factors = draw_factors(
        second, residuals, errors.weights, errors.loadings, errors.common.log_variance
    )
    return state._replace(covariance=errors._replace(factors=factors))


def shears(sweep, key, state):
    errors = state.covariance
    precisions = jnp.exp(-errors.common.log_variance)
    factors, loadings = moves.shear(key, errors.factors, errors.loadings, precisions, 1.0)
    return state._replace(covariance=errors._replace(factors=factors, loadings=loadings))


def within_sweep(move):
    def run(sweep, key, state):
        old = clusters.Moving(
            state.beta, None, state.prior, state.covariance, sweep.residuals(state.beta)
        )
        new = move(sweep, key, old)
        return state._replace(beta=new.deviations, prior=new.prior, covariance=new.covariance)

    return run


@within_sweep
def cluster_scan(sweep, key, state):
    parts = (sweep.prior, sweep.covariance, sweep.design)
    return clusters.move_cluster(key, *parts, sweep.design.orders[0], state)


@within_sweep
def cluster_block(sweep, key, state):
    return clusters.move_block(key, sweep.covariance, sweep.design, jnp.array([2, 0]), 4, state)


@within_sweep
def shared_regressors(sweep, key, state):
    return clusters.move_shared(key, sweep.covariance, sweep.design, np.array([9, 0, 4]), state)


def interweaving(sweep, key, state):
    found = sweep.covariance.regressions(state.covariance, sweep.residuals(state.beta))
    given = (sweep.design, found, sweep.design.log_precision(found.weights.mean(0)))
    prior, beta = sweep.prior._interweave(key, state.prior, state.beta, *given)
    return state._replace(beta=beta, prior=prior)


# The move, the model, and an error in it: (function, right source, wrong source).
CASES = [
    (
        shared_regressors,
        bv.DirichletLaplace(0.3),
        FACTORS,
        (draw_shared, "precisions * factors", "0 * factors"),
    ),
    (level, bv.Fixed(), FACTORS, (moves.update_tight_level, "move[1] - deviance", "-deviance")),
    (
        shears,
        bv.Fixed(),
        FACTORS,
        (moves.shear, "lax.rsqrt(precision)", "lax.rsqrt(2 * precision)"),
    ),
    (
        cluster_scan,
        bv.DirichletLaplace(0.3),
        FACTORS,
        (moves.find_cluster, "precisions * factors", "0 * factors"),
    ),
    (
        cluster_block,
        bv.DirichletLaplace(0.3),
        FACTORS,
        (clusters.move_block, "[at] / 2", "[at] / 2 - 0.35"),
    ),
    (
        interweaving,
        bv.NormalGamma("learnt", 3, 1),
        KNOWN,
        (GlobalLocal._interweave, "+ jacobian", ""),
    ),
]
each_move = pytest.mark.parametrize(
    ("move", "prior", "covariance", "error"),
    CASES,
    ids=["shared regressors", "level", "shears", "cluster scan", "cluster block", "interweaving"],
)


def scores_of(move, prior, covariance):
    chains = 4000 if move is shears else 2500
    return z_scores(prior, covariance, "fast", chains, steps=40, move=move)


@pytest.mark.slow
@each_move
def test_a_move_keeps_the_prior(move, prior, covariance, error):
    assert not failures(scores_of(move, prior, covariance))


@pytest.mark.slow
@each_move
def test_an_error_in_it_is_caught_with_room_to_spare(move, prior, covariance, error, monkeypatch):
    plant(monkeypatch, *error)
    scores = scores_of(move, prior, covariance)
    assert max(map(abs, scores.values())) > 2 * LIMIT
