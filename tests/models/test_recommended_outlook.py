"""How the recommended model takes each series, and that its outlook is sensible years ahead."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.backtesting import run
from bvarjax.cli.model_section import build_model
from bvarjax.inference.pairs import engine_of
from bvarjax.models.plan import FitPlan
from tests.support import quick_fit

SIX = ["GDPC1", "PAYEMS", "CPIAUCSL", "UNRATE", "FEDFUNDS", "GS10"]
LEVELS = bv.datasets.us_quarterly(transform=False)[SIX]
DATA = bv.transform(LEVELS)
MODEL = bv.recommended(DATA)
MODELLED = {"CPIAUCSL": "log-diff", "UNRATE": "log", "FEDFUNDS": "level", "GS10": "level"}


def unnamed(table, names):
    return pd.DataFrame(table.to_numpy(), table.index, names)


def test_series_are_modelled_by_what_they_are_and_not_by_their_codes():
    assert MODEL.modelled == MODELLED
    assert MODEL.means.trends == {
        "inflation": {"CPIAUCSL": 1 / 400, "FEDFUNDS": 1, "GS10": 1},
        "real rate": {"FEDFUNDS": 1, "GS10": 1},
    }
    assert MODEL.bounds == {"FEDFUNDS": ((0, 0.2), None), "GS10": (0, None)}
    assert list(MODEL.own_lag_sd) == ["CPIAUCSL"]
    assert eval(repr(MODEL), vars(bv)) == MODEL


def test_a_rate_that_is_a_sum_of_others_may_take_their_whole_lags():
    model = bv.recommended(bv.datasets.us_quarterly())
    assert "GS10" in model.followers and model.prior.related_variance == 1


def test_raw_levels_in_another_language():
    names = ["BIP", "Beschäftigte", "Verbraucherpreise", "Arbeitslosenquote", "Leitzins", "Rendite"]
    levels = unnamed(LEVELS, names)
    levels["Leitzins"] -= 0.6
    model = bv.recommended(levels)
    assert model.modelled == dict.fromkeys(names[:3], "log-diff") | {names[3]: "log"}
    assert list(model.means.trends["inflation"]) == [names[2], *names[4:]]
    assert model.bounds["Leitzins"] == ((-0.6, -0.4), None) and not model.differences


@pytest.mark.parametrize(("per_log", "per_cent"), [(1, 1), (100, 1), (4, 0.01), (400, 1)])
def test_loadings_follow_the_units_of_logarithms_and_rates(per_log, per_cent):
    table = per_log * np.log(LEVELS[["GDPC1", "CPIAUCSL"]])
    table = unnamed(table.assign(rate=per_cent * LEVELS["GS10"]), ["gdp", "log cpi", "bond yield"])
    found = bv.recommended(table).means.trends["inflation"]
    assert found == {"log cpi": per_log / 400, "bond yield": per_cent}


def test_each_choice_can_be_overruled():
    told = {"modelled": {"UNRATE": "diff"}, "bounds": {"FEDFUNDS": (0.25, None), "GS10": None}}
    model = bv.recommended(DATA, kinds={"PAYEMS": "wage"}, **told)
    assert model.modelled == MODELLED | {"UNRATE": "diff"}
    assert model.bounds == {"FEDFUNDS": (0.25, None)}
    assert "PAYEMS" in model.means.trends["inflation"]
    plain = bv.recommended(DATA, trends=False)
    assert not plain.means and not plain.bounds and "FEDFUNDS" not in plain.modelled


def test_targets_and_surveys_are_in_published_units():
    survey = pd.Series([4.0, 2.0], pd.to_datetime(["1991-11-15", "2020-02-15"]))
    given = {"GDPC1": (1, 3), "UNRATE": (4, 5), "CPIAUCSL": survey}
    found = bv.recommended(DATA, long_run=given).means.targets
    np.testing.assert_allclose(found["GDPC1"], np.log([1.01, 1.03]) / 4, rtol=1e-5)
    np.testing.assert_allclose(found["UNRATE"], np.log([4, 5]), rtol=1e-5)
    assert list(found["CPIAUCSL"]) == ["1991Q4", "2020Q1"]
    assert np.mean(found["CPIAUCSL"]["2020Q1"]) == pytest.approx(np.log(1.02) / 4, rel=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kinds": {"GDPC1": "output"}}, "activity"),
        ({"kinds": {"GDP": "price"}}, "series in `kinds`"),
        ({"long_run": {"CPI": (1, 2)}}, "series in `long_run`"),
        ({"long_run": {"UNRATE": (-1, 2)}}, "values that the series can take"),
        ({"long_run": {"GS10": (1, 2)}, "modelled": {"GS10": "diff"}}, "no level to return to"),
        ({"long_run": {"GS10": (1, 2)}, "trends": False}, "guides the trends"),
        ({"bounds": [0, 1]}, "two ends by series"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(bv.InputError, match=message):
        bv.recommended(DATA, **given)


def test_a_config_keeps_the_trends_unless_it_rules_them_out():
    def built(**table):
        return build_model(table, partial(bv.recommended, DATA))

    assert built() == MODEL and built(prior="Horseshoe").means == MODEL.means
    assert built(long_run={"GS10": [3, 4]}).means.targets == {"GS10": (3, 4)}
    assert list(built(bounds={"GS10": False}).bounds) == ["FEDFUNDS"]
    for table in ({"trend": True}, {"intercept": False}, {"trends": False}):
        assert not built(**table).means and "CPIAUCSL" in built(**table).modelled
    for table in ({"differences": ["GS10"]}, {"prior": {"name": "Minnesota", "own_mean": 1}}):
        assert not (built(**table).means or built(**table).modelled or built(**table).bounds)
    assert built(prior="NaturalConjugate") == bv.VAR(2, bv.NaturalConjugate())
    with pytest.raises(bv.InputError, match="rules out trends"):
        built(trend=True, long_run={"GS10": [3, 4]})


def test_components_leave_out_the_series_with_trends():
    model = MODEL.with_values({"components": 1})
    weights = model.problem(model.sample(DATA)).regression.terms.weights[:, 0]
    assert list(DATA.columns[abs(weights) > 1e-12]) == ["GDPC1", "PAYEMS"]


def test_an_origin_starts_warm_though_its_trends_and_bounds_differ():
    one, other = (bv.recommended(DATA[:end]) for end in ("2005Q1", "2012Q1"))
    assert one.bounds != other.bounds and run._outline(one) == run._outline(other)
    assert run._outline(one) != run._outline(one.with_values({"lags": 1}))


def far_ahead(data, **options):
    fit = quick_fit(bv.recommended(data, **options), data, draws=500, warmup=400, chains=1)
    return fit, fit.forecast(12)


@pytest.mark.slow
def test_the_inflation_of_2022_passes_and_no_rate_is_negative():
    fit, forecast = far_ahead(DATA[:"2022Q2"])
    assert "The trend 'inflation' is shared by CPIAUCSL, FEDFUNDS" in " ".join(str(fit).split())
    assert (
        1 < forecast.to_units("year-on-year").draws.sel(variable="CPIAUCSL")[..., -1].median() < 5
    )
    assert forecast.to_units("levels").draws.min() >= 0 and not forecast.cautions
    np.testing.assert_allclose(forecast.history, DATA[:"2022Q2"][-len(forecast.history) :])
    tied = far_ahead(DATA[:"2022Q2"], long_run={"CPIAUCSL": (1.9, 2.1)})[0].long_run()
    assert 400 * tied.sel(variable="CPIAUCSL")[..., -1].median() == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_shift_stays_and_a_hyperinflation_goes_on():
    noise = np.random.default_rng(0).normal(size=(3, 132))
    rises = np.r_[[0.02] * 100, np.linspace(0.03, 0.3, 12), [0.3] * 20] + 0.02 * noise[0]
    columns = {
        "prices": 100 * np.exp(rises.cumsum()),
        "shifted": 20 + noise[1] + 10 * (np.arange(132) >= 112),
        "other": noise[2],
    }
    whole = pd.DataFrame(columns, pd.period_range("1990Q1", periods=132, freq="Q"))
    low, middle, high = far_ahead(whole[:120])[1].quantiles([0.05, 0.5, 0.95]).values
    inside = (low < whole[120:]) & (whole[120:] < high)
    assert (inside.mean() > 0.7).all() and middle[-1, 1] == pytest.approx(30, abs=3)


def test_a_series_that_recoding_lets_into_the_sample_is_understood_too():
    steps = np.random.default_rng(0).normal(0.01, 0.005, (81, 4))
    names = ["GDP", "CPI", "Consumption", "Exports"]
    data = pd.DataFrame(100 * np.exp(steps.cumsum(0)), pd.period_range("2000Q1", periods=81), names)
    data.iloc[:41, 3] = np.nan  # Just over half of the rows, until the first is differenced away.
    assert bv.recommended(data).modelled == dict.fromkeys(names, "log-diff")


def test_a_series_that_moves_only_by_rare_steps_starts_with_a_variance():
    steps = np.zeros(120)
    steps[[30, 60, 90]] = 5, 0.01, 7
    data = DATA.iloc[-160:-40, :2].assign(weight=steps.cumsum())
    options = {"differences": "weight", "outliers": "auto", "means": bv.MovingMeans(own=0)}
    model = bv.VAR(1, bv.Minnesota(), bv.FactorSV(1, noise_floor=0.3), **options)
    plan = FitPlan.of(model, data)
    with jax.enable_x64(True):
        sweep = engine_of(plan.problem).chains(plan.problem, plan.settings).build()
        sweep = eqx.tree_at(lambda x: x.design.targets, sweep, sweep.design.targets.at[:, 2].set(0))
        state = eqx.filter_jit(type(sweep).init)(sweep, jax.random.key(0))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(state.covariance))
