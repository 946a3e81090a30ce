"""Sizes, units, instruments and central results of structural analysis."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bvarjax as bv
from tests.oracles import regression, stacked
from tests.support import panel, quick_fit

DATA = panel(200) / [1, 100, 0.01]
CODES = {"GDPC1": 5, "CPIAUCSL": 6, "FEDFUNDS": 2, "UNRATE": 1}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(bv.VAR(2, bv.Flat()), DATA, draws=100)


@pytest.fixture(scope="module")
def levels():
    return bv.datasets.us_quarterly(transform=False).loc["1985":"2019", list(CODES)]


@pytest.fixture(scope="module")
def coded(levels):
    return quick_fit(bv.VAR(2, bv.Flat()), bv.transform(levels, CODES))


def test_central_results_under_the_flat_prior_are_least_squares(fit):
    estimate = sm.tsa.VAR(DATA.to_numpy()).fit(2)
    scaled = estimate.irf(6).orth_irfs / np.diag(estimate.irf(0).orth_irfs[0])
    np.testing.assert_allclose(fit.irf(6, scale=dict.fromkeys(DATA, 1)).central, scaled, atol=1e-9)
    shares = estimate.fevd(6).decomp.swapaxes(0, 1)
    np.testing.assert_allclose(fit.variance_decomposition(6).central, shares, atol=1e-9)
    shocks = np.linalg.solve(np.linalg.cholesky(estimate.sigma_u), estimate.resid.T).T
    last = (estimate.irf(197).orth_irfs * shocks[::-1, None]).sum(0)
    np.testing.assert_allclose(fit.historical_decomposition().central[-1, :, :3], last, atol=1e-9)


def test_summed_series_have_the_shares_of_their_summed_responses(fit):
    responses = fit.irf(5, "long-run", cumulative=["gdp"]).draws
    plain = fit.irf(5, "long-run").draws
    np.testing.assert_allclose(responses[..., 0, :], plain[..., 0, :].cumsum("horizon"))
    np.testing.assert_array_equal(responses[..., 1:, :], plain[..., 1:, :])
    squares = (responses**2).cumsum("horizon")
    shares = fit.variance_decomposition(6, "long-run", cumulative=["gdp"]).draws
    np.testing.assert_allclose(shares, squares / squares.sum("shock"))


def test_shocks_take_a_given_impact(fit):
    plain, scaled = fit.irf(3).draws, fit.irf(3, series="rate", scale={"cpi": -0.25}).draws
    expected = plain.sel(variable="rate") * -0.25 / plain.sel(variable="cpi", horizon=0)
    np.testing.assert_allclose(scaled[..., 0, 1], expected[..., 1])
    np.testing.assert_allclose(scaled[..., 0, ::2], plain[..., 2, ::2])
    signs = bv.SignRestrictions({"up": {"gdp": "+"}})
    impacts = fit.irf(0, signs, scale={"up": {"gdp": 2}}).draws[..., 0, 0, 0]
    assert float(impacts.median()) == pytest.approx(2) and impacts.std() > 0.5
    impacts = fit.irf(0, signs, scale={"gdp": 2}, scale_by="draw").draws[..., 0, 0, 0]
    np.testing.assert_allclose(impacts, 2)


@pytest.mark.parametrize("unit", ["levels", "annualised", "year-on-year", "published"])
def test_responses_in_units_are_what_a_small_shock_does_to_a_forecast(coded, unit):
    """A forecast converts whole paths by another route. Effects on growth are in log points."""
    base = coded.forecast(9, warn=False)
    small = 1e-6 * coded.irf(8, shocks="GDPC1").draws.values[..., 0]
    moved = dataclasses.replace(base, paths=base.paths + small).to_units(unit)
    was, now = base.to_units(unit).draws.values, moved.draws.values
    rates = np.array([moved.units[name] != "levels" for name in CODES])
    logs = 100 * np.log((now + 100 * rates) / (was + 100 * rates))
    expected = np.where(np.array(list(CODES.values())) >= 4, logs, now - was) / 1e-6
    found = coded.irf(8, shocks="GDPC1", units=unit)
    np.testing.assert_allclose(found.draws[..., 0], expected, rtol=1e-3, atol=1e-4)
    assert found.units["FEDFUNDS"] == "percentage points"


def test_history_adds_up_to_the_published_figures(coded, levels):
    found = coded.historical_decomposition(units="published")
    rates = 100 * ((levels / levels.shift()) ** 4 - 1), 100 * (levels / levels.shift(4) - 1)
    expected = levels.assign(GDPC1=rates[0]["GDPC1"], CPIAUCSL=rates[1]["CPIAUCSL"]).iloc[4:]
    for parts in (found.central, found.draws[1, 3]):
        np.testing.assert_allclose(parts.sum("shock"), expected, atol=1e-7)
    logs = coded.historical_decomposition(units="levels", series="CPIAUCSL").central.sum("shock")
    np.testing.assert_allclose(logs[:, 0], 100 * np.log(levels["CPIAUCSL"].iloc[4:]))


def test_signs_say_whether_they_bind_levels(coded):
    signs = {"policy": {"FEDFUNDS": "+", "CPIAUCSL": "-"}}
    found = coded.irf(2, bv.SignRestrictions(signs, 2, units="levels"), units="levels")
    assert (found.draws[:, :, 2, 1] < 0).all() and (found.draws[:, :, 2, 2] > 0).all()
    assert "raises Federal funds rate at horizon 2 only; lowers Consumer prices" in found.notes[0]
    fitted = coded.irf(2, bv.SignRestrictions(signs, 2)).notes[0]
    assert "lowers the change in the growth of Consumer prices" in fitted


@pytest.mark.slow
def test_history_with_a_late_start_outliers_and_every_kind_of_code():
    codes = {"GDPC1": 5, "UNRATE": 2, "PAYEMS": 5, "CPIAUCSL": 7}
    levels = bv.datasets.us_quarterly(transform=False).loc["1990":"2023", list(codes)]
    levels.loc[:"1999", "PAYEMS"] = np.nan
    options = {"outliers": "auto", "late_starts": "join"}
    model = bv.VAR(1, bv.DirichletLaplace("1/k"), bv.FactorSV(1), **options)
    fit = quick_fit(model, bv.transform(levels, codes), draws=20, warmup=20)
    found = fit.historical_decomposition(units="levels")
    expected = (100 * np.log(levels)).assign(UNRATE=levels["UNRATE"]).loc[fit.data.index[1:]]
    expected.loc[:"2000Q1", "PAYEMS"] = np.nan
    np.testing.assert_allclose(found.central.sum("shock", skipna=False), expected)
    joined = found.central.sel(time="2000Q2", variable="PAYEMS").drop_sel(shock="baseline")
    assert abs(joined).sum() < 2  # One quarter's surprise, and nothing from before.
    steps = found.central.sel(shock="baseline", variable="UNRATE").diff("time")[40:]
    assert np.ptp(steps.values) < 1e-6  # 2020 leaves no mark on it.
    notes = " ".join(found.notes)
    assert "covariance in 2023Q4" in notes and "responses may be too small" in notes
    assert len(found.plot().axes) == 8 and found.to_frame()["q50"].isna().any()


def test_a_quarterly_series_in_monthly_rows_has_its_units():
    months = bv.datasets.us_monthly().loc["2005":"2019", ["INDPRO"]]
    data = bv.mixed(months, bv.datasets.us_quarterly().loc["2005":"2019", ["GDPC1"]])
    fit = quick_fit(bv.VAR(1, bv.NaturalConjugate(), aggregation={"GDPC1": "growth"}), data)
    found = fit.irf(3, series="GDPC1", units="levels")
    np.testing.assert_allclose(found.draws, 100 * fit.irf(3, series="GDPC1", cumulative=True).draws)
    assert found.units["GDPC1"] == "% of its level"


def test_the_chart_of_history_is_central_and_adds_up(fit):
    posterior = fit.posterior.drop_vars(["mean_coefficients", "mean_covariance"]).copy(deep=True)
    posterior["coefficients"][0, 0, 0, 0] = 1.5
    found = dataclasses.replace(fit, posterior=posterior).historical_decomposition(series="gdp")
    assert abs(found.draws.mean(("chain", "draw"))).max() > 1e20
    np.testing.assert_allclose(
        found.central, fit.historical_decomposition().central[:, :1], atol=0.15
    )
    table = found.to_frame()
    assert table["mean"].isna().any() and table.iloc[:, 3:].abs().max().max() < 10
    stack, whole = found.plot().axes
    net, data, baseline = (x.get_ydata() for x in (*stack.lines, *whole.lines))
    np.testing.assert_allclose([data, net + baseline], [DATA["gdp"][2:]] * 2)


def test_explosive_draws_do_not_stop_a_history_of_growth(coded):
    posterior = coded.posterior.copy(deep=True)
    posterior["coefficients"][0, :2, 0, 0] = [1.1, 1e4]
    with pytest.warns(bv.ExplosiveWarning, match="1 of 120 draws"):
        found = dataclasses.replace(coded, posterior=posterior).historical_decomposition(
            units="published"
        )
    usual = coded.historical_decomposition(units="published")
    assert found.draws.shape[:2] == (1, 119) and abs(found.draws).max() > 1e3
    np.testing.assert_allclose(
        found.draws[0, 0].sum("shock"), usual.central.sum("shock"), atol=1e-4
    )
    np.testing.assert_allclose(found.median()[:, 0], usual.median()[:, 0], atol=0.5)


def test_each_exogenous_series_has_its_part_of_history():
    data = DATA.assign(oil=panel(200, 1)["gdp"], tax=panel(200, 2)["gdp"])
    fit = quick_fit(bv.VAR(1, bv.Flat(), trend=True), data, exogenous=["oil", "tax"])
    parts = fit.historical_decomposition().draws[0, 0]
    beta, path = fit.posterior["coefficients"][0, 0], [np.zeros(3)]
    for value in data["tax"][1:]:
        path.append(beta.values[:, :3] @ path[-1] + beta.sel(regressor="tax").values * value)
    np.testing.assert_allclose(parts.sel(shock="tax"), path[1:])
    joined = fit.historical_decomposition(exogenous=False).draws[0, 0].sel(shock="baseline")
    np.testing.assert_allclose(joined, parts.sel(shock=["oil", "tax", "baseline"]).sum("shock"))


def test_residuals_fitted_values_and_shocks(fit):
    y, x, _ = regression(DATA, 2)
    fitted = x @ stacked(fit, "coefficients")[0].T
    np.testing.assert_allclose(fit.fitted()[0, 0], fitted)
    np.testing.assert_allclose(fit.residuals("cpi")[0, 0, :, 0], (y - fitted)[:, 1])
    shocks = fit.shocks("cholesky")
    assert shocks.dims == ("chain", "draw", "time", "shock") and shocks["time"][0] == "1990Q3"
    np.testing.assert_allclose(
        shocks[0, 0].values @ stacked(fit, "covariance_root")[0].T, y - fitted
    )


@pytest.mark.parametrize("count", [1, 3])
def test_the_first_stage_is_that_of_least_squares(fit, count):
    errors, rng = sm.tsa.VAR(DATA.to_numpy()).fit(2).resid[:, 1], np.random.default_rng(0)
    z = (errors[:, None] + 4 * rng.normal(size=(198, count)))[-90:]
    scheme = bv.Instrument(pd.DataFrame(z, DATA.index[-90:]), "cpi")
    plain, robust = (
        sm.OLS(errors[-90:], sm.add_constant(z)).fit(cov_type=x) for x in ("nonrobust", "HC0")
    )
    moments = np.cov(z.T).reshape(count, count)
    slopes, spread = robust.params[1:], robust.cov_params()[1:, 1:]
    expected = plain.fvalue, slopes @ moments @ slopes / np.trace(spread @ moments), 90
    assert tuple(fit.irf(0, scheme).first_stage.values()) == pytest.approx(expected)
    with pytest.warns(bv.DataWarning, match="The instrument is weak"):
        fit.irf(0, bv.Instrument(rng.normal(size=(200, count)), "cpi"))


def test_an_instrument_is_weak_up_to_a_robust_f_of_23(fit):
    errors, rng = sm.tsa.VAR(DATA.to_numpy()).fit(2).resid[:, 1], np.random.default_rng(0)
    noise = sm.OLS(rng.normal(size=198), sm.add_constant(errors)).fit().resid
    z = pd.Series(errors / errors.std() + 3.5 * noise / noise.std(), DATA.index[2:])
    with pytest.warns(bv.DataWarning, match=r"weak: its robust F of 1\d.\d+ is below 23.1\."):
        assert fit.irf(0, bv.Instrument(z, "cpi")).first_stage["F"] == pytest.approx(196 / 3.5**2)


def test_several_instruments_recover_several_shocks():
    rng, index = np.random.default_rng(0), panel(3000).index
    shocks, impact = (
        rng.normal(size=(3000, 3)),
        np.array([[1, 0.5, 0.7], [-0.6, 1, 0.2], [0.8, 0, 1]]),
    )
    values = shocks[:, :2] @ [[1, 0.5, 0], [-1, 1, 1]] + rng.normal(size=(3000, 3))
    fit = quick_fit(bv.VAR(1, bv.Flat()), pd.DataFrame(shocks @ impact.T, index, DATA.columns))
    found = fit.irf(0, bv.Instrument(pd.DataFrame(values, index), ["rate", "cpi"]))
    draws = found.draws.values.reshape(-1, 3, 2)
    assert (abs(draws.mean(0) - impact[:, :2]) < 3.5 * draws.std(0) + 1e-12).all()
    assert draws.std(0).max() < 0.05 and found.first_stage["F"] > 100
    with pytest.raises(bv.DataError, match="2 targets need as many instruments"):
        fit.irf(0, bv.Instrument(values[:, 0], ["rate", "cpi"]))


def test_a_workbook_has_plain_names_and_units(coded, tmp_path):
    coded.irf(2, shocks="FEDFUNDS", units="levels").to_excel(tmp_path / "responses.xlsx")
    first = pd.read_excel(tmp_path / "responses.xlsx", engine="openpyxl").iloc[0]
    assert (first["name"], first["unit"]) == ("Real GDP", "% of its level")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": {"rate": {"gdp": 1}}}, "does not move 'gdp' on impact"),
        ({"scale": {"gdp": 0}}, "other than zero"),
        ({"scale": 0.25}, "scale=0.25"),
        ({"scale": {"gpd": 1}}, "Did you mean 'gdp'"),
        ({"cumulative": ["gpd"]}, "Did you mean 'gdp'"),
        ({"cumulative": 1}, "True, False or a list"),
        ({"cumulative": "gdp", "units": {"gdp": "levels"}}, "in both"),
        ({"units": "calendar-year"}, "units='calendar-year'"),
        ({"units": {"gdp": "growth"}}, "needs its logarithm"),
    ],
)
def test_mistakes_are_named(fit, options, message):
    with pytest.raises(bv.InputError, match=message):
        fit.irf(2, **options)
