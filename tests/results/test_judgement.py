"""Adjustments and comparisons, against the joint normal law of a whole path."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.analysis.forecast import conditioning
from bvarjax.report.changes import PARTS
from tests.support import panel, plant, quick_fit

LAGS, STEPS = 2, 5
DATA = panel(84)
OIL = pd.DataFrame(
    {"oil": np.sin(np.arange(100))}, pd.period_range("1990Q1", periods=100, freq="Q")
)
US = bv.datasets.us_quarterly()[["GDPC1", "CPIAUCSL", "UNRATE", "FEDFUNDS"]]


def fitted(data, **options):
    return quick_fit(bv.VAR(LAGS, bv.NaturalConjugate()), data, draws=12, chains=1, **options)


def laws(fit, start, steps, oil=None):
    """Yield each draw's mean and covariance of the stacked rows that follow `start`."""
    for a, root in zip(
        *(fit.posterior[x].values[0] for x in ("coefficients", "covariance_root")), strict=True
    ):
        lag = sum(np.kron(np.eye(steps, k=-i - 1), a[:, 3 * i : 3 * i + 3]) for i in range(LAGS))
        known = np.tile(a[:, 3 * LAGS], (steps, 1))
        known += 0 if oil is None else np.outer(oil[:steps], a[:, -1])
        for t in range(LAGS):
            known[t] += sum(a[:, 3 * i : 3 * i + 3] @ start[t - i - 1] for i in range(t, LAGS))
        inverse = np.linalg.inv(np.eye(3 * steps) - lag)
        yield inverse @ known.ravel(), inverse @ np.kron(np.eye(steps), root @ root.T) @ inverse.T


def regressed(covariance, gaps):
    """Return the move of all cells, if those of `gaps` that are not NaN move by so much."""
    cells = ~np.isnan(gaps.ravel())
    return covariance[:, cells] @ np.linalg.solve(covariance[cells][:, cells], gaps.ravel()[cells])


def assert_dense(ragged):
    data = DATA[:80].copy()
    data.iloc[80 - ragged :, 0] = np.nan
    fit = fitted(data)
    plain = fit.forecast(STEPS)
    adjusted = plain.adjust({"gdp": [0.3, np.nan, -0.1], "rate": {"2010Q2": 0.0}})
    gaps = np.full((ragged + STEPS, 3), np.nan)
    gaps[:ragged, 1:], gaps[[ragged, ragged + 2], 0], gaps[ragged + 1, 2] = 0, [0.3, -0.1], 0
    moves = [regressed(x, gaps) for _, x in laws(fit, fit.data.values, len(gaps))]
    found = (adjusted.paths - plain.paths).values[0] / DATA.std().values
    np.testing.assert_allclose(found, np.reshape(moves, found.shape) / DATA.std().values, atol=1e-9)
    assert adjusted.baseline.paths.equals(plain.paths)


@pytest.mark.parametrize("ragged", [0, 1])
def test_adjustments_agree_with_dense_algebra(ragged):
    assert_dense(ragged)


def test_the_check_sees_released_values_that_are_not_held(monkeypatch):
    right = "loads = _given_released(law, paths.copy(), released, plane, loads)[1]"
    plant(monkeypatch, conditioning.shift, right, "pass")
    with pytest.raises(AssertionError):
        assert_dense(1)


def test_conditions_are_imposed_on_the_adjusted_forecast():
    fit = bv.VAR(LAGS, bv.NaturalConjugate()).fit(DATA, draws=12, chains=1, progress=False)
    told = {"conditions": {"rate": {"2011Q3": 0.01}}}
    both = fit.forecast(STEPS, adjustments={"gdp": [0.5]}, **told)
    added, held = np.full((2, STEPS, 3), np.nan)
    added[0, 0], moves = 0.5, []
    for _, covariance in laws(fit, DATA.values, STEPS):
        move = regressed(covariance, added)
        held[2, 2] = -move[8]
        moves.append(move + regressed(covariance, held))
    found = (both.draws - fit.forecast(STEPS, **told).draws).values.reshape(12, -1)
    np.testing.assert_allclose(found, moves, 1e-7, 1e-10)
    assert both.baseline.paths.equals(fit.forecast(STEPS).adjust({"gdp": [0.5]}).paths)


@pytest.fixture(scope="module")
def us():
    return quick_fit(bv.recommended(US, purpose="policy"), US[:"2019Q4"])


@pytest.mark.parametrize("unit", ["annualised", "year-on-year", "levels", "calendar-growth"])
def test_every_draw_gains_the_amounts_in_their_unit(us, unit):
    plain = us.forecast(8).select(["GDPC1", "UNRATE"]).to_units({"GDPC1": unit})
    adjusted = plain.adjust({"GDPC1": [0.3, -0.1]})
    gains = (adjusted.draws - plain.draws).sel(horizon=[1, 2])
    np.testing.assert_allclose(gains.sel(variable="GDPC1") - [0.3, -0.1], 0, atol=1e-6)
    assert adjusted.units == plain.units and adjusted.baseline.draws.equals(plain.draws)
    assert "Added to Real GDP" in repr(adjusted)


def test_judgement_reaches_other_series_and_spares_what_was_imposed(us):
    scenario = us.forecast(8, conditions={"FEDFUNDS": [2.0, 2.5]}, condition_units="levels")
    adjusted = scenario.adjust({"GDPC1": [2.0, 2.0]}, units="annualised").to_units("levels")
    np.testing.assert_allclose(adjusted.draws.sel(variable="FEDFUNDS", horizon=2), 2.5)
    gap = adjusted.mean() - scenario.to_units("levels").mean()
    assert gap["UNRATE"].iloc[3] < -0.2 and gap["GDPC1"].iloc[-1] > 0
    again = adjusted.adjust({"UNRATE": [0.2]})
    np.testing.assert_allclose(
        *(x.draws.sel(variable="GDPC1", horizon=2) for x in (again, adjusted))
    )
    assert again.baseline.draws.equals(us.forecast(8).to_units("levels").draws)


def test_under_sign_restrictions_every_step_has_the_draws_that_they_favour():
    fit = quick_fit(bv.VAR(1, bv.NaturalConjugate()), DATA, draws=200, chains=1)
    signs = bv.SignRestrictions({"a": {"gdp": "+", "cpi": "-", "rate": "+"}}, horizons=0)
    told = {"shocks": "a", "identification": signs}
    scenario = fit.forecast(3, conditions={"gdp": [6.0]}, adjustments={"cpi": [9.0]}, **told)
    favoured = fit.forecast(3, conditions={}, **told)
    assert scenario.baseline.baseline.draws.equals(favoured.draws)
    assert not favoured.draws.equals(fit.forecast(3).draws)
    np.testing.assert_allclose(scenario.adjust({"rate": [0.01]}).draws[:, :, 0, 0], 6)


def test_a_rise_counts_from_the_bound_and_a_cut_stops_at_it():
    fit = quick_fit(bv.recommended(US[:"2013Q4"], purpose="policy"), US[:"2013Q4"])
    plain = fit.forecast(2).to_units("levels")
    was, up, down = (
        x.draws.sel(variable="FEDFUNDS", horizon=1).values
        for x in (plain, plain.adjust({"FEDFUNDS": [0.5]}), plain.adjust({"FEDFUNDS": [-0.5]}))
    )
    assert (was == 0).mean() > 0.1
    np.testing.assert_allclose([up, down], [was + 0.5, np.maximum(was - 0.5, 0)], atol=1e-9)


def test_what_cannot_be_adjusted_says_so(us):
    plain = us.forecast(4)
    for other in (plain.tilt({"UNRATE": [0.0]}), pickle.loads(pickle.dumps(plain))):
        with pytest.raises(bv.InputError, match="Adjust it before"):
            other.adjust({"GDPC1": [0.001]})
    for given, words in [
        ({"GDP": [1]}, "GDPC1"),
        ({"GDPC1": bv.Between(0, 1)}, "not a range"),
        ({"GDPC1": [1] * 5}, "up to 4 periods"),
    ]:
        with pytest.raises(bv.InputError, match=words):
            plain.adjust(given)


def test_a_replay_of_2008_is_severe_and_a_wrong_unit_is_extreme(us):
    levels = bv.datasets.us_quarterly(transform=False).loc["2008Q3":"2009Q4"]
    paths = {
        "GDPC1": US.loc[levels.index, "GDPC1"].values,
        "UNRATE": levels["UNRATE"].diff()[1:].values,
    }
    told = us.forecast(8, conditions=paths, condition_units="fitted").scenario
    assert told.verdict.startswith("Severe") and "units" not in repr(told)
    with pytest.warns(bv.DataWarning, match="far outside"):
        wrong = us.forecast(8, conditions={"GDPC1": [0.2]})
    assert wrong.scenario.verdict.startswith("Extreme")


def mean_path(fit, data, oil, added):
    """Return the mean of the rows from 2010Q1 on. `added` moves those that are not in `data`."""
    rows = data.reindex(pd.period_range("2009Q4", "2011Q4", freq="Q"))
    paths = []
    for mean, covariance in laws(
        fit, data[:"2009Q3"].values, len(rows), oil["2009Q4":].values[:, 0]
    ):
        gaps = np.where(rows.notna(), 0, added.reindex_like(rows))
        paths.append(mean + regressed(covariance, rows.values - mean.reshape(-1, 3)))
        paths[-1] += regressed(covariance, gaps)
    return np.mean(paths, axis=0).reshape(-1, 3)


def test_the_parts_of_a_comparison_agree_with_dense_algebra():
    old, new, dearer = DATA[:80].copy(), DATA[:82].copy(), OIL.copy()
    old.iloc[-1, 0] = new.iloc[-1, 2] = np.nan
    new.iloc[-5:-2] += 0.2 * DATA.std()
    dearer.loc["2010Q4":] += 1
    judged = [
        pd.DataFrame({"cpi": x}, pd.PeriodIndex(["2010Q1", "2010Q4"], freq="Q"))
        for x in ([30.0, 20.0], [np.nan, -50.0])
    ]
    fits = fitted(old, exogenous=OIL), fitted(new, exogenous=dearer)
    rounds = [x.forecast(6).adjust(y.dropna()) for x, y in zip(fits, judged, strict=True)]
    table = bv.compare(*rounds, units="fitted").to_frame().set_index(["variable", "date"])
    stages = [
        mean_path(fits[0], old, OIL, judged[0]),
        mean_path(fits[0], new[:80].where(old.notna()), OIL, judged[0]),
        mean_path(fits[0], new, OIL, judged[0]),
        mean_path(fits[1], new, OIL, judged[0]),
        mean_path(fits[1], new, dearer, judged[1]),
    ]
    expected = np.stack([stages[0], *np.diff(stages, axis=0), stages[-1]], axis=2)
    for place, name in enumerate(DATA):
        own = table.loc[name, ["before", *PARTS, "after"]]
        assert own.index[0] == ("2009Q4" if name == "gdp" else "2010Q1")
        np.testing.assert_allclose(own, expected[-len(own) :, place], 1e-7, 1e-9 * DATA[name].std())
    assert (table[list(PARTS)].abs().max() > 0.1).all()
    assert list(table.loc["rate", "is_published"][:2]) == [True, False]


def test_each_cause_alone_has_only_its_own_part(us):
    def parts(last, this, **options):
        table = bv.compare(last, this, **options).to_frame()
        np.testing.assert_allclose(table[list(PARTS)].sum(axis=1), table["change"], atol=1e-9)
        return [name for name in PARTS if table[name].abs().max() > 1e-9]

    levels = bv.datasets.us_quarterly(transform=False)[list(US)][:"2019Q4"]
    levels.loc["2019Q3", "GDPC1"] *= 1.002
    cut = us.forecast(8, conditions={"FEDFUNDS": [1.0]}, condition_units="levels")
    assert parts(us, us) == []
    assert parts(us, us.update(bv.transform(levels))) == ["revisions"]
    assert parts(us, us.update(US[:"2020Q1"]), yearly=True) == ["new_data"]
    assert parts(us, fitted(US[:"2019Q4"])) == ["re_estimation"]
    assert parts(us, cut) == ["assumptions"]


def test_rounds_in_the_wrong_order_or_of_another_kind_are_refused(us):
    with pytest.raises(bv.InputError, match="earlier round first"):
        bv.compare(us.update(US[:"2020Q1"]), us)
    with pytest.raises(bv.InputError, match="last_round"):
        bv.compare(US, us)


def test_a_quarterly_series_in_monthly_rows_is_adjusted_and_compared_by_quarter():
    months = bv.datasets.us_monthly()[["INDPRO", "PAYEMS"]]["2008":]

    def round_of(month, quarter):
        data = bv.mixed(months[:month], US[["GDPC1"]]["2008":quarter])
        model = bv.VAR(1, bv.NaturalConjugate(), aggregation={"GDPC1": "growth"})
        return quick_fit(model, data).forecast(7).to_units("published")

    last, this = round_of("2019-02", "2018Q4"), round_of("2019-05", "2019Q1")
    judged = this.adjust({"GDPC1": {"2019Q2": 0.4}})
    gain = (judged.aggregated().draws - this.aggregated().draws).isel(horizon=0)
    np.testing.assert_allclose(gain, 0.4, atol=1e-6)
    table = bv.compare(last, judged, series="GDPC1").to_frame().set_index("date")
    assert list(table.index) == ["2019Q1", "2019Q2", "2019Q3", "2019Q4"]
    assert table.loc["2019Q1", "after"] == pytest.approx(100 * np.expm1(4 * US["GDPC1"]["2019Q1"]))
    assert table.loc["2019Q2", "assumptions"] == pytest.approx(0.4, abs=0.01)
