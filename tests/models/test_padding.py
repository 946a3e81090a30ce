"""Samples of similar lengths share their compiled code, and keep their own posteriors."""

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.runtime import compilation
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvarjax.ConvergenceWarning")
DATA = bv.datasets.us_quarterly()[["GDPC1", "UNRATE", "FEDFUNDS"]]


def with_gaps(rows):
    data = DATA.iloc[:rows].copy()
    data.iloc[0, 2] = data.iloc[20, 1] = data.iloc[-1, 0] = data.iloc[-1, 1] = np.nan
    return data


def test_one_more_row_needs_no_compiling():
    first = quick_fit(bv.VAR(2), with_gaps(70), draws=8, warmup=4)
    compiled = compilation._program.cache_info().misses
    second = quick_fit(bv.VAR(2), with_gaps(71), draws=8, warmup=4)
    assert compilation._program.cache_info().misses == compiled
    assert second.posterior.sizes["time"] == first.posterior.sizes["time"] + 1


@pytest.mark.slow
@pytest.mark.parametrize("added", [{}, {"own_lags": 3, "differences": ["UNRATE"]}])
def test_padding_leaves_the_posterior_as_it_is(added):
    """The paths and the missing values are compared period by period."""
    model = bv.VAR(1, bv.DirichletLaplace(0.5), bv.FactorSV(1, noise_floor=0.3), **added)
    data = with_gaps(70)
    options = {"draws": 8000, "warmup": 500, "thin": 2, "path_thin": 1, "start": data.index[0]}
    padded, plain = (quick_fit(model, data, padding=x, **options).posterior for x in (True, False))
    for name in ("coefficients", "imputed", "log_variance"):
        axes = plain[name].dims[:2]
        gaps = (padded[name].mean(axes) - plain[name].mean(axes)) / plain[name].std(axes)
        assert float(abs(gaps).max()) < 0.2, name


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
