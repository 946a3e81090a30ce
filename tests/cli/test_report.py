"""The report of `bvarjax run`: its numbers, its workbook, and the page in a real browser."""

import datetime
import json
import os
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.briefing.agenda import Agenda
from bvarjax.briefing.arguments import parse_scenarios
from bvarjax.briefing.assembly import assemble
from bvarjax.briefing.projections import project
from bvarjax.cli.commands import app
from bvarjax.cli.job import _with_levels
from bvarjax.storage.fit_file import write_table
from tests.support import panel

MARKUP = '=1+1<img src="x" onerror="document.title=1"></script>'
PATH = "Federal funds rate path"
CONFIG = """
[data]
path = "download.csv"
[model]
name = "VAR"
lags = 2
prior = "NaturalConjugate"
[fit]
draws = 300
progress = false
[forecast]
horizon = 3
plot = ["GDPC1"]
[scenarios."Survey: 2024/25"]
means = { GDPC1 = { 2024 = 2.0 } }
[scenarios.Policy]
conditions = { FEDFUNDS = { low = [5.5], high = [6] } }
shocks = ["FEDFUNDS"]
[scenarios.Impossible]
means = { UNRATE = [90] }
[report]
units = { HOUST = "year-on-year" }
[scenarios.Housing]
conditions = { HOUST = [-10] }
[events.Recession]
series = "GDPC1"
below = 0
periods = 2
"""


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A file as FRED-QD publishes it, which ends in the middle of a year."""
    names = ["HOUST", "GDPC1", "UNRATE", "CPIAUCSL", "FEDFUNDS", "GS10"]
    whole = bv.datasets.us_quarterly(transform=False)
    codes = pd.DataFrame(whole.attrs["transform_codes"], ["transform"])[names].astype(str)
    levels = whole.loc["1985":"2023Q2", names]
    table = pd.concat([codes, levels.set_axis(levels.index.asfreq("M").strftime("%m/1/%Y"))])
    found = tmp_path_factory.mktemp("report")
    table.rename(columns={"GS10": MARKUP}).to_csv(found / "download.csv", index_label="sasdate")
    (found / "run.toml").write_text(CONFIG)
    return found


@pytest.fixture(scope="module")
def printed(folder):
    flags = ["--scenario", "FEDFUNDS=4.0,3.75,3.5", "--event", "UNRATE>5"]
    result = invoke("run", folder / "run.toml", "--out", folder / "out", *flags)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def out(folder, printed):
    return folder / "out"


@pytest.fixture(scope="module")
def fit(out):
    return bv.load(out / "fit.nc")


@pytest.fixture(scope="module")
def figures(out):
    table = pd.read_csv(out / "outlook.csv", dtype={"period": str}).fillna({"scenario": ""})
    return table.set_index(["scenario", "variable", "period"]).sort_index()


def test_the_years_are_those_of_the_draws(folder, fit, figures):
    levels = bv.read(folder / "download.csv", transform=False)["GDPC1"]
    growth = fit.forecast(10).draws.sel(variable="GDPC1").values.reshape(-1, 10)
    paths = levels.iloc[-1] * np.exp(growth.cumsum(axis=1))
    years = [
        levels.iloc[-2:].sum() + paths[:, :2].sum(1),
        paths[:, 2:6].sum(1),
        paths[:, 6:].sum(1),
    ]
    expected = np.median(100 * (np.divide(years[1:], years[:-1]) - 1), axis=1)
    assert figures.loc["", "GDPC1"].q50[["2024", "2025"]].to_numpy() == pytest.approx(expected)


def test_the_released_table_keeps_its_horizon_and_units(out, fit):
    expected = fit.forecast(10).to_frame().query("horizon <= 3").reset_index(drop=True)
    expected = expected.replace(MARKUP, "'" + MARKUP)
    pd.testing.assert_frame_equal(pd.read_csv(out / "forecast.csv"), expected)


def test_scenarios_are_in_published_units(figures):
    path = figures.loc[PATH, "FEDFUNDS"].loc[["2023Q3", "2023Q4", "2024Q1"]]
    assert list(path.q05) == pytest.approx([4, 3.75, 3.5]) == list(path.q95)
    housing = figures.loc["Housing", "HOUST", "2023Q3"]
    assert (housing.q50, housing.unit) == (pytest.approx(-10), "% change on a year earlier")
    ranged = figures.loc["Policy", "FEDFUNDS", "2023Q3"]
    assert 5.5 <= ranged.q05 < ranged.q95 <= 6
    tilted, usual = (figures.loc[x, "GDPC1", "2024"]["mean"] for x in ("Survey: 2024/25", ""))
    assert tilted == pytest.approx(2, abs=0.15) and abs(usual - 2) > 0.3


def test_the_summary_ends_with_the_headline(printed, fit, figures):
    before, headline = printed.split("Outlook (medians)")
    assert "Not computed. No weighting" in before and "Federal funds rate (%)" in before
    growth = [f"{figures.loc['', 'GDPC1', x].q50:.1f}" for x in ("2023", "2024", "2025")]
    assert re.search(rf"Real GDP +\S+ +{' +'.join(growth)} +% change in the year", headline)
    falls = (fit.forecast(10).draws.sel(variable="GDPC1") < 0).values
    chances = f"{falls[..., 0].mean():.0%} .* {falls.any(axis=2).mean():.0%} "
    assert re.search(f"A negative quarter +{chances}", headline)
    twice = (falls[..., 1:] & falls[..., :-1]).any(axis=2).mean()
    assert re.search(f"Recession[ -]+{twice:.0%} ", headline)
    assert "Unemployment rate above 5" in headline


def test_the_workbook_has_real_dates_and_no_formulas(out, figures):
    book = openpyxl.load_workbook(out / "forecast.xlsx")
    assert book.sheetnames[:3] == ["Outlook", "Survey 2024 25", "Policy"]
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == MARKUP} == {"s"}
    rows = list(book["Outlook"])
    heading, growth = next(rows[i : i + 2] for i, x in enumerate(rows) if x[1].value == "unit")
    assert (
        heading[4].value == datetime.datetime(2023, 7, 1) and growth[4].number_format == "#,##0.0"
    )
    assert growth[4].value == pytest.approx(figures.loc["", "GDPC1", "2023Q3"].q50)


def test_unreliable_series_are_marked_everywhere(out, fit, monkeypatch):
    monkeypatch.setattr(bv.Fit, "unreliable", ["UNRATE"])
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    briefing = assemble(fit, Agenda.load(out / "run_plan.json"))
    page = briefing.to_html()
    named = re.findall(r"<(?:th|figcaption|summary)>Unemployment rate(.{0,30})", page)
    assert len(named) > 10 and all("<mark>" in x for x in named) and "GDP <mark>" not in page
    assert "Not ready to use" in page
    assert "Unemployment rate (unreliable)" in str(briefing)
    table = briefing.tables["outlook.csv"]
    assert table.unreliable.equals(table.variable == "UNRATE")


@pytest.mark.parametrize("has_levels", [True, False])
def test_a_fit_without_levels_takes_those_of_its_folder(folder, out, fit, has_levels, tmp_path):
    data = bv.read(folder / "download.csv")
    data.attrs = {}
    bare = fit.model.fit(data, draws=300, progress=False)
    stored = json.loads((out / "run" / "plan.json").read_text())
    stored = {k: x for k, x in stored.items() if k not in ("report", "scenarios", "events")}
    agenda = Agenda(**stored | {"units": "levels" if has_levels else "fitted"})
    write_table(tmp_path / "levels.nc", bv.read(folder / "download.csv", transform=False))
    whole = _with_levels(bare, agenda, tmp_path / "levels.nc")
    shown = project(whole, agenda).baseline.by_period["GDPC1"]
    assert shown.unit == ("% change at an annual rate" if has_levels else "change in the logarithm")


def test_a_plain_file_without_dates_is_shown_as_given():
    data = panel().reset_index(drop=True)
    fit = bv.VAR(1, bv.NaturalConjugate()).fit(data, draws=50, progress=False)
    briefing = project(
        fit, Agenda(2, [0.5], ["rate"], "fitted", {}, {"conditions": {"gdp": 7}}, {})
    )
    (table,) = briefing.baseline.main_tables
    assert table.columns == [59, 60, 61] and {row.unit for row in table.rows} == {"as given"}
    (scenario,) = briefing.views.values()
    assert list(scenario.by_period["gdp"].bands[2, -2:]) == [7, 7]


def test_an_old_gap_is_not_among_the_next_months():
    data = panel().set_axis(pd.period_range("2019-01", periods=60, freq="M"))
    data.loc["2023-06", "gdp"] = data.loc["2023-12", "gdp"] = np.nan
    model = bv.VAR(1, bv.NaturalConjugate())
    fit = model.fit(data, draws=50, progress=False)
    events = {"High": {"series": "gdp", "above": 5}}
    briefing = project(fit, Agenda(2, [0.5], ["gdp"], "fitted", {}, {}, {}, events=events))
    months, years, chances = briefing.baseline.main_tables
    assert months.columns == list(pd.period_range("2023-11", "2024-04", freq="M"))
    assert [x.is_known for x in months.rows[0].cells[:2]] == [True, False]
    assert (str(years.columns[-1]), str(chances.columns[0])) == ("2025", "2023-12")


def test_the_flag_takes_gaps_ranges_and_several_series():
    (table,) = parse_scenarios(["a=b=1,,2; c=3..4,..5"]).values()
    expected = {"a=b": [1, np.nan, 2], "c": {"low": [3, np.nan], "high": [4, 5]}}
    np.testing.assert_equal(table["conditions"], expected)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--scenario=FEDFUNDS", "a series and its path"),
        ("--scenario=FEDFUND=4", "Did you mean 'FEDFUNDS'?"),
        ("--scenario=FEDFUNDS=" + ",".join("4" * 11), "up to 10 periods"),
        ("--event=UNRATE=5", "like UNRATE>5"),
        ("--headline=GDP", "Did you mean 'GDPC1'?"),
        ("--units=yoy", "'year-on-year'"),
        ("--set=events.Recession.above=1", "Event 'Recession': No value is both"),
        ("--set=scenarios.Policy.shock=1", "Scenario 'Policy': Unknown key 'shock'"),
        ("--set=scenarios.Policy.shocks=['rate']", "Unknown series 'rate'"),
        ("--set=scenarios.New.means.GDPC1.2031=2", "2031"),
        ("--set=scenarios.New.quantiles.0.1.GDPC1=2", "probability in quotes"),
        ("--set=scenarios.New.units=levels", "imposes nothing"),
        ("--set=forecast.condition_units=levels", "given with `conditions`"),
    ],
)
def test_mistakes_are_refused_before_sampling(folder, tmp_path, flag, message):
    result = invoke("run", folder / "run.toml", "--out", tmp_path / "out", flag)
    assert result.exit_code == 2 and message in result.stderr and result.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        stop = pytest.fail if os.environ.get("BVARJAX_NEEDS_BROWSER") else pytest.skip
        stop("the pages are tested in Chromium: install Debian's package `chromium`")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


def opened(browser, path, **options):
    """Return the page on a phone, and a list of what else it fetched or complained of."""
    page, trouble = browser.new_page(viewport={"width": 390, "height": 800}, **options), []
    page.on("request", lambda x: x.url.startswith((path.as_uri(), "data:")) or trouble.append(x))
    page.on("console", lambda x: trouble.append(x.text))
    page.on("pageerror", lambda x: trouble.append(x))
    page.goto(path.as_uri())
    return page, trouble


def test_the_page_reads_well_on_a_phone(browser, out):
    page, trouble = opened(browser, out / "report.html")
    titles = page.locator("h2").all_inner_texts()
    assert titles[0] == "Outlook" and "Volatility" not in titles
    assert titles.index(f"Scenario: {PATH}") < titles.index("All series") < titles.index("Model")
    first = page.locator("section").first
    names = [x.split("\n")[0] for x in first.locator("figcaption").all_inner_texts()]
    assert names == ["Real GDP", "Consumer prices", "Unemployment rate", "Federal funds rate"]
    assert re.search("Off the scale: .* in 2020Q2", first.inner_text())
    assert not re.search(r"\de[-+]\d|\bnan\b", page.locator("body").text_content())
    scenario = page.locator("section", has_text=f"Scenario: {PATH}")
    assert scenario.locator("svg .baseline").count() == 4 and "3.75" in scenario.inner_text()
    page.evaluate("document.querySelectorAll('details').forEach(x => x.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390 and not trouble


def test_the_search_finds_names_and_codes_and_markup_stays_text(browser, out):
    page, trouble = opened(browser, out / "report.html")
    for typed, found in [("starts HOUS", "HOUST"), ("gdpc", "Real GDP"), ("<img", MARKUP)]:
        page.get_by_role("searchbox").fill(typed)
        assert found in page.locator("summary:visible").inner_text()
        assert page.locator("details figure:visible").count() == 1
    page.get_by_role("searchbox").fill("")
    assert page.locator("summary:visible").count() == 6
    assert page.title() == "Forecast from 2023Q2" and not page.locator("img[onerror]").count()
    assert not trouble


def test_the_page_works_without_scripts(browser, out):
    page, _ = opened(browser, out / "report.html", java_script_enabled=False)
    assert not page.locator("input").is_visible()
    page.locator("summary").first.click()
    assert page.locator("details figure:visible").count() == 1


def test_a_notebook_keeps_its_own_style(browser, fit, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    shown = fit.briefing(title=MARKUP)._repr_html_()
    (tmp_path / "notebook.html").write_text(f"<h1>Mine</h1>{shown}", encoding="utf-8")
    page = browser.new_page()
    page.goto((tmp_path / "notebook.html").as_uri())
    frame = page.frame_locator("iframe")
    frame.get_by_role("link", name="All series").click()
    frame.get_by_role("searchbox").fill("gdpc")
    assert "Real GDP" in frame.locator("summary:visible").inner_text()
    assert frame.locator("h1").inner_text() == MARKUP and page.locator("h1").inner_text() == "Mine"
    fonts = (x.locator("h1").evaluate("x => getComputedStyle(x).font") for x in (page, frame))
    assert len(set(fonts)) == 2 and not page.evaluate("document.styleSheets.length")


def test_the_page_prints(browser, out):
    page, _ = opened(browser, out / "report.html")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4, less the margins.
    page.emulate_media(media="print")
    assert not page.locator("nav:visible, summary:visible").count()
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
    assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 8


def test_a_backtest_has_a_page(browser, folder, tmp_path):
    (tmp_path / "test.toml").write_text(
        '[model]\nname = "VAR"\nprior = "NaturalConjugate"\n'
        '[models."<b>short"]\nlags = 1\n[models.long]\nlags = 2\n'
        '[data]\ncolumns = ["GDPC1", "UNRATE"]\n'
        '[backtest]\nstart = "2022Q2"\ndraws = 50\npool = "dynamic"\nprogress = false\n'
    )
    data = folder / "download.csv"
    result = invoke("backtest", tmp_path / "test.toml", "--data", data, "--out", tmp_path)
    assert result.exit_code == 0, result.output
    page, trouble = opened(browser, tmp_path / "report.html")
    titles = page.locator("h2").all_inner_texts()
    assert titles == [
        "Forecasts and outcomes",
        "Scores",
        "Calibration",
        "Weights: pool",
        "Each series",
    ]
    scores = pd.read_csv(tmp_path / "scores.csv").query("model == '<b>short' and horizon == 1")
    row = page.locator("table", has_text="outcomes in 68%").locator("tr", has_text="<b>short")
    assert row.locator("td").first.inner_text() == f"{100 * scores.coverage_68.mean():.0f}"
    assert page.evaluate("document.documentElement.scrollWidth") <= 390 and not trouble
