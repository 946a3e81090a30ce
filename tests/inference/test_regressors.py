"""Exogenous series, trends, seasons and dummies; and forecasts in levels."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import panel, quick_fit

TERMS = {"trend": True, "seasonal": True, "dummies": ["2005Q1..2006Q4", "2015Q1.."]}


def economy():
    """A series that is 0.5 x its lag + known effects + small noise, and four future rows."""
    rng, data = np.random.default_rng(0), panel(164)[["gdp", "rate"]]
    index = data.index
    oil = pd.Series(1e6 * (5 + rng.normal(size=164)), index, name="oil")
    effects = 2e-6 * oil + 0.05 * np.arange(1, 165) + 3 * (index.quarter == 3)
    effects += 4 * ((index.year == 2005) | (index.year == 2006)) - 6 * (index.year >= 2015)
    values = (effects + 0.3 * rng.normal(size=164)).to_numpy(copy=True)
    for t in range(1, 164):
        values[t] += 0.5 * values[t - 1]
    return data.assign(gdp=values), oil


@pytest.mark.parametrize(
    "model",
    [
        bv.VAR(1, bv.Horseshoe(), bv.FactorSV(0), **TERMS),
        bv.VAR(1, bv.Minnesota(1.0), bv.Constant(fixed=True), **TERMS),
        bv.VAR(1, bv.NaturalConjugate(2.0, initial_observation=50), bv.Kronecker(), **TERMS),
        bv.VAR(1, bv.Subspace("Flat0", omega=0.001), **TERMS),
        bv.VAR(1, bv.AsymmetricConjugate(1.0, 1.0), **TERMS),
    ],
    ids=lambda model: type(model.prior).__name__,
)
def test_effects_are_recovered_and_carried_into_forecasts(model, tmp_path):
    data, oil = economy()
    fit = quick_fit(model, data.iloc[:-4], exogenous=oil, draws=500, warmup=1000)
    draws = fit.posterior["coefficients"].sel(equation="gdp")
    truth = {
        "gdp.L1": 0.5,
        "oil": 2e-6,
        "trend": 0.05,
        "Q3": 3,
        "2005Q1..2006Q4": 4,
        "2015Q1..": -6,
    }
    found = draws.sel(regressor=list(truth)).mean(("chain", "draw"))
    np.testing.assert_allclose(found, list(truth.values()), rtol=0.08)
    medians = fit.forecast(4).quantiles([0.5]).sel(variable="gdp").values[0]
    np.testing.assert_allclose(medians, data["gdp"].iloc[-4:], atol=1)

    fit.save(tmp_path / "fit.nc")
    raised = bv.load(tmp_path / "fit.nc").forecast(2, exogenous=oil.iloc[-4:-3] + 1e6)
    gain = (raised.draws - fit.forecast(2).draws).sel(variable="gdp").mean(("chain", "draw"))
    np.testing.assert_allclose(gain, [2, 1], rtol=0.08)
    with pytest.raises(bv.DataError, match="'oil' has no value for 2031Q1"):
        fit.forecast(5)


def test_exogenous_columns_with_future_rows():
    data, oil = economy()
    table = pd.concat([data.iloc[:-4], oil], axis=1)
    model = bv.VAR(1, bv.NaturalConjugate())
    named, apart = (
        quick_fit(model, table, exogenous="oil"),
        quick_fit(model, data.iloc[:-4], exogenous=oil),
    )
    assert named.forecast(4).draws.equals(apart.forecast(4).draws)
    assert named.forecast(4, exogenous=oil.to_numpy()[-4:]).draws.equals(apart.forecast(4).draws)


@pytest.mark.parametrize(
    ("model", "exogenous", "message"),
    [
        (bv.VAR(dummies="1950Q1"), None, "'1950Q1' is constant"),
        (bv.VAR(trend=True), panel()["gdp"].rename("trend"), "'trend' is there twice"),
        (bv.VAR(), panel()["gdp"].rename("x").iloc[:50], "'x' has no value for 2002Q3"),
        (bv.VAR(), panel().reset_index(drop=True), "same kind of dates"),
        (bv.VAR(), ["oil"], "Unknown series 'oil'"),
        (bv.VAR(1, bv.Fixed(), trend=True), None, "takes no extra regressors"),
    ],
)
def test_mistakes_are_named(model, exogenous, message):
    with pytest.raises(bv.InputError, match=message):
        model.fit(panel(), exogenous=exogenous)


def test_levels_and_annualised_rates_draw_by_draw():
    names = ["GDPC1", "CPIAUCSL", "FEDFUNDS"]
    levels, data = (bv.datasets.us_quarterly(flag)[names] for flag in (False, True))
    data.iloc[-1, 0] = levels.iloc[-1, 0] = np.nan
    forecast = quick_fit(bv.VAR(1, bv.NaturalConjugate()), 100 * data).forecast(3)
    paths, found = forecast.paths.values / 100, forecast.in_levels(levels)
    np.testing.assert_allclose(
        found.paths[..., 0], levels.iloc[-2, 0] * np.exp(paths[..., 0].cumsum(-1))
    )
    inflation = np.log(levels.iloc[-1, 1] / levels.iloc[-2, 1]) + paths[..., 1:, 1].cumsum(-1)
    np.testing.assert_allclose(
        found.draws[..., 1], levels.iloc[-1, 1] * np.exp(inflation.cumsum(-1))
    )
    np.testing.assert_allclose(
        found.draws[..., 2], levels.iloc[-1, 2] + paths[..., 1:, 2].cumsum(-1)
    )
    rates = forecast.annualised(levels)
    assert list(rates.history) == names[:2]
    np.testing.assert_allclose(rates.draws[..., 1], 100 * np.expm1(4 * inflation), atol=1e-9)
    np.testing.assert_allclose(
        rates.nowcast[..., 0, 0], 100 * np.expm1(4 * paths[..., 0, 0]), atol=1e-9
    )
    with pytest.raises(bv.DataError, match="'GDPC1' under code 2 do not give"):
        forecast.in_levels(levels, {"GDPC1": "diff"})
