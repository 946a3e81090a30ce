"""An update treats new rows as a fit would, and refuses those in another unit."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import flat_fit, quick_fit

US = bv.datasets.us_quarterly()[["UNRATE", "CPIAUCSL", "PAYEMS"]]
LEVELS = bv.datasets.us_quarterly(transform=False)[list(US)]


def bare(table):
    return pd.DataFrame(table.to_numpy(), table.index, table.columns)


def prices(frequency="M", periods=242):
    rng, dates = (
        np.random.default_rng(0),
        pd.period_range("1960-01", periods=periods, freq=frequency),
    )
    cpi = 60 * np.exp(np.cumsum(rng.normal(0.003, 0.001, periods)))
    return pd.DataFrame({"cpi": cpi, "jobless": rng.normal(5, 0.3, periods)}, dates)


@pytest.mark.parametrize(("frequency", "base", "rows"), [("M", 0.9, 8), ("Q", 1.03, 3)])
def test_recent_levels_on_a_new_base_are_refused(frequency, base, rows):
    levels = prices(frequency)
    with pytest.raises(bv.DataError, match=r"'cpi' do not join the fitted ones.*rebased"):
        flat_fit(levels[:240]).update(levels.assign(cpi=base * levels["cpi"]).tail(rows))


def test_recent_growth_on_a_new_base_is_linked_to_the_earlier_levels():
    levels, codes = prices(), {"cpi": "log-diff"}
    fit = flat_fit(bv.transform(levels[:240], codes))
    newer = bv.transform(levels.assign(cpi=0.9 * levels["cpi"]).tail(8), codes)
    past = fit.update(newer).forecast(1).to_units("year-on-year").history["cpi"]
    np.testing.assert_allclose(past[-30:], 100 * levels["cpi"].pct_change(12)[-30:])


@pytest.mark.parametrize(
    "newer",
    [
        US[:"2019Q4"],
        US["2019Q4":"2019Q4"],
        bare(US[:"2019Q4"]),
        bare(LEVELS["2019Q4":"2020Q1"]),
        bare(100 * US["2019Q4":"2019Q4"]).assign(UNRATE=360.0),
    ],
)
def test_newer_data_in_another_unit_are_refused(newer):
    with pytest.raises(bv.DataError, match="same units"):
        flat_fit(100 * US[:"2019Q3"]).update(newer)


def test_new_levels_of_a_rate_are_not_taken_for_its_changes():
    fit = flat_fit(US[:"2019Q3"])
    with pytest.raises(bv.DataError, match="'UNRATE' cannot be right"):
        fit.update(bare(US["2019Q4":"2020Q1"]).assign(UNRATE=LEVELS["UNRATE"]))


@pytest.mark.parametrize("read", [bv.datasets.us_quarterly, bv.datasets.us_monthly])
@pytest.mark.parametrize("transform", [True, False])
def test_the_pandemic_is_possible(read, transform):
    from bvarjax.data.sample.releases import with_release

    data = read(transform).loc["1990":]
    sample = bv.VAR(1, bv.Flat()).sample(data[:"2019"])
    assert len(with_release(sample, bare(data["2020":"2021"])).ragged) == len(data["2020":"2021"])


@pytest.fixture(scope="module")
def mixed():
    rng, months = np.random.default_rng(0), pd.period_range("2008-01", "2019-12", freq="M")
    monthly = pd.DataFrame({"output": rng.normal(size=len(months))}, months)
    gdp = (monthly["output"] + rng.normal(0, 0.2, len(months))).groupby(months.asfreq("Q")).mean()
    data = bv.mixed(monthly, gdp.to_frame("gdp"))
    model = bv.VAR(1, bv.NaturalConjugate(1.0), aggregation={"gdp": "average"})
    return quick_fit(model, data[:"2019-11"], chains=1), data


@pytest.mark.slow
@pytest.mark.parametrize("has_figure", [False, True])
def test_the_newest_row_alone_updates_as_the_whole_table_does(mixed, has_figure):
    fit, data = mixed
    data = data if has_figure else data.assign(gdp=data["gdp"][:"2019-09"])
    newest = data.tail(1).to_timestamp() if has_figure else data.tail(1)
    whole, short = (fit.update(x).forecast(3).quarterly("gdp") for x in (data, newest))
    assert whole["quarter"][0] == ("2020Q1" if has_figure else "2019Q4")
    np.testing.assert_allclose(short, whole)


@pytest.mark.slow
@pytest.mark.parametrize("differences", [False, True])
def test_a_new_outlier_is_flagged_and_clipped_as_in_a_fit(differences):
    data = LEVELS[["UNRATE"]] if differences else US[["UNRATE"]]
    data = data.join(US["CPIAUCSL"])[:"2020Q2"]
    options = {"outliers": "auto", "differences": ["UNRATE"] * differences}
    model = bv.VAR(1, bv.Minnesota(), bv.Constant(), **options)
    fit = quick_fit(model, data[:"2019Q4"], draws=500)
    with pytest.warns(bv.DataWarning, match="newer data have outliers in UNRATE"):
        updated = fit.update(data)
    assert "with data up to 2020Q2" in str(updated)
    again = model.treatment(model.sample(data)).table(data)
    found, expected = (
        x.set_index(["series", "date"]).loc["UNRATE", "2020Q2"] for x in (updated.outliers, again)
    )
    assert found.equals(expected) and found["as_a_lag"] < 2 < 9 < found["value"]

    lags = updated.as_lags.to_numpy()[::-1][: model.order].ravel()
    mean = updated.posterior["coefficients"].values.mean(axis=(0, 1)) @ np.r_[lags, 1]
    forecast = updated.forecast(1).mean().iloc[0]
    assert abs(forecast["UNRATE"] - mean[0]) < 0.04
    assert forecast["UNRATE"] - differences * data["UNRATE"].iloc[-1] < 1.5

    news = fit.news(data, "UNRATE", "2020Q3")
    assert abs(news.attrs["before"] - fit.forecast(3).mean()["UNRATE"].iloc[-1]) < 0.1
    assert abs(news.attrs["after"] - mean[0]) < 1e-6
    assert news.set_index("series")["impact"]["clipping of outliers"] < -3


def test_a_favar_takes_the_table_that_it_was_fitted_to():
    data, model = bv.datasets.us_quarterly().iloc[:200, :12], bv.FAVAR("GDPC1", 1, 2, bv.Flat())
    fit = quick_fit(model, data[:-2])
    updated, others = fit.update(data), data.drop(columns="GDPC1")
    standard = (others - others[:-2].mean()) / others[:-2].std()
    weights = np.linalg.lstsq(standard[:-2], fit.data[["PC1", "PC2"]])[0]
    np.testing.assert_allclose(
        updated.sample.history[["PC1", "PC2"]], standard @ weights, atol=1e-8
    )
    assert updated.forecast(1).dates[0] == data.index[-1] + 1
    with pytest.raises(bv.DataError, match="Give the whole table"):
        fit.update(data.tail(3))


def test_a_tracked_release_is_prepared_once(monkeypatch):
    from bvarjax.results.nowcast import nowcasting

    calls, prepare = [], nowcasting.with_release
    monkeypatch.setattr(nowcasting, "with_release", lambda *x: calls.append(1) or prepare(*x))
    bv.track_nowcast(flat_fit(US[:"2018Q4"]), [US[:"2019Q1"], US[:"2019Q2"]], "UNRATE", "2019Q3")
    assert len(calls) == 2
