"""Backtests in published units, the rules of thumb, and models that each origin chooses."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.cli.commands import app
from bvarjax.data.series.source import Source

NAMES = ["GDPC1", "CPIAUCSL", "UNRATE", "TB3MS"]
LEVELS = bv.datasets.us_quarterly(transform=False)[NAMES]
DATA = bv.transform(LEVELS)
CODES = {name: DATA.attrs["transform_codes"][name] for name in NAMES}
MODEL = bv.VAR(2, bv.NaturalConjugate())
QUICK = {"draws": 200, "progress": False}


def by_hand(name, origin, steps=8):
    """The level that each rule forecasts, from the normal equations and closed forms."""
    past, h = LEVELS[name].loc[:origin], np.arange(1, steps + 1)
    calm = ~past.index.isin(pd.period_range("2020Q2", "2021Q1", freq="Q"))
    if name == "GDPC1":
        growth = np.log(past).diff()
        kept = calm & (np.arange(len(past)) >= len(past) - 80)
        slope, constant = np.polyfit(growth.shift()[kept], growth[kept], 1)
        mean = constant / (1 - slope)
        return past.iloc[-1] * np.exp(np.cumsum(mean + slope**h * (growth.iloc[-1] - mean)))
    if name == "CPIAUCSL":
        return past.iloc[-1] * (past.iloc[-1] / past.iloc[-13]) ** (h / 12)
    if name == "TB3MS":
        return np.full(steps, past.iloc[-1])
    x = np.c_[past.shift(1), past.shift(2), np.ones(len(past))][calm][2:]
    companion = np.array([np.linalg.solve(x.T @ x, x.T @ past[calm][2:]), [1, 0, 0], [0, 0, 1]])
    state = [past.iloc[-1], past.iloc[-2], 1]
    return np.array([np.linalg.matrix_power(companion, k)[0] @ state for k in h])


@pytest.fixture(scope="module")
def result():
    models = {"ours": MODEL, "naive": bv.Naive()}
    return bv.backtest(models, DATA, "2017Q1", (1, 8), step=5, units="year-on-year", **QUICK)


@pytest.mark.parametrize("name", NAMES)
def test_the_benchmark_s_errors_are_those_of_the_rules(result, name):
    grows = name in NAMES[:2]
    assert result.units[name] == ("year-on-year" if grows else "levels")
    for horizon in result.horizons:
        errors = result.errors(name, horizon, "naive")
        assert len(errors) >= 6
        for date, error in errors.items():
            actual = LEVELS[name].loc[:date].to_numpy()
            path = np.r_[actual[:-horizon], by_hand(name, date - horizon, horizon)]
            outcome, rule = (100 * x[-1] / x[-5] if grows else x[-1] for x in (actual, path))
            assert error == pytest.approx(outcome - rule, abs=1e-7)


def test_a_model_s_draws_are_converted_and_its_log_scores_stay(result):
    fitted = bv.backtest(MODEL, DATA, "2017Q1", range(1, 9), step=5, **QUICK)
    origin = result.origins[2]
    (growth,) = (x[origin].draws[:, :, 0] for x in fitted.predictions.values())
    ours = result.predictions["ours"][origin].draws[:, 1, 0]
    np.testing.assert_allclose(ours, 100 * np.expm1(growth[:, 4:].sum(axis=1)), atol=1e-9)
    outcome = 100 * LEVELS.GDPC1.pct_change(4)[origin + 8]
    assert result.errors("GDPC1", 8, "ours")[origin + 8] == pytest.approx(outcome - np.median(ours))
    row = result.forecasts("GDPC1", 8).loc[origin + 8]
    np.testing.assert_allclose(row[["q05", "outcome"]], [np.quantile(ours, 0.05), outcome])
    assert list(result.log_score()) == ["ours"]
    np.testing.assert_allclose(result.log_score()["ours"], fitted.log_score())
    pooled = result.pool("equal", models=["ours", "naive"]).forecasts("GDPC1", 8, "pool")
    both = np.r_[ours, result.predictions["naive"][origin].draws[:, 1, 0]]
    assert pooled.q50[origin + 8] == pytest.approx(np.median(both))


@pytest.mark.parametrize("form", ["levels", "declared", "ragged"])
def test_the_rules_do_not_depend_on_how_the_data_come(form):
    data, lag = LEVELS.loc[:"2019Q4"], 0
    if form == "declared":
        logs = pd.DataFrame({"GDPC1": 100 * np.log(data.GDPC1), "CPIAUCSL": np.log(data.CPIAUCSL)})
        logs.attrs = {}
        data = bv.declare(logs, applied=dict.fromkeys(logs, "log"), scale={"GDPC1": 100})
    elif form == "ragged":
        data, lag = data.copy(), 2
        data.iloc[-lag:, :2] = np.nan
        data = bv.transform(data)
    found = bv.Naive().fit(data, 51).forecast(4).to_units("levels").quantiles([0.5])[0]
    for name in NAMES[:2]:
        expected = by_hand(name, data.index[-1 - lag], 4 + lag)[lag:]
        np.testing.assert_allclose(found.sel(variable=name), expected, rtol=1e-9)


def test_rules_at_other_frequencies_and_by_choice():
    months = bv.datasets.us_monthly(transform=False).loc[:"2019", ["CPIAUCSL", "GS10", "INDPRO"]]
    months = months.assign(inflation=1200 * np.log(months.CPIAUCSL).diff())
    fit = bv.Naive({"INDPRO": "no-change"}).fit(months, 21)
    assert list(fit.rules.values()) == ["inflation", "no-change", "no-change", "inflation"]
    prices = months.CPIAUCSL
    expected = [prices.iloc[-1] * (prices.iloc[-1] / prices.iloc[-37]) ** (1 / 3)]
    expected += [*months.iloc[-1, 1:3], months.inflation.iloc[-36:].mean()]
    np.testing.assert_allclose(fit.forecast(12).quantiles([0.5])[0, -1], expected)


def test_the_bands_of_a_random_walk_widen_as_they_should():
    walks = np.random.default_rng(0).normal(size=(400, 40)).cumsum(axis=0)
    naive = bv.Naive(dict.fromkeys(map(str, range(40)), "no-change"))
    for rows, steps in ((400, 9), (16, 25)):
        frame = pd.DataFrame(walks[:rows], columns=list(naive.rules))
        spread = naive.fit(frame).forecast(steps).draws.var(("chain", "draw")).mean("variable")
        np.testing.assert_allclose(spread[[0, -1]], [1, steps], rtol=0.25)


def test_each_origin_chooses_from_its_own_rows_and_vintage(tmp_path):
    seen = []

    def choose(data):
        seen.append((data.index[-1], Source.of(data).levels.index[-1]))
        return MODEL

    found = bv.backtest(choose, DATA.loc[:"1964"], **QUICK, units="published")
    assert found.models == ["choose"] and seen == [(x, x) for x in found.origins]
    assert str(found.origins[0]) == "1963Q1" and found.units["GDPC1"] == "annualised"

    def run(later, units="levels"):
        levels = {"a": LEVELS.loc[:"2018Q4"], "b": LEVELS.loc[:"2019Q1"] * later}
        vintages = {k: bv.transform(x, CODES) for k, x in levels.items()}
        return bv.backtest([MODEL, bv.Naive()], vintages, units=units, folder=tmp_path, **QUICK)

    same = run(1)
    with pytest.warns(bv.DataWarning, match="different bases for GDPC1"):
        rebased = run(2)
    assert len(list(tmp_path.iterdir())) == 2
    pd.testing.assert_series_equal(same.forecasts("GDPC1").q50, rebased.forecasts("GDPC1").q50)
    growth = [run(x, {"GDPC1": "growth"}).errors("GDPC1") for x in (1, 2)]
    pd.testing.assert_frame_equal(*growth)
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"units": "calendar-year"}, "of periods"),
        (MODEL, {"units": {"GDP": "levels"}}, "Did you mean 'GDPC1'"),
        (MODEL, {"units": "levels", "standardize_once": True}, "False with `units`"),
        (bv.Naive({"GDP": "growth"}), {}, "Did you mean 'GDPC1'"),
        (len, {}, "returned int"),
    ],
)
def test_mistakes_are_refused(model, options, message):
    with pytest.raises(bv.InputError, match=message):
        bv.backtest(model, DATA, "2026Q1", **options)


def test_the_command_leads_with_the_errors_against_the_benchmark(tmp_path):
    (config := tmp_path / "test.toml").write_text(f"""
        data = {{ dataset = "us_quarterly", columns = {NAMES[::-1]} }}
        model = {{ lags = 2, prior = "NaturalConjugate", covariance = "Constant" }}
        models.Naive.rules.UNRATE = "no-change"
        backtest = {{ start = "2019Q1", end = "2019Q4", units = "published", draws = 50 }}
    """)
    ran = CliRunner().invoke(app, ["backtest", str(config), "--out", str(tmp_path / "out")])
    assert ran.exit_code == 0, ran.output
    scores = pd.read_csv(tmp_path / "out/scores.csv").set_index(["model", "variable"]).rmsfe
    changes = LEVELS.UNRATE.diff().loc["2019"]
    assert scores["Naive", "UNRATE"] == pytest.approx(np.sqrt((changes**2).mean()), rel=1e-4)
    ratio = scores["model", "GDPC1"] / scores["Naive", "GDPC1"]
    first = ran.output.split("1 ahead\n")[1].splitlines()[0].split()
    assert first[:3] == ["Real", "GDP", f"{ratio:.2f}"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    titles = ["<h2>Errors against Naive", "Real GDP, 1 ahead", "<h2>Scores"]
    assert sorted(titles, key=page.index) == titles
