"""`fit.briefing`: what it takes, what it saves, and that the command writes the same."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.cli import app
from bvarjax.results.forecast import future

NAMES = ["GDPC1", "UNRATE", "FEDFUNDS"]
NEWER = bv.datasets.us_quarterly().loc["1990":"2019Q3", NAMES]
DATA = NEWER.loc[:"2019Q2"]
WINDOW = {"start": "1990Q1", "end": "2019Q2"}
MODEL = bv.VAR(1, bv.NaturalConjugate())


@pytest.fixture(scope="module", autouse=True)
def unrendered():
    """Charts are built but not rendered, which would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *_, **__: None)
        yield


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(bv.datasets.us_quarterly()[NAMES], 100, progress=False, **WINDOW)


@pytest.fixture(scope="module")
def briefing(fit, unrendered):
    return fit.briefing(3, scenarios="FEDFUNDS=2,1.5", events=["UNRATE>4"], title="June")


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x, **y: calls.append(x) or function(*x, **y))
    return calls


def test_the_command_prepares_once_and_writes_the_same(briefing, tmp_path, monkeypatch):
    (tmp_path / "run.toml").write_text(
        f'[data]\ndataset = "us_quarterly"\ncolumns = {NAMES}\nstart = "1990Q1"\nend = "2019Q2"\n'
        '[model]\nname = "VAR"\nprior = "NaturalConjugate"\n[report]\ntitle = "June"\n'
    )
    briefing.save(ours := tmp_path / "python")
    steps = [counted(monkeypatch, bv.VAR, name) for name in ("select", "problem")]
    flags = ["--draws=100", "--horizon=3", "--scenario=FEDFUNDS=2,1.5", "--event=UNRATE>4"]
    out = tmp_path / "command"
    result = CliRunner().invoke(app, ["run", f"{tmp_path}/run.toml", f"--out={out}", *flags])
    assert result.exit_code == 0 and result.stdout.endswith(f"{briefing}\n"), result.output
    assert list(map(len, steps)) == [1, 1]
    assert {x.name for x in out.iterdir()} == {x.name for x in ours.iterdir()} | {"run"}
    for name in ["report.html", *briefing.tables]:
        assert (out / name).read_bytes() == (ours / name).read_bytes(), name


@pytest.mark.parametrize("conditions", [None, {"UNRATE": bv.Between(0.1), "FEDFUNDS": 0.2}])
def test_all_tables_come_from_the_same_draws(fit, conditions, monkeypatch):
    simulations = counted(monkeypatch, future, "simulate_scenario")
    forecasts = counted(monkeypatch, bv.Fit, "forecast")
    given = {"conditions": conditions, "condition_units": conditions and "fitted"}
    tables = fit.briefing(3, table_units="published", seed=5, **given).tables
    assert (len(forecasts), len(simulations)) == ((2, 1) if conditions else (1, 0))
    outlook = tables["outlook.csv"].loc[lambda x: (x.scenario != "") == bool(conditions)]
    both = tables["forecast.csv"].merge(
        outlook, left_on=["variable", "date"], right_on=["variable", "period"]
    )
    assert len(both) == len(tables["forecast.csv"]) == 9
    assert list(both.q05_x) == pytest.approx(list(both.q05_y), rel=1e-12)
    if conditions:  # A lone number holds for the three periods, and no longer.
        rate = outlook.query("variable == 'FEDFUNDS'").iloc[:4]
        assert list(rate.q95 - rate.q05 < 1e-9) == [True, True, True, False]
    else:
        expected = fit.forecast(10, seed=5).to_units("published").to_frame().query("horizon <= 3")
        assert list(both.q05_x) == pytest.approx(list(expected.q05))


def test_python_objects_serve_and_an_update_goes_on_from_the_folder(fit, tmp_path):
    dates = pd.period_range("2019Q3", periods=2, freq="Q")
    signs = bv.SignRestrictions({"policy": {"FEDFUNDS": "+"}})
    scenarios = {
        "array": {"FEDFUNDS": np.array([2.0, 1.5])},
        "frame": pd.DataFrame({"FEDFUNDS": [2.0, 1.5]}, dates.to_timestamp()),
        "text": "FEDFUNDS=2,1.5",
        "range": {"conditions": {"FEDFUNDS": bv.Between(high={dates[1]: 1.0})}},
        "signs": {"FEDFUNDS": (2.5,), "shocks": ["policy"], "identification": signs},
    }
    structural = {"Policy": signs, "Recursive": {"shocks": ["UNRATE"], "horizon": np.int64(2)}}
    found = fit.briefing(scenarios=scenarios, structural=structural, events={"Slump": "GDPC1<-1"})
    expected = fit.forecast(10, conditions={"FEDFUNDS": [2, 1.5]}, condition_units="published")
    for name in ("array", "frame", "text"):
        assert found.scenarios[name].draws.equals(
            expected.select(found.scenarios[name].history).draws
        )
    assert list(found.scenarios) == list(scenarios) and "Slump" in str(found)
    assert set(found.tables["structural_shares.csv"].shock) == {"policy", "UNRATE"}

    found.save(tmp_path / "out")
    NEWER.to_csv(tmp_path / "newer.csv")
    result = CliRunner().invoke(app, ["update", f"{tmp_path}/out", f"{tmp_path}/newer.csv"])
    assert "Scenario: frame" in result.output and "at most 1 in 2019Q4" in result.output
    assert "Shocks: Recursive" in result.output and "Shocks: Policy" not in result.output


def test_newer_data_add_their_news(fit):
    found = fit.briefing(newer=NEWER, nowcast="UNRATE", period="2019Q4")
    news = fit.news(NEWER, "UNRATE", "2019Q4", units="published")
    assert found.tables["news.csv"].impact.sum() == pytest.approx(news.impact.sum())
    assert found.title == "Forecast from 2019Q3" and "<h2>News</h2>" in found.to_html()


def test_a_warning_becomes_a_note_and_no_filter_is_touched(fit, monkeypatch):
    forecast, seen = bv.Fit.forecast, []

    def watched(*given, **options):
        seen.append((list(warnings.filters), warnings.showwarning))
        return forecast(*given, **options)

    monkeypatch.setattr(bv.Fit, "forecast", watched)
    assert "far outside its history" in fit.briefing(scenarios="FEDFUNDS=90").to_html()
    assert seen == [(warnings.filters, warnings.showwarning)] * 2


def test_saving_replaces_only_what_is_ours_and_only_when_asked(briefing, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    briefing.save(tmp_path)
    with pytest.raises(bv.InputError, match="overwrite=True"):
        briefing.save(tmp_path)
    (tmp_path / "forecast.csv").write_text("edited")
    with pytest.warns(bv.DataWarning, match="forecast.kept.csv"):
        briefing.save(tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    MODEL.fit(DATA, 10, progress=False, folder=tmp_path / "draws")
    for name, message in [("draws", "holds a run's draws"), ("notes.txt", "notes.txt")]:
        with pytest.raises(bv.InputError, match=message):
            briefing.save(tmp_path / name, overwrite=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon=0"),
        ({"headline": "GDP"}, "Did you mean 'GDPC1'"),
        ({"units": "yoy"}, "'year-on-year'"),
        ({"quantile": [0.5]}, "Did you mean 'quantiles'"),
        ({"scenarios": {"Cuts": {"FEDFUND": [1]}}}, "'Cuts': .* Did you mean 'FEDFUNDS'"),
        ({"scenarios": {"FEDFUNDS": [1, 2]}}, "a dict by name"),
        ({"scenarios": {"Cuts": {"UNRATE": 4, "conditions": {}}}}, "Unknown key 'UNRATE'"),
        ({"scenarios": ["FEDFUNDS"]}, "scenarios='FEDFUNDS'"),
        ({"events": {"High": 5}}, "a dict by name"),
        ({"structural": bv.Cholesky()}, "a dict by name"),
        ({"structural": {"Proxy": {"instrument": "z"}}}, "Give Instrument"),
        ({"responses": "GDPC1"}, "a dict with keys"),
        ({"nowcast": "GDPC1"}, "given with `nowcast`"),
        ({"seed": -1}, "seed=-1"),
    ],
)
def test_mistakes_are_named(fit, arguments, message):
    with pytest.raises(bv.InputError, match=message):
        fit.briefing(**arguments)


def test_a_backtest_has_a_briefing():
    models = {"short": MODEL, "long": bv.VAR(2, bv.NaturalConjugate())}
    result = bv.backtest(models, DATA, start="2018Q3", draws=20, progress=False).pool()
    found = bv.backtest_briefing(result, "pool", titles={"UNRATE": "Jobless"})
    expected = result.summary(benchmark="pool").reset_index()
    pd.testing.assert_frame_equal(found.tables["pool_relative_scores.csv"], expected)
    assert set(found.tables["scores.csv"].model) == set(models) and "Jobless" in found.to_html()
    with pytest.raises(bv.InputError, match="Did you mean 'short'"):
        bv.backtest_briefing(result, "shorter")


def test_news_of_a_series_whose_newest_value_is_not_out():
    data = bv.datasets.us_quarterly().loc["1995Q1":"2019Q4", ["GDPC1", "PAYEMS", "FEDFUNDS"]]
    newer = data.copy()
    newer.iloc[-1, 0] = np.nan
    fit = bv.VAR(1, bv.Flat()).fit(data[:-1], draws=200, progress=False)
    fitted, shown = (fit.news(newer, "GDPC1", "2019Q4", units=x) for x in ("fitted", "published"))
    assert shown.attrs["after"] == pytest.approx(100 * np.expm1(4 * fitted.attrs["after"]))
    assert "2019Q4" in fit.briefing(newer=newer).to_html()
