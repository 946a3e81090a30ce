"""The commands lose no file of a user's, and leave one whole set of results."""

import errno
import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.backtesting import scorecard
from bvarjax.backtesting.tasks import Task
from bvarjax.briefing.briefing import Chapter
from bvarjax.briefing.unrecorded import results_in
from bvarjax.cli import app, job, update_job
from bvarjax.core.files import atomic
from bvarjax.core.folder import RECORD
from bvarjax.runtime.stores.store import Store
from tests.support import FIXTURES

STORED = FIXTURES / "format_2"
RUN = ["run", STORED / "data.csv", "--lags", 1, "--prior", "NaturalConjugate", "--draws", 20]
BACKTEST = ["backtest", STORED / "backtest.toml", "--no-progress"]
MINE = [
    *("fan_charts_2.png", "fan_charts_02.png", "annual_forecast.csv", "grid.png", "nowcast.csv"),
    *("run/stage.txt", "run/my.data.bin", "run/notes.0.bin", "run/replaced/a.txt"),
    *("run/stage.thinned/a.bin", "updates/2024/a.txt"),
]


def invoke(*words):
    return CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)


def plant(out, names):
    for name in names:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text("mine")


def mine(out):
    files = (x for x in out.rglob("*") if x.is_file() and x.read_bytes() == b"mine")
    return {x.relative_to(out).as_posix() for x in files}


def visible(out):
    return {x.name for x in out.glob("[!.]*") if x.is_file()} - {RECORD}


@pytest.fixture(autouse=True)
def brief_results(monkeypatch):
    """The plots take most of a command's time, and any few files make a set."""

    def assemble(fit, agenda, *_, **__):
        return bv.Briefing(
            "", "", [Chapter(files={"fit.nc": fit.save, "run_plan.json": agenda.save})]
        )

    for module in (job, update_job):
        monkeypatch.setattr(module, "assemble", assemble)


@pytest.fixture
def results(tmp_path):
    return shutil.copytree(STORED / "results", tmp_path / "out")


@pytest.fixture
def scores(tmp_path, monkeypatch):
    monkeypatch.setattr(Task, "run", lambda *_: pytest.fail("an origin was fitted again"))
    return shutil.copytree(STORED / "backtest", tmp_path / "out")


@pytest.mark.parametrize("name", ["results", "backtest"])
def test_all_files_of_a_folder_with_no_record_are_known(name, tmp_path):
    out = shutil.copytree(STORED / name, tmp_path / "out")
    ours = visible(out)
    plant(out, [*MINE, "relative_scores.csv", "pool_weights.png", "structural_shocks.csv"])
    assert set(results_in(out)) == ours


def test_a_users_files_outlive_every_command(tmp_path):
    plant(tmp_path, MINE[5:])
    assert invoke(*RUN, "--out", tmp_path).exit_code == 0
    plant(tmp_path, MINE)
    assert invoke("extend", tmp_path, "--draws", 2).exit_code == 0
    assert invoke(*RUN, "--out", tmp_path, "--overwrite", "--chains", 1).exit_code == 0
    assert mine(tmp_path) == set(MINE) and not list(tmp_path.glob("run/*.1.*"))


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_folder_with_no_record_loses_its_old_results_and_no_more(results, overwrite):
    plant(results, MINE)
    (results / ".0123abcd.fit.nc").write_text("cut short")
    again = [*RUN, "--chains", 1, "--overwrite", "--out"] if overwrite else ["extend", "--draws", 2]
    result = invoke(*again, results)
    assert result.exit_code == 0 and "in the way" not in result.output
    assert mine(results) == set(MINE) and not list(results.glob(".*.nc"))
    assert visible(results) == {"fit.nc", "run_plan.json", "report.html", *MINE[:5]}
    assert bool(list(results.glob("run/*.1.*"))) != overwrite


def test_an_update_passes_over_a_users_numbered_folder(results, tmp_path):
    plant(results, ["updates/2024/a.txt", "updates/002/a.txt"])
    newer = bv.read(STORED / "data.csv")
    newer.loc[newer.index[-1] + 1] = newer.iloc[-1] * 1.01
    newer.to_csv(tmp_path / "newer.csv")
    assert invoke("update", results, tmp_path / "newer.csv").exit_code == 0
    assert "fit.nc" in json.loads((results / "updates/003" / RECORD).read_text())["files"]


def test_a_users_file_in_the_way_is_refused_or_kept(tmp_path):
    plant(tmp_path, ["fit.nc", "run/plan.json"])
    assert "--overwrite" in invoke(*RUN, "--out", tmp_path).stderr
    assert "fit.nc is now fit.kept.nc" in invoke(*RUN, "--out", tmp_path, "--overwrite").stderr
    assert mine(tmp_path) == {"fit.kept.nc", "run/plan.kept.json"}


def test_a_second_command_is_refused_and_the_first_finishes(tmp_path, monkeypatch):
    refusals, write = [], job.write_run

    def with_rivals(*given):
        for rival in ([*RUN, "--overwrite", "--out"], ["resume"], [*BACKTEST, "--out"]):
            refusals.append(invoke(*rival, tmp_path).stderr)
        return write(*given)

    monkeypatch.setattr(job, "write_run", with_rivals)
    assert invoke(*RUN, "--out", tmp_path).exit_code == 0
    assert [x.startswith("Error: Another process is running") for x in refusals] == [True] * 3
    assert bv.load(tmp_path / "fit.nc").settings.draws == 20


def test_a_full_disk_keeps_the_old_results_and_says_how_to_go_on(results, monkeypatch):
    def full(_, out):
        with atomic(out / "fit.nc", overwrite=False):
            raise OSError(errno.ENOSPC, "full")

    before = {name: (results / name).read_bytes() for name in visible(results)}
    with monkeypatch.context() as patch:
        patch.setattr(bv.Briefing, "_write", full)
        result = invoke(*RUN, "--out", results, "--overwrite")
    assert result.exit_code == 2 and not result.stdout
    assert f"{results / 'fit.nc'}: No space" in result.stderr
    assert f"`bvarjax resume {results}` goes on without sampling" in result.stderr
    assert before == {name: (results / name).read_bytes() for name in visible(results)}
    monkeypatch.setattr(Store, "write", lambda *_: pytest.fail("it sampled again"))
    assert invoke("resume", results).exit_code == 0
    assert bv.load(results / "fit.nc").settings.draws == 20


def test_the_results_are_written_before_anything_is_printed(results, monkeypatch):
    def say(text):
        raise UnicodeEncodeError("charmap", text, 0, 1, "no such letter")

    monkeypatch.setattr("typer.echo", say)
    with pytest.raises(UnicodeEncodeError):
        invoke("extend", results, "--draws", 2, "--no-progress")
    assert bv.load(results / "fit.nc").settings.draws == 8


def test_a_backtest_that_is_killed_among_its_files_goes_on(scores, monkeypatch):
    whole, replace = visible(scores), Path.replace
    for name in ("log_scores.png", "report.html"):  # As a release with no record left it.
        (scores / name).unlink()
    plant(scores, ["relative_scores.csv"])
    monkeypatch.setattr(scorecard, "png", lambda _: b"chart")

    def killed(path, target):
        replace(path, target)
        if target == scores / "scores.csv":
            raise SystemExit(137)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", killed)
        assert invoke(*BACKTEST, "--out", scores).exit_code == 137
    assert invoke(*BACKTEST, "--out", scores).exit_code == 0
    assert visible(scores) == whole | mine(scores) and mine(scores) == {"relative_scores.csv"}
    assert "--overwrite" in invoke(*BACKTEST, "--out", scores).stderr
