"""Explosive draws: the size of the roots, and when they earn a warning."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.analysis.diagnostics import roots
from bvarjax.data.layout import Layout


def autoregression(slope, periods):
    values = np.random.default_rng(0).normal(size=(periods, 2))
    for t in range(1, periods):
        values[t, 0] += slope * values[t - 1, 0]
    return pd.DataFrame(values, columns=["slow", "calm"])


def fitted(slope, periods):
    prior = bv.NaturalConjugate(own_mean=(1, 0))
    return bv.VAR(1, prior).fit(autoregression(slope, periods), progress=False)


def test_the_iteration_for_large_models_finds_the_dense_root(monkeypatch):
    draws = 0.1 * np.random.default_rng(0).normal(size=(5, 30, 91))
    arguments = draws, Layout(30, 3), np.zeros(30, bool)
    dense = roots.largest_roots(*arguments)
    monkeypatch.setattr(roots, "_DENSE_SIDE", 0)
    np.testing.assert_allclose(roots.largest_roots(*arguments), dense, rtol=1e-8)


def test_the_unit_root_of_a_difference_is_not_counted():
    levels = np.array([[[1.5, 0.0, -0.5, 0.0, 0.0], [0.3, 0.2, -0.3, 0.0, 0.0]]])
    found = (roots.largest_roots(levels, Layout(2, 2), np.array([x, False])) for x in (False, True))
    assert np.concatenate(list(found)) == pytest.approx([1, 0.5])


@pytest.mark.filterwarnings("error::bvarjax.ExplosiveWarning")
def test_roots_just_above_one_are_described_without_a_warning():
    fit = fitted(1.003, 300)
    assert fit.explosive_share > 0.05 and "The largest root is 1.00" in str(fit)
    assert np.isfinite(fit.forecast(12).draws).all()


def test_bands_that_blow_up_are_named():
    with pytest.warns(bv.ExplosiveWarning, match="widen the bands of .?slow.* largest root is 1.1"):
        fitted(1.12, 30).forecast(16)
