"""The labelled interface: units, seeds, diagnostics, memory and files."""

import dataclasses
import re
import subprocess
import sys

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.covariance.factor_sv import identify_factors
from bvarjax.data.layout import Layout, Units
from bvarjax.data.sample.sample import select_sample
from tests.support import panel, quick_fit

MODEL = bv.VAR(2, bv.DirichletLaplace(0.5), bv.FactorSV(1))
DATA = panel(200)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(MODEL, DATA, draws=2000, warmup=500, thin=2)


def test_labels_and_the_true_coefficients(fit):
    draws = fit.posterior["coefficients"]
    assert draws.dims == ("chain", "draw", "equation", "regressor")
    assert draws.shape == (2, 2000, 3, 7) and isinstance(draws.data, np.ndarray)
    assert list(draws.regressor[[0, 1, 3, 6]]) == ["gdp.L1", "cpi.L1", "gdp.L2", "const"]
    for equation, regressor, truth in [("cpi", "gdp.L1", 140), ("rate", "rate.L1", -0.4)]:
        one = draws.sel(equation=equation, regressor=regressor)
        assert abs(one.mean() - truth) < 3 * one.std() < 0.6 * abs(truth)
    paths = fit.posterior["log_variance"]
    assert paths.time[0] == "1990Q3" and paths.sizes["path_draw"] == 250
    last = fit.posterior["last_log_variance"].sel(draw=paths.path_draw)
    np.testing.assert_array_equal(paths.isel(time=-1), last)


def test_restored_coefficients_give_the_same_fitted_values():
    values, layout = DATA.to_numpy(), Layout(3, 2)
    units, beta = Units.of(values, True), np.random.default_rng(0).normal(size=(3, 7))
    expected = units.centre + units.scale * (layout.design(units.apply(values)) @ beta.T)
    np.testing.assert_allclose(layout.design(values) @ units.restore(beta, layout).T, expected)


def test_results_follow_a_change_of_units():
    scale = np.array([2.0**30, 1, 2.0**-30])
    before, after = quick_fit(MODEL, DATA), quick_fit(MODEL, DATA * scale)
    np.testing.assert_allclose(after.forecast(4).draws / scale, before.forecast(4).draws, 1e-7)


def test_draws_depend_on_the_seed_alone():
    def draws(**options):
        return quick_fit(MODEL, DATA, **options).posterior["coefficients"].values

    full = draws(draws=90, warmup=0, chains=3)
    np.testing.assert_array_equal(draws(draws=20, warmup=30, thin=3), full[:2, 32::3])
    np.testing.assert_array_equal(draws(draws=90, warmup=0, chains=1), full[:1])
    assert not np.isin(draws(draws=5, warmup=0, seed=1)[..., 0, 0], full).any()
    assert not np.isin(full[0, :, 0, 0], full[1]).any()


def test_arrays_and_no_factors():
    fit = quick_fit(bv.VAR(covariance=bv.FactorSV(0)), DATA.to_numpy()[:, :1])
    assert list(fit.posterior.regressor) == ["y1.L1", "const"]
    assert list(fit.forecast(2).dates) == [200, 201]


@pytest.mark.slow
def test_fifty_factors():
    data = np.random.default_rng(0).normal(size=(30, 52))
    fit = quick_fit(bv.VAR(covariance=bv.FactorSV(50, loadings="normal-gamma")), data, draws=10)
    assert fit.posterior["loadings"].shape == (2, 10, 52, 50)
    assert 0.5 < abs(fit.forecast(1).draws).median() < 1  # 0.67 for a standard normal


def test_signs_and_order_of_factors_are_identified():
    rng = np.random.default_rng(0)
    truth = np.array([[3.0, 0.1], [-1, 0.2], [0.3, 1]])
    signs = rng.choice([-1, 1], (2, 40, 1, 2))
    draws = {
        "loadings": (truth + 0.01 * rng.normal(size=(2, 40, 3, 2))) * signs,
        "factors": np.ones((2, 10, 5, 2)) * [1, 2] * signs[:, ::4],
        "factor_log_variance": np.zeros((2, 10, 5, 2)),
    }
    for values in draws.values():
        values[0] = values[0, ..., ::-1].copy()
    identify_factors(draws, list(draws), np.ones(3), 4)
    assert abs(draws["loadings"] - truth).max() < 0.05
    assert (draws["factors"] == [1, 2]).all()


def test_diagnostics_tell_agreement_from_disagreement(fit):
    assert fit.converged and "The chains agree" in str(fit)
    assert fit.diagnostics().loc["forecast mean", "cpi"].ess_bulk > 200
    assert fit.diagnostics("coefficients").loc["cpi", "gdp.L1"].rhat < 1.05
    posterior = fit.posterior.copy(deep=True)
    posterior["coefficients"].loc[0, :, "cpi", "const"] += 500
    split = dataclasses.replace(fit, posterior=posterior)
    assert not split.converged
    assert re.search(r"disagree on 1 of 6 .* cpi's forecast mean", split.convergence)


def test_warnings_and_progress(capsys):
    with pytest.warns(UserWarning) as caught:
        fit = MODEL.fit(DATA.assign(empty=np.nan), draws=10, warmup=0)
    assert [w.category for w in caught] == [bv.DataWarning, bv.ConvergenceWarning]
    assert "no value in the sample: empty" in str(fit)
    assert re.search(r"20/20 sweeps, .* left", capsys.readouterr().err)


def test_too_large_a_request_is_refused_with_a_thin_that_fits():
    with pytest.raises(bv.InputError, match="GB is available"):
        MODEL.fit(DATA, draws=10**9, chains=1000)
    with pytest.raises(bv.InputError, match=r"Use thin=\d+ with draws=\d+") as caught:
        MODEL.fit(DATA, draws=20_000, memory_gb=0.507)
    thin, draws = map(int, re.findall(r"=(\d+)", str(caught.value)))
    assert 19_900 < thin * draws <= 20_000
    assert quick_fit(MODEL, DATA, draws=draws, memory_gb=0.507).settings.draws == draws


def test_a_draw_that_is_not_finite_stops_the_run():
    coefficients = np.zeros((4, 3, 7))
    coefficients[2, 1, 0] = np.nan
    with pytest.raises(bv.SamplingError, match="coefficients is not finite for cpi"):
        MODEL.problem(select_sample(DATA, 2)).restore({"coefficients": coefficients})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: bv.VAR(lags=0), "lags=0"),
        (lambda: bv.VAR(lags=1.5), "lags=1.5"),
        (lambda: bv.VAR(prior="DL"), "prior='DL'.*DirichletLaplace"),
        (lambda: bv.VAR(covariance=bv.FactorSV), "covariance="),
        (lambda: bv.DirichletLaplace("1/n"), "a='1/n'.*'1/k'"),
        (lambda: bv.DirichletLaplace(float("nan")), "a=nan"),
        (lambda: bv.FactorSV(51), "factors=51.*0 to 50"),
        (lambda: bv.FactorSV(loadings="ng"), "loadings='ng'"),
        (lambda: bv.VAR(covariance=bv.FactorSV(4)).fit(DATA), "factors=4.*series, 3"),
        (lambda: MODEL.fit(DATA, thin=0), "thin=0"),
        (lambda: MODEL.fit(DATA, sampler="nuts"), "sampler='nuts'"),
        (lambda: MODEL.fit(DATA, method="magic"), "method='magic'"),
    ],
)
def test_bad_arguments_are_named(mistake, message):
    with pytest.raises(bv.InputError, match=message):
        mistake()


def test_save_and_load(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    loaded = bv.load(path)
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    pd.testing.assert_frame_equal(loaded.data, fit.data)
    assert loaded.model == fit.model and str(loaded) == str(fit)
    assert loaded.forecast(3).draws.equals(fit.forecast(3).draws)
    with pytest.raises(bv.InputError, match="exists"):
        fit.save(path)
    loaded.save(path, overwrite=True)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_files_that_cannot_be_loaded(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(bv.InputError, match="no file"):
        bv.load(path)
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["bvarjax_format"] = 99
    with pytest.raises(bv.InputError, match=r"format 99.*Upgrade"):
        bv.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(bv.InputError, match="cut short"):
        bv.load(path)


def test_importing_changes_no_flag_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import bvarjax; "
        "assert before == jax.config.values; "
        "assert not {'matplotlib', 'arviz_stats', 'typer'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
