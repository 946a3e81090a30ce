"""The command takes what was applied to a series from flags and configs, and shows right growth."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.briefing.chapters import open_periods
from bvarjax.cli import app
from tests.support import quick_fit

LEVELS = bv.datasets.us_quarterly(transform=False).loc["1990":"2019Q4"]
FILE = pd.DataFrame(
    {
        "US.y": np.log(LEVELS["GDPC1"]),
        "US.Dp": 100 * np.log(LEVELS["CPIAUCSL"]).diff(),
        "US.du": LEVELS["UNRATE"].diff(),
    }
)[1:]
QUICK = ["--prior", "Flat", "--covariance", "Constant", "--draws", "50", "--no-progress"]
FLAGS = ["--applied", "*.y=log", "--applied", "US.Dp=log-diff", "--scale", "US.Dp=100"]
FLAGS += ["--applied", "US.du=diff", "--unit", "US.du=%", "--title", "US.y=US output"]
CONFIG = """
data.path = "us.csv"
series.US.y = { applied = "log", title = "US output" }
series."US.Dp" = { applied = "log-diff", scale = 100 }
[series."US.du"]
applied = "diff"
unit = "%"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FILE.to_csv("us.csv")
    (tmp_path / "run.toml").write_text(CONFIG)


def invoke(*words):
    result = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_flags_and_a_config_say_the_same():
    shown = invoke("inspect", "us.csv", *FLAGS)
    assert shown == invoke("inspect", "run.toml")
    assert "log-diff x 100" in shown and "US output" in shown
    assert "a logarithm?" in invoke("inspect", "us.csv")


def test_the_report_and_its_update_show_the_growth_that_was_published():
    growth = 100 * ((LEVELS / LEVELS.shift()) ** 4 - 1)
    invoke("run", "run.toml", "--out", "out", "--end", "2019Q3", "--units", "annualised", *QUICK)
    shown = invoke("update", "out", "--series", "US.Dp", "--period", "2019Q4")
    row = next(line for line in shown.splitlines() if line.startswith("US output"))
    assert row.split()[2] == f"{growth['GDPC1'].iloc[-1]:.1f}"
    path = pd.read_csv("out/updates/001/nowcast_path.csv")
    assert path["nowcast"].iloc[-1] == pytest.approx(growth["CPIAUCSL"].iloc[-1])
    news = pd.read_csv("out/updates/001/news.csv").set_index("series")
    assert news.loc["US.Dp", "value"] == pytest.approx(FILE["US.Dp"].iloc[-1])

    assert "Nothing is new" in invoke("update", "out", "--series", "US.Dp", "--period", "2019Q4")
    for number, name in [(2, "US.y"), (3, "US.du")]:
        invoke("update", "out", "--series", name, "--period", "2019Q4")
        path = pd.read_csv(f"out/updates/00{number}/nowcast_path.csv")
        expected = growth["GDPC1"] if name == "US.y" else FILE[name]
        assert path["nowcast"].iloc[-1] == pytest.approx(expected.iloc[-1])
        assert path["release"].nunique() == 1


@pytest.mark.slow
def test_where_nobody_said_the_report_says_so_and_shows_the_series_as_given():
    shown = " ".join(invoke("run", "us.csv", "--out", "out", *QUICK).split())
    assert "look like logarithms: US.y" in shown and "--applied" in shown
    assert "%" not in "".join(pd.read_csv("out/outlook.csv")["unit"])


@pytest.mark.slow
def test_the_recommended_model_takes_ssvs_as_its_prior():
    invoke("run", "us.csv", "--out", "out", "--prior", "SSVS", "--draws", "20", "--warmup", "20")
    chances = bv.load("out/fit.nc").inclusion_probabilities
    assert list(chances.columns[:4]) == ["US.y.L1", "US.Dp.L1", "US.du.L1", "US.y.L2"]


@pytest.mark.slow
def test_names_that_the_terminal_cannot_show_are_no_error():
    FILE.rename(columns={"US.y": "产量"}).to_csv("us.csv")
    command = [sys.executable, "-m", "bvarjax", "run", "us.csv", "--out", "out", *QUICK]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert done.returncode == 0 and rb"\u4ea7" in done.stdout, done.stderr
    assert "产量" in set(pd.read_csv("out/forecast.csv")["variable"])


def test_a_level_that_is_published_is_not_awaited_though_its_change_is_unknown():
    data = bv.datasets.us_monthly()[["CPIAUCSL", "INDPRO"]]["2015":"2025-12"]
    table = open_periods._releases(quick_fit(bv.VAR(1, bv.Flat()), data))
    assert table.rows[0].cells == ["2025-12", "missing", "in", "in"]
