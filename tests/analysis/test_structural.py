"""Responses and decompositions against statsmodels and their defining identities."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR as LeastSquares

import bvarjax as bv
from tests.oracles import stacked
from tests.support import panel, quick_fit

DATA = panel(3000) / [1, 100, 0.01]
FLAT = bv.NaturalConjugate(1e4, intercept_variance=1e8)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(bv.VAR(2, FLAT), DATA, draws=1000)


@pytest.fixture(scope="module")
def short():
    return quick_fit(bv.VAR(2, FLAT), DATA.iloc[:80], draws=100)


@pytest.fixture(scope="module")
def volatile():
    data = panel(120)
    data.iloc[80:] *= 3
    data.iloc[50, 1] = np.nan
    model = bv.VAR(2, bv.DirichletLaplace(0.5), bv.FactorSV(1), trend=True)
    return quick_fit(model, data, draws=300, warmup=300)


@pytest.fixture(scope="module")
def moving_average():
    return quick_fit(bv.VAR(2, bv.NaturalConjugate(), bv.Kronecker(False, serial="ma")), panel(80))


def matrices(fit):
    roots = stacked(fit, "covariance_root")
    return roots @ roots.swapaxes(1, 2)


def pooled(result):
    return result.draws.values.reshape(-1, *result.draws.shape[2:])


def test_a_flat_prior_agrees_with_statsmodels(fit):
    estimate, responses = LeastSquares(DATA.to_numpy()).fit(2), fit.irf(8)
    assert responses.draws.dims == ("chain", "draw", "horizon", "variable", "shock")
    assert list(responses.draws.horizon) == list(range(9))
    np.testing.assert_allclose(pooled(responses).mean(0), estimate.irf(8).orth_irfs, atol=0.008)
    cumulative = pooled(fit.irf(8, cumulative=True)).mean(0)
    np.testing.assert_allclose(cumulative, estimate.irf(8).orth_cum_effects, atol=0.03)
    shares = pooled(fit.variance_decomposition(8))
    np.testing.assert_allclose(shares.sum(3), 1)
    np.testing.assert_allclose(shares.mean(0), estimate.fevd(8).decomp.swapaxes(0, 1), atol=0.004)
    some = fit.irf(8, shocks="cpi", series=["rate", "gdp"]).draws
    np.testing.assert_allclose(some, responses.draws.sel(shock=["cpi"], variable=["rate", "gdp"]))


def test_orderings_and_generalised_and_long_run_shocks(short):
    sigma = matrices(short)
    impact = pooled(short.irf(0, bv.Cholesky(["rate", "gdp"])))[:, 0]
    np.testing.assert_allclose(impact @ impact.swapaxes(1, 2), sigma)
    assert (impact[:, 2, :2] == 0).all() and (impact[:, 0, 1] == 0).all()
    np.testing.assert_allclose(pooled(short.irf(0, "generalised"))[:, 0, :, 2], impact[:, :, 2])
    total = pooled(short.irf(400, "long-run", cumulative=True))
    np.testing.assert_allclose(total[:, 0] @ total[:, 0].swapaxes(1, 2), sigma)
    assert abs(np.triu(total[:, -1], 1)).max() < 1e-8


def test_long_run_shocks_settle_the_levels_of_differenced_series():
    data, known = panel(120).assign(gdp=lambda x: x.gdp.cumsum()), bv.Constant(fixed=True)
    fit = quick_fit(bv.VAR(1, bv.Minnesota(), known, differences="gdp"), data)
    responses = pooled(fit.irf(400, "long-run"))
    total = np.concatenate([responses[:, -1, :1], responses[:, :, 1:].sum(1)], axis=1)
    assert abs(np.triu(total, 1)).max() < 1e-8 and (total[:, 0, 0] > 0.1).all()
    with pytest.raises(bv.InputError, match="has a unit root"):
        quick_fit(bv.VAR(1, bv.Fixed(1), known), data).irf(4, "long-run")


def test_conditional_sign_and_zero_restrictions_hold(short):
    rules = {
        "demand": {"gdp": "+", "cpi": ("+", [0, 1])},
        "policy": {"rate": "+", "gdp": 0, "cpi": "-"},
    }
    result = short.irf(2, bv.SignRestrictions(rules, posterior="conditional"))
    draws = pooled(result)
    assert result.rotations_accepted == 200 < result.rotations_tried and "accepted" in repr(result)
    assert (draws[:, 0, :2, 0] > 0).all() and (draws[:, 1, 1, 0] > 0).all()
    assert (draws[:, 0, 2, 1] > 0).all() and (draws[:, 0, 1, 1] < 0).all()
    assert abs(draws[:, 0, 0, 1]).max() < 1e-12
    overlap = draws[:, 0].swapaxes(1, 2) @ np.linalg.solve(matrices(short), draws[:, 0])
    np.testing.assert_allclose(overlap, np.broadcast_to(np.eye(2), overlap.shape), atol=1e-10)


def test_the_acceptance_rate_is_that_of_uniform_rotations(fit):
    sigma = matrices(fit).mean(0)
    correlation = sigma[0, 1] / np.sqrt(sigma[0, 0] * sigma[1, 1])
    with pytest.warns(bv.ConvergenceWarning, match="left out"):
        result = fit.irf(0, bv.SignRestrictions({"s": {"gdp": "+", "cpi": "-"}}, tries=1))
    assert result.draws.shape[:2] == (1, result.rotations_accepted)
    assert result.rotations_accepted / 2000 == pytest.approx(
        np.arccos(correlation) / np.pi, abs=0.04
    )
    impossible = {"s": {"gdp": ("+", [0]), "cpi": ("-", [1]), "rate": ("+", range(6))}}
    with pytest.raises(bv.InputError, match="None of 2,000 rotations"):
        fit.irf(0, bv.SignRestrictions(impossible | {"t": {"rate": ("+", range(6))}}, tries=1))


def test_an_instrument_recovers_its_shock():
    rng = np.random.default_rng(0)
    shocks, impact = (
        rng.normal(size=(3000, 3)),
        np.array([[1, 0.5, 0], [-0.6, 1, 0.2], [0.4, -0.3, 1]]),
    )
    values = shocks @ impact.T
    for t in range(1, 3000):
        values[t] += 0.5 * values[t - 1]
    proxy = pd.Series(-2 * shocks[:, 0] + rng.normal(size=3000), DATA.index).iloc[1000:]
    fit = quick_fit(bv.VAR(2, FLAT), pd.DataFrame(values, DATA.index, DATA.columns), draws=100)
    draws = pooled(fit.irf(1, bv.Instrument(proxy, "gdp")))[..., 0]
    assert (abs(draws.mean(0) - np.outer([1, 0.5], impact[:, 0])) < 3.5 * draws.std(0)).all()
    assert 0.01 < draws[:, 0, 1].std() < 0.04


def test_responses_follow_the_volatility_at_their_date(volatile):
    calm, wild = (
        volatile.irf(0, time=date).draws.median(("chain", "draw"))[0, 0, 0]
        for date in ("2000Q1", "2017Q1")
    )
    assert 2 < wild / calm < 4.5
    draw = volatile.posterior.sel(chain=1, draw=4, path_draw=4, time="2000Q1")
    expected = draw["loadings"] * np.exp(draw["factor_log_variance"] / 2)
    np.testing.assert_allclose(
        volatile.irf(0, "factors", time="2000Q1").draws.sel(chain=1, draw=4)[0], expected
    )


def test_signs_can_be_put_on_the_factors(volatile):
    scheme = bv.SignRestrictions({"up": {"cpi": "-"}}, on="factors")
    found, factor = volatile.irf(1, scheme).draws, volatile.irf(1, "factors").draws
    np.testing.assert_allclose(found, factor * -np.sign(factor[:, :, :1, 1:2].values))
    history = (volatile.historical_decomposition(x).draws for x in (scheme, "factors"))
    np.testing.assert_allclose(*history, atol=1e-8)


def test_responses_include_the_errors_moving_average(moving_average):
    draws, beta = pooled(moving_average.irf(1)), stacked(moving_average, "coefficients")
    expected = (
        beta[..., :3] @ draws[:, 0] + stacked(moving_average, "serial")[..., None] * draws[:, 0]
    )
    np.testing.assert_allclose(draws[:, 1], expected)


@pytest.mark.parametrize(
    ("name", "identification"),
    [
        ("short", "cholesky"),
        ("short", "long-run"),
        ("volatile", "factors"),
        ("volatile", "cholesky"),
        ("moving_average", "cholesky"),
    ],
)
def test_historical_decompositions_add_up_to_the_data(name, identification, request, tmp_path):
    fit = request.getfixturevalue(name)
    result = fit.historical_decomposition(identification)
    parts, data = result.draws.sel(chain=0, draw=0), fit.data.to_numpy()
    seen = ~np.isnan(data[2:])
    np.testing.assert_allclose(
        parts.sum("shock").values[seen], data[2:][seen], rtol=1e-9, atol=1e-9
    )
    if identification != "factors":
        assert abs(parts.sel(shock="other shocks") / fit.data.std().values).max() < 1e-9
    # The baseline is found as the remainder, so check it against the VAR run with no shocks.
    beta, path = fit.posterior["coefficients"].values[0, 0], list(data[:2])
    for t in range(2, len(data)):
        path.append(beta @ np.r_[path[-1], path[-2], 1, t + 1][: beta.shape[1]])
    np.testing.assert_allclose(parts.sel(shock="baseline"), path[2:], rtol=1e-7, atol=1e-9)
    result.plot().savefig(tmp_path / "history.png")
    assert len(result.to_frame()) == parts.size


def test_explosive_draws_are_counted_and_dropped(volatile, tmp_path):
    posterior = volatile.posterior.copy(deep=True)
    posterior["coefficients"] *= 0.5
    posterior["coefficients"][:, 1::4, 0, 0] = 3.0
    mixed = dataclasses.replace(volatile, posterior=posterior)
    assert mixed.explosive_share == 0.25
    assert "Explosive draws: 25%" in " ".join(mixed.describe())
    mixed.drop_explosive().save(tmp_path / "fit.nc")
    stable = bv.load(tmp_path / "fit.nc")
    assert stable.explosive_share == 0 and stable.forecast(2).draws.shape == (1, 450, 2, 3)
    np.testing.assert_array_equal(
        np.sort(stable.volatility().values, None), np.sort(volatile.volatility().values, None)
    )
    posterior["coefficients"][:, :, 0, 0] = 3.0
    with pytest.raises(bv.InputError, match="Every draw is explosive"):
        mixed.drop_explosive()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.irf(4, "recursive"), "identification='recursive'"),
        (lambda fit: fit.irf(4, shocks="oil"), "Unknown series 'oil'"),
        (lambda fit: fit.irf(4, "factors"), "need a fit with FactorSV"),
        (lambda fit: fit.historical_decomposition("generalised"), "do not add up"),
        (lambda fit: fit.irf(4, bv.SignRestrictions({"s": {"gdp": "up"}})), "sign of gdp='up'"),
        (lambda fit: fit.irf(4, bv.SignRestrictions({"s": dict.fromkeys(DATA, 0)})), "cannot meet"),
        (lambda fit: fit.irf(4, bv.Instrument(DATA["gdp"].iloc[-9:], "gdp")), "It covers 0"),
    ],
)
def test_mistakes_are_named(short, mistake, message):
    with pytest.raises(bv.InputError, match=message):
        mistake(short)
