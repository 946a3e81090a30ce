"""Connectedness, precedence and responses to exogenous series, against least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvarjax as bv
from bvarjax.analysis.structural.precedence import contour_probability
from tests.support import flat_fit, panel, quick_fit

DATA = panel(120)


def table_of(slopes, covariance, horizon, impact=None):
    """Diebold and Yilmaz's formula, for one lag."""
    impact = covariance / np.sqrt(np.diag(covariance)) if impact is None else impact
    squares = sum((np.linalg.matrix_power(slopes, h) @ impact) ** 2 for h in range(horizon))
    return 100 * squares / squares.sum(axis=1, keepdims=True)


def least_squares(y, x):
    coefficients = np.linalg.lstsq(x, y, rcond=None)[0]
    return coefficients.T, y - x @ coefficients


def test_the_table_is_that_of_least_squares():
    fit = flat_fit(DATA)
    a, errors = least_squares(DATA.values[1:], np.c_[DATA.values[:-1], np.ones(119)])
    found, expected = fit.connectedness(6), table_of(a[:, :3], sigma := errors.T @ errors, 6)
    np.testing.assert_allclose(found.table, expected, 1e-7)
    assert found.total == pytest.approx(100 - np.trace(expected) / 3)
    np.testing.assert_allclose(found.to_others, expected.sum(axis=0) - np.diag(expected), 1e-7)
    np.testing.assert_allclose(found.net, expected.sum(axis=0) - 100, 1e-6)
    recursive = table_of(a[:, :3], sigma, 6, np.linalg.cholesky(sigma))
    np.testing.assert_allclose(fit.connectedness(6, "cholesky").table, recursive, 1e-7)
    groups = fit.connectedness(6, series={"real": "g*", "nominal": ["cpi", "rate"]})
    assert groups.table.loc["nominal", "real"] == pytest.approx(expected[1:, 0].mean())
    total = found.to_frame().iloc[0]
    assert total["q05"] < total["value"] < total["q95"] and found.over_time is None


def test_diebold_and_yilmaz(real_data):
    data = bv.read(real_data / "structural" / "dy2012_volatility.csv")
    found = bv.VAR(4, bv.Flat()).fit(data, draws=50, progress=False).connectedness(10)
    assert round(found.total, 2) == 12.59
    assert list(np.diag(found.table).round(2)) == [88.76, 81.45, 93.69, 85.73]


def test_the_total_over_time_follows_each_dates_covariance():
    fit = quick_fit(bv.VAR(1, bv.Minnesota(), bv.FactorSV(1)), DATA, chains=1)
    found, date = fit.connectedness(4), "2001Q3"
    slopes = fit.posterior["coefficients"].sel(draw=fit.posterior["path_draw"]).values[0, :, :, :3]
    tables = [
        table_of(*x, 4) for x in zip(slopes, fit.covariance(time=date).values[0], strict=True)
    ]
    totals = 100 - np.trace(tables, axis1=1, axis2=2) / 3
    np.testing.assert_allclose(found.over_time.sel(time=date), totals, 1e-5)
    assert fit.connectedness(4, time=date).total == pytest.approx(totals.mean(), 1e-5)
    assert len(found.plot().axes) == 3


def test_under_a_flat_prior_the_probability_is_that_of_the_f_test():
    fit = bv.VAR(3, bv.Flat()).fit(DATA, draws=4000, progress=False)
    x = np.column_stack([*(DATA.values[3 - i : -i] for i in (1, 2, 3)), np.ones(117)])
    table = fit.granger("rate")
    for place, name in enumerate(["gdp", "cpi"]):
        y = DATA.values[3:, place]
        whole, cut = ((least_squares(y, z)[1] ** 2).sum() for z in (x, np.delete(x, [2, 5, 8], 1)))
        expected = stats.f.sf((cut / whole - 1) * 107 / 3, 3, 107)
        assert table.loc[name, "probability"] == pytest.approx(expected, abs=0.03)
    assert list(table["coefficients"]) == [6, 3, 3]
    assert list(fit.granger("gdp")["evidence"][:2]) == ["strong", "strong"]


def test_many_coefficients_and_few_draws_find_nothing_where_there_is_nothing():
    rng = np.random.default_rng(0)
    found = [
        contour_probability(rng.normal(size=300) + rng.normal(size=(200, 300))) for _ in range(60)
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.01
    assert contour_probability(1.5 + rng.normal(size=(200, 300))) == 0


def test_barred_lags_are_zero_and_give_no_evidence():
    zeros = {"cpi": ["gdp.L2"], "rate": "gdp"}
    fit = quick_fit(bv.VAR(2, bv.Minnesota(), zeros=zeros), DATA)
    is_zero = (fit.posterior["coefficients"] == 0).all(("chain", "draw")).to_series()
    assert {*is_zero.index[is_zero]} == {("cpi", "gdp.L2"), ("rate", "gdp.L1"), ("rate", "gdp.L2")}
    table = fit.granger("gdp")
    assert list(table["coefficients"]) == [1, 1, 0] and table.loc["rate", "probability"] == 1


def test_zeros_give_the_posterior_of_the_regression_without_those_lags():
    model = bv.VAR(1, bv.Minnesota(1e3, 1.0), bv.Constant(fixed=True), zeros={"cpi": "gdp"})
    draws = quick_fit(model, DATA, draws=1500).posterior["coefficients"].sel(equation="cpi")
    expected = least_squares(DATA.values[1:, 1], np.c_[DATA.values[:-1, 1:], np.ones(119)])[0]
    own = draws.values.reshape(-1, 4)[:, 1:]
    assert (abs(own.mean(axis=0) - expected) < 0.15 * own.std(axis=0)).all()


@pytest.mark.parametrize("means", [None, bv.SteadyState({}, exogenous={"oil": {}})])
@pytest.mark.parametrize("path", [[1.0, -0.5], 2.0])
def test_a_response_to_an_exogenous_series_is_the_gap_between_two_forecasts(means, path):
    oil = pd.Series(np.sin(np.arange(120)), DATA.index, name="oil").to_frame()
    fit = quick_fit(bv.VAR(2, bv.NaturalConjugate(), means=means), DATA, exogenous=oil)
    changed = [*path, 0, 0, 0] if isinstance(path, list) else path
    gap = fit.forecast(5, exogenous={"oil": changed}, warn=False).draws
    gap = gap - fit.forecast(5, exogenous={"oil": 0}, warn=False).draws
    found = fit.exogenous_responses(4, path=path).draws.sel(shock="oil")
    np.testing.assert_allclose(found / DATA.std().values, gap / DATA.std().values, atol=1e-9)


def test_series_are_chosen_by_pattern_and_ranked():
    fit = flat_fit(DATA.set_axis(["US.y", "UK.y", "US.r"], axis=1))
    responses = fit.irf(4, shocks="US.y", series="*.y")
    (panel,) = responses.plot_ranking(1).axes
    medians = responses.median().sel(horizon=1, shock="US.y").to_series().sort_values()
    assert [x.get_text() for x in panel.get_yticklabels()] == list(medians.index)
    np.testing.assert_allclose(panel.lines[-1].get_xdata(), medians)


def test_mistakes_are_named():
    fit = flat_fit(DATA)
    for call, words in [
        (lambda: fit.connectedness(series="gdp"), "two or more"),
        (lambda: fit.connectedness(4, bv.SignRestrictions({"a": {"gdp": "+"}})), "each series"),
        (lambda: fit.granger("gdp", ["gdp", "cpi"]), "other series than the causes"),
        (lambda: fit.exogenous_responses(), "no exogenous series"),
        (lambda: fit.irf(4).plot_ranking(9), "horizon"),
    ]:
        with pytest.raises(bv.InputError, match=words):
            call()
