"""Pools: their weights, their scores, today's forecast and the command line."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import optimize, stats
from typer.testing import CliRunner

import bvarjax as bv
from bvarjax.analysis.forecast.predictive import Mixture
from bvarjax.backtesting import pools
from bvarjax.backtesting.pools import Request, dynamic_weights, optimal_weights
from bvarjax.backtesting.tasks import Prediction
from bvarjax.cli.commands import app
from bvarjax.covariance.structure import Structure
from tests.support import panel, plant

QUARTERS = pd.period_range("2000Q1", periods=24, freq="Q")
DAYS = pd.bdate_range("2024-01-01", periods=26).delete([8, 15]).to_period("D")
# Each model forecasts independent normals with this mean and deviation, from so many draws.
LAWS = {"narrow": (0.2, 0.7, 40), "wide": (-0.3, 1.8, 60), "$off$": (1.0, 1.0, 25)}
HORIZONS = [1, 3]


def outcomes(index=QUARTERS):
    return pd.DataFrame(np.random.default_rng(1).normal(size=(len(index), 2)), index, ["x", "y"])


def prediction(rng, mean, sd, count, jitter):
    """Models with an odd number of draws state their covariance in another form."""
    ones = np.ones((count, 1, 2))
    law = Structure(np.tile(sd * np.eye(2), (count, 1, 1)), ones)
    if count % 2:
        law = Structure(np.zeros((count, 2, 1)), ones[..., :1], sd**2 * ones)
    mixture = Mixture(mean + jitter * rng.normal(size=(count, 2)), law)
    return Prediction(rng.normal(mean, sd, (count, 2, 2)), [mixture, mixture])


def made(actual=None, step=1, jitter=0.0, seed=0):
    actual, rng = outcomes() if actual is None else actual, np.random.default_rng(seed)
    predictions = {
        name: {origin: prediction(rng, *law, jitter) for origin in actual.index[2:-1:step]}
        for name, law in LAWS.items()
    }
    return bv.Backtest(predictions, actual, HORIZONS)


def densities(actual):
    columns = [stats.norm(mean, sd).pdf(actual).prod(axis=1) for mean, sd, _ in LAWS.values()]
    return np.column_stack(columns)


def filtered(actual, scored, known, target, alpha=0.99, floor=0.001):
    """Raftery, Karny and Ettler's recursion on plain probabilities, up to the target's row."""
    weights, likelihoods = np.full(3, 1 / 3), densities(actual)
    for row in range(target + 1):
        weights = weights**alpha + floor / 3
        if row in scored and row <= known and not np.isnan(likelihoods[row]).any():
            weights = weights * likelihoods[row]
        weights = weights / weights.sum()
    return weights


@pytest.mark.parametrize("index", [QUARTERS, DAYS, pd.RangeIndex(24)], ids=["Q", "days", "rows"])
@pytest.mark.parametrize("step", [1, 2])
def test_dynamic_weights_follow_the_recursion(index, step):
    actual = outcomes(index)
    actual.iloc[9, 0] = np.nan
    result, origins = made(actual, step).pool(forgetting=0.9), range(2, 23, step)
    for horizon in HORIZONS:
        scored = [row + horizon for row in origins]
        expected = [filtered(actual, scored, row, row + horizon, 0.9) for row in origins]
        np.testing.assert_allclose(result.pool_weights(horizon), expected)
        latest = result.latest_weights(horizon)
        np.testing.assert_allclose(latest, filtered(actual, scored, 23, 23 + horizon, 0.9))
    assert list(result.pool_weights().index) == result.origins
    assert list(latest.index) == list(LAWS) and latest.name == index[-1]


def test_without_forgetting_the_pool_has_the_marginal_likelihood_of_model_averaging():
    result = made().pool(forgetting=1, floor=0, variables="y")
    expected = np.log(densities(outcomes()[["y"]])[3:].prod(axis=0).mean())
    assert result.log_score("y", model="pool").sum() == pytest.approx(expected)


def test_optimal_weights_are_the_best_on_the_record_so_far():
    result = made().pool("optimal", models=["narrow", "wide"])
    weights, likelihoods = result.pool_weights(3), densities(outcomes())[:, :2]
    np.testing.assert_array_equal(weights[:3], 0.5)
    for row in range(5, 23):
        best = optimize.minimize_scalar(
            lambda w, known: -np.log(known @ [w, 1 - w]).sum(),
            bounds=(0, 1),
            args=(likelihoods[5 : row + 1],),
        )
        assert weights.narrow[QUARTERS[row]] == pytest.approx(best.x, abs=1e-4)
    assert 0.1 < weights.narrow.iloc[-1] < 0.9


@pytest.mark.parametrize("spread", [1e-3, 1, 300])
def test_no_model_would_improve_the_optimal_pool(spread):
    record = spread * np.random.default_rng(2).normal(size=(40, 7))
    record[:, 6] = record[:, 5]
    found = optimal_weights(record, [Request(known, 1) for known in range(1, 41)])
    for known, weights in enumerate(found, 1):
        each = np.exp(record - record.max(axis=1, keepdims=True))[:known]
        assert (each / (each @ weights)[:, None]).mean(axis=0).max() < 1 + 1e-5
    np.testing.assert_allclose(found.sum(axis=1), 1)


def first_origin_to_notice(method, horizon):
    changed = outcomes()
    changed.iloc[12] = 6.0
    before, after = (made(x).pool(method).pool_weights(horizon) for x in (outcomes(), changed))
    return (before != after).any(axis=1).idxmax()


@pytest.mark.parametrize("method", ["dynamic", "optimal"])
@pytest.mark.parametrize("horizon", HORIZONS)
def test_a_later_outcome_leaves_earlier_weights_alone(method, horizon, monkeypatch):
    assert first_origin_to_notice(method, horizon) == QUARTERS[12]
    plant(monkeypatch, pools.learn, "Request(rows(x),", "Request(min(rows(x) + 1, 24),")
    assert first_origin_to_notice(method, horizon) == QUARTERS[11]


def test_a_pool_learns_from_the_dates_that_were_kept_when_it_was_made():
    result, span = made(outcomes(DAYS)), (DAYS[8], DAYS[17])
    cut = result.between(*span).pool()
    expected = [filtered(outcomes(), range(8, 18), row, row + 3) for row in range(2, 23)]
    np.testing.assert_allclose(cut.pool_weights(3), expected)
    np.testing.assert_allclose(cut.latest_weights(3), filtered(outcomes(), range(8, 18), 17, 20))
    whole = result.pool()
    pd.testing.assert_frame_equal(whole.between(*span).log_score(), whole.log_score()[5:15])


class Naive:
    def fit(self, data, **_):
        return SimpleNamespace(forecast=lambda horizon: forecast(0, history=data, horizon=horizon))


def test_an_outcome_counts_only_once_a_vintage_has_released_it():
    actual = outcomes()
    vintages = {str(x): actual.loc[:x].copy() for x in QUARTERS[2:]}
    for frame in vintages.values():
        frame.iloc[-2:, 0] = np.nan
    run = bv.backtest(Naive(), vintages, QUARTERS[3], HORIZONS, outcomes=actual, progress=False)
    result = dataclasses.replace(run, predictions=made().predictions)
    for names, lag in [(["x", "y"], 2), (["y"], 0)]:
        expected = [filtered(actual[names], range(3, 24), x - lag, x + 1) for x in range(2, 23)]
        np.testing.assert_allclose(result.pool(variables=names).pool_weights(), expected)


def test_models_recover_from_an_extreme_period():
    actual = outcomes()
    actual.iloc[6] = 1e4
    dynamic = made(actual).pool()
    assert dynamic.log_score(model="narrow").min() < -1e8
    weights = dynamic.pool_weights().narrow
    assert weights[QUARTERS[6]] == pytest.approx(0.001 / 3 / 1.001) and weights.iloc[-1] > 0.01
    optimal = made(actual).pool("optimal")
    assert optimal.latest_weights().narrow > 0.1
    assert all(np.isfinite(x.log_score()).all(axis=None) for x in (dynamic, optimal))


def test_a_period_that_every_model_rules_out_teaches_nothing():
    record, asked = np.array([[0, -1], [-np.inf, -np.inf], [-np.inf, 0]]), [Request(3, 1)]
    skipped = np.where(np.arange(3)[:, None] == 1, np.nan, record)
    found = dynamic_weights(record, asked, 0.99, 0.001)
    np.testing.assert_allclose(found, dynamic_weights(skipped, asked, 0.99, 0.001))
    best = (np.e - 2) / (2 * np.e - 2)  # It maximises (w + (1 - w) / e) (1 - w).
    np.testing.assert_allclose(optimal_weights(record, asked), [[best, 1 - best]], atol=1e-6)


@pytest.mark.parametrize("method", pools.METHODS)
def test_scores_are_those_of_the_mixture(method):
    result, actual = made().pool(method), outcomes()[5:]
    weights = result.pool_weights(3).to_numpy()[:-2]
    expected = np.log((weights * densities(actual)).sum(axis=1))
    np.testing.assert_allclose(result.log_score(horizon=3, model="pool"), expected, rtol=1e-12)
    means = weights @ [mean for mean, _, _ in LAWS.values()]
    np.testing.assert_allclose(result.errors("x", 3, "pool"), actual.x - means, rtol=1e-12)

    draws = np.concatenate([result.predictions[x][QUARTERS[6]].draws[:, 1] for x in LAWS])
    counts, outcome = [law[2] for law in LAWS.values()], actual.loc[QUARTERS[9]].to_numpy()
    each = np.repeat(weights[4] / counts, counts)
    assert result.pit("x", 3, "pool").iloc[4] == pytest.approx(each @ (draws[:, 0] <= outcome[0]))
    # Within a model, a draw is not paired with itself.
    owner, size = np.repeat(range(3), counts), np.repeat(counts, counts)
    pairs = np.outer(each, each) * np.where(owner == owner[:, None], size / (size - 1), 1)
    for scores, k in [(result.crps("x", 3), 1), (result.energy_score(horizon=3), 2)]:
        apart = np.linalg.norm(draws[:, None, :k] - draws[:, :k], axis=2)
        near = each @ np.linalg.norm((draws - outcome)[:, :k], axis=1)
        assert scores["pool"].iloc[4] == pytest.approx(near - (pairs * apart).sum() / 2)


def test_the_crps_is_near_the_closed_form_and_the_error_near_the_spread_over_seeds():
    result = made().pool("equal")
    means, sds, _ = np.array(list(LAWS.values())).T
    exact = [scoringrules.crps_mixnorm(x, means, sds, backend="numpy") for x in outcomes().x[3:]]
    assert result.crps("x", model="pool").mean() == pytest.approx(np.mean(exact), abs=0.03)
    runs = [made(outcomes()[:8], jitter=0.5, seed=seed).pool("equal") for seed in range(30)]
    spread = np.std([x.log_score(model="pool").mean() for x in runs], ddof=1)
    assert np.mean([x.log_score_error(model="pool") for x in runs]) == pytest.approx(spread, 0.3)


def test_tables_tests_and_charts(tmp_path):
    plain = made()
    result = plain.pool().pool("equal", name="even")
    assert plain.models == list(LAWS) and result.models == [*LAWS, "pool", "even"]
    gains = result.log_score("x", model="pool") - result.log_score("x", model="wide")
    table = result.summary("x", benchmark="wide")
    assert table.log_score["pool", 1, "x"] == pytest.approx(gains.mean())
    test = result.diebold_mariano("pool", "wide", "x", loss="log_score")
    assert test.p_value == pytest.approx(stats.ttest_1samp(gains, 0).pvalue)
    lines = result.plot_log_scores("x", benchmark="wide").axes[0].lines
    assert lines[3].get_ydata()[-1] == pytest.approx(gains.sum())
    np.testing.assert_allclose(result.latest_weights(name="even"), 1 / 3)
    figure = result.plot_pool_weights()
    figure.savefig(tmp_path / "weights.png")
    labels = figure.legends[0].get_texts()
    assert [x.get_text() for x in labels] == list(LAWS) and not labels[2].get_parse_math()


def test_a_model_without_densities_joins_only_an_equal_pool():
    result = made()
    result.predictions["own"] = {
        origin: Prediction(x.draws, []) for origin, x in result.predictions["wide"].items()
    }
    with pytest.raises(bv.InputError, match="'own' has none"):
        result.pool()
    pooled = result.pool("equal").pool(models=list(LAWS), name="ours")
    errors = pooled.errors("x")
    np.testing.assert_allclose(errors["pool"], errors[result.models].mean(axis=1))
    scored = pooled.summary("x").log_score.notna().groupby("model").all()
    assert list(scored.index[~scored]) == ["own", "pool"]
    with pytest.raises(bv.InputError, match="Log scores need"):
        pooled.log_score(model="pool")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.pool("best"), "one of 'dynamic'"),
        (lambda x: x.pool(forgetting=0), "forgetting=0"),
        (lambda x: x.pool(floor=-1), "floor=-1"),
        (lambda x: x.pool(models="wide"), "two models or more"),
        (lambda x: x.pool(models=["wide", "narow"]), "Did you mean 'narrow'"),
        (lambda x: x.pool(variables="z"), "Unknown series"),
        (lambda x: x.pool().pool(), "name='pool'"),
        (lambda x: x.pool().pool(models=["pool", "wide"], name="b"), "is a pool itself"),
        (lambda x: x.between("2030Q1").pool(), "no outcome is left"),
        (lambda x: x.between(end="2000Q2").pool(), "no score to learn from"),
        (lambda x: x.pool_weights(), "has no pool"),
        (lambda x: x.pool().latest_weights(2), "horizon=2"),
        (lambda x: x.pool(name="a").pool(name="b").pool_weights(), "one of 'a', 'b'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(bv.InputError, match=message):
        call(made())


def forecast(level, draws=(2, 50), history=None, ragged=0, horizon=3, unreliable=()):
    """Each path is constant, at `level` plus a fraction that tells the draws apart."""
    history = outcomes() if history is None else history
    marks = level + np.linspace(0, 0.5, draws[0] * draws[1]).reshape(*draws, 1, 1)
    values = marks + np.zeros((ragged + horizon, history.shape[1]))
    known = history.tail(ragged).to_numpy()
    values[:, :, :ragged] = np.where(np.isnan(known), values[:, :, :ragged], known)
    return bv.Forecast.of(values, history, horizon, unreliable)


def test_a_pooled_forecast_takes_whole_paths_in_proportion():
    wider = outcomes().assign(z=1.0)[["z", "y", "x"]]
    forecasts = {"a": forecast(0, history=wider), "b": forecast(1, (1, 300), unreliable=["x"])}
    pooled = bv.pool(forecasts, pd.Series({"b": 0.6, "a": 0.4}))
    values = pooled.draws.values[0]
    assert list(pooled.history) == ["y", "x"] and pooled.unreliable == ("x",)
    assert values.shape == (250, 3, 2) and (values == values[:, :1, :1]).all()
    assert len(np.unique(values)) == 250 and (values[:, 0, 0] >= 1).sum() == 150
    assert pooled.dates.equals(forecasts["a"].dates)
    listed = list(forecasts.values())
    assert bv.pool(listed, [0.4, 0.6]).paths.equals(pooled.paths)
    assert not bv.pool(listed, [0.4, 0.6], seed=1).paths.equals(pooled.paths)
    assert (bv.pool(listed).draws >= 1).mean() == 0.5
    alone = bv.pool(forecasts, {"a": 1, "b": 0})
    assert alone.mean().to_numpy() == pytest.approx(0.25) and not alone.unreliable


def test_pooled_forecasts_may_differ_in_their_ragged_rows():
    late = outcomes()
    late.iloc[-2:, 0] = np.nan
    pooled = bv.pool([forecast(0), forecast(10, history=late, ragged=2)])
    now = pooled.nowcast.values[0]
    assert (now[:, :, 1] == late.y[-2:].to_numpy()).all()
    np.testing.assert_array_equal(now[:, 1, 0] >= 10, pooled.draws.values[0, :, 0, 0] >= 10)
    assert (now[:, 1, 0] == outcomes().x.iloc[-1]).mean() == 0.5
    assert list(pooled.to_frame(nowcast=True).variable) == ["x", "x"]
    gap = outcomes()
    gap.iloc[-2, 1] = np.nan
    shorter = bv.pool([forecast(0, history=gap), forecast(10, history=late, ragged=2)])
    assert list(shorter.paths.horizon) == [0, 1, 2, 3]


def test_forecasts_in_other_units_get_a_warning():
    with pytest.warns(bv.DataWarning, match="different past values of y"):
        bv.pool([forecast(0), forecast(0, history=outcomes() * [1, 100])])


@pytest.mark.parametrize(
    ("other", "weights", "message"),
    [
        (forecast(0, history=outcomes()[:-1]), None, "end in 2005Q4 and 2005Q3"),
        (forecast(0, history=outcomes(pd.RangeIndex(24))), None, "different origins"),
        (forecast(0, horizon=2), None, "different horizons, 3 and 2"),
        (forecast(0, history=outcomes().add_prefix("_")), None, "No series is in all"),
        (outcomes(), None, "is a DataFrame"),
        (forecast(0), [1], "2 forecasts, but 1 weights"),
        (forecast(0), [0.5, 0.6], "add up to 1.1"),
        (forecast(0), [1.5, -0.5], r"weights\[1\]=-0.5"),
        (forecast(0), [np.nan, 1], r"weights\[0\]=nan"),
        (forecast(0), {"a": 0.5, "b": 0.5}, "dict with the same names"),
        (forecast(0), "equal", "not a str"),
    ],
)
def test_forecasts_that_cannot_be_pooled(other, weights, message):
    with pytest.raises(bv.InputError, match=message):
        bv.pool([forecast(0), other], weights)


@pytest.mark.slow
def test_the_command_writes_pools_to_files_of_their_own(tmp_path):
    panel(48)[["gdp"]].to_csv(tmp_path / "data.csv")
    (tmp_path / "run.toml").write_text(
        '[data]\npath = "data.csv"\n[model]\nname = "VAR"\nprior = "NaturalConjugate"\n'
        '[models.one]\nlags = 1\n[models.two]\nlags = 2\n[backtest]\nstart = "2001Q1"\ndraws = 20\n'
    )
    out = tmp_path / "out"

    def run(*more):
        arguments = ["backtest", str(tmp_path / "run.toml"), "--out", str(out), "--overwrite"]
        return CliRunner().invoke(app, [*arguments, *more], catch_exceptions=False)

    assert "backtest.pool='best'" in run("--set", "backtest.pool=best").stderr and not out.exists()
    assert "from 2001Q4" in run("--set", 'backtest.pool=["dynamic", "equal"]').stdout
    weights = pd.read_csv(out / "pool_weights.csv").query("pool == 'dynamic pool'")
    assert list(weights[weights.latest].origin) == ["2001Q4"] * 2
    joint, past = pd.read_csv(out / "pool_joint_log_scores.csv"), weights[~weights.latest]
    mixed = past.weight.to_numpy().reshape(-1, 2) * np.exp(joint[["one", "two"]])
    np.testing.assert_allclose(joint["dynamic pool"], np.log(mixed.sum(axis=1)))
    before = {x: (out / x).read_text() for x in ("scores.csv", "joint_log_scores.csv")}
    assert run().exit_code == 0 and not list(out.glob("pool*"))
    assert before == {x: (out / x).read_text() for x in before}
