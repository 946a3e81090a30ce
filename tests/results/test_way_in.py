"""Exogenous values, conditions and instruments get the dates, labels and units of the data."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import flat_fit

pytestmark = pytest.mark.filterwarnings("error::bvarjax.DataWarning")


def driven(frequency, periods=84):
    """Prices rise by 10 for each unit of oil."""
    rng, dates = (
        np.random.default_rng(0),
        pd.period_range("2000-01", periods=periods, freq=frequency),
    )
    oil = pd.DataFrame({"oil": rng.normal(size=periods)}, dates)
    data = pd.DataFrame(rng.normal(size=(periods, 2)), dates, ["prices", "gdp"])
    return data.assign(prices=data["prices"] + 10 * oil["oil"]), oil


def next_mean(forecast, name="prices"):
    return forecast.mean()[name].iloc[0]


@pytest.mark.parametrize("labels", [[2, 5, 10], [0.25, 0.5, 30.0]])
def test_columns_are_named_by_labels_that_are_not_text(labels):
    short, middle, long = labels
    values = np.random.default_rng(0).normal(3, 0.5, (90, 3))
    data = pd.DataFrame(values, pd.period_range("2012-01", periods=90, freq="M"), labels)
    fit = flat_fit(data)
    forecast = fit.forecast(
        2, conditions=pd.DataFrame({middle: [3.5, 3.5]}), condition_units={middle: "levels"}
    )
    assert np.allclose(forecast.draws.isel(variable=1), 3.5)
    assert list(forecast.probability(middle, above=3.4)) == [1, 1]
    assert forecast.select(long).to_units({long: "change"}).units == {str(long): "change"}
    responses = fit.irf(
        2, bv.Cholesky([long]), shocks=[short], series=[short], scale={short: 1}, cumulative=[short]
    )
    assert responses.draws.sizes["shock"] == 1 and np.allclose(responses.draws.isel(horizon=0), 1)
    signed = fit.irf(0, bv.SignRestrictions({"up": {short: "+"}}), shocks="up", series=short)
    assert (signed.draws > 0).all()
    assert list(flat_fit(data, exogenous=[long]).sample.exogenous) == [str(long)]
    assert bv.transform(data, {long: "diff"}).iloc[0].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(("frequency", "lag", "by_name"), [("Q", 3, False), ("M", 12, True)])
def test_the_sample_starts_once_the_exogenous_series_have(frequency, lag, by_name):
    data, oil = driven(frequency)
    oil = oil.where(np.arange(len(oil))[:, None] >= lag)
    fit = flat_fit(data.join(oil), exogenous="oil") if by_name else flat_fit(data, exogenous=oil)
    assert fit.data.index[1] == data.index[lag] and "oil starts later" in str(fit)
    slope = fit.posterior["coefficients"].sel(equation="prices", regressor="oil").mean()
    assert abs(slope - 10) < 0.4


@pytest.mark.parametrize("shape", [(-1, 1), (-1,)])
def test_undated_exogenous_values_that_cover_the_sample_too_are_refused(shape):
    data, oil = driven("Q")
    x = oil["oil"].to_numpy().reshape(shape)
    fit = flat_fit(data[:80], exogenous=x[:80])
    with pytest.raises(bv.DataError, match="84 rows and no dates, and the forecast needs 2"):
        fit.forecast(2, exogenous=x)
    assert abs(next_mean(fit.forecast(2, exogenous=x[80:])) - 10 * x.ravel()[80]) < 1


@pytest.mark.parametrize(("frequency", "rows"), [("Q", slice(76, 78)), ("M", slice(82, 84))])
def test_a_dated_path_outside_the_forecast_is_refused(frequency, rows):
    data, oil = driven(frequency)
    with pytest.raises(bv.DataError, match="has no value of 'oil' for"):
        flat_fit(data[:80], exogenous=oil).forecast(2, exogenous=oil[rows] * 0 + 1)


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime(["2006-12-01", "2007-01-01"]),
        pd.Index(["2006-12-31", "2007-01-31"]),
        pd.to_datetime(["2006-12-01", "2007-01-01"]).tz_localize("Asia/Tokyo"),
    ],
)
def test_a_few_time_stamps_take_the_frequency_of_the_data(index):
    data, oil = driven("M", 83)
    forecast = flat_fit(data, exogenous=oil).forecast(2, exogenous=pd.Series([1.0, 2.0], index))
    np.testing.assert_allclose(forecast.mean()["prices"], [10, 20], atol=1)


def test_time_stamps_that_may_be_a_close_or_a_midnight_get_the_warning_of_a_file():
    data, oil = driven("M", 83)
    closes = pd.to_datetime(["2006-12-31 15:00", "2007-01-31 15:00"], utc=True)
    with pytest.warns(bv.DataWarning, match="midnight in a time zone further east"):
        flat_fit(data, exogenous=oil).forecast(2, exogenous=pd.Series([1.0, 2.0], closes))


@pytest.mark.parametrize(("code", "unit"), [("diff", "levels"), ("log-diff", "year-on-year")])
def test_exogenous_values_take_units_and_warn_without_them(code, unit):
    data, oil = driven("Q")
    level = 60 * np.exp(oil.cumsum() / 50)
    table = bv.transform(data.join(level), {"oil": code})
    fit = flat_fit(table[:80], exogenous="oil")
    path = level if unit == "levels" else 100 * level.pct_change(4)
    expected = fit.forecast(4, exogenous=table[["oil"]][80:])
    for given in (path[80:], {"oil": path["oil"][80:].tolist()}):
        found = fit.forecast(4, exogenous=given, exogenous_units=unit)
        np.testing.assert_allclose(found.draws, expected.draws, atol=1e-8)
    with pytest.warns(bv.DataWarning, match="oil is far outside its history.*exogenous_units"):
        fit.forecast(4, exogenous=level[80:])


@pytest.mark.parametrize(
    ("frequency", "path"),
    [
        ("Q", {"2021-01": 3.0, "2021-02": 2.0, "2021-03": 1.0}),
        ("M", pd.Series(1.0, pd.date_range("2007-01-05", periods=3, freq="W"))),
    ],
)
def test_several_conditions_on_one_period_are_refused(frequency, path):
    with pytest.raises(bv.DataError, match=r"several values for 20(21Q1|07-01)"):
        flat_fit(driven(frequency)[0]).forecast(2, conditions={"gdp": path})


@pytest.mark.parametrize("by_day", [False, True])
def test_an_instrument_may_have_rows_for_only_some_periods(by_day):
    rng, dates = np.random.default_rng(0), pd.period_range("2000-01", periods=200, freq="M")
    shock = rng.normal(size=200)
    data = pd.DataFrame({"rate": shock, "gdp": -0.5 * shock + 0.3 * rng.normal(size=200)}, dates)
    days = dates.to_timestamp() + pd.to_timedelta(rng.integers(0, 28, 200), "D")
    surprise = pd.Series(shock + 0.2 * rng.normal(size=200), days if by_day else dates)
    surprise = surprise[dates.month % 2 == 0 if by_day else ~dates.month.isin([2, 5, 8, 11])]
    surprise = surprise.drop(surprise.index[5])
    responses = flat_fit(data).irf(1, bv.Instrument(surprise, "rate"), scale={"rate": 1})
    assert abs(responses.draws.sel(variable="gdp").isel(horizon=0).median() + 0.5) < 0.1


def test_no_two_regressors_share_a_label():
    data, oil = driven("Q")
    with pytest.raises(bv.DataError, match=r"'gdp\.L1' is there twice"):
        flat_fit(data, exogenous=oil.rename(columns={"oil": "gdp.L1"}))


def test_half_years_have_yearly_growth_and_take_an_update_of_one_time_stamp():
    stamps = pd.date_range("1990-01-01", periods=61, freq="6MS")
    steps = np.random.default_rng(0).normal(0.02, 0.01, (61, 2))
    data = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), stamps, ["gdp", "prices"])
    forecast = flat_fit(data[:-1]).update(data.tail(1)).forecast(2).to_units("year-on-year")
    np.testing.assert_allclose(forecast.history[2:], 100 * data.pct_change(2)[2:])
    assert str(forecast.dates[0]) == "2020-07"
