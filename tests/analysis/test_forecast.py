"""Forecasts from a posterior with known parameters, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.analysis.forecast.paths import Origin
from bvarjax.data.layout import Layout
from bvarjax.data.sample.sample import Sample
from bvarjax.inference.recording import Sampled
from bvarjax.results.labelling import label_draws
from bvarjax.runtime.settings import Settings
from tests.support import panel

DRAWS = 60_000
SLOPES = np.array([[0.5, 0.2, -0.3, 0.1, 0.4, 0.0], [-0.1, 0.3, 0.2, -0.2, 0.1, 0.5]])
INTERCEPT = np.array([1.0, -2.0])
VOLATILITY = {
    "loadings": [[1.0], [-0.5]],
    "last_log_variance": [1.0, -2.0],
    "log_variance_mean": [-1.0, 0.0],
    "persistence": [0.8, 0.5],
    "innovation_sd": [0.4, 0.3],
    "factor_last_log_variance": [0.7],
    "factor_log_variance_mean": [0.0],
    "factor_persistence": [0.6],
    "factor_innovation_sd": [0.5],
}


def known_fit(slopes=SLOPES, draws=DRAWS, names=("a", "b")):
    data = panel().iloc[:, :2].set_axis(list(names), axis=1) / [1, 50]
    values = VOLATILITY | {"coefficients": np.column_stack([slopes, INTERCEPT])}
    dims = bv.FactorSV.dims | {"coefficients": ("equation", "regressor")}
    sampled = Sampled(
        {k: np.broadcast_to(v, (1, draws, *np.shape(v))) for k, v in values.items()},
        {k: dims[k] for k in values},
        Settings(draws, 0, 1, 1, 0),
    )
    posterior = label_draws(sampled, data, Layout(2, 3))
    return bv.Fit(bv.VAR(3, covariance=bv.FactorSV(1)), posterior, Sample(data), sampled.settings)


def expected_variance(prefix, step):
    names = ("last_log_variance", "log_variance_mean", "persistence", "innovation_sd")
    last, mean, phi, sd = (np.array(VOLATILITY[prefix + name]) for name in names)
    spread = sd**2 * (1 - phi ** (2 * step)) / (1 - phi**2)
    return np.exp(mean + phi**step * (last - mean) + spread / 2)


def test_a_var3_has_the_companion_forms_mean_and_covariance():
    fit = known_fit()
    draws = fit.forecast(6).draws.values[0]
    companion = np.vstack([SLOPES, np.eye(4, 6)])
    mean, covariance = fit.data.to_numpy()[:-4:-1].ravel(), np.zeros((6, 6))
    loadings = np.array(VOLATILITY["loadings"])
    for step in range(1, 7):
        mean = companion @ mean + np.pad(INTERCEPT, (0, 4))
        covariance = companion @ covariance @ companion.T
        covariance[:2, :2] += np.diag(expected_variance("", step))
        covariance[:2, :2] += loadings * expected_variance("factor_", step) @ loadings.T
        errors = draws[:, step - 1] - mean[:2]
        products = errors[:, :, None] * errors[:, None]
        assert (abs(errors.mean(0)) < 4 * errors.std(0) / DRAWS**0.5).all()
        assert (abs(products.mean(0) - covariance[:2, :2]) < 4 * products.std(0) / DRAWS**0.5).all()


def test_more_simulations_of_the_volatility_sharpen_the_same_density():
    fit, outcome = known_fit(draws=400), np.array([9.0, -6.0])
    (few,), (many,) = (fit.predictive_mixtures([2], ["a", "b"], count) for count in (1, 100))
    (exact,) = known_fit().predictive_mixtures([2], ["a", "b"])
    rough, sharp = (x.log_density_error(outcome, [0, 1]) for x in (few, many))
    assert len(many.mean) == 40_000 and sharp < rough / 4
    expected = exact.log_density(outcome, [0, 1])
    assert many.log_density(outcome, [0, 1]) == pytest.approx(expected, abs=6 * sharp)


def test_labels_tables_and_seeds():
    fit = known_fit(draws=500)
    forecast = fit.forecast(3)
    assert forecast.draws.dims == ("chain", "draw", "horizon", "variable")
    assert list(forecast.draws.horizon) == [1, 2, 3]
    assert list(forecast.dates.astype(str)) == ["2005Q1", "2005Q2", "2005Q3"]
    row = forecast.to_frame().set_index(["variable", "date"]).loc["b", "2005Q2"]
    values = forecast.draws.sel(variable="b", horizon=2).values
    assert list(row.index) == ["horizon", "mean", "q05", "q16", "q50", "q84", "q95"]
    np.testing.assert_allclose(row[["mean", "q16"]], [values.mean(), np.quantile(values, 0.16)])
    assert forecast.draws.equals(fit.forecast(3).draws)
    assert not forecast.draws.equals(fit.forecast(3, seed=1).draws)


def test_the_fan_starts_at_the_last_observation_and_follows_the_median():
    forecast = known_fit(draws=500).forecast(3)
    (axes,) = forecast.plot("b", history=5).axes
    median, past = axes.lines
    np.testing.assert_array_equal(past.get_ydata(), forecast.history["b"].iloc[-5:])
    assert list(median.get_xdata()) == [4, 5, 6, 7]
    expected = forecast.quantiles([0.5]).sel(variable="b").values[0]
    np.testing.assert_allclose(median.get_ydata(), [past.get_ydata()[-1], *expected])
    assert axes.xaxis.get_major_formatter()(5, 0) == "2005Q1"


def test_names_stay_text(tmp_path):
    forecast = known_fit(draws=20, names=("=1+1", r"$\oops$")).forecast(1)
    forecast.to_csv(tmp_path / "f.csv")
    assert list(pd.read_csv(tmp_path / "f.csv").variable) == ["'=1+1", r"$\oops$"]
    forecast.plot().savefig(tmp_path / "f.png")


def test_overflow_and_bad_arguments_are_named():
    with pytest.raises(bv.SamplingError, match=r"Explosive draws of .* at horizon \d+"):
        known_fit(100 * SLOPES, draws=5).forecast(400)
    fit = known_fit(draws=5)
    with pytest.raises(bv.InputError, match="horizon=0"):
        fit.forecast(0)
    with pytest.raises(bv.InputError, match="quantiles"):
        fit.forecast(1).quantiles([5, 95])
    with pytest.raises(bv.InputError, match="Unknown series 'aa'"):
        fit.forecast(1).plot(["aa"])


def test_a_forecast_starts_from_the_clipped_lags():
    data = panel(80)
    data.iloc[-1, 0] += 60
    model = bv.VAR(1, bv.Minnesota(), bv.Constant(), outliers="auto")
    sample = model.sample(data)
    treatment = model.treatment(sample)
    (lag,) = treatment.table(data)["as_a_lag"]
    assert lag < data.iloc[-1, 0] - 40
    origin = Origin.of(treatment, 1, pd.DataFrame(index=range(2)))
    halving = {"coefficients": np.c_[np.eye(3) / 2, np.zeros(3)][None]}
    paths = origin.run(halving, np.zeros((1, 2, 3)))[0]
    np.testing.assert_allclose(paths, np.outer([0.5, 0.25], [lag, *data.iloc[-1, 1:]]))
