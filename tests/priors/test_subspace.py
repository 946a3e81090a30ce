"""Subspace shrinkage against a dense loop over its grid, and the FAVAR."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import bvarjax as bv
from bvarjax.data.layout import Layout
from bvarjax.priors.conjugate.subspace_grid import LEVELS, WEIGHTS, make_grid
from bvarjax.regression.design import Design
from bvarjax.storage.migrations import migrated
from tests import oracles
from tests.oracles import regression, stacked
from tests.support import quick_fit

OMEGA, THETA = (0.06, 0.5, 0.96), (0.05, 0.4)


def factor_data(periods, series=6):
    data = bv.simulate("factor", series, periods, factors=2).data
    return (data - data.mean()) / data.std()


def precisions(x, s2, lags, factors, thetas=THETA, intercept=1e10):
    left = np.linalg.svd(x)[0]
    for q, i, j in np.ndindex(factors, len(OMEGA), len(thetas)):
        rest = x - left[:, : q + 1] @ (left[:, : q + 1].T @ x)
        minnesota = oracles.lag_precision(s2, lags, thetas[j], intercept)
        yield (q, i, j), minnesota + OMEGA[i] / (1 - OMEGA[i]) * rest.T @ rest


@pytest.mark.parametrize("focus", [(), ("y2", "y5")])
@pytest.mark.parametrize("periods", [70, 12])
def test_the_grid_posterior_and_the_average_over_it(periods, focus):
    data = factor_data(periods)
    prior = bv.Subspace(
        "Minn1", max_factors=3, omega=OMEGA, theta=THETA, focus=focus, learn_wishart=bool(focus)
    )
    fit = quick_fit(bv.VAR(2, prior), data, draws=10_000)
    y, x, s2 = regression(data, 2)
    logs, means = np.empty((3, 3, 2)), np.empty((3, 3, 2, 13, 6))
    for place, precision in precisions(x, s2, 2, 3):
        problem = (y, x, np.zeros((13, 6)), precision, 8, np.diag(s2))
        means[place], _, df, scale = oracles.update(*problem)
        logs[place] = oracles.evidence(*problem)
        if focus:
            errors, sigma = (
                (y - x @ means[place])[:, [1, 4]],
                scale[np.ix_([1, 4], [1, 4])] / (df - 7),
            )
            logs[place] = stats.multivariate_normal.logpdf(errors, cov=sigma).sum()
    hyperprior = np.outer(
        stats.beta.pdf(OMEGA, 48, 36), stats.gamma.pdf(THETA, 1.6403882, 0, 0.3123106)
    )
    logs += np.log(hyperprior / hyperprior.sum() / 3)
    total = special.logsumexp(logs)
    np.testing.assert_allclose(np.log(fit.posterior["grid_probability"]), logs - total, atol=1e-5)
    assert fit.log_marginal_likelihood == (None if focus else pytest.approx(total, abs=1e-5))

    weights, draws = np.exp(logs - total), stacked(fit, "coefficients")
    expected = np.tensordot(weights, means, 3).T
    assert (abs(draws.mean(0) - expected) < 4.5 * draws.std(0) / np.sqrt(len(draws))).all()
    shares = np.bincount(stacked(fit, "subspace_factors"), minlength=4)[1:] / len(draws)
    np.testing.assert_allclose(shares, weights.sum((1, 2)), atol=0.015)


@pytest.mark.parametrize("periods", [70, 7])
def test_the_posterior_over_the_wishart_priors_weight_and_level(periods):
    data = factor_data(periods + 5)
    prior = bv.Subspace("Minn0", max_factors=3, omega=OMEGA, theta=THETA)
    fit, (y, x, s2) = quick_fit(bv.VAR(2, prior), data, draws=10_000), regression(data, 2)
    logs = np.empty((3, 3, 2, len(WEIGHTS), len(LEVELS)))
    sigmas = np.empty((*logs.shape, 6, 6))
    for place, precision in precisions(x, s2, 2, 3):
        for i, j in np.ndindex(logs.shape[3:]):
            df = 8 + 6 * WEIGHTS[i]
            problem = (y, x, np.zeros((13, 6)), precision, df, LEVELS[j] * (df - 7) * np.diag(s2))
            *_, df, scale = oracles.update(*problem)
            logs[*place, i, j], sigmas[*place, i, j] = oracles.evidence(*problem), scale / (df - 7)
    hyperprior = np.ones_like(logs) * stats.gamma.pdf(THETA, 1.6403882, 0, 0.3123106)[:, None, None]
    logs += np.log(hyperprior / hyperprior.sum())
    assert fit.log_marginal_likelihood == pytest.approx(special.logsumexp(logs), abs=1e-5)
    weights = special.softmax(logs)
    for name, others in [("grid_probability", (3, 4)), ("wishart_probability", (0, 1, 2))]:
        np.testing.assert_allclose(fit.posterior[name], weights.sum(others), rtol=1e-5)

    roots = stacked(fit, "covariance_root")
    for draws, expected in [
        (roots @ roots.swapaxes(1, 2), np.tensordot(weights, sigmas, 5)),
        (stacked(fit, "wishart_weight"), weights.sum((0, 1, 2, 4)) @ WEIGHTS),
        (stacked(fit, "wishart_level"), weights.sum((0, 1, 2, 3)) @ LEVELS),
    ]:
        assert (abs(draws.mean(0) - expected) < 4.5 * draws.std(0) / np.sqrt(len(draws))).all()


@pytest.mark.slow
def test_with_more_regressors_than_periods_the_coefficients_are_shrunk():
    data, fits = bv.datasets.us_quarterly().loc["2000":"2016Q4"].dropna(axis=1).iloc[:, :80], []
    for learns in (True, False):
        prior = bv.Subspace("Minn1", omega=[0.4, 0.5], learn_wishart=learns)
        fits.append(quick_fit(bv.VAR(2, prior), data, draws=10))
    assert 2 * fits[0].posterior["theta"].max() <= fits[1].posterior["theta"].min()
    assert fits[0].log_marginal_likelihood > fits[1].log_marginal_likelihood + 100


@pytest.mark.parametrize(
    ("prior", "version", "series", "df"),
    [
        (bv.Subspace("Minn1"), 1, 6, 19),
        (bv.Subspace("Minn1"), 2, 6, 8),
        (bv.Subspace("Minn1"), 3, 6, None),
        (bv.Subspace("Flat1"), 1, 6, None),
        (bv.Hierarchical(), 2, 22, None),
        (bv.Hierarchical(), 2, 23, 25),
    ],
)
def test_a_stored_fit_keeps_the_degrees_of_freedom_that_made_its_draws(prior, version, series, df):
    for given, expected in [(None, df), (30, 30)]:
        stored = {"model": bv.VAR(2, prior, bv.Constant(wishart_df=given)).to_dict()}
        found = migrated(stored, version, series)["model"]
        assert found == bv.VAR(2, prior, bv.Constant(wishart_df=expected)).to_dict()


def test_the_flat_fit_is_a_convex_combination_as_in_equation_5():
    data = factor_data(90)
    fit = quick_fit(
        bv.VAR(1, bv.Subspace("Flat0", max_factors=1, omega=0.3, theta=1e5)), data.iloc[:-1]
    )
    y, x, _ = regression(data.iloc[:-1], 1)
    x[:, :-1] = (x[:, :-1] - fit.data.mean().to_numpy()) / fit.data.std().to_numpy()
    y = (y - fit.data.mean().to_numpy()) / fit.data.std().to_numpy()
    first = np.linalg.svd(x)[0][:, :1]
    fitted = 0.3 * first @ (first.T @ y) + 0.7 * x @ np.linalg.lstsq(x, y)[0]
    row = np.r_[(fit.data.iloc[-1] - fit.data.mean()) / fit.data.std(), 1]
    expected = fit.data.mean() + fit.data.std() * (row @ np.linalg.lstsq(x, fitted)[0])
    np.testing.assert_allclose(fit.predictive().loc, expected, atol=1e-7)


def test_each_equations_marginal_likelihood_under_asymmetric_shrinkage():
    data = factor_data(40, 4)
    y, x, s2 = regression(data, 2)
    prior = bv.AsymmetricConjugate(subspace=True)
    with jax.enable_x64(True):
        design = Design.of(data.to_numpy(), Layout(4, 2))
        found = np.asarray(
            prior.grid_scores(design, make_grid(design, 2, OMEGA, THETA, (1, 1), 100))
        )

    def evidence(i, lags):
        precision = np.diag(np.r_[np.zeros(9), s2[:i]]) + np.pad(lags, (0, i))
        rows = np.hstack([x, -y[:, :i]])
        return oracles.evidence(y[:, [i]], rows, np.zeros((9 + i, 1)), precision, i + 3, s2[[[i]]])

    for place, precision in precisions(x, s2, 2, 2, intercept=100):
        np.testing.assert_allclose(found[:, *place], [evidence(i, precision) for i in range(4)])

    fit, total = quick_fit(bv.VAR(2, prior), data), 0
    for i in range(4):
        q, omega, theta = (
            fit.posterior[k].values[i] for k in ("subspace_factors", "omega", "theta")
        )
        rest = np.linalg.svd(x)[0][:, q:].T @ x
        total += evidence(
            i, oracles.lag_precision(s2, 2, theta, 100) + omega / (1 - omega) * rest.T @ rest
        )
    assert fit.log_marginal_likelihood == pytest.approx(total)


def test_the_factors_are_found_and_plotted(tmp_path):
    data = bv.simulate("factor", 30, 500, factors=3).data
    fit = quick_fit(bv.VAR(1, bv.Subspace("Minn0"), standardize=False), data)
    assert fit.posterior["grid_probability"].shape == (10, 20, 13)
    assert fit.posterior["subspace_factors"].median() == 3
    figure = fit.plot_grid()
    assert np.argmax([bar.get_height() for bar in figure.axes[1].patches]) == 2
    figure.savefig(tmp_path / "grid.png")


def test_favar(tmp_path):
    data = factor_data(120, 12)
    fit = quick_fit(bv.FAVAR(["y3", "y1"]), data)
    rest = data.drop(columns=["y3", "y1"])
    variances = np.linalg.eigvalsh(rest.corr())[::-1]
    assert list(fit.data) == ["y3", "y1", "PC1", "PC2"] and variances[1] > 1 > variances[2]
    np.testing.assert_allclose(fit.data[["PC1", "PC2"]].cov(), np.diag(variances[:2]), atol=1e-9)
    same = quick_fit(bv.VAR(2, bv.Subspace("Minn0", omega=0)), fit.data)
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert loaded.model == bv.FAVAR(["y3", "y1"])
    assert loaded.forecast(2).draws.equals(same.forecast(2).draws)
    with pytest.raises(bv.InputError, match="Unknown series 'gdp'"):
        bv.FAVAR("gdp").fit(data)
