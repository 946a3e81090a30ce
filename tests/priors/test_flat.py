"""The flat prior and models without an intercept, against least squares."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import bvarjax as bv
from tests.oracles import assert_white, regression, stacked
from tests.support import awkward_panel, panel, quick_fit


def least_squares(data, lags, intercept):
    values = data.to_numpy()
    x = np.hstack([values[lags - lag : -lag] for lag in range(1, lags + 1)])
    x = np.column_stack([x, np.ones(len(x))]) if intercept else x
    beta = np.linalg.lstsq(x, values[lags:])[0]
    errors = values[lags:] - x @ beta
    return x, beta, errors.T @ errors / (len(x) - values.shape[1] - 1)


@pytest.mark.parametrize(("intercept", "standardize"), [(True, None), (False, True)])
def test_the_flat_posterior_is_centred_on_least_squares(intercept, standardize, tmp_path):
    data = panel(40)
    model = bv.VAR(2, bv.Flat(), standardize=standardize, intercept=intercept)
    model.fit(data, draws=10_000, progress=False).save(tmp_path / "fit.nc")
    fit, (x, beta, sigma) = bv.load(tmp_path / "fit.nc"), least_squares(data, 2, intercept)
    assert fit.model == model and fit.log_marginal_likelihood is None
    draws, roots = stacked(fit, "coefficients"), stacked(fit, "covariance_root")
    assert intercept or not draws[..., -1].any()
    expected = np.kron(sigma, np.linalg.inv(x.T @ x))
    assert_white(draws[..., : len(beta)].reshape(len(draws), -1), beta.T.ravel(), expected)
    # One degree of freedom more or less would move this mean by 3%.
    np.testing.assert_allclose((roots**2).sum(2).mean(0), np.diag(sigma), rtol=0.008)
    np.testing.assert_allclose(fit.posterior["mean_coefficients"][:, : len(beta)], beta.T, 1e-7)
    np.testing.assert_allclose(fit.posterior["mean_covariance"], sigma, 1e-8)
    row = np.r_[data.iloc[-1], data.iloc[-2], 1][: len(beta)]
    np.testing.assert_allclose(fit.predictive().loc, row @ beta, 1e-7)


@pytest.mark.parametrize(
    "parts",
    [
        (bv.NaturalConjugate(1e3, initial_observation=1e3),),
        (bv.AsymmetricConjugate(1e4, 1e4),),
        (bv.Minnesota(1e3, 1e3), bv.Constant()),
    ],
    ids=lambda parts: type(parts[0]).__name__,
)
def test_loose_priors_without_an_intercept_agree_with_least_squares(parts):
    data = panel(200) / [1, 100, 0.01]
    draws = stacked(quick_fit(bv.VAR(1, *parts, intercept=False), data, draws=1000), "coefficients")
    assert not draws[..., -1].any()
    beta = least_squares(data, 1, False)[1]
    assert (abs(draws[..., :-1].mean(0) - beta.T) < 0.25 * draws[..., :-1].std(0)).all()


def flat_evidence(x, y, design):
    errors = y - x @ np.linalg.lstsq(x, y)[0]
    return (
        -(3 * np.linalg.slogdet(x.T @ x)[1] + len(y) * np.linalg.slogdet(errors.T @ errors)[1]) / 2
    )


def asymmetric_evidence(x, y, design):
    """Each structural equation's targets are multivariate Student-t a priori."""
    s2, total = np.asarray(design.variances), 0
    for i in range(3):
        variances = np.r_[np.where(np.arange(3) == i, 0.3, 0.05) / s2, 100, 1 / s2[:i]]
        z = np.hstack([x, y[:, :i]])
        shape = (np.eye(len(y)) + z * variances @ z.T) * s2[i] / (i + 3)
        total += stats.multivariate_t.logpdf(y[:, i], shape=shape, df=i + 3)
    return total


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("prior", "evidence"),
    [(bv.Flat(), flat_evidence), (bv.AsymmetricConjugate(0.3, 0.05), asymmetric_evidence)],
    ids=["flat", "asymmetric"],
)
def test_a_missing_value_has_the_law_that_the_marginal_likelihood_gives(prior, evidence):
    data, model = panel(20) / [1, 100, 0.01], bv.VAR(1, prior)
    grid, logs = data.iloc[9, 1] + np.linspace(-12, 12, 121), []
    data.iloc[9, 1] = np.nan
    design = model.problem(model.sample(data, missing="sample")).design()
    for value in grid:
        y, x, _ = regression(data.fillna(value), 1)
        logs.append(evidence(x, y, design))
    weights = special.softmax(logs)
    mean, variance = weights @ grid, np.cov(grid, aweights=weights, ddof=0)
    fit = quick_fit(model, data, missing="sample", draws=2000, thin=3)
    assert_white(stacked(fit, "imputed"), mean, np.atleast_2d(variance))


def test_no_part_brings_an_intercept_back():
    added = {"own_lags": 2, "components": 2, "differences": "trend", "trend": True}
    model = bv.VAR(1, intercept=False, **added)
    problem = model.problem(model.sample(awkward_panel().iloc[30:70]))
    parts = np.random.default_rng(0).normal(size=(12, problem.terms.parts))
    assert not problem.folding.whole(parts)[:, problem.layout.slopes].any()
    assert np.isinf(problem.smallest_parts()[:, problem.terms.shared.slopes]).all()
    with jax.enable_x64(True):
        assert not problem.design().regressors[:, problem.terms.shared.slopes].any()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (panel(18), "needs 16 periods after the lags for this model, and there are 14"),
        (panel().assign(total=lambda x: x.gdp + x.cpi), "exact sum of others"),
    ],
)
def test_the_flat_prior_refuses_data_that_do_not_determine_it(data, message):
    with pytest.raises(bv.DataError, match=message):
        bv.VAR(4, bv.Flat()).fit(data)
