"""What users stored with a release opens whole, and goes on."""

import json
import shutil

import chex
import pandas as pd
import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.backtesting.tasks import Task
from bvarjax.cli import app
from tests.promises.stored import FITS, UNFINISHED, backtest_in, totals
from tests.support import FIXTURES, arrays_of

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
FOLDER = FIXTURES / "format_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_same_draws(fit, name):
    """Another processor rounds differently, and ten sweeps amplify that a little."""
    stored = bv.load(FOLDER / "fits" / f"{name}.nc").posterior
    found = fit.posterior.isel(draw=slice(6), path_draw=slice(3))
    chex.assert_trees_all_close(arrays_of(found), arrays_of(stored), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_of_each_family_opens_and_forecasts_as_it_did(name):
    fit = bv.load(FOLDER / "fits" / f"{name}.nc")
    assert totals(fit) == pytest.approx(EXPECTED[name], rel=1e-9)
    assert fit.model.prior == FITS[name][0].prior and "1999Q4" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_resumes_and_extends(name, tmp_path):
    run = shutil.copytree(FOLDER / "unfinished" / name, tmp_path / "run")
    assert bv.load(run).interrupted
    assert_same_draws(bv.resume(run, progress=False), name)
    extended = bv.extend(run, 2, progress=False)
    assert extended.settings.draws == 8
    assert_same_draws(extended, name)


def test_an_unfinished_command_resumes(tmp_path):
    out = shutil.copytree(FOLDER / "command", tmp_path / "out")
    assert CliRunner().invoke(app, ["resume", str(out)], catch_exceptions=False).exit_code == 0
    assert bv.load(out / "fit.nc").settings.draws == 6
    assert len(pd.read_csv(out / "forecast.csv")) == 3 * 8


def test_a_backtest_folder_is_taken_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(Task, "run", lambda *_: pytest.fail("an origin was fitted again"))
    origins = shutil.copytree(FOLDER / "backtest", tmp_path / "origins")
    assert backtest_in(FOLDER, origins) == pytest.approx(EXPECTED["backtest"], rel=1e-9)


def test_a_stored_fit_with_levels_and_aggregates_opens_whole():
    fit = bv.load(FIXTURES / "format_2" / "mixed.nc")
    figures = fit.sample.aggregates["GDPC1"].figures
    assert figures.equals(bv.datasets.us_quarterly().GDPC1.loc["2012":"2019Q3"])
    levels = fit.forecast(3).to_units("levels")
    assert levels.history.INDPRO.iloc[-1] == bv.datasets.us_monthly(False).INDPRO["2019-11"]
    assert list(levels.quarterly("GDPC1")["quarter"].values) == ["2019Q4"]


def test_a_stored_fit_with_declared_series_opens_whole():
    fit = bv.load(FIXTURES / "format_3" / "declared.nc")
    shown = fit.forecast(2).to_units("published")
    growth = 100 * ((gdp := bv.datasets.us_quarterly(False)["GDPC1"]) / gdp.shift()) ** 4 - 100
    assert shown.history["y"].iloc[-1] == pytest.approx(growth["2019Q4"])
    assert (shown.title("y"), shown.units["p"]) == ("Output", "annualised")
    assert fit.sample.source.scales == {"y": 1, "p": 100}


def invoke(*words):
    result = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.slow
def test_a_results_folder_of_format_2_takes_an_update_and_more_draws(tmp_path):
    out = shutil.copytree(FIXTURES / "format_2" / "results", tmp_path / "out")
    newer = bv.read(FIXTURES / "format_2" / "data.csv")
    newer.loc[newer.index[-1] + 1] = newer.iloc[-1] * 1.01
    newer.to_csv(tmp_path / "newer.csv")
    invoke("update", out, tmp_path / "newer.csv")
    assert str(bv.load(out / "updates" / "002" / "fit.nc").sample.history.index[-1]) == "2000Q1"
    invoke("extend", out, "--draws", 2, "--no-progress")
    assert bv.load(out / "fit.nc").settings.draws == 8
    assert len(pd.read_csv(out / "forecast.csv")) == 3 * 4


def test_a_backtest_folder_of_format_2_is_scored_again_with_no_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(Task, "run", lambda *_: pytest.fail("an origin was fitted again"))
    stored = FIXTURES / "format_2" / "backtest"
    out = shutil.copytree(stored, tmp_path / "out")
    invoke("backtest", stored.with_suffix(".toml"), "--out", out, "--overwrite")
    pd.testing.assert_frame_equal(*(pd.read_csv(x / "scores.csv") for x in (out, stored)))
