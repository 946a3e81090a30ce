"""Updates and news with fixed parameters, against statsmodels' Kalman smoother."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bvarjax as bv
from bvarjax.analysis.forecast.window import Window
from tests.mixed import GROWTH, monthly, published
from tests.oracles import assert_white
from tests.results.test_conditions import frozen
from tests.support import plant, quick_fit

TRUTH = monthly(126, end="2020-06")
WHOLE = published(TRUTH)
OLD, NEW = WHOLE.loc[:"2020-01"].copy(), WHOLE.loc[:"2020-04"].copy()
OLD.loc["2019-12", "gdp"] = OLD.loc["2020-01", "jobs"] = np.nan
NEW.loc["2020-03", "gdp"] = NEW.loc["2020-04", "ip"] = np.nan
NEW.loc["2019-11", "ip"] += 0.7
NEW.loc["2019-09", "gdp"] -= 0.4


@pytest.fixture(scope="module")
def fit():
    return quick_fit(bv.VAR(1, bv.NaturalConjugate(1.0), aggregation={"gdp": "growth"}), OLD)


def smoothed(fit, data):
    """The state holds five months of all three series. Return its law in each month."""
    beta, root = (fit.posterior[name].values[0, 0] for name in ("coefficients", "covariance_root"))
    model = MLEModel(data.reindex(WHOLE.index).to_numpy(), k_states=15, k_posdef=3)
    transition = np.eye(15, k=-3)
    transition[:3, :3] = beta[:, :3]
    model["transition"], model["state_intercept"] = transition, np.r_[beta[:, 3], np.zeros(12)]
    model["selection"], model["state_cov"] = np.eye(15, 3), root @ root.T
    model["design"] = np.vstack([np.eye(2, 15), np.kron(GROWTH, [0, 0, 1])])
    model.initialize_stationary()
    found = model.ssm.smooth()
    design = model["design"]
    means = pd.DataFrame((design @ found.smoothed_state).T, WHOLE.index, WHOLE.columns)
    return means, found.smoothed_state.T, np.moveaxis(found.smoothed_state_cov, 2, 0)


def check_news(fit, quarter, month):
    table = frozen(fit, 2).news(NEW, "gdp", quarter)
    assert table.kind.value_counts().to_dict() == {"new": 7, "revised": 2}

    def nowcast(data):
        return smoothed(fit, data)[0].gdp[month]

    revised = NEW.reindex(OLD.index).where(OLD.notna())
    expected, impacts = smoothed(fit, revised)[0], []
    for row in table.itertuples():
        place = (pd.Period(row.date).asfreq("M"), row.series)
        base = NEW if row.kind == "new" else revised
        other = base.copy()
        other.loc[place] = expected.loc[place] if row.kind == "new" else OLD.loc[place]
        impacts.append(nowcast(base) - nowcast(other))
        assert row.expected == pytest.approx(other.loc[place], abs=1e-6)
    assert_allclose(table.impact, impacts, atol=1e-6)
    assert_allclose(table.weight * table.surprise, table.impact, atol=1e-12)
    assert_allclose(
        [table.attrs["before"], table.attrs["after"]], [nowcast(OLD), nowcast(NEW)], atol=1e-6
    )
    assert table.impact.sum() == pytest.approx(
        table.attrs["after"] - table.attrs["before"], abs=1e-10
    )


@pytest.mark.parametrize(
    ("quarter", "month"), [("2019Q4", "2019-12"), ("2020Q1", "2020-03"), ("2020Q2", "2020-06")]
)
def test_the_impacts_are_those_of_a_kalman_smoother(fit, quarter, month):
    check_news(fit, quarter, month)


def test_the_smoother_sees_weights_that_ignore_the_lags(fit, monkeypatch):
    plant(monkeypatch, Window.solve, "self._on_lags(pulls[:, step], step, slopes)", "pass")
    with pytest.raises(AssertionError):
        check_news(fit, "2020Q1", "2020-03")


def test_an_updated_fit_draws_from_the_smoothers_law(fit, tmp_path):
    frozen(fit, 4000).update(NEW).save(tmp_path / "fit.nc")
    updated = bv.load(tmp_path / "fit.nc")
    _, states, covariances = smoothed(fit, NEW)
    paths = updated.forecast(2).paths.values[0]
    free = [1, 2, 3, 4, 5, 6, 8, 11, 14]  # From June back to February, what is not published.
    june = paths[:, :-6:-1].reshape(4000, 15)
    assert_white(june[:, free], states[-1, free], covariances[-1][np.ix_(free, free)])
    months = updated.completed("gdp").values[0]
    sums = np.lib.stride_tricks.sliding_window_view(months, 5, axis=1) @ GROWTH
    assert np.nanmax(np.abs(sums - NEW.gdp.to_numpy()[4 : len(OLD)])) < 1e-8


def test_updates_keep_the_parameters_and_build_on_each_other(fit):
    later = WHOLE.loc["2019":"2020-05"]
    twice = fit.update(NEW).update(later)
    assert twice.posterior["coefficients"].equals(fit.posterior["coefficients"])
    forecast = twice.forecast(1)
    assert list(forecast.quarterly("gdp")["quarter"].values) == ["2020Q2"]
    months = forecast.paths.sel(variable="gdp").values
    earlier = twice.completed("gdp").values[..., -3:]
    assert_allclose(np.concatenate([earlier, months[..., :2]], 2) @ GROWTH, WHOLE.gdp["2020-03"])
    assert fit.news(OLD, "gdp", "2020Q1").empty
    assert fit.news(NEW, "ip", "2020-05").attrs["period"] == "2020-05"


def test_news_name_the_series_that_had_not_converged(fit, monkeypatch):
    monkeypatch.setattr(bv.Fit, "_marked", ("jobs",))
    with pytest.warns(bv.ConvergenceWarning, match="jobs.* had not converged"):
        frozen(fit, 2).news(NEW, "gdp", "2020Q2")


def test_a_revision_before_the_window_is_met_and_the_news_still_add_up(fit):
    revised = NEW.copy()
    revised.loc["2010-09", "gdp"] += 0.5
    months = fit.update(revised).completed("gdp").sel(time=slice("2010-05", "2010-09"))
    assert_allclose(months.values @ GROWTH, revised.gdp["2010-09"])
    table = fit.news(revised, "gdp", "2020Q1")
    assert table.impact.sum() == pytest.approx(table.attrs["after"] - table.attrs["before"])


def test_a_scenario_for_a_quarter_keeps_the_figures_that_are_published(fit):
    updated = fit.update(NEW)
    scenario = updated.forecast(2, conditions={"gdp": {"2020Q1": 3.0}, "ip": [2.5]})
    assert_allclose(scenario.quarterly("gdp")[..., 0], 3.0)
    assert scenario.probability("gdp", above=2.9)["2020Q1"] == 1
    months = scenario.paths.sel(variable="gdp").values
    earlier = updated.completed("gdp").sel(time=slice("2019-08", "2019-10")).values
    assert_allclose(np.concatenate([earlier, months[..., :2]], 2) @ GROWTH, NEW.gdp["2019-12"])


def test_quarterly_figures_and_their_news_in_published_units():
    levels = np.exp(TRUTH.gdp.cumsum() / 100)
    quarters = np.exp(np.log(levels).groupby(levels.index.asfreq("Q")).mean()).to_frame("gdp")
    old, new = (
        bv.mixed(TRUTH.loc[:end, ["ip", "jobs"]], bv.transform(quarters.loc[:"2019Q3"], 5))
        for end in ("2019-11", "2019-12")
    )
    fit = quick_fit(bv.VAR(1, bv.NaturalConjugate(1.0), aggregation={"gdp": "growth"}), old)
    forecast = fit.forecast(4)
    growth = forecast.quarterly("gdp").values
    assert_allclose(forecast.to_units("annualised").quarterly("gdp"), 100 * np.expm1(4 * growth))
    path = quarters.gdp["2019Q3"] * np.exp(growth.cumsum(axis=2))
    assert_allclose(forecast.to_units("levels").aggregated().draws[..., 0], path)
    plain, annual = (fit.news(new, "gdp", "2019Q4", units=x) for x in ("fitted", "published"))
    assert annual.attrs["after"] == pytest.approx(100 * np.expm1(4 * plain.attrs["after"]))
    assert annual.impact.sum() == pytest.approx(annual.attrs["after"] - annual.attrs["before"])


def test_an_exact_fit_of_complete_data_is_updated_too():
    fit = frozen(bv.VAR(1, bv.NaturalConjugate()).fit(TRUTH.iloc[:-2], draws=2, progress=False), 2)
    beta = fit.posterior["coefficients"].values[0, 0]
    table = fit.news(TRUTH, "gdp", "2020-07")
    assert table.attrs["after"] == pytest.approx(beta[2] @ [*TRUTH.iloc[-1], 1])
    assert str(fit.update(TRUTH).forecast(1).dates[0]) == "2020-07"


@pytest.mark.parametrize(
    ("newer", "message"),
    [
        (NEW.drop(columns="ip"), "lack ip"),
        (NEW.assign(jobs=100 * NEW.jobs), "same units"),
        (WHOLE.loc["2020-03":], "no period left out"),
    ],
)
def test_newer_data_that_do_not_fit(fit, newer, message):
    with pytest.raises(bv.DataError, match=message):
        fit.update(newer)
