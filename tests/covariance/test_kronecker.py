"""Kronecker errors: dense algebra, recovery of simulated parameters, and forecasts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import bvarjax as bv
from bvarjax.kernels.volatility import serial
from tests.oracles import stacked
from tests.support import quick_fit

SERIES = 6


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("kind", "values"), [("ma", [0.6]), ("ma(2)", [0.5, -0.3]), ("ar", [0.7])])
def test_whitening_inverts_the_dense_covariance(kind, values):
    covariance, rows = bv.Kronecker(serial=kind), jnp.zeros(0, int)
    omega = covariance.init(jnp.zeros((7, 1)), rows)._replace(serial=jnp.array(values))
    path = np.linspace(-1, 1, 7)
    omega = omega._replace(volatility=omega.volatility._replace(path=path))
    band = np.eye(7) + sum(x * np.eye(7, k=-lag - 1) for lag, x in enumerate(values))
    start = {"ma": [1.36], "ma(2)": [1.34, 1.09], "ar": [1 / 0.51]}[kind]
    if kind == "ar":
        band = np.linalg.inv(2 * np.eye(7) - band)
    dense = band * np.pad(start, (0, 7 - len(start)), constant_values=1) * np.exp(path) @ band.T
    white = covariance.whiten(omega, rows, jnp.eye(7))
    np.testing.assert_allclose(white @ dense @ white.T, np.eye(7), atol=1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("values", [[0.97], [0.5, -0.3, 0.2]])
def test_the_blocked_filter_agrees_with_scipy(values):
    panel = np.random.default_rng(0).normal(size=(101, 40))
    found = serial.innovations(jnp.asarray(panel), jnp.array(values), True)
    np.testing.assert_allclose(found, signal.lfilter([1], [1, *values], panel, axis=0), atol=1e-12)


def test_invertibility_agrees_with_the_roots():
    for values in np.random.default_rng(0).normal(0, 0.7, (40, 3)):
        expected = abs(np.roots([1, *values])).max() < 1
        assert serial.is_admissible(jnp.asarray(values)) == expected


def simulated(variances, ma=(), ar=0.0, seed=0):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(len(variances), SERIES)) + 0.5 * rng.normal(size=(len(variances), 1))
    errors = signal.lfilter([1, *ma], [1, -ar], shocks * np.sqrt(variances)[:, None], axis=0)
    values = errors + 1
    for t in range(1, len(values)):
        values[t] += 0.5 * np.roll(values[t - 1], 1)
    return pd.DataFrame(values, pd.period_range("1900Q1", periods=len(values), freq="Q"))


def fitted(covariance, data, tightness=1.0):
    fit = quick_fit(
        bv.VAR(1, bv.NaturalConjugate(tightness), covariance), data, draws=1500, warmup=500
    )
    assert_covers(fit.posterior["coefficients"][..., 1, 0].values.ravel(), 0.5, 0.08)
    return fit


def assert_covers(draws, truth, width):
    assert (abs(draws.mean(0) - truth) < 3.5 * draws.std(0)).all() and (draws.std(0) < width).all()


@pytest.mark.slow
def test_volatility_student_errors_and_a_moving_average_are_recovered():
    rng = np.random.default_rng(1)
    path = signal.lfilter([0.2], [1, -0.95], rng.normal(size=600))
    data = simulated(np.exp(path) * 6 / rng.chisquare(6, 600), ma=[0.4, -0.2])
    # The prior ties Sigma's size to the slopes'. A tightness that contradicts the true ones would
    # move that size, and leave the volatility to make up for it with a persistence near 1.
    fit = fitted(bv.Kronecker(True, "student", "ma(2)"), data, tightness=0.25)
    assert_covers(stacked(fit, "serial"), [0.4, -0.2], 0.05)
    assert_covers(stacked(fit, "common_df"), 6, 1.5)
    assert_covers(stacked(fit, "common_persistence"), 0.95, 0.03)
    assert np.corrcoef(stacked(fit, "common_log_variance").mean(0), path[1:])[0, 1] > 0.8

    # The forecast's mean and autocovariance carry the last innovations forward.
    draw, y = fit.posterior.isel(chain=0, draw=0), data.to_numpy()
    errors = y[1:] - np.c_[y[:-1], np.ones(599)] @ draw["coefficients"].values.T
    psi = draw["serial"].values
    last = signal.lfilter([1], [1, *psi], errors, axis=0)[:-3:-1]
    many = {
        k: np.broadcast_to(x.values, (100_000, *x.shape))
        for k, x in draw.items()
        if "time" not in x.dims
    }
    covariance = fit.model.covariance
    future = covariance.serial_filter(many, 4).apply(covariance.future(rng, many, 4).draw(rng, 4))
    expected = [psi @ last, psi[1] * last[0], 0 * last[0], 0 * last[0]]
    assert (abs(future.mean(0) - expected) < 4.5 * future.std(0) / 100_000**0.5).all()
    names = ("last_common_log_variance", "common_persistence", "common_innovation_sd", "common_df")
    h, rho, sd, df = (float(draw[name]) for name in names)
    variance = (
        np.exp(rho * h + sd**2 / 2) * df / (df - 2) * float(draw["covariance_root"][0, 0]) ** 2
    )
    np.testing.assert_allclose(np.cov(future[..., 0].T)[0] / variance, [1, *psi, 0], atol=0.03)


def test_laplace_errors_and_an_autoregression_are_recovered():
    data = simulated(np.random.default_rng(1).exponential(size=600), ar=0.5)
    fit = fitted(bv.Kronecker(False, "laplace", "ar"), data)
    assert_covers(stacked(fit, "serial"), 0.5, 0.05)
    assert_covers(stacked(fit, "covariance_root")[:, 0, 0] ** 2, 1.25, 0.15)

    beta, phi, y = stacked(fit, "coefficients"), stacked(fit, "serial"), data.to_numpy()
    error = y[-1] - beta @ np.r_[y[-2], 1]
    first = beta @ np.r_[y[-1], 1] + phi * error
    second = (beta[..., :-1] @ first[..., None])[..., 0] + beta[..., -1] + phi**2 * error
    found = fit.forecast(2).draws.values.reshape(3000, 2, SERIES)
    gap = found - np.stack([first, second], axis=1)
    assert (abs(gap.mean(0)) < 4 * gap.std(0) / 3000**0.5).all()


def test_pandemic_scales_are_recovered_and_fade_in_forecasts():
    scales = np.ones(300)
    scales[-6:] = [4, 30, *(1 + 19 * 0.7 ** np.arange(4))]
    data = simulated(scales**2)
    fit = fitted(bv.Kronecker(False, pandemic=data.index[-6:-3]), data)
    assert list(fit.posterior["pandemic_period"]) == ["1973Q3", "1973Q4", "1974Q1"]
    assert_covers(np.log(stacked(fit, "pandemic_scale")), np.log([4, 30, 20]), 0.4)
    assert_covers(stacked(fit, "pandemic_decay"), 0.7, 0.15)
    draws = {name: stacked(fit, name) for name in fit._draws if name != "coefficients"}
    future = fit.model.covariance.future(np.random.default_rng(0), draws, 2).common[:, 1, 0]
    np.testing.assert_allclose(
        future**0.5, 1 + (draws["pandemic_scale"][:, 2] - 1) * draws["pandemic_decay"] ** 5
    )
    with pytest.raises(bv.DataError, match="pandemic='1850Q1'"):
        bv.VAR(1, bv.NaturalConjugate(), bv.Kronecker(pandemic="1850Q1")).fit(data)
