"""The focused scan: how it picks, when it is chosen, and that its warm-up ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bvarjax as bv
from bvarjax.inference.gibbs.moves.scans import FocusedScan
from bvarjax.kernels.regression import focus
from bvarjax.models.plan import FitPlan
from bvarjax.runtime.settings import Settings
from tests.support import quick_fit, sweep_of

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")


def noise(series, periods=60):
    return np.random.default_rng(0).normal(size=(periods, series))


@pytest.mark.usefixtures("x64")
def test_pairs_are_picked_as_often_as_the_scan_assumes():
    rng, copies = np.random.default_rng(0), 20_000
    order, strength, promise = rng.permutation(7), rng.uniform(0, 1.5, 7), rng.random(7, "float32")
    given = (jnp.tile(x[:, None], copies) for x in (np.log(strength), promise))
    picks = jax.jit(focus.pick_pairs)(jax.random.key(0), *given, jnp.asarray(order, "int32"))
    rows = np.asarray(picks.rows)
    assert set(rows.ravel()) == set(range(8))  # 7 is the lone regressor's empty partner.
    odds = picks.base + np.append(np.minimum(strength, 1), 0)[rows].reshape(-1, 2, copies).sum(1)
    assumed, firsts = np.asarray(odds / (odds + picks.others)), rows[::2]
    for first in order[::2]:
        chance = assumed[firsts == first]
        assert np.ptp(chance) < 1e-6
        assert len(chance) / copies == pytest.approx(chance[0], abs=0.015)


@pytest.mark.parametrize("count", [16, 17])
def test_a_shuffle_keeps_every_pair_and_the_lone_regressor(count):
    """The order is computed inside the program, so XLA is free to overwrite it."""
    orders, promise = np.random.default_rng(0).permutation(count)[None], jnp.ones(count, "float32")
    shuffle = jax.jit(lambda x, row: focus.promising_first(jax.random.key(0), promise, x[row]))
    found, order = np.asarray(shuffle(orders, 0)), orders[0]
    assert not np.array_equal(found, order) and np.array_equal(found[16:], order[16:])
    assert sorted(found[:16].reshape(8, 2).tolist()) == sorted(order[:16].reshape(8, 2).tolist())


@pytest.mark.usefixtures("x64")
def test_the_promise_finds_a_true_lag_and_is_fixed_after_the_warm_up():
    data = noise(4, 200)
    data[1:, 0] += 0.8 * data[:-1, 2]
    model = bv.VAR(1, bv.DirichletLaplace(0.01), bv.Constant(fixed=True))
    sweep = sweep_of(model, data, sampler="focused").with_moves(FocusedScan(sweeps=100))
    prepared, state = jax.jit(lambda *x: sweep.prepared(*x)), sweep.init(jax.random.key(0))
    assert np.array_equal(*(x.tuning["focused_scan"] for x in (prepared(100, state), state)))
    for number in range(100):
        state = prepared(number, state)
    promise = state.tuning["focused_scan"]
    assert promise[2, 0] > 0.5 and np.median(np.delete(promise, 2 * 4)) < 0.03
    assert Settings(1, 100, 1, 1, 0, sampler="focused").tuning < 100


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (bv.VAR(5), "focused"),
        (bv.VAR(2), "auto"),
        (bv.VAR(5, bv.DirichletLaplace(0.1)), "auto"),
        (bv.VAR(5, bv.DirichletLaplace("learnt")), "auto"),
        (bv.VAR(5, bv.Horseshoe()), "auto"),
    ],
)
def test_only_wide_sparse_models_take_it_by_default(model, sampler):
    assert FitPlan.of(model, noise(45)).settings.sampler == sampler
    assert FitPlan.of(model, noise(45), "variational").settings.sampler == "auto"


def test_a_prior_with_a_law_of_its_own_is_refused():
    class Own(bv.DirichletLaplace):
        def draw_local(self, key, state, log_size, design):
            return state

    for prior in (Own(), bv.SSVS()):
        with pytest.raises(bv.InputError, match="'auto', 'fast' or 'block'"):
            bv.VAR(1, prior).fit(noise(3), sampler="focused")


@pytest.mark.slow
def test_a_run_that_began_with_the_full_scan_goes_on_with_it(tmp_path, monkeypatch):
    model, data = bv.VAR(2, bv.DirichletLaplace(0.01), bv.Constant(fixed=True)), noise(3)
    options = {"warmup": 30, "path_thin": 1}
    whole = quick_fit(model, data, draws=6, **options)
    quick_fit(model, data, draws=3, folder=tmp_path / "full", **options)
    monkeypatch.setattr("bvarjax.inference.independent._FOCUS_FROM", 1)
    resumed = quick_fit(model, data, draws=6, folder=tmp_path / "full", resume=True, **options)
    assert resumed.posterior.equals(whole.posterior)

    whole = quick_fit(model, data, draws=6, **options)
    quick_fit(model, data, draws=3, folder=tmp_path / "focused", **options)
    extended = bv.extend(tmp_path / "focused", 3, progress=False)
    assert extended.settings.sampler == "focused" and extended.posterior.equals(whole.posterior)
