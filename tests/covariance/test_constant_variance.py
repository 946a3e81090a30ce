"""Models with a constant covariance, against dense algebra and against NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.data.layout import Layout
from tests.inference.geweke.prior_laws import minnesota_variances
from tests.oracles import regression
from tests.support import panel, quick_fit


@pytest.mark.parametrize(("periods", "series"), [(60, 3), (14, 8)])
def test_the_minnesota_model_in_closed_form(periods, series):
    data = bv.simulate("dense", series, periods).data * np.arange(1, series + 1) * 100
    prior = bv.Minnesota(0.3, 0.1, own_mean=0.5)
    fit = quick_fit(bv.VAR(2, prior, bv.Constant(fixed=True)), data, draws=10_000)
    assert fit.settings.method == "exact" and fit.settings.warmup == 0 and fit.converged
    y, x, s2 = regression(data, 2)
    variances = minnesota_variances(Layout(series, 2), s2, *np.array([[0.3], [0.1], [100]]))[0]
    evidence = 0
    for i, v in enumerate(variances.T):
        start = 0.5 * np.eye(len(v))[i]
        precision = np.diag(1 / v) + x.T @ x / s2[i]
        mean = np.linalg.solve(precision, start / v + x.T @ y[:, i] / s2[i])
        draws = fit.posterior["coefficients"].values[:, :, i].reshape(-1, len(v))
        white = (draws - mean) @ np.linalg.cholesky(precision)
        assert abs(white.mean(0)).max() < 4.5 / np.sqrt(len(white))
        assert abs(np.cov(white.T) - np.eye(len(v))).max() < 6 / np.sqrt(len(white))
        total = (x * v) @ x.T + s2[i] * np.eye(len(x))
        evidence += stats.multivariate_normal.logpdf(y[:, i], x @ start, total)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_lasso_with_an_inverse_wishart_covariance_agrees_with_nuts():
    data = panel(50)
    data = (data - data.mean()) / data.std()
    y, x, s2 = regression(data, 1)

    def model():
        kappa = numpyro.sample("kappa", dist.Gamma(2.0, 0.2))
        beta = numpyro.sample("beta", dist.Laplace(0, kappa**-0.5).expand([3, 4]).to_event())
        root = numpyro.sample("root", dist.WishartCholesky(6, scale_matrix=jnp.diag(1 / s2)))
        precision = root @ root.T
        numpyro.deterministic("covariance", jnp.linalg.inv(precision))
        numpyro.sample("y", dist.MultivariateNormal(x @ beta.T, precision_matrix=precision), obs=y)

    nuts = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=500, num_samples=8000, progress_bar=False
    )
    nuts.run(jax.random.key(0))
    expected = nuts.get_samples()
    gibbs = bv.VAR(1, bv.NormalGamma(1, 2.0, 0.2), bv.Constant())
    fit = quick_fit(gibbs, data, draws=8000, warmup=500, path_thin=1)
    for name, found in [
        ("beta", fit.posterior["coefficients"]),
        ("covariance", fit.covariance(time="2000Q1")),
    ]:
        sd = expected[name].std(0)
        gap = (found.mean(("chain", "draw")).values - expected[name].mean(0)) / sd
        assert np.sqrt((gap**2).mean()) < 0.04
        assert abs(found.std(("chain", "draw")).values / sd - 1).max() < 0.06
