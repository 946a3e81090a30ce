"""Samples of similar lengths share their compiled code, and keep their own posteriors."""

import jax
import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.inference.pairs import engine_of
from bvarjax.runtime import compilation
from bvarjax.runtime.settings import Settings
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
_SHOCKS = np.random.default_rng(0).normal(size=(80, 5))
# All four series share one factor, so that no chain has to choose which of them it belongs to.
DATA = pd.DataFrame(_SHOCKS[:, 1:] + 1.2 * _SHOCKS[:, :1], columns=list("abcd"))
DATA["b"] = DATA["b"].ewm(alpha=0.4).mean()


def with_gaps(rows):
    data = DATA.iloc[:rows].copy()
    data.iloc[0, 2] = data.iloc[20, 1] = data.iloc[-1, 0] = data.iloc[-1, 1] = np.nan
    return data


@pytest.mark.slow
def test_one_more_row_needs_no_compiling():
    first = quick_fit(bv.VAR(2), with_gaps(70), draws=8, warmup=4)
    compiled = compilation._program.cache_info().misses
    second = quick_fit(bv.VAR(2), with_gaps(71), draws=8, warmup=4)
    assert compilation._program.cache_info().misses == compiled
    assert second.posterior.sizes["time"] == first.posterior.sizes["time"] + 1


@pytest.mark.slow
@pytest.mark.parametrize("added", [{}, {"own_lags": 3, "differences": ["b"]}])
def test_padding_leaves_the_posterior_as_it_is(added):
    """The paths and the missing values are compared period by period."""
    model = bv.VAR(1, bv.DirichletLaplace(0.5), bv.FactorSV(1, noise_floor=0.3), **added)
    data = with_gaps(70)
    options = {"draws": 6000, "warmup": 500, "thin": 2, "path_thin": 1, "start": data.index[0]}
    padded, plain = (quick_fit(model, data, padding=x, **options).posterior for x in (True, False))
    # Far below the floor the data say nothing of a log-variance, and its mean is slow to settle.
    for draws in (padded, plain):
        floor = draws["floor_sd"][0, 0]
        draws["noise"] = np.log(np.exp(draws["log_variance"]) + floor**2)
    for name in ("coefficients", "imputed", "noise"):
        axes = plain[name].dims[:2]
        gaps = (padded[name].mean(axes) - plain[name].mean(axes)) / plain[name].std(axes)
        assert float(abs(gaps).max()) < 0.2, name
        sds = padded[name].std(axes), plain[name].std(axes)
        np.testing.assert_allclose(*sds, rtol=0.15, err_msg=name)


def test_padding_is_refused_where_it_cannot_work():
    with pytest.raises(bv.InputError, match="padding"):
        bv.VAR(1, bv.NaturalConjugate()).fit(DATA, padding=True)


def test_a_users_own_prior_sees_no_padding_by_default():
    class Counting(bv.Fixed):
        def init(self, key, design):
            seen.add(len(design.targets))
            return super().init(key, design)

    seen = set()
    quick_fit(bv.VAR(1, Counting(), bv.Constant()), DATA.iloc[:41], draws=2, warmup=0)
    assert seen == {40}


@pytest.mark.parametrize(
    "model",
    [
        bv.VAR(1, bv.NaturalConjugate(), bv.Kronecker(tails="student", serial="ma")),
        bv.VAR(1, bv.Hierarchical(integrate=True)),
        bv.VAR(1, bv.Subspace("Minn0", omega=[0.2, 0.6], theta=[0.1, 0.5]), bv.Kronecker()),
        bv.VAR(1, bv.Horseshoe(), bv.CholeskySV(shrinkage="horseshoe")),
        bv.VAR(1, bv.Minnesota("learnt"), bv.Constant()),
        bv.VAR(1, bv.SSVS(), bv.FactorSV(1, tails="student", factor_volatility=False)),
        bv.VAR(1, bv.R2D2(), bv.FactorSV(1, series_volatility=False)),
    ],
    ids=lambda model: type(model.prior).__name__,
)
def test_the_count_of_periods_leaves_float32_as_it_is(model, x64):
    problem = model.problem(model.sample(DATA.iloc[:40])).padded(64)
    sweep = engine_of(problem).chains(problem, Settings(1, 0, 1, 1, 0, dtype="float32")).build()
    key = jax.random.key(0)
    states = jax.eval_shape(lambda: (sweep.init(key), sweep.step(key, sweep.init(key))))
    assert "float64" not in {x.dtype.name for x in jax.tree.leaves(states)}
