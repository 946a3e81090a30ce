"""The SV update against importance sampling from the prior, with the exact likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bvarjax import kernels
from bvarjax.kernels.factors.updates import draw_level_shift
from bvarjax.kernels.volatility.sv import MIXTURE
from tests.inference.geweke.covariance_laws import draw_volatility

pytestmark = pytest.mark.usefixtures("x64")
PRIOR = kernels.SVPrior(1.0, 5.0, 2.0, 0.2)


@jax.jit
def run(key, residuals):
    start = kernels.sv_init(jnp.zeros(residuals.shape[1], residuals.dtype), len(residuals))

    def sweep(state, key):
        return kernels.sv_update(key, state, residuals, PRIOR), None

    return jax.lax.scan(sweep, start, jax.random.split(key, 150))[0]


def test_the_mixture_is_log_chi_squared():
    x = np.linspace(-20, 4, 500)
    mixture = sum(w * stats.norm.pdf(x, m, np.sqrt(v)) for w, m, v in MIXTURE)
    assert abs(mixture - stats.chi2.pdf(np.exp(x), 1) * np.exp(x)).max() < 5e-4


@pytest.mark.parametrize("small", [0.3, 1e-17, 1e-200, 0.0])
def test_posterior_with_tiny_and_zero_residuals(small):
    y, chains = np.array([0.8, small, -2.0, 1.1, -small, 0.2]), 6000
    prior = draw_volatility(np.random.default_rng(0), PRIOR, len(y), (1_000_000,))
    weights = np.exp(
        -(prior.log_variance + y[:, None] ** 2 * np.exp(-prior.log_variance)).sum(0) / 2
    )
    state = run(jax.random.key(0), jnp.tile(y[:, None], chains))
    for found, reference in zip(np.vstack(state), np.vstack(prior), strict=True):
        for power in (1, 2):
            expected = np.average(reference**power, weights=weights)
            assert abs((found**power).mean() - expected) < 4.5 * (found**power).std() / chains**0.5


def test_a_first_path_that_is_rejected_leaves_a_usable_state():
    """A residual just inside the exact tail rejects every path that falls much at its date."""
    start = kernels.sv_init(jnp.zeros(500), 20)
    residuals = jnp.full((20, 500), 0.1).at[5].set(jnp.exp((start.log_variance[5] - 23.01) / 2))
    state = jax.jit(kernels.sv_update)(jax.random.key(0), start, residuals, PRIOR)
    assert all(np.isfinite(part).all() for part in state) and state.sd.min() > 0


def test_float32_stays_float32_and_finite_under_vmap():
    residuals = np.random.default_rng(0).normal(size=(2, 30, 3)).astype(np.float32)
    residuals[:, 4], residuals[:, 9] = 0, 1e4
    state = jax.vmap(run)(jax.random.split(jax.random.key(0)), residuals)
    assert all(part.dtype == np.float32 and np.isfinite(part).all() for part in state)


@pytest.mark.parametrize(("series", "precision"), [(2, 4.0), (40, 0.5)])
def test_deep_interweaving_keeps_the_joint_prior(series, precision):
    """A factor's level is N(0, 1 / precision) and its loadings N(0, 1), before and after."""
    rng = np.random.default_rng(0)
    unit, level = rng.normal(size=(50_000, series)), rng.normal(size=50_000) / precision**0.5
    shift = draw_level_shift(jax.random.key(0), unit, precision, precision * level)
    assert (shift != 0).mean() > 0.7
    assert stats.kstest((level - shift) * precision**0.5, "norm").pvalue > 1e-4
    assert stats.kstest((unit**2).sum(1) * np.exp(shift), stats.chi2(series).cdf).pvalue > 1e-4
