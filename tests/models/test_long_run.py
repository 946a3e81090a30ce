"""Steady-state priors and foreign blocks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.inference.gibbs.moves.parts import DrawStage
from bvarjax.inference.pairs import engine_of
from bvarjax.runtime.settings import Settings
from tests.mixed import monthly, published
from tests.oracles import assert_white
from tests.support import quick_fit

NAMES = ["gdp", "cpi", "rate"]
MEANS = bv.SteadyState({"cpi": (19, 21)}, exogenous={"crisis": {"rate": (0, 1)}})
MODEL = bv.VAR(1, bv.Minnesota(0.3), bv.Constant(), means=MEANS, foreign="gdp")


def sample(periods=70):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(periods, 3)) + 0.5 * rng.normal(size=(periods, 1))
    for t in range(1, periods):
        values[t] += 0.6 * values[t - 1]
    dates = pd.period_range("1990Q1", periods=periods, freq="Q")
    data = pd.DataFrame(values * [1, 5, 0.2] + [2, 20, 4], dates, NAMES)
    data["crisis"] = 1.0 * (np.arange(periods) % 30 < 8)
    return data.assign(rate=data.rate + 0.5 * data.crisis)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "changes",
    [
        {"lags": 2, "dummies": "1999Q1", "seasonal": True},
        {"prior": bv.NaturalConjugate(), "covariance": bv.Kronecker(serial="ma"), "foreign": ()},
        {"own_lags": 2, "components": 1, "differences": "gdp", "followers": "rate", "foreign": ()},
    ],
    ids=["plain lags", "serial errors", "all additions"],
)
def test_the_means_have_the_dense_conditional_and_imply_an_ordinary_var(changes):
    model, data, rng = dataclasses.replace(MODEL, **changes), sample(), np.random.default_rng(1)
    found = model.sample(data, exogenous=["crisis"])
    problem = model.problem(found).padded(72)
    sweep = engine_of(problem).chains(problem, Settings(1, 0, 1, 1, 0)).build()
    sweep, stage = sweep.with_moves(DrawStage("means")), problem.observation["means"]
    state = jax.jit(lambda key: sweep.init(key))(jax.random.key(0))
    beta, own, covariance = jax.tree.map(
        lambda x: x + 0.2 * rng.random(x.shape) if x.dtype == float else x,
        (0 * state.beta, state.own, state.covariance),
    )
    covariance = covariance._replace(root=jnp.tril(covariance.root))
    state = state._replace(beta=beta, own=own, covariance=covariance)

    def at(means):
        return state._replace(stages={"means": means.reshape(2, 3)})

    def deviance(means):
        prior = ((means - stage.mean.ravel()) / stage.sd.ravel()) ** 2
        return (sweep.misfit(sweep.at(at(means))) + prior.sum()) / 2

    start = stage.mean.ravel() + 0.3
    spread = np.linalg.inv(jax.jit(jax.hessian(deviance))(start))
    mean = start - spread @ jax.jit(jax.grad(deviance))(start)
    keys = jax.random.split(jax.random.key(1), 3000)
    draws = jax.lax.map(lambda key: sweep.step(key, at(start))[0].stages["means"].ravel(), keys)
    assert_white(np.asarray(draws), np.asarray(mean), spread)

    whole = problem.folding.whole(np.asarray(sweep.coefficients(at(start))))
    extra = model.extra_regressors(found, 1).to_numpy()
    fitted = problem.layout.design(found.data.to_numpy(), extra)[:-1] @ whole.T
    residuals = sweep.at(at(start)).residuals[problem.padding :] * problem.units.scale
    np.testing.assert_allclose(found.data[model.order :] - fitted, residuals, atol=1e-9)


@pytest.fixture(scope="module")
def fit():
    data = sample()
    data.iloc[40:42, 1] = data.iloc[-1, 0] = np.nan
    return quick_fit(MODEL, data, exogenous=["crisis"], missing="sample", draws=300)


def test_forecasts_and_scenarios_return_to_the_means(fit):
    means = fit.long_run()
    assert means.dims == ("chain", "draw", "time", "variable") and means.sizes["time"] >= 68
    calm, crisis = (means.isel(time=row).median(("chain", "draw")) for row in (20, 32))
    assert 19 < calm.sel(variable="cpi") < 21 and 0.3 < (crisis - calm).sel(variable="rate") < 0.7
    for level, expected in enumerate([calm, crisis]):
        forecast = fit.forecast(40, exogenous={"crisis": [level] * 40}, conditions={"cpi": [32.0]})
        assert np.allclose(forecast.draws.sel(variable="cpi", horizon=1), 32)
        last = forecast.draws.sel(horizon=slice(25, 40)).median(("chain", "draw", "horizon"))
        np.testing.assert_array_less(abs(last - expected), [0.1, 0.5, 0.02])


def test_the_other_series_never_move_the_foreign_block(fit):
    lags = fit.posterior["coefficients"].sel(regressor=["gdp.L1", "cpi.L1", "rate.L1"])
    is_zero = (lags == 0).all(("chain", "draw"))
    assert is_zero.values.tolist() == [[False, True, True], [False] * 3, [False] * 3]
    responses = fit.irf(8, identification="cholesky").draws
    assert not responses.sel(variable="gdp", shock=["cpi", "rate"]).any()


def test_a_decomposition_credits_a_regressor_with_its_shift():
    model = dataclasses.replace(MODEL, dummies="1999Q1")
    fit = quick_fit(model, sample(), exogenous=["crisis"])
    parts = fit.historical_decomposition(series="rate").draws.sel(shock="crisis", variable="rate")
    shift = fit.posterior["steady_state"].sel(term="crisis", series="rate").mean().item()
    late = parts.mean(("chain", "draw")).values[-40:]
    np.testing.assert_allclose(late, shift * sample().crisis[-40:], atol=0.02)


@pytest.mark.parametrize(("differences", "per_row"), [((), 3), ("gdp", 9)])
def test_an_interval_is_of_a_quarterly_series_own_figures(differences, per_row):
    means, data = bv.SteadyState({"gdp": (0.8, 1.0)}), published(monthly(60))
    model = bv.VAR(means=means, aggregation={"gdp": "growth"}, differences=differences)
    problem = model.problem(model.sample(data))
    stage, place = problem.observation["means"], list(problem.names).index("gdp")
    prior = stage.restore({"steady_state": stage.mean}, problem.units)["steady_state"]
    assert prior[0, place] == pytest.approx(0.9 / per_row)


def test_a_fit_is_stored_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and hash(loaded.model) == hash(fit.model)
    assert loaded.long_run().identical(fit.long_run())


def test_a_foreign_block_alone_is_the_smaller_model():
    data, model = sample()[NAMES], bv.VAR(1, bv.Minnesota(), bv.Constant(fixed=True))
    first = model.fit(data[["gdp", "cpi"]], draws=4000, progress=False).posterior["coefficients"]
    second = dataclasses.replace(model, foreign=["gdp", "cpi"]).fit(data, 4000, progress=False)
    second = second.posterior["coefficients"].sel(first[0, 0].drop_vars(["chain", "draw"]).coords)
    over = ("chain", "draw")
    assert (abs(first.mean(over) - second.mean(over)) < 0.07 * first.std(over)).all()
    np.testing.assert_allclose(first.std(over), second.std(over), rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
def test_a_backtest_keeps_a_dummy_that_has_not_begun():
    means = bv.SteadyState({"cpi": (39.9, 40.1)}, exogenous={"2007Q1..": {"cpi": (9.9, 10.1)}})
    model = dataclasses.replace(MODEL, means=means, dummies="2007Q1..")
    data, options = sample(90)[NAMES], {"draws": 100, "warmup": 50, "progress": False}
    result = bv.backtest(model, data, "2006Q4", horizons=(1, 20), end="2012Q2", step=99, **options)
    (prediction,) = result.predictions[repr(model)].values()
    plain = dataclasses.replace(model, means=bv.SteadyState({"cpi": (39.9, 40.1)}), dummies=())
    other = bv.backtest(plain, data, "2006Q4", horizons=(1, 20), end="2012Q2", step=99, **options)
    (without,) = other.predictions[repr(plain)].values()
    gain = np.median(prediction.draws[:, 1, 1]) - np.median(without.draws[:, 1, 1])
    assert 5 < gain < 15 and np.isfinite(result.log_score()).all(axis=None)


@pytest.mark.slow
def test_villanis_steady_states(real_data):
    data = bv.read(real_data / "long_run" / "villani_sweden.csv").iloc[:102]
    names, yearly = list(data), np.array([4, 4, 1, 4, 4, 1, 1])[:, None]
    usual = [(2, 3), (1.5, 2.5), (4.5, 5.5), (2, 2.5), (1.7, 2.3), (4, 4.5), (3.85, 4)]
    added = [(-1, 1), (1.5, 2.5), (1.5, 2.5), (-1, 1), (4.3, 5.7), (3, 5.5), (-0.5, 0.5)]
    usual, added = (dict(zip(names, x / yearly, strict=True)) for x in (usual, added))
    prior = bv.Minnesota(0.2**2, 0.1**2, own_mean=[0, 0, 0.9, 0, 0, 0.9, 0.9])
    means = bv.SteadyState(usual, exogenous={"crisis": added})
    model = bv.VAR(4, prior, bv.Constant(), means=means, foreign=names[:3])
    data["crisis"] = 1.0 * (data.index <= "1992Q4")
    fit = model.fit(data, exogenous=["crisis"], progress=False)
    found = fit.long_run().isel(time=-1).mean(("chain", "draw"))
    np.testing.assert_allclose(found, [0.58, 0.50, 4.95, 0.58, 0.49, 4.29, 3.92], atol=0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.SteadyState({"cpi": (2, 1)}), r"intervals\['cpi'\].*the first is lower"),
        (lambda: bv.SteadyState({"cpi": 2}), "two numbers"),
        (lambda: bv.SteadyState([1, 2]), "an interval by series"),
        (lambda: bv.SteadyState(exogenous={"oil": (1, 2)}), r"exogenous\['oil'\].*by series"),
        (lambda: bv.VAR(means={"cpi": (1, 2)}), "a prior like SteadyState"),
        (lambda: MODEL.fit(sample()[NAMES]), "regressor in `means` 'crisis'. There are none"),
        (lambda: MODEL.fit(sample().drop(columns="cpi"), exogenous="crisis"), "in `means`.*cpi"),
        (lambda: MODEL.fit(sample().drop(columns="gdp"), exogenous="crisis"), "in `foreign`.*gdp"),
        (lambda: MODEL.fit(sample(), exogenous="crisis", method="exact"), "no closed form"),
        (lambda: bv.VAR(1, bv.Flat()).fit(sample(), 9, progress=False).long_run(), "with `means`"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(bv.InputError, match=message):
        build()
