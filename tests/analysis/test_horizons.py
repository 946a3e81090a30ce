"""The work of a forecast grows with its horizon and no faster, and ranges are drawn rightly."""

import tracemalloc

import numpy as np
import pytest

import bvarjax as bv
from bvarjax.analysis.forecast import truncated
from bvarjax.analysis.forecast.paths import Origin
from bvarjax.covariance.structure import Serial
from tests.support import panel


@pytest.fixture(scope="module")
def fit():
    data = panel()
    data.iloc[-1, 0] = np.nan
    return bv.VAR(1, bv.NaturalConjugate()).fit(data, 4, progress=False)


def calls(monkeypatch, owner, name):
    found, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x: (found.append(None), real(*x))[1])
    return found


@pytest.mark.parametrize("conditions", [None, {"cpi": [-300.0, -250.0]}], ids=["plain", "scenario"])
def test_a_long_horizon_takes_no_more_batches_and_no_square_array(fit, conditions, monkeypatch):
    runs = calls(monkeypatch, Origin, "run")
    fit.forecast(10, conditions=conditions)
    short = len(runs)
    tracemalloc.start()
    fit.forecast(1000, conditions=conditions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(runs) == 2 * short
    # Reading the conditions makes one such array, which no draw touches.
    assert peak < (2 if conditions else 1) * 1000 * 1000 * 8


def test_a_range_in_every_period_takes_steps_in_proportion(fit, monkeypatch):
    monkeypatch.setattr(truncated, "_SWEEPS", 1)
    steps, counts = calls(monkeypatch, truncated, "_between"), []
    for horizon in (16, 160):
        fit.forecast(horizon, conditions={"cpi": bv.Between(-400, -200)})
        counts.append(len(steps) - sum(counts))
    assert counts[1] == 10 * counts[0] > 0


def test_a_long_box_is_what_rejection_gives():
    rng, times = np.random.default_rng(0), np.arange(18)
    covariance = 0.9 ** abs(np.subtract.outer(times, times)) * np.outer(times + 1, times + 1)
    low, high = -0.5 * (times + 1), np.where(times % 2, np.inf, 1.5 * (times + 1))
    free = rng.multivariate_normal(np.zeros(18), covariance, 60_000)
    kept, start = free[((low < free) & (free < high)).all(axis=1)], free[:2000]
    spread = np.broadcast_to(covariance, (2000, 18, 18))
    found = truncated.within_box(rng, start, 0 * start, spread, low, high)
    assert ((low <= found) & (found <= high)).all()
    assert abs((found.mean(axis=0) - kept.mean(axis=0)) / kept.std(axis=0)).max() < 0.1
    np.testing.assert_allclose(found.std(axis=0), kept.std(axis=0), rtol=0.08)


def test_a_box_far_out_in_the_tail():
    zeros, far = np.zeros((4000, 1)), np.array([50.0])
    found = truncated.within_box(
        np.random.default_rng(0), zeros, zeros, 1 + zeros[:, None], far, 2 * far
    )
    assert (found - 50).mean() == pytest.approx(1 / 50, rel=0.06)


def test_the_serial_filters_are_their_matrices():
    carried, gaps = np.zeros((1, 4, 1)), np.subtract.outer(np.arange(4), np.arange(4))
    moving = Serial(carried, moving=np.array([[0.5, 0.2, 0, 0, 0.9]])).weights[0]
    np.testing.assert_allclose(moving, (gaps == 0) + 0.5 * (gaps == 1) + 0.2 * (gaps == 2))
    fading = Serial(carried, decay=np.array([0.5])).weights[0]
    np.testing.assert_allclose(fading, np.tril(0.5**gaps))
