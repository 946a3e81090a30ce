"""The stored examples of a format: a fit of each family, unfinished runs and a backtest folder.

`python -m tests.promises.stored FOLDER` writes them with the bvarjax that is imported. FOLDER must
hold `data.csv`.
"""

import contextlib
import json
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.cli import app

RUN = {"draws": 6, "warmup": 4, "path_thin": 2, "progress": False}
KRONECKER = bv.Kronecker(tails="student", serial="ma")
FITS = {
    "gaps": (bv.VAR(1, bv.DirichletLaplace(0.5), bv.FactorSV(1)), {}),
    "cholesky": (bv.VAR(1, bv.Horseshoe(), bv.CholeskySV()), {}),
    "ssvs": (bv.VAR(1, bv.SSVS(), bv.Constant()), {"sampler": "block"}),
    "minnesota": (bv.VAR(1, bv.Minnesota(), bv.Constant(fixed=True)), {}),
    "variational": (bv.VAR(1, bv.Minnesota(), bv.Constant()), {"method": "variational"}),
    "natural": (bv.VAR(1, bv.NaturalConjugate()), {}),
    "hierarchical": (bv.VAR(1, bv.Hierarchical(own_mean=0)), {}),
    "kronecker": (bv.VAR(1, bv.NaturalConjugate(), KRONECKER), {}),
    "subspace": (bv.VAR(1, bv.Subspace("Minn0", omega=[0.2, 0.6], theta=[0.1, 0.5])), {}),
    "asymmetric": (bv.VAR(1, bv.AsymmetricConjugate(0.1, 0.01)), {}),
    "favar": (bv.FAVAR("gdp", 1, 1, bv.NaturalConjugate()), {}),
}
# These were also stopped after half their draws.
UNFINISHED = ["gaps", "cholesky", "kronecker", "natural"]


def data_in(folder, name=None):
    data = bv.read(folder / "data.csv")
    if name == "gaps":
        data.iloc[10, 1] = data.iloc[-1, 0] = np.nan
    return data


def totals(fit):
    found = {name: float(values.sum()) for name, values in fit.posterior.items()}
    return found | {"forecast": float(fit.forecast(2).draws.sum())}


def backtest_in(folder, origins):
    models = {name: FITS[name][0] for name in ("natural", "cholesky")}
    options = {"draws": 6, "warmup": 4, "warm_warmup": 2, "progress": False}
    result = bv.backtest(models, data_in(folder), "1999Q3", (1, 2), folder=origins, **options)
    return result.log_score().to_numpy().ravel().tolist()


def stop_early(run):
    """Ask a run of three draws for three more, and stop it before it has any."""
    stopped = mock.patch("bvarjax.VAR.engine", lambda *_: mock.Mock(side_effect=KeyboardInterrupt))
    with stopped, contextlib.suppress(KeyboardInterrupt):
        bv.extend(run, 3)
    for path in [*run.glob("*.earlier.npz"), *run.glob("*.lock")]:
        path.unlink()


def write(folder):
    expected = {"backtest": backtest_in(folder, folder / "backtest")}
    for name, (model, options) in FITS.items():
        fit = model.fit(data_in(folder, name), **RUN, **options)
        fit.save(folder / "fits" / f"{name}.nc")
        expected[name] = totals(fit)
        if name in UNFINISHED:
            model.fit(
                data_in(folder, name), **RUN | {"draws": 3}, folder=folder / "unfinished" / name
            )
            stop_early(folder / "unfinished" / name)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    command = ["run", folder / "data.csv", "--out", folder / "out", "--prior", "NaturalConjugate"]
    assert not CliRunner().invoke(app, [*map(str, command), "--draws", "3"]).exit_code
    stop_early(folder / "out" / "run")
    shutil.move(folder / "out" / "run", folder / "command" / "run")
    shutil.rmtree(folder / "out")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
