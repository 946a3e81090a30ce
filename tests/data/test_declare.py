"""Series that came in logs or in changes get the growth rates that their levels would give."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from tests.support import flat_fit

FORMS = {
    "level": lambda x: x,
    "log": np.log,
    "log-diff": lambda x: np.log(x).diff(),
    "pct-change": lambda x: x.pct_change(),
    "diff": lambda x: x.diff(),
    "log-diff2": lambda x: np.log(x).diff().diff(),
}


def levels(frequency="Q", periods=100, start=8000.0):
    rng = np.random.default_rng(0)
    dates = pd.period_range("1995-01", periods=periods, freq=frequency, name="date")
    output = start * np.exp(np.cumsum(rng.normal(0.008, 0.002, periods)))
    return pd.DataFrame({"output": output, "rate": rng.normal(3, 0.5, periods)}, dates)


def given(form, scale=1, frequency="Q"):
    table = levels(frequency)
    return table.assign(output=scale * FORMS[form](table["output"]))


@pytest.mark.parametrize(("frequency", "a_year"), [("Q", 4), ("M", 12)])
@pytest.mark.parametrize(
    ("form", "scale"), [("level", 0.001), ("log", 100), ("log-diff", 400), ("pct-change", 100)]
)
def test_past_and_future_growth_are_those_of_the_levels(form, scale, frequency, a_year):
    data = bv.declare(given(form, scale, frequency), {"output": form}, {"output": scale})
    forecast, truth = flat_fit(data).forecast(2 * a_year), levels(frequency)["output"]
    path = forecast.draws.sel(variable="output").values[0, 7] / scale
    future = {
        "level": lambda: path,
        "log": lambda: np.exp(path),
        "log-diff": lambda: truth.iloc[-1] * np.exp(path.cumsum()),
        "pct-change": lambda: truth.iloc[-1] * (1 + path).cumprod(),
    }[form]()
    whole = pd.concat([truth, pd.Series(future, forecast.dates)])
    years = whole.groupby(whole.index.asfreq("Y")).agg(["mean", "count"])
    for unit, expected in {
        "year-on-year": 100 * whole.pct_change(a_year),
        "annualised": 100 * ((whole / whole.shift()) ** a_year - 1),
        "calendar-growth": 100 * years["mean"][years["count"] == a_year].pct_change(),
    }.items():
        found = forecast.to_units({"output": unit})
        past, drawn = found.history["output"], found.draws.sel(variable="output")[0, 7]
        np.testing.assert_allclose(past.iloc[2 + a_year :], expected[past.index[2 + a_year :]])
        np.testing.assert_allclose(drawn, expected[found.dates])
    assert forecast.to_units("published").units["output"] in ("annualised", "year-on-year")


def test_changes_give_no_level_that_nobody_told():
    forecast = flat_fit(bv.declare(given("diff"), {"output": "diff"})).forecast(2)
    shown = forecast.to_units("published")
    assert shown.units["output"] == forecast.to_units("year-on-year").units["output"] == "change"
    np.testing.assert_allclose(shown.draws, forecast.draws)
    with pytest.raises(bv.DataError, match="no level to start from"):
        forecast.to_units({"output": "levels"})
    level = forecast.in_levels(levels()).draws.sel(variable="output", horizon=1)
    step = forecast.draws.sel(variable="output", horizon=1)
    np.testing.assert_allclose(level, levels()["output"].iloc[-1] + step)

    twice = flat_fit(bv.declare(given("log-diff2"), {"output": 6})).forecast(2)
    assert twice.to_units("year-on-year").units["output"] == "fitted"


def test_growth_gives_an_index_that_says_so_and_takes_no_path_in_levels():
    fit = flat_fit(bv.declare(given("log-diff"), {"output": "log-diff"}))
    assert fit.forecast(1).to_units("levels").unit_label("output") == "index with 1995Q1 = 100"
    with pytest.raises(bv.DataError, match="cannot be given a path in 'levels'"):
        fit.forecast(1, conditions={"output": [18000]}, condition_units="levels")
    met = fit.forecast(4, conditions={"output": {"2020Q4": 3}}, condition_units="year-on-year")
    logs = met.draws.sel(variable="output").sum("horizon")
    np.testing.assert_allclose(100 * np.expm1(logs), 3)


def test_no_past_growth_rate_spans_a_missing_change():
    data = bv.declare(given("log-diff"), {"output": "log-diff"}).iloc[1:]
    data.loc["2010Q2", "output"] = np.nan
    forecast = bv.Forecast.of(np.zeros((1, 1, 1, 2)), data, 1)
    forecast = type(forecast)(**vars(forecast) | {"source": flat_fit(data["2011":]).sample.source})
    past = forecast.to_units("year-on-year").history["output"]["2000":]
    assert list(past.index[past.isna()].astype(str)) == ["2010Q2", "2010Q3", "2010Q4", "2011Q1"]
    expected = 100 * levels()["output"].pct_change(4)
    np.testing.assert_allclose(past.dropna(), expected[past.dropna().index])


def test_responses_of_a_declared_series_are_in_per_cent():
    plain = flat_fit(bv.transform(levels(), {"output": "log-diff"})).irf(4, units="levels")
    declared = bv.declare(given("log-diff", 100), {"output": "log-diff"}, {"output": 100})
    np.testing.assert_allclose(flat_fit(declared).irf(4, units="levels").draws, plain.draws, 1e-6)


@pytest.mark.parametrize("code", ["diff", "log-diff"])
def test_a_further_code_builds_on_what_was_applied(code):
    data = bv.transform(
        bv.declare(given("log", 100), {"output": "log"}, {"out*": 100}), {"output": code}
    )
    np.testing.assert_allclose(data["output"], given("log-diff", 100)["output"])
    past = flat_fit(data).forecast(1).to_units("levels").history["output"]
    np.testing.assert_allclose(past, levels()["output"].iloc[1:])


@pytest.mark.parametrize("form", ["log", "log-diff", "pct-change", "diff"])
def test_aggregation_goes_by_way_of_the_levels(form, tmp_path):
    monthly = given(form, 100, "M")
    monthly.to_csv(tmp_path / "m.csv")
    told = {"applied": {"output": form}, "scale": {"output": 100}}
    expected = 100 * FORMS[form](bv.to_frequency(levels("M"), "quarterly")["output"])
    for found in (
        bv.read(tmp_path / "m.csv", to="quarterly", **told),
        bv.to_frequency(bv.declare(monthly, **told), "quarterly"),
    ):
        np.testing.assert_allclose(found["output"]["1996":], expected["1996":])
        assert found.attrs["scale"] == {"output": 100}


def test_a_declaration_is_saved_and_survives_updates_and_joins(tmp_path):
    told = {"applied": {"output": "log"}, "titles": {"output": "GDP"}, "units": {"output": "yen"}}
    flat_fit(bv.declare(given("log")[:-2], **told)).save(tmp_path / "fit.nc")
    shown = bv.load(tmp_path / "fit.nc").update(given("log").tail(2)).forecast(1).to_units("levels")
    np.testing.assert_allclose(shown.history["output"], levels()["output"])
    assert (shown.title("output"), shown.unit_label("output")) == ("GDP", "yen")
    both = bv.mixed(
        levels("M", 300)[["rate"]], bv.declare(given("log-diff")[["output"]], "log-diff")
    )
    assert bv.recommended(both).aggregation == {"output": "growth"}


def test_a_declaration_follows_a_factor_and_ends_with_any_other_change():
    data = bv.declare(given("log"), {"output": "log"})
    past = flat_fit(100 * data).forecast(1).to_units({"output": "levels"}).history["output"]
    np.testing.assert_allclose(past, levels()["output"])
    with pytest.warns(bv.DataWarning, match="output changed after they were declared"):
        assert not flat_fit(data.diff()).sample.source.codes


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("log_gdp", given("log")["output"]),
        ("y", given("log", 100)["output"]),
        ("y", np.log(levels(start=50)["output"])),
        ("ln(prices)", np.log(levels(start=1.1)["output"])),
        ("y", given("log-diff")["output"]),
        ("y", given("log-diff", 100)["output"] - 0.8),
    ],
)
def test_no_growth_rate_is_made_up_of_what_looks_like_a_logarithm_or_a_change(name, values):
    forecast = flat_fit(levels()[["rate"]].assign(**{name: values})).forecast(4)
    with pytest.warns(bv.DataWarning, match="look like (logarithm|change)s.*declare"):
        assert forecast.to_units("year-on-year").units[name] == "levels"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bv.DataWarning)
        shown = forecast.to_units("published")
    np.testing.assert_allclose(shown.draws, forecast.draws)


@pytest.mark.filterwarnings("error::bvarjax.DataWarning")
@pytest.mark.parametrize("start", [0.3, 100, 8000])
def test_levels_are_not_suspected(start):
    shown = flat_fit(levels(start=start)).forecast(1).to_units("published")
    assert shown.units["output"] == "annualised"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: bv.declare(x, {"outptu": "log"}), "Did you mean 'output'"),
        (lambda x: bv.declare(x, {"output": "logs"}), "one of level, diff"),
        (lambda x: bv.declare(x, scale={"output": 0}), "other than zero"),
        (lambda x: bv.declare(x, titles={"output": 3}), "must be text"),
        (lambda x: bv.declare(bv.transform(x, "diff"), "log"), "declare before `transform`"),
        (lambda x: bv.transform(bv.declare(x, "diff"), "log"), "'log' cannot be applied"),
        (lambda x: bv.to_frequency(bv.declare(x, 6), "annual"), "does not tell its growth"),
    ],
)
def test_refusals_name_their_cause(build, message):
    with pytest.raises(bv.InputError, match=message):
        build(levels())
