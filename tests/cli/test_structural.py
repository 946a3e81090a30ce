"""Structural analysis from a config, against the same calls in Python."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bvarjax as bv
from tests.cli.test_report import invoke
from tests.manual.test_docs import write_download

NAME = "=Volcker <b>"
CONFIG = f"""
[data]
path = "download.csv"
columns = ["GDPC1", "CPIAUCSL", "FEDFUNDS", "GS10"]
start = "1975Q1"
end = "2007Q4"
[model]
name = "VAR"
lags = 2
prior = "Flat"
[fit]
draws = 100
progress = false
[structural."{NAME}"]
signs.policy = {{ FEDFUNDS = "+", CPIAUCSL = ["-", "0..1"] }}
narrative = [
    {{ shock = "policy", period = "1979Q4" }},
    {{ shock = "policy", series = "FEDFUNDS", period = "1979Q4", role = "most" }},
]
bounds = [{{ shock = "policy", quantity = "GDPC1", price = "FEDFUNDS", high = 0.001 }}]
scale = {{ FEDFUNDS = 0.25 }}
horizon = 8
[structural.Weak]
instrument = "GS10"
instrument_start = "2005Q1"
target = "GDPC1"
series = ["GDPC1"]
names = {{ GDPC1 = "growth" }}
[structural.Impossible]
signs.a = {{ GDPC1 = "+" }}
narrative = [{{ shock = "a", period = "1980Q1" }}, {{ shock = "a", period = "1980Q1", sign = "-" }}]
method = "reject"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("structural")
    write_download(folder / "download.csv")
    (folder / "run.toml").write_text(CONFIG)
    return folder


@pytest.fixture(scope="module")
def out(folder):
    result = invoke("run", folder / "run.toml", "--out", folder / "out")
    assert result.exit_code == 0 and "lowers Consumer prices at horizons 0, 1" in result.output
    return folder / "out"


def test_the_tables_are_those_of_the_python_calls(out):
    fit = bv.load(out / "fit.nc")
    assert list(fit.data) == ["GDPC1", "CPIAUCSL", "FEDFUNDS"]
    scheme = bv.SignRestrictions(
        {"policy": {"FEDFUNDS": "+", "CPIAUCSL": ("-", [0, 1])}},
        narrative=[
            bv.ShockSign("policy", "1979Q4"),
            bv.Contribution("policy", "FEDFUNDS", "1979Q4", "most"),
        ],
        bounds=bv.Elasticity("policy", "GDPC1", "FEDFUNDS", high=0.001),
        units="levels",
    )
    for part, result in {
        "responses": fit.irf(8, scheme, units="levels", scale={"FEDFUNDS": 0.25}),
        "shares": fit.variance_decomposition(8, scheme, units="levels"),
        "history": fit.historical_decomposition(scheme, units="published"),
    }.items():
        table = pd.read_csv(out / f"structural_{part}.csv")
        own = table[table["analysis"].str.contains("Volcker")]
        np.testing.assert_allclose(own["q50"], result.to_frame()["q50"], rtol=1e-5, atol=1e-9)
    shocks = pd.read_csv(out / "structural_shocks.csv").query("shock == 'policy'")
    assert shocks.set_index("time").loc["1979Q4", "q05"] > 0


def test_the_page_names_its_assumptions_and_its_troubles(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    for words in [
        "Shocks: =Volcker &lt;b&gt;",
        "In 1979Q4, policy was positive.",
        "% of its level",
        "Responses to growth",
        "Use with care. The instrument is weak",
        "over 12 periods from 2005Q1 to 2007Q4",
        "Not computed. None of",
    ]:
        assert words in page


def test_the_workbook_has_a_history_that_adds_up(out):
    book = openpyxl.load_workbook(out / "forecast.xlsx")
    assert book[NAME]["A1"].data_type == "s"
    assert book[f"{NAME} shares"]["F2"].number_format == "General"
    head, first, *_ = book[f"{NAME} history"].values
    row = dict(zip(head, first, strict=True))
    assert (row["name"], row["unit"]) == ("Real GDP", "% change at an annual rate")
    levels = bv.datasets.us_quarterly(transform=False)["GDPC1"]
    growth = 100 * ((levels / levels.shift()) ** 4 - 1)[pd.Period(row["time"], "Q")]
    total = row["policy"] + row["other shocks"] + row["baseline"]
    assert [row["data"], total] == pytest.approx([growth] * 2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("Weak.order=['GDPC1']", "key for the identification 'instrument'"),
        ("Weak.target=GDP", "Did you mean 'GDPC1'"),
        ("Weak.instrument_start=2007Q2", "It covers 3"),
        ("New.identification=factors", "need a fit with FactorSV"),
        ("New.identification=instrument", "It needs `"),
        ("New.scale=2", "scale=2"),
        ("New.units=percent", "units='percent'"),
        ("Impossible.narrative=[{shock='a'}]", "lacks its `period`"),
        ("Impossible.narrative=[{shock='a', period='1950Q1'}]", "is not in the data"),
    ],
)
def test_mistakes_are_refused_before_sampling(folder, tmp_path, setting, message):
    flag = f"--set=structural.{setting}"
    result = invoke("run", folder / "run.toml", "--out", tmp_path / "out", flag)
    assert result.exit_code == 2 and message in result.stderr and "[structural." in result.stderr
    assert not (tmp_path / "out").exists()
