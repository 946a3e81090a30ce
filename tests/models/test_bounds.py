"""`bounds`: shadow values, and the forecasts, updates and scores that follow from them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import bvarjax as bv
from bvarjax.analysis.forecast.predictive import Mixture
from bvarjax.covariance.structure import Structure
from bvarjax.data.series.bounds import lower_bound
from tests.support import quick_fit

LEVELS = bv.datasets.us_quarterly(transform=False)[["UNRATE", "FEDFUNDS"]].loc["1984":"2016"]
DATA = bv.transform(LEVELS, "diff")
# Taken as a bound, this leaves a spell in which the shadow rate is never far below.
BOUND = 1.5
BOUNDS = {"FEDFUNDS": (BOUND, None)}
MODEL = bv.VAR(1, bv.Minnesota(), bv.Constant(), bounds=BOUNDS)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(MODEL, DATA[:"2003Q2"], draws=1500, chains=1)


def rates(forecast):
    return forecast.to_units("levels").paths.sel(variable="FEDFUNDS").values[0]


def test_the_shadow_rate_lies_below_the_bound(fit, tmp_path):
    shadow, seen = (
        fit.completed("FEDFUNDS").values[0],
        LEVELS["FEDFUNDS"][fit.data.index].to_numpy(),
    )
    assert (shadow[:, seen > BOUND] == seen[seen > BOUND]).all()
    assert (shadow[:, seen <= BOUND] < BOUND).all() and np.median(shadow[:, -1]) < BOUND - 0.5
    assert fit.model.differences == ("FEDFUNDS",)
    assert "FEDFUNDS is at its bound in 2002Q4 to 2003Q2" in str(fit)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        rates(bv.load(tmp_path / "fit.nc").forecast()), rates(fit.forecast())
    )


def test_forecasts_start_from_the_shadow_and_stop_at_the_bound(fit):
    forecast = fit.forecast(8)
    np.testing.assert_allclose(forecast.history, DATA[:"2003Q2"].iloc[-len(forecast.history) :])
    found = rates(forecast)
    assert found.min() == BOUND and (found[:, -1] > BOUND).mean() > 0.05
    (mixture,) = fit.predictive_mixtures([1], ["FEDFUNDS"])
    sds = np.sqrt(mixture.structure.variances()).ravel()
    shadow = fit.completed("FEDFUNDS").values[0]
    slopes = fit.posterior["coefficients"].sel(equation="FEDFUNDS").values[0]
    others = fit.data["UNRATE"].to_numpy()
    mean = slopes[:, [0, 2, 4]] @ [others[-1], others[-2], 1]
    mean += (slopes[:, [1, 3]] * shadow[:, :-3:-1]).sum(axis=1)
    chance = norm.cdf(BOUND, mean, sds).mean()
    assert (found[:, 0] == BOUND).mean() == pytest.approx(chance, abs=0.02)
    outcome = DATA.loc["2003Q3", ["FEDFUNDS"]].to_numpy()
    assert mixture.log_density(outcome, [0]) == pytest.approx(np.log(chance))


def test_a_censored_outcome_has_its_chance_given_the_others():
    root, ends = np.array([[1.0, 0], [0.8, 0.5]]), np.array([[0, -np.inf], [np.inf, np.inf]])
    mixture = Mixture(np.array([[0.3, 1]]), Structure(root[None], np.ones((1, 1, 2))), None, ends)
    grid = np.linspace(-9, 0, 20_001)
    density = multivariate_normal([0.3, 1], root @ root.T).pdf(np.c_[grid, 0 * grid + 0.5])
    wanted = np.log(np.trapezoid(density, grid))
    assert mixture.log_density(np.array([-0.1, 0.5]), [0, 1]) == pytest.approx(wanted)


@pytest.fixture(scope="module")
def above():
    """A fit that ends just above the bound, and its draws that then stay on it for two periods.

    All draws have the same parameters, which keeping some of the paths would otherwise reweight.
    """
    model = bv.VAR(2, bv.NaturalConjugate(), modelled={"FEDFUNDS": "level"}, bounds=BOUNDS)
    fit = model.fit(DATA[:"2002Q3"], 4000, chains=1, progress=False)
    for name in ("coefficients", "covariance_root"):
        fit.posterior[name].values[:] = fit.posterior[name].values.mean(axis=(0, 1))
    usual = np.vstack([rates(fit.forecast(5, seed=seed)) for seed in range(10)])
    stayed = usual[(usual[:, :2] == BOUND).all(axis=1)]
    assert (stayed[:, 2] == BOUND).mean() > (usual[:, 2] == BOUND).mean() + 0.3
    return fit, stayed


def assert_alike(found, wanted):
    np.testing.assert_allclose(*((x == BOUND).mean(axis=0) for x in (found, wanted)), atol=0.05)
    np.testing.assert_allclose(found.mean(axis=0), wanted.mean(axis=0), atol=0.06)


@pytest.mark.filterwarnings("error")
def test_a_condition_at_the_bound_means_at_or_beyond_it(above):
    fit, stayed = above
    found = rates(fit.forecast(5, conditions={"FEDFUNDS": [BOUND] * 2}, condition_units="levels"))
    assert (found[:, :2] == BOUND).all()
    assert_alike(found, stayed)
    changes = {"FEDFUNDS": [BOUND - LEVELS.loc["2002Q3", "FEDFUNDS"], 0]}
    np.testing.assert_array_equal(rates(fit.forecast(5, conditions=changes)), found)
    lifted = fit.forecast(2, conditions={"FEDFUNDS": [np.nan, 2]}, condition_units="levels")
    np.testing.assert_allclose(rates(lifted)[:, 1], 2)
    with pytest.raises(bv.InputError, match="past its bound"):
        fit.forecast(2, conditions={"FEDFUNDS": 1.4}, condition_units="levels")
    with pytest.warns(bv.DataWarning, match="passes its bound"):
        fit.forecast(2, conditions={"FEDFUNDS": [np.nan, 0.25]})


def test_new_rows_at_the_bound_are_censored(above):
    (fit, stayed), newer = above, DATA[:"2003Q1"].copy()
    newer.iloc[-2:, 0] = np.nan
    updated = fit.update(newer)
    scenario = updated.forecast(3, conditions={"UNRATE": bv.Between(None, [5.0])})
    for forecast in (scenario, scenario.baseline):
        found = rates(forecast)
        np.testing.assert_allclose(found[:, :2] - LEVELS["FEDFUNDS"]["2002Q4":"2003Q1"].values, 0)
        assert_alike(found[:, 2:], stayed[:, 2:])
    nowcast = scenario.baseline.paths.sel(variable="UNRATE", horizon=0)
    news = fit.news(newer, "UNRATE", "2003Q1")
    assert news.attrs["after"] == pytest.approx(nowcast.values.mean(), abs=0.015)
    assert news.attrs["after"] > news.attrs["before"] + 0.03
    assert list(news["series"]) == ["values at a bound"]


def test_news_while_the_sample_ends_at_the_bound(fit):
    news = fit.news(DATA[:"2003Q4"], "UNRATE", "2004Q1")
    assert news["impact"].sum() == pytest.approx(news.attrs["after"] - news.attrs["before"])
    assert fit.news(DATA[:"2003Q2"], "UNRATE", "2004Q1").empty
    with pytest.raises(bv.InputError, match="is at its bound"):
        fit.news(DATA[:"2003Q4"], "FEDFUNDS", "2004Q1")


def test_a_rise_from_the_bound_lifts_the_last_shadow_values(fit):
    levels = LEVELS[:"2003Q3"].copy()
    levels.loc["2003Q3", "FEDFUNDS"] = 2.1
    levels.loc["2002Q3", "FEDFUNDS"] = 1.45  # A revision takes this one to the bound.
    shadow = fit.update(bv.transform(levels, "diff")).completed("FEDFUNDS").values[0]
    assert shadow[:, -4:].max() <= BOUND
    assert np.median(shadow[:, -1]) > np.median(fit.completed("FEDFUNDS")[..., -1]) + 0.2


def test_the_parts_of_a_decomposition_add_up_to_the_shadow(fit):
    parts = fit.historical_decomposition(series="FEDFUNDS").draws.sum("shock")[..., 0]
    shadow = fit.completed("FEDFUNDS").sel(draw=parts["draw"]).diff("time")[..., 1:]
    np.testing.assert_allclose(parts, shadow, atol=1e-9)


def test_a_bound_that_was_never_reached_only_cuts_the_forecasts():
    plain, data, run = bv.VAR(2, bv.NaturalConjugate()), LEVELS["1990":"2007"], {"progress": False}
    ours = replace(plain, bounds={"UNRATE": (3, 9)}).fit(data, 200, **run)
    assert ours.settings.method == "exact"
    wanted = plain.fit(data, 200, **run).forecast(20).draws.values
    assert wanted[..., 0].min() < 3
    np.testing.assert_array_equal(ours.forecast(20).draws, wanted.clip([3, -np.inf], [9, np.inf]))


def test_values_at_a_bound_with_a_band_lie_evenly_in_it(fit, tmp_path):
    model = replace(MODEL, bounds={"FEDFUNDS": ((1.1, BOUND), None)})
    assert eval(repr(model), vars(bv)) == model
    quick_fit(model, DATA[:"2003Q2"], draws=1500, chains=1).save(tmp_path / "fit.nc")
    banded = bv.load(tmp_path / "fit.nc")
    found, plain = rates(banded.forecast(4)), rates(fit.forecast(4))
    np.testing.assert_allclose(found[plain > BOUND], plain[plain > BOUND])
    inside = np.quantile(found[plain == BOUND], [0, 0.25, 0.5, 1])
    np.testing.assert_allclose(inside, [1.1, 1.2, 1.3, BOUND], atol=0.01)
    outcome = DATA.loc["2003Q3", ["FEDFUNDS"]].to_numpy()
    ours, theirs = (x.predictive_mixtures([1], ["FEDFUNDS"])[0] for x in (banded, fit))
    gain = ours.log_density(outcome, [0]) - theirs.log_density(outcome, [0])
    assert gain == pytest.approx(-np.log(0.4))

    def held(fit, level):
        return fit.forecast(4, conditions={"FEDFUNDS": [level] * 2}, condition_units="levels")

    np.testing.assert_allclose(rates(held(banded, 1.2))[:, :2], 1.2)
    np.testing.assert_allclose(held(banded, 1.2).draws[..., 0], held(fit, BOUND).draws[..., 0])
    with pytest.raises(bv.InputError, match=r"give it the level 1\.1"):
        held(banded, 1)


@pytest.mark.slow
def test_a_backtest_at_the_bound_agrees_with_a_fit(fit):
    """Its origins have room for more censored values, which must change nothing."""
    options = {"end": "2003Q3", "draws": 1500, "units": "levels", "progress": False}
    (found,) = bv.backtest({"ours": MODEL}, DATA, "2003Q3", (1, 6), **options).predictions.values()
    (found,), wanted = found.values(), rates(fit.forecast(6))[:, [0, 5]]
    np.testing.assert_allclose(
        (found.draws[..., 1] == BOUND).mean(axis=0), (wanted == BOUND).mean(axis=0), atol=0.05
    )


def test_a_rates_floor_is_found():
    rate = LEVELS["FEDFUNDS"]  # From 2009 to 2015, its quarters lay between 0.07 and 0.2.
    assert lower_bound(rate, 4) == (0, 0.2)
    assert lower_bound(rate - 0.75, 4) == (-0.75, -0.55)
    assert lower_bound(rate[:"2007"], 4) is None
    assert lower_bound(pd.Series([3, 2, 0.1, 2, 3, 0.2, 1]), 4) is None


@pytest.mark.parametrize(
    ("changes", "data", "options", "message"),
    [
        ({"bounds": {"FEDFUNDS": (1, 0)}}, DATA, {}, "a lower and a higher number"),
        ({"bounds": {"FEDFUNDS": 0.25}}, DATA, {}, "a lower and a higher number"),
        ({"bounds": {"FEDFUNDS": ((1, 0), None)}}, DATA, {}, "a lower and a higher number"),
        ({"bounds": {"FFR": (0, None)}}, DATA, {}, "series in `bounds`"),
        ({"bounds": {"FEDFUNDS": (25, None)}}, DATA, {}, "Only 0 values"),
        ({}, bv.declare(LEVELS, "diff"), {}, "came as changes"),
        ({}, bv.transform(LEVELS, "diff2"), {}, "cannot hold the level"),
        ({"prior": bv.NaturalConjugate()}, DATA, {}, "modelled={'FEDFUNDS': 'level'}"),
        ({}, DATA, {"method": "exact"}, "reaches its bound"),
    ],
)
def test_what_cannot_be_is_refused(changes, data, options, message):
    with pytest.raises(bv.InputError, match=message):
        replace(MODEL, **changes).fit(data, **options)
