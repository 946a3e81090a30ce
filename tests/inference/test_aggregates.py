"""Series that are known only in aggregates, and gaps that later levels close."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import bvarjax as bv
from bvarjax.data.sample.aggregates import weights_of
from bvarjax.data.sample.ties import as_matrix
from bvarjax.kernels.regression import missing
from bvarjax.observation.stages import Equations
from tests.inference.test_missing import lag_operator
from tests.mixed import GROWTH, given_sums, monthly, published
from tests.oracles import assert_white
from tests.support import engine_and_problem, plant, quick_fit, sweep_of

RULE = {"gdp": "growth"}
MODEL = bv.VAR(1, bv.NaturalConjugate(1.0), aggregation=RULE)
PAIRS = {
    "independent": (bv.Minnesota(), bv.FactorSV(0)),
    "cholesky": (bv.Minnesota(), bv.CholeskySV()),
    "constant": (bv.Minnesota(), bv.Constant()),
    "common volatility": (bv.NaturalConjugate(), bv.Kronecker()),
    "moving average": (bv.NaturalConjugate(), bv.Kronecker(serial="ma")),
}


def check_against_dense(kind):
    """Give a sweep random parameters, and draw the unobserved months many times."""
    model, data = bv.VAR(2, *PAIRS[kind], aggregation=RULE), published(monthly(38, end="2020-02"))
    sweep, problem = sweep_of(model, data), engine_and_problem(model, data)[1]
    rng, state, periods = np.random.default_rng(1), sweep.init(jax.random.key(0)), problem.periods

    def moved(x):
        return (
            x * rng.uniform(0.7, 1.3, x.shape) + 0.3 * rng.random(x.shape)
            if x.dtype == float
            else x
        )

    state = state._replace(beta=0.25 * rng.normal(size=state.beta.shape))
    if isinstance(model.covariance, bv.Kronecker):
        own = jax.tree.map(moved, state.covariance)
        own = own._replace(root=np.tril(own.root))
        white = sweep.covariance.whiten(own.omega, sweep.rows, jax.numpy.eye(periods))
        errors = np.kron(np.linalg.inv(white.T @ white), own.root @ own.root.T)
    else:
        own = jax.tree.map(moved, state.covariance)
        own = own._replace(root=np.tril(own.root)) if kind == "constant" else own
        own = own._replace(upper=np.triu(own.upper, 1)) if kind == "cholesky" else own
        draws = {k: np.asarray(x)[None] for k, x in sweep.covariance.record(own).items()}
        matrices = sweep.covariance.structure(draws).matrices()[0]
        errors = linalg.block_diag(*np.broadcast_to(matrices, (periods, 3, 3)))
    found = sweep.regressions(own, sweep.design.residuals(state.beta))
    equations = Equations(sweep.design, state.coefficients, found, None, sweep.over_time(own))

    def draw(key):
        return sweep.observation["gaps"].draw(key, state.stages["gaps"], equations)[0][:, 2]

    months = np.asarray(jax.lax.map(draw, jax.random.split(jax.random.key(1), 3000)))
    beta, values = np.asarray(state.beta), problem.values
    operator = lag_operator(beta[:6].reshape(2, 3, 3).swapaxes(1, 2), periods + 2)[6:]
    effects, rest = (
        operator[:, 2::3],
        operator @ (values * [1, 1, 0]).ravel() - np.tile(beta[6], periods),
    )
    first = np.r_[1, 1, np.zeros(periods)] / values[:, 2].var()
    covariance = np.linalg.inv(effects.T @ np.linalg.solve(errors, effects) + np.diag(first))
    mean = covariance @ (first * values[:, 2].mean() - effects.T @ np.linalg.solve(errors, rest))
    ties, (centre, scale) = model.sample(data).ties, dataclasses.astuple(problem.units)
    rows = as_matrix(ties, periods + 2)
    totals = ([tie.total for tie in ties] - rows.sum(axis=1) * centre[2]) / scale[2]
    mean, covariance = given_sums(mean, covariance, rows, totals)
    assert np.abs(months @ rows.T - totals).max() < 1e-10
    free = linalg.null_space(rows)
    assert_white(months @ free, mean @ free, free.T @ covariance @ free)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", PAIRS)
def test_the_unobserved_months_have_the_dense_conditional(kind):
    check_against_dense(kind)


@pytest.mark.usefixtures("x64")
def test_the_oracle_sees_a_projection_that_ignores_the_precision(monkeypatch):
    plant(
        monkeypatch,
        missing._onto_ties,
        "return white + matmul(ties, weights)",
        "return white + ties**3 @ jnp.linalg.solve(ties.T @ ties**3, misses - white @ ties)",
    )
    with pytest.raises(AssertionError):
        check_against_dense("moving average")


@pytest.mark.parametrize(
    ("rule", "weights"),
    [
        ("growth", GROWTH),
        ("average", np.ones(3) / 3),
        ("sum", np.ones(3)),
        ("last", np.ones(1)),
        ("acceleration", np.convolve(GROWTH, np.ones(3))),
    ],
)
def test_each_rule_and_its_stand_in(rule, weights):
    assert_allclose(weights_of(rule, 3), weights)
    data = published(monthly(60), weights)
    sample = bv.VAR(aggregation={"gdp": rule}).sample(data)
    assert_allclose(published(sample.known, weights).gdp.dropna(), data.gdp.dropna())


def test_every_draw_meets_its_figures_through_a_save_and_into_the_forecast(tmp_path):
    data = published(monthly(62, end="2020-02"))
    data.loc["2019-12", "gdp"] = data.iloc[-1, 1] = data.iloc[20, 0] = np.nan
    quick_fit(MODEL, data, folder=tmp_path / "run").save(tmp_path / "fit.nc")
    fit = bv.load(tmp_path / "fit.nc")
    assert fit.model == MODEL == eval(repr(MODEL), vars(bv)) and "gdp is quarterly" in str(fit)
    months = fit.completed("gdp").values
    assert (months == bv.load(tmp_path / "run").completed("gdp").values).all()
    sums = np.lib.stride_tricks.sliding_window_view(months, 5, axis=2) @ GROWTH
    assert np.nanmax(np.abs(sums - data.gdp.to_numpy()[4:])) < 1e-8 and months.std((0, 1)).min() > 0
    forecast = fit.forecast(6)
    quarters, paths = forecast.quarterly("gdp"), forecast.paths.sel(variable="gdp").values
    assert list(quarters["quarter"].values) == ["2019Q4", "2020Q1", "2020Q2"]
    assert_allclose(quarters[..., 0], sums[..., -3])
    assert_allclose(quarters[..., 2], paths[..., -7:-2] @ GROWTH)
    assert_allclose(
        forecast.quarterly("ip")[..., 0], (data.ip[-2:].sum() + forecast.draws[..., 0, 0]) / 3
    )
    assert fit.plot_completed("gdp").axes


def test_annual_figures_within_quarters():
    quarters = monthly(60).set_axis(pd.period_range("2005Q1", periods=60, freq="Q"))
    years = quarters.gdp.groupby(quarters.index.asfreq("Y")).sum()[:-1]
    model = bv.recommended(bv.mixed(quarters[["ip", "jobs"]], years), aggregation={"gdp": "sum"})
    sample = model.sample(bv.mixed(quarters[["ip", "jobs"]], years))
    assert model.aggregation == {"gdp": "sum"} and sample.unsettled_rows == 4
    assert_allclose(sample.known.gdp.to_numpy().reshape(-1, 4).sum(1)[:-1], years)


def test_the_recommended_model_takes_the_rule_from_the_code_and_tames_an_extreme_figure():
    months, quarters = bv.datasets.us_monthly(), bv.datasets.us_quarterly()
    data = bv.mixed(months[["INDPRO", "PAYEMS"]], quarters[["GDPC1", "CPIAUCSL", "HOUST"]])
    model = bv.recommended(data)
    assert model.aggregation == {"GDPC1": "growth", "CPIAUCSL": "acceleration", "HOUST": "average"}
    sample = model.sample(data)
    treatment = model.treatment(sample)
    whole = treatment.start + treatment.lifts
    for tie in sample.ties:
        assert whole[tie.rows, tie.series] @ tie.weights == pytest.approx(tie.total, abs=1e-10)
    seen = {x.date: x.total for x in treatment.ties if x.series == 2}
    assert -0.03 < seen["2020Q2"] < 0 and seen["2019Q2"] == pytest.approx(quarters.GDPC1["2019Q2"])
    assert "GDPC1" in model.sample(data, missing="nowcast").dropped_series


@pytest.mark.parametrize("code", [2, 3, 5, 6])
def test_missing_changes_add_up_to_the_level_that_was_published_later(code):
    levels = np.exp(monthly(60).cumsum() / [100, 3000, 100])
    levels.iloc[30, 0] = levels.iloc[[40, 41, 57], 2] = np.nan
    data = 100 * bv.transform(levels, code)
    fit = quick_fit(
        bv.VAR(1, bv.NaturalConjugate(1.0)), data, missing="sample", start=data.index[2]
    )
    scale = np.log(levels) if code > 3 else levels
    for name in ("ip", "gdp"):
        rebuilt = fit.completed(name).values / 100
        for order in range(1 + (code in (3, 6)), 0, -1):
            start = scale[name].iloc[1] if order == 1 else scale[name].diff().iloc[1]
            rebuilt = start + rebuilt.cumsum(axis=2)
        assert np.nanmax(np.abs(rebuilt - scale[name].to_numpy()[2:])) < 1e-8
        assert rebuilt.std(axis=(0, 1)).max() > 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bv.VAR(aggregation={"gdp": "mean"}), "one of"),
        (lambda: bv.VAR(aggregation={"gpd": "sum"}).sample(published(monthly(60))), "Did you mean"),
        (lambda: MODEL.sample(monthly(60)), "one value a quarter"),
        (lambda: MODEL.sample(published(monthly(24))), "Too few figures"),
        (lambda: MODEL.fit(published(monthly(60)), method="exact"), "Markov chain"),
        (
            lambda: bv.VAR(1, bv.AsymmetricConjugate(subspace=True), aggregation=RULE).fit(
                published(monthly(60))
            ),
            "has none",
        ),
        (lambda: bv.mixed(monthly(60), monthly(60)), "several tables"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(bv.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_bands_cover_the_true_months():
    """The samples are long, as 80 quarters say too little about the monthly variance."""
    inside = []
    for seed in range(7):
        truth = monthly(1200, seed)
        fit = quick_fit(MODEL, published(truth), draws=450, warmup=200, chains=1, seed=seed)
        low, high = np.quantile(fit.completed("gdp"), [0.05, 0.95], axis=(0, 1))
        inside.append((low < truth.gdp) & (truth.gdp < high))
    assert 0.87 < np.mean(inside) < 0.93
