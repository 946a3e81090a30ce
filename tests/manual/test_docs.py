"""Run the Python examples of the README, the docs and the notebooks, with short chains."""

import json
import re
import shlex
import warnings

import pytest
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.cli.commands import app
from tests.support import ROOT

FULL_FIT = bv.VAR.fit
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch, tmp_path):
    def fit(self, data, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bv.ConvergenceWarning)
            short = {"draws": 20, "warmup": 20, "progress": False}
            if options.get("until"):
                short["max_seconds"] = 1e-6
            return FULL_FIT(self, data, **(options | short))

    monkeypatch.setattr(bv.VAR, "fit", fit)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert "bv" in names


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path):
    names = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), path.name, "exec"), names)
        if "parameters" in cell["metadata"].get("tags", []):
            names |= {"SERIES": 5, "START": "2017Q1", "WITH_VOLATILITY": False, "LAGS": 2}
    assert "fit" in names or "result" in names


def test_the_outside_priors_two_samplers_agree():
    names = {}
    exec(blocks(ROOT / "docs" / "new-prior.md", "python")[0], names)
    fast, block = (
        FULL_FIT(
            names["fit"].model, names["data"], 6000, 200, progress=False, sampler=sampler
        ).posterior["coefficients"]
        for sampler in ("fast", "block")
    )
    sd = block.std(("chain", "draw"))
    assert (abs((fast - block).mean(("chain", "draw"))) < 0.15 * sd).all()
    assert (abs(fast.std(("chain", "draw")) / sd - 1) < 0.1).all()


@pytest.mark.slow
def test_the_cluster_script(monkeypatch):
    """As the only process. `devices/test_hosts.py` runs two."""
    monkeypatch.setattr("jax.distributed.initialize", lambda: None)
    exec(blocks(ROOT / "docs" / "devices.md", "py")[0], {})
    assert bv.load("us.nc").settings.chains == 16


def test_command_line_examples(tmp_path):
    page = ROOT / "docs" / "command-line.md"
    bv.datasets.us_quarterly()[["GDPC1", "CPIAUCSL", "FEDFUNDS"]].to_csv("us.csv")
    (tmp_path / "run.toml").write_text(blocks(page, "toml")[0])
    for line in blocks(page, "sh")[0].splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
