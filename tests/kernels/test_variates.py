"""Variates against SciPy, or against quadrature where SciPy's floats underflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import integrate, stats

from bvarjax import kernels
from bvarjax.kernels.algebra import fusion
from bvarjax.kernels.algebra.fusion import exp_single
from bvarjax.kernels.variates import random
from bvarjax.kernels.variates.random import split, threefry, uniform

pytestmark = pytest.mark.usefixtures("x64")
N = 40_000
LEVEL = 1e-4
log_gig = jax.jit(lambda key, p, a, b: kernels.log_gig(key, p, a, b, (N,)))
log_gamma = jax.jit(lambda key, a: kernels.log_gamma(key, a, (N,)))
inverse_gaussian = jax.jit(
    lambda key, mean, shape: kernels.inverse_gaussian(key, mean, shape, (N,))
)


def fits(draws, cdf):
    return stats.kstest(np.asarray(draws), cdf).pvalue > LEVEL


def quadrature_cdf(log_density, draws):
    low, high = np.min(draws), np.max(draws)
    grid = np.linspace(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, 400_001)
    with np.errstate(over="ignore"):
        logs = log_density(grid)
    mass = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, mass / mass[-1])


def test_splitmix_matches_the_published_sequence():
    outputs = random.splitmix(jnp.uint64(1234567), 3)
    assert outputs.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniform_and_normal(dtype):
    u, z = (f(jax.random.key(1), (10**6,), dtype) for f in (random.uniform, random.normal))
    assert u.dtype == z.dtype == dtype
    assert u.min() > 0 and u.max() < 1
    assert fits(u, "uniform") and fits(z, "norm")
    assert stats.binomtest(int((abs(z) > 3.5).sum()), len(z), 2 * stats.norm.sf(3.5)).pvalue > LEVEL


def test_streams_of_a_tree_of_keys_are_distinct_and_uncorrelated():
    keys = [jax.random.key(0), jax.random.key(1)]
    level = keys
    for _ in range(3):
        level = [child for key in level for child in random.split(key, 3)]
        keys = keys + level
    draws = np.array([random.uniform(key, (20_000,), np.float64) for key in keys])
    assert len(np.unique(draws)) == draws.size
    z = np.corrcoef(draws)[np.triu_indices(len(keys), 1)] * np.sqrt(20_000)
    assert fits(z, "norm") and abs(z).max() < 5


def test_log_is_within_two_units_in_the_last_place():
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [np.exp(rng.uniform(-700, 700, N)), 1 + rng.normal(0, 1e-9, N), rng.random(N)]
    )
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(fusion.log)(x)), np.log(x), 2)
    edges = jax.jit(fusion.log)(np.array([0.0, -0.0, 1.0, np.inf, -1.0, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, -np.inf, 0, np.inf, np.nan, np.nan])


@pytest.mark.parametrize("a", [0.05, 0.5, 1.0, 1.5, 7.0, 5e4])
def test_gamma(a):
    assert fits(np.exp(log_gamma(jax.random.key(2), a)), stats.gamma(a).cdf)


def test_log_gamma_where_the_variate_underflows():
    a = 1 / 46440
    assert fits(-a * log_gamma(jax.random.key(3), a), "expon")


@pytest.mark.parametrize(("mean", "shape"), [(1, 1), (1e-6, 1e-4), (0.02, 1), (1e3, 1), (5, 900)])
def test_inverse_gaussian(mean, shape):
    draws = inverse_gaussian(jax.random.key(4), float(mean), float(shape))
    assert fits(draws, stats.invgauss(mean / shape, scale=shape).cdf)


@pytest.mark.parametrize("mean", [1e200, np.inf])
def test_inverse_gaussian_tends_to_levy(mean):
    assert fits(inverse_gaussian(jax.random.key(5), mean, 2.0), stats.levy(scale=2).cdf)


@pytest.mark.parametrize("p", [-3.0, -0.5, 0.0, 0.4, 1.0, 1.7])
@pytest.mark.parametrize("omega", [0.1, 0.6, 5.0])
def test_gig_against_scipy(p, omega):
    draws = np.exp(log_gig(jax.random.key(6), p, np.log(omega / 3), np.log(omega * 3)))
    expected = stats.geninvgauss(p, omega, scale=3).rvs(N, random_state=0)
    assert stats.ks_2samp(draws, expected).pvalue > LEVEL


@pytest.mark.parametrize("p", [-46000.0, -2.01, -1.0, 1 / 216 - 1, -0.4, 0.0, 1e-9, 0.01, 1.0, 2.0])
@pytest.mark.parametrize("log_b", [-3000.0, -700.0, -40.0, -1.3, 2.3, 25.0])
def test_gig_at_extreme_parameters(p, log_b):
    draws = np.asarray(log_gig(jax.random.key(7), p, 0.0, log_b))
    cdf = quadrature_cdf(lambda x: p * x - (np.exp(x) + np.exp(log_b - x)) / 2, draws)
    assert fits(draws, cdf)


@pytest.mark.parametrize("p", [0.1, 1.0, 1.5, 4.0])
def test_gig_limits(p):
    draws = log_gig(jax.random.key(8), p, np.log(3.0), -np.inf)
    assert fits(np.exp(draws), stats.gamma(p, scale=2 / 3).cdf)
    draws = log_gig(jax.random.key(9), -p, -np.inf, np.log(3.0))
    assert fits(np.exp(draws), stats.invgamma(p, scale=1.5).cdf)


def test_impossible_parameters_give_nan_and_do_not_hang():
    key = jax.random.key(0)
    for p, log_a, log_b in [(-1.0, 0.0, -np.inf), (0.0, -np.inf, 0.0), (1.0, np.nan, 0.0)]:
        assert np.isnan(log_gig(key, p, log_a, log_b)).all()
    assert np.isnan(log_gig(key, 1.0, 0.0, np.inf)).all()
    assert np.isnan(kernels.gamma(key, jnp.array([0.0, -1.0, np.nan, np.inf]))).all()


@pytest.mark.parametrize("wide", [True, False])
def test_float32_under_vmap(wide):
    with jax.enable_x64(wide):
        keys, one = jax.random.split(jax.random.key(0), 5000), jnp.float32(1)
        gig = jax.jit(jax.vmap(lambda key: kernels.gig(key, -0.5 * one, one, one)))(keys)
        gamma = jax.jit(jax.vmap(lambda key: kernels.gamma(key, 0.7 * one)))(keys)
    assert gig.dtype == gamma.dtype == np.float32
    assert fits(gig, stats.invgauss(1).cdf) and fits(gamma, stats.gamma(0.7).cdf)


def test_the_32_bit_generator_is_threefry():
    key, counter = np.array([0x13198A2E, 0x03707344], np.uint32), np.arange(5, dtype=np.uint32)
    expected = threefry_2x32(key, np.stack([counter, 0 * counter]))
    np.testing.assert_array_equal(threefry(key, counter), expected)


@pytest.mark.parametrize("wide", [False, True])
def test_split_keys_give_uncorrelated_streams(wide):
    with jax.enable_x64(wide):
        roots = [jax.random.key(0), jax.random.key(1)]
        keys = [
            key for root in roots for child in split(root, 3) for key in [child, *split(child, 3)]
        ]
        draws = np.array([uniform(key, (20_000,), "float32") for key in roots + keys])
    assert abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 4.5 / 20_000**0.5
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3


def test_the_fused_exponential():
    x = np.linspace(-86, 87, 100_001, dtype=np.float32)
    np.testing.assert_allclose(exp_single(jnp.asarray(x)), np.exp(x.astype(float)), rtol=1e-5)
    assert not exp_single(jnp.array([-88, -1e30, -np.inf], "float32")).any()
