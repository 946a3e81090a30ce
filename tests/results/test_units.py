"""Forecasts in published units, against plain pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bvarjax as bv
from bvarjax.data.series.source import Source
from tests.results.published import CODES, MODEL, carried_on, in_unit, levels_of, one_draw

UNITS = ["levels", "change", "growth", "annualised", "year-on-year"]
UNITS += ["calendar-average", "calendar-growth", "calendar-year"]


def forecast_of(data, horizon=8):
    return MODEL.fit(data, draws=20, progress=False).forecast(horizon, warn=False)


@pytest.mark.parametrize(
    ("frequency", "end"), [("Q", "2019Q4"), ("Q", "2020Q1"), ("M", "2019-12"), ("M", "2020-05")]
)
def test_every_unit_of_every_code_with_ragged_rows_after_a_save(tmp_path, frequency, end):
    levels = levels_of(frequency, end)
    levels.iloc[-1, 1::2] = levels.iloc[-2, [1, 5]] = np.nan
    table = pd.concat(
        [pd.DataFrame(CODES, ["transform"]), levels.set_axis(levels.index.astype(str))]
    )
    table.to_csv(tmp_path / "data.csv", index_label="date")
    data = 100 * bv.read(tmp_path / "data.csv").iloc[5:][list(CODES)[::-1]][list(CODES)]
    MODEL.fit(data, draws=20, progress=False).save(tmp_path / "fit.nc")
    forecast = bv.load(tmp_path / "fit.nc").forecast(20, warn=False)
    assert forecast.nowcast.sizes["horizon"] == 2
    for unit in UNITS:
        converted = forecast.to_units(unit)
        for draw in (0, 13):
            expected = in_unit(carried_on(levels, one_draw(forecast, draw) / 100), unit)
            found = one_draw(converted, draw)
            assert_allclose(found, expected.loc[found.index], rtol=1e-8, atol=1e-9, err_msg=unit)
        assert found.index[-1] == expected.dropna().index[-1]
        past = converted.history.iloc[1:]
        assert_allclose(past, in_unit(levels, unit).loc[past.index], rtol=1e-9, err_msg=unit)
    assert converted.to_units("fitted").draws.equals(forecast.draws)


LEVELS = levels_of("Q", "2019Q4")
DATA = bv.transform(LEVELS, CODES)


def test_the_levels_outlast_parquet_and_joins_of_slices_and_never_look_ahead(tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    stored = pd.read_parquet(tmp_path / "data.parquet")
    cut = pd.concat([stored.iloc[:30], stored.iloc[30:60]]).copy()
    cut.iloc[-1, 4] = np.nan
    forecast = forecast_of(cut)
    known = LEVELS.iloc[:60].copy()
    known.iloc[-1, 4] = np.nan
    found = one_draw(forecast.to_units("levels"), 0)
    assert_allclose(found, carried_on(known, one_draw(forecast, 0)).loc[found.index])


def test_an_edited_value_and_an_added_row_carry_the_levels_with_them():
    data = DATA.copy()
    data.iloc[-1, 1] += 2
    data.loc[data.index[-1] + 1] = 0.0
    history = forecast_of(data[["x2", "x5"]]).to_units("levels").history
    assert_allclose(history.iloc[-2:], [[LEVELS.x2.iloc[-1] + 2, LEVELS.x5.iloc[-1]]] * 2)


def test_a_series_that_no_longer_fits_its_levels_is_not_converted():
    forecast = forecast_of(DATA.assign(x5=DATA.x5 - DATA.x5.mean()))
    with pytest.warns(bv.DataWarning, match="Left out x5. The levels of 'x5' under code 5"):
        assert "x5" not in forecast.to_units("levels").history
    with pytest.raises(bv.DataError, match="do not give the series"):
        forecast.to_units({"x5": "levels"})


def test_a_gap_in_the_levels_is_interpolated_and_noted():
    levels = LEVELS.copy()
    levels.iloc[-3, 4] = np.nan
    forecast = forecast_of(bv.transform(levels[["x2", "x5"]], {"x2": 2, "x5": 5}))
    yearly = forecast.to_units("year-on-year")
    middle = np.sqrt(levels.x5.iloc[-4] * levels.x5.iloc[-2])
    level = forecast.to_units("levels").draws.sel(variable="x5", horizon=2)
    assert_allclose(yearly.draws.sel(variable="x5", horizon=2), 100 * (level / middle - 1))
    assert "2019Q2" in str(yearly) and "interpolated" in str(yearly)


def test_each_series_has_its_usual_unit_and_a_plain_name():
    names = ["GDPC1", "CPIAUCSL", "UNRATE", "HOUST", "T10YFFM"]
    forecast = forecast_of(bv.datasets.us_quarterly()[names].loc[:"2019Q2"], 6)
    usual = forecast.to_units("published")
    assert list(usual.units.values()) == ["annualised", "year-on-year", *["levels"] * 3]
    assert (usual.title("UNRATE"), usual.unit_label("UNRATE")) == ("Unemployment rate", "%")
    assert forecast.to_units("annualised").units["UNRATE"] == "levels"
    assert list(forecast.to_units({"UNRATE": "change"}).units.values()).count("fitted") == 4
    mixed = forecast.to_units({"GDPC1": "calendar-year", "CPIAUCSL": "year-on-year"})
    assert list(mixed.dates.astype(str)) == ["2019", "2020"]
    quarters = usual.draws.sel(variable="CPIAUCSL", horizon=[3, 4, 5, 6]).mean("horizon")
    assert_allclose(mixed.draws.sel(variable="CPIAUCSL", horizon=2), quarters)
    for units, message in [
        ({"T10YFFM": "growth"}, "no rate of growth"),
        ({"GDP": "levels"}, "Unknown series"),
        ("yoy", "one of"),
    ]:
        with pytest.raises(bv.InputError, match=message):
            forecast.to_units(units)
    with pytest.raises(bv.DataError, match="longer horizon"):
        forecast_of(DATA, 3).to_units("calendar-year")


def test_every_series_of_fred_has_a_plain_name(real_data):
    for name in ("fred_qd_2015.csv", "fred_qd_2024.csv", "fred_md_2024.csv"):
        codes = pd.read_csv(real_data / name, nrows=0).columns[1:]
        assert [code for code in codes if Source().title(code) == code] == []


def test_probabilities_and_the_csv_start_with_the_nowcast(tmp_path):
    data = DATA.copy()
    data.iloc[-1, 4] = np.nan
    forecast = forecast_of(data, 3).to_units("annualised")
    paths = forecast.paths.sel(variable="x5").values.reshape(40, 4)
    chance = forecast.probability("x5", below=4)
    assert list(chance.index.astype(str)) == ["2019Q4", "2020Q1", "2020Q2", "2020Q3"]
    assert_allclose(chance, (paths < 4).mean(0))
    assert_allclose(
        forecast.probability("x5", above=1, below=4), ((paths > 1) & (paths < 4)).mean(0)
    )
    twice = forecast.probability_ever("x5", below=4, periods=2)
    assert twice.iloc[-1] == ((paths[:, 1:] < 4) & (paths[:, :-1] < 4)).any(1).mean() > 0
    assert len(forecast.probability("x2", below=0)) == 3
    with pytest.raises(bv.InputError, match="`below`, `above`"):
        forecast.probability("x5")
    forecast.to_csv(tmp_path / "forecast.csv")
    assert list(pd.read_csv(tmp_path / "forecast.csv").query("variable == 'x5'").horizon) == [
        0,
        1,
        2,
        3,
    ]


def test_a_pool_keeps_the_levels_and_refuses_other_units():
    one, other = forecast_of(DATA[["x2", "x5"]]), forecast_of(DATA[["x5", "x6", "x2"]])
    before = bv.pool([one, other]).to_units("calendar-year")
    after = bv.pool([x.to_units("calendar-year") for x in (one, other)])
    assert after.draws.equals(before.draws) and after.units == before.units
    in_levels = forecast_of(LEVELS[["x2", "x5"]]).to_units("levels")
    both = bv.pool([one.to_units("levels"), in_levels])
    assert both.to_units("levels").draws.equals(both.draws)
    with pytest.raises(bv.InputError, match="Convert them alike"):
        bv.pool([one, in_levels])


def test_a_rate_that_drifted_up_is_not_taken_for_a_series_that_grows():
    rises = np.where(np.arange(70) % 20 < 8, 0.1, -0.01)  # It jumps in slumps, and falls slowly.
    data = LEVELS[["x5"]].assign(rate=np.exp(rises.cumsum() + LEVELS.x4 / 500))
    assert forecast_of(data).to_units("published").units == {"x5": "annualised", "rate": "levels"}
