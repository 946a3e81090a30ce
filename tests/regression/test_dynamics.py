"""The VAR's equation: against plain loops, under JAX, and with moving coefficients."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import bvarjax as bv
from bvarjax.analysis.forecast.conditioning import Measure
from bvarjax.analysis.forecast.paths import Origin, simulate_forecast
from bvarjax.analysis.forecast.predictive import predictive_mixtures
from bvarjax.analysis.forecast.scenarios import Conditions, simulate_scenario
from bvarjax.analysis.forecast.window import Known, Window
from bvarjax.analysis.structural.responses import contributions
from bvarjax.covariance.densities import Distances
from bvarjax.data.layout import Layout
from bvarjax.regression.dynamics import DenseDynamics, Dynamics
from tests.oracles import assert_white

RNG, LAYOUT = np.random.default_rng(0), Layout(3, 2, ("x",))
# Six periods of data, and four after them.
PATH, EXTRA, DATA = (
    0.4 * RNG.normal(size=(10, 3, 8)),
    RNG.normal(size=(10, 1)),
    RNG.normal(size=(6, 3)),
)
OTHERS, ROOT = np.c_[np.ones(10), EXTRA], np.tril(RNG.normal(size=(3, 3))) + 3 * np.eye(3)


@dataclass
class Moving(Dynamics):
    layout: Layout
    path: np.ndarray

    def coefficients(self, t):
        return self.path[..., np.clip(t, 0, 9), :, :]


class MovingOrigin(Origin):
    def dynamics(self, draws):
        return Moving(self.layout, np.broadcast_to(PATH, (len(draws["coefficients"]), *PATH.shape)))


ORIGIN = MovingOrigin(LAYOUT, DATA, EXTRA[6:])
KINDS = {
    "dense": lambda path: DenseDynamics(LAYOUT, path[0]),
    "moving": lambda path: Moving(LAYOUT, path),
}


def loop(errors, first=6, path=PATH, data=DATA, extra=EXTRA):
    values = list(data[:first])
    for t, error in enumerate(errors, first):
        values.append(path[t] @ np.r_[values[-1], values[-2], 1, extra[t]] + error)
    return np.array(values[first:])


def law(first=6):
    """Return the mean and the covariance of the values from `first` on."""
    mean = loop(np.zeros((10 - first, 3)), first).ravel()
    effects = np.array(
        [loop(x.reshape(-1, 3) @ ROOT.T, first).ravel() - mean for x in np.eye(len(mean))]
    )
    return mean, effects.T @ effects


def given(mean, covariance, values):
    known = ~np.isnan(values := values.ravel())
    gain = np.linalg.solve(covariance[known][:, known], covariance[known][:, ~known]).T
    rest = covariance[~known][:, ~known] - gain @ covariance[known][:, ~known]
    return mean[~known] + gain @ (values - mean)[known], rest, gain


def draws(*count):
    one = {"coefficients": np.full((3, 8), np.nan), "covariance_root": ROOT}
    return {name: np.broadcast_to(x, (*count, *x.shape)) for name, x in one.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_is_the_plain_loop_and_residuals_undo_it(kind):
    dynamics, errors, shifts = KINDS[kind](PATH), RNG.normal(size=(4, 3)), RNG.normal(size=(6, 3))
    path = [dynamics.coefficients(t) for t in range(10)]
    np.testing.assert_allclose(
        dynamics.run(6, DATA[4:], errors, OTHERS[6:]), loop(errors, path=path)
    )
    values = np.r_[DATA[4:], dynamics.run(6, DATA[4:], errors, OTHERS[6:], shifts)]
    np.testing.assert_allclose(dynamics.residuals(6, values, OTHERS[6:], shifts), errors)


@pytest.mark.parametrize("kind", KINDS)
def test_going_back_is_the_adjoint_of_going_forward(kind):
    dynamics, lags, weights = KINDS[kind](PATH), RNG.normal(size=(6, 2)), RNG.normal(size=(3, 2))
    np.testing.assert_allclose(
        weights.T @ dynamics.step(7, lags), dynamics.adjoint(7, weights).T @ lags
    )
    traced = dynamics.traced([8, 9], 4, weights)[:, -1]
    for back in range(4):
        *_, last = dynamics.responses(9 - back, [np.eye(3), *[0.0] * back])
        np.testing.assert_allclose(traced[back], last.T @ weights)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", KINDS)
def test_jax_gives_what_numpy_does_under_jit_vmap_and_grad(kind):
    def everything(path, data, others):
        dynamics = KINDS[kind](path)
        errors = dynamics.residuals(2, data, others[2:6])
        *_, last = dynamics.responses(6, [errors.mT, 0.0, 0.0])
        parts = (
            dynamics.run(6, data[4:], errors, others[6:]),
            last,
            dynamics.traced([8, 9], 3, errors.mT),
        )
        return sum((x**2).sum() for x in parts)

    paths, turn = np.stack([PATH, PATH / 2]), 1e-6 * RNG.normal(size=PATH.shape)
    both = jax.jit(jax.vmap(jax.value_and_grad(everything), (0, None, None)))
    for path, value, slope in zip(paths, *both(paths, DATA, OTHERS), strict=True):
        low, middle, high = (everything(path + x * turn, DATA, OTHERS) for x in (-1, 0, 1))
        np.testing.assert_allclose([value, 2 * (slope * turn).sum()], [middle, high - low], 1e-6)


def test_dense_dynamics_pass_through_jit():
    found = jax.jit(lambda x: x.step(0, jnp.ones((8, 1))))(DenseDynamics(LAYOUT, PATH))
    np.testing.assert_allclose(found[..., 0], PATH.sum(axis=2), atol=1e-5)


@pytest.mark.parametrize("imposed", [False, True], ids=["forecast", "scenario"])
def test_forecasts_follow_moving_coefficients_after_ragged_rows(imposed):
    values, rows = np.full((4, 3), np.nan), np.array([-1])
    values[[0, 1, 1], [0, 1, 2]] = 0.5, -1, 2
    arguments = (
        np.random.default_rng(0),
        draws(1, 20_000),
        bv.Constant(),
        ORIGIN,
        values[:2].copy(),
        2,
        0,
    )
    if imposed:
        values[3, 1], sides = 4, np.array([[4.0], [4], [0]])
        measure = Measure(1, rows, rows, lambda x: x[..., rows], *sides, True)
        paths = simulate_scenario(*arguments, Conditions([measure])).paths
    else:
        paths = simulate_forecast(*arguments)
    assert_white(paths[0][:, np.isnan(values)], *given(*law(), values)[:2])


def test_densities_follow_moving_coefficients():
    arguments = draws(1, 2), bv.Constant(), ORIGIN, np.empty((0, 3)), [1, 2, 4], [0, 2]
    mean, covariance = law()
    for step, found in zip([0, 1, 3], predictive_mixtures(RNG, *arguments), strict=True):
        cells = 3 * step + np.array([0, 2])
        np.testing.assert_allclose(found.mean[0], mean[cells])
        np.testing.assert_allclose(found.structure.matrices()[0, 0], covariance[cells][:, cells])


def test_nowcasts_and_news_follow_moving_coefficients():
    values, target = np.r_[DATA[4:], np.full((4, 3), np.nan)], np.zeros((6, 3))
    values[1, 0], values[2, 1], values[3, 2], target[5, 2] = np.nan, 1, -2, 1
    window = Window.of(RNG, draws(2), bv.Constant(), replace(ORIGIN, extra=EXTRA[4:]), 4)
    found = window.solve(Known(values, []), window.before(), target)
    mean, _, gain = given(*law(4), values)
    np.testing.assert_allclose(found.values[0, 2:][np.isnan(values)], mean)
    np.testing.assert_allclose(found.cell_weights[0][~np.isnan(values)], gain[-1], atol=1e-12)


def test_contributions_follow_moving_coefficients():
    origin = replace(ORIGIN, extra=EXTRA[2:6])
    errors, dynamics = origin.residuals(draws(1)), origin.dynamics(draws(1))
    np.testing.assert_allclose(loop(errors[0], 2), DATA[2:])
    parts = contributions(
        dynamics,
        None,
        errors,
        np.eye(3)[None],
        errors,
        EXTRA[2:6],
        np.eye(EXTRA.shape[1], dtype=bool),
        [0, 1, 2],
    )
    baseline = loop(0 * errors[0], 2, extra=0 * EXTRA)
    np.testing.assert_allclose(baseline + parts[0].sum(axis=2), DATA[2:])


@pytest.mark.parametrize("shocks", [1, 3], ids=["factors", "no noise"])
def test_loadings_may_change_with_the_date(shocks):
    own = RNG.gamma(2, size=(2, 4, 3)) if shocks == 1 else None
    loadings, common = RNG.normal(size=(2, 4, 3, shocks)), RNG.gamma(2, size=(2, 4, shocks))
    structure, columns = bv.Structure(loadings, common, own), RNG.normal(size=(2, 4, 3, 2))
    dense = loadings * common[:, :, None] @ loadings.mT + (
        0 if own is None else own[..., None] * np.eye(3)
    )
    wide, errors = structure.roots_times(columns), columns[..., 0]
    distances = Distances.of(structure, errors, np.ones((4, 3), bool))
    for found, expected in [
        (structure.matrices(), dense),
        (structure.variances(), np.diagonal(dense, axis1=2, axis2=3)),
        (structure.times(columns), dense @ columns),
        (structure.divide(dense @ columns), columns),
        (wide.mT @ wide, columns.mT @ dense @ columns),
        (structure.total(), dense[:, 0].sum(axis=0)),
        (structure.during(slice(2, 3)).select([0, 2]).matrices(), dense[:, 2:3, ::2, ::2]),
        (distances.squares, (errors * np.linalg.solve(dense, columns)[..., 0]).sum(axis=2)),
        (distances.log_determinants, np.linalg.slogdet(dense)[1]),
    ]:
        np.testing.assert_allclose(found, expected, 1e-6)
    many = jax.tree.map(lambda x: np.repeat(x[:1], 20_000, axis=0), structure)
    assert_white(
        many.draw(np.random.default_rng(0), 4).reshape(-1, 12),
        np.zeros(12),
        linalg.block_diag(*dense[0]),
    )
