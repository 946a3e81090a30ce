"""A forecast round from a config: judgement, the last round, links and the policy model."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.report.changes import PARTS
from tests.cli.test_report import invoke
from tests.manual.test_docs import write_download
from tests.support import panel, quick_fit

DATA = """
[data]
path = "download.csv"
columns = ["GDPC1", "CPIAUCSL", "UNRATE", "FEDFUNDS", "HOUST"]
end = "{}"
[fit]
draws = 60
warmup = 20
progress = false
exogenous = ["HOUST"]
[structural.Housing]
identification = "exogenous"
path = 0.1
horizon = 8
ranking = 4
"""
LAST = """
[judgement]
GDPC1 = [0.5, 0.4, 0.3]
"""
THIS = """
[judgement]
UNRATE = { 2019Q4 = 0.2 }
reason = "=A <b>strike</b>."
[report]
previous = "last"
[scenarios.Cuts]
conditions = { FEDFUNDS = [1.5, 1.0] }
[connectedness]
[granger.Rates]
causes = "FEDFUNDS"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("round")
    write_download(folder / "download.csv")
    for name, end, more in (("last", "2018Q4", LAST), ("this", "2019Q2", THIS)):
        (folder / f"{name}.toml").write_text(DATA.format(end) + more)
        result = invoke("run", folder / f"{name}.toml", "--out", folder / name)
        assert result.exit_code == 0, result.output
        (folder / f"{name}.txt").write_text(" ".join(result.output.split()))
    return folder


def test_questions_about_shocks_get_the_policy_model_and_are_told_so(folder):
    assert bv.load(folder / "this" / "fit.nc").model.prior.by_persistence
    for told in (folder / "this.txt", folder / "this" / "report.html"):
        assert "from the model for policy questions" in told.read_text(encoding="utf-8")


def test_the_files_are_what_python_gives(folder):
    last, this = (bv.load(folder / name / "fit.nc") for name in ("last", "this"))
    was = last.forecast(8).adjust({"GDPC1": [0.5, 0.4, 0.3]}, "annualised")
    now = this.forecast(10).adjust({"UNRATE": [np.nan, 0.2]}, "levels")

    def table(name):
        return pd.read_csv(folder / "this" / f"{name}.csv")

    expected = bv.compare(was, now).to_frame()
    found = table("changes").merge(expected, on=["variable", "date"], suffixes=("", "_own"))
    assert len(found) == len(expected) == 4 * 12
    np.testing.assert_allclose(found[list(PARTS)], found[[f"{x}_own" for x in PARTS]], atol=1e-6)
    outlook = table("outlook").query("variable == 'UNRATE' and period == '2019Q4'")
    assert outlook["q50"].iloc[0] - outlook["model_q50"].iloc[0] == pytest.approx(0.2)
    assert table("connectedness")["value"][0] == pytest.approx(this.connectedness(10).total)
    np.testing.assert_allclose(
        table("granger")["probability"], this.granger("FEDFUNDS")["probability"]
    )
    responses = this.exogenous_responses(8, path=0.1, units="levels").to_frame()
    np.testing.assert_allclose(table("structural_responses")["q50"], responses["q50"], 1e-6)


def test_the_page_and_the_workbook_have_it_all(folder):
    page = (folder / "this" / "report.html").read_text(encoding="utf-8")
    assert "=A &lt;b&gt;strike" in page and "Not computed" not in page and "(+0.2" in page
    book = openpyxl.load_workbook(folder / "this" / "forecast.xlsx")
    assert {"Since the last round", "Connectedness", "Granger", "Housing"} <= {*book.sheetnames}
    figures = [{row[2] for row in book[name].values} for name in ("Outlook", "Cuts")]
    assert {"model", "difference"} <= figures[0]
    assert {"16th percentile", "baseline", "difference"} <= figures[1]


def test_an_update_keeps_the_judgement_that_is_still_open(folder):
    assert invoke("update", folder / "last", "--end", "2019Q1").exit_code == 0
    page = (folder / "last" / "updates" / "001" / "report.html").read_text(encoding="utf-8")
    assert "rate): 0.4 in 2019Q2, 0.3 in 2019Q3." in page


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("judgement.GDP=[1]", "GDPC1"),
        ("judgement.units=miles", "miles"),
        ("report.previous=nowhere", "holds no fit.nc"),
        ("connectedness.horizon=0", "[connectedness]"),
        ("granger.Rates.effects=FEDFUNDS", "other series than the causes"),
        ("structural.Housing.shocks=GDPC1", "HOUST"),
    ],
)
def test_mistakes_are_refused_before_sampling(folder, setting, words):
    result = invoke("run", folder / "this.toml", "--out", folder / "none", "--set", setting)
    assert result.exit_code == 2 and words in result.output and not (folder / "none").exists()


def test_the_last_round_is_never_overwritten(folder):
    result = invoke("run", folder / "this.toml", "--out", folder / "last", "--overwrite")
    assert result.exit_code == 2 and "holds the last round" in result.output


def test_a_scenario_that_moves_nothing_says_how_to_get_the_other_model():
    data = panel(120).assign(rate=np.random.default_rng(3).normal(size=120))
    fit = quick_fit(bv.VAR(1, bv.DirichletLaplace(0.1), bv.FactorSV(0)), data, draws=300)
    printed = [
        " ".join(str(fit.briefing(scenarios={"Up": path})).split())
        for path in ({"rate": [2.0]}, {"gdp": [9.0]})
    ]
    assert ["model.purpose=policy" in x for x in printed] == [True, False]
