"""`bvarjax run`, and the installed wheel."""

import os
import subprocess
import sys
import zipfile
from functools import partial

import pandas as pd
import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.cli.commands import app
from bvarjax.cli.config import load_config, load_data
from bvarjax.cli.model_section import build_model
from tests.support import ROOT, panel

SHORT = ["--draws", "20", "--warmup", "10", "--no-progress"]


def run(*arguments):
    return CliRunner().invoke(app, ["run", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def csv(tmp_path):
    panel().to_csv(tmp_path / "data.csv")
    return tmp_path / "data.csv"


@pytest.mark.slow
def test_a_data_file_and_a_config_give_the_same_results(csv, tmp_path):
    options = ["--lags", 2, "--set", "model.prior.a=0.5", "--horizon", 3, *SHORT]
    result = run(csv, "--out", tmp_path / "a", *options)
    assert result.exit_code == 0 and "3 series, 1990Q1 to 2004Q4" in result.stdout
    (tmp_path / "run.toml").write_text(
        '[data]\npath = "data.csv"\n[model]\nlags = 2\nprior.a = 0.5\n'
        "[fit]\ndraws = 20\nwarmup = 10\n[forecast]\nhorizon = 3\n"
    )
    assert run(tmp_path / "run.toml", "--out", tmp_path / "b").exit_code == 0
    first, second = (pd.read_csv(tmp_path / out / "forecast.csv") for out in "ab")
    pd.testing.assert_frame_equal(first, second)
    fit = bv.load(tmp_path / "a" / "fit.nc")
    usual = bv.recommended(panel())
    assert fit.model == usual.with_values({"lags": 2, "prior": usual.prior.with_values({"a": 0.5})})
    expected = fit.forecast(8).to_frame().query("horizon <= 3")  # The report covers two years.
    pd.testing.assert_frame_equal(first, expected.reset_index(drop=True))
    assert (tmp_path / "a" / "fan_charts_01.png").read_bytes().startswith(b"\x89PNG")

    again = run(csv, "--out", tmp_path / "a", *options)
    assert again.exit_code == 2 and "--overwrite" in again.stderr
    assert run(csv, "--out", tmp_path / "a", "--overwrite", *options).exit_code == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fit]\ndrwas = 5", "Unknown [fit] key 'drwas'. Did you mean 'draws'?"),
        ("[modle]\nlags = 5", "'modle'. Did you mean 'model'?"),
        ("[model.covariance]\nfactor = 1", "Unknown FactorSV key 'factor'"),
        ('[model]\nprior = "Dirichlet"', "Did you mean 'DirichletLaplace'?"),
        ('[model]\nlags = "two"', "lags='two'"),
        ("[fit]\nchains = 0", "chains=0"),
        ("[forecast]\nhorizon = -1", "horizon=-1"),
        ('[forecast]\nplot = ["gpd"]', "Unknown series 'gpd'"),
        ("[fit\n", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_config_gives_one_message(csv, tmp_path, text, message):
    (tmp_path / "run.toml").write_text('[data]\npath = "data.csv"\n' + text)
    result = run(tmp_path / "run.toml", "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr
    assert result.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (panel().assign(cpi=1), "'cpi'"),
        (panel().assign(cpi=[float("inf"), *range(59)]), "'cpi'"),
        (panel().assign(cpi=["5 kg", *range(59)]), "'cpi'"),
        (panel().iloc[:4], "Too few rows"),
    ],
)
def test_a_mistake_in_the_data_gives_one_message(tmp_path, data, message):
    data.to_csv(tmp_path / "bad.csv")
    result = run(tmp_path / "bad.csv", "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.toml")), ids=lambda p: p.stem)
def test_every_config_describes_a_model(path, csv):
    config = load_config(path, {"data.path": csv})
    for table in [config.model | each for each in config.models.values()] or [config.model]:
        assert build_model(table).lags == table.get("lags", 1)
        if table:  # The papers' models must gain nothing from the recommended one.
            assert build_model(table, partial(bv.recommended, panel())) == build_model(table)


@pytest.mark.slow
def test_the_papers_config(real_data, tmp_path):
    result = run(ROOT / "configs" / "kastner_huber.toml", "--out", tmp_path, *SHORT)
    assert "215 series, 1959Q3 to 2015Q2" in result.stdout


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = "import bvarjax.cli, bvarjax as bv; print(bv.__file__, bv.datasets.us_quarterly().shape)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert printed.decode().startswith(str(tmp_path / "site")) and b"113)" in printed


def test_the_report_is_one_page_that_escapes_names(tmp_path):
    panel().set_axis(["<script>alert(1)</script>", "a&b", "$x$"], axis=1).to_csv(tmp_path / "d.csv")
    options = ["--prior", "NaturalConjugate", "--set", 'forecast.conditions={"a&b" = 7}', *SHORT]
    assert run(tmp_path / "d.csv", "--out", tmp_path, *options).exit_code == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<script") == 1 and "&lt;script&gt;" in page and "a&amp;b" in page
    assert page.count("<img") == page.count('src="data:image/png') == 2 and "http:" not in page
    assert (pd.read_csv(tmp_path / "forecast.csv").query("variable == 'a&b'").q05 == 7).all()


@pytest.mark.parametrize(
    "mistake",
    [
        ["--draws", 2 * 10**9],
        ["--prior", "Subspace", "--set", "model.prior.focus=['NOPE']"],
        ["--set", "forecast.condition_sd={gdp=0.1}"],
    ],
)
def test_a_refused_overwrite_keeps_the_earlier_run(csv, tmp_path, mistake):
    out, exact = tmp_path / "out", ["--prior", "NaturalConjugate", *SHORT]
    bv.VAR(1, bv.NaturalConjugate()).fit(panel(), 20, progress=False, folder=out / "run")
    (out / "run" / "plan.json").write_text("{}")
    before = {x.name: x.read_bytes() for x in (out / "run").iterdir() if x.suffix != ".lock"}
    assert run(csv, "--out", out, "--overwrite", *exact, *mistake).exit_code == 2
    after = {x.name: x.read_bytes() for x in (out / "run").iterdir() if x.suffix != ".lock"}
    assert after == before


def test_a_config_takes_steady_states_and_a_foreign_block(csv, tmp_path):
    (tmp_path / "run.toml").write_text(
        '[data]\npath = "data.csv"\n[model]\nforeign = ["gdp"]\n'
        "[model.means]\nintervals = { cpi = [1.5, 2.5] }\n"
    )
    usual = bv.recommended(panel())
    model = build_model(
        load_config(tmp_path / "run.toml", {}).model, partial(bv.recommended, panel())
    )
    assert (model.means, model.foreign) == (bv.SteadyState({"cpi": (1.5, 2.5)}), ("gdp",))
    assert (model.prior, model.covariance) == (usual.prior, usual.covariance)


def test_a_config_can_exclude_series(csv):
    assert list(load_data({"path": csv, "exclude": ["rate"]})) == list(panel().drop(columns="rate"))
    with pytest.raises(bv.InputError, match="rote"):
        load_data({"path": csv, "exclude": ["rote"]})
