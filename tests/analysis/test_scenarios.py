"""Conditional forecasts and predictive densities against dense Gaussian algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bvarjax as bv
from bvarjax.analysis.forecast import predictive
from bvarjax.analysis.forecast.conditioning import Measure
from bvarjax.analysis.forecast.paths import Origin
from bvarjax.analysis.forecast.scenarios import Conditions, simulate_scenario
from bvarjax.data.layout import Layout
from tests.inference.test_missing import conditional, lag_operator
from tests.oracles import assert_white
from tests.support import panel, quick_fit

RNG = np.random.default_rng(3)
SLOPES, CONSTANT, HISTORY = (
    0.3 * RNG.normal(size=(2, 3, 3)),
    RNG.normal(size=3),
    RNG.normal(size=(2, 3)),
)
LOADINGS, ROOT, CARRIED = (
    RNG.normal(size=(3, 1)),
    np.tril(RNG.normal(size=(3, 3))),
    RNG.normal(size=3),
)
ORIGIN = Origin(Layout(3, 2), HISTORY, np.zeros((4, 0)))


def known_model(kind, count):
    """Return a covariance, equal draws of it, and the mean and covariance of four periods."""
    one, carried = {"coefficients": np.column_stack([*SLOPES, CONSTANT])}, np.zeros((4, 3))
    if kind == "factor":  # The variances halve in logs each period, with no noise.
        covariance, own = bv.FactorSV(1), np.array([1.0, -1.0, 0.5])
        one["loadings"] = LOADINGS
        for prefix, last in [("", own), ("factor_", np.array([2.0]))]:
            values = {"last_log_variance": last, "persistence": 0.5 + 0 * last}
            values |= dict.fromkeys(["log_variance_mean", "innovation_sd"], 0 * last)
            one |= {prefix + name: x for name, x in values.items()}
        blocks = [
            LOADINGS @ LOADINGS.T * np.exp(2 / 2**h) + np.diag(np.exp(own / 2**h))
            for h in (1, 2, 3, 4)
        ]
        errors = linalg.block_diag(*blocks)
    else:
        covariance, carried[0] = bv.Kronecker(False, serial="ma"), CARRIED
        one |= {"covariance_root": ROOT, "serial": [0.6], "carried_error": CARRIED[None]}
        band = np.eye(4) + 0.6 * np.eye(4, k=-1)
        errors = np.kron(band @ band.T, ROOT @ ROOT.T)
    operator = lag_operator(SLOPES, 6)
    inverse = np.linalg.inv(operator[6:, 6:])
    mean = inverse @ ((CONSTANT + carried).ravel() - operator[6:, :6] @ HISTORY.ravel())
    draws = {name: np.broadcast_to(x, (1, count, *np.shape(x))) for name, x in one.items()}
    return covariance, draws, mean, inverse @ errors @ inverse.T


@pytest.mark.parametrize("kind", ["factor", "ma"])
def test_hard_and_soft_conditions_after_a_ragged_row(kind):
    covariance, draws, mean, joint = known_model(kind, 30_000)
    released, values, sds = np.array([[0.5, np.nan, -1]]), np.full((3, 3), np.nan), np.zeros((3, 3))
    values[[0, 2, 2], [1, 1, 0]], sds[2, 0] = [2, -1, 3], 0.7
    measures = [
        Measure(
            i, rows, rows, lambda x, at=rows: x[..., at], *[values[rows, i]] * 2, sds[rows, i], True
        )
        for i, rows in [(0, np.array([-1])), (1, np.array([-3, -1]))]
    ]
    arguments = (covariance, ORIGIN, released, 3, 0, Conditions(measures))
    flat = simulate_scenario(np.random.default_rng(0), draws, *arguments).paths.reshape(-1, 12)

    # The soft condition is a thirteenth, observed variable: the tenth plus noise.
    spread = np.vstack([np.eye(12), np.eye(12)[9]])
    observed = np.r_[released.ravel(), values.ravel(), 3]
    observed[9] = np.nan
    free = np.isnan(observed[:12])
    assert (flat[:, ~free] == observed[:12][~free]).all()
    wider = spread @ joint @ spread.T + np.diag([0] * 12 + [0.49])
    assert_white(flat[:, free], *conditional(spread @ mean, wider, observed))


@pytest.mark.parametrize("kind", ["factor", "ma"])
@pytest.mark.parametrize(("limit", "count", "tolerance"), [(40, 2, 1e-10), (0, 40_000, 0.02)])
def test_predictive_densities(kind, limit, count, tolerance, monkeypatch):
    monkeypatch.setattr(predictive, "INTEGRATED_SERIES", limit)
    covariance, draws, mean, joint = known_model(kind, count)
    arguments = (draws, covariance, ORIGIN, np.zeros((0, 3)), [1, 3], [2, 0, 1])
    mixtures = predictive.predictive_mixtures(np.random.default_rng(0), *arguments)
    for first, mixture in zip((0, 6), mixtures, strict=True):
        outcome, pair = mean[first : first + 3] + 0.4, [first + 2, first + 1]
        expected = stats.multivariate_normal.logpdf(
            outcome[[2, 1]], mean[pair], joint[np.ix_(pair, pair)]
        )
        assert mixture.log_density(outcome[[2, 0, 1]], [0, 2]) == pytest.approx(
            expected, abs=tolerance
        )


def test_the_ways_to_write_a_condition():
    fit = quick_fit(bv.VAR(2, bv.NaturalConjugate(1.0)), panel(), draws=300)
    listed = fit.forecast(3, conditions={"gdp": [np.nan, 9], "rate": 0.0}).draws
    assert (listed.sel(variable="gdp", horizon=2) == 9).all() and (
        listed.sel(variable="rate") == 0
    ).all()
    assert (
        listed.sel(variable="gdp", horizon=1).mean()
        > fit.forecast(1).draws.sel(variable="gdp").mean() + 0.5
    )
    table = pd.DataFrame({"gdp": [np.nan, 9, np.nan], "rate": 0.0}, ["2005Q1", "2005Q2", "2005Q3"])
    for same in (table, {"gdp": {"2005Q2": 9}, "rate": [0, 0, 0]}):
        assert fit.forecast(3, conditions=same).draws.equals(listed)
    soft = fit.forecast(3, conditions={"gdp": 9}, condition_sd={"gdp": 0.1}).draws.sel(
        variable="gdp"
    )
    assert 0.08 < soft.std() < 0.13
    for options, message in [
        ({"conditions": {"gpd": 1}}, "Unknown series 'gpd'"),
        ({"conditions": {"gdp": [1, 2, 3, 4]}}, "for up to 3 periods"),
        ({"conditions": {"gdp": {"2009Q1": 1}}}, "2005Q1 to 2005Q3"),
        ({"condition_sd": {"gdp": 1}}, "given with `conditions`"),
    ]:
        with pytest.raises(bv.InputError, match=message):
            fit.forecast(3, **options)
