"""The recommended model: how it is chosen, and that all the analysis works on its fits."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvarjax as bv
from bvarjax.cli.model_section import build_model
from tests.support import FIXTURES, awkward_panel, panel, quick_fit

DATA = awkward_panel()
MODEL = bv.recommended(DATA)


def noise(periods, series, frequency):
    index = pd.period_range("1960", periods=periods, freq=frequency)
    return pd.DataFrame(np.random.default_rng(0).normal(size=(periods, series)), index)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(MODEL, DATA, draws=300, warmup=200)


@pytest.fixture(scope="module")
def rounded():
    return quick_fit(MODEL, DATA, draws=300, warmup=200, rounding=True)


@pytest.mark.parametrize(
    ("shape", "lags", "order", "components", "factors"),
    [
        ((60, 2, "Y"), 2, 2, 0, 1),
        ((14, 3, "Y"), 1, 1, 0, 1),
        ((200, 20, "Q"), 1, 4, 3, 4),
        ((400, 8, "M"), 2, 12, 0, 4),
        ((400, 120, "M"), 1, 6, 6, 4),
        ((250, 1000, "Q"), 1, 2, 6, 8),
    ],
)
def test_the_model_follows_the_size_and_frequency(shape, lags, order, components, factors):
    model = bv.recommended(noise(*shape))
    assert (model.lags, model.order, model.components) == (lags, order, components)
    assert model.covariance.factors == factors and not model.differences
    assert eval(repr(model), vars(bv)) == model


def test_levels_are_differenced_and_growth_rates_are_not():
    names = ["GDPC1", "PAYEMS", "CPIAUCSL", "M2SL"]
    assert bv.recommended(np.log(bv.datasets.us_quarterly(False)[names])).differences is True
    assert not bv.recommended(bv.datasets.us_quarterly()[names]).differences
    assert MODEL.differences == ("trend",)


def test_spreads_are_related_to_their_parts():
    names = ["GDPC1", "FEDFUNDS", "PAYEMS", "GS10", "T10YFFM", "GS5"]
    data = bv.datasets.us_quarterly()[names]
    model = bv.recommended(data)
    assert model.related == (("FEDFUNDS", "GS10", "T10YFFM"),)
    assert eval(repr(model), vars(bv)) == model
    assert model.without(["GS10"]).related == (("FEDFUNDS", "T10YFFM"),)
    assert not bv.recommended(data.drop(columns="GS10")).related and not MODEL.related


def test_a_config_takes_from_it_only_what_is_not_set():
    def built(**table):
        return build_model(table, partial(bv.recommended, DATA))

    assert built() == MODEL
    found = built(lags=2, covariance={"factors": 2})
    assert (found.lags, found.own_lags, found.prior) == (2, 4, MODEL.prior)
    assert (found.covariance.factors, found.covariance.noise_floor) == (2, 0.1)
    assert built(prior="NaturalConjugate") == bv.VAR(1, bv.NaturalConjugate())
    assert built(name="VAR") == built(prior="DirichletLaplace", covariance="FactorSV") == bv.VAR()
    assert MODEL.components and built(foreign=["trend"]) == MODEL.with_values(
        {"foreign": ("trend",), "components": 0}
    )


@pytest.mark.slow
def test_the_fit_finds_the_true_model_despite_the_crash():
    fit = quick_fit(MODEL, DATA, draws=4000, warmup=200)
    slopes = fit.posterior["coefficients"].mean(("chain", "draw"))
    assert slopes.shape == (12, 12 * 5 + 1)
    own = [float(slopes[i, i]) for i in range(1, 12)]
    assert np.mean(own) == pytest.approx(0.4, abs=0.1)
    low, middle, high = fit.forecast(1).quantiles([0.05, 0.5, 0.95]).values[:, 0]
    sds = (high - low) / 3.29 / np.geomspace(1, 1e3, 12)
    assert (abs(sds / np.sqrt(2) - 1) < 0.35).all()
    assert 0 < middle[0] - DATA["trend"].iloc[-1] < 4
    assert "Set aside as extreme: 2012Q3" in str(fit) and "spike" in set(fit.outliers.series)


def test_the_floor_is_part_of_every_variance(fit):
    floor, sds = fit.posterior["floor_sd"], fit.volatility(time=DATA.index[-1])
    draws = fit.posterior.sel(draw=sds["draw"].values)
    common = (draws["loadings"] ** 2 * np.exp(draws["factor_last_log_variance"])).sum("factor")
    expected = common + np.exp(draws["last_log_variance"]) + draws["floor_sd"] ** 2
    np.testing.assert_allclose(sds**2, expected.transpose(*sds.dims), rtol=1e-5)
    assert (abs(floor / np.geomspace(1, 1e3, 12) / np.sqrt(2) - 0.1) < 0.04).all()


def test_scenarios_responses_and_history(fit):
    path = DATA["trend"].iloc[-1] + np.array([1.0, 5.0])
    forecast = fit.forecast(2, conditions={"trend": path})
    assert (forecast.draws.sel(variable="trend") == path).all()
    responses = fit.irf(12, "cholesky", shocks="trend").draws.median(("chain", "draw")).squeeze()
    assert responses.sel(variable="trend")[-1] > 1 > abs(responses.sel(variable="spike")[-1])
    parts = fit.historical_decomposition(series=["trend", "x7"]).draws.sum("shock")
    expected = DATA[["trend", "x7"]].iloc[MODEL.order :]
    np.testing.assert_allclose(parts[0, 0].transpose("time", ...), expected, rtol=1e-6, atol=1e-6)


def test_rounding_moves_no_forecast_by_a_thousandth_of_an_sd(fit, rounded):
    exact, found = (x.forecast(4).draws for x in (fit, rounded))
    assert (abs(found - exact) < 1e-3 * exact.std(("chain", "draw"))).all()
    assert np.mean([len(x) for x in rounded.sparse.draws[0]]) < 0.7 * 12 * 18
    assert "stored as zero" in str(rounded) and "stored as zero" not in str(fit)


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_rounded_draws_are_saved_and_streamed_whole(rounded, tmp_path, monkeypatch):
    monkeypatch.setattr("bvarjax.storage.fit_file._BLOCK_BYTES", 10_000)
    rounded.save(tmp_path / "fit.nc")
    options = {"warmup": 200, "path_thin": 2, "rounding": True, "folder": tmp_path / "run"}
    quick_fit(MODEL, DATA, draws=100, **options)
    streamed = bv.extend(tmp_path / "run", 200, progress=False)
    for other in (bv.load(tmp_path / "fit.nc"), streamed):
        xr.testing.assert_identical(other.posterior, rounded.posterior)
        assert other.forecast(2).draws.equals(rounded.forecast(2).draws)
    picked = {"chain": 1, "draw": slice(200, 3, -9), "equation": [2, 0], "regressor": 3}
    lazy = bv.load(tmp_path / "fit.nc").posterior["coefficients"]
    np.testing.assert_allclose(lazy.isel(picked), lazy.compute().isel(picked), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
@pytest.mark.slow
def test_format_2_opens_whole_and_goes_on(tmp_path):
    stored = bv.load(FIXTURES / "format_2" / "fit.nc")
    for name, total in pd.read_csv(FIXTURES / "format_2" / "totals.csv", index_col=0).total.items():
        assert stored.posterior[name].values.sum(dtype=float) == pytest.approx(total, rel=1e-10)
    shutil.copytree(FIXTURES / "format_2" / "run", tmp_path / "run")
    extended = bv.extend(tmp_path / "run", 5, progress=False).posterior["coefficients"]
    assert extended.sizes["draw"] == 25
    np.testing.assert_allclose(extended[:, :20], stored.posterior["coefficients"], rtol=1e-12)


@pytest.mark.slow
def test_a_backtest_through_a_crash_stays_calibrated():
    data = DATA.drop(columns=["gap", "late"]).iloc[:-1]
    result = bv.backtest(MODEL, data, "2012Q1", draws=200, warmup=200, progress=False)
    after = result.between("2014Q1").summary()
    assert 0.84 < after.coverage_90.mean() < 0.97
    assert (after.rmsfe.to_numpy() / np.geomspace(1, 1e3, 12)[[0, 1, *range(4, 12)]] < 2.2).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bvarjax.DataWarning")
@pytest.mark.parametrize("covariance", [bv.FactorSV, bv.CholeskySV])
def test_a_floor_holds_flat_series_and_identities(covariance):
    data = panel(160).assign(total=lambda x: x.gdp + x.cpi / 200)
    data.iloc[:100, 2] = 0
    fit = quick_fit(bv.VAR(1, covariance=covariance(noise_floor=0.3)), data, draws=500, warmup=2000)
    widths = fit.forecast(4).quantiles([0.05, 0.95]).diff("quantile")[0, -1]
    # A normal's 90% band is 3.29 SDs wide, and these series have nearly forgotten their past.
    ratios = widths.values / (3.29 * data.iloc[100:].std().to_numpy())
    assert (ratios > 0.7).all() and (ratios < 1.5).all()


@pytest.mark.slow
def test_its_variational_form_agrees_with_gibbs():
    data = DATA.drop(columns=["gap", "late", "spike"]).iloc[:90]
    model = bv.recommended(data, method="variational")
    assert model.differences and model.prior.own_a
    model = model.with_values({"components": 2})
    exact, rough = (
        quick_fit(model, data, draws=1000, warmup=500, method=method).forecast(1).draws
        for method in ("gibbs", "variational")
    )
    assert (abs((rough - exact).mean(("chain", "draw"))) < 0.3 * exact.std(("chain", "draw"))).all()
