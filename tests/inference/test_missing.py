"""Missing values inside the sample, and ragged newest rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.analysis.forecast.paths import Origin, simulate_forecast
from bvarjax.data.layout import Layout
from bvarjax.kernels.regression.missing import Unknown, visit_missing
from tests.oracles import assert_white
from tests.support import panel, quick_fit


def conditional(mean, covariance, values):
    """Return the dense normal law of the values that are NaN, given the rest."""
    lost, seen = np.isnan(values), ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, lost)]).T
    rest = covariance[np.ix_(lost, lost)] - gain @ covariance[np.ix_(seen, lost)]
    return mean[lost] + gain @ (values - mean)[seen], rest


def lag_operator(slopes, periods):
    """Return the matrix that turns stacked values into errors. slopes[l, i, j] is equation i's."""
    size = periods * slopes.shape[1]
    return np.eye(size) - sum(
        np.kron(np.eye(periods, k=-1 - lag), a) for lag, a in enumerate(slopes)
    )


@pytest.mark.usefixtures("x64")
def test_the_imputation_kernel_has_the_dense_conditional():
    rng = np.random.default_rng(0)
    slopes, weights = 0.3 * rng.normal(size=(2, 3, 3)), rng.gamma(3, size=(6, 3))
    values, start = rng.normal(size=(8, 3)), np.array([0.5, 1.0, 2.0])
    values[[0, 1, 2, 3, 5, 5, 6, 7], [0, 0, 0, 0, 0, 2, 2, 2]] = np.nan
    operator = lag_operator(slopes.swapaxes(1, 2), 8)
    operator[:6] = np.eye(24)[:6]
    precision = operator.T * np.r_[start, start, weights.ravel()] @ operator
    lost, columns = np.isnan(values), jnp.array([0, 2])

    def sweep(filled, key):
        scores = weights * (operator[6:] @ filled.ravel()).reshape(6, 3)
        arguments = (columns, jnp.asarray(lost[:, [0, 2]]), start[[0, 2]], filled[:2, columns])
        change, _ = visit_missing(
            key, jnp.asarray(slopes), weights, scores, None, Unknown(*arguments)
        )
        return filled.at[:, columns].add(change), None

    def chain(key):
        return jax.lax.scan(sweep, jnp.nan_to_num(values), jax.random.split(key, 30))[0]

    draws = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 10_000)))
    assert (draws[:, ~lost] == values[~lost]).all()
    assert_white(
        draws[:, lost], *conditional(np.zeros(24), np.linalg.inv(precision), values.ravel())
    )


@pytest.mark.parametrize("serial", [None, "ar", "ma"])
def test_nowcasts_and_forecasts_have_the_dense_conditional(serial):
    rng, count = np.random.default_rng(1), 30_000
    slopes, constant = 0.3 * rng.normal(size=(2, 3, 3)), rng.normal(size=3)
    root, history, carried = (
        np.tril(rng.normal(size=(3, 3))),
        rng.normal(size=(2, 3)),
        rng.normal(size=3),
    )
    released = np.array([[0.5, np.nan, -1.0], [np.nan, np.nan, 2.0]])
    one = {
        "coefficients": np.column_stack([*slopes, constant]),
        "covariance_root": root,
        "serial": [0.6],
        "carried_error": carried[None],
    }
    draws = {name: np.broadcast_to(x, (1, count, *np.shape(x))) for name, x in one.items()}
    origin = Origin(Layout(3, 2), history, np.zeros((4, 0)))
    paths = simulate_forecast(
        rng, draws, bv.Kronecker(False, serial=serial), origin, released, 2, 0
    )[0]

    shift = np.eye(4, k=-1)
    colour = {
        None: np.eye(4),
        "ma": np.eye(4) + 0.6 * shift,
        "ar": np.linalg.inv(np.eye(4) - 0.6 * shift),
    }
    carry = {None: np.zeros(4), "ma": np.eye(4)[0], "ar": 0.6 ** np.arange(4)}[serial]
    errors = np.kron(colour[serial] @ colour[serial].T, root @ root.T)
    operator = lag_operator(slopes, 6)
    inverse = np.linalg.inv(operator[6:, 6:])
    mean = inverse @ (
        (constant + np.outer(carry, carried)).ravel() - operator[6:, :6] @ history.ravel()
    )
    values = np.r_[released.ravel(), np.full(6, np.nan)]
    flat, lost = paths.reshape(count, -1), np.isnan(values)
    assert (flat[:, ~lost] == values[~lost]).all()
    assert_white(flat[:, lost], *conditional(mean, inverse @ errors @ inverse.T, values))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bv.VAR(2, bv.DirichletLaplace(0.5), bv.FactorSV(1)),
        bv.VAR(2, bv.Fixed(0.5), bv.CholeskySV()),
        bv.VAR(2, bv.NaturalConjugate(1.0)),
    ],
    ids=repr,
)
def test_released_values_move_the_nowcast(model, tmp_path):
    data = panel(120)
    data["cpi"] += 200 * data["gdp"]
    medians = []
    for surprise in (-2, 2):
        data.iloc[-1] = [5 + surprise, np.nan, 0.0]
        fit = quick_fit(model, data, draws=300, warmup=300)
        forecast = fit.forecast(2)
        assert str(forecast.dates[0]) == "2020Q1" and list(forecast.nowcast.date) == ["2019Q4"]
        assert (forecast.nowcast.sel(variable="gdp") == 5 + surprise).all()
        (row,) = forecast.to_frame(nowcast=True).itertuples()
        assert (row.variable, row.horizon, row.date) == ("cpi", 0, "2019Q4")
        medians.append(row.q50)
    assert 700 < medians[1] - medians[0] < 1500
    assert "cpi" in str(fit).split("\n", 2)[2]
    fit.save(tmp_path / "fit.nc")
    assert bv.load(tmp_path / "fit.nc").forecast(2).paths.equals(forecast.paths)
    forecast.plot().savefig(tmp_path / "fan.png")


@pytest.mark.slow
def test_intervals_for_masked_values_cover_them():
    truth = bv.simulate("intermediate", 12, 250, seed=2).data
    masked = np.random.default_rng(0).random(truth.shape) < 0.1
    model = bv.VAR(1, bv.DirichletLaplace(0.2), bv.FactorSV(1))
    fit = quick_fit(model, truth.mask(masked), draws=1000, warmup=500, start=0)
    imputed = fit.posterior["imputed"]
    low, high = imputed.quantile([0.05, 0.95], ("chain", "draw")).values
    actual = truth.stack().loc[
        list(zip(imputed.missing_time.values, imputed.missing_series.values, strict=True))
    ]
    assert len(actual) == masked.sum()
    covered = ((low < actual) & (actual < high)).mean()
    print(f"coverage {covered:.3f} of {len(actual)}")
    assert 0.85 < covered < 0.95


def test_what_each_rule_keeps():
    data = panel(120).assign(late=np.sin(np.arange(120) ** 2), later=np.cos(np.arange(120) ** 2))
    data.iloc[:40, 3] = data.iloc[:70, 4] = data.iloc[-1, 0] = np.nan
    sampled, ragged = (
        bv.VAR(1, prior).sample(data) for prior in (bv.Horseshoe(), bv.NaturalConjugate())
    )
    dropped = bv.VAR().sample(data, missing="drop")
    assert sampled.data.shape == (120, 4) and list(sampled.dropped_series) == ["later"]
    assert ragged.data.shape == dropped.data.shape == (119, 3)
    assert list(ragged.dropped_series) == ["late", "later"]
    assert (len(ragged.ragged), len(dropped.ragged)) == (1, 0)
