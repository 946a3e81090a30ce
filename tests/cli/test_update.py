"""A mixed-frequency run on the command line, and `bvarjax update`."""

import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.briefing.agenda import Agenda
from bvarjax.briefing.chapters.nowcast_news import NowcastTarget, news_of
from bvarjax.briefing.scenario_specs import carried
from bvarjax.cli.commands import app
from bvarjax.cli.config import load_config
from bvarjax.cli.model_section import build_model, tied, with_rules

MARKUP = '=1+1<img src="x" onerror="document.title=1">'
MONTHLY = bv.datasets.us_monthly(transform=False)[["INDPRO", "UNRATE"]].loc["2008":]
MONTHLY = MONTHLY.rename(columns={"INDPRO": MARKUP})
GDP = bv.datasets.us_quarterly(transform=False)[["GDPC1"]].loc["2008":]
CODES = {MARKUP: "5", "UNRATE": "1", "GDPC1": "5"}
QUIET = ("--no-progress", "--draws", 40, "--warmup", 40, "--chains", 1, "--lags", 1)


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def download(path, levels):
    """Write a file as FRED-MD and FRED-QD are published."""
    rows = levels.set_axis(levels.index.asfreq("M").strftime("%m/1/%Y"))
    pd.concat([pd.DataFrame(CODES, ["transform"])[rows.columns], rows]).to_csv(
        path, index_label="sasdate"
    )
    return path


def vintage(folder, month, quarter):
    monthly = download(folder / "monthly.csv", MONTHLY.loc[:month])
    return monthly, download(folder / "gdp.csv", GDP.loc[:quarter])


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module", autouse=True)
def unrendered():
    """Charts are built but not rendered, which would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *_, **__: None)
        yield


@pytest.fixture(scope="module")
def story(tmp_path_factory, unrendered):
    """A run, an update from the same paths, and one in which the quarter is published."""
    folder = tmp_path_factory.mktemp("update")
    out, flags = folder / "out", ["--scenario", "GDPC1=-1,-2", "--scenario", "UNRATE=3.7"]
    flags += ["--set", "scenarios.Survey.means={GDPC1={2020=2.0}}", "--set", "model.own_lags=1"]
    results = [invoke("run", *vintage(folder, "2019-04", "2019Q1"), "--out", out, *QUIET, *flags)]
    shutil.rmtree(out / "run")
    first = contents(out)
    for month, quarter in (("2019-06", "2019Q1"), ("2019-07", "2019Q2")):
        vintage(folder, month, quarter)
        results.append(invoke("update", out))
    assert [x.exit_code for x in results] == [0, 0, 0], [x.output for x in results]
    return out, results, first


def test_a_run_shows_gdp_by_quarter(story):
    out, (run, *_), _ = story
    assert "aggregation={'GDPC1': 'growth'}" in run.output
    assert "Warning" not in run.output
    assert "-1 in 2019Q2, -2 in 2019Q3" in run.output
    assert "mean: 2 in 2020" in run.output
    assert "A negative quarter" in run.output
    forecast = bv.load(out / "fit.nc").forecast(32)  # As far as the report reaches.
    quarters = pd.read_csv(out / "quarterly_forecast.csv")
    assert list(quarters["date"]) == ["2019Q2", "2019Q3", "2019Q4"]
    assert np.allclose(quarters["mean"], forecast.quarterly("GDPC1").mean(("chain", "draw"))[:3])
    assert (
        pd.read_csv(out / "forecast.csv").query("variable == 'GDPC1'")["date"].iloc[0] == "2019-05"
    )
    outlook = pd.read_csv(out / "outlook.csv").query("variable == 'GDPC1' and scenario.isna()")
    assert outlook[["period", "unit"]].iloc[0].tolist() == ["2019Q2", "% change at an annual rate"]
    assert list(outlook["period"].iloc[-3:]) == ["2019", "2020", "2021"]


def test_the_monthly_estimates_add_up_to_the_published_quarter(story):
    months = pd.read_csv(story[0] / "updates/002/monthly_estimates.csv", index_col="date")
    total = months.loc["2019-02":"2019-06", "mean"] @ np.array([1, 2, 3, 2, 1]) / 3
    assert total == pytest.approx(100 * np.log(GDP["GDPC1"]).diff()["2019Q2"], abs=0.02)


def test_plots_and_workbooks_of_a_forecast_are_by_quarter(story, tmp_path):
    forecast = bv.load(story[0] / "fit.nc").forecast(8).to_units("published")
    panel = forecast.plot("GDPC1").axes[0]
    assert "Q" in panel.xaxis.get_major_formatter()(0, 0)
    forecast.to_excel(tmp_path / "f.xlsx")
    rows = pd.read_excel(tmp_path / "f.xlsx", engine="openpyxl").query("variable == 'GDPC1'")
    assert list(rows["period"]) == ["2019Q2", "2019Q3", "2019Q4"]


def test_the_news_adds_up_and_the_biggest_comes_first(story):
    out, (_, update, _), first = story
    news, path = (pd.read_csv(out / "updates/001" / x) for x in ("news.csv", "nowcast_path.csv"))
    before, after = path[["before", "nowcast"]].iloc[0]
    assert news["impact"].sum() == pytest.approx(after - before)
    assert news["impact"].abs().is_monotonic_decreasing
    assert sorted(news["date"]) == ["2019-05", "2019-05", "2019-06", "2019-06"]
    assert "Real GDP, 2019Q2 (% change at an annual rate): " in update.output
    assert "'Unemployment rate path 2' is left out" in update.output
    assert first.items() <= contents(out).items()


def test_the_next_quarter_is_traced_over_the_earlier_updates(story):
    out, (*_, update), _ = story
    assert "Real GDP, 2019Q3" in update.output
    assert "annual rate): -2 in 2019Q3." in update.output
    path = pd.read_csv(out / "updates/002/nowcast_path.csv").groupby("release").first()
    assert list(path.index) == ["update 1, to 2019-06", "update 2, to 2019-07"]
    assert path["before"].iloc[1] == pytest.approx(path["nowcast"].iloc[0], abs=0.3)


def test_a_name_stays_text(story):
    folder = story[0] / "updates/001"
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<h2>News</h2>" in page
    assert "<h2>Nowcast</h2>" in page
    assert "=1+1&lt;img" in page
    assert '<img src="x"' not in page
    assert f"'{MARKUP}" in set(pd.read_csv(folder / "news.csv")["name"])
    sheet = openpyxl.load_workbook(folder / "forecast.xlsx")["News"]
    assert {x.data_type for row in sheet.rows for x in row if x.value == MARKUP} == {"s"}


def test_nothing_new_and_mistakes_change_nothing(story, tmp_path, monkeypatch):
    out, was = story[0], contents(story[0])
    same = invoke("update", out)
    assert (same.exit_code, same.output[:25]) == (0, "Nothing is new or revised")
    newer = download(tmp_path / "monthly.csv", MONTHLY.loc[:"2019-08"])
    older = download(tmp_path / "old.csv", MONTHLY.loc[:"2019-05"] * 1.001)
    monkeypatch.setattr(bv.Briefing, "_write", lambda *_: open(tmp_path / "no" / "disk"))  # noqa: SIM115
    for arguments, message in [
        ([out, newer, "--series", "GDP"], "GDPC1"),
        ([out, older], "lack GDPC1"),
        ([out, older, out.parent / "gdp.csv"], "look older"),
        ([out, "--set", "model.lags=3"], "need a new run"),
        ([tmp_path], "holds no fit.nc"),
        ([out / "updates/001"], "is an update"),
        ([out, newer], "Cannot write"),
    ]:
        result = invoke("update", *arguments)
        assert (result.exit_code, message in result.output) == (2, True), result.output
    assert contents(out) == was


def test_a_single_frequency_folder_without_data_options(tmp_path):
    out, file = tmp_path / "out", download(tmp_path / "monthly.csv", MONTHLY.loc[:"2019-06"])
    flags = ["--prior", "NaturalConjugate", "--set", "model.name=VAR", "--end", "2019-04"]
    assert invoke("run", file, "--out", out, *flags, "--units", "levels", *QUIET).exit_code == 0
    (out / "run_plan.json").unlink()
    plan = json.loads((out / "run/plan.json").read_text())
    del plan["data"], plan["digest"]
    (out / "run/plan.json").write_text(json.dumps(plan))
    assert "Give the newer files" in invoke("update", out).output
    result = invoke("update", out, file, "--end", "2019-05")
    assert "Unemployment rate, 2019-06" in result.output
    assert set(pd.read_csv(out / "updates/001/news.csv")["date"]) == {"2019-05"}
    assert pd.read_csv(out / "updates/001/forecast.csv")["date"][0] == "2019-06"


def test_news_of_a_level_is_given_as_its_growth():
    fit = bv.VAR(2, bv.NaturalConjugate()).fit(GDP.loc[:"2019Q1"], draws=2000, progress=False)
    newer = GDP.loc[:"2019Q2"]
    news = news_of(fit, newer, NowcastTarget("GDPC1", "2019Q3"), {})
    assert news.unit == "% change at an annual rate"
    assert news.table["impact"].sum() == pytest.approx(news.after - news.before)
    drawn = fit.update(newer).forecast(1).to_units("annualised").mean().iloc[0, 0]
    assert news.after == pytest.approx(drawn, abs=0.3)


@pytest.mark.filterwarnings("ignore:.*stand in the last row")
def test_news_for_a_quarter_of_a_monthly_series(story, tmp_path):
    fit, newer = bv.load(story[0] / "fit.nc"), bv.read(vintage(tmp_path, "2019-06", "2019Q1"))
    news = news_of(fit, newer, NowcastTarget(MARKUP, "2019Q2"), {})
    quarters = MONTHLY[MARKUP].groupby(MONTHLY.index.asfreq("Q")).mean()
    assert news.after == pytest.approx(
        100 * ((quarters / quarters.shift())["2019Q2"] ** 4 - 1), abs=0.02
    )
    assert news.table["impact"].sum() == pytest.approx(news.after - news.before)


def test_lists_keep_their_dates(story):
    old, new = (bv.load(story[0] / x / "fit.nc").sample for x in (".", "updates/001"))
    conditions = {"UNRATE": {"low": [3, 3, 3.5], "high": [4]}, "GDPC1": [np.nan, 1]}
    plan = replace(Agenda.load(story[0] / "run_plan.json"), scenario={"conditions": conditions})
    assert carried(plan, old, new)[0].scenario == {
        "conditions": {"UNRATE": {"low": {"2019-07": 3.5}}, "GDPC1": {"2019Q3": 1}}
    }


@pytest.mark.filterwarnings("ignore:.*stand in the last row")
def test_which_models_get_which_rule(tmp_path):
    files = vintage(tmp_path, "2019-04", "2019Q1")
    data = bv.read(files)

    def rules(model, *flags):
        config = with_rules(load_config(files[0], {"model": model}), flags)
        return tied(
            build_model(config.model, partial(bv.recommended, data)), data, config
        ).aggregation

    assert rules({"prior": "Horseshoe"}) == {"GDPC1": "growth"}
    assert rules({"prior": "Minnesota", "covariance": "CholeskySV"}) == {"GDPC1": "growth"}
    assert rules({"aggregation": {"GDPC1": "sum"}}, "GDPC1=last") == {"GDPC1": "last"}
    with pytest.warns(bv.DataWarning, match="cannot be sampled with this prior"):
        assert rules({"prior": {"name": "AsymmetricConjugate", "subspace": True}}) is None
    with pytest.raises(bv.InputError, match="like GDPC1=growth"):
        rules({}, "growth")


def test_a_shared_name_is_that_of_the_first_file(tmp_path):
    monthly = download(tmp_path / "md.csv", MONTHLY)
    quarterly = download(tmp_path / "qd.csv", GDP.assign(UNRATE=0.0))
    with pytest.warns(bv.DataWarning, match="also has UNRATE|stand in the last row"):
        data = bv.read([monthly, quarterly], columns=["GDPC1", "UNRATE"])
    assert data["UNRATE"].dropna().tolist() == MONTHLY["UNRATE"].dropna().tolist()
