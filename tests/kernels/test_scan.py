"""The collapsed scan against a posterior that can be enumerated."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bvarjax import kernels
from bvarjax.kernels.regression import blocks

pytestmark = pytest.mark.usefixtures("x64")


def test_spike_and_slab_posterior_matches_enumeration():
    """Eleven regressors: two blocks, an odd one out, an exact copy and a spike of exactly zero."""
    rng, count, chains, slab, weight = np.random.default_rng(0), 11, 4000, 0.6, 0.25
    x = rng.normal(size=(25, count)) + rng.normal(size=(25, 1))
    x[:, 9] = x[:, 0]
    w = rng.gamma(3, 0.5, size=25)
    y = 0.7 * x[:, 0] - 0.5 * x[:, 4] + rng.normal(size=25) / np.sqrt(w)

    models = np.array(list(itertools.product([0, 1], repeat=count)))
    logs, means, squares = [], [], []
    for v in models * slab:
        total = np.diag(1 / w) + (x * v) @ x.T
        gain = np.linalg.solve(total, x * v).T
        logs.append(stats.multivariate_normal.logpdf(y, cov=total))
        means.append(gain @ y)
        squares.append(v - np.diag(gain @ (x * v)) + means[-1] ** 2)
    odds = np.exp(np.array(logs) - max(logs)) * (weight / (1 - weight)) ** models.sum(1)
    expected = [odds @ np.array(values) / odds.sum() for values in (models, means, squares)]

    x, weights = jnp.asarray(x), jnp.tile(w[:, None], chains)
    orders = kernels.correlated_orders(jax.random.key(0), x, 60)

    def sweep(state, inputs):
        (beta, included), (flip_key, key), order = state, jax.random.split(inputs[0]), inputs[1]
        proposed = jax.random.bernoulli(flip_key, 0.5, beta.shape) * 1.0
        ratio = (proposed - included) * np.log(weight / (1 - weight))
        offer = kernels.Offer(slab * included, slab * proposed, ratio, jnp.zeros(beta.shape, int))
        scores = weights * (y[:, None] - x @ beta)
        result = kernels.collapsed_scan(key, x, weights, scores, beta, offer, order)
        drift = abs(result.scores - weights * (y[:, None] - x @ result.coefficients)).max()
        return (result.coefficients, result.follow(included, proposed)), drift

    inputs = (jax.random.split(jax.random.key(1), 60), orders)
    (beta, included), drift = jax.lax.scan(sweep, (jnp.zeros((count, chains)),) * 2, inputs)
    assert drift.max() < 1e-10
    assert ((beta == 0) == (included == 0)).all()
    for found, truth in zip((included, beta, beta**2), expected, strict=True):
        assert (abs(found.mean(1) - truth) < 4 * found.std(1) / np.sqrt(chains)).all()


def test_orders_are_permutations_that_pair_near_copies():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 9))
    x[:, 7] = x[:, 2] + 0.1 * rng.normal(size=200)
    x[:, 5] = 0
    orders = np.asarray(kernels.correlated_orders(jax.random.key(0), jnp.asarray(x)))
    assert (np.sort(orders) == np.arange(9)).all()
    pair = orders.argsort(axis=1) // 2
    assert (pair[:, 2] == pair[:, 7]).mean() > 0.4


def test_slices_of_the_series_change_nothing(monkeypatch, x64):
    rng = np.random.default_rng(0)
    x, scores, weights = (
        rng.normal(size=(30, 7)),
        rng.normal(size=(30, 29)),
        rng.gamma(2, size=(30, 29)),
    )
    variance, proposed = rng.gamma(1, size=(2, 7, 29))
    offer = kernels.Offer(variance, proposed, 0 * variance, np.zeros((7, 29), np.int32))
    arguments = jax.tree.map(
        jnp.asarray, (x, weights, scores, 0 * variance, offer, rng.permutation(7))
    )

    def scan():
        return jax.jit(lambda: kernels.collapsed_scan(jax.random.key(0), *arguments))()

    whole = scan()
    monkeypatch.setattr(blocks, "_CACHE_BYTES", 8000)
    monkeypatch.setattr(blocks, "_NARROWEST", 8)
    assert blocks._slices(weights) == (2, 16)
    jax.tree.map(np.testing.assert_allclose, scan(), whole)
    np.testing.assert_allclose(whole.scores, scores - weights * (x @ whole.coefficients))
