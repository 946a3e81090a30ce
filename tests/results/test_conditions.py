"""Scenarios in published units, against dense Gaussian algebra."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bvarjax as bv
from bvarjax.analysis.forecast import conditioning
from tests.inference.test_missing import conditional, lag_operator
from tests.oracles import assert_white
from tests.results.published import CODES, MODEL, levels_of
from tests.support import plant, quick_fit

NAN = np.nan
LEVELS = levels_of("Q", "2019Q2")
LEVELS.iloc[-1, [1, 4]] = NAN
DATA = bv.transform(LEVELS, CODES)
NAMES = ["x2", "x5", "x6"]


def frozen(fit, count):
    """Return the fit with its first draw repeated, so that the forecast is exactly normal."""
    posterior = fit.posterior.isel(chain=[0], draw=[0] * count, path_draw=[0])
    settings = dataclasses.replace(fit.settings, chains=1, draws=count)
    return dataclasses.replace(
        fit, posterior=posterior.assign_coords(draw=range(count)), settings=settings
    )


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(DATA, draws=100, progress=False)


@pytest.fixture(scope="module")
def known():
    """A fit with fixed parameters, and the law of its ragged row and four more, given nothing."""
    fit = frozen(MODEL.fit(DATA[NAMES], draws=4, progress=False), 20_000)
    beta, sigma = (
        fit.posterior["coefficients"].values[0, 0],
        fit.covariance(time="2019Q1").values[0, 0],
    )
    operator = lag_operator(beta[None, :, :3], 6)
    inverse = np.linalg.inv(operator[3:, 3:])
    mean = inverse @ (np.tile(beta[:, 3], 5) - operator[3:, :3] @ fit.data.to_numpy()[-1])
    return fit, mean, inverse @ np.kron(np.eye(5), sigma) @ inverse.T, inverse, sigma


def row(series, steps):
    """The sum of a series' fitted values, with a weight for each of the five rows."""
    return np.kron(steps, np.eye(3)[NAMES.index(series)])


RELEASED = (row("x6", [1, 0, 0, 0, 0]), DATA.x6.iloc[-1])
LAST = LEVELS.iloc[-2]


def given(mean, joint, *pairs):
    """Return the law of the 15 values given linear equations in them."""
    rows, values = map(np.array, zip(*pairs, strict=True))
    spread = np.vstack([np.eye(15), rows])
    return conditional(spread @ mean, spread @ joint @ spread.T, np.r_[np.full(15, NAN), values])


def assert_law(draws, mean, covariance):
    scale = np.tile([1, 0.01, 0.001], 5)
    sizes, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    free, flat = sizes > 1e-9, (draws.reshape(-1, 15) - mean) / scale
    assert np.abs(flat @ axes[:, ~free]).max() < 1e-7
    assert_white(flat @ axes[:, free], 0, np.diag(sizes[free]))


def check_linear_conditions(known):
    fit, mean, joint, *_ = known
    conditions = {"x2": {"2019Q2": LAST.x2 + 1, "2020Q1": LAST.x2 - 2}, "x5": [NAN, NAN, NAN, 6.0]}
    conditions["x6"] = [NAN, 3.0]
    units = {"x2": "levels", "x5": "year-on-year", "x6": "annualised"}
    found = fit.forecast(4, conditions=conditions, condition_units=units)
    growth = np.log(LAST.x6 / LEVELS.x6.iloc[-3])
    equations = [
        (row("x2", [1, 0, 0, 0, 0]), 1),
        (row("x2", [1, 1, 1, 1, 0]), -2),
        (row("x5", [0, 1, 1, 1, 1]), np.log(1.06)),
        (row("x6", [1, 1, 1, 0, 0]), np.log(1.03) / 4 - growth),
    ]
    assert_law(found.paths.values, *given(mean, joint, RELEASED, *equations))
    centre, spread = given(mean, joint, RELEASED)
    rows, values = map(np.array, zip(*equations, strict=True))
    gaps = values - rows @ centre
    distance = gaps @ np.linalg.solve(rows @ spread @ rows.T, gaps)
    assert np.log(found.scenario.plausibility) == pytest.approx(
        stats.chi2.logsf(distance, 4), rel=1e-5
    )


pytestmark = pytest.mark.filterwarnings("ignore:The path of")


def test_linear_conditions_and_their_plausibility(known):
    check_linear_conditions(known)


def test_the_oracle_sees_conditions_that_ignore_the_released_values(known, monkeypatch):
    plant(
        monkeypatch,
        conditioning._given_released,
        "return paths, loads - (",
        "return paths, loads - 0 * (",
    )
    with pytest.raises(AssertionError):
        check_linear_conditions(known)


def test_a_calendar_average_and_a_soft_level(known):
    fit, mean, joint, *_ = known
    earlier = LEVELS.x2["2019Q1"]
    found = fit.forecast(4, conditions={"x2": [earlier + 1]}, condition_units="calendar-year")
    assert_law(found.paths.values, *given(mean, joint, RELEASED, (row("x2", [3, 2, 1, 0, 0]), 4)))
    soft = fit.forecast(
        4, conditions={"x2": [earlier + 1]}, condition_sd={"x2": 0.5}, condition_units="levels"
    )
    centre, spread = given(mean, joint, RELEASED)
    total = row("x2", [1, 1, 0, 0, 0])
    gain = spread @ total / (total @ spread @ total + 0.25)
    assert_law(
        soft.paths.values,
        centre + gain * (1 - total @ centre),
        spread - np.outer(gain, total @ spread),
    )


@pytest.mark.slow
def test_ranges_agree_with_keeping_the_baselines_draws_that_meet_them(known):
    fit = known[0]
    bounds = bv.Between(low=LAST.x2 - 1, high=[LAST.x2 + 1, None, LAST.x2 + 2])
    options = {"conditions": {"x2": bounds, "x5": {"low": [NAN, 3]}}}
    found = fit.forecast(4, **options, condition_units={"x2": "levels", "x5": "annualised"})

    def inside(forecast):
        paths = forecast.to_units({"x2": "levels", "x5": "annualised"}).draws.values[0]
        level = paths[..., 0] - LAST.x2
        edges = np.c_[level + 1, 1 - level[:, 0], 2 - level[:, 2], paths[:, 1, 1] - 3]
        return (edges > -1e-9).all(axis=1)

    assert inside(found).all()
    kept = np.vstack(
        [x.paths.values[0][inside(x)] for x in (fit.forecast(4, seed=n) for n in range(3))]
    )
    assert len(kept) > 2000
    for step, series in [(0, 0), (2, 0), (4, 0), (2, 1), (3, 2)]:
        assert (
            stats.ks_2samp(kept[:, step, series], found.paths.values[0, :, step, series]).pvalue
            > 1e-3
        )


def test_only_the_chosen_shock_brings_a_scenario_about(known):
    fit, mean, _, inverse, sigma = known
    found = fit.forecast(
        4, conditions={"x5": [NAN, 9.0]}, condition_units="annualised", shocks="x5"
    )
    effects = inverse @ np.kron(np.eye(5), np.linalg.cholesky(sigma))
    shocks = np.linalg.solve(effects, (found.paths.values.reshape(-1, 15) - mean).T).T
    others = [i for i in range(3, 15) if i not in (4, 7)]
    assert_white(shocks[:, others], 0, np.eye(len(others)))
    # The two chosen shocks are free in the one direction that does not move the condition.
    first, second = effects[7, [4, 7]] / np.linalg.norm(effects[7, [4, 7]])
    assert_white(shocks[:, [4, 7]] @ [[second], [-first]], 0, np.eye(1))
    assert_allclose(found.paths.values[0, :, 2, 1], np.log(1.09) / 4)
    assert "Only these shocks bring it about: x5." in str(found)
    with pytest.raises(bv.InputError, match="cannot bring about"):
        fit.forecast(4, conditions={"x2": [1.0]}, shocks="x5")
    with pytest.raises(bv.InputError, match="earlier value"):
        fit.forecast(4, conditions={"x2": {"2019Q2": 1.0}}, shocks="x2")


def test_a_shock_known_by_its_signs_can_drive_a_scenario(fit):
    signs = bv.SignRestrictions({"up": {"x2": "+", "x5": "+"}})
    found = fit.forecast(2, conditions={"x2": [2.0]}, shocks="up", identification=signs)
    assert (found.draws.sel(variable="x2", horizon=1) == 2).all()
    assert found.mean().x5.iloc[0] > found.baseline.mean().x5.iloc[0]


@pytest.mark.parametrize(
    "unit",
    [
        "levels",
        "change",
        "growth",
        "annualised",
        "year-on-year",
        "calendar-year",
        "calendar-growth",
    ],
)
def test_conditions_hold_exactly_in_every_unit_of_every_code(fit, unit):
    usual = fit.forecast(6, warn=False).to_units(unit)
    wanted = usual.quantiles([0.7])[0].to_pandas()
    found = fit.forecast(6, conditions=wanted.to_dict("list"), condition_units=unit, warn=False)
    converted = found.to_units(unit)
    assert_allclose(
        converted.draws, np.broadcast_to(wanted, usual.draws.shape), rtol=1e-9, atol=1e-9
    )
    assert converted.baseline.draws.equals(usual.draws)
    assert list(found.scenario.conditions.low) == list(wanted.T.to_numpy().ravel())


def test_a_condition_on_a_value_that_the_sampler_imputed():
    model = bv.VAR(1, bv.Minnesota(), bv.FactorSV(1))
    data = DATA[NAMES].iloc[2:]
    fit = frozen(quick_fit(model, data), 6000)
    beta, sigma = (
        fit.posterior["coefficients"].values[0, 0],
        fit.covariance(time="2019Q2").values[0, 0],
    )
    mean = beta @ np.r_[data.iloc[-2], 1]
    centre, spread = conditional(mean, sigma, data.iloc[-1].to_numpy())
    fit.posterior["imputed"].values[0] = np.random.default_rng(0).multivariate_normal(
        centre, spread, 6000
    )
    found = fit.forecast(1, conditions={"x2": {"2019Q2": LAST.x2 + 2}}, condition_units="levels")
    nowcast = found.nowcast.values[0, :, 0]
    assert_allclose(nowcast[:, [0, 2]], np.tile([2, data.x6.iloc[-1]], (6000, 1)))
    assert_white(nowcast[:, 1:2], *conditional(mean, sigma, np.array([2, NAN, data.x6.iloc[-1]])))


def test_a_rate_path_typed_as_levels_is_never_read_as_changes_without_a_word():
    data = bv.datasets.us_quarterly()[["GDPC1", "CPIAUCSL", "FEDFUNDS"]]
    fit = MODEL.fit(data, draws=50, progress=False)
    path = {"FEDFUNDS": [3.5, 3.25]}
    with pytest.warns(
        bv.DataWarning, match="far outside its history.*as the change.*condition_units"
    ):
        assert fit.forecast(4, conditions=path).scenario.verdict.startswith("Severe")
    with np.testing.assert_no_warnings():
        meant = fit.forecast(4, conditions=path, condition_units="levels")
        cuts = fit.forecast(4, conditions={"FEDFUNDS": [-0.5, -0.5]})
    assert "Federal funds rate (%): 3.5 in 2026Q3, 3.25 in 2026Q4." in str(meant)
    assert meant.scenario.verdict.startswith("Plausible") and "read as fitted" in str(cuts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": {"x5": [-1]}, "condition_units": "levels"}, "above 0"),
        ({"conditions": {"x6": {"2019Q2": 1}}}, "run from 2019Q3"),
        ({"conditions": {"x2": bv.Between(2, 1)}}, "low end"),
        ({"conditions": {"x2": bv.Between(1, 2)}, "condition_sd": {"x2": 1}}, "zero for a range"),
        ({"conditions": {"x2": 1}, "condition_units": "level"}, "one of"),
        ({"conditions": {"x2": 1}, "condition_units": "calendar-year", "horizon": 1}, "its end"),
        ({"conditions": {"x2": 1}, "shocks": "x2", "identification": "generalised"}, "overlap"),
        ({"condition_units": "levels"}, "given with `conditions`"),
        ({"shocks": "x2"}, "given with `conditions`"),
    ],
)
def test_mistakes_in_a_scenario(fit, options, message):
    with pytest.raises(bv.InputError, match=message):
        fit.forecast(**options)


def test_tilting_a_normal_forecast_to_a_mean_shifts_it_as_a_regression_does(known):
    fit, mean, joint, *_ = known
    centre, spread = given(mean, joint, RELEASED)
    sd = np.sqrt(spread[6, 6])
    found = fit.forecast(4).tilt(means={"x2": [NAN, centre[6] + sd / 2]})
    flat, free = found.paths.values.reshape(-1, 15), np.arange(15) != 2
    moved = (flat.mean(axis=0) - centre - spread[6] / sd / 2)[free]
    assert np.abs(moved / np.sqrt(np.diag(spread)[free])).max() < 0.04
    assert flat[:, 6].mean() == pytest.approx(centre[6] + sd / 2, abs=2e-3 * sd)
    assert found.scenario.plausibility == pytest.approx(np.exp(-0.25), abs=0.02)


def test_tilting_to_quantiles_in_one_unit_carries_to_the_others(known):
    yearly = known[0].forecast(4).to_units("calendar-year")
    low, high = (float(yearly.quantiles([q]).sel(variable="x5")[0, 0]) for q in (0.4, 0.95))
    found = yearly.tilt(quantiles={0.1: {"x5": {"2019": low}}, 0.9: {"x5": [high]}})
    again = found.to_units("levels").to_units("calendar-year")
    assert again.probability("x5", below=low).iloc[0] == pytest.approx(0.1, abs=1e-3)
    assert again.probability("x5", below=high).iloc[0] == pytest.approx(0.9, abs=1e-3)
    assert again.baseline.draws.equals(yearly.draws) and "10% quantile" in str(again)
    with pytest.raises(bv.InputError, match="beyond the draws"):
        yearly.tilt(means={"x5": [500.0]})
    with pytest.warns(bv.ConvergenceWarning, match="effective draws"):
        yearly.tilt(means={"x5": [float(yearly.quantiles([0.999]).sel(variable="x5")[0, 0])]})
