"""Natural, hierarchical and asymmetric conjugate priors against dense formulas and known values."""

import numpy as np
import pytest
from scipy import optimize, signal, stats

import bvarjax as bv
from tests import oracles
from tests.oracles import assert_white, regression, stacked
from tests.support import quick_fit

SHAPES = [(80, 3), (14, 7)]


def levels(periods, series):
    return 2 + 30 * bv.simulate("dense", series, periods).data.cumsum()


def natural_prior(data, tightness, mu=None, delta=None, df=3, scales=None, intercept=100):
    y, x, s2 = regression(data, 2)
    s2, n = s2 if scales is None else scales, y.shape[1]
    mean, precision = np.eye(2 * n + 1, n), oracles.lag_precision(s2, 2, tightness, intercept)
    prior = (mean, precision, n + df, np.diag(s2))
    if mu:
        start = np.asarray(data)[:2].mean(0)
        dummies = np.vstack([np.diag(start) / mu, start / delta])
        rows = np.column_stack([dummies, dummies, np.r_[np.zeros(n), 1 / delta]])
        prior = oracles.update(dummies, rows, *prior)
    return y, x, *prior


@pytest.mark.parametrize("dummies", [(None, None), (0.5, 2.0)])
@pytest.mark.parametrize("shape", SHAPES)
def test_natural_conjugate(shape, dummies):
    data, options = (
        levels(*shape),
        {"sum_of_coefficients": dummies[0], "initial_observation": dummies[1]},
    )
    prior = bv.NaturalConjugate(0.4, own_mean=1, **options)
    fit = quick_fit(bv.VAR(2, prior), data, draws=20_000)
    problem = natural_prior(data, 0.4, *dummies)
    assert fit.log_marginal_likelihood == pytest.approx(oracles.evidence(*problem), abs=1e-6)

    mean, precision, df, scale = oracles.update(*problem)
    n, roots = len(scale), stacked(fit, "covariance_root")
    sigmas, expected = roots @ roots.swapaxes(1, 2), scale / (df - n - 1)
    assert (abs(sigmas.mean(0) - expected) < 4.5 * sigmas.std(0) / 200).all()
    draws = stacked(fit, "coefficients").reshape(40_000, -1)
    assert_white(draws, mean.T.ravel(), np.kron(expected, np.linalg.inv(precision)))

    row = np.r_[data.iloc[-1], data.iloc[-2], 1]
    law, outcome = fit.predictive(), row @ mean + 0.05
    longer = (np.vstack([problem[0], outcome]), np.vstack([problem[1], row]), *problem[2:])
    gain = oracles.evidence(*longer) - oracles.evidence(*problem)
    assert law.logpdf(outcome) == pytest.approx(gain, abs=1e-5)
    simulated = fit.forecast(1).draws.values[:, :, 0, 0].ravel()
    assert (
        stats.kstest(simulated, stats.t(law.df, law.loc[0], law.shape[0, 0] ** 0.5).cdf).pvalue
        > 1e-4
    )

    targets, rows = prior.dummy_observations(data, 2)
    estimate = np.linalg.lstsq(np.vstack([problem[1], rows]), np.vstack([problem[0], targets]))
    np.testing.assert_allclose(estimate[0], mean, atol=1e-7)
    np.testing.assert_allclose(estimate[1], np.diag(scale), rtol=1e-6)


def glp_posterior(data):
    """Return the log posterior of (tightness, mu, delta), or of the tightness alone."""
    y = np.asarray(data)[2:]
    scales = regression(y, 1)[2] * (len(y) - 1) / (len(y) - 3)
    hyperpriors = [
        stats.gamma(1.6403882, scale=0.3123106),
        *[stats.gamma(2.618034, scale=0.618034)] * 2,
    ]

    def density(values):
        evidence = oracles.evidence(
            *natural_prior(data, *values, df=2, scales=scales, intercept=1e3)
        )
        return evidence + sum(law.logpdf(x) for law, x in zip(hyperpriors, values, strict=False))

    return density


def test_the_hierarchical_mode():
    data = levels(60, 3)
    prior = bv.Hierarchical(
        sum_of_coefficients=True, initial_observation=True, intercept_variance=1e3
    )
    fit, density = quick_fit(bv.VAR(2, prior), data), glp_posterior(data)
    best = optimize.minimize(
        lambda x: -density(np.exp(x)), [-1, 0, 0], method="Nelder-Mead", tol=1e-6
    )
    found = [fit.posterior[name][0, 0] for name in list(prior.dims)[:3]]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-3)


def test_the_hierarchical_mode_with_the_wishart_prior_learnt():
    data = levels(60, 3)
    model = bv.VAR(2, bv.Hierarchical(intercept_variance=1e3, learn_wishart=True))
    scales = regression(data.to_numpy()[2:], 1)[2] * 57 / 55
    gammas = [(1.6403882, 0.3123106), (1.6403882, 0.7807764), (2.618034, 0.618034)]

    def evidence(tightness, weight, level):
        *rest, df, scale = natural_prior(data, tightness, df=2, scales=scales, intercept=1e3)
        return oracles.evidence(*rest, df + 3 * weight, level * (1 + 3 * weight) * scale)

    def misfit(logs):
        pairs = zip(np.exp(logs), gammas, strict=True)
        return -evidence(*np.exp(logs)) - sum(stats.gamma.logpdf(x, a, 0, b) for x, (a, b) in pairs)

    best = np.exp(optimize.minimize(misfit, [-1, 0, 0], method="Nelder-Mead", tol=1e-6).x)
    fit = quick_fit(model, data)
    found = [
        float(fit.posterior[x][0, 0]) for x in ("tightness", "wishart_weight", "wishart_level")
    ]
    np.testing.assert_allclose(found, best, rtol=1e-3)
    assert fit.log_marginal_likelihood == pytest.approx(evidence(*found), abs=1e-6)


def test_one_search_serves_the_fit_and_the_marginal_likelihood(x64, monkeypatch):
    monkeypatch.setattr(bv.Hierarchical, "_mode", lambda *_: pytest.fail("a second search"))
    model = bv.VAR(2, bv.Hierarchical(intercept_variance=1e3, learn_wishart=True))
    expected = quick_fit(model, levels(60, 3)).log_marginal_likelihood
    assert model.log_marginal_likelihood(levels(60, 3)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ExplosiveWarning")
def test_many_series_in_levels_are_shrunk_far_more_than_under_the_papers_prior():
    data = np.log(bv.datasets.us_quarterly(False).loc["1995":"2019Q4"].clip(0).replace(0, np.nan))
    data, priors = data.dropna(axis=1).iloc[:, :90], [bv.Hierarchical(learn_wishart=False)]
    papers, ours = (quick_fit(bv.VAR(2, x), data, draws=10) for x in [*priors, bv.Hierarchical()])
    assert 10 * ours.posterior["tightness"].max() < papers.posterior["tightness"].min()
    assert np.median(ours.largest_roots) - 1 < (np.median(papers.largest_roots) - 1) / 4


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bvarjax.ExplosiveWarning")
def test_the_world_panel_does_not_explode(real_data):
    data = bv.read(real_data / "world" / "gvar_panel.csv")
    assert quick_fit(bv.VAR(2, bv.Hierarchical()), data, draws=10).largest_roots.max() < 1.01


def test_fit_and_irf_warn_if_nearly_all_draws_explode(recwarn):
    shocks, model = np.random.default_rng(0).normal(size=(80, 3)), bv.VAR(2, bv.Flat())
    quick_fit(model, shocks.cumsum(0)).irf(4)
    assert not [x for x in recwarn if x.category is bv.ExplosiveWarning]
    shocks[:, 0] = signal.lfilter([1], [1, -1.08], shocks[:, 0])
    with pytest.warns(bv.ExplosiveWarning, match="largest root is 1.08"):
        fit = quick_fit(model, shocks)
    with pytest.warns(bv.ExplosiveWarning, match="Nearly all draws"):
        assert "Nearly all draws are explosive" in fit.irf(4).warnings[-1]


@pytest.mark.slow
def test_the_integrated_tightness_matches_quadrature():
    data, grid = levels(40, 3), np.linspace(0.002, 2.5, 500)
    model = bv.VAR(2, bv.Hierarchical(integrate=True, intercept_variance=1e3))
    draws = quick_fit(model, data, draws=4000, thin=10).posterior["tightness"].values.ravel()
    logs = np.array([glp_posterior(data)([x]) for x in grid])
    weights = np.exp(logs - logs.max())
    cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3


def structural_equations(data, own, cross):
    y, x, s2 = regression(data, 2)
    for i in range(y.shape[1]):
        kappa = np.where(np.arange(len(s2)) == i, own, cross)
        precision = np.diag(np.r_[s2 / kappa, 4 * s2 / kappa, 1 / 100, s2[:i]])
        prior = (np.zeros((len(precision), 1)), precision, 2 + (i + 1), s2[[[i]]])
        yield y[:, [i]], np.hstack([x, -y[:, :i]]), *prior


@pytest.mark.parametrize("shape", SHAPES)
def test_asymmetric_conjugate(shape):
    data = 400 * bv.simulate("intermediate", shape[1], shape[0], seed=3).data
    data += data.iloc[:, [0]].to_numpy() * 0.7
    fit = quick_fit(bv.VAR(2, bv.AsymmetricConjugate(0.3, 0.05)), data, draws=15_000)
    equations = list(structural_equations(data, 0.3, 0.05))
    expected = sum(oracles.evidence(*equation) for equation in equations)
    assert fit.log_marginal_likelihood == pytest.approx(expected, abs=1e-7)

    roots = stacked(fit, "covariance_root")
    impact = np.linalg.inv(roots / np.diagonal(roots, 0, 1, 2)[:, None])
    structural = impact @ stacked(fit, "coefficients")
    for i, equation in enumerate(equations):
        mean, precision, df, scale = oracles.update(*equation)
        draws = np.hstack([structural[:, i], impact[:, i, :i]])
        assert_white(draws, mean[:, 0], np.linalg.inv(precision) * scale / (df - 2))
        variance = stats.invgamma(df / 2, scale=scale[0, 0] / 2)
        assert stats.kstest(roots[:, i, i] ** 2, variance.cdf).pvalue > 1e-4


def test_asymmetric_shrinkage_maximises_the_marginal_likelihood():
    data = 400 * bv.simulate("intermediate", 6, 150, seed=1).data
    fit = quick_fit(bv.VAR(2, bv.AsymmetricConjugate()), data)

    def loss(x):
        return -sum(oracles.evidence(*each) for each in structural_equations(data, *np.exp(x)))

    best = optimize.minimize(loss, [-3, -5], method="Nelder-Mead", tol=1e-5)
    found = [fit.posterior["own_variance"], fit.posterior["cross_variance"]]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=2e-3)


def test_lags_are_compared_on_a_common_sample():
    values = np.random.default_rng(0).normal(size=(200, 2))
    for t in range(2, 200):
        values[t] += 0.7 * values[t - 2, ::-1]
    table = bv.select_lags(bv.VAR(prior=bv.NaturalConjugate(0.5, own_mean=1)), values, 3)
    assert table.probability.idxmax() == 2 and table.probability.sum() == pytest.approx(1)
    expected = oracles.evidence(*natural_prior(values[1:], 0.5))
    assert table.log_marginal_likelihood[2] == pytest.approx(expected)
    with pytest.raises(bv.InputError, match="no marginal likelihood"):
        bv.select_lags(bv.VAR(), values, 2)


@pytest.mark.parametrize(
    ("prior", "covariance", "message"),
    [
        (bv.NaturalConjugate(), bv.FactorSV(), r"works with Constant\(\), Kronecker\(\)"),
        (bv.Horseshoe(), bv.Kronecker(), "that covariance with .*NaturalConjugate"),
        (bv.Hierarchical(), bv.Constant(fixed=True), "cannot be paired"),
        (bv.AsymmetricConjugate(), bv.Constant(wishart_df=9), r"works with Constant\(\),"),
        (bv.Subspace(focus="gdp"), bv.Kronecker(), r"works with Constant\(\), and"),
    ],
)
def test_pairs_that_cannot_work_are_refused(prior, covariance, message):
    with pytest.raises(bv.InputError, match=message):
        bv.VAR(1, prior, covariance)


def test_chans_published_marginal_likelihood(real_data):
    columns = np.r_[0:3, 5:15, 16, 18:24]
    data = bv.read(real_data / "chan_quarterly.csv").iloc[:, columns]
    for covariance, expected in [(bv.Constant(wishart_scale=1), -8727.0869), (None, -8326.8668)]:
        fit = quick_fit(bv.VAR(4, bv.NaturalConjugate(), covariance), data)
        assert fit.log_marginal_likelihood == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("columns", "mode", "evidence"),
    [(None, 0.1719, 3098.248), (["gdp", "deflator", "fedfunds"], 0.4171, 1569.063)],
)
def test_giannone_lenza_primiceri_modes(real_data, columns, mode, evidence):
    data = bv.read(real_data / "glp_quarterly.csv", columns=columns)
    fit = quick_fit(bv.VAR(5, bv.Hierarchical()), data)
    assert fit.posterior["tightness"][0, 0] == pytest.approx(mode, abs=1e-4)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=1e-3)
