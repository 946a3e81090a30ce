"""What a model does about outliers and late starts, and what it says of them."""

import numpy as np
import pandas as pd
import pytest

import bvarjax as bv
from bvarjax.data.sample.outliers import robust_sds
from tests.support import awkward_panel, panel

MODEL = bv.VAR(outliers="auto", late_starts="join", differences="trend")


def treated(data, model=MODEL):
    sample = model.sample(data)
    return sample.data, model.treatment(sample)


def test_a_crash_an_outlier_and_a_late_start_have_no_likelihood():
    data, treatment = treated(awkward_panel())
    expected = np.ones(data.shape, bool)
    expected[90] = expected[50, 1] = expected[: 30 + MODEL.order, 2] = False
    # The values after them are surprises too, to an autoregression that expects them to last.
    differs = treatment.counted != expected
    assert not np.delete(differs, [51, 91], axis=0).any() and not treatment.counted[~expected].any()
    said = " ".join(treatment.describe(data))
    assert "Set aside as extreme: 2012Q3" in said and "spike" in said and "late" in said
    row = treatment.table(data).set_index(["series", "date"]).loc["spike", "2002Q3"]
    ordinary = data["spike"].where(~np.isnan(treatment.ordinary[:, 1]))
    assert row.value == data["spike"].iloc[50] and row.set_aside
    assert row.as_a_lag == pytest.approx(ordinary.mean() + 4 * ordinary.std())


def test_the_size_of_an_outlier_does_not_reach_the_sampler():
    data, larger = awkward_panel(), awkward_panel()
    data.iloc[50, 1] *= 2
    larger.iloc[50, 1] *= 200
    model = bv.VAR(1, covariance=bv.FactorSV(noise_floor=0.3), outliers="auto", components=2)
    first, second = (model.problem(model.sample(x)) for x in (data, larger))
    np.testing.assert_allclose(first.units.scale, second.units.scale)
    for name in ("targets", "regressors", "spreads"):
        found = (getattr(problem.design(), name) for problem in (first, second))
        np.testing.assert_allclose(*found, atol=1e-4)


def test_outliers_at_the_end_keep_their_likelihood():
    data, treatment = treated(awkward_panel().iloc[:91])
    assert treatment.counted[-1].all() and treatment.ongoing[-1].sum() > 8
    assert "widen the bands" in " ".join(treatment.describe(data))


def test_normal_data_are_left_alone():
    data, treatment = treated(panel(300), bv.VAR(outliers="auto"))
    assert treatment.counted.all() and not treatment.table(data).set_aside.any()


@pytest.mark.parametrize(
    ("data", "first", "last"),
    [
        (bv.datasets.us_quarterly, "2020Q2", "2020Q4"),
        (bv.datasets.us_monthly, "2020-03", "2020-08"),
    ],
)
def test_the_pandemic_is_found_in_real_data(data, first, last):
    data, treatment = treated(data(), bv.VAR(outliers="auto"))
    found = data.index[treatment.periods_aside]
    assert len(found) >= 2 and pd.Period(first) <= found[0] and found[-1] <= pd.Period(last)


def test_the_robust_sd_ignores_flat_stretches_and_outliers():
    rng = np.random.default_rng(0)
    values = np.zeros((4000, 1))
    for t in range(1, 4000):
        values[t] = 0.5 * values[t - 1] + 2 * rng.normal()
    flat, spiked = values.copy(), values.copy()
    flat[:2500], spiked[::200] = 0, 1e6
    for each in (values, spiked):
        assert robust_sds(each) == pytest.approx(2, rel=0.05)
    assert robust_sds(flat) == pytest.approx(2, rel=0.12)
