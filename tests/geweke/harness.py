"""Geweke's joint-distribution test, on the production sweep.

Many independent chains start from exact prior draws, then alternate between simulating data and
running one sweep. A right sweep keeps every chain at the prior. Each statistic is mapped through
its prior distribution function, and its mean and variance are compared with the prior's.
Independent chains give exact standard errors, whatever the autocorrelation.

The regressors are fixed, which the sweep cannot tell: heavy-tailed priors make real lags explode.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bvarjax.data.design import Layout
from bvarjax.inference.gibbs import GibbsKernel, GibbsState, make_design

LIMIT = 4.5
PERIODS = 10
LAYOUT = Layout(series=3, lags=3)


def regressors():
    rng = np.random.default_rng(0)
    lags = 0.5 * rng.normal(size=(PERIODS, LAYOUT.slopes)) + 0.5 * rng.normal(size=(PERIODS, 1))
    return np.hstack([lags, np.ones((PERIODS, 1))])


def compare(reference, chains):
    """Return z scores by statistic, for (draw, ...) from the prior and (chain, step, ...)."""
    scores = {}
    for name, prior in reference.items():
        prior = np.asarray(prior).reshape(len(prior), -1)
        found = np.asarray(chains[name]).reshape(*chains[name].shape[:2], -1)
        assert np.isfinite(found).all(), name
        for column in np.flatnonzero(np.ptp(prior, axis=0) > 1e-9):
            ordered = np.sort(prior[:, column])
            ranks = [
                np.searchsorted(ordered, x) / len(prior) - 0.5
                for x in (ordered, found[..., column])
            ]
            for moment, power in (("mean", 1), ("variance", 2)):
                before, after = ranks[0] ** power, (ranks[1] ** power).mean(axis=1)
                error = np.sqrt(before.var() / len(before) + after.var() / len(after))
                scores[f"{name}[{column}] {moment}"] = (after.mean() - before.mean()) / error
    return scores


def run_chains(start, step, statistics, steps):
    """Iterate `step(key, state)` from each state in `start`; return statistics of every fifth."""

    def chain(key, state):
        def five(state, keys):
            state = jax.lax.scan(lambda state, key: (step(key, state), None), state, keys)[0]
            return state, statistics(state)

        return jax.lax.scan(five, state, jax.random.split(key, (steps // 5, 5)))[1]

    keys = jax.random.split(jax.random.key(1), len(jax.tree.leaves(start)[0]))
    return jax.jit(lambda *batch: jax.lax.map(lambda row: chain(*row), batch))(keys, start)


def z_scores(prior_law, covariance_law, sampler, chains=3000, steps=30):
    x = jnp.asarray(regressors())
    design = make_design(x[:, : LAYOUT.series], x, LAYOUT)
    kernel = GibbsKernel(prior_law.prior, covariance_law.covariance, design, sampler)
    mean = prior_law.prior.mean(LAYOUT)

    def from_prior(rng, count):
        prior = prior_law.draw(rng, LAYOUT, count)
        beta = mean + np.exp(prior.log_variance / 2) * rng.normal(size=prior.log_variance.shape)
        return GibbsState(beta, prior, covariance_law.draw(rng, PERIODS, LAYOUT.series, count))

    def statistics(state):
        unit = (state.beta - mean) * jnp.exp(-state.prior.log_variance / 2)
        return {
            "coefficient": state.beta,
            "standardised coefficient": jnp.where(state.prior.log_variance > -40, unit, 0),
            **{f"prior {k}": v for k, v in prior_law.statistics(state.prior).items()},
            **covariance_law.statistics(state.covariance),
        }

    def step(key, state):
        data_key, key = jax.random.split(key)
        targets = x @ state.beta + covariance_law.errors(data_key, state.covariance)
        return eqx.tree_at(lambda k: k.design.targets, kernel, targets).step(key, state)[0]

    rng = np.random.default_rng(2)
    reference = jax.jit(jax.vmap(statistics))(from_prior(rng, 40_000))
    return compare(reference, run_chains(from_prior(rng, chains), step, statistics, steps))


def failures(scores):
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < LIMIT}
