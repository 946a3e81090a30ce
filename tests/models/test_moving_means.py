"""Means that move."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree

import bvarjax as bv
from bvarjax.analysis.forecast.paths import Origin
from bvarjax.inference.gibbs.moves.parts import DrawStage
from bvarjax.inference.pairs import engine_of
from bvarjax.runtime.settings import Settings
from tests.oracles import assert_white
from tests.support import quick_fit

MEANS = bv.MovingMeans({"inflation": ["cpi", "rate"]})
MODEL = bv.VAR(1, bv.Minnesota(), bv.Constant(), means=MEANS)
TREND = np.interp(np.arange(90), [0, 30, 70, 89], [3, 8, 2, 2])


def sample(periods=90):
    rng = np.random.default_rng(0)
    gaps = 0.5 * rng.normal(size=(periods, 3)) + 0.2 * rng.normal(size=(periods, 1))
    for t in range(1, periods):
        gaps[t] += 0.4 * gaps[t - 1]
    values = gaps + np.array([2, 0, 1.5]) + np.outer(TREND[:periods], [0, 1, 1])
    return pd.DataFrame(
        values, pd.period_range("1990Q1", periods=periods, freq="Q"), ["gdp", "cpi", "rate"]
    )


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_move_keeps_the_dense_conditional_and_the_analysis_has_its_residuals():
    means = dataclasses.replace(MEANS, steps={"inflation": 0.5}, targets={"cpi": (1, 2)})
    options = {"own_lags": 2, "components": 1, "differences": "gdp", "seasonal": True}
    model, rng = dataclasses.replace(MODEL, means=means, **options), np.random.default_rng(1)
    found = model.sample(sample(30))
    problem = model.problem(found).padded(32)
    sweep = engine_of(problem).chains(problem, Settings(1, 0, 1, 1, 0)).build()
    sweep, stage = sweep.with_moves(DrawStage("means")), problem.observation["means"]
    state = jax.jit(lambda key: sweep.init(key))(jax.random.key(0))
    beta, own = (jnp.asarray(0.2 * rng.normal(size=x.shape)) for x in (state.beta, state.own))
    root = jnp.asarray(np.tril(0.5 * rng.random((3, 3))) + np.eye(3))
    state = state._replace(beta=beta, own=own, covariance=state.covariance._replace(root=root))
    start, unflatten = ravel_pytree(state.stages["means"][:2])

    def at(x):
        trends = state.stages["means"]._make([*unflatten(x), state.stages["means"].steps])
        return state._replace(stages={"means": trends})

    def deviance(x):
        total = sweep.misfit(sweep.at(at(x)))
        for knots, prior in zip(unflatten(x), (stage.own, stage.shared), strict=True):
            total += (((knots[0] - prior.level) / prior.level_sd) ** 2).sum()
            total += ((jnp.diff(knots, axis=0) / prior.step) ** 2).sum()
        own, shared = unflatten(x)
        newest = problem.units.centre[1] + problem.units.scale[1] * own[0, 1] + shared[0, 0]
        return (total + ((newest - 1.5) * 2 * 1.959964) ** 2) / 2

    spread = np.linalg.inv(jax.jit(jax.hessian(deviance))(start))
    mean = np.asarray(start - spread @ jax.jit(jax.grad(deviance))(start))
    rows = jax.random.split(jax.random.key(1), 3000), rng.multivariate_normal(mean, spread, 3000)
    draws = jax.lax.map(
        lambda x: ravel_pytree(sweep.step(x[0], at(x[1]))[0].stages["means"][:2])[0], rows
    )
    assert_white(np.asarray(draws), mean, spread)
    assert np.corrcoef(draws[:, 0], rows[1][:, 0])[0, 1] < 0.5

    kept = problem.restore({k: np.asarray(x)[None] for k, x in sweep.record(at(mean)).items()})
    origin = Origin.of(model.treatment(found), model.order, model.extra_regressors(found, 0))
    residuals = sweep.at(at(mean)).residuals[problem.padding :] * problem.units.scale
    np.testing.assert_allclose(origin.residuals(kept)[0], residuals, atol=1e-9)


@pytest.fixture(scope="module")
def fit():
    data = sample()
    data.iloc[40:42, 1] = np.nan
    return quick_fit(MODEL, data[:-1], missing="sample", draws=300, warmup=200)


def test_the_trend_is_found_and_forecasts_return_to_its_newest_value(fit):
    means = fit.long_run().median(("chain", "draw"))
    assert np.sqrt(((means.sel(variable="cpi") - TREND[1:-1]) ** 2).mean()) < 0.4
    assert abs(means.sel(variable="gdp") - 2).max() < 0.4
    assert np.corrcoef(fit.trends().mean(("chain", "draw"))[:, 0], TREND[1:-1])[0, 1] > 0.98
    draws = fit.forecast(40).draws
    np.testing.assert_allclose(draws.sel(horizon=12).median(("chain", "draw")), means[-1], atol=0.3)
    # From one year to ten, the variance grows by nine years of the trend's steps.
    early, late = (draws.sel(variable="cpi", horizon=h).var().item() for h in (4, 40))
    assert late - early == pytest.approx(
        9 * (fit.posterior["trend_step"] ** 2).mean().item(), rel=0.3
    )


def test_scenarios_updates_and_decompositions_work(fit, tmp_path):
    forecast = fit.forecast(4, conditions={"rate": [4.0, 4.5]})
    assert np.allclose(forecast.draws.sel(variable="rate", horizon=[1, 2]), [4.0, 4.5])
    newer = sample()
    newer.iloc[-1, 1] = np.nan
    news = fit.news(newer, "cpi", newer.index[-1])
    nowcast = fit.update(newer).forecast(1).nowcast.sel(variable="cpi")[..., -1]
    assert news.attrs["after"] == pytest.approx(nowcast.mean().item(), abs=0.1)
    parts = fit.historical_decomposition(series="rate").draws.mean(("chain", "draw"))[:, 0]
    np.testing.assert_allclose(parts.sum("shock"), fit.data["rate"][1:], atol=1e-8)
    assert (
        abs(parts.isel(shock=-1)[4:] - fit.long_run("rate").mean(("chain", "draw"))[4:, 0]).max()
        < 0.1
    )
    fit.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.forecast(2).draws.equals(fit.forecast(2).draws)


def test_a_survey_with_few_values_is_kept_and_has_no_level_of_its_own():
    data = sample().assign(survey=np.where(np.arange(90) % 4, np.nan, TREND))
    means = bv.MovingMeans({"inflation": ["cpi", "survey"]}, exact="survey")
    model = dataclasses.replace(MODEL, means=means)
    problem = model.problem(model.sample(data, missing="sample"))
    own, units = problem.observation["means"].own, problem.units
    assert problem.names[-1] == "survey" and own.level_sd[-1] == own.step[-1] == 0
    assert units.centre[-1] + units.scale[-1] * own.level[-1] == pytest.approx(0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bv.MovingMeans(["cpi"]), "trends=.*a table like"),
        (lambda: bv.MovingMeans({"a": []}), r"trends\['a'\]"),
        (lambda: bv.MovingMeans({"a": {"cpi": 0}}), "a loading other than 0"),
        (lambda: bv.MovingMeans({"a": "cpi"}, steps={"b": 1}), "trend in `steps` 'b'"),
        (lambda: bv.MovingMeans({"a": "cpi"}, steps={"a": 0}), "a positive number"),
        (lambda: bv.MovingMeans({"a": "cpi"}, exact="gdp"), "one of the `trends` enters"),
        (lambda: bv.MovingMeans(own=-1), "own=-1"),
        (lambda: bv.MovingMeans(targets={"cpi": {"2000Q1": 2}}), r"targets\['cpi'\].*two numbers"),
        (lambda: MODEL.fit(sample().drop(columns="rate")), "series in `means` 'rate'"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(bv.InputError, match=message):
        build()
