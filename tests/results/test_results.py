"""Covariances over time, inclusion probabilities, groups, plots and simulated designs."""

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.data.layout import Layout
from tests.support import panel, quick_fit

DATA = panel(120)
NAMES = ["=1+1", r"$\oops$", "<b>/"]


@pytest.fixture(scope="module")
def fit():
    data = DATA.copy()
    data.iloc[80:, 2] *= 5
    model = bv.VAR(2, bv.SSVS(), bv.FactorSV(1))
    return quick_fit(model, data.set_axis(NAMES, axis=1), draws=600, warmup=300)


def test_factor_covariance_and_correlation(fit):
    draw = fit.posterior.sel(chain=1, draw=9, path_draw=9, time="2001Q3")
    loadings = draw["loadings"].values
    expected = loadings * np.exp(draw["factor_log_variance"].values) @ loadings.T
    expected += np.diag(np.exp(draw["log_variance"].values))
    found = fit.covariance().sel(chain=1, draw=9, time="2001Q3")
    np.testing.assert_allclose(found, expected)
    correlation = fit.correlation([NAMES[2], NAMES[0]], "2001Q3").sel(chain=1, draw=9)
    assert correlation.dims == ("series", "other_series")
    assert correlation[0, 1] == pytest.approx(
        expected[0, 2] / (expected[0, 0] * expected[2, 2]) ** 0.5
    )


def test_volatility_finds_a_break(fit):
    before, after = fit.volatility(NAMES[2], ["2000Q1", "2016Q1"]).median(("chain", "draw"))
    assert 3 < after / before < 8
    with pytest.raises(bv.DataError, match="time='1900Q1'"):
        fit.volatility(time="1900Q1")


def test_cholesky_covariance_is_the_inverse_of_its_precision():
    fit = quick_fit(bv.VAR(2, bv.Fixed(0.0), bv.CholeskySV()), DATA, draws=150)
    draw = fit.posterior.sel(chain=0, draw=7, path_draw=7, time="1999Q1")
    triangle = draw["triangle"].values
    assert (np.tril(triangle) == np.eye(3)).all()
    precision = triangle * np.exp(-draw["log_variance"].values) @ triangle.T
    found = fit.covariance(time="1999Q1").sel(chain=0, draw=7)
    np.testing.assert_allclose(found, np.linalg.inv(precision), rtol=1e-6)
    with pytest.raises(bv.InputError, match="needs factors"):
        fit.plot_loadings()
    with pytest.raises(bv.InputError, match="needs the SSVS prior"):
        _ = fit.inclusion_probabilities


def test_inclusion_probabilities_find_the_true_slopes(fit):
    table = fit.inclusion_probabilities
    assert table.loc[NAMES[1], NAMES[0] + ".L1"] > 0.95
    assert table.loc[NAMES[0], NAMES[2] + ".L2"] < 0.3


def test_plots_show_the_posterior_and_keep_names_as_text(fit, tmp_path):
    maps, paths = fit.plot_coefficients(), fit.plot_volatility()
    slope = fit.posterior["coefficients"][:, :, 1, 0].median() * fit.data.std().iloc[0]
    shown = maps.axes[0].images[0].get_array()
    assert shown.shape == (3, 6)
    assert shown[1, 0] == pytest.approx(float(slope) / fit.data.std().iloc[1], rel=0.02)
    median = fit.volatility().median(("chain", "draw"))[:, 2]
    np.testing.assert_allclose(paths.axes[2].lines[0].get_ydata(), median)
    for figure in (maps, paths, fit.plot_loadings(), fit.plot_factor_volatility()):
        figure.savefig(tmp_path / "plot.png")


def test_groups_are_the_cells_of_their_groupings():
    groups = bv.Horseshoe(groups=["lag", "own_cross"], intercept_variance=1).grouping(Layout(2, 2))
    assert groups.labels("ab") == ["own.L1", "own.L2", "cross.L1", "cross.L2"]
    assert groups.index.tolist() == [[0, 2], [2, 0], [1, 3], [3, 1], [4, 4]]
    groups = bv.Horseshoe(groups="equation").grouping(Layout(2, 1))
    assert groups.labels("ab") == ["a", "b"] and groups.index.tolist() == [[0, 1]] * 3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: bv.Horseshoe(groups="column"), "groups='column'"),
        (lambda: bv.DirichletLaplace(groups="lag"), 'a="learnt"'),
        (lambda: bv.NormalGamma(b=0), "b=0"),
        (lambda: bv.SSVS(spike=2, slab=1), "spike=2"),
        (lambda: bv.SSVS(weight=1), "weight=1"),
        (lambda: bv.Minnesota(own="auto"), "own='auto'"),
        (lambda: bv.FactorSV(df=5), "df=5.*tails='student'"),
        (lambda: bv.VAR(1, bv.Fixed([1, 0])).fit(DATA), "own_mean=.* 3"),
        (lambda: bv.VAR(covariance=bv.Constant(wishart_df=2)).fit(DATA), "df=2.*above 2"),
        (lambda: bv.VAR().fit(DATA.assign(trend=np.arange(120))), "'trend' follows exactly"),
        (lambda: bv.simulate("thick"), "design='thick'"),
    ],
)
def test_bad_arguments_are_named(mistake, message):
    with pytest.raises(bv.InputError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("design", "share"), [("sparse", 0.01), ("intermediate", 0.1), ("dense", 0.8)]
)
def test_simulated_designs(design, share):
    simulated = bv.simulate(design, 30, 4000, seed=1)
    slopes = simulated.coefficients.to_numpy()[:, :-1]
    assert abs(np.linalg.eigvals(slopes)).max() < 1
    assert (slopes[~np.eye(30, dtype=bool)] != 0).mean() == pytest.approx(share, abs=0.025)
    y = simulated.data.to_numpy()
    errors = y[1:] - Layout(30, 1).design(y)[:-1] @ simulated.coefficients.to_numpy().T
    assert 0.002 < errors.std() < 0.004
    assert abs(np.corrcoef(errors[1:].ravel(), errors[:-1].ravel())[0, 1]) < 0.03
    assert simulated.data.equals(bv.simulate(design, 30, 4000, seed=1).data)
