"""Streaming, checkpoints, resuming and extending."""

import errno
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from filelock import FileLock

import bvarjax as bv
from bvarjax.runtime.machine import threads
from bvarjax.runtime.stores.store import Store
from bvarjax.storage import fit_file as storage
from tests.support import FIXTURES, panel, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
MODEL = bv.VAR(2, bv.DirichletLaplace(0.5), bv.FactorSV(1))
DATA = panel(200).set_axis(["=1+1", "a/b", "<b>$x$"], axis=1)
OPTIONS = {"draws": 300, "warmup": 50, "thin": 2, "path_thin": 7}


def assert_same(fit, other):
    xr.testing.assert_identical(fit.posterior, other.posterior)
    assert fit.forecast(2).draws.equals(other.forecast(2).draws)


@pytest.mark.parametrize("model", [MODEL, bv.VAR(2, bv.NaturalConjugate())], ids=["gibbs", "exact"])
def test_a_streamed_and_extended_run_is_the_unbroken_one(model, tmp_path, monkeypatch):
    whole = quick_fit(model, DATA, **OPTIONS)
    first = quick_fit(model, DATA, **(OPTIONS | {"draws": 130}), folder=tmp_path / "run")
    assert not isinstance(first.posterior["coefficients"].variable._data, np.ndarray)
    extended = first.extend(170, progress=False)
    assert_same(extended, whole)
    assert_same(bv.load(tmp_path / "run"), whole)
    assert_same(bv.resume(tmp_path / "run"), whole)
    picked = {"chain": 1, "draw": slice(200, 3, -9), "equation": [2, 0], "regressor": 3}
    assert (
        extended.posterior["coefficients"]
        .isel(picked)
        .equals(whole.posterior["coefficients"].isel(picked))
    )

    monkeypatch.setattr(storage, "_BLOCK_BYTES", 10_000)
    extended.save(tmp_path / "fit.nc")
    assert_same(bv.load(tmp_path / "fit.nc"), whole)
    monkeypatch.setattr(storage, "available_bytes", lambda: 0)
    assert_same(bv.load(tmp_path / "fit.nc"), whole)


def test_a_folder_is_only_for_its_own_run(tmp_path):
    quick_fit(MODEL, DATA, folder=tmp_path)
    for model, data, options, message in [
        (MODEL, DATA, {}, "already holds a run"),
        (MODEL, DATA + 1e-9, {"resume": True}, "other data"),
        (bv.VAR(1), DATA, {"resume": True}, r"the model VAR\(lags=2"),
        (MODEL, DATA, {"resume": True, "seed": 1}, "seed=0"),
    ]:
        with pytest.raises(bv.InputError, match=message):
            quick_fit(model, data, folder=tmp_path, **options)
    with FileLock(tmp_path / "run.lock"), pytest.raises(bv.InputError, match="Another process"):
        bv.resume(tmp_path)
    assert quick_fit(MODEL, DATA, folder=tmp_path, resume=True, draws=70).settings.draws == 70

    quick_fit(MODEL, 2 * DATA, folder=tmp_path / "other")
    (tmp_path / "other" / "chain.0.npz").replace(tmp_path / "chain.0.npz")
    with pytest.raises(bv.InputError, match="belongs to other data"):
        bv.resume(tmp_path)


@pytest.mark.parametrize("name", ["chain.1.npz", "coefficients.1.bin"])
def test_a_truncated_file_is_named_and_the_earlier_checkpoint_works(name, tmp_path):
    quick_fit(MODEL, DATA, **(OPTIONS | {"draws": 100}), folder=tmp_path)
    bv.extend(tmp_path, 200, progress=False)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-500])
    with pytest.raises(bv.InputError, match=rf"{name} is .*cut short.* Delete chain.1.npz"):
        bv.resume(tmp_path)
    (tmp_path / "chain.1.npz").unlink()
    assert_same(bv.resume(tmp_path, progress=False), quick_fit(MODEL, DATA, **OPTIONS))


@pytest.mark.parametrize("failing", ["draws", "checkpoint"])
def test_a_full_disk_leaves_the_checkpoint_whole(failing, tmp_path, monkeypatch):
    before = quick_fit(MODEL, DATA, **(OPTIONS | {"draws": 100}), folder=tmp_path).posterior.load()

    def write_half(path, **arrays):
        path.write_bytes(b"PK half a checkpoint")
        raise OSError(errno.ENOSPC, "full")

    real_open = type(tmp_path).open

    def open_full(path, mode="r", *rest, **options):
        if path.name == "loadings.0.bin" and "+" in mode:
            raise OSError(errno.ENOSPC, "full")
        return real_open(path, mode, *rest, **options)

    with monkeypatch.context() as patch:
        patch.setattr(
            *(
                (np, "savez", write_half)
                if failing == "checkpoint"
                else (type(tmp_path), "open", open_full)
            )
        )
        with pytest.raises(bv.InputError, match=r"Cannot write .*: No space left"):
            bv.extend(tmp_path, 200, progress=False)
    assert not list(tmp_path.glob(".*"))
    kept = bv.load(tmp_path).posterior["coefficients"]
    assert kept[0, :100].equals(before["coefficients"][0])
    assert_same(bv.resume(tmp_path, progress=False), quick_fit(MODEL, DATA, **OPTIONS))


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    stores, real = [], Store.write
    monkeypatch.setattr(Store, "write", lambda self, *x: (real(self, *x), stores.append(self)))

    def interrupt(*_, **__):
        while not (stores and stores[0].kept[0] > 20):
            time.sleep(0.01)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(threads, "wait", interrupt)
        with pytest.warns(bv.ConvergenceWarning, match=r"stopped after \d+ of 200000 draws"):
            fit = MODEL.fit(DATA, draws=200_000, warmup=50, progress=False, path_thin=1000)
    assert fit.interrupted and 0 < fit.settings.draws < 200_000
    again = quick_fit(MODEL, DATA, draws=fit.settings.draws, warmup=50, chains=fit.settings.chains)
    assert fit.posterior["coefficients"].equals(again.posterior["coefficients"])


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_draws(tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    out, rng, kills, draws = tmp_path / "out", random.Random(0), 4, 3000
    start = [
        "run",
        tmp_path / "data.csv",
        "--out",
        out,
        "--lags",
        "2",
        "--draws",
        str(draws),
        "--thin",
        "3",
    ]
    start += ["--set", "model.prior.a=0.5", "--set", "fit.checkpoint_seconds=0.01", "--no-progress"]
    start += ["--set", "model.name=VAR"]
    # A shell's background job ignores SIGINT, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    checkpoint, statuses = out / "run" / "chain.0.npz", []

    for how in [*[signal.SIGKILL] * kills, signal.SIGINT]:
        arguments, begun = ["resume", out] if statuses else start, time.time_ns()
        with subprocess.Popen([sys.executable, "-m", "bvarjax", *arguments]) as process:
            while process.poll() is None and not written_since(checkpoint, begun):
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.4))
            process.send_signal(how)
        statuses.append(process.returncode)
    assert statuses == [*[-signal.SIGKILL] * kills, 130]
    assert not (out / "forecast.csv").exists()
    subprocess.run([sys.executable, "-m", "bvarjax", "resume", out], check=True)
    assert_same(
        bv.load(out / "fit.nc"),
        quick_fit(MODEL, bv.read(tmp_path / "data.csv"), draws=draws, warmup=1000, thin=3),
    )
    assert set(pd.read_csv(out / "forecast.csv").variable) == {"'=1+1", "a/b", "<b>$x$"}


def written_since(path, moment):
    try:
        return path.stat().st_mtime_ns > moment
    except FileNotFoundError:
        return False


def test_a_fit_in_format_1_opens_whole():
    fit = bv.load(FIXTURES / "format_1" / "fit.nc")
    assert fit.model == bv.VAR(2, bv.DirichletLaplace(0.5), bv.FactorSV(1), trend=True)
    assert list(fit.data) == ["=1+1", "a/b", "<b>$x$"] and str(fit.data.index[0]) == "1990Q1"
    assert fit.sample.dropped_series == {"empty": "with no value in the sample"}
    assert list(fit.sample.exogenous) == ["oil"]
    for name, total in pd.read_csv(FIXTURES / "format_1" / "totals.csv", index_col=0).total.items():
        assert float(fit.posterior[name].sum()) == pytest.approx(total, rel=1e-12)
    assert fit.forecast(2).draws.shape == (2, 10, 2, 3)


@pytest.mark.slow
def test_a_run_folder_in_format_1_goes_on(tmp_path):
    shutil.copytree(FIXTURES / "format_1" / "run", tmp_path / "run")
    extended = bv.extend(tmp_path / "run", 5, progress=False).posterior["coefficients"]
    saved = bv.load(FIXTURES / "format_1" / "fit.nc").posterior["coefficients"]
    assert extended.sizes["draw"] == 15 and extended[:, :10].equals(saved)


def test_a_refused_request_leaves_the_folder_usable(tmp_path):
    model = bv.VAR(np.int64(1), bv.NaturalConjugate(np.float64(0.2)))
    options = {"folder": tmp_path / "run", "progress": False}
    with pytest.raises(bv.InputError, match="GB"):
        model.fit(panel(), 2 * 10**9, **options)
    fit = model.fit(panel(), 20, **options)
    with pytest.raises(bv.InputError, match="GB"):
        fit.extend(2 * 10**9)
    assert model.fit(panel(), 20, resume=True, **options).settings.draws == 20
    assert fit.extend(10, progress=False).settings.draws == 30


def test_a_fit_never_reads_the_draws_of_a_later_run(tmp_path):
    model, folder = bv.VAR(1, bv.NaturalConjugate()), tmp_path / "run"
    fit = model.fit(panel(), 20, folder=folder, progress=False)
    shutil.rmtree(folder)
    with pytest.raises(bv.InputError, match="deleted or replaced"):
        fit.forecast(1)
    model.fit(100 * panel(), 20, folder=folder, progress=False)
    with pytest.raises(bv.InputError, match="deleted or replaced"):
        fit.forecast(1)


def test_what_is_not_a_path_is_refused():
    with pytest.raises(bv.InputError, match="not a path"):
        bv.load(None)
