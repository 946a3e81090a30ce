"""What seasons and other regressors explain is no outlier."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import flat_fit, quick_fit


def sales(frequency="M", periods=239):
    rng, dates = (
        np.random.default_rng(0),
        pd.period_range("2000-01", periods=periods, freq=frequency),
    )
    data = pd.DataFrame(100 + rng.normal(size=(periods, 2)), dates, ["sales", "other"])
    return data.assign(sales=data["sales"] + 20 * (dates.month == 12))


def outliers(data, exogenous=None, **options):
    model = bv.VAR(1, outliers="auto", **options)
    return model.treatment(model.sample(data, exogenous=exogenous)).table(data)


@pytest.mark.parametrize("seasonal", [True, False])
def test_a_december_peak_is_kept_and_a_true_outlier_is_not(seasonal):
    data = sales()
    data.loc["2010-06", "sales"] += 20
    found = outliers(data, seasonal=seasonal)
    assert found[["date", "set_aside"]].to_numpy().tolist() == [["2010-06", True]]
    assert 102 < found["as_a_lag"].item() < 106


def test_what_an_exogenous_series_or_a_dummy_explains_is_kept():
    data = sales().assign(sales=sales()["other"].to_numpy()[::-1])
    strike = pd.Series(
        1.0 * np.isin(np.arange(len(data)), [30, 95, 170]), data.index, name="strike"
    )
    data["sales"] -= 30 * strike
    assert len(outliers(data)) == 3
    assert outliers(data, strike).empty
    assert len(outliers(data, dummies=str(data.index[30]))) == 2


@pytest.mark.parametrize("frequency", ["M", "Q"])
def test_strong_seasons_are_noticed(frequency):
    data = sales(frequency, 119)
    assert bv.recommended(data).seasonal and not bv.recommended(data[["other"]]).seasonal
    with pytest.warns(bv.DataWarning, match="strong seasons.*: sales. Give it seasonal=True"):
        flat_fit(data)


def test_adjusted_data_have_no_strong_seasons():
    for data in (bv.datasets.us_monthly(), bv.datasets.us_quarterly(False)["2015":]):
        assert not bv.VAR().sample(data).seasonal_series


@pytest.mark.slow
def test_the_recommended_model_forecasts_the_peak():
    forecast = quick_fit(bv.recommended(sales()), sales(), warmup=300, draws=200).forecast(2)
    np.testing.assert_allclose(forecast.mean()["sales"], [120, 100], atol=1)
