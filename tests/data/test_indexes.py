"""A frame's index gets the same handling of dates as a file's column."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.frames import as_frame
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("error::bvarjax.DataWarning")


def table(index):
    return pd.DataFrame(np.random.default_rng(0).normal(1, 1, (len(index), 2)), index, ["a", "b"])


def in_utc(freq, zone, periods=60):
    return pd.date_range("2012-01-01", periods=periods, freq=freq, tz=zone).tz_convert("UTC")


@pytest.mark.parametrize(
    ("index", "first", "freq"),
    [
        (pd.date_range("1990-01-01", periods=60, freq="6MS"), "1990-01", "6M"),
        (pd.date_range("1990-02-28", periods=60, freq="2ME"), "1990-01", "2M"),
        (pd.date_range("2020-01-01", periods=60, freq="W-FRI"), "2020-01-03", "W-FRI"),
        (in_utc("MS", "Europe/Berlin"), "2012-01", "M"),
        (in_utc("QS", "Asia/Tokyo"), "2012Q1", "Q"),
        (in_utc("MS", "America/New_York"), "2012-01", "M"),
        (in_utc("D", "Europe/Paris", 120), "2012-01-01", "D"),
        (pd.Index(range(1700, 2000, 5), name="year"), "1700", "5Y"),
        (pd.Index(["2019H2", "2020H1", "2020H2"]), "2019-07", "6M"),
        (pd.Index(["2019 Oct-Dec", "2019 Nov-Jan", "2020 Dec-Feb"]), "2019-12", "M"),
    ],
)
def test_a_frame_and_its_file_have_the_same_periods(read_text, index, first, freq):
    expected, data = pd.period_range(first, periods=len(index), freq=freq), table(index)
    for found in (as_frame(data), read_text(data.to_csv())):
        assert found.index.equals(expected)


def test_a_market_close_at_the_end_of_the_month_stays_in_it_with_a_warning():
    stamps = pd.DatetimeIndex(["2020-03-31 20:00", "2020-04-30 20:00"], tz="UTC")
    with pytest.warns(bv.DataWarning, match="read as 2020-03. If it is midnight"):
        assert str(as_frame(table(stamps)).index[0]) == "2020-03"


@pytest.mark.parametrize(
    ("years", "skipped"),
    [([*range(1900, 1940), *range(1950, 1991)], "1940"), ([2000, 1995, 1990, 1980], "1985")],
)
def test_years_that_skip_are_refused(years, skipped):
    with pytest.raises(bv.DataError, match=f"dates skip {skipped}"):
        as_frame(table(pd.Index(years)))


@pytest.mark.parametrize(
    ("day", "to", "first"), [("FRI", "monthly", "2020-01"), ("TUE", "quarterly", "2020Q1")]
)
def test_a_week_belongs_to_the_period_of_its_stamp(day, to, first):
    data = table(pd.date_range("2020-01-01", "2020-12-31", freq=f"W-{day}"))
    found = bv.to_frequency(data, to)
    expected = data[data.index.to_period(found.index.freq) == first].mean()
    np.testing.assert_allclose(found.loc[first], expected)


def test_a_weekly_and_a_monthly_series_in_one_frame():
    weeks = pd.Series(1.0, pd.date_range("2020-01-01", "2020-04-30", freq="W-FRI"))
    months = pd.Series([5.0, 6, 7, 8], pd.date_range("2020-01-31", periods=4, freq="ME"))
    found = bv.to_frequency(pd.concat({"a": weeks, "b": months}, axis=1, sort=True), "monthly")
    assert found.to_dict("list") == {"a": [1] * 4, "b": [5, 6, 7, 8]}


@pytest.mark.slow
def test_half_years_are_fitted_saved_and_forecast(tmp_path):
    data = table(pd.date_range("1990-01-01", periods=60, freq="6MS"))
    fit = quick_fit(bv.VAR(1, bv.Flat(), dummies=["2008H2"]), data, start="1991-03")
    fit.save(tmp_path / "fit.nc")
    forecast = bv.load(tmp_path / "fit.nc").forecast(2)
    assert list(map(str, forecast.dates)) == ["2020-01", "2020-07"]
    assert str(fit.data.index[0]) == "1991-01"
